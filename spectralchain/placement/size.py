"""The pixel size, measured with the model as a ruler.

A model's outline is a poor ruler: another conformation, or a part that it lacks, makes the particle look larger. The
packing within a domain is a good one. So the model is cut into pieces, each is docked on its own, and the images say,
by their fine detail alone, how much the pieces should be scaled about their own centres.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch

from spectralchain.chain.beads import Beads, compact_groups, group_means
from spectralchain.imaging.band import Band
from spectralchain.imaging.scene import Scene
from spectralchain.placement.target import Target

_RESIDUES_PER_PIECE, _MOST_PIECES = 50, 24  # smaller pieces slide into their neighbours' density
_FINE = 10.0  # Å; in coarser detail, the blur of a motion passes for size
_STEPS = np.array([-0.12, -0.06, 0, 0.06, 0.12])
_SETTLED = 0.025  # a change of size that the docking absorbs
_TRUST_IMAGES = 1000
LEAST_NATS = 30.0  # more than the docking finds in noise


@dataclass(frozen=True)
class Size:
    """The images show the model `factor` times as large as it is."""

    factor: float
    error: float  # its standard error; infinite if the images hold no fine detail that matches
    nats: float  # how much of that detail the model explains at that size


def _docked(target: Target, points: np.ndarray, weights: np.ndarray, piece: np.ndarray) -> np.ndarray:
    field, docked = replace(target, weights=weights).field_for(points), points.copy()
    for members in (np.flatnonzero(piece == number) for number in np.unique(piece)):
        some = members[:: len(members) // 200 + 1]
        share = weights[some] * weights.sum() / weights[some].sum()
        rotation, shift = replace(target, weights=share).docked(field, points[some])
        docked[members] = points[members] @ rotation.T + shift
    return docked


def fine_part(nats: np.ndarray, band: Band) -> np.ndarray:
    """The sum of nats (..., shells) over the shells of fine detail."""
    return nats[..., int(band.length / _FINE) :].sum(-1)


def _trusting_good_pieces(scene: Scene, points: np.ndarray, piece: np.ndarray, rows: np.ndarray) -> Scene:
    """Weight each piece by the fine detail that it matches. One that matches none would gain by swelling."""
    trust = np.zeros(piece.max() + 1, np.float32)
    for number in range(len(trust)):
        own = replace(scene, bead_weights=scene.bead_weights[piece == number])
        nats = fine_part(
            own.explained(points[piece == number], rows[: scene.images.few(_TRUST_IMAGES)]), scene.images.band
        )
        trust[number] = nats / float(own.bead_weights.sum())
    return replace(scene, bead_weights=scene.bead_weights * torch.from_numpy(trust / (trust.max() + 1e-30))[piece])


def _measured(scene: Scene, target: Target | None, beads: Beads, piece: np.ndarray, rows: np.ndarray) -> Size:
    """Without a target, the pieces stay where the model has them."""
    factor, middle = 1.0, beads.positions.mean(0)
    for _ in range(3):  # distant pieces may be out of the docking's reach until the whole has about the right size
        points = middle + factor * (beads.positions - middle)
        points = points if target is None else _docked(target, points, beads.weights, piece)
        centres, trusted = group_means(points, piece)[piece], _trusting_good_pieces(scene, points, piece, rows)
        by_shell = np.array([trusted.explained(points + step * (points - centres), rows) for step in _STEPS])
        nats = fine_part(by_shell, scene.images.band)
        top = int(np.clip(np.argmax(nats), 1, len(_STEPS) - 2))
        bend, slope, _ = np.polyfit(_STEPS[top - 1 : top + 2], nats[top - 1 : top + 2], 2)
        if nats.max() < LEAST_NATS:
            break
        change = float(np.clip(-slope / (2 * bend), _STEPS[0], _STEPS[-1]) if bend < 0 else _STEPS[np.argmax(nats)])
        factor *= 1 + change
        if abs(change) < _SETTLED:
            return Size(factor, float((-2 * bend) ** -0.5), float(nats.max()))
    return Size(1.0, np.inf, 0.0)


def measure_size(scene: Scene, target: Target, beads: Beads, segment: np.ndarray, rows: np.ndarray) -> Size:
    """For the placed beads, and the segment (m,) of each residue."""
    count = int(np.clip(len(segment) // _RESIDUES_PER_PIECE, 1, _MOST_PIECES))
    piece = compact_groups(beads.positions, segment[beads.residue], count)
    size = _measured(scene, target, beads, piece, rows)
    if abs(size.factor - 1) < _SETTLED:
        return size
    # In a poor map, as from a preferred orientation or a motion of the whole, the pieces can stray and then swell by
    # 5%. So they are also measured where they were, and of two measures that match about as well, the milder counts.
    sizes = [size, _measured(scene, None, beads, piece, rows)]
    fair = [each for each in sizes if each.nats >= max(each.nats for each in sizes) / 2]
    return min(fair, key=lambda each: abs(each.factor - 1))
