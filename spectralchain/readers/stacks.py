"""MRC image stacks and maps."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from pathlib import Path

import mrcfile
import numpy as np

from spectralchain.errors import InputError
from spectralchain.records import MapFrame


@dataclass(frozen=True)
class Stack:
    """The layout of an MRC file. Its header's pixel size and space group are unreliable and are not used."""

    path: Path
    shape: tuple[int, int, int]  # images, rows, columns
    dtype: np.dtype
    offset: int

    def read(self, images: np.ndarray) -> np.ndarray:
        """The 0-based images as float32 (len(images), rows, columns)."""
        pixels = np.empty((len(images), *self.shape[1:]), self.dtype)
        runs = np.split(np.arange(len(images)), np.flatnonzero(np.diff(images) != 1) + 1)
        # Plain reads, because the pages of a memory map would count towards a job's memory limit.
        with self.path.open("rb") as stream:
            for run in runs:
                stream.seek(self.offset + int(images[run[0]]) * pixels[0].nbytes)
                target = pixels[run[0] : run[-1] + 1].view(np.uint8)
                if stream.readinto(target.data) != target.nbytes:
                    raise InputError(f"{self.path}: the file shrank while it was being read. Copy it again.")
        pixels = pixels.astype(np.float32, copy=False)
        for place in np.flatnonzero(~np.isfinite(pixels).all((1, 2)))[:1]:
            raise InputError(
                f"{self.path}: image {images[place] + 1} (from 1) has NaN or infinite pixels. "
                "Remove that particle from the particle file, or extract it again."
            )
        return pixels


def _header(path: Path) -> np.recarray:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with mrcfile.open(path, permissive=True, header_only=True) as mrc:
                return mrc.header
    except (OSError, ValueError, EOFError, MemoryError) as error:
        raise InputError(
            f"{path}: cannot be read as an MRC file ({error}). Check the path, or copy it again."
        ) from error


def open_stack(path: Path) -> Stack:
    header = _header(path)
    shape = (int(header.nz), int(header.ny), int(header.nx))
    if int(header.mode) not in (0, 1, 2, 6, 12) or min(shape) < 1 or header.nsymbt < 0:
        raise InputError(f"{path}: the header is not that of a real-valued MRC stack. Give .mrcs images.")
    dtype = mrcfile.utils.data_dtype_from_header(header)
    offset = header.nbytes + int(header.nsymbt)
    held = (path.stat().st_size - offset) // (shape[1] * shape[2] * dtype.itemsize)
    if held < shape[0]:
        raise InputError(
            f"{path}: is truncated or compressed: it holds {max(held, 0)} of {shape[0]} images. "
            "Copy or unpack it again."
        )
    return Stack(path, shape, dtype, offset)


def read_map_frame(path: Path) -> MapFrame:
    header = _header(path)
    axes = np.array([header.mapc, header.mapr, header.maps]) - 1
    order = np.argsort(axes) if sorted(axes) == [0, 1, 2] else np.arange(3)
    size = np.array([header.nx, header.ny, header.nz])[order]
    start = np.array([header.nxstart, header.nystart, header.nzstart])[order]
    sampling = np.array([header.mx, header.my, header.mz])
    voxel = np.array(header.cella.tolist()) / np.where(sampling > 0, sampling, np.maximum(size, 1))
    origin = np.array(header.origin.tolist())
    if size.min() < 2 or int(header.mode) not in (0, 1, 2, 6, 12) or not np.isfinite(origin).all():
        raise InputError(f"{path}: is not a 3D MRC map. Give the consensus map of the refinement.")
    if not np.all(voxel > 0):
        raise InputError(f"{path}: the header has no voxel size. Set it (relion_image_handler --force_header_angpix).")
    return MapFrame(
        (origin if origin.any() else start * voxel) + size // 2 * voxel, float(voxel[0]), tuple(size.tolist())
    )
