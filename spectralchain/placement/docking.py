"""Placing the model, and checking that it belongs to these images.

Any blob matches any other on average, so the checks use only what depends on the viewing direction.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from spectralchain.imaging.images import Images
from spectralchain.imaging.reconstruction import Cube, reconstruct
from spectralchain.imaging.scene import Views
from spectralchain.placement.target import Target

_RESOLUTION = 9.0  # Å
_MOST_SHELLS = 20
_MOST_BEADS = 1200
# Correlations. A reference in another conformation than the mean scores about 0.7, and a wrong one 0.1 to 0.45.
GOOD_AGREEMENT, FAIR_AGREEMENT, _NO_RESEMBLANCE = 0.8, 0.6, 0.25
_TRUST = 0.1
_WRONG_SIZE = "The model matches far better at another size, so the pixel size seems wrong."


@dataclass(frozen=True)
class Placement:
    """A point x of the model, about the map's centre, belongs at rotation @ x + shift."""

    rotation: np.ndarray
    shift: np.ndarray
    sign: int  # -1 for dark particles
    agreement: float  # correlation with the reconstruction, corrected for its noise
    fault: str  # why the model and the images do not match, or empty
    factor: float  # how many times larger the images seem to show the model, if that is the fault; else 1
    target: Target


def _docked_agreement(target: Target, field: np.ndarray, points: np.ndarray) -> float:
    rotation, shift = target.docked(field, points)
    return target.agreement(points @ rotation.T + shift)


def _best_turned(target: Target, points: np.ndarray, middle: np.ndarray, rng: np.random.Generator) -> float:
    """The agreement of beads, given about their own centre, in their best orientation of all."""
    model = target.cube.uneven_part(points, target.weights)
    field = target.cube.real_space(target.filtered(target.halves.mean(0), model))
    # Half the resolution widens each peak enough for a few thousand orientations to find it.
    blur = np.exp(-2 * (2 * target.cube.radius / target.cube.shells) ** 2)
    coarse = target.cube.real_space(target.filtered(target.halves.mean(0), model) * blur)
    turns = np.concatenate(
        [Rotation.create_group("O").as_matrix(), Rotation.from_quat(rng.normal(size=(3000, 4))).as_matrix()]
    )
    starts = []
    for centre in (middle, 0):
        placed = points[:200] @ turns + centre
        starts += [
            points @ turns[each] + centre
            for look in (field, coarse)
            for each in np.argsort(-target.scores(look, placed))[:3]
        ]
    return max(_docked_agreement(target, field, start) for start in starts)


def _best_scaled(target: Target, points: np.ndarray, factors: np.ndarray) -> tuple[float, float]:
    """The best agreement of beads, given about their own centre, when scaled by one of the factors, and that factor."""
    starts = {factor: points * factor + target.best_shift(points * factor)[0] for factor in factors}
    best = sorted(starts, key=lambda factor: -target.agreement(starts[factor]))[:2]
    return max((_docked_agreement(target, target.field_for(starts[each]), starts[each]), each) for each in best)


def _fault(
    target: Target, points: np.ndarray, middle: np.ndarray, turn: float, agreement: float, rng: np.random.Generator
) -> tuple[str, float]:
    """The fault and the factor of a Placement, for beads about their own centre that a turn placed at `middle`."""
    if target.significance < 4:
        return (
            "The images do not agree with their own poses. Their rows may be out of order with the stack, "
            "the stack may be another job's, or there may be too few of them."
        ), 1.0
    if agreement > GOOD_AGREEMENT:
        return "", 1.0
    doubtful = agreement < FAIR_AGREEMENT
    scaled, factor = _best_scaled(
        target, points, 2 ** (np.arange(-14, 15) / 10) if doubtful else np.array([0.87, 1.15])
    )
    rivals = {_WRONG_SIZE: scaled * (factor != 1)}
    if doubtful:
        turned, mirrored = (_best_turned(target, hand * points, middle, rng) for hand in (1, -1))
        rivals[
            "The model matches far better when turned, so it is in another frame. Fit it into the consensus map."
        ] = turned
        rivals[
            "The model's mirror image matches far better, so the poses have the wrong hand. "
            "Flip the map and refine again."
        ] = mirrored
    best, sentence = max((value, sentence) for sentence, value in rivals.items())
    if best > max(agreement + (0.08 if best > FAIR_AGREEMENT else 0.15), 2 * _NO_RESEMBLANCE):
        return sentence, factor if sentence == _WRONG_SIZE else 1.0
    if agreement < _NO_RESEMBLANCE or (doubtful and turn > np.radians(30)):
        return "The model matches nothing near its place. The pixel size may be wrong, or the molecule.", 1.0
    return "", 1.0


def place(
    images: Images, views: Views, rows: np.ndarray, half: np.ndarray, points: np.ndarray, weights: np.ndarray, sign: int
) -> Placement:
    """Place beads (p, 3), given about the map's centre. `sign` is 1 for bright particles, -1 for dark, 0 to measure."""
    rng, length = np.random.default_rng(0), images.band.length
    order = rng.permutation(len(points))
    given, own_weights = points, weights
    points, weights = _merged(points[order], weights[order])
    middle = np.average(points, 0, weights)
    points = points - middle  # so that it does not matter where the model lay
    cube = Cube(length, int(np.clip(length / _RESOLUTION, 3, min(_MOST_SHELLS, images.band.shells))))
    target = Target(cube, *reconstruct(images, views, rows, half, cube), weights)
    sign = sign or target.best_shift(points)[1]
    target = replace(target, volume=sign * target.volume, halves=sign * target.halves)
    field, placements = target.field_for(points), []
    # Where the user put the model counts for something: a part of a complex may match other parts nearly as well.
    for start, trust in ((target.best_shift(points)[0], 0.0), (middle, _TRUST)):
        if np.abs(start).max() < length / 2:
            rotation, shift = target.docked(field, points + start)
            agreement = target.agreement((points + start) @ rotation.T + shift)
            placements.append((agreement + trust, agreement, rotation, shift + rotation @ start))
    _, agreement, rotation, shift = max(placements, key=lambda placement: placement[0])
    # Merged beads do for a search, but a large model would lose a quarter of its score by them.
    whole = replace(target, weights=own_weights).agreement((given - middle) @ rotation.T + shift)
    judged, turn = whole if whole > GOOD_AGREEMENT else agreement, Rotation.from_matrix(rotation).magnitude()
    fault, factor = _fault(target, points, shift, turn, judged, rng)
    return Placement(rotation, shift - rotation @ middle, sign, min(whole, 1.0), fault, factor, target)


def _merged(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At most _MOST_BEADS beads: each further one is merged with the nearest of the first."""
    if len(points) <= _MOST_BEADS:
        return points, weights
    nearest = cKDTree(points[:_MOST_BEADS]).query(points)[1]
    totals = np.bincount(nearest, weights, _MOST_BEADS)
    sums = np.stack([np.bincount(nearest, weights * axis, _MOST_BEADS) for axis in points.T], 1)
    return sums[totals > 0] / totals[totals > 0, None], totals[totals > 0]
