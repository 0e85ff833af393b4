"""Latent coordinates from cryoDRGN, RECOVAR, cryoSPARC, NumPy files and text, and their matching to particles."""

from __future__ import annotations

import logging
import re
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from spectralchain.errors import InputError, OtherContentError
from spectralchain.readers.arrays import load_archive, load_npy, load_pickle
from spectralchain.readers.cryosparc import match_uids, read_cryosparc_latents
from spectralchain.readers.limits import LARGEST_NUMBER, MOST_DIMENSIONS, too_many_columns
from spectralchain.readers.tables import read_table
from spectralchain.readers.text import read_bytes, read_text
from spectralchain.records import Latents, Particles
from spectralchain.symmetry import unexpanded

log = logging.getLogger(__name__)
_IDENTIFIER = re.compile(r"|u?id|idx|index|row|particle|label|class|cluster|unnamed: 0")
_ARRAY_NAMES = ("latents", "z", "latent_coords", "zs", "mu")
_ROW_NAMES = ("rows", "ind", "indices")


def read_latents(path: Path, selection: Path | None = None) -> Latents:
    """Read a file or a run folder. `selection` lists the 0-based particle of each row, as cryoDRGN's --ind does."""
    path = _file_in(path) if path.is_dir() else path
    latents = read_cryosparc_latents(path) if path.suffix.lower() == ".cs" else _read_plain(path)
    if selection is None and re.fullmatch(r"z(\.\d+)?\.pkl", path.name):
        return _with_recorded_selection(latents)
    return latents if selection is None else _with_rows(latents, _load(selection), selection)


def _file_in(folder: Path) -> Path:
    for name in ("z.pkl", "latent_coords.npy", "z.npy"):
        if (folder / name).is_file():
            return folder / name
    for pattern in ("z.*.pkl", "model/zdim_*/latent_coords.npy", "zdim_*/latent_coords.npy"):
        found = {file: re.findall(r"\d+", str(file.relative_to(folder))) for file in folder.glob(pattern)}
        if numbered := [(int(digits[-1]), file) for file, digits in found.items() if digits]:
            return max(numbered)[1]  # the last epoch, or the most dimensions
    for name in ("model/embeddings.pkl", "embeddings.pkl"):
        if (folder / name).is_file():
            return folder / name
    raise InputError(
        f"{folder}: holds neither cryoDRGN's z.pkl nor RECOVAR's model/zdim_K/latent_coords.npy. "
        "Give the latent file itself."
    )


def _load(path: Path) -> Any:
    head = read_bytes(path, 6)
    if head == b"\x93NUMPY":
        return load_npy(path)
    if head.startswith(b"PK\x03\x04"):
        return load_archive(path)
    if head.startswith(b"\x80") or path.suffix.lower() in (".pkl", ".pickle"):
        return load_pickle(path)
    return _without_identifiers(path, *read_table(path))


def _without_identifiers(path: Path, values: np.ndarray, header: list[str]) -> np.ndarray:
    """Drop the columns that only count the rows, and refuse any other that seems to identify or to label particles."""
    if values.shape[1] == 1 or len(values) < 3:
        return values
    whole = ((values == np.round(values)) | np.isnan(values)).all(0) & (
        np.nan_to_num(values) != np.nan_to_num(values[0])
    ).any(0)
    counts = whole & np.isin(values[0], (0, 1)) & (values[1:] == values[:-1] + 1).all(0)
    counts[1:] &= not whole.all()  # in a selection, the second column is the content
    for column in np.flatnonzero(whole & ~counts):
        name = header[column] if header else None
        is_named = name is not None and _IDENTIFIER.fullmatch(name.lower())
        if (~counts).sum() > 1 and (is_named or (len(values) > 20 and not whole.all())):
            raise InputError(
                f"{path}: column {column + 1}{f' ({name})' if name else ''} has only whole numbers, so it seems "
                "to identify particles or to label them, not to be a latent coordinate. Remove it. "
                "If the rows are of a subset, give the 0-based particle of each in a file of its own with --ind."
            )
    if counts.any():
        log.info("%s: column %d counts the rows and is left out.", path.name, np.argmax(counts) + 1)
    return values[:, ~counts]


