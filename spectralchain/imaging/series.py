"""What a tilt series adds to the CTF: fading with the dose and the tilt, and its own kind of premultiplication.

A premultiplied image is T (T x + noise). It is kept with its noise made even, and its transfer is what that leaves of
T². A mask mixes neighbouring frequencies, which fills the zeros of T² in both, so nothing is divided by a zero.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch

from spectralchain.imaging.projection import is_compiled
from spectralchain.records import CTF_PREMULTIPLIED, Particles, dose_rate, taken
from spectralchain.runtime.compiled import kernel

_FAINTEST = 0.02  # of a weight; what was multiplied by less is lost in rounding and in what leaks from coarser detail
_LEAST_LOGARITHM = float(np.log(_FAINTEST))
_ROUNDING = 0.01  # of the noise's power, which is left at a zero of an image that has no mask
_EDGE = 2.5  # pixels: half of the soft edge of RELION's mask
# Of the mask's diameter. A shifted copy of a particle that fills two thirds of the box starts to leave the mask at the
# first, and has left it at the second.
_INSIDE, _OUTSIDE = 0.2, 0.8


@kernel
def _weigh(ctf: np.ndarray, basis: np.ndarray, stated: np.ndarray, reach: np.ndarray, out: np.ndarray) -> None:
    """Multiply out (batch, f) by what `Series._weighted` gives."""
    one, half, squares, rates = np.float32(1), np.float32(0.5), basis[1], basis[2]
    for image in range(len(out)):
        values, own, far, (_, blur, dose) = out[image], ctf[image], reach[image], stated[image]
        for each in range(len(values)):
            squared, moved = own[each] * own[each], far * np.sqrt(squares[each])
            lost = min(max((moved - np.float32(_INSIDE)) * np.float32(1 / (_OUTSIDE - _INSIDE)), np.float32(0)), one)
            apart = min(max(moved, np.float32(2 * _ROUNDING)), one)
            apart *= np.float32(4 / np.pi) + np.float32(1 - 4 / np.pi) * apart * apart
            factor = (squared + (half - squared) * lost) / np.sqrt(squared + (half - squared) * apart)
            is_kept = blur * squares[each] + dose * rates[each] > np.float32(_LEAST_LOGARITHM)
            values[each] *= factor if is_kept else np.float32(0)


@dataclass(frozen=True)
class Series:
    """For N images. An envelope is the exponential of its coefficients (N, 3) times 1, k² and the dose's rate."""

    stated: np.ndarray  # the envelope that a premultiplication used
    actual: np.ndarray  # that of the signal
    is_premultiplied: np.ndarray  # (N,)
    reach: np.ndarray  # (N,) Å: times k, how far T² moves density, in diameters of the mask; 0 without one

    def of(self, images: np.ndarray) -> Series:
        return taken(self, images)

    def faded(self, more: np.ndarray) -> Series:
        return replace(self, actual=self.actual + more)

    def _spread(self, images: np.ndarray, terms: torch.Tensor, squared: torch.Tensor) -> tuple[torch.Tensor, ...]:
        """What becomes of the squared CTF (images, f) in the signal, and in the noise."""
        evened = 0.5 - squared
        moved = torch.from_numpy(self.reach[images, None]).to(terms) * (terms[1] + terms[3]).sqrt()
        lost = ((moved - _INSIDE) / (_OUTSIDE - _INSIDE)).clamp_(0, 1)
        # One less the overlap of two discs
        apart = moved.clamp_(2 * _ROUNDING, 1)
        apart = torch.addcmul(apart * (4 / np.pi), apart.square(), apart, value=1 - 4 / np.pi)
        return torch.addcmul(squared, evened, lost), torch.addcmul(squared, evened, apart)

    def _weighted(self, images: np.ndarray, terms: torch.Tensor, ctf: torch.Tensor) -> torch.Tensor:
        """(images, f) the transfer of premultiplied images, without its envelope."""
        signal, noise = self._spread(images, terms, ctf.square())
        is_kept = torch.from_numpy(self.stated[images, 1:]).to(terms) @ basis_of(terms)[1:] > _LEAST_LOGARITHM
        return noise.rsqrt_().mul_(signal).mul_(is_kept)

    def effective(self, images: np.ndarray, terms: torch.Tensor, ctf: torch.Tensor) -> torch.Tensor:
        """(images, f) from the CTF without its envelope, as it stands in what `restore` returns."""
        basis, is_premultiplied = basis_of(terms), self.is_premultiplied[images]
        envelope = (torch.from_numpy(self.actual[images]).to(terms) @ basis).exp_()
        if not is_premultiplied.any():
            return envelope.mul_(ctf)
        if is_premultiplied.all() and is_compiled(terms):
            _weigh(ctf.numpy(), basis.numpy(), self.stated[images], self.reach[images], envelope.numpy())
            return envelope
        chosen = torch.from_numpy(is_premultiplied[:, None]).to(terms.device)
        return envelope.mul_(torch.where(chosen, self._weighted(images, terms, ctf), ctf))

    def restore(
        self, images: np.ndarray, terms: torch.Tensor, ctf: torch.Tensor, spectra: torch.Tensor
    ) -> torch.Tensor:
        """With the noise of premultiplied images made even, and of unit power on average."""
        if not self.is_premultiplied[images].any():
            return spectra
        weight = (torch.from_numpy(self.stated[images, 1:]).to(terms) @ basis_of(terms)[1:]).exp_()
        is_kept = weight > _FAINTEST
        even = spectra * self._spread(images, terms, ctf.square())[1].rsqrt_().div_(weight.clamp_(min=_FAINTEST))
        even *= is_kept
        # The same frequencies in every band and at every dose, as far as an image has them
        counted = is_kept & (terms[1] + terms[3] < 10.0**-2)
        power = (even.abs().square() * counted).sum(1, keepdim=True) / counted.sum(1, keepdim=True).clamp(min=1)
        return torch.where(
            torch.from_numpy(self.is_premultiplied[images, None]), even / power.sqrt().clamp(min=1e-30), spectra
        )


def basis_of(terms: torch.Tensor) -> torch.Tensor:
    """(3, f) of an envelope, from the frequencies' `monomials`."""
    squares = terms[1] + terms[3]
    return torch.stack([terms[0], squares, dose_rate(squares)])


def _mask_radius(particles: Particles) -> np.ndarray:
    """(n,) pixels."""
    return particles.box / 2 - _EDGE


def covered_share(particles: Particles) -> float:
    """Of an image, that holds its noise. A mask takes noise away without making the rest say more."""
    if particles.tilts is None or not particles.tilts.is_masked:
        return 1.0
    return float(np.mean(np.pi * (_mask_radius(particles) / particles.box) ** 2))


def series_of(particles: Particles) -> Series | None:
    if (tilts := particles.tilts) is None:
        return None
    optics, diameter = tilts.optics, (2 * _mask_radius(particles) * particles.pixel_size)[tilts.owner]
    scale = np.log(np.abs(optics.scale).clip(1e-12))
    stated = np.column_stack([scale, -optics.bfactor / 4, -tilts.weighted_dose]).astype(np.float32)
    reach = 2 * optics.wavelength * np.abs(optics.defocus.mean(1)) / diameter * tilts.is_masked
    return Series(stated, stated, optics.treatment == CTF_PREMULTIPLIED, reach.astype(np.float32))
