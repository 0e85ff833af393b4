"""The Fourier components in which images are compared."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.fft import next_fast_len

from spectralchain.imaging.window import Waves, waves_for

# The grid has this many pixels per period of the finest shell, which keeps the spline's aliases small.
_PIXELS_PER_PERIOD = 2.6
_FFT_PAYS = 1 / 8  # shells for each pixel of an image's width, from which an FFT is quicker than matrix products


def monomials(frequencies: np.ndarray) -> torch.Tensor:
    """(9, p): 1, then the terms of degree 2 and of degree 4 in frequencies (p, 2). A CTF's phase is a sum of these."""
    x, y = frequencies.T
    terms = [x ** (degree - power) * y**power for degree in (0, 2, 4) for power in range(degree + 1)]
    return torch.from_numpy(np.stack(terms)).float()


@dataclass(frozen=True)
class Band:
    """Half a disc of frequencies, without the zero frequency, ordered by shell. A narrower band is a prefix."""

    length: float  # Å: the width of the box, so that frequencies are multiples of 1 / length
    indices: np.ndarray  # (p, 2) whole numbers: x, y

    def __len__(self) -> int:
        return len(self.indices)

    @cached_property
    def frequencies(self) -> np.ndarray:
        """(p, 2) in 1/Å."""
        return self.indices / self.length

    @cached_property
    def squares(self) -> np.ndarray:
        """(p,) in 1/Å²."""
        return (self.frequencies**2).sum(1)

    @cached_property
    def angles(self) -> np.ndarray:
        """(2, p) the phase that a shift of 1 Å along x or y gives."""
        return np.ascontiguousarray(2 * np.pi * self.frequencies.T, np.float32)

    @cached_property
    def terms(self) -> torch.Tensor:
        return monomials(self.frequencies)

    @cached_property
    def shell(self) -> np.ndarray:
        """(p,) from 0, for the shell of radius 1."""
        return np.rint(np.hypot(*self.indices.T)).astype(int) - 1

    @property
    def shells(self) -> int:
        return int(self.shell[-1]) + 1

    @property
    def resolution(self) -> float:
        return self.length / self.shells

    @cached_property
    def grid(self) -> int:
        """The width in pixels of the grid that beads are spread on."""
        return 4 * next_fast_len(int(np.ceil(_PIXELS_PER_PERIOD * (self.shells + 0.5) / 4)), real=True)

    @cached_property
    def places(self) -> torch.Tensor:
        """(p,) where each frequency lies in the grid's flattened real FFT."""
        return torch.from_numpy(self.indices[:, 1] % self.grid * (self.grid // 2 + 1) + self.indices[:, 0])

    @cached_property
    def sharpening(self) -> torch.Tensor:
        """(p,) undoes the blur of the cubic B-spline."""
        return torch.from_numpy(np.sinc(self.indices / self.grid).prod(1) ** -4.0).float()

    @cached_property
    def waves(self) -> Waves:
        return waves_for(self.indices, self.grid)

    @cached_property
    def _narrower(self) -> dict[int, Band]:
        return {}

    def narrowed(self, shells: int) -> Band:
        """The same object each time, so that its tables are made once."""
        if shells >= self.shells:
            return self
        if shells not in self._narrower:
            self._narrower[shells] = Band(self.length, self.indices[self.shell < shells])
        return self._narrower[shells]


def disc(length: float, shells: int) -> Band:
    x, y = (axis.ravel() for axis in np.meshgrid(np.arange(shells + 1), np.arange(-shells, shells + 1)))
    radius = np.rint(np.hypot(x, y))
    kept = np.flatnonzero((radius <= shells) & ((x > 0) | (y > 0)))
    return Band(length, np.stack([x, y], 1)[kept[np.argsort(radius[kept], kind="stable")]])


def spectra_of(images: torch.Tensor, pixel_size: float, band: Band) -> torch.Tensor:
    """(batch, p) Fourier components of images (batch, rows, columns), with phases about pixel N // 2.

    Two matrix products give just the wanted frequencies, at any pixel size. Pixels outside the band's box are left out.
    """
    size, (x, y) = images.shape[2], band.indices.T
    is_its_box = images.shape[1] == size and abs(size * pixel_size / band.length - 1) < 1e-9
    if is_its_box and _FFT_PAYS * size < band.shells < size / 2:
        phases = torch.from_numpy(np.exp(2j * np.pi * (x + y) * (size // 2) / size).astype(np.complex64))
        whole = torch.fft.rfft2(images).flatten(1).numpy()
        return torch.from_numpy(whole.take(y % size * (size // 2 + 1) + x, 1)).mul_(phases)

    def waves(count: int, orders: np.ndarray) -> torch.Tensor:
        cycles = (np.arange(count) - count // 2) * pixel_size / band.length
        inside = (cycles >= -0.5 - 1e-6) & (cycles < 0.5 - 1e-6)
        return torch.from_numpy(np.exp(-2j * np.pi * np.outer(cycles, orders)) * inside[:, None]).to(torch.complex64)

    top = band.shells
    along_x = torch.view_as_real(waves(images.shape[2], np.arange(top + 1))).flatten(1)
    rows = torch.view_as_complex((images @ along_x).unflatten(-1, (-1, 2)))
    both = rows.transpose(1, 2) @ waves(images.shape[1], np.arange(-top, top + 1))
    return both[:, x, y + top]


def images_of(spectra: torch.Tensor, band: Band, size: int) -> torch.Tensor:
    """(..., size, size) images, centred on pixel size // 2, from components (..., p). `size` is even."""
    x, y = torch.from_numpy(band.indices).T
    grid = spectra.new_zeros(*spectra.shape[:-1], size, size // 2 + 1)
    grid[..., y, x] = spectra * (1 + (x == 0)) * (1 - 2 * ((x + y) % 2))
    return torch.fft.irfft2(grid, (size, size))
