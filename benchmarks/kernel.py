"""How near the projection comes to one core's arithmetic limit. docs/performance.md holds the results.

    python benchmarks/kernel.py

The limit is the speed of a large matrix product. The images' data stay in the cache, so memory sets none.
"""

from __future__ import annotations

import timeit
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy.spatial.transform import Rotation

from spectralchain.imaging.band import disc
from spectralchain.imaging.projection import cameras_of, project

_IMAGES, _WIDTH, _MATRIX = 64, 300.0, 1024
_FOR_A_BEAD = 110  # operations: 26 to place it, 52 for its splines and weight, and 32 to add it to 16 pixels


def _least_seconds(work: Callable[[], object]) -> float:
    return min(timeit.repeat(work, number=1, repeat=40))


def main() -> None:
    torch.set_num_threads(1)
    rng, matrix = np.random.default_rng(0), torch.rand(_MATRIX, _MATRIX)
    limit = 2 * _MATRIX**3 / _least_seconds(lambda: matrix @ matrix)
    print(f"matrix product: {limit / 1e9:.0f} GFlop/s")
    rotations = Rotation.random(_IMAGES, random_state=0).as_matrix()
    cameras = cameras_of(rotations, np.zeros((_IMAGES, 2)), np.tile(np.eye(2), (_IMAGES, 1, 1)))

    def seconds_for(beads: int, shells: int) -> float:
        """One image of beads on a sphere that is half as wide as the box."""
        points = torch.nn.functional.normalize(torch.from_numpy(rng.normal(size=(_IMAGES, beads, 3))), dim=2).float()
        work = partial(project, points * _WIDTH / 4, torch.ones(beads), cameras, disc(_WIDTH, shells))
        return _least_seconds(work) / _IMAGES

    bead = (seconds_for(8400, 28) - seconds_for(400, 28)) / 8000
    print(f"a bead: {bead * 1e9:.1f} ns, {_FOR_A_BEAD / bead / limit:.0%} of the limit")
    for shells in (28, 56):
        seconds, reach = seconds_for(400, shells) - 400 * bead, disc(_WIDTH, shells).grid // 4 + 2
        operations = 8 * (shells + 1) * reach**2 + 2 * np.pi * (shells + 1) ** 2 * reach  # along y, and along x
        print(
            f"the transform to {shells} shells: {seconds * 1e6:.0f} µs, {operations / seconds / limit:.0%} of the limit"
        )


if __name__ == "__main__":
    main()
