"""What an optics group adds to the CTF, in RELION's conventions: beam tilt, Zernike terms and the detector's MTF."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import count
from math import factorial

import numpy as np

from spectralchain.records import Optics, OpticsGroup


def _zernike(order: int, fold: int, frequencies: np.ndarray) -> np.ndarray:
    """(p,) at frequencies (p, 2) in 1/Å, which RELION does not scale to a unit disc."""
    radius, angle = np.hypot(*frequencies.T), np.arctan2(frequencies[:, 1], frequencies[:, 0])
    above, below = (order + abs(fold)) // 2, (order - abs(fold)) // 2
    radial = np.zeros(len(radius))
    for step in range(below + 1):
        size = factorial(order - step) / (factorial(step) * factorial(above - step) * factorial(below - step))
        radial += (-1) ** step * size * radius ** (order - 2 * step)
    return radial * (np.cos(fold * angle) if fold >= 0 else np.sin(-fold * angle))


def zernike_phase(coefficients: Sequence[float], lowest_order: int, frequencies: np.ndarray) -> np.ndarray:
    """(p,) radians. The odd terms start at order 1, and the even ones at 0."""
    terms = ((order, fold) for order in count(lowest_order, 2) for fold in range(-order, order + 1, 2))
    phases = (size * _zernike(*term, frequencies) for size, term in zip(coefficients, terms) if size)
    return sum(phases, np.zeros(len(frequencies)))


def _mtf(group: OpticsGroup, frequencies: np.ndarray) -> np.ndarray:
    return np.interp(np.hypot(*frequencies.T), group.mtf[0], group.mtf[1]) if group.mtf else np.ones(len(frequencies))


def are_aberrated(optics: Optics) -> bool:
    """Whether `undoing` changes any image."""
    return any(any(each.beam_tilt) or any(each.odd_zernike) or each.mtf for each in optics.groups)


def undoing(optics: Optics, row: int, frequencies: np.ndarray) -> np.ndarray:
    """(p,) complex: takes out a particle's odd aberrations, and gives it the groups' average MTF."""
    group, magnified = optics.groups[optics.group_numbers[row]], frequencies @ optics.magnification[row].T
    spherical = optics.spherical_aberration_mm[row] * 1e7 * optics.wavelength[row] ** 2
    coma = -2 * np.pi * spherical * (magnified @ group.beam_tilt) * 1e-3 * (magnified**2).sum(1)
    average = np.mean([_mtf(each, frequencies) for each in optics.groups], 0) if group.mtf else 1
    return np.exp(-1j * (coma + zernike_phase(group.odd_zernike, 1, magnified))) * average / _mtf(group, frequencies)
