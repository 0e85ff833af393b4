"""Exports of all particles as NumPy arrays, written a block of rows at a time."""

from __future__ import annotations

import logging
import zipfile
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from spectralchain.errors import InputError
from spectralchain.output.conformations import read_conformations
from spectralchain.output.rows import require_space, rows_of, selected_blocks
from spectralchain.output.selection import Selection
from spectralchain.runtime.progress import progress
from spectralchain.store.files import replacing, stream_rows
from spectralchain.store.folder import destination_for, finished
from spectralchain.store.results import RESULT, read_contents

log = logging.getLogger(__name__)


def trace_blocks(run: Path, rows: np.ndarray) -> Iterator[np.ndarray]:
    conformations = read_conformations(run)
    for _, values in selected_blocks(run, rows):
        yield conformations.traces(values)


def occupancy_blocks(run: Path, rows: np.ndarray) -> Iterator[np.ndarray]:
    contents = read_contents(run)
    for block, values in selected_blocks(run, rows):
        yield np.where(np.isnan(values[:, :1]), np.float32("nan"), contents.per_residue(block))


def _write_array(stream: IO[bytes], shape: tuple[int, ...], blocks: Iterable[np.ndarray]) -> None:
    np.lib.format.write_array_header_1_0(stream, {"descr": "<f4", "fortran_order": False, "shape": shape})
    with progress("Exporting", shape[0], "row") as bar:
        for block in blocks:
            stream.write(block.astype("<f4").tobytes())
            bar.update(len(block))


def _write_npy(run: Path, rows: np.ndarray, uncertainty: np.ndarray, path: Path) -> None:
    with replacing(path) as draft, draft.open("wb") as stream:
        _write_array(stream, (len(rows), len(uncertainty), 3), trace_blocks(run, rows))


def _write_npz(run: Path, rows: np.ndarray, uncertainty: np.ndarray, path: Path) -> None:
    arrays = {
        "traces": ((len(rows), len(uncertainty), 3), trace_blocks(run, rows)),
        "occupancy": ((len(rows), len(uncertainty)), occupancy_blocks(run, rows)),
        "uncertainty": (uncertainty.shape, iter([uncertainty])),
    }
    with replacing(path) as draft, zipfile.ZipFile(draft, "w") as archive:
        for name, (shape, blocks) in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as stream:
                _write_array(stream, shape, blocks)


def export_arrays(run: Path, out: Path, format: str, select: Selection, overwrite: bool) -> Path:
    """`format` is "npy" for the traces alone, or "npz" for the occupancy and the uncertainty too."""
    if out.is_dir():
        raise InputError(f"{out}: is a folder. With --format {format}, give a file name such as {out}/traces.{format}.")
    rows = rows_of(run, select)
    uncertainty = np.concatenate(list(stream_rows(finished(run, "fit").folder / RESULT, "uncertainty")))
    require_space(out.parent, 4 * len(rows) * len(uncertainty) * (3 if format == "npy" else 4))
    writer = partial(_write_npy if format == "npy" else _write_npz, run, rows, uncertainty)
    destination_for(run, out.parent, overwrite, listed=False).write({out.name: writer})
    log.info("Wrote the traces of %d particles and %d residues to %s.", len(rows), len(uncertainty), out)
    return out
