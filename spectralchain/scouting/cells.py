"""A start for motions of any size.

An image pulls on a domain only where the two overlap, so a gradient cannot take a domain 50 Å away or round a loop.
Here the particles are divided into cells of like latents, and a coarse model is fitted to one cell after another.
The cell that is most like the reference comes first, and each of the others starts from a neighbour's shape.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import torch
from scipy.sparse.linalg import SuperLU, splu
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation
from scipy.special import softmax

from spectralchain.embedding.landmarks import spread_out
from spectralchain.embedding.reduction import sample_rows
from spectralchain.fit.curvature import spring_matrix
from spectralchain.fit.lbfgs import descend
from spectralchain.fit.task import Task
from spectralchain.imaging.field_loss import FieldLoss
from spectralchain.imaging.scene import Likelihood, Scene, Shapes, calibration_of
from spectralchain.progress import progress
from spectralchain.scouting.coarse import RESOLUTION, Coarse, coarse_model

_CELL_IMAGES = 150  # these place a domain to about 1 Å
_MOST_CELLS = 48  # which takes a full turn in steps of 8 degrees, or two swings in a grid of 7 by 7
_MEAN_IMAGES = 1000
_STAGES = ((3.6 * RESOLUTION, 5), (1.9 * RESOLUTION, 5), (RESOLUTION, 6))  # Å, and steps at each
_STIFFNESS = 20.0  # of a group's springs, against the images' pull on it: domains hold, and interfaces give way
_LEAST_GAIN = 0.5  # nats: what moving one number by its standard error gains. A step that gains less ends a stage.
_REPEATS = 5  # of a stage, while a domain is still on its way
_STALE = 2.0  # Å that a group may move before the preconditioner is made anew
_TURNS = Rotation.create_group("I").as_matrix()  # every orientation is within 44° of one of these 60
_RETRIES = 5
_NEIGHBOURS = 3
_BORDER = 0.1  # of a cell's squared radius


def _at_rest(scene: Scene, points: np.ndarray) -> Shapes:
    beads = scene.on_device(points)
    return lambda rows: beads.expand(len(rows), -1, -1)


def _loss(coarse: Coarse, points: np.ndarray, rows: np.ndarray) -> float:
    sums = coarse.scene.shell_sums(_at_rest(coarse.scene, points), rows)
    return coarse.scene.images.team.agree(coarse.scene.loss_per_image(sums, calibration_of(sums)))


class _Preconditioner:
    """The springs' matrix, which is factored anew only when the groups have moved."""

    def __init__(self, coarse: Coarse) -> None:
        self._coarse = coarse
        self._last: tuple[np.ndarray, SuperLU] | None = None

    def at(self, points: np.ndarray) -> SuperLU:
        if self._last is None or np.linalg.norm(points - self._last[0], axis=1).max() > _STALE:
            stiffness = _STIFFNESS * self._coarse.strained(points)[2]
            matrix = spring_matrix(points, self._coarse.network.pairs, stiffness, tether=1.0).tocsc().astype(float)
            self._last = points, splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        return self._last[1]


def _fitted_at(
    coarse: Coarse, start: np.ndarray, factors: SuperLU, rows: np.ndarray, resolution: float, steps: int
) -> np.ndarray:
    scene = coarse.scene.coarsened(resolution)
    sums, team = scene.shell_sums(_at_rest(scene, start), rows), scene.images.team
    calibration, order = calibration_of(sums), np.arange(1, scene.images.band.shells + 1)
    # A sharp edge to the band would give the pull false rings, in which a domain could settle.
    noise = calibration.noise * np.exp(2 * (order / order[-1]) ** 2)
    likelihood = Likelihood(scene, replace(calibration, noise=noise, shells=len(order)))
    curvature = (
        2 / 3 * np.sum(calibration.scale**2 * sums.model / noise * (2 * np.pi * order / scene.images.band.length) ** 2)
    )
    unit = max(curvature / len(start), 1e-9)  # of the loss, so that shifting the whole by 1 Å costs each group a half
    image_loss = FieldLoss(likelihood, np.broadcast_to(np.float32(1), (len(scene.views.weight), 1)), rows)

    def objective(points: torch.Tensor) -> tuple[float, torch.Tensor]:
        loss, (gradient,) = image_loss(points[None])
        energy, strain, _ = coarse.strained(points.numpy())
        return team.agree((loss / unit + _STIFFNESS * energy, gradient / unit + _STIFFNESS * torch.from_numpy(strain)))

    def precondition(gradient: torch.Tensor) -> torch.Tensor:
        return team.agree(torch.from_numpy(factors.solve(gradient.numpy().ravel())).view_as(gradient))

    def first_step(direction: torch.Tensor) -> float:
        return resolution / 3 / float(direction.norm(dim=1).max())

    points, loss = torch.from_numpy(start), np.inf
    for moved, lower in islice(descend(objective, points, precondition, first_step), steps + 1):
        points, loss, gain = moved, lower, (loss - lower) * unit
        if gain < _LEAST_GAIN:
            break
    return points.numpy()


def _descended(
    coarse: Coarse, points: np.ndarray, rows: np.ndarray, springs: _Preconditioner, first_stage: int = 0
) -> np.ndarray:
    for resolution, steps in _STAGES[first_stage:]:
        for _ in range(_REPEATS):
            before, points = points, _fitted_at(coarse, points, springs.at(points), rows, resolution, steps)
            if np.linalg.norm(points - before, axis=1).max() < resolution / 3:
                break
    return points


