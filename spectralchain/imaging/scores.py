"""What each image says about a few numbers of its own: contrast, pose, and its place along some motions.

The image is linearised in those numbers, which gives a Gaussian likelihood exp(score·x - x·information·x / 2).
It is kept apart for two interleaved sets of wedges of the Fourier plane. Their noises are independent, so products
across them measure how much the numbers really vary between particles, with no reliance on the noise model.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from spectralchain.imaging.comparison import compared, filtered_table
from spectralchain.imaging.projection import given_once, is_compiled, project
from spectralchain.imaging.scene import Likelihood, Shapes
from spectralchain.runtime.compiled import kernel
from spectralchain.runtime.parallel import Outcome, Team

# The channels, in order. Those of motions or volumes follow.
CONTRAST, SHIFT, TURN, OWN = slice(0, 1), slice(1, 3), slice(3, 6), 6
_ABOVE_CHANCE = 1.5  # times the most negative eigenvalue, which is one draw of what chance reaches
_CACHED = 100  # particles
_LOOSE_BLOCK = 1000  # particles, whose information on a hundred channels takes 160 MB
_NUDGE = 0.02  # Å, for derivatives by differences
SPINS = np.pad(np.cross(np.eye(3)[:, None], np.eye(3)), ((0, 0), (0, 1), (0, 1)))  # about each axis, as affine maps
# A channel's derivative image, given the beads (batch, p, 3), the batch and the beads' projections.
Channel = Callable[[torch.Tensor, np.ndarray, torch.Tensor], torch.Tensor]
Slopes = Callable[[torch.Tensor, np.ndarray, torch.Tensor], list[torch.Tensor]]  # the same for several


@kernel
def add_volumes_to_one(score: np.ndarray, information: np.ndarray, first: int, amounts: np.ndarray) -> None:
    """`Scores.add_volumes` for one score (c,) and its information, with amounts (r,) from channel `first` on."""
    for volume in range(len(amounts)):
        own, amount = np.uint64(first + volume), amounts[volume]
        for each in range(np.uint64(len(score))):
            score[each] -= amount * information[own, each]
    for volume in range(len(amounts)):
        own, amount = np.uint64(first + volume), amounts[volume]
        score[0] += amount * score[own]
        for each in range(np.uint64(len(score))):
            information[0, each] += amount * information[own, each]
    for volume in range(len(amounts)):
        information[0, 0] += amounts[volume] * information[0, first + volume]
    for each in range(1, len(score)):
        information[each, 0] = information[0, each]


@kernel
def _add_volumes(score: np.ndarray, information: np.ndarray, first: int, amounts: np.ndarray) -> None:
    for row in range(len(score)):
        for wedge in range(2 * amounts[row].any()):
            add_volumes_to_one(score[row, wedge], information[row, wedge], first, amounts[row])


@dataclass(frozen=True)
class Scores:
    """For n particles, 2 sets of wedges and c channels. Contrast is relative, shifts are Å and turns are radians."""

    score: np.ndarray  # (n, 2, c)
    information: np.ndarray  # (n, 2, c, c)

    def about(self, offsets: np.ndarray) -> Scores:
        """The same likelihood for x + offsets, which are (n, c) or (c,)."""
        return Scores(self.score + (self.information @ offsets[..., None, :, None])[..., 0], self.information)

    def add_volumes(self, amounts: np.ndarray, channels: slice) -> None:
        """In place: for shapes that also hold amounts (n, r) of some volumes, which then share their contrast."""
        _add_volumes(self.score, self.information, range(self.score.shape[2])[channels].start, amounts)

    def only(self, channels: np.ndarray) -> Scores:
        """With the other channels held at zero."""
        return Scores(self.score[..., channels], self.information[..., channels[:, None], channels])

    def of(self, rows: np.ndarray | slice) -> Scores:
        return Scores(self.score[rows], self.information[rows])

    def without_nuisance(self, count: int = OWN) -> Scores:
        """The later channels alone, whatever the first `count` may be: by default, the contrast and the pose."""
        own, cross = self.information[..., :count, :count], self.information[..., count:, :count]
        ridge = 1e-4 * np.einsum("nhii->i", own) / (2 * len(own)) + 1e-12
        gain = cross @ np.linalg.inv(own.astype(float) + np.diag(ridge))
        score = self.score[..., count:] - (gain @ self.score[..., :count, None])[..., 0]
        return Scores(score, self.information[..., count:, count:] - gain @ cross.swapaxes(-1, -2))

    def along(self, axes: np.ndarray) -> Scores:
        """For the amounts of combinations (c, q) of the channels."""
        axes = axes.astype(self.score.dtype)
        return Scores(self.score @ axes, axes.T @ self.information @ axes)

    def double(self) -> Scores:
        return Scores(self.score.astype(float), self.information.astype(float))

    def single(self) -> Scores:
        return Scores(self.score.astype(np.float32), self.information.astype(np.float32))


def in_parts(work: Callable[[slice], Outcome], count: int, team: Team) -> list[Outcome]:
    """The outcomes for pieces of `count` particles' scores, which stay in the cache, on all threads."""
    return team.map(work, (slice(start, start + _CACHED) for start in range(0, count, _CACHED)))


