"""Each image's likelihood at any of a fit's shapes, without projecting them.

The densities of a thousand shapes lie close to a space of some thirty volumes. One pass over the images gives their
likelihood for any amounts of those, and each shape is then just a list of amounts.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from spectralchain.fit.task import Task
from spectralchain.imaging.band import Band
from spectralchain.imaging.scene import Likelihood
from spectralchain.imaging.slices import spread_on
from spectralchain.runtime.parallel import Team
from spectralchain.runtime.products import mixtures

_SKETCHES = 64
_NEGLIGIBLE = 0.003  # of the variance of the shapes' densities, that may be left out
_SHAPES_AT_ONCE = 32
_VOXELS_AT_ONCE = 2048  # of all the sketches, which stay in the cache, and whose products single precision sums well
_MARGIN = 4  # voxels: two for a bead's spline, and two so that the filter's wrapping joins nothing


@dataclass(frozen=True)
class Candidates:
    """Places that a particle may be at."""

    values: np.ndarray  # (c, K) of the eigenvectors
    rows: np.ndarray  # (c,) a particle that holds the same parts


@dataclass(frozen=True)
class _Window:
    """The box of a density's voxels that the candidates reach, which is a small part of them."""

    band: Band
    corner: np.ndarray  # (3,)
    shape: tuple[int, ...]

    @classmethod
    def around(cls, points: np.ndarray, band: Band) -> _Window:
        voxels = points * (band.grid / band.length) + band.grid // 2
        low = (np.floor(voxels.min(0)) - _MARGIN).clip(0, band.grid - 1).astype(int)
        high = (np.ceil(voxels.max(0)) + _MARGIN).clip(low + 1, band.grid).astype(int)
        shape = tuple(min(fft.next_fast_len(int(each), real=True), band.grid) for each in high - low)
        return cls(band, np.minimum(low, band.grid - np.array(shape)), shape)

    def density(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Flat, for points (v, 3) in Å."""
        scale, origin = self.band.grid / self.band.length, self.band.grid // 2 - self.corner
        return spread_on(points, weights, self.shape, scale, origin).ravel()

    def whole(self, density: np.ndarray) -> np.ndarray:
        return np.pad(
            density.reshape(self.shape), np.column_stack([self.corner, self.band.grid - self.corner - self.shape])
        )

    def worth(self, strength: np.ndarray) -> np.ndarray:
        """What each frequency of a density's real transform says in one image, given the strengths (shells,)."""
        x, y, z = np.ix_(*map(np.fft.fftfreq, self.shape[:2]), np.fft.rfftfreq(self.shape[2]))
        radius, blur = self.band.grid * np.sqrt(x**2 + y**2 + z**2), (np.sinc(x) * np.sinc(y) * np.sinc(z)) ** 8
        by_shell = np.r_[0, strength[: self.band.shells], 0][np.rint(radius).astype(int).clip(max=self.band.shells + 1)]
        return (by_shell / radius.clip(1) / blur).astype(np.float32)  # a slice holds 1 / 2r of a shell's voxels


@dataclass(frozen=True)
class Family:
    """c sets of beads."""

    count: int
    beads: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # points (some, p, 3) and weights (some, p)

    @property
    def groups(self) -> list[np.ndarray]:
        return np.array_split(np.arange(self.count), -(-self.count // _SHAPES_AT_ONCE))


def family_of(task: Task, moves: np.ndarray, candidates: Candidates) -> Family:
    def beads(some: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = mixtures(candidates.values[some], moves)
        points += np.float32(task.network.positions)
        return points, np.broadcast_to(task.scene.weights_in(candidates.rows[some]).cpu().numpy(), points.shape[:2])

    return Family(len(candidates.rows), beads)


@dataclass(frozen=True)
class Span:
    """r volumes, orthonormal in what an image can tell, that lead from one density to those of a family."""

    team: Team
    window: _Window
    support: np.ndarray  # (v,) the window's voxels that any of the family reaches
    base: np.ndarray  # (v,) the first density
    duals: np.ndarray  # (v, r): a change of density times these is its amounts

    def amounts(self, family: Family) -> np.ndarray:
        """(c, r)."""
        amounts = np.empty((family.count, self.duals.shape[1]), np.float32)

        def work(some: np.ndarray) -> None:
            changes = np.empty((len(some), len(self.support)), np.float32)
            for change, own in zip(changes, zip(*family.beads(some))):
                np.subtract(self.window.density(*own).take(self.support), self.base, out=change)
            amounts[some] = changes @ self.duals

        self.team.each(work, family.groups)
        return amounts


def _window_for(family: Family, points: np.ndarray, band: Band, team: Team) -> _Window:
    def extremes(some: np.ndarray) -> list[np.ndarray]:
        own = family.beads(some)[0]
        return [own.min(0).min(0), own.max(0).max(0)]  # in two steps, as NumPy is slow along short rows

    found = team.map(extremes, family.groups)
    return team.agree(_Window.around(np.vstack([points, *found]), band))


def span_of(
    likelihood: Likelihood, family: Family, base: tuple[np.ndarray, np.ndarray], most: int, priority: np.ndarray
) -> tuple[Span, list[np.ndarray], np.ndarray]:
    """By a randomised SVD, from the `base` beads. Also returns the volumes, and the family's amounts (c, r) of them.

    If the `most` volumes cannot hold the whole family, its members count by their `priority` (c,).
    """
    team = likelihood.scene.images.team
    window = _window_for(family, base[0], likelihood.band, team)
    count = min(_SKETCHES, family.count)
    first, worth = window.density(*base), window.worth(likelihood.calibration.strength)
    sketches, filtered = np.empty((2, count, len(first)), np.float32)

    def sketch(number: int) -> None:
        some = np.arange(number, family.count, count)
        points, weights = family.beads(some)
        signs = np.resize(np.array([1, -1], np.float32), len(some))
        sketches[number] = window.density(points.reshape(-1, 3), (weights * signs[:, None]).ravel())
        sketches[number] -= signs.sum() * first
        filtered[number] = fft.irfftn(fft.rfftn(sketches[number].reshape(window.shape)) * worth, window.shape).ravel()

    team.each(sketch, range(count))
    support = np.flatnonzero(sketches.any(0) | (first != 0))
    pieces = np.array_split(support, len(support) // _VOXELS_AT_ONCE + 1)

    def products(some: np.ndarray) -> np.ndarray:
        return sketches.take(some, 1) @ filtered.take(some, 1).T

    def whitened(some: np.ndarray) -> np.ndarray:
        return filtered.take(some, 1).T @ whitening

    sizes, axes = np.linalg.eigh(np.sum(team.map(products, pieces), 0, dtype=float))
    whitening = (axes / np.sqrt(sizes.clip(1e-5 * sizes[-1] + 1e-30))).astype(np.float32)
    rough = Span(team, window, support, first[support], np.concatenate(team.map(whitened, pieces)))
    amounts = rough.amounts(family)
    _, size, turn = np.linalg.svd(amounts * np.sqrt(priority, dtype=np.float32)[:, None], full_matrices=False)
    left_out = np.cumsum(size[::-1] ** 2)[::-1]
    turn = turn[: int(np.clip(np.sum(left_out > _NEGLIGIBLE * left_out[0]), 1, most))].T
    turn, whitening, amounts, rough_duals = team.agree((turn, whitening, amounts, rough.duals))
    mixed, duals = team.together(lambda: (whitening @ turn).T @ sketches, lambda: rough_duals @ turn)
    return replace(rough, duals=duals), team.map(window.whole, mixed), amounts @ turn
