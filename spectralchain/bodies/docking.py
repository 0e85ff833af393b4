"""Docking a domain in a map, nearby or from all orientations."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from spectralchain.bodies.overlap import overlaps
from spectralchain.bodies.rigid import after, separations, turns_about
from spectralchain.chain.superposition import posed

_TRIES = 12_000  # orientations: each has another within about 8°
_SLACK = 4.0  # Å, by which a try shifts along each axis, since a hinge is seldom just at an anchor
_TETHER = 24.0  # Å: the furthest that the stillest anchor may go, which is a linker of seven residues pulled straight
_STEM_TETHER = 8.0  # the same in a double helix, which has no slack and looks much alike when it is turned over
_BEND = np.radians(30)  # a turn that a double helix can make further up, which carries the anchor along
_FUNNEL = ((1000, 2), (250, 3))  # the tries that go on, and the steps that they take
_FINALISTS = 24
_SEARCHED_POINTS = 120  # enough to outline a domain of any size
_FIRST_STEP, _LAST_STEP = 3.0, 0.05  # Å


@dataclass(frozen=True)
class Body:
    """A domain in the reference."""

    points: np.ndarray  # (v, 3) Å
    weights: np.ndarray  # (v,)
    anchors: np.ndarray  # (a, 3) where it hangs on the rest
    stems: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))  # (s, 3) those within a double helix

    def thinned(self) -> Body:
        step = len(self.points) // _SEARCHED_POINTS + 1
        return replace(self, points=self.points[::step], weights=self.weights[::step])

    def is_attached(self, poses: np.ndarray) -> np.ndarray:
        """(c,) bool."""
        anchors = self.stems if len(self.stems) else self.anchors
        anchors = anchors[:: len(anchors) // _SEARCHED_POINTS + 1]
        is_bent = np.einsum("cii->c", poses[..., :3]) > 1 + 2 * np.cos(_BEND)
        tether = np.where(is_bent | (len(self.stems) == 0), _TETHER, _STEM_TETHER)
        return np.linalg.norm(posed(poses, anchors) - anchors, axis=2).min(1) < tether


@dataclass(frozen=True)
class Target:
    """A map that has been filtered so that a body's overlap with it is, but for a constant, its log-likelihood."""

    volume: np.ndarray  # a periodic cube with the map's centre at index 0
    spacing: float  # Å

    @cached_property
    def _wrapped(self) -> np.ndarray:
        return np.pad(self.volume.astype(np.float32), (0, 2), "wrap")

    def overlaps(self, body: Body, poses: np.ndarray) -> np.ndarray:
        """(c,)."""
        arrays = poses / self.spacing, body.points.T, body.weights
        return overlaps(self._wrapped, *(np.ascontiguousarray(each, np.float32) for each in arrays))


def dock_nearby(target: Target, body: Body, poses: np.ndarray, most_steps: int = 40) -> np.ndarray:
    """The peak that each of the poses (c, 3, 4) leads to, by steps that shrink."""
    middle = body.points.mean(0)
    radius = max(float(np.sqrt(body.points.var(0).sum())), 1.0)
    directions = np.concatenate([np.eye(6), -np.eye(6)])

    def nudged(moves: np.ndarray) -> np.ndarray:
        """(c, k, 3, 4) for moves (c, k, 6) in Å."""
        flat = moves.reshape(-1, 6)
        rotations = Rotation.from_rotvec(flat[:, :3] / radius).as_matrix()
        nudges = turns_about(rotations, np.tile(middle, (len(flat), 1)), flat[:, 3:])
        return after(poses[:, None], nudges.reshape(*moves.shape[:2], 3, 4))

    def scores(tried: np.ndarray) -> np.ndarray:
        return target.overlaps(body, tried.reshape(-1, 3, 4)).reshape(tried.shape[:2])

    steps = np.full(len(poses), _FIRST_STEP)
    for _ in range(most_steps):
        around = scores(nudged(steps[:, None, None] * directions))
        uphill = around[:, :6] - around[:, 6:]
        uphill /= np.linalg.norm(uphill, axis=1, keepdims=True) + 1e-30
        moves = np.stack([0 * uphill, uphill / 2, uphill, directions[around.argmax(1)]], 1)
        tried = nudged(steps[:, None, None] * moves)
        best = scores(tried).argmax(1)
        poses = tried[np.arange(len(poses)), best]
        steps *= np.array([0.4, 0.7, 1, 1])[best]
        if steps.max() < _LAST_STEP:
            break
    return poses


def _distinct(poses: np.ndarray, body: Body, apart: float, count: int) -> np.ndarray:
    """The first `count` of the poses that lie `apart` Å from all earlier ones."""
    distance = separations(poses, poses, body.points)
    kept: list[int] = []
    for number in range(len(poses)):
        if len(kept) < count and np.all(distance[number, kept] > apart):
            kept.append(number)
    return poses[kept]


def dock_anywhere(
    target: Target, body: Body, known: np.ndarray, apart: float, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Up to `count` best poses (c, 3, 4) that keep the body attached, `apart` Å from one another and the `known`."""
    rough = body.thinned()
    ends = body.anchors[rng.integers(len(body.anchors), size=(2, _TRIES))]
    rotations = Rotation.from_quat(rng.normal(size=(_TRIES, 4))).as_matrix()
    tried = turns_about(rotations, ends.mean(0), rng.normal(0, _SLACK, (_TRIES, 3)))
    scores = target.overlaps(rough, tried)
    best = tried[np.argsort(-scores)[:_FINALISTS]]
    # These have about the right place, but seldom the right orientation. All orientations are tried there too.
    middle = body.points.mean(0)
    places = posed(best[rng.integers(_FINALISTS, size=_TRIES)], middle[None])[:, 0]
    turned = turns_about(rotations, np.tile(middle, (_TRIES, 1)), places - middle)
    tried, scores = np.concatenate([tried, turned]), np.append(scores, target.overlaps(rough, turned))
    for most, steps in _FUNNEL:
        tried = dock_nearby(target, rough, tried[np.argsort(-scores)[:most]], steps)
        scores = target.overlaps(rough, tried)
    peaks = dock_nearby(target, rough, _distinct(tried[np.argsort(-scores)], body, apart, _FINALISTS), 12)
    peaks = peaks[body.is_attached(peaks) & (separations(peaks, known, body.points).min(1) > apart)]
    peaks = peaks[np.argsort(-target.overlaps(body, peaks))]
    return dock_nearby(target, body, _distinct(peaks, body, apart, count)) if len(peaks) else peaks
