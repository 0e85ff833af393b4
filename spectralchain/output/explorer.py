"""The data behind the report's structure and landscape; data/explorer.js draws them."""

from __future__ import annotations

import base64
import json
from typing import Any

import mrcfile
import numpy as np

from spectralchain.chain.flexibility import secondary_structure
from spectralchain.embedding.reduction import sample_rows
from spectralchain.output.chimerax import UNMODELLED_LEVEL
from spectralchain.output.paths import facing_axes
from spectralchain.readers.selections import selection_heading
from spectralchain.records import Reference
from spectralchain.store.folder import Stage
from spectralchain.store.results import UNMODELLED, Contents, FitResult

_SHOWN, _MOST_DOTS, _MOST_AXES = 4000, 4000, 6  # particles that can be clicked, voxels, and motions to choose among
_SITE_FRAMES = 10
_LEVELS = 65534  # a place is kept in 16 bits, and the last value means none


def _packed(array: np.ndarray, kind: str = "<f4") -> str:
    return base64.b64encode(np.ascontiguousarray(array, kind).tobytes()).decode()


def _unmodelled_points(fit: Stage) -> np.ndarray:
    """(points, 3) an even sample of the voxels where the model lacks density."""
    if not (fit.folder / UNMODELLED).is_file():
        return np.zeros((0, 3))
    with mrcfile.open(fit.folder / UNMODELLED) as volume:
        points = np.argwhere(volume.data.T > UNMODELLED_LEVEL) * float(volume.voxel_size.x)
        points += volume.header.origin.tolist()
    return points[sample_rows(np.arange(len(points)), _MOST_DOTS, np.random.default_rng(0))]


def _axis(name: str, values: np.ndarray, sound: np.ndarray) -> dict[str, Any]:
    """Every particle's place, so that a selection holds them all and not only those that are drawn."""
    low, codes = float(values[sound].min()), np.full(len(values), _LEVELS + 1)
    step = max(float(np.ptp(values[sound])), 1e-6) / _LEVELS
    codes[sound] = np.rint((values[sound] - low) / step).clip(0, _LEVELS)
    return {"name": name, "low": low, "step": step, "codes": _packed(codes, "<u2")}


def _sites(fit: Stage, contents: Contents, paths: list[np.ndarray]) -> list[dict[str, Any]]:
    """Each one's residues, and its path (frames, K). A part blinks in a still shape. Release 0.4.0 kept no shapes."""
    sites, shapes = fit.description["figures"].get("sites", []), fit.description.get("site_shapes")
    moving, shown = sum(site["change"] == "motion" for site in sites), []
    for number in range(moving):
        # A lone site has the particles' own path, which follows a full turn.
        path = paths[0]
        if shapes and moving > 1:
            first, last = shapes[number]["ends"]
            path = np.linspace(first, last, _SITE_FRAMES)
        residues = [each for ends in shapes[number]["ranges"] for each in range(*ends)] if shapes else []
        shown.append({"residues": residues, "path": _packed(path), "part": 0})
    still = _packed(np.tile(paths[0][len(paths[0]) // 2], (_SITE_FRAMES, 1)))
    for part in range(1, len(sites) - moving + 1):
        shown.append({"residues": np.flatnonzero(contents.part == part).tolist(), "path": still, "part": part})
    return shown


def explorer_data(
    fit: Stage, result: FitResult, contents: Contents, reference: Reference, bodies: np.ndarray, paths: list[np.ndarray]
) -> str:
    """JSON that is safe within a script element. `paths` are each main motion's values (frames, K)."""
    sound = result.sound_rows
    shown = sample_rows(sound, _SHOWN, np.random.default_rng(0))
    columns = {
        f"Motion {number}, Å": each for number, each in enumerate(result.places.T[: max(2, len(paths))][:_MOST_AXES], 1)
    }
    columns.update({f"Holds part {number}": each for number, each in enumerate(contents.occupancy.T, 1)})
    chains, chain = np.unique(reference.chain_name, return_inverse=True)
    paths = paths or [result.values[sound].mean(0, keepdims=True)]
    content = {
        "eigenvectors": len(result.preview),
        "preview": _packed(result.preview),
        "paths": [_packed(path) for path in paths],
        "sites": _sites(fit, contents, paths),
        "screen": facing_axes(result.preview_of(paths[0][:1])).T.tolist(),
        "names": [f"{reference.label(residue)} {name}" for residue, name in enumerate(reference.residue_name)],
        "chains": chains.tolist(),
        "residues": {
            "chain": chain.tolist(),
            "segment": result.segment.tolist(),
            "body": bodies.tolist(),
            "part": np.where(contents.vacant, -1, contents.part).tolist(),
            "ordered": (secondary_structure(reference) | reference.nucleic).astype(int).tolist(),
            "motion": result.motion.astype(float).round(2).tolist(),
        },
        "unmodelled": _unmodelled_points(fit).T.round(1).tolist(),
        "axes": [_axis(name, column, sound) for name, column in columns.items()],
        "shown": shown.tolist(),
        "values": _packed(result.values[shown]),
        "holds": (contents.occupancy[shown] >= 0.5).astype(int).tolist(),
        "heading": selection_heading(len(result.values)),
    }
    return json.dumps(content, separators=(",", ":")).replace("<", "\\u003c")