def changed(scores: Scores, change: Callable[[Scores], Scores], team: Team) -> Scores:
    """The same, for a change to each particle's scores."""
    return joined(in_parts(lambda some: change(scores.of(some)), len(scores.score), team))


def joined(parts: Sequence[Scores]) -> Scores:
    return Scores(np.concatenate([each.score for each in parts]), np.concatenate([each.information for each in parts]))


def motion_channels(likelihood: Likelihood, fields: np.ndarray) -> list[Channel]:
    """Channels for displacement fields (q, p, 3)."""
    scene = likelihood.scene

    def channel(field: np.ndarray) -> Channel:
        step = _NUDGE / float(np.sqrt(np.mean(field**2) * 3) + 1e-12)
        nudge = scene.on_device(field * step)
        return lambda points, batch, base: (
            scene.project(points + nudge, batch, likelihood.band).sub_(base).mul_(1 / step)
        )

    return [channel(field) for field in fields]


def secant_channels(likelihood: Likelihood, fields: np.ndarray) -> list[Channel]:
    """Channels for going from minus to plus each field (q, p, 3). They suit a motion that is too large to linearise."""
    scene = likelihood.scene

    def channel(field: torch.Tensor) -> Channel:
        return lambda points, batch, _: (
            scene.project(points + field, batch, likelihood.band).sub_(
                scene.project(points - field, batch, likelihood.band)
            )
            / 2
        )

    return [channel(scene.on_device(field)) for field in fields]


def _some(points: torch.Tensor, beads: np.ndarray) -> torch.Tensor:
    """`points[:, beads]`, which on a CPU takes longer than projecting them."""
    if not is_compiled(points):
        return points[:, beads]
    return torch.from_numpy(given_once(points).take(beads, 1)).expand(len(points), -1, -1)


def amplitude_channels(likelihood: Likelihood, members: np.ndarray) -> list[Channel]:
    """Channels for the densities of groups of beads (q, p) bool, relative to those beads' weights."""
    scene = likelihood.scene

    def channel(beads: np.ndarray) -> Channel:
        weights = scene.on_device(scene.bead_weights[beads])
        return lambda points, batch, _: project(_some(points, beads), weights, scene.cameras_in(batch), likelihood.band)

    return [channel(np.flatnonzero(row)) for row in members]


def _pose_slopes(
    likelihood: Likelihood, points: torch.Tensor, batch: np.ndarray, base: torch.Tensor
) -> list[torch.Tensor]:
    """The derivative images for the contrast, the shifts and the turns."""
    scene, band = likelihood.scene, likelihood.band
    step = _NUDGE / float(points[0].square().sum(1).mean().sqrt())
    turned = scene.cameras_in(batch) @ scene.on_device(np.eye(4) - step * SPINS[:, None])
    weights = scene.weights_in(scene.images.owners(batch))
    turns = [project(points, weights, cameras, band).sub_(base).mul_(1 / step) for cameras in turned]
    return [base, *(base * phase for phase in scene.phases_in(batch, band)), *turns]


def _tables(
    likelihood: Likelihood, points: torch.Tensor, batch: np.ndarray, slopes: Slopes, in_second: np.ndarray
) -> tuple[Sequence[torch.Tensor], torch.Tensor]:
    """For each set of wedges (batch, c + 1, 2f), the whitened slopes and the residual. Also the images' filters."""
    base = likelihood.scene.project(points, batch, likelihood.band)
    images = slopes(points, batch, base)
    observed, transfer = likelihood.whitened(batch)
    filters = [*[transfer] * len(images), torch.ones_like(transfer)]
    table = filtered_table([*images, observed.sub_(base * transfer)], filters, np.argsort(in_second, kind="stable"))
    return table.split([2 * int((~in_second).sum()), 2 * int(in_second.sum())], 2), transfer


def _slopes_of(likelihood: Likelihood, channels: Sequence[Channel], with_own: bool = True) -> Slopes:
    def slopes(points: torch.Tensor, batch: np.ndarray, base: torch.Tensor) -> list[torch.Tensor]:
        own = _pose_slopes(likelihood, points, batch, base) if with_own else []
        return [*own, *(each(points, batch, base) for each in channels)]

    return slopes


