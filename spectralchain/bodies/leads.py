"""Which pieces of the model are not always where the fit has them?

Each image pulls on a piece: to shift it, to turn it, and to show more or less of it. Two sets of wedges of its Fourier
plane share no noise, so what their pulls agree on is how much the piece really varies between the particles.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.spatial.transform import Rotation

from spectralchain.bodies.domains import LOOP_STEP
from spectralchain.bodies.rigid import turns_about
from spectralchain.fit.task import Task
from spectralchain.imaging.projection import weigh_and_project_back
from spectralchain.imaging.scene import Likelihood, Shapes
from spectralchain.imaging.scores import amplitude_channels, unexplained
from spectralchain.runtime.compiled import LANES, kernel, zeros_on_lines
from spectralchain.runtime.tiles import strip_product, strip_product_by_rows, sum_rows

_CHANNELS = 7  # of a pull: the amount, three shifts and three turns
_GONE = 4.0  # Å: a piece that is gone changes an image about as much as one that has shifted by this
_CHANCE = 3.0  # standard errors that the best of seven channels' combinations has in noise


class _Layout(NamedTuple):
    """p beads in b blocks of residues, and the blocks that d pieces have."""

    of_amounts: np.ndarray  # (p, 8) what each bead's amount adds to a pull about the map's centre
    of_forces: np.ndarray  # (3p, 8) the same for its force
    runs: np.ndarray  # (r, 3) by block: the first of some beads in a row, how many they are, and their block
    ends: np.ndarray  # the blocks at which the pieces' stretches start and end. Even a large piece has few of those.
    signs: np.ndarray  # -1 for a start and 1 for an end
    firsts: np.ndarray  # (d + 1,) where each piece's ends start


@kernel
def _fill_running(layout: _Layout, amounts: np.ndarray, forces: np.ndarray, image: int, running: np.ndarray) -> None:
    """Fill (1 + b, 64) with the pulls of all beads before each block, for eight images from this one on."""
    total = np.zeros((LANES, LANES), np.float32)
    flat, of_amounts, of_forces = total.ravel(), layout.of_amounts, layout.of_forces
    for run in range(len(layout.runs)):
        first, count, block = layout.runs[run, 0], layout.runs[run, 1], layout.runs[run, 2]
        strip_product_by_rows(amounts, (image, first), of_amounts, (first, 0), (count, LANES), total, (0, 0), True)
        first, count = 3 * first, 3 * count
        strip_product_by_rows(forces, (image, first), of_forces, (first, 0), (count, LANES), total, (0, 0), True)
        for place in range(np.uint64(len(flat))):
            running[np.uint64(block + 1), place] = flat[place]


@kernel
def _pull_products(layout: _Layout, amounts: np.ndarray, forces: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """(d, 8, 8) sums of products of the pieces' pulls and a last channel of 1, times the squares of roots (batch,).

    The pulls are from the beads' amounts (batch, p) and forces (batch, 3p), of eight images or more.
    """
    products = np.zeros((LANES * (len(layout.firsts) - 1), LANES), np.float32)
    running, pulls = zeros_on_lines(layout.runs[-1, 2] + 2, LANES**2), zeros_on_lines(LANES, LANES)
    factors, flat = np.empty(pulls.size, np.float32), pulls.ravel()
    for start in range(0, len(roots), LANES):
        first = min(start, len(roots) - LANES)  # the last eight overlap those before, which count once
        _fill_running(layout, amounts, forces, first, running)
        for image in range(LANES):
            factors[LANES * image : LANES * (image + 1)] = roots[first + image] * (first + image >= start)
        for piece in range(len(layout.firsts) - 1):
            sum_rows(running, layout.ends, layout.signs, (layout.firsts[piece], layout.firsts[piece + 1]), flat)
            for image in range(LANES):
                pulls[image, _CHANNELS] = 1
            for place in range(len(flat)):
                flat[place] *= factors[place]
            strip_product(pulls, (0, 0), pulls, (0, 0), pulls.shape, products, (LANES * piece, 0), True)
    return products.reshape(-1, LANES, LANES)


def _products_of(layout: _Layout, amounts: torch.Tensor, forces: torch.Tensor, roots: np.ndarray) -> torch.Tensor:
    """The same for any number of images."""
    arrays = [amounts.numpy(), forces.flatten(1).numpy(), roots]
    if len(roots) < LANES:
        arrays = [np.pad(each, [(0, LANES - len(roots)), (0, 0)][: each.ndim]) for each in arrays]
    return torch.from_numpy(_pull_products(layout, *map(np.ascontiguousarray, arrays))).double()


@dataclass(frozen=True)
class Pieces:
    """d sets of a model's m residues."""

    members: np.ndarray  # (d, m) bool
    residue: np.ndarray  # (p,) of each bead, or -1
    points: np.ndarray  # (p, 3)
    weights: np.ndarray  # (p,)
    parts: np.ndarray  # (j, p) bool: the beads that are known to come and go

    @cached_property
    def layout(self) -> _Layout:
        """A few residues in a row are summed first, and a piece has a block if it has most of it."""
        block = np.arange(self.members.shape[1]) // LOOP_STEP
        starts = np.flatnonzero(np.diff(block, prepend=-1))
        held = np.add.reduceat(self.members, starts, 1, dtype=int) > np.bincount(block) / 2
        ends = sparse.csr_matrix(-np.diff(held.astype(np.float32), prepend=np.float32(0), append=np.float32(0)))
        of_bead = np.where(self.residue >= 0, block[self.residue], -1)
        firsts = np.flatnonzero(np.diff(of_bead, prepend=-2))
        runs = np.column_stack([firsts, np.diff(firsts, append=len(of_bead)), of_bead[firsts]])
        runs = runs[np.argsort(runs[:, 2], kind="stable")]
        of_amounts = np.outer(self.weights / _GONE, np.eye(LANES)[0]).astype(np.float32)
        of_forces = np.zeros((len(of_bead), 3, LANES), np.float32)
        of_forces[..., 1:4] = np.eye(3)
        of_forces[..., 4:_CHANNELS] = np.cross(self.points[:, None], np.eye(3))
        tables = of_amounts, of_forces.reshape(-1, LANES), runs[runs[:, 2] >= 0]
        return _Layout(*tables, ends.indices, ends.data, ends.indptr)

    @cached_property
    def _extents(self) -> tuple[np.ndarray, np.ndarray]:
        """The middles (d, 3), and the radii (d,) about an axis through them."""
        points = self.points[: self.members.shape[1]]
        sizes = self.members.sum(1, keepdims=True)
        middles = self.members @ points / sizes
        return middles, np.sqrt((self.members @ points**2 / sizes - middles**2).sum(1) * 2 / 3).clip(1)

    def poses(self, motions: np.ndarray) -> np.ndarray:
        """(d, 3, 4) for shifts and turns (d, 6) in Å."""
        middles, radii = self._extents
        return turns_about(Rotation.from_rotvec(motions[:, 3:] / radii[:, None]).as_matrix(), middles, motions[:, :3])

    @cached_property
    def centring(self) -> np.ndarray:
        """(d, 7, 7): takes torques about the map's centre to pulls of 1 Å about each piece's own."""
        middles, radii = self._extents
        centring = np.tile(np.eye(_CHANNELS), (len(middles), 1, 1))
        centring[:, 4:, 1:4] = -np.cross(np.eye(3), middles[:, None])
        centring[:, 4:] /= radii[:, None, None]
        return centring