def _fitted(coarse: Coarse, start: np.ndarray, rows: np.ndarray, springs: _Preconditioner) -> np.ndarray:
    """A domain that has jumped arrives as a blob, and may lie any way round. So it is tried in other orientations."""
    points = _descended(coarse, start, rows, springs)
    travel = np.linalg.norm(points - start, axis=1)
    if travel.max() < 2 * RESOLUTION:
        return points
    # The domain's groups have kept their distance from its tip, and the others their places.
    tip = np.argmax(travel)
    domain = np.abs(np.subtract(*(np.linalg.norm(each - each[tip], axis=1) for each in (points, start)))) < travel
    turned = np.tile(points, (len(_TURNS), 1, 1))
    turned[:, domain] = (start[domain] - start[domain].mean(0)) @ _TURNS + points[domain].mean(0)
    blurred = replace(coarse, scene=coarse.scene.coarsened(1.4 * RESOLUTION))
    best = np.argsort([_loss(blurred, each, rows) for each in turned])[:_RETRIES]
    tries = [points, *(_descended(coarse, turned[each], rows, springs, 1) for each in best)]
    return min(tries, key=lambda each: _loss(coarse, each, rows))


def scout_mean(task: Task, residue: np.ndarray) -> np.ndarray:
    """(p, 3) Å: rough moves from the reference to where most of the density lies."""
    coarse, rows = (
        coarse_model(task, residue),
        sample_rows(task.training, _MEAN_IMAGES, np.random.default_rng(task.seed)),
    )
    points = _fitted(coarse, coarse.network.positions, rows, _Preconditioner(coarse))
    return (coarse.carried(points) - coarse.beads).astype(np.float32)


def _grown(cells: list[tuple[Coarse, np.ndarray]], centres: np.ndarray) -> list[np.ndarray]:
    """A shape (c, 3) for each cell: a model with its own weights on the images, and rows about one of the centres."""
    reference, distance = cells[0][0].network.positions, cdist(centres, centres)
    shapes: dict[int, np.ndarray] = {}
    springs = _Preconditioner(cells[0][0])
    cell = int(np.argmin([_loss(coarse, reference, rows) for coarse, rows in cells]))
    with progress("Scouting", len(cells), "cell") as bar:
        while len(shapes) < len(cells):
            nearest = sorted(shapes, key=distance[cell].__getitem__)[:_NEIGHBOURS]
            coarse, rows = cells[cell]
            starts = [reference, *(shapes[each] for each in nearest)]
            start = starts[int(np.argmin([_loss(coarse, each, rows) for each in starts]))]
            shapes[cell] = _fitted(coarse, start, rows, springs)
            reach = distance[list(shapes)].min(0)
            reach[list(shapes)] = np.inf
            cell = int(np.argmin(reach))
            bar.update()
    return [shapes[cell] for cell in range(len(cells))]


@dataclass(frozen=True)
class Cells:
    """c cells of like latents, and a rough shape for each."""

    centres: np.ndarray  # (c, q)
    moves: np.ndarray  # (c, p, 3) Å from the reference

    def fields(self, task: Task, latents: np.ndarray) -> np.ndarray:
        """The moves (K, p, 3) for the task's eigenvectors that come closest, given all latents (n, q)."""
        rows = _sample(task)
        mixing = np.linalg.lstsq(task.values[rows].astype(float), memberships(latents[rows], self.centres), rcond=1e-3)[
            0
        ]
        moves = np.tensordot(mixing, self.moves, 1)
        moves[0, task.network.modelled :] = 0
        return task.team.agree(moves.astype(np.float32))


def _sample(task: Task) -> np.ndarray:
    return sample_rows(task.training, 2 * _MOST_CELLS * _CELL_IMAGES, np.random.default_rng(task.seed))


def memberships(latents: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """(n, c) shares in the cells. Their borders are a little soft, so that rounding moves no particle across one."""
    square = cdist(latents, centres, "sqeuclidean")
    return softmax(-square / (_BORDER * square.min(1).mean() + 1e-12), axis=1)


def scout(task: Task, residue: np.ndarray, latents: np.ndarray) -> Cells:
    """For particles with these latents (n, q). `residue` is that of each of the model's beads."""
    coarse, rows, views = coarse_model(task, residue), _sample(task), task.scene.views
    own, count = latents[rows], int(np.clip(len(rows) // _CELL_IMAGES, 2, _MOST_CELLS))
    centres = own[spread_out(own, count, np.random.default_rng(task.seed))[0]]
    for _ in range(10):  # k-means
        shares = memberships(own, centres) + 1e-12
        centres = shares.T @ own / shares.sum(0)[:, None]
    centres, cells = task.team.agree(centres), []
    # Each cell takes the images that are most its own, and the last of them fade out.
    square, size = cdist(centres, own, "sqeuclidean"), min(_CELL_IMAGES, len(rows) // len(centres))
    for foreign in task.team.agree(square - square.min(0) / 2):
        nearest, weight = np.argsort(foreign, kind="stable")[: size + 1], np.zeros(len(views.weight))
        fading = (foreign[nearest[-1]] - foreign[nearest] + 1e-12) / (
            foreign[nearest[-1]] - foreign[nearest[-size // 5]] + 1e-12
        )
        weight[rows[nearest]] = fading.clip(max=1)
        cells.append((replace(coarse, scene=replace(coarse.scene, views=views.weighted(weight))), rows[nearest]))
    moves = [coarse.carried(each) - coarse.beads for each in _grown(cells, centres)]
    return task.team.agree(Cells(centres, np.array(moves)))
