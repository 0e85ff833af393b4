"""Preconditioned L-BFGS. The libraries' versions take no preconditioner, and here it does most of the work."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterator

import numpy as np
import torch

from spectralchain.errors import FitError

_MEMORY = 12


def require_finite(loss: float) -> float:
    if not math.isfinite(loss):
        raise FitError(
            "The loss became NaN or infinite, so the fit was stopped. Check the particles' CTF values and, "
            "with --optimiser sgd, lower --learning-rate."
        )
    return loss


def _dot(first: torch.Tensor, second: torch.Tensor) -> float:
    return float(np.vdot(first.numpy(), second.numpy()))


def descend(
    objective: Callable[[torch.Tensor], tuple[float, torch.Tensor]],
    point: torch.Tensor,
    precondition: Callable[[torch.Tensor], torch.Tensor],
    first_step: Callable[[torch.Tensor], float] = lambda _: 1.0,
    last: tuple[int, Callable[[torch.Tensor], float]] | None = None,
) -> Iterator[tuple[torch.Tensor, float]]:
    """Yield the start and then ever better points, each with its loss, until no step helps.

    `objective` gives the loss and its gradient. `precondition` applies an approximate inverse Hessian; it is called
    once for each step. `first_step` limits the length of a trial step along a direction. `last` is the number
    of the last step, and the loss alone, which is all that that step needs.
    """
    loss, gradient = objective(point)
    yield point, require_finite(loss)
    solved, scale = precondition(gradient), 1.0
    pairs: deque[tuple[torch.Tensor, torch.Tensor, torch.Tensor, float]] = deque(maxlen=_MEMORY)
    taken = 0
    while True:
        rest, direction, shares = gradient.clone(), solved.clone(), []
        for step, change, solved_change, curvature in reversed(pairs):
            shares.append(_dot(step, rest) / curvature)
            rest.sub_(change, alpha=shares[-1])
            direction.sub_(solved_change, alpha=shares[-1])
        direction *= scale
        for (step, change, _, curvature), share in zip(pairs, reversed(shares)):
            direction.add_(step, alpha=share - _dot(change, direction) / curvature)
        slope = -_dot(gradient, direction)
        if not slope < 0:
            if not pairs:
                return
            pairs.clear()
            continue
        length = min(1.0, first_step(direction))
        taken += 1
        loss_alone = last[1] if last and taken == last[0] else None
        for _ in range(6):
            trial = point - length * direction
            new_loss, new_gradient = (loss_alone(trial), gradient) if loss_alone else objective(trial)
            if require_finite(new_loss) <= loss + 1e-4 * length * slope:
                break
            length *= max(0.1, -0.5 * slope * length / (new_loss - loss - slope * length))
        else:
            return
        yield trial, new_loss
        if loss_alone:
            return
        new_solved = precondition(new_gradient)
        step, change, solved_change = trial - point, new_gradient - gradient, new_solved - solved
        curvature, size = _dot(step, change), _dot(change, solved_change)
        if curvature > 0 and size > 0:
            pairs.append((step, change, solved_change, curvature))
            scale = curvature / size
        point, loss, gradient, solved = trial, new_loss, new_gradient, new_solved
