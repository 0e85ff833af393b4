"""Latent coordinates from cryoDRGN, RECOVAR, cryoSPARC, NumPy files and text, and their matching to particles."""

from __future__ import annotations

import logging
import re
from collections.abc import Collection
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from spectralchain.errors import InputError, OtherContentError
from spectralchain.readers.arrays import load_binary
from spectralchain.readers.cryosparc import match_uids, named_by_group, read_cryosparc_latents
from spectralchain.readers.limits import LARGEST_NUMBER, MOST_DIMENSIONS, too_many_columns
from spectralchain.readers.selections import read_selection, rows_in
from spectralchain.readers.star import read_star
from spectralchain.readers.tables import read_table
from spectralchain.readers.text import read_text
from spectralchain.records import Latents, Particles
from spectralchain.symmetry import unexpanded

log = logging.getLogger(__name__)
_IDENTIFIER = re.compile(r"|u?id|idx|index|row|particle|label|class|cluster|unnamed: 0")
_ARRAY_NAMES = ("latents", "z", "latent_coords", "zs", "mu")
_ROW_NAMES = ("rows", "ind", "indices")


def read_latents(path: Path, selection: Path | None = None, counts: Collection[int] = ()) -> Latents:
    """Read a file or a run folder. `selection` has the 0-based particle of each row, as cryoDRGN's --ind does.

    `counts` are the numbers of particles that a mask may have.
    """
    path = _file_in(path) if path.is_dir() else named_by_group(path, "components")
    latents = read_cryosparc_latents(path) if path.suffix.lower() == ".cs" else _read_plain(path)
    if selection is None and re.fullmatch(r"z(\.\d+)?\.pkl", path.name):
        selection = _recorded_selection(path)
    if selection is None:
        return _with_listed_names(latents) if re.fullmatch(r"z(\.\d+)?\.(train|test)\.pkl", path.name) else latents
    return _with_rows(latents, read_selection(selection, counts, len(latents.values)), selection)


def _file_in(folder: Path) -> Path:
    for name in ("z.pkl", "z.train.pkl", "latent_coords.npy", "z.npy"):
        if (folder / name).is_file():
            return folder / name
    for pattern in ("z.*.train.pkl", "z.*.pkl", "model/zdim_*/latent_coords.npy", "zdim_*/latent_coords.npy"):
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


def _load(path: Path) -> tuple[Any, np.ndarray | None]:
    """A file's content, and the uids of a table that has a column of them."""
    if (content := load_binary(path)) is not None:
        return content, None
    values, header, uid = read_table(path)
    return _without_identifiers(path, values, header), uid


def _without_identifiers(path: Path, values: np.ndarray, header: list[str]) -> np.ndarray:
    """Drop the columns that only count the rows, and refuse any other that seems to identify or to label particles."""
    if values.shape[1] == 1 or len(values) < 3:
        return values
    whole = ((values == np.round(values)) | np.isnan(values)).all(0) & (
        np.nan_to_num(values) != np.nan_to_num(values[0])
    ).any(0)
    counts = whole & np.isin(values[0], (0, 1)) & (values[1:] == values[:-1] + 1).all(0)
    counts[1:] &= not whole.all()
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
    (content, uid), rows = _load(path), None
    from_recovar = path.name.startswith("latent_coords") or path.name == "embeddings.pkl"
    if isinstance(content, dict):
        rows = next((content[name] for name in _ROW_NAMES if name in content), None)
        names = [name for name in _ARRAY_NAMES if name in content] or [key for key in content if key not in _ROW_NAMES]
        if not names or (len(names) > 1 and names[0] not in _ARRAY_NAMES):
            raise InputError(f"{path}: holds {', '.join(map(str, content)) or 'nothing'}. Name one array 'latents'.")
        content = content[names[0]]
    if isinstance(content, dict) and (dimensions := [key for key in content if isinstance(key, (int, np.integer))]):
        content = content[max(dimensions)]  # RECOVAR keeps one array for each dimension
    latents = Latents(path, _checked_values(path, content), uid=uid, may_stop_early=from_recovar)
    return latents if rows is None else _with_rows(latents, rows_in(path, rows), path)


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


def _recorded_selection(path: Path) -> Path | None:
    """The --ind file that a cryoDRGN run's config.yaml names."""
    config = path.with_name("config.yaml")
    match = re.search(r"^\s+ind:[ \t]*(\S.*?)\s*$", read_text(config), re.MULTILINE) if config.is_file() else None
    if match is None or match[1] in ("null", "~", "None"):
        return None
    name = Path(match[1].strip("'\""))
    folder = config.resolve().parent
    for place in (folder / name, folder.parent / name, folder / name.name, folder.parent / name.name):
        if place.is_file():
            return place
    log.warning("%s names the selection %s, which was not found. Give it with --ind if it is needed.", config, name)
    return None


def _with_listed_names(latents: Latents) -> Latents:
    """tomoDRGN leaves a file of the particles that its filters kept, in the order of its latents."""
    for path in sorted(latents.path.parent.glob("*_tomodrgn_preprocessed*.star")):
        for table in read_star(path):
            for names in table.read([], ["rlnTomoParticleName", "rlnGroupName"]).values():
                if len(kept := list(dict.fromkeys(names))) == len(latents.values):
                    return replace(latents, names=kept)
    return latents


def _in_series_order(latents: Latents, particles: Particles, names: np.ndarray) -> np.ndarray:
    """For particles with these names (n,), which RECOVAR sorts as text and tomoDRGN lists."""
    plain = replace(particles, tilts=None)
    if latents.names is None:
        return in_particle_order(latents, plain)[np.argsort(np.argsort(names, kind="stable"))]
    row_of = {name: row for row, name in enumerate(names.tolist())}
    if missing := [name for name in latents.names if name not in row_of]:
        raise InputError(
            f"{latents.path} is of the particle {missing[0]} and others that {particles.path} lacks. "
            "Give the particles that the latents were made from."
        )
    return in_particle_order(replace(latents, rows=np.array([row_of[name] for name in latents.names])), plain)


def _with_rows(latents: Latents, rows: np.ndarray, source: Path) -> Latents:
    if latents.may_stop_early and np.array_equal(np.sort(rows), np.flatnonzero(~np.isnan(latents.values[:, 0]))):
        return replace(latents, rows=np.arange(len(latents.values)))  # RECOVAR has applied this selection itself
    if len(rows) != len(latents.values):
        raise InputError(
            f"{source} selects {len(rows)} particles, but {latents.path} has {len(latents.values)} rows. "
            "Give the selection that these latents were made with."
        )
    return replace(latents, rows=rows, uid=None)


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
    if particles.tilts and particles.copies == 1 and (latents.may_stop_early or latents.names):
        return _in_series_order(latents, particles, particles.tilts.located.names)
    if latents.uid is not None and particles.uid is None and latents.path.suffix.lower() != ".cs":
        log.warning("%s has uids, but the particles have none. Rows are taken in their order.", latents.path.name)
        return in_particle_order(replace(latents, uid=None), particles)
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
