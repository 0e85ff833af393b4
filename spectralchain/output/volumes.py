"""MRC maps."""

from __future__ import annotations

from pathlib import Path

import mrcfile
import numpy as np

from spectralchain.store.files import replacing


def write_map(path: Path, density: np.ndarray, voxel_size: float, origin: np.ndarray) -> None:
    """`density` is (z, y, x), and `origin` (3,) the place of its first voxel in Å."""
    with replacing(path) as draft, mrcfile.new(draft, density.astype(np.float32), overwrite=True) as volume:
        volume.voxel_size = voxel_size
        volume.header.origin = tuple(origin)
        volume.header.label[0] = "spectralchain"  # in place of the date, so that the same map is the same file
