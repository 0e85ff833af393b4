"""What one round of the fit minimises: the images' loss and the priors' energies, at a fixed calibration."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch

from spectralchain.fit.curvature import Curvature
from spectralchain.fit.fields import Fields, landmark_points
from spectralchain.fit.lbfgs import descend
from spectralchain.fit.springs import Prior
from spectralchain.fit.warp import WarpPrior
from spectralchain.imaging.stand_ins import Objective

_STEPS = 8  # in a round; more gain less than a fresh prior does
_LONGEST_STEP = 3.0  # Å, root mean square over the particles, for any bead


@dataclass(frozen=True)
class Round:
    """Its points are the moves (K, p, 3). With a warp, one more field is the change of that, which no spring feels."""

    start: Fields
    with_gradient: Objective  # the images' loss
    loss_alone: Objective
    prior: Prior
    curvature: Curvature
    warp: WarpPrior | None

    @property
    def _count(self) -> int:
        return len(self.start.moves)

    def _moves(self, point: torch.Tensor) -> torch.Tensor:
        if self.warp is None:
            return point
        return torch.cat([point[:1] + point[-1:], point[1:-1]])

    def _warp(self, point: torch.Tensor) -> np.ndarray:
        return self.start.warp + point[-1, : len(self.start.warp)].numpy()

    def _evaluated(self, point: torch.Tensor, with_gradient: bool = True) -> tuple[float, torch.Tensor]:
        prior, modelled = self.prior, self.prior.network.modelled
        loss, gradient = (self.with_gradient if with_gradient else self.loss_alone)(self._moves(point))
        shapes = landmark_points(prior.network, prior.landmarks, point[: self._count])
        energy, forces = prior.energy_and_forces(shapes, with_gradient)
        of_warp, on_warp = self.warp.energy_and_forces(self._warp(point)) if self.warp else (0.0, None)
        if with_gradient:
            of_springs = np.float32(prior.landmarks.values.T) @ forces.reshape(-1, forces.shape[2]).T
            gradient = torch.cat(
                [gradient + torch.from_numpy(of_springs).view_as(gradient), gradient[: len(point) - self._count]]
            )
            gradient[0, modelled:] = 0
            if on_warp is not None:
                gradient[-1, :modelled] += torch.from_numpy(on_warp)
        return prior.team.agree((loss + energy + of_warp, gradient))

    def _solved(self, gradient: torch.Tensor) -> torch.Tensor:
        strengths, solved = self.prior.strengths, torch.zeros_like(gradient)
        axes = torch.from_numpy(strengths.axes).float()
        along = self.curvature.solve((gradient[: self._count].flatten(1).T @ axes).numpy(), strengths.values)
        solved[: self._count] = (axes @ torch.from_numpy(along).T).unflatten(1, (-1, 3))
        if self.warp:
            own = slice(len(self.start.warp))
            solved[-1, own] = torch.from_numpy(self.warp.solve(gradient[-1, own].numpy()))
        return self.prior.team.agree(solved)

    def taken(self) -> Fields:
        """The start, with its moves and its warp a few steps on."""
        point = torch.from_numpy(self.start.moves)
        point = torch.cat([point, torch.zeros_like(point[:1])]) if self.warp else point
        last = (_STEPS, lambda trial: self._evaluated(trial, False)[0])
        *_, (point, _) = descend(self._evaluated, point, self._solved, _first_step, last)
        moved = replace(self.start, moves=self._moves(point).numpy())
        return replace(moved, warp=self._warp(point)) if self.warp else moved


def _first_step(direction: torch.Tensor) -> float:
    return _LONGEST_STEP / float(direction.square().sum((0, 2)).max().sqrt())
