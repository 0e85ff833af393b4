"""MRC image stacks and maps."""

from __future__ import annotations

import warnings
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import mrcfile
import numpy as np

from spectralchain.errors import InputError
from spectralchain.records import MapFrame

_ABSURD = 10  # boxes: ChimeraX takes a start further off than this for leftover bytes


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
        return pixels.astype(np.float32, copy=False)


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


def _byte_kind(path: Path, header: np.recarray, offset: int) -> np.dtype:
    """Older programs write unsigned bytes in the mode for signed ones. Read wrongly, they jump by 256 at their mean."""
    if header.dmax > 127 or header.dmin < 0:
        return np.dtype(np.uint8 if header.dmax > 127 and header.dmin >= 0 else np.int8)
    values = np.fromfile(path, np.uint8, 2**16, offset=offset)
    return np.dtype(np.uint8 if values.std() < values.view(np.int8).std() else np.int8)


def is_packed(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as stream:
        return stream.read(3) in (b"\x1f\x8b\x08", b"BZh")
    return False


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
    return Stack(path, shape, _byte_kind(path, header, offset) if dtype == np.int8 else dtype, offset)


def shape_of(path: Path) -> tuple[int, int, int]:
    """Of a stack or a map. A map may be packed, since only its header is used."""
    if not is_packed(path):
        return open_stack(path).shape
    header = _header(path)
    return int(header.nz), int(header.ny), int(header.nx)


def read_map_frame(path: Path, near: np.ndarray | None = None) -> MapFrame:
    """As viewers place it. They disagree on the origin of a .map or .ccp4 file, so there a point `near` decides."""
    header = _header(path)
    axes = np.array([header.mapc, header.mapr, header.maps]) - 1
    order = np.argsort(axes) if sorted(axes) == [0, 1, 2] else np.arange(3)
    size = np.array([header.nx, header.ny, header.nz])[order]
    start = np.array([header.nxstart, header.nystart, header.nzstart])[order]
    sampling = np.array([header.mx, header.my, header.mz])
    voxel = np.array(header.cella.tolist()) / np.where(sampling > 0, sampling, np.maximum(size, 1))
    origin = np.nan_to_num(np.array(header.origin.tolist()), posinf=0, neginf=0)
    if size.min() < 2 or int(header.mode) not in (0, 1, 2, 6, 12):
        raise InputError(f"{path}: is not a 3D MRC map. Give the consensus map of the refinement.")
    if not np.all((voxel > 0) & np.isfinite(voxel)):
        raise InputError(f"{path}: the header has no voxel size. Set it (relion_image_handler --force_header_angpix).")
    start = start * (np.abs(start).max() <= _ABSURD * max(size.max(), sampling.max()))
    by_origin, by_start = origin + size // 2 * voxel, (start + size // 2) * voxel
    is_ccp4 = bool({".map", ".ccp4"} & {suffix.lower() for suffix in path.suffixes[-2:]})
    passed_over = bool(
        origin.any()
        and is_ccp4
        and near is not None
        and np.linalg.norm(by_start - near) < np.linalg.norm(by_origin - near)
    )
    centre = by_origin if origin.any() and not passed_over else by_start
    return MapFrame(centre, float(voxel[0]), tuple(size.tolist()), passed_over)
