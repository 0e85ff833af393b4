"""Back-projection through a deformation, on small blocks of voxels.

Only the blocks' corners are deformed and projected. The places of the voxels between them are interpolated.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy.spatial import cKDTree

from spectralchain.imaging.gridding import Box
from spectralchain.runtime.compiled import kernel

_BLOCK_WIDTH, _MOST_VOXELS = 6.0, 8  # Å, about the distance between two residues' side chains; and along one edge
_CORNERS = np.array(list(product((0, 1), repeat=3)))


@dataclass(frozen=True)
class Blocks:
    """b cubes of a box's voxels, which share c corners."""

    box: Box
    side: int  # voxels
    cells: np.ndarray  # (b, 3) x, y, z in units of `side`
    corners: np.ndarray  # (b, 8) rows of `points`
    points: np.ndarray  # (c, 3) Å from the map's centre

    @classmethod
    def near(cls, box: Box, places: np.ndarray, reach: float) -> Blocks:
        """Those that come within `reach` Å of some places (v, 3)."""
        side = int(np.clip(round(_BLOCK_WIDTH / box.voxel), 2, _MOST_VOXELS))
        count, width = -(-box.size // side), side * box.voxel
        cells = np.indices((count,) * 3).reshape(3, -1).T
        middles = box.axis[0] + (cells + 0.5) * width
        cells = cells[np.isfinite(cKDTree(places).query(middles, distance_upper_bound=reach + width)[0])]
        numbers, corners = np.unique(
            np.ravel_multi_index(tuple((cells[:, None] + _CORNERS).reshape(-1, 3).T), (count + 1,) * 3),
            return_inverse=True,
        )
        points = box.axis[0] + width * np.column_stack(np.unravel_index(numbers, (count + 1,) * 3))
        return cls(box, side, cells, corners.reshape(-1, 8), points)

    @cached_property
    def shares(self) -> np.ndarray:
        """(8, side³) each corner's share in each voxel of a block."""
        fractions = np.indices((self.side,) * 3).reshape(3, -1).T / self.side
        return np.where(_CORNERS[:, None], fractions, 1 - fractions).prod(2).astype(np.float32)

    def volume_of(self, values: np.ndarray) -> np.ndarray:
        """(z, y, x) from the blocks' voxels (b, side³), and 0 elsewhere."""
        count, side, size = -(-self.box.size // self.side), self.side, self.box.size
        volume = np.zeros((count, side) * 3, np.float32)
        x, y, z = self.cells.T
        volume[z, :, y, :, x, :] = values.reshape(-1, side, side, side).transpose(0, 3, 2, 1)
        return volume.reshape((count * side,) * 3)[:size, :size, :size]


@kernel
def smear(images: np.ndarray, places: np.ndarray, corners: np.ndarray, shares: np.ndarray, totals: np.ndarray) -> None:
    """Add to totals (b, v) the images (batch, size, size) at the voxels' deformed places, less at their plain ones.

    `places` (2, batch, 2, c) are the corners' pixels, deformed and plain.
    """
    size, count = images.shape[1], shares.shape[1]
    last, row = np.float32(size - 1.001), np.uint32(size)
    across, down, pixel = np.empty(count, np.float32), np.empty(count, np.float32), np.empty(count, np.uint32)
    for block in range(len(corners)):
        total = totals[block]
        for index in range(2 * len(images)):
            image, at, sign = images[index // 2].ravel(), places[index % 2, index // 2], np.float32(1 - index % 2 * 2)
            across[:], down[:] = 0, 0
            for corner in range(8):
                u, v, share = at[0, corners[block, corner]], at[1, corners[block, corner]], shares[corner]
                for voxel in range(count):
                    across[voxel] += u * share[voxel]
                    down[voxel] += v * share[voxel]
            for voxel in range(count):
                u, v = min(max(across[voxel], np.float32(0)), last), min(max(down[voxel], np.float32(0)), last)
                column, line = np.int32(u), np.int32(v)
                pixel[voxel] = np.uint32(line * np.int32(size) + column)
                across[voxel], down[voxel] = u - np.float32(column), v - np.float32(line)
            for voxel in range(count):
                first, u = pixel[voxel], across[voxel]
                a, b = image[first], image[first + np.uint32(1)]
                c, d = image[first + row], image[first + row + np.uint32(1)]
                upper, lower = a + u * (b - a), c + u * (d - c)
                total[voxel] += sign * (upper + down[voxel] * (lower - upper))
