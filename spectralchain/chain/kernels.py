"""Compiled loops for the chain: one pass outward from each anchor, and one running sum back.

Arrays have the conformation as their last axis, so that the processor handles several in each instruction.
A pose is 12 numbers: the normal, the binormal, the tangent and the position.
"""

from __future__ import annotations

import numpy as np

from spectralchain.compiled import kernel


@kernel
def _turn(source: np.ndarray, target: np.ndarray, first: int, second: int, cos: np.ndarray, sin: np.ndarray) -> None:
    """Rotate two axes of a frame, which start at rows `first` and `second`, from the first towards the second."""
    for axis in range(3):
        a, b, new_a, new_b = source[first + axis], source[second + axis], target[first + axis], target[second + axis]
        for lane in range(len(cos)):
            x, y = a[lane], b[lane]
            new_a[lane] = cos[lane] * x + sin[lane] * y
            new_b[lane] = cos[lane] * y - sin[lane] * x


@kernel
def _advance(source: np.ndarray, target: np.ndarray, along: np.ndarray, length: float) -> None:
    for axis in range(3):
        start, end, tangent = source[9 + axis], target[9 + axis], along[6 + axis]
        for lane in range(len(start)):
            end[lane] = start[lane] + length * tangent[lane]


@kernel
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for row in range(source.shape[0]):
        for lane in range(source.shape[1]):
            target[row, lane] = source[row, lane]


@kernel
def grow(
    cos: np.ndarray, sin: np.ndarray, lengths: np.ndarray, bounds: np.ndarray, anchors: np.ndarray, poses: np.ndarray
) -> None:
    """Fill poses (m, 12, lanes) from those at the anchors, given the angles' cosines and sines (m, 2, lanes)."""
    for segment, anchor in enumerate(anchors):
        for j in range(anchor + 1, bounds[segment + 1]):
            pose = poses[j]
            _copy(poses[j - 1], pose)
            _turn(pose, pose, 0, 3, cos[j, 0], sin[j, 0])
            _turn(pose, pose, 6, 0, cos[j, 1], sin[j, 1])
            _advance(poses[j - 1], pose, poses[j - 1], lengths[j - 1])
        for j in range(anchor - 1, bounds[segment] - 1, -1):
            pose = poses[j]
            _copy(poses[j + 1], pose)
            _turn(pose, pose, 0, 6, cos[j + 1, 1], sin[j + 1, 1])
            _turn(pose, pose, 3, 0, cos[j + 1, 0], sin[j + 1, 0])
            _advance(poses[j + 1], pose, pose, -lengths[j])


@kernel
def carry(poses: np.ndarray, residue: np.ndarray, offsets: np.ndarray, points: np.ndarray) -> None:
    """Fill points (p, 3, lanes)."""
    for index in range(len(residue)):
        pose, (u, v, w) = poses[residue[index]], offsets[index]
        for axis in range(3):
            n, b, t, origin, point = pose[axis], pose[3 + axis], pose[6 + axis], pose[9 + axis], points[index, axis]
            for lane in range(len(point)):
                point[lane] = origin[lane] + u * n[lane] + v * b[lane] + w * t[lane]


@kernel
def _add_cross(first: np.ndarray, second: np.ndarray, sign: float, target: np.ndarray) -> None:
    for axis in range(3):
        i, j = (axis + 1) % 3, (axis + 2) % 3
        a, b, c, d, total = first[i], second[j], first[j], second[i], target[axis]
        for lane in range(len(total)):
            total[lane] += sign * (a[lane] * b[lane] - c[lane] * d[lane])


@kernel
def _add(source: np.ndarray, target: np.ndarray) -> None:
    for row in range(source.shape[0]):
        for lane in range(source.shape[1]):
            target[row, lane] += source[row, lane]


@kernel
def pull_back(
    poses: np.ndarray,
    residue: np.ndarray,
    points: np.ndarray,
    forces: np.ndarray,
    bounds: np.ndarray,
    anchors: np.ndarray,
    gradient: np.ndarray,
) -> np.ndarray:
    """Fill the angles' gradient (m, 2, lanes): the torque about each axis of all the forces beyond it.

    Returns each segment's total force and torque about the origin, (s, 6, lanes).
    """
    lanes = poses.shape[2]
    wrench = np.zeros((len(poses), 6, lanes), poses.dtype)
    for index in range(len(residue)):
        _add(forces[index], wrench[residue[index], :3])
        _add_cross(points[index], forces[index], np.float32(1), wrench[residue[index], 3:])
    torque = np.empty((3, lanes), poses.dtype)
    for segment, anchor in enumerate(anchors):
        for end, step in ((bounds[segment + 1] - 1, -1), (bounds[segment], 1)):
            sign = np.float32(-step)
            for j in range(end, anchor, step):
                joint = max(j, j + step)
                _copy(wrench[j, 3:], torque)
                _add_cross(poses[joint, 9:], wrench[j, :3], np.float32(-1), torque)
                for axis in range(3):
                    tangent, binormal = poses[joint - 1, 6 + axis], poses[joint, 3 + axis]
                    torsion, bond, moment = gradient[joint, 0], gradient[joint, 1], torque[axis]
                    for lane in range(lanes):
                        torsion[lane] += sign * tangent[lane] * moment[lane]
                        bond[lane] += sign * binormal[lane] * moment[lane]
                _add(wrench[j], wrench[j + step])
    return wrench[anchors]
