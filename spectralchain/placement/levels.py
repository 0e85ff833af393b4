"""How a group's signal and noise compare with those of all the images, as a factor and a B-factor each."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares
from scipy.special import chdtri

from spectralchain.imaging.calibration import Moments
from spectralchain.imaging.scene import Scene

_CHANCE = 1e-6  # that a group like the others is taken to differ
_LEAST_CHANGE = 0.1  # root mean square; a weight that is off by this loses 1% of the information
_LIMITS = np.log([[0.1, 0.03], [10.0, 30.0]])  # of the factor, and of its change to the finest shell


@dataclass(frozen=True)
class Level:
    """An amplitude of factor * exp(-blur k² / 4)."""

    factor: float = 1.0
    blur: float = 0.0  # Å²


def _level(ratio: np.ndarray, precision: np.ndarray, squares: np.ndarray) -> Level:
    """From a ratio of amplitudes in each shell, one over its variance, and the squared frequency. All are (shells,)."""

    def curve(logs: np.ndarray) -> np.ndarray:
        return np.exp(logs[0] + logs[1] * squares / squares[-1])

    def best(free: np.ndarray) -> tuple[np.ndarray, float]:
        fit = least_squares(lambda logs: (curve(logs * free) - ratio) * precision**0.5, np.zeros(2), bounds=_LIMITS)
        return fit.x * free, 2 * fit.cost

    (flat, flat_misfit), (sloped, misfit) = best(np.array([1, 0])), best(np.ones(2))
    logs, misfit = (sloped, misfit) if flat_misfit - misfit > chdtri(1, _CHANCE) else (flat, flat_misfit)
    if precision @ (ratio - 1) ** 2 - misfit <= chdtri(2, _CHANCE):
        return Level()
    if np.average((curve(logs) - 1) ** 2, weights=precision) < _LEAST_CHANGE**2:
        return Level()
    return Level(float(np.exp(logs[0])), float(-4 * logs[1] / squares[-1]))


def levels_of(scene: Scene, points: np.ndarray, samples: list[np.ndarray]) -> dict[int, tuple[Level, Level]]:
    """The signal and the noise of the groups that differ, for the placed beads (p, 3) and some rows of each group."""
    band = scene.images.band
    squares = (np.arange(1, band.shells + 1) / band.length) ** 2
    sums = {
        number: scene.shell_sums(scene.at_rest(points), rows).plain for number, rows in enumerate(samples) if len(rows)
    }
    if len(sums) < 2:
        return {}
    whole = Moments(*np.sum([list(vars(each).values()) for each in sums.values()], 0))
    scale = whole.cross.clip(0) / whole.model.clip(1e-30)

    def noise_of(moments: Moments) -> np.ndarray:
        return moments.residual(moments.cross / moments.model.clip(1e-30)) / moments.count.clip(1e-30) + 1e-30

    usual = sum(noise_of(each) * each.count for each in sums.values()) / whole.count.clip(1e-30) + 1e-30
    found = {}
    for number, own in sums.items():
        power = scale**2 * own.model + 1e-30
        signal = _level(scale * own.cross / power, 2 * power / noise_of(own) * (own.count > 0), squares)
        noise = _level(np.sqrt(noise_of(own) / usual), 4 * own.count, squares)
        if (signal, noise) != (Level(), Level()):
            found[number] = signal, noise
    return scene.images.team.agree(found)
