"""Where the particles' centre lies, in the images and in the map's frame, if the files leave that in doubt."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spectralchain.imaging.reconstruction import Cube, reconstruct
from spectralchain.imaging.scene import Scene, Views

_RESOLUTION, _MOST_SHELLS = 9.0, 24  # Å; a pixel's shift shows at any resolution
_SAME_WIDTH = 0.05  # a pixel size that is calibrated anew changes by less
_IN_PLACE = 2.0  # Å that docking may move a model which is where it belongs


def with_centre_offset(views: Views, offsets: np.ndarray) -> Views:
    """For images whose centre lies offsets (n,) Å further along both axes than pixel N // 2."""
    return replace(views, shifts=views.shifts - offsets[:, None])


def odd_box_offset(scene: Scene, pixels: np.ndarray, rows: np.ndarray, half: np.ndarray) -> int:
    """RELION centres an odd image on pixel N // 2 + 1, and other programs on N // 2. The half-sets tell which.

    `pixels` (n,) is each image's pixel size, or 0 if its box is even.
    """
    band = scene.images.band
    cube = Cube(band.length, int(np.clip(band.length / _RESOLUTION, 3, min(band.shells, _MOST_SHELLS))))

    def agreement(offset: int) -> float:
        first, second = reconstruct(scene.images, with_centre_offset(scene.views, offset * pixels), rows, half, cube)[1]
        sizes = np.sqrt(cube.dot(first, first) * cube.dot(second, second))
        return float((cube.dot(first, second) / sizes.clip(1e-30))[1:] @ np.arange(1, cube.shells + 1) ** 2)

    return scene.images.team.agree(int(agreement(1) > agreement(0))) if pixels.any() else 0


def differs_from_images(map_width: list[float], length: float) -> bool:
    """For the map's widths along x, y and z, and the images', in Å."""
    return bool(np.any(np.abs(np.array(map_width) / length - 1) > _SAME_WIDTH))


def is_in_place(move: np.ndarray) -> bool:
    return bool(np.linalg.norm(move) < _IN_PLACE)


def centre_for_cut_map(centre: np.ndarray, move: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """The centre that leaves in its place a model which docking has moved (3,). The `usual` one wins if it does so."""
    return usual if is_in_place(centre - move - usual) else centre - move
