"""Placing the model, and checking that it belongs to these images.

Any blob matches any other on average, so the checks use only what depends on the viewing direction.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from spectralchain.imaging.images import Images
from spectralchain.imaging.reconstruction import Cube, reconstruct
from spectralchain.imaging.scene import Views
from spectralchain.placement.target import Target
from spectralchain.runtime.parallel import Team

_RESOLUTION = 9.0  # Å
_MOST_SHELLS = 20
_MOST_BEADS = 1200
# Correlations. A reference in another conformation than the mean scores about 0.7, and a wrong one 0.1 to 0.45.
GOOD_AGREEMENT, FAIR_AGREEMENT, _NO_RESEMBLANCE = 0.8, 0.6, 0.25
_TRUST = 0.1
_SIGNIFICANT = 4.0  # standard errors of the half-sets' agreement
_TURNS, _SEARCHED_BEADS = 3000, 200  # every orientation then has a try within about 13°
_BY_HAND = 5.0  # Å that docking moves a model which its user has fitted; that one may be another conformation
_FAR_TURN = np.radians(30)  # no slip of a user's hand
_WRONG_HAND = (
    "The model's mirror image matches far better, so the poses have the wrong hand. Flip the map and refine again."
)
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
    was_turned: bool = False  # whether it was docked from all orientations


@dataclass(frozen=True)
class _Docked:
    """For beads about their own centre."""

    agreement: float
    rotation: np.ndarray
    shift: np.ndarray


def _docked(target: Target, field: np.ndarray, points: np.ndarray, turn: np.ndarray, centre: np.ndarray) -> _Docked:
    """At the best match that is nearest to this turn and centre."""
    rotation, shift = target.docked(field, points @ turn.T + centre)
    rotation, shift = rotation @ turn, shift + rotation @ centre
    return _Docked(target.agreement(points @ rotation.T + shift), rotation, shift)


def _beats(rival: float, agreement: float) -> bool:
    """The margin is wider where neither fits well, as the best of many wrong tries does."""
    return rival > max(agreement + (0.08 if rival > FAIR_AGREEMENT else 0.15), 2 * _NO_RESEMBLANCE)


def _best_turned(target: Target, points: np.ndarray, middle: np.ndarray) -> _Docked:
    """Beads, given about their own centre, in their best orientation of all. They may belong near `middle`."""
    cube = target.cube
    filtered = target.filtered(target.halves.mean(0), cube.uneven_part(points, target.weights))
    # Half the resolution widens each peak enough for a few thousand orientations to find it.
    looks = [cube.real_space(filtered * np.exp(-blur * (2 * cube.radius / cube.shells) ** 2)) for blur in (0, 2)]
    random = Rotation.from_quat(np.random.default_rng(0).normal(size=(_TURNS, 4)))
    turns = np.concatenate([Rotation.create_group("O").as_matrix(), random.as_matrix()])
    turned = points[:_SEARCHED_BEADS] @ turns.swapaxes(1, 2)
    found = []
    for centre, look in product((middle, np.zeros(3)), looks):
        for turn in turns[np.argsort(-target.scores(look, turned + centre))[:3]]:
            found.append(_docked(target, looks[0], points, turn, centre))
    best = max(found, key=lambda each: each.agreement)
    # The centre was that of a wrong orientation. A nearly right one tells it better.
    centre, field = target.best_shift(points @ best.rotation.T)[0], target.field_for(points)
    nearest = turns[np.argsort(-target.scores(looks[1], turned + centre))[:3]]
    found = [_docked(target, field, points, turn, centre) for turn in (best.rotation, *nearest)]
    return max([best, *found], key=lambda each: each.agreement)


def _best_scaled(target: Target, points: np.ndarray, factors: np.ndarray) -> tuple[float, float]:
    """The best agreement of beads, given about their own centre, when scaled by one of the factors, and that factor."""
    shifts = {factor: target.best_shift(points * factor)[0] for factor in factors}
    best = sorted(shifts, key=lambda factor: -target.agreement(points * factor + shifts[factor]))[:2]
    fields = {factor: target.field_for(points * factor) for factor in best}
    return max((_docked(target, fields[each], points * each, np.eye(3), shifts[each]).agreement, each) for each in best)


def _fault(
    target: Target, points: np.ndarray, found: _Docked, judged: float, was_turned: bool, team: Team
) -> tuple[str, float]:
    """The fault and the factor of a Placement, for beads about their own centre whose agreement is `judged`."""
    if target.significance < _SIGNIFICANT:
        return (
            "The images do not agree with their own poses. Their rows may be out of order with the stack, "
            "the stack may be another job's, or there may be too few of them."
        ), 1.0
    doubtful = judged < FAIR_AGREEMENT

    def when_scaled() -> tuple[float, float]:
        if judged > GOOD_AGREEMENT:
            return 0.0, 1.0
        factors = 2 ** (np.arange(-14, 15) / 10) if doubtful else np.array([0.87, 1.15])
        turns = [np.eye(3), found.rotation][: 1 + was_turned]
        return max(_best_scaled(target, points @ turn.T, factors) for turn in turns)

    def when_mirrored() -> float:  # some orientation of the wrong hand may match fairly well
        return _best_turned(target, -points, found.shift).agreement if doubtful or was_turned else 0.0

    (scaled, factor), mirrored = team.together(when_scaled, when_mirrored)
    rivals = {_WRONG_SIZE: scaled * (factor != 1), _WRONG_HAND: mirrored}
    best, sentence = max((value, sentence) for sentence, value in rivals.items())
    if _beats(best, found.agreement if sentence == _WRONG_HAND else judged):
        return sentence, factor if sentence == _WRONG_SIZE else 1.0
    if judged < _NO_RESEMBLANCE or (doubtful and Rotation.from_matrix(found.rotation).magnitude() > _FAR_TURN):
        return "The model matches nothing, in any orientation. The pixel size may be wrong, or the molecule.", 1.0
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
    field, still = target.field_for(points), np.eye(3)
    found = _docked(target, field, points, still, target.best_shift(points)[0])
    if np.abs(middle).max() < length / 2:
        # Where the user put the model counts for something: a part of a complex may match other parts nearly as well.
        in_place = _docked(target, field, points, still, middle)
        found = in_place if in_place.agreement + _TRUST > found.agreement else found

    def whole(docked: _Docked) -> float:  # merged beads do for a search, but a large model loses a quarter by them
        return replace(target, weights=own_weights).agreement((given - middle) @ docked.rotation.T + docked.shift)

    agreement, was_turned = whole(found), False
    was_fitted = np.mean((points @ found.rotation.T + found.shift - points - middle) ** 2) * 3 < _BY_HAND**2
    if agreement <= (FAIR_AGREEMENT if was_fitted else GOOD_AGREEMENT) and target.significance >= _SIGNIFICANT:
        turned = _best_turned(target, points, found.shift)
        if was_turned := _beats(turned.agreement, found.agreement):
            found, agreement = turned, whole(turned)
    judged = agreement if agreement > GOOD_AGREEMENT or was_turned else found.agreement
    fault, factor = _fault(target, points, found, judged, was_turned, images.team)
    was_turned |= bool(Rotation.from_matrix(found.rotation).magnitude() > _FAR_TURN)
    shift = found.shift - found.rotation @ middle
    return Placement(found.rotation, shift, sign, min(agreement, 1.0), fault, factor, target, was_turned)


def _merged(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At most _MOST_BEADS beads: each further one is merged with the nearest of the first."""
    if len(points) <= _MOST_BEADS:
        return points, weights
    nearest = cKDTree(points[:_MOST_BEADS]).query(points)[1]
    totals = np.bincount(nearest, weights, _MOST_BEADS)
    sums = np.stack([np.bincount(nearest, weights * axis, _MOST_BEADS) for axis in points.T], 1)
    return sums[totals > 0] / totals[totals > 0, None], totals[totals > 0]
