"""cryoSPARC .cs files: particles, their passthrough files, and the latents of 3DVA and 3DFlex."""

from __future__ import annotations

import os
import re
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from spectralchain.errors import InputError
from spectralchain.readers.arrays import load_npy
from spectralchain.readers.text import read_bytes, read_text
from spectralchain.records import CTF_UNTOUCHED, Latents, Optics, OpticsGroup, Particles, Picks

COMPRESSED_MARK = b"\x95CSDAT"
_ABERRATIONS = (("shift_A", 2), ("tilt_A", 2), ("trefoil_A", 2), ("tetra_A", 4))
_STEEPEST = 0.02  # radians: a coma that would need more tilt is that of a corrector, and is kept as a Zernike term
_NEEDED = ("blob/path", "ctf/df1_A", "alignments3D/pose")


def _load_compressed(path: Path) -> np.ndarray:
    try:
        dataset = import_module("cryosparc.dataset")
    except ImportError:
        raise InputError(
            f"{path}: is in cryoSPARC's compressed CSDAT layout, which only cryoSPARC's own library reads. "
            "Install it beside spectralchain (pip install cryosparc-tools), or export the job."
        ) from None
    try:
        return dataset.Dataset.load(path).to_records(fixed=True)
    except Exception as error:  # the library names no errors of its own
        raise InputError(
            f"{path}: cryosparc-tools cannot read it ({error}). Copy it again, or export the job."
        ) from error


def load_fields(path: Path) -> dict[str, np.ndarray]:
    table = _load_compressed(path) if read_bytes(path, len(COMPRESSED_MARK)) == COMPRESSED_MARK else load_npy(path)
    if "uid" not in (table.dtype.names or ()) or table.ndim != 1:
        raise InputError(f"{path}: has no rows with a uid, so it is not a cryoSPARC file. Give the job's .cs file.")
    if not table.size:
        raise InputError(
            f"{path}: is a cryoSPARC file with no particles, as of an empty class. Give one that has some."
        )
    return {name: np.asarray(table[name]) for name in table.dtype.names or ()}


def match_uids(wanted: np.ndarray, held: np.ndarray) -> np.ndarray:
    """For each wanted uid, its row among those held, or -1. Uids stay uint64: floats would merge them."""
    wanted, held = wanted.astype(np.uint64), held.astype(np.uint64)
    order = np.argsort(held)
    rows = order[np.minimum(np.searchsorted(held[order], wanted), len(held) - 1)]
    return np.where(held[rows] == wanted, rows, -1)


def joined_fields(path: Path, everything: bool = False) -> tuple[dict[str, np.ndarray], list[Path]]:
    """The file's fields, completed by uid from a passthrough file beside it, and that file if one was used.

    One is looked for only if a run needs something from it, or with `everything`.
    """
    fields = load_fields(path)
    lacking = [name for name in _NEEDED if name not in with_best_class(fields)]
    if not lacking and not everything:
        return fields, []
    job = re.search(r"J\d+", path.name)
    candidates = [other for other in sorted(path.parent.glob("*passthrough*.cs")) if other.name != path.name]
    candidates.sort(key=lambda other: not (job and job.group() in re.findall(r"J\d+", other.name)))
    shortfall = None
    for candidate in candidates:
        other = load_fields(candidate)
        if lacking and not any(name in with_best_class(other) for name in lacking):
            continue
        rows = match_uids(fields["uid"], other["uid"])
        if rows.min() >= 0:
            return {**{name: column[rows] for name, column in other.items()}, **fields}, [candidate]
        if rows.max() >= 0:
            shortfall = f"{candidate} lacks {(rows < 0).sum()} of its {len(rows)} uids"
    if shortfall and not everything:
        raise InputError(f"{path}: the passthrough file {shortfall}. Put the same job's passthrough file beside it.")
    return fields, []