@dataclass(frozen=True)
class Variation:
    """Of d pieces. All are (d,), and those up to the hinge are along the motion that the images show best."""

    signal: np.ndarray  # its variance in units of the noise of one set of wedges
    significance: np.ndarray  # in standard errors
    shift: np.ndarray  # Å, root mean square, of its shifts and turns
    amount: np.ndarray  # the standard deviation of its amount, with a whole piece as 1
    hinge: np.ndarray  # (d, 3, 4) the pose after 1 Å of those shifts and turns
    lack: np.ndarray  # the share of its density that the average image does not show
    lack_significance: np.ndarray
    information: np.ndarray  # per Å², of a shift in one set of wedges of an image

    @property
    def size(self) -> np.ndarray:
        """Å."""
        return np.hypot(self.shift, _GONE * self.amount)

    @property
    def is_in_amount(self) -> np.ndarray:
        """Whether it mostly comes and goes, and hardly shifts."""
        return self.shift < self.size / 2

    def is_of_parts(self, members: np.ndarray, in_parts: np.ndarray) -> np.ndarray:
        """Whether the pieces (d, m) vary only as some particles' parts, the residues `in_parts`, are drawn wrongly."""
        return (members[:, in_parts].sum(1) > members.sum(1) / 4) & self.is_in_amount


