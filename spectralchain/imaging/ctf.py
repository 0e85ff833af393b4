"""RELION's contrast transfer function. Its phase is a polynomial in the frequency, with nine coefficients."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch

from spectralchain.imaging.aberrations import zernike_phase
from spectralchain.imaging.band import disc, monomials
from spectralchain.imaging.projection import is_compiled
from spectralchain.imaging.series import Series, series_of
from spectralchain.records import CTF_PHASE_FLIPPED, CTF_PREMULTIPLIED, CTF_UNTOUCHED, Optics, Particles
from spectralchain.runtime.compiled import kernel, sine

# Premultiplied images are divided by their CTF again, which restores their noise, but never by less than this.
_SMALLEST_DIVISOR = 0.3
_FINEST = 3.0  # Å, to which even Zernike terms beyond the fourth order are followed by the nine coefficients


@kernel
def _fill(
    phase: np.ndarray,
    decay: np.ndarray,
    treatment: np.ndarray,
    terms: np.ndarray,
    contrast: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill out (batch, p) as `Transfer.effective` does. `decay` is empty if there is no envelope."""
    xx, xy, yy = terms[1], terms[2], terms[3]
    for image in range(len(out)):
        (a, b, c, d, e, f, g, h, i), values, factor = phase[image], out[image], contrast[image]
        for each in range(len(values)):
            u, v, w = xx[each], xy[each], yy[each]
            values[each] = sine(a + u * (b + e * u + f * v + g * w) + c * v + w * (d + h * v + i * w))
        if len(decay):
            a, b, c, d = decay[image]
            for each in range(len(values)):
                values[each] *= np.exp(a + b * xx[each] + c * xy[each] + d * yy[each])
        flipped, multiplied = treatment[image] == CTF_PHASE_FLIPPED, treatment[image] == CTF_PREMULTIPLIED
        for each in range(len(values)):
            value = abs(values[each]) if flipped or multiplied else values[each]
            kept = min(value / np.float32(_SMALLEST_DIVISOR), np.float32(1)) if multiplied else np.float32(1)
            values[each] = factor * value * kept


@dataclass(frozen=True)
class Transfer:
    """The CTFs of n images, as coefficients of `monomials`."""

    phase: torch.Tensor  # (n, 9)
    decay: torch.Tensor | None  # (n, 4): the logarithm of the envelope, if any particle has one
    treatment: np.ndarray  # (n,)
    # (n, 2), if the images differ in them: a B-factor in Å² on top of any treatment, and the highest squared frequency
    limits: np.ndarray | None = None
    series: Series | None = None  # of tilts, which then holds their envelopes and their premultiplication

    def of(self, rows: np.ndarray) -> Transfer:
        decay = None if self.decay is None else self.decay[rows]
        limits = None if self.limits is None else self.limits[rows]
        return Transfer(self.phase[rows], decay, self.treatment[rows], limits, self.series and self.series.of(rows))

    @property
    def is_weighted(self) -> bool:
        """Whether these are premultiplied tilts."""
        return self.series is not None and bool(self.series.is_premultiplied.any())

    def faded(self, envelopes: np.ndarray) -> Transfer:
        """By further envelopes (n, 3) of a series."""
        return replace(self, series=self.series and self.series.faded(envelopes))

    def blurred(self, bfactors: np.ndarray) -> Transfer:
        """By (n,) Å² more."""
        if not bfactors.any():
            return self
        limits = np.tile([0, np.inf], (len(bfactors), 1)) if self.limits is None else self.limits.copy()
        limits[:, 0] += bfactors
        return replace(self, limits=limits)

    def shifted(self, radians: float) -> Transfer:
        return replace(self, phase=self.phase + torch.eye(9)[0] * radians)

    def treated(self, treatment: int) -> Transfer:
        """As if all images had had this treatment. Premultiplied ones stay so, since reading them depends on it."""
        return replace(self, treatment=np.where(self.treatment == CTF_PREMULTIPLIED, CTF_PREMULTIPLIED, treatment))

    def defocused(self, factor: float) -> Transfer:
        return replace(self, phase=self.phase * torch.tensor([1, *[factor] * 3, *[1] * 5]))

    def physical(self, rows: np.ndarray, terms: torch.Tensor) -> torch.Tensor:
        """(rows, p) as the microscope applied it, on the device of `terms`."""
        values = (self.phase[rows].to(terms.device) @ terms).sin_()
        return values if self.decay is None else values * (self.decay[rows].to(terms.device) @ terms[:4]).exp_()

    def effective(self, rows: np.ndarray, terms: torch.Tensor, contrast: np.ndarray | None = None) -> torch.Tensor:
        """(rows, p) as it stands in the images that `restore` returns, times a `contrast` (rows,)."""
        contrast = np.ones(len(rows), np.float32) if contrast is None else contrast.astype(np.float32)
        if self.series is None:
            values = self._unlimited(rows, terms, contrast)
        else:
            values = self.series.effective(rows, terms, self._unlimited(rows, terms, np.ones_like(contrast)))
            values *= torch.from_numpy(contrast[:, None]).to(terms.device)
        if self.limits is None:
            return values
        (blur, highest), squares = torch.from_numpy(self.limits[rows].T[..., None]).to(terms), terms[1] + terms[3]
        return values.mul_((blur * (squares / -4)).exp_().mul_(squares < highest))

    def _unlimited(self, rows: np.ndarray, terms: torch.Tensor, contrast: np.ndarray) -> torch.Tensor:
        if not is_compiled(terms):
            return self._treated(rows, terms).mul_(torch.from_numpy(contrast[:, None]).to(terms.device))
        decay = np.zeros((0, 4), np.float32) if self.decay is None else self.decay.numpy()[rows]
        values = np.empty((len(rows), terms.shape[1]), np.float32)
        _fill(self.phase.numpy()[rows], decay, self.treatment[rows].astype(int), terms.numpy(), contrast, values)
        return torch.from_numpy(values)

    def _treated(self, rows: np.ndarray, terms: torch.Tensor) -> torch.Tensor:
        values = self.physical(rows, terms)
        if not self.treatment[rows].any():
            return values
        treatment = torch.from_numpy(self.treatment[rows, None]).to(terms.device)
        values = torch.where(treatment == CTF_PHASE_FLIPPED, values.abs(), values)
        divided = values.square() / values.abs().clamp(min=_SMALLEST_DIVISOR)
        return torch.where(treatment == CTF_PREMULTIPLIED, divided, values)

    def restore(self, rows: np.ndarray, terms: torch.Tensor, spectra: torch.Tensor) -> torch.Tensor:
        """Undo most of a premultiplication, so that noise depends on the shell alone."""
        if self.series is not None:
            return self.series.restore(rows, terms, self.physical(rows, terms), spectra)
        premultiplied = torch.from_numpy(self.treatment[rows, None] == CTF_PREMULTIPLIED)
        if not premultiplied.any():
            return spectra
        return torch.where(
            premultiplied, spectra / self.physical(rows, terms).abs().clamp(min=_SMALLEST_DIVISOR), spectra
        )


