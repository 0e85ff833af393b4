"""What a finished fit says of the particles' substance: its parts, the density that the model lacks, and any misfit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from spectralchain.chain.beads import RESIDUE_ELECTRONS
from spectralchain.chain.stretches import named, runs_of
from spectralchain.fit.fields import mean_stretch
from spectralchain.method.outcome import Outcome
from spectralchain.records import Reference
from spectralchain.store.results import Contents, FitResult, Nodes
from spectralchain.validation.last_check import UNFOLLOWED
from spectralchain.workflow.site_figures import dependence_figures, site_figures

_RESIDUE_KDA = 0.11
_TOUCHING = 8.0  # Å from a residue's bead to a solid filler
_FEWEST_MISFITTING = 3  # residues in a row; one or two are a side chain or a water
_FAINT = 0.05  # of the heaviest fillers' weight: fainter ones are the margin, and hardly follow the rest
_MAP_BLUR = 2.0  # Å, which hides the fillers' lattice


@dataclass(frozen=True)
class Volume:
    density: np.ndarray  # (z, y, x), with protein as 1
    origin: np.ndarray  # (3,) Å, about the map's centre
    voxel_size: float


def contents_of(outcome: Outcome) -> Contents:
    state, makeup = outcome.state, outcome.state.makeup
    misfit, limit = np.full(len(makeup.vacant), np.nan), np.nan
    if outcome.survey is not None:
        misfit, limit = outcome.survey.misfit(makeup.fillers.positions, _mean_weights(outcome), makeup.vacant)
        # A fit hides missing density by spreading the beads there, and an excess by crowding them.
        hidden = (
            state.task.network.local_swelling(mean_stretch(state.task, state.fields)) ** -3.0 - 1
        ) * ~makeup.vacant
        misfit = np.where(np.abs(hidden) > np.abs(misfit), hidden, misfit)
    occupancy = np.where(np.isnan(state.task.values[:, :1]), np.nan, makeup.occupancy.probability).astype(np.float32)
    return Contents(makeup.part[: len(makeup.vacant)], occupancy, makeup.vacant, misfit, limit)


def _mean_weights(outcome: Outcome) -> np.ndarray:
    """(f,) the fillers' weights in the average particle."""
    task = outcome.state.task
    return outcome.state.makeup.fillers.weights * task.scene.shares[task.network.modelled :]


def unmodelled_volume(outcome: Outcome) -> Volume | None:
    """The fillers in the mean structure, each as dense as it is when present."""
    fillers = outcome.state.makeup.fillers
    if outcome.survey is None or not len(fillers.weights):
        return None
    grid, beads = outcome.survey.comparison.grid, outcome.state.sample.beads
    spectrum = grid.of_beads(fillers.positions, fillers.weights / beads.protein_density)
    density = np.fft.fftshift(grid.density(spectrum * grid.gaussian(max(_MAP_BLUR, grid.spacing))))
    return Volume(np.ascontiguousarray(density.T), np.full(3, -grid.length / 2), grid.spacing)


def nodes_of(outcome: Outcome, result: FitResult, centre: np.ndarray) -> Nodes:
    """The beads with density. If the angles were fitted, the fields are not final, and the trace stands in for them."""
    state, count = outcome.state, len(outcome.state.sample.beads.weights)
    preview = state.all_moves
    preview[0] += state.task.network.positions + centre
    weights = np.abs(state.task.scene.bead_weights.numpy()) * state.sample.beads.electrons / RESIDUE_ELECTRONS
    fillers = weights[count:]
    fillers[fillers < _FAINT * np.quantile(np.append(fillers, 0), 0.9)] = 0
    if len(outcome.coefficients):
        preview, weights = np.hstack([result.preview, preview[:, count:]]), np.append(~state.makeup.vacant, fillers)
    return Nodes(preview[:, weights > 0], weights[weights > 0])


