"""Compiled loops for the chain: one pass outward from each anchor, and one running sum back.

Arrays have the conformation as their last axis, so that the processor handles several in each instruction.
A pose is 12 numbers: the normal, the binormal, the tangent and the position.
"""

from __future__ import annotations

import numpy as np

from spectralchain.runtime.compiled import kernel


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
def absolute(changes: np.ndarray, angles: np.ndarray, has_joint: np.ndarray) -> np.ndarray:
    """Changes (size, lanes), in any memory order, with the reference's angles (m, 2) added."""
    entries = np.zeros(changes.shape, changes.dtype)
    for entry in range(len(entries)):
        is_angle = entry < angles.size
        if not is_angle or has_joint[entry // 2]:
            offset = angles[entry // 2, entry % 2] if is_angle else np.float32(0)
            for lane in range(entries.shape[1]):
                entries[entry, lane] = changes[entry, lane] + offset
    return entries


@kernel
def place_anchors(
    starts: np.ndarray, entries: np.ndarray, cos: np.ndarray, sin: np.ndarray, anchors: np.ndarray, poses: np.ndarray
) -> None:
    """Move the anchors' reference poses (s, 12) by their rigid terms: Rx Ry Rz, and the translation."""
    for segment, anchor in enumerate(anchors):
        pose, first = poses[anchor], 2 * len(poses) + 6 * segment
        for lane in range(poses.shape[2]):
            for row in range(12):
                pose[row, lane] = starts[segment, row] + (entries[first + row - 9, lane] if row >= 9 else np.float32(0))
            for axis in (2, 1, 0):
                c, s = cos[first + 3 + axis, lane], sin[first + 3 + axis, lane]
                for vector in (0, 3, 6):
                    i, j = vector + (axis + 1) % 3, vector + (axis + 2) % 3
                    x, y = pose[i, lane], pose[j, lane]
                    pose[i, lane], pose[j, lane] = c * x - s * y, s * x + c * y


@kernel
def grow(
    cos: np.ndarray, sin: np.ndarray, lengths: np.ndarray, bounds: np.ndarray, anchors: np.ndarray, poses: np.ndarray
) -> None:
    """Fill poses (m, 12, lanes) from those at the anchors, given the angles' cosines and sines (size, lanes)."""
    for segment, anchor in enumerate(anchors):
        for j in range(anchor + 1, bounds[segment + 1]):
            pose = poses[j]
            _copy(poses[j - 1], pose)
            _turn(pose, pose, 0, 3, cos[2 * j], sin[2 * j])
            _turn(pose, pose, 6, 0, cos[2 * j + 1], sin[2 * j + 1])
            _advance(poses[j - 1], pose, poses[j - 1], lengths[j - 1])
        for j in range(anchor - 1, bounds[segment] - 1, -1):
            pose = poses[j]
            _copy(poses[j + 1], pose)
            _turn(pose, pose, 0, 6, cos[2 * j + 3], sin[2 * j + 3])
            _turn(pose, pose, 3, 0, cos[2 * j + 2], sin[2 * j + 2])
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
    rigid: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """Add to gradient (size, lanes) the torque about each axis of all the forces beyond it. `rigid` is (6s, lanes)."""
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
                for axis in range(3 if joint < bounds[segment + 1] - 1 else 0):  # the last residue has no joint
                    tangent, binormal = poses[joint - 1, 6 + axis], poses[joint, 3 + axis]
                    torsion, bond, moment = gradient[2 * joint], gradient[2 * joint + 1], torque[axis]
                    for lane in range(lanes):
                        torsion[lane] += sign * tangent[lane] * moment[lane]
                        bond[lane] += sign * binormal[lane] * moment[lane]
                _add(wrench[j], wrench[j + step])
        first = 2 * len(poses) + 6 * segment
        _copy(wrench[anchor, :3], gradient[first : first + 3])
        _copy(wrench[anchor, 3:], torque)
        _add_cross(poses[anchor, 9:], wrench[anchor, :3], np.float32(-1), torque)
        for lane in range(lanes):  # each rotation's axis has been turned by those before it
            x, y, (u, v, w) = rigid[6 * segment + 3, lane], rigid[6 * segment + 4, lane], torque[:, lane]
            gradient[first + 3, lane] = u
            gradient[first + 4, lane] = np.cos(x) * v + np.sin(x) * w
            gradient[first + 5, lane] = np.sin(y) * u + np.cos(y) * (np.cos(x) * w - np.sin(x) * v)
