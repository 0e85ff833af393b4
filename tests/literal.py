"""The paper's equations as it writes them, slow and plain, for the engine to be checked against."""

import torch


def transition(theta, psi):
    rows = [
        [psi.cos() * theta.cos(), psi.cos() * theta.sin(), -psi.sin()],
        [-theta.sin(), theta.cos(), 0 * theta],
        [psi.sin() * theta.cos(), psi.sin() * theta.sin(), psi.cos()],
    ]
    return torch.stack([torch.stack(row) for row in rows])


def curve(thetas, psis, lengths, anchor, position, frame):
    """z[j+1] = z[j] + δ e3 F[j] and F[j] = R(θ[j], ψ[j]) F[j-1], solved both ways from the anchor."""
    points, frames = {anchor: position}, {anchor: frame}
    for j in range(anchor + 1, len(thetas)):
        points[j] = points[j - 1] + lengths[j - 1] * frames[j - 1][2]
        frames[j] = transition(thetas[j], psis[j]) @ frames[j - 1]
    for j in range(anchor - 1, -1, -1):
        frames[j] = transition(thetas[j + 1], psis[j + 1]).T @ frames[j + 1]
        points[j] = points[j + 1] - lengths[j] * frames[j][2]
    return torch.stack([points[j] for j in range(len(thetas))])


def projection(points, weights, rotation, shift, width, box, pixel):
    """A sum of Gaussians of unit peak, on the pixel grid."""
    seen = (points @ rotation.T)[:, :2] - shift
    grid = (torch.arange(box, dtype=points.dtype) - box // 2) * pixel
    squares = (grid[None, :, None] - seen[:, 0]) ** 2 + (grid[:, None, None] - seen[:, 1]) ** 2
    return torch.exp(-squares / (2 * width**2)) @ weights