def pieces_of(task: Task, members: np.ndarray, residue: np.ndarray) -> Pieces:
    """Those of the model's cuts (d, m) that have density. `residue` is that of each of its beads."""
    weights = task.scene.bead_weights.numpy()
    is_dense = members @ (weights[: members.shape[1]] > 0).astype(int) > members.sum(1) / 2
    carrier = np.append(residue, np.full(len(weights) - len(residue), -1))
    parts = task.scene.presence.members if task.scene.presence else np.zeros((0, len(weights)), bool)
    return Pieces(members[is_dense], carrier, task.network.positions, weights, parts)


def variation_of(
    likelihood: Likelihood, shapes: Shapes, pieces: Pieces, rows: np.ndarray, image_ids: np.ndarray
) -> Variation:
    """The rows of one image may be alike, so they count once towards any significance.

    The density of each part that comes and goes is left free, or one that is drawn wrongly would pull on its pieces.
    """
    images = len(np.unique(image_ids[rows]))
    scene, band = likelihood.scene, likelihood.band
    free, layout = amplitude_channels(likelihood, pieces.parts), pieces.layout

    def work(batch: np.ndarray) -> list[torch.Tensor]:
        owners = scene.images.owners(batch)
        points, cameras, held = shapes(owners), scene.cameras_in(batch), scene.presence_in(owners)
        weights = scene.weights_in(owners)
        root = np.sqrt(scene.views.weight[scene.images.rows_in(batch)], dtype=np.float32)
        first, second = unexplained(likelihood, points, batch, free, with_own=False)
        products = []
        for own in (first + second, first - second):
            amounts, forces = weigh_and_project_back(points, weights, cameras, band, own)
            amounts = amounts.mul_(held) if scene.presence else amounts
            amounts, forces = (scene.images.summed(each, batch).cpu() for each in (amounts, forces))
            products.append(_products_of(layout, amounts, forces, root))
        return products

    total, centring = scene.views.weight[rows].sum(), pieces.centring
    both, apart = (each.numpy() / total for each in scene.images.add_up(work, rows, likelihood.floats_each))
    mean = (centring @ both[:, :_CHANNELS, _CHANNELS:])[..., 0]
    both, apart = (centring @ each[:, :_CHANNELS, :_CHANNELS] @ centring.swapaxes(1, 2) for each in (both, apart))
    mean, noise = mean / 2, apart / 2
    shared = (both - apart) / 4 - mean[:, :, None] * mean[:, None]
    information = np.einsum("dii->di", noise).clip(1e-30)
    # The ridge is for a turn that a straight piece cannot show.
    whitening = np.linalg.inv(np.linalg.cholesky(noise + 1e-2 * information.mean(1)[:, None, None] * np.eye(_CHANNELS)))
    values, axes = np.linalg.eigh(whitening @ shared @ whitening.swapaxes(1, 2))
    signal = values[:, -1].clip(0)
    motion = np.einsum("dij,di->dj", whitening, axes[..., -1])
    shifts = information[:, 1:4].mean(1)
    # Only the particles that hold a piece say anything of it.
    holding = pieces.members @ scene.shares[: pieces.members.shape[1]] / pieces.members.sum(1)
    motion *= np.sqrt(holding)[:, None].clip(1e-3)
    return Variation(
        signal=signal,
        significance=signal / (1 + signal / 2) * np.sqrt(images * holding) - _CHANCE,
        shift=np.sqrt(signal) * np.linalg.norm(motion[:, 1:], axis=1),
        amount=np.sqrt(signal) * np.abs(motion[:, 0]) / _GONE,
        hinge=pieces.poses(motion[:, 1:] / np.linalg.norm(motion[:, 1:], axis=1, keepdims=True).clip(1e-30)),
        lack=-mean[:, 0] / information[:, 0] / _GONE,
        lack_significance=-mean[:, 0] * np.sqrt(2 * images / information[:, 0]),
        information=shifts,
    )
