"""From changes in angles to points in space, differentiably. See frenet.py for the layout of a change."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from spectralchain.chain import kernels
from spectralchain.chain.frenet import Cargo, Chain, Poses, trace_cargo


def build(chain: Chain, cargo: Cargo, changes: torch.Tensor) -> torch.Tensor:
    """The cargo's positions (batch, p, 3) for changes (batch, chain.size), by the fastest path for their device."""
    if changes.device.type == "cpu":
        return _Compiled.apply(changes, chain, cargo)
    return build_with_torch(chain, cargo, changes)


def _rotation(angle: torch.Tensor, axis: int) -> torch.Tensor:
    first, second = (axis + 1) % 3, (axis + 2) % 3
    matrix = angle.new_zeros(*angle.shape, 3, 3)
    matrix[..., axis, axis] = 1
    matrix[..., first, first] = matrix[..., second, second] = angle.cos()
    matrix[..., second, first] = angle.sin()
    matrix[..., first, second] = -angle.sin()
    return matrix


def _like(array: np.ndarray, other: torch.Tensor) -> torch.Tensor:
    return torch.as_tensor(array, dtype=other.dtype, device=other.device)


def _split(chain: Chain, changes: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Absolute angles (batch, m, 2) and rigid terms (batch, s, 6)."""
    count = len(chain.trace)
    bends = changes[:, : 2 * count].unflatten(1, (count, 2)) * _like(chain.has_joint[:, None], changes)
    return _like(chain.angles, changes) + bends, changes[:, 2 * count :].unflatten(1, (-1, 6))


def _anchor_poses(chain: Chain, rigid: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Frames (batch, s, 3, 3) and positions (batch, s, 3)."""
    turn = _rotation(rigid[..., 3], 0) @ _rotation(rigid[..., 4], 1) @ _rotation(rigid[..., 5], 2)
    return turn @ _like(chain.frames[chain.anchors], rigid), _like(chain.trace[chain.anchors], rigid) + rigid[..., :3]


def build_with_torch(chain: Chain, cargo: Cargo, changes: torch.Tensor) -> torch.Tensor:
    """The plain path for any device. Poses are composed by doubling, in log2(m) batched steps."""
    angles, rigid = _split(chain, changes)
    index = np.arange(len(chain.trace))
    side = np.sign(index - chain.anchors[chain.segment])
    joints = _rotation(angles[..., 0], 2) @ _rotation(angles[..., 1], 1)
    # Each residue's pose relative to its parent, the neighbour on the side of the anchor.
    backward = joints.roll(-1, 1).transpose(-1, -2)
    after = torch.as_tensor(side > 0, device=changes.device)
    frames = torch.where(after[:, None, None], joints, backward)
    forward_step = _like(np.roll(chain.lengths, 1)[:, None] * [0, 0, 1], changes)
    origins = torch.where(after[:, None], forward_step, -_like(chain.lengths[:, None], changes) * backward[..., 2])
    anchors = torch.as_tensor(chain.anchors, device=changes.device)
    anchor_frames, anchor_origins = _anchor_poses(chain, rigid)
    frames, origins = frames.index_copy(1, anchors, anchor_frames), origins.index_copy(1, anchors, anchor_origins)
    # One more pose, the identity, is the anchors' parent and its own.
    frames = torch.cat([frames, _like(np.eye(3), changes).expand(len(changes), 1, 3, 3)], 1)
    origins = torch.cat([origins, torch.zeros_like(origins[:, :1])], 1)
    parent = np.append(np.where(side == 0, len(index), index - side), len(index))
    while np.any(parent != len(index)):
        origins = origins[:, parent] + (frames[:, parent] @ origins[..., None])[..., 0]
        frames = frames[:, parent] @ frames
        parent = parent[parent]
    offsets = _like(cargo.offsets, changes)[..., None]
    return origins[:, cargo.residue] + (frames[:, cargo.residue] @ offsets)[..., 0]


def build_in_lanes(chain: Chain, cargo: Cargo, changes: torch.Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Poses (m, 12, batch) and points (p, 3, batch), in the kernels' layout."""
    kind, count = changes.numpy().dtype, len(chain.trace)
    entries = torch.from_numpy(kernels.absolute(changes.numpy().T, chain.angles.astype(kind), chain.has_joint))
    poses = np.empty((count, 12, len(changes)), kind)
    starts = np.column_stack([chain.frames[chain.anchors].swapaxes(1, 2).reshape(-1, 9), chain.trace[chain.anchors]])
    cos, sin = entries.cos().numpy(), entries.sin().numpy()
    kernels.place_anchors(starts.astype(kind), entries.numpy(), cos, sin, chain.anchors, poses)
    kernels.grow(cos, sin, chain.lengths.astype(kind), chain.bounds, chain.anchors, poses)
    points = np.empty((len(cargo.residue), 3, len(changes)), kind)
    kernels.carry(poses, cargo.residue, np.ascontiguousarray(cargo.offsets, kind), points)
    return poses, points


def poses_of(chain: Chain, changes: np.ndarray) -> Poses:
    """For changes (batch, chain.size)."""
    count = len(chain.trace)
    poses = build_in_lanes(chain, trace_cargo(chain), torch.from_numpy(changes).float())[0].transpose(2, 0, 1)
    frames = poses[..., :9].reshape(len(changes), count, 3, 3).swapaxes(-1, -2)
    return Poses(poses[..., 9:].astype(float), frames.astype(float), changes[:, : 2 * count : 2] * chain.has_joint)


def pull_back_in_lanes(
    chain: Chain, cargo: Cargo, changes: torch.Tensor, poses: np.ndarray, points: np.ndarray, forces: np.ndarray
) -> torch.Tensor:
    """The gradient (batch, chain.size), given the gradient `forces` (p, 3, batch) with respect to the points."""
    count = len(chain.trace)
    gradient = np.zeros((chain.size, len(changes)), poses.dtype)
    rigid = np.ascontiguousarray(changes.numpy()[:, 2 * count :].T)
    kernels.pull_back(poses, cargo.residue, points, forces, chain.bounds, chain.anchors, rigid, gradient)
    return torch.from_numpy(gradient).T


class _Compiled(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, changes: torch.Tensor, chain: Chain, cargo: Cargo) -> torch.Tensor:
        poses, points = build_in_lanes(chain, cargo, changes.detach())
        ctx.built = chain, cargo, changes.detach(), poses, points
        return torch.from_numpy(points).permute(2, 0, 1).contiguous()

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> tuple[torch.Tensor, None, None]:
        chain, cargo, changes, poses, points = ctx.built
        forces = gradients[0].permute(1, 2, 0).contiguous().numpy()
        return pull_back_in_lanes(chain, cargo, changes, poses, points, forces), None, None