def _read_plain(path: Path) -> Latents:
    content, rows = _load(path), None
    from_recovar = path.name.startswith("latent_coords") or path.name == "embeddings.pkl"
    if isinstance(content, dict):
        rows = next((content[name] for name in _ROW_NAMES if name in content), None)
        names = [name for name in _ARRAY_NAMES if name in content] or [key for key in content if key not in _ROW_NAMES]
        if not names or (len(names) > 1 and names[0] not in _ARRAY_NAMES):
            raise InputError(f"{path}: holds {', '.join(map(str, content)) or 'nothing'}. Name one array 'latents'.")
        content = content[names[0]]
    if isinstance(content, dict) and (dimensions := [key for key in content if isinstance(key, (int, np.integer))]):
        content = content[max(dimensions)]  # RECOVAR keeps one array for each dimension
    latents = Latents(path, _checked_values(path, content), may_stop_early=from_recovar)
    return latents if rows is None else _with_rows(latents, rows, path)


def _checked_values(path: Path, content: Any) -> np.ndarray:
    remedy = "Give the latent coordinates, such as cryoDRGN's z.pkl."
    first = content[0] if isinstance(content, (tuple, list)) and content else content
    if isinstance(first, np.ndarray) and first.shape[1:] == (3, 3):
        raise OtherContentError(f"{path}: holds poses, not latents. {remedy}")
    try:
        values = np.asarray(content)
    except ValueError:
        values = np.array(None)
    if values.dtype.kind not in "fiu" or values.ndim == 0 or values.size == 0:
        raise InputError(f"{path}: holds no array of real numbers, so these are not latents. {remedy}")
    if values.ndim == 1 and values.dtype.kind != "f":
        raise OtherContentError(f"{path}: holds whole numbers, like a selection for --ind, not latents. {remedy}")
    values = values.reshape(len(values), -1)
    if values.shape[1] == 9 and np.all(values[:, 2:4] > 100) and np.all((values[:, 5] >= 60) & (values[:, 7] <= 1)):
        raise OtherContentError(f"{path}: holds CTF parameters, not latents. {remedy}")
    if values.shape[1] > MOST_DIMENSIONS:
        raise too_many_columns(path, values.shape[1])
    finite = (values.max(1).astype(float) < LARGEST_NUMBER) & (values.min(1).astype(float) > -LARGEST_NUMBER)
    for row in np.flatnonzero(~finite):
        if not np.isnan(values[row]).all():
            raise InputError(
                f"{path}: row {row} (from 0) has a missing, huge or infinite value. Mend it, or make the row NaN."
            )
    if not finite.any():
        raise InputError(f"{path}: every row is NaN. Check that the program that wrote it finished.")
    return values


def _with_recorded_selection(latents: Latents) -> Latents:
    """Apply the --ind file that a cryoDRGN run's config.yaml names."""
    config = latents.path.with_name("config.yaml")
    match = re.search(r"^\s+ind:[ \t]*(\S.*?)\s*$", read_text(config), re.MULTILINE) if config.is_file() else None
    if match is None or match[1] in ("null", "~", "None"):
        return latents
    name = Path(match[1].strip("'\""))
    folder = config.resolve().parent
    for place in (folder / name, folder.parent / name, folder / name.name, folder.parent / name.name):
        if place.is_file():
            return _with_rows(latents, _load(place), place)
    log.warning("%s names the selection %s, which was not found. Give it with --ind if it is needed.", config, name)
    return latents


