"""What a model, particle or latent file holds, and what would stop a run."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np

from spectralchain.errors import OtherContentError
from spectralchain.readers.cryosparc import latent_fields, load_fields, named_by_group
from spectralchain.readers.latents import read_latents
from spectralchain.readers.models import model_facts, reference_of
from spectralchain.readers.particles import survey_particles
from spectralchain.readers.relion import euler_from_rotations
from spectralchain.readers.stacks import shape_of
from spectralchain.readers.structures import read_structure
from spectralchain.readers.text import decode, read_bytes
from spectralchain.records import CTF_PREMULTIPLIED, Particles, Tilts
from spectralchain.settings import ParticleSettings

_KINDS = {
    "model": (".pdb", ".ent", ".cif", ".mmcif"),
    "particles": (".star",),
    "images": (".mrc", ".mrcs", ".map", ".ccp4"),
    "latents": (".pkl", ".npy", ".npz", ".pt", ".pth"),
}


def _kind(path: Path) -> str:
    suffix = Path(path.name.lower().removesuffix(".gz").removesuffix(".bz2")).suffix
    if path.is_dir():
        return "latents"
    if suffix == ".cs":
        fields = load_fields(path)
        return "latents" if latent_fields(fields) and "blob/path" not in fields else "particles"
    for kind, suffixes in _KINDS.items():
        if suffix in suffixes:
            return kind
    head = decode(read_bytes(path, 2**20), "replace")
    if "_rln" in head:
        return "particles"
    return "model" if re.search(r"^(ATOM  |HETATM|_atom_site\.)", head, re.MULTILINE) else "latents"


def _known(values: np.ndarray) -> list[Any] | None:
    return values.round(6).tolist() if np.isfinite(values).all() else None


def _series(particles: Particles, tilts: Tilts) -> dict[str, Any]:
    counts, rotation = np.bincount(tilts.owner), tilts.turns[:1] @ particles.rotations[0]
    return {
        "images": len(tilts.owner),
        "tilts_per_particle": [int(counts.min()), int(counts.max())],
        "tomograms": particles.picks and len(np.unique(particles.picks.micrograph)),
        "premultiplied": bool(CTF_PREMULTIPLIED in tilts.optics.treatment),
        "first_particle": str(tilts.located.names[0]),
        "first_image": int(tilts.image[0]) + 1,
        "first_angles": _known(euler_from_rotations(rotation)[0]) if np.isfinite(rotation).all() else None,
        "first_dose": float(tilts.dose[0]),
    }


def _particles(path: Path, settings: ParticleSettings) -> dict[str, Any]:
    particles = survey_particles(path, settings)
    images = particles.by_image()
    facts = {
        "count": len(particles),
        "pixel_sizes": np.unique(particles.pixel_size[np.isfinite(particles.pixel_size)].round(6)).tolist(),
        "box_sizes": np.unique(particles.box[particles.box > 0]).tolist(),
        "stacks": len(particles.stacks),
        "optics_groups": len(particles.optics.groups),
        "half_sets": particles.half is not None,
        "first_rotation": _known(images.rotations[0]),
        "first_shift": _known(images.shifts[0]),
        "first_defocus": _known(images.optics.defocus[0]),
        **(_series(particles, particles.tilts) if particles.tilts else {}),
        "notes": particles.notes,
        "problems": particles.problems,
    }
    if particles.uid is not None and (names := latent_fields(load_fields(path))):
        facts["dimension"] = len(names)
    return facts


def _latents(path: Path) -> dict[str, Any]:
    values = read_latents(path).values
    return {
        "count": len(values),
        "dimension": values.shape[1],
        "excluded": int(np.isnan(values[:, 0]).sum()),
        "first_row": _known(values[0, :16].astype(float)),
        "mean": _known(np.nanmean(values[:, :16], 0, dtype=float)),
    }


def _model(path: Path) -> dict[str, Any]:
    structure = read_structure(path)
    reference = reference_of(structure, path)
    return {**model_facts(reference), "models": len(structure), "centre": _known(reference.trace.mean(0).round(3))}


def inspect_file(path: Path, settings: ParticleSettings) -> dict[str, Any]:
    """Facts about a file. One that cannot be read at all is refused; one that a run could not use has `problems`."""
    path = named_by_group(path, "alignments")
    kind = _kind(path)
    facts: dict[str, Any]
    try:
        if kind == "images":
            facts = {"shape": list(shape_of(path))}
        else:
            facts = (
                _particles(path, settings)
                if kind == "particles"
                else _model(path)
                if kind == "model"
                else _latents(path)
            )
    except OtherContentError as error:
        facts = {"problems": [str(error)]}
    return {"kind": kind, "problems": [], **facts}