def _even_terms(optics: Optics) -> np.ndarray:
    """(n, 9) the even Zernike terms as coefficients of the monomials, which is exact up to the fourth order."""
    if not any(any(each.even_zernike) for each in optics.groups):
        return np.zeros((1, 9))
    keys = np.column_stack([optics.group_numbers, optics.magnification.reshape(-1, 4)])
    _, first, kind = np.unique(keys, True, True, axis=0)
    frequencies = disc(12 * _FINEST, 12).frequencies
    phases = [
        zernike_phase(optics.groups[number].even_zernike, 0, frequencies @ matrix.T)
        for number, matrix in zip(optics.group_numbers[first], optics.magnification[first])
    ]
    return (phases @ np.linalg.pinv(monomials(frequencies).double().numpy()))[kind.ravel()]


def transfer_of(optics: Optics) -> Transfer:
    wavelength = optics.wavelength
    mean, half_difference = optics.defocus.mean(1), (optics.defocus[:, 0] - optics.defocus[:, 1]) / 2
    cos, sin = half_difference * np.cos(2 * optics.defocus_angle), half_difference * np.sin(2 * optics.defocus_angle)
    astigmatic = np.stack([mean + cos, sin, sin, mean - cos], 1).reshape(-1, 2, 2)

    def quadratic(form: np.ndarray) -> np.ndarray:
        """Coefficients of x², xy and y² in a quadratic form of the magnified frequency."""
        matrix = optics.magnification.transpose(0, 2, 1) @ form @ optics.magnification
        return np.stack([matrix[:, 0, 0], 2 * matrix[:, 0, 1], matrix[:, 1, 1]], 1)

    square = quadratic(np.eye(2))
    a, b, c = square.T
    fourth = np.stack([a * a, 2 * a * b, b * b + 2 * a * c, 2 * b * c, c * c], 1)
    phase = np.column_stack([
        optics.phase_shift + np.arcsin(optics.amplitude_contrast),
        np.pi * wavelength[:, None] * quadratic(astigmatic),
        -np.pi / 2 * (optics.spherical_aberration_mm * 1e7 * wavelength**3)[:, None] * fourth,
    ])  # fmt: skip
    phase -= _even_terms(optics)  # RELION's phase is the negative of ours
    phase[:, 0] += np.pi * (optics.scale < 0)
    decay = np.column_stack([np.log(np.maximum(np.abs(optics.scale), 1e-12)), -optics.bfactor[:, None] / 4 * square])
    envelope = torch.from_numpy(decay).float() if decay.any() else None
    return Transfer(torch.from_numpy(phase).float(), envelope, optics.treatment)


def transfer_for(particles: Particles) -> Transfer:
    """Of their images. It is zero beyond what each one's pixels can hold, if some are coarser than others."""
    images = particles.by_image()
    transfer = transfer_of(images.optics)
    if series := series_of(particles):
        treatment = np.where(series.is_premultiplied, CTF_UNTOUCHED, transfer.treatment)
        transfer = replace(transfer, decay=None, treatment=treatment, series=series)
    if not np.ptp(images.pixel_size):
        return transfer
    return replace(transfer, limits=np.column_stack([np.zeros(len(images)), (2 * images.pixel_size) ** -2]))
