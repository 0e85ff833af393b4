"""Bringing groups of particles into the frame and the scale of the largest.

A group is moved only if that brings most of the molecule nearer to where the largest has it. A domain that is
elsewhere in one group is a finding, and moves nothing.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import chdtri

from spectralchain.chain.beads import compact_groups
from spectralchain.groups import Division
from spectralchain.imaging.calibration import calibration_of
from spectralchain.imaging.scene import Likelihood, Scene, Views
from spectralchain.imaging.scores import motion_channels, weigh_images

_SHELLS = (5, 5, 8, 12, 20)  # for each step; the first sees a move of a tenth of the box
_CHANCE = 1e-6  # that a group in register is taken to be out of it
_LEAST_MOVE = 0.4  # Å, root mean square; a model's own faults look this different from different directions
_PIECES = 8
_NEARER = 0.5  # the typical piece must come nearer by this factor


@dataclass(frozen=True)
class Frame:
    """A group shows the point x at scale * rotation @ x + shift."""

    rotation: np.ndarray
    shift: np.ndarray
    scale: float

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.scale * points @ self.rotation.T + self.shift

    def after_undoing(self, other: Frame) -> Frame:
        rotation, scale = self.rotation @ other.rotation.T, self.scale / other.scale
        return Frame(rotation, self.shift - scale * rotation @ other.shift, scale)

    def applied_to(self, views: Views, rows: np.ndarray) -> Views:
        """Views in which these rows show x where the others do."""
        rotations, shifts, magnification = views.rotations.copy(), views.shifts.copy(), views.magnification.copy()
        shifts[rows] -= magnification[rows].transpose(0, 2, 1) @ rotations[rows, :2] @ self.shift
        depths = views.whole_shifts[:, 2]
        depths[rows] -= rotations[rows, 2] @ self.shift
        rotations[rows] = rotations[rows] @ self.rotation
        magnification[rows] *= self.scale
        return replace(views, rotations=rotations, shifts=shifts, magnification=magnification, depths=depths)


def _weighed(
    scene: Scene, points: np.ndarray, fields: np.ndarray, rows: np.ndarray, shells: int
) -> tuple[np.ndarray, np.ndarray]:
    """The best amounts (q,) of fields (q, p, 3) in the rows, on their own grey scale, and the information (q, q)."""
    scene = replace(scene, images=replace(scene.images, band=scene.images.band.narrowed(shells)))
    shapes = scene.at_rest(points)
    likelihood = Likelihood(scene, calibration_of(scene.shell_sums(shapes, rows)))
    scores = weigh_images(likelihood, shapes, rows, motion_channels(likelihood, fields), with_own=False)
    score, information = (np.tensordot(scene.views.weight[rows], each.sum(1), 1) for each in vars(scores).values())
    return np.linalg.lstsq(information, score, rcond=1e-9)[0], information


def _frame(scene: Scene, points: np.ndarray, rows: np.ndarray, may_scale: bool) -> tuple[Frame, np.ndarray, np.ndarray]:
    """Where the rows show the points. Also as amounts (q,) of small moves, with their covariance (q, q)."""
    frame, total = Frame(np.eye(3), np.zeros(3), 1.0), np.zeros(6 + may_scale)
    for shells in _SHELLS:
        placed = frame(points)
        fields = [*np.eye(3)[:, None] + 0 * placed, *np.cross(np.eye(3)[:, None], placed), *[placed] * may_scale]
        step, information = _weighed(scene, placed, np.array(fields), rows, shells)
        turn, scale = Rotation.from_rotvec(step[3:6]).as_matrix(), float(np.exp(step[6:].sum().clip(-0.1, 0.1)))
        frame = Frame(turn @ frame.rotation, scale * turn @ frame.shift + step[:3], scale * frame.scale)
        total += step
    return frame, total, np.linalg.pinv(information)


def _brings_nearer(scene: Scene, points: np.ndarray, frame: Frame, rows: np.ndarray, anchor: np.ndarray) -> bool:
    """Whether the frame is the move of most pieces, from where the `anchor` rows have them to where the rows do."""
    piece = compact_groups(points, np.zeros(len(points), int), _PIECES)
    members = piece == np.unique(piece)[:, None]
    fields = (members[:, None, :, None] * np.eye(3)[:, None]).reshape(-1, len(points), 3)
    moved = replace(scene, views=frame.applied_to(scene.views, rows))
    (own, information), (usual, known) = (_weighed(moved, points, fields, each, _SHELLS[-2]) for each in (rows, anchor))
    noise = np.diag(np.linalg.pinv(information) + np.linalg.pinv(known)).reshape(-1, 3).sum(1)
    left, middles = (own - usual).reshape(-1, 3), members @ points / members.sum(1, keepdims=True)
    after, before = ((each**2).sum(1) - noise for each in (left, frame(middles + left) - middles))
    return bool(np.median(after) < _NEARER**2 * np.median(before))


def frames_of(scene: Scene, points: np.ndarray, division: Division, samples: list[np.ndarray]) -> dict[int, Frame]:
    """Of the groups that are out of register, for the placed beads (p, 3) and some rows of each group.

    Only groups that were recorded apart can differ in scale.
    """
    largest = int(np.bincount(division.group).argmax())
    found = {
        number: _frame(scene, points, rows, division.is_acquired) for number, rows in enumerate(samples) if len(rows)
    }
    if largest not in found:
        return {}
    (anchor, usual, known), frames = found.pop(largest), {}
    points = anchor(points)
    for number, (frame, amounts, covariance) in found.items():
        frame, change = frame.after_undoing(anchor), amounts - usual
        is_sure = change @ np.linalg.pinv(covariance + known) @ change > chdtri(len(change), _CHANCE)
        if len(change) > 6 and change[6] ** 2 < chdtri(1, _CHANCE**0.5) * (covariance + known)[6, 6]:
            frame = replace(frame, scale=1.0)
        matters = np.mean((frame(points) - points) ** 2) * 3 > _LEAST_MOVE**2
        if scene.images.team.agree(bool(is_sure and matters)) and scene.images.team.agree(
            _brings_nearer(scene, points, frame, samples[number], samples[largest])
        ):
            frames[number] = frame
    return scene.images.team.agree(frames)
