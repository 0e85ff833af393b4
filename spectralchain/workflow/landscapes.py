"""What a fit stores of the distribution: along which motions it is shown, and where known models lie in it."""

from __future__ import annotations

from typing import Any

import numpy as np

from spectralchain.chain.superposition import core_pose, posed
from spectralchain.embedding.landmarks import landmarks_of
from spectralchain.fit.motions import Motions, internal, principal_motions
from spectralchain.method.outcome import Outcome
from spectralchain.records import Known, Particles, Reference
from spectralchain.sites.focus import against_the_rest, motions_within
from spectralchain.sites.known import nearest_shape
from spectralchain.store.results import Census, FitResult, Landscape
from spectralchain.workflow.findings import rounded

_SHOWN_MOTIONS = 4  # or as many as the images support
_COMPARED = 200  # fitted models, spread over all their shapes


def shown_motions(outcome: Outcome, preview: np.ndarray, start: np.ndarray) -> Motions:
    """Of the traces' expansion (K, m, 3), for a reference at `start` (m, 3). The fields are of the dense residues."""
    dense, count = ~outcome.state.makeup.vacant, max(_SHOWN_MOTIONS, outcome.populations.principal)
    moves = np.concatenate([preview[:1] - start, preview[1:]])[:, dense]
    if outcome.focus is None:
        return principal_motions(moves, start[dense], count)
    members = outcome.focus.members[dense] & bool(outcome.populations.values.size)
    return motions_within(moves, preview[0, dense], members, count)


def landscape_of(outcome: Outcome, result: FitResult) -> Landscape:
    found, rows = outcome.populations, result.sound_rows
    state = np.zeros(len(found.state), np.int32)
    state[rows] = found.state[rows]
    if not found.values.size:
        nothing = np.zeros((0, 0), np.float32)
        return Landscape(nothing, nothing, state, found.shares, found.errors, found.doubt)
    values = result.values[rows][:, outcome.state.kept].astype(float)
    places = found.values @ np.linalg.lstsq(values, result.places[rows], rcond=None)[0]
    return Landscape(places.astype(np.float32), found.weights, state, found.shares, found.errors, found.doubt)


def census_of(outcome: Outcome, particles: Particles, result: FitResult) -> Census:
    found, state = outcome.populations, outcome.state
    mean = result.values[result.sound_rows].mean(0, dtype=float)
    values = np.tile(mean, (len(found.label), 1))
    if found.values.size:
        values[:, state.kept] = found.values
    x, y, z = particles.rotations[:, 2].T
    conditions = np.column_stack([particles.optics.defocus.mean(1) / 1e4, x * x, y * y, x * y, x * z, y * z])
    return Census(
        values=values.astype(np.float32),
        parts=found.parts,
        weights=found.weights[0],
        state=found.label,
        cells=found.cells,
        weight=(state.task.scene.views.weight * np.isfinite(result.values[:, 0])).astype(np.float32),
        image=state.sample.split.image_ids,
        micrograph=particles.picks.micrograph if particles.picks else np.full(len(particles), -1),
        conditions=conditions.astype(np.float32),
    )


def _place_of(trace: np.ndarray, outcome: Outcome, result: FitResult) -> np.ndarray:
    """(q,) the place whose fitted shape is most like a trace (m, 3), in the residues that count."""
    rows, mean = result.sound_rows, result.preview[0]
    if not result.places.size:
        return np.zeros(0)
    slopes = np.linalg.lstsq(result.places[rows].astype(float), result.values[rows, 1:], rcond=None)[0]
    fields = np.tensordot(slopes, result.preview[1:], 1)
    change = posed(core_pose(trace, mean), trace) - mean
    both = np.concatenate([fields, change[None]])
    own = outcome.counted
    if outcome.focus is None:
        flat = internal(both[:, own], mean[own])
    else:
        flat = against_the_rest(both, mean, own)[:, own].reshape(len(both), -1)
    return np.linalg.lstsq(flat[:-1].T, flat[-1], rcond=None)[0]


def known_figures(outcome: Outcome, known: Known, result: FitResult, given: Reference) -> dict[str, Any]:
    """The entries of summary.json. The known models lie on the reference as it was `given`."""
    if outcome.known is None:
        return {"known": []}
    rng = np.random.default_rng(0)
    shapes = result.preview_of(landmarks_of(result.values[result.sound_rows], _COMPARED, rng).values)
    whole = given.trace + known.moves_of(given.trace, np.arange(len(given.trace)))
    shares, errors = outcome.known.shares, outcome.known.errors
    dense = np.where(outcome.state.makeup.vacant[:, None], np.nan, 1)
    models = [
        {
            "name": str(name),
            "share": rounded(share, 4),
            "error": rounded(error, 4),
            "distance": rounded(nearest_shape(trace * dense if np.isfinite(trace * dense).any() else trace, shapes)[1]),
            "residues": int(np.isfinite(trace[:, 0]).sum()),
            "place": _place_of(filled, outcome, result).round(2).tolist(),
        }
        for name, trace, filled, share, error in zip(known.names, known.traces, whole, shares[1:], errors[1:])
    ]
    return {
        "known": models,
        "reference_share": rounded(shares[0], 4),
        "unlike_share": rounded(abs(1 - shares.sum()), 4),
    }