def _mass(weights: np.ndarray, electrons: float) -> dict[str, float]:
    residues = float(weights.sum()) * electrons / RESIDUE_ELECTRONS
    return {"kda": round(residues * _RESIDUE_KDA, 1), "like_residues": round(residues)}


def _regions(outcome: Outcome, reference: Reference) -> list[dict[str, Any]]:
    """Largest first. `near` has the ranges that touch a region most."""
    makeup, beads = outcome.state.makeup, outcome.state.sample.beads
    fillers = makeup.fillers
    regions: list[dict[str, Any]] = []
    mean = beads.positions + outcome.state.fields.moves[0, : len(beads.weights)]
    for members in (fillers.region == number for number in np.unique(fillers.region)):
        weights = fillers.weights[members]
        solid = fillers.positions[members][weights >= 0.3 * np.quantile(weights, 0.9).clip(max=weights.max())]
        distance = cKDTree(solid if len(solid) else fillers.positions[members]).query(mean)[0]
        touching = np.zeros(len(reference.trace), bool)
        touching[beads.residue[distance < max(_TOUCHING, distance.min() + 2)]] = True
        runs = sorted(runs_of(touching, reference.chain_name, 4), key=len, reverse=True)[:8]
        near = named(reference, np.isin(np.arange(len(touching)), np.concatenate(runs)), 4)
        regions.append({**_mass(weights, beads.electrons), "near": near})
    return sorted((region for region in regions if region["like_residues"] > 0), key=lambda region: -region["kda"])


def _parts(outcome: Outcome, reference: Reference, contents: Contents, rows: np.ndarray) -> list[dict[str, Any]]:
    makeup, beads, parts = outcome.state.makeup, outcome.state.sample.beads, []
    for number, (chances, significance) in enumerate(zip(contents.occupancy[rows].T, makeup.significance), 1):
        unmodelled = makeup.fillers.weights[makeup.part[len(beads.weights) :] == number]
        parts.append({
            "part": number,
            "residues": named(reference, contents.part == number),
            "unmodelled_kda": _mass(unmodelled, beads.electrons)["kda"],
            "share": round(float(chances.mean()), 3),
            "expected_right": round(float(np.maximum(chances, 1 - chances).mean()), 3),
            "significance": round(float(significance), 1),
        })  # fmt: skip
    return parts


def _unexplained(reference: Reference, contents: Contents) -> list[dict[str, Any]]:
    """The worst first."""
    found = []
    for sign in (1, -1):
        for run in runs_of(sign * contents.misfit > contents.misfit_limit, reference.chain_name, 3):
            if len(run) >= _FEWEST_MISFITTING:
                (residues,) = named(reference, np.isin(np.arange(len(contents.misfit)), run), 3)
                found.append(
                    {"residues": residues, "count": len(run), "misfit": round(float(contents.misfit[run].mean()), 2)}
                )
    return sorted(found, key=lambda each: -abs(each["misfit"]) * each["count"])


def inventory_of(outcome: Outcome, reference: Reference, contents: Contents, rows: np.ndarray) -> dict[str, Any]:
    """The entries of summary.json, over the sound particles `rows`."""
    every = _parts(outcome, reference, contents, rows)
    parts = [part for part in every if outcome.focus is None or outcome.focus.parts[part["part"] - 1]]
    return {
        "composition_detected": bool(parts),
        "composition_tested": outcome.survey is not None,
        "parts": parts,
        "parts_outside_focus": [part for part in every if part not in parts],
        "sites": site_figures(outcome, reference, parts),
        "site_dependence": dependence_figures(outcome.populations.dependence),
        "unfollowed": named(reference, outcome.check.doubt > UNFOLLOWED, 3) if outcome.check else [],
        "as_reference": named(reference, outcome.check.returned, 3) if outcome.check else [],
        "unmodelled": _regions(outcome, reference),
        "without_density": named(reference, contents.vacant),
        "unexplained": _unexplained(reference, contents),
    }
