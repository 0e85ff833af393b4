"""The grey scale and the noise of the images, in each Fourier shell.

Noise has two sources. The detector's is the same in every image. Ice, neighbours and whatever the model gets wrong are
imaged like the particle, so their power follows each image's squared CTF.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

_INFORMATION_KEPT = 0.985  # the shells beyond cost more time than all the others
# As a share of the signal's power in its strongest shell. In nearly clean images, fine detail would otherwise weigh as
# much as coarse from the start, and trap the fit.
_LEAST_NOISE = 0.03
_LEAST_SHARE = 1e-6  # of a shell's weight, which keeps its noise finite
_LEAST_FLAT = 0.05  # of a shell's noise, so that no zero of a CTF is taken to be free of it


@dataclass(frozen=True)
class Moments:
    """Weighted sums over particles and over each shell, all (shells,)."""

    observed: np.ndarray  # |image|²
    cross: np.ndarray  # Re(conj(model) image)
    model: np.ndarray  # |model|²
    transfer: np.ndarray  # (contrast CTF)²
    count: np.ndarray  # 1 as far as an image goes

    def residual(self, scale: np.ndarray) -> np.ndarray:
        return np.maximum(self.observed - 2 * scale * self.cross + scale**2 * self.model, 1e-6 * self.observed)


@dataclass(frozen=True)
class ShellSums:
    plain: Moments
    by_ctf: Moments  # each term times the squared CTF
    ctf_fourth: np.ndarray  # (shells,) the sum of CTF⁴
    each: float = 1.0  # images of a particle
    covered: float = 1.0  # the share of an image that no mask has emptied


@dataclass(frozen=True)
class Calibration:
    """What takes the beads' projections to the images' grey scale. The scale holds the beads' shape as well."""

    scale: np.ndarray  # (shells,)
    noise: np.ndarray  # (shells,) variance of a complex component where the CTF is zero
    ice: np.ndarray  # (shells,) what a CTF of 1 adds to that
    strength: np.ndarray  # (shells,) (scale contrast CTF)² over the variance, summed over an average particle's images
    shells: int  # how many carry information worth computing

    def discounted(self, blur: float) -> Calibration:
        """With each shell counted by the share of its power that survives random shifts of `blur` times the box."""
        share = np.exp(-((2 * np.pi * blur * np.arange(1, len(self.scale) + 1)) ** 2)).clip(_LEAST_SHARE)
        return replace(self, noise=self.noise / share, ice=self.ice / share, strength=self.strength * share)


def _ice(sums: ShellSums, scale: np.ndarray) -> np.ndarray:
    """(shells,) the slope of the residuals' power against the squared CTF, less its standard error."""
    count = sums.plain.count
    power = sums.plain.residual(scale) / count
    mean_square = sums.by_ctf.count / count
    spread = (sums.ctf_fourth - count * mean_square**2).clip(1e-6 * count)
    slope = (sums.by_ctf.residual(scale) - power * sums.by_ctf.count) / spread
    return np.clip(slope - power / np.sqrt(spread), 0, (1 - _LEAST_FLAT) * power / mean_square.clip(1e-12))


def calibration_of(sums: ShellSums) -> Calibration:
    """Regress the images on the model in each shell. Shells where the model is still far off get little weight."""
    plain = replace(sums.plain, count=sums.plain.count.clip(1e-6))
    sums = replace(sums, plain=plain)
    scale = np.maximum(plain.cross, 0) / np.maximum(plain.model, 1e-30)
    ice = _ice(sums, scale)
    floor = _LEAST_NOISE * np.max(scale * plain.cross / plain.count) + 1e-30
    noise = np.maximum((plain.residual(scale) - ice * sums.by_ctf.count) / plain.count, floor)
    # The noise where the signal is, which is where the CTF is strong
    typical = noise + ice * sums.ctf_fourth / sums.by_ctf.count.clip(1e-30)
    explained = scale * plain.cross / typical
    scale = scale * np.maximum(0, 1 - 1 / np.maximum(explained, 1e-9))  # less what chance alone would explain
    information = np.cumsum(scale**2 * plain.model / typical * np.arange(1, len(scale) + 1) ** 2)
    shells = int(np.searchsorted(information, _INFORMATION_KEPT * information[-1])) + 1
    strength = scale**2 * plain.transfer / plain.count / typical * sums.each * sums.covered
    return Calibration(scale, noise / sums.covered, ice / sums.covered, strength, min(max(shells, 4), len(scale)))
