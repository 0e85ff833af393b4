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

from spectralchain.bodies.domains import LOOP_STEP, Contacts, domains_of, loops_of
from spectralchain.bodies.rigid import turns_about
from spectralchain.fit.task import Task
from spectralchain.imaging.projection import weigh_and_project_back
from spectralchain.imaging.scene import Likelihood, Shapes
from spectralchain.imaging.scores import amplitude_channels, unexplained
from spectralchain.runtime.compiled import LANES, kernel
from spectralchain.runtime.tiles import strip_product

_CHANNELS = 7  # of a pull: the amount, three shifts and three turns
_GONE = 4.0  # Å: a piece that is gone changes an image about as much as one that has shifted by this
_CHANCE = 3.0  # standard errors that the best of seven channels' combinations has in noise
_AT_ONCE = 16  # images, whose running sums stay in the cache


class _Layout(NamedTuple):
    """The beads of b blocks of residues, in order, and the blocks that d pieces have."""

    beads: np.ndarray  # (v,)
    places: np.ndarray  # (v, 4) their positions, and their weights over `_GONE`
    stops: np.ndarray  # (b,) where each block's beads end
    ends: np.ndarray  # the blocks at which the pieces' stretches start and end. Even a large piece has few of those.
    signs: np.ndarray  # -1 for a start and 1 for an end
    firsts: np.ndarray  # (d + 1,) where each piece's ends start


@kernel
def _fill_running(layout: _Layout, amounts: np.ndarray, forces: np.ndarray, sums: np.ndarray) -> None:
    """Fill sums (1 + b, 8) with the amounts (p,), the forces (p, 3) and the torques of all beads before each block."""
    start = 0
    for block, stop in enumerate(layout.stops):
        m = u = v = w = i = j = k = np.float32(0)
        for each in range(np.uint64(start), np.uint64(stop)):
            bead, x, y, z = layout.beads[each], layout.places[each, 0], layout.places[each, 1], layout.places[each, 2]
            a, b, c = forces[bead, 0], forces[bead, 1], forces[bead, 2]
            m, u, v, w = m + amounts[bead] * layout.places[each, 3], u + a, v + b, w + c
            i, j, k = i + (y * c - z * b), j + (z * a - x * c), k + (x * b - y * a)
        for channel, term in enumerate((m, u, v, w, i, j, k)):
            sums[block + 1, channel] = sums[block, channel] + term
        start = stop


@kernel
def _pull_products(layout: _Layout, amounts: np.ndarray, forces: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """(d, 8, 8) sums of products of the pieces' pulls and a last channel of 1, times the squares of roots (batch,).

    The pulls are about the map's centre, from the beads' amounts (batch, p) and forces (batch, p, 3).
    """
    products = np.zeros((LANES * (len(layout.firsts) - 1), LANES), np.float32)
    sums, pulls = np.zeros((len(layout.stops) + 1, LANES), np.float32), np.empty((_AT_ONCE, LANES), np.float32)
    running, flat = np.zeros((len(sums), pulls.size), np.float32), pulls.ravel()
    for start in range(0, len(roots), _AT_ONCE):
        count = min(_AT_ONCE, len(roots) - start)
        for image in range(count):
            _fill_running(layout, amounts[start + image], forces[start + image], sums)
            for block in range(len(sums)):
                for channel in range(LANES):
                    running[block, np.uint64(LANES * image + channel)] = roots[start + image] * sums[block, channel]
        for piece in range(len(layout.firsts) - 1):
            flat[:] = 0
            for end in range(layout.firsts[piece], layout.firsts[piece + 1]):
                row, sign = running[layout.ends[end]], layout.signs[end]
                for each in range(len(flat)):
                    flat[each] += sign * row[each]
            for image in range(count):
                pulls[image, _CHANNELS] = roots[start + image]
            strip_product(pulls, (0, 0), pulls, (0, 0), (count, LANES), products, (LANES * piece, 0), True)
    return products.reshape(-1, LANES, LANES)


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
        beads = np.flatnonzero(self.residue >= 0)
        beads = beads[np.argsort(block[self.residue[beads]], kind="stable")]
        places = np.column_stack([self.points, self.weights / _GONE])[beads].astype(np.float32)
        stops = np.bincount(block[self.residue[beads]]).cumsum()
        return _Layout(beads.astype(np.uint32), places, stops, ends.indices, ends.data, ends.indptr)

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

    def is_of_parts(self, members: np.ndarray, in_parts: np.ndarray) -> np.ndarray:
        """Whether the pieces (d, m) vary only as some particles' parts, the residues `in_parts`, are drawn wrongly."""
        return (members[:, in_parts].sum(1) > members.sum(1) / 4) & (self.shift < self.size / 2)


def pieces_of(task: Task, contacts: Contacts, residue: np.ndarray) -> Pieces:
    """The domains and the loops that have density. `residue` is that of each of the model's beads."""
    members = task.team.by_leader(lambda: np.vstack([domains_of(contacts), loops_of(contacts)]))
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
            amounts, forces = (scene.images.summed(each, batch).cpu() for each in (amounts.mul_(held), forces))
            products.append(torch.from_numpy(_pull_products(layout, amounts.numpy(), forces.numpy(), root)).double())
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