def _with_rows(latents: Latents, content: Any, source: Path) -> Latents:
    try:
        rows = np.asarray(
            next(iter(content.values())) if isinstance(content, dict) and len(content) == 1 else content
        ).ravel()
    except ValueError:
        rows = np.array([None])
    if rows.dtype == bool:
        rows = np.flatnonzero(rows)
    if rows.dtype.kind not in "fiu" or not np.all((rows == np.round(rows)) & (rows >= 0) & (rows < 2**62)):
        raise InputError(f"{source}: is not a selection. Give the 0-based particle number of each latent row.")
    if rows.dtype.kind == "f" and len(rows) == len(latents.values) + 1 and rows[0] == 0:
        rows = rows[1:]  # the header that pandas writes above a lone column of text
    if latents.may_stop_early and np.array_equal(np.sort(rows), np.flatnonzero(~np.isnan(latents.values[:, 0]))):
        return replace(latents, rows=np.arange(len(latents.values)))  # RECOVAR has applied this selection itself
    if len(rows) != len(latents.values):
        raise InputError(
            f"{source} selects {len(rows)} particles, but {latents.path} has {len(latents.values)} rows. "
            "Give the selection that these latents were made with."
        )
    if len(np.unique(rows)) < len(rows):
        raise InputError(f"{source}: selects a particle twice. Give each particle once.")
    return replace(latents, rows=rows.astype(np.int64), uid=None)


def in_particle_order(latents: Latents, particles: Particles) -> np.ndarray:
    """(particles, dimension), with NaN rows for particles that have no latents."""
    count, held = len(particles), len(latents.values)
    highest = held - 1 if latents.rows is None else latents.rows.max()
    if particles.copies > 1 and latents.uid is None and highest < count // particles.copies:
        log.warning(
            "%s has one row for each image, which all its copies get. That suits only a motion that keeps the "
            "symmetry. For any other, leave --latents out.", latents.path.name,
        )  # fmt: skip
        return np.repeat(in_particle_order(latents, unexpanded(particles)), particles.copies, 0)
    if latents.uid is not None and particles.uid is None:
        source = _rows_by_image(latents, particles)
    elif latents.uid is not None and particles.uid is not None:
        source = match_uids(particles.uid, latents.uid)
        if source.max() < 0:
            raise InputError(
                f"None of the {held} uids in {latents.path} is among the {count} in {particles.path}. "
                "Give files from the same particles."
            )
    elif latents.rows is not None:
        if latents.rows.max() >= count:
            raise InputError(
                f"The selection for {latents.path} goes up to particle {latents.rows.max()} (from 0), but "
                f"{particles.path} has {count} particles. Give the particle file that the selection was made from."
            )
        source = np.full(count, -1)
        source[latents.rows] = np.arange(held)
    elif held == count:
        return latents.values
    elif latents.may_stop_early and held < count < 2 * held and np.isnan(latents.values[:, 0]).any():
        # Its gaps show that particles were dropped, and RECOVAR writes no rows after the last one that it kept.
        log.warning(
            "%s ends early, so the last %d particles are taken as excluded too.", latents.path.name, count - held
        )
        source = np.where(np.arange(count) < held, np.arange(count), -1)
    else:
        raise InputError(
            f"{latents.path} has {held} rows, but {particles.path} has {count} particles. "
            "Give files from the same particles or, if the latents are of a subset, its selection with --ind."
        )
    return np.where(source[:, None] >= 0, latents.values[source], np.nan)


def _rows_by_image(latents: Latents, particles: Particles) -> np.ndarray:
    """Match cryoSPARC's rows to particles that have no uids, by the stack's name and the place in it."""

    @lru_cache(maxsize=None)
    def plain(name: str) -> str:
        return re.sub(r"^\d{15,}_", "", Path(name.lstrip(">")).stem)  # cryoSPARC puts a uid before imported names

    rows = {(plain(name), image): row for row, (name, image) in enumerate(latents.images or [])}
    names = [plain(name) for name in particles.stacks]
    source = np.array([rows.get((names[stack], image), -1) for stack, image in zip(particles.stack, particles.image)])
    if len(rows) < len(latents.values) or len(set(names)) < len(names) or source.max() < 0:
        raise InputError(
            f"{latents.path} identifies particles by uid, but {particles.path} has no uids, and their images' names "
            "do not match one to one. Give the particles as a .cs file, or the particle of each row with --ind."
        )
    return source