def _weighed(
    likelihood: Likelihood, shapes: Shapes, rows: np.ndarray, slopes: Slopes, count: int, in_second: np.ndarray
) -> Scores:
    def work(batch: np.ndarray) -> list[torch.Tensor]:
        tables = _tables(likelihood, shapes(likelihood.scene.images.owners(batch)), batch, slopes, in_second)[0]
        products = 2 * torch.stack([each @ each.transpose(1, 2) for each in tables], 1)
        return [products[:, :, :-1, -1], products[:, :, :-1, :-1]]

    floats_each = likelihood.floats_each + 4 * count * len(likelihood.band)
    return Scores(*(each.astype(float) for each in likelihood.scene.images.for_each(work, rows, floats_each)))


def weigh_images(
    likelihood: Likelihood,
    shapes: Shapes,
    rows: np.ndarray,
    channels: Sequence[Channel],
    in_second: np.ndarray | None = None,
    with_own: bool = True,
) -> Scores:
    """`in_second` (len(band),) divides the frequencies in another way than by wedges.

    The channels follow those of the contrast and the pose, unless `with_own` is off. The density of each part that
    comes and goes is left free, so that no doubt about it can pass for anything else.
    """
    presence = likelihood.scene.presence
    parts = amplitude_channels(likelihood, presence.members) if presence else []
    free, wanted = _slopes_of(likelihood, parts, with_own=False), _slopes_of(likelihood, channels, with_own)
    in_second = wedge_of(likelihood.band.indices) if in_second is None else in_second
    count = len(parts) + OWN * with_own + len(channels)
    scores = _weighed(likelihood, shapes, rows, lambda *given: free(*given) + wanted(*given), count, in_second)
    return scores.without_nuisance(len(parts)) if parts else scores


def along_particles(products: torch.Tensor, slides: torch.Tensor | None, shifts: slice = SHIFT) -> torch.Tensor:
    """Give products (batch, 2, c, c) the particles' shifts in place of the images', by `Scene.slides_in`."""
    if slides is not None:
        products[..., shifts] = products[..., shifts] @ slides[:, None]
        products[..., shifts, :] = slides[:, None].transpose(2, 3) @ products[..., shifts, :]
    return products