def with_best_class(fields: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """For a multi-class job, add alignments3D fields from each particle's most probable class."""
    if "alignments3D/pose" in fields:
        return fields
    classes = [name.split("/")[0] for name in fields if re.fullmatch(r"alignments_class_\d+/pose", name)]
    multi = {}
    for part in ("pose", "shift", "psize_A", "split", "class_posterior"):
        if f"alignments3D_multi/{part}" in fields:
            multi[part] = fields[f"alignments3D_multi/{part}"]
        elif classes and all(f"{name}/{part}" in fields for name in classes):
            multi[part] = np.stack([fields[f"{name}/{part}"] for name in classes], 1)
    if "pose" not in multi or "class_posterior" not in multi:
        return fields
    best = multi["class_posterior"].argmax(1)
    chosen = {part: each[np.arange(len(best)), best] if each.ndim > 1 else each for part, each in multi.items()}
    chosen["class"] = best
    return {**fields, **{f"alignments3D/{part}": column for part, column in chosen.items()}}


def _group_of(row: np.ndarray, wavelength: float, cs_mm: float) -> OpticsGroup:
    """RELION's terms for an exposure group's number, its micrographs' pixel size, and its `_ABERRATIONS`.

    Both programs expand the phase in Zernike's polynomials, but cryoSPARC gives the pure power of each as a length.
    """
    shift, tilt, trefoil, astigmatism, tetrafoil = row[2:].reshape(5, 2)
    is_tilt = bool(np.abs(tilt).max() < _STEEPEST * cs_mm * 1e7)
    slope, cubic = -2 * np.pi * shift, -2 * np.pi * wavelength**2 / 3
    coma, trefoil = cubic * tilt * (not is_tilt), cubic * trefoil
    odd = (slope[1] + 2 * coma[1], slope[0] + 2 * coma[0], trefoil[1], coma[1], coma[0], trefoil[0])
    (a, b), (c, d) = np.pi / 2 * wavelength**3 * np.array([astigmatism, tetrafoil])
    return OpticsGroup(
        name=f"exposureGroup{row[0]:g}",
        beam_tilt=tuple((1e3 * np.arcsin(tilt / (cs_mm * 1e7))).tolist()) if is_tilt else (0.0, 0.0),
        odd_zernike=tuple(map(float, odd)) if row[2:8].any() else (),
        even_zernike=tuple(map(float, (0, 3 * b, 0, 3 * a, d, b, 0, a, c))) if row[8:].any() else (),
        micrograph_pixel=float(row[1]),
    )


def _with_groups(optics: Optics, shared: np.ndarray) -> Optics:
    _, first, group = np.unique(shared, True, True, axis=0)
    with np.errstate(all="ignore"):  # a voltage that is missing is named later
        wavelength = optics.wavelength
        groups = tuple(_group_of(shared[row], wavelength[row], optics.spherical_aberration_mm[row]) for row in first)
    return replace(optics, group=group.ravel(), groups=groups)


def _picks(fields: dict[str, np.ndarray]) -> Picks | None:
    needed = [f"location/{name}" for name in ("micrograph_path", "micrograph_shape", "center_x_frac", "center_y_frac")]
    if not all(name in fields for name in needed):
        return None
    paths, shape, x, y = (fields[name] for name in needed)
    names, micrograph = np.unique(paths, return_inverse=True)
    filament = np.full(len(x), -1)
    if "filament/filament_uid" in fields:
        filament = 1 + np.unique(fields["filament/filament_uid"], return_inverse=True)[1]
    places = np.column_stack([x, y]).astype(float) * shape[:, ::-1]
    return Picks([os.fsdecode(name).lstrip(">") for name in names], micrograph, places, filament)


def named_by_group(path: Path, wanted: str) -> Path:
    """The .cs file in which a result group (.csg) has its `wanted` results, or else its first. Other files stay."""
    if path.suffix.lower() != ".csg":
        return path
    found = re.findall(r"^\s+(\w+):\s*\n(?:\s+\w+:.*\S.*\n)*?\s+metafile:\s*(.*\S)", read_text(path), re.MULTILINE)
    names = [name for result, name in found if result.startswith(wanted)] + [name for _, name in found]
    if not names:
        raise InputError(f"{path}: names no .cs file. Give the .cs file of the job.")
    target = path.with_name(Path(names[0].strip("'\"").lstrip(">")).name or path.name)
    if not target.is_file() or target == path:
        raise InputError(f"{path}: names {target.name}, which is not beside it. Put it there, or give that file.")
    return target


def read_cryosparc(path: Path) -> Particles:
    fields, companions = joined_fields(path)
    if not companions and "location/center_x_frac" not in fields:  # which tell duplicates, but are not needed
        with suppress(InputError):
            fields = joined_fields(path, everything=True)[0]
    fields = with_best_class(fields)
    count = len(fields["uid"])
    look = "Put the job's passthrough file (*passthrough*.cs) in the same folder"
    problems = []
    if "blob/path" not in fields or "blob/idx" not in fields:
        problems.append(f"No images are named (blob/path or blob/idx is missing). {look}, or export the job.")
        fields = {**fields, "blob/path": np.full(count, b""), "blob/idx": np.arange(count)}

    def column(name: str, default: float = np.nan, *shape: int) -> np.ndarray:
        return fields[name].astype(float) if name in fields else np.full((count, *shape), default)

    poses, rotations = column("alignments3D/pose", np.nan, 3), np.full((count, 3, 3), np.nan)
    if "alignments3D/pose" not in fields or (count > 20 and not poses.any()):
        problems.append(f"There are no 3D poses (alignments3D/pose is missing or 0). {look}, or give a 3D refinement.")
    elif np.isfinite(poses).all():
        rotations = Rotation.from_rotvec(poses).as_matrix().transpose(0, 2, 1)
    if missing := [name for name in ("ctf/df1_A", "ctf/df2_A", "ctf/df_angle_rad") if name not in fields]:
        problems.append(f"There is no CTF ({', '.join(missing)} missing). {look}.")
    # Shifts count the pixels of the alignment, which need not be those of the stored images.
    shifts, unit = column("alignments3D/shift", 0, 2), column("alignments3D/psize_A", 0)
    if np.any(shifts.any(1) & ~(unit > 0)):
        problems.append("The shifts have no unit (alignments3D/psize_A is missing or 0). Export the job again.")
    optics = Optics(
        defocus=np.stack([column("ctf/df1_A"), column("ctf/df2_A")], 1),
        defocus_angle=column("ctf/df_angle_rad"),
        phase_shift=column("ctf/phase_shift_rad", 0),
        voltage_kv=column("ctf/accel_kv"),
        spherical_aberration_mm=column("ctf/cs_mm"),
        amplitude_contrast=column("ctf/amp_contrast"),
        bfactor=column("ctf/bfactor", 0),
        scale=np.ones(count),  # cryoSPARC's scales can be 0; the fit measures each particle's contrast instead
        magnification=np.eye(2) + column("ctf/anisomag", 0, 4).reshape(-1, 2, 2),
        treatment=np.full(count, CTF_UNTOUCHED),
    )
    terms = [column(f"ctf/{name}", 0, size) for name, size in _ABERRATIONS]
    shared = np.column_stack([column("ctf/exp_group_id", 0), column("location/micrograph_psize_A", 0), *terms])
    if not np.isfinite(shared).all() or not np.isfinite(optics.magnification).all():
        problems.append("Some aberration terms are NaN. Remove those particles, or reset their terms.")
    notes = [f"Joined by uid with {companion.name}." for companion in companions]
    classes = column("alignments3D/class", 0).astype(int) + 1
    names, stack = np.unique(fields["blob/path"], return_inverse=True)
    half = column("alignments3D/split", 0).astype(int)
    return Particles(
        path,
        rotations,
        shifts * unit[:, None],
        _with_groups(optics, np.nan_to_num(shared)),
        column("blob/psize_A"),
        column("blob/shape", 0, 2)[:, 0].astype(int),
        [os.fsdecode(name).lstrip(">") for name in names],
        stack,
        fields["blob/idx"].astype(int),
        half=half if set(np.unique(half)) == {0, 1} else None,
        uid=fields["uid"],
        companions=companions,
        problems=problems,
        notes=notes,
        classes=classes if classes.max() > 1 else None,
        picks=_picks(fields),
    )


def latent_fields(fields: dict[str, np.ndarray]) -> list[str]:
    names = [name for name in fields if re.fullmatch(r"components_mode_\d+/value", name)]
    return sorted(names, key=lambda name: int(re.sub(r"\D", "", name)))


def read_cryosparc_latents(path: Path) -> Latents:
    fields, _ = joined_fields(path, everything=True)
    names = latent_fields(load_fields(path))
    if not names:
        raise InputError(
            f"{path}: has no components_mode_K/value fields, so it holds no latents. "
            "Give the particles file of a 3D variability job, or the latents file of a 3D Flex job."
        )
    if len(np.unique(fields["uid"])) < len(fields["uid"]):
        raise InputError(f"{path}: a uid appears twice, so latents cannot be matched to particles. Remove duplicates.")
    images = None
    if "blob/path" in fields and "blob/idx" in fields:
        images = list(zip(map(os.fsdecode, fields["blob/path"]), fields["blob/idx"].tolist()))
    values = np.stack([fields[name] for name in names], 1)
    values[~np.isfinite(values).all(1)] = np.nan
    return Latents(path, values, uid=fields["uid"], images=images)