def weigh_loosely(
    likelihood: Likelihood, shapes: Shapes, rows: np.ndarray, groups: np.ndarray, members: np.ndarray
) -> Scores:
    """On the densities of unions (q, g) bool of some groups of beads (g, p), whatever the contrast and the pose.

    Each group but the first is also free to shift, as the pose frees that one.
    """
    channels = amplitude_channels(likelihood, groups)

    def slopes(points: torch.Tensor, batch: np.ndarray, base: torch.Tensor) -> list[torch.Tensor]:
        images = [each(points, batch, base) for each in channels]
        unions = [torch.stack([images[each] for each in np.flatnonzero(row)]).sum(0) for row in members]
        shifts = [image * phase for image in images[1:] for phase in likelihood.scene.phases_in(batch, likelihood.band)]
        return [*_pose_slopes(likelihood, points, batch, base), *shifts, *unions]

    free = OWN + 2 * (len(groups) - 1)
    in_second = wedge_of(likelihood.band.indices)
    blocks = np.array_split(rows, -(-len(rows) // _LOOSE_BLOCK))
    weighed = (_weighed(likelihood, shapes, block, slopes, free + len(members), in_second) for block in blocks)
    return joined([each.without_nuisance(free) for each in weighed])


def unexplained(
    likelihood: Likelihood, points: torch.Tensor, batch: np.ndarray, channels: Sequence[Channel], with_own: bool = True
) -> list[torch.Tensor]:
    """What the channels of `weigh_images` leave of each set of wedges, as pulls (batch, f) on a projection."""
    in_second, scene = wedge_of(likelihood.band.indices), likelihood.scene
    if not with_own and not channels:
        pull = compared(scene.project(points, batch, likelihood.band), *likelihood.whitened(batch))[1]
        return [pull * scene.on_device(np.where(wedge, -1, 0)) for wedge in (~in_second, in_second)]
    tables, transfer = _tables(likelihood, points, batch, _slopes_of(likelihood, channels, with_own), in_second)
    pulls = []
    for table, wedge in zip(tables, (~in_second, in_second)):
        products = table[:, :-1] @ table.transpose(1, 2)
        ridge = torch.diag_embed(1e-3 * products.diagonal(0, 1, 2) + 1e-12)
        amounts = torch.linalg.solve(products[..., :-1] + ridge, products[..., -1])
        rest = table[:, -1] - (amounts[:, None] @ table[:, :-1])[:, 0]
        pull = transfer.new_zeros(*transfer.shape, 2)
        pull[:, np.flatnonzero(wedge)] = rest.unflatten(1, (-1, 2))
        pulls.append(torch.view_as_complex(pull) * transfer)
    return pulls


def wedge_of(indices: np.ndarray) -> np.ndarray:
    """(p,) bool for frequencies (p, 2). The wedges are broad because masking correlates the noise of neighbours."""
    return (np.arctan2(indices[:, 1], indices[:, 0]) / (np.pi / 4) + 2.01).astype(int) % 2 == 1


def _tempered(scores: Scores, covariance: np.ndarray) -> Scores:
    """Down-weight the best images as far as the spread of the numbers themselves limits what one image can tell."""
    weight = np.linalg.inv(np.eye(len(covariance)) + scores.information @ covariance)
    return Scores((weight @ scores.score[..., None])[..., 0], weight @ scores.information)


def least_signal(images: int) -> float:
    """The variance, in units of one image's noise, that products across the wedges show by four standard errors."""
    return 8 / np.sqrt(images)


def chance_among(variances: np.ndarray, images: int) -> float:
    """What a real one of some principal variances must exceed. Noise spreads them as far below zero as above."""
    return max(-_ABOVE_CHANCE * float(variances.min()), least_signal(images))


def covariance_of(scores: Scores, guess: np.ndarray | None = None) -> np.ndarray:
    """(c, c) second moments of the numbers over the particles, from E[score₁ score₂ᵀ] = information₁ Σ information₂.

    Unbiased, and so not always positive. A positive `guess` at it only improves the weights.
    """
    scores = scores if guess is None else _tempered(scores, guess)
    size = scores.score.shape[2]
    scale = 1 / np.sqrt(np.einsum("nhii->i", scores.information, dtype=float) / len(scores.score) + 1e-30)
    first, second = (
        np.multiply(scores.information[:, half], np.outer(scale, scale), dtype=np.float32).reshape(-1, size**2)
        for half in (0, 1)
    )
    pairs = (first.T @ second).reshape((size,) * 4).transpose(0, 2, 1, 3)
    system = (pairs + pairs.transpose(1, 0, 3, 2)).reshape(size**2, -1).astype(float)
    moments = (scores.score[:, 0] * scale).T @ (scores.score[:, 1] * scale)
    system += 1e-5 * np.trace(system) / len(system) * np.eye(len(system))
    return np.linalg.solve(system, (moments + moments.T).ravel()).reshape(size, size) * np.outer(scale, scale)


def positive_part(covariance: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariance)
    return vectors * values.clip(0) @ vectors.T


def weighted_covariance(scores: Scores, team: Team) -> np.ndarray:
    """`covariance_of`, with its own first estimate as the guess."""
    guess = positive_part(covariance_of(scores))
    return covariance_of(changed(scores, lambda some: _tempered(some, guess).single(), team))


def regression(scores: Scores, predictors: np.ndarray) -> np.ndarray:
    """(K, c): the numbers' expected values are predictors (n, K) times this."""
    information, score = scores.information.sum(1), scores.score.sum(1)
    count, size = predictors.shape[1], score.shape[1]
    products = (predictors[:, :, None] * predictors[:, None]).reshape(len(score), -1)
    system = (products.T @ information.reshape(len(score), -1)).reshape(count, count, size, size)
    system = system.transpose(0, 2, 1, 3).reshape(count * size, -1)
    system = system + np.diag(1e-6 * np.diag(system) + 1e-30)
    return np.linalg.solve(system, (predictors.T @ score).ravel()).reshape(count, size)


def centred(scores: Scores) -> Scores:
    return scores.about(-regression(scores, np.ones((len(scores.score), 1)))[0])


def posterior(scores: Scores, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Means (n, c) and covariances (n, c, c) under a prior of mean zero. The prior's covariance may be singular."""
    spread = covariance @ np.linalg.inv(np.eye(len(covariance)) + scores.information.sum(1) @ covariance)
    return (spread @ scores.score.sum(1)[..., None])[..., 0], spread


def root_of(covariance: np.ndarray) -> np.ndarray:
    """The symmetric one, which changes smoothly with the covariance (..., q, q) where its eigenvectors do not."""
    values, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(values.clip(0))[..., None, :] @ axes.swapaxes(-1, -2)


def drawn(scores: Scores, covariance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(n, c) one draw from each `posterior`."""
    means, spread = posterior(scores, covariance)
    return means + (root_of(spread) @ rng.normal(size=(*means.shape, 1)))[..., 0]


def variation(scores: Scores, image_ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each channel (c,) on its own: the variance over the particles, and that in standard errors.

    Rows of one image share their noise, so they count as one observation.
    """
    products = scores.score[:, 0] * scores.score[:, 1]
    expected = np.einsum("nii,nii->i", scores.information[:, 0], scores.information[:, 1])
    error = np.array([np.linalg.norm(np.bincount(image_ids, column)) for column in products.T])
    return products.sum(0) / expected.clip(1e-30), products.sum(0) / error.clip(1e-30)
