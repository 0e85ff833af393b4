"""Which pieces of the model are not always where the fit has them?

Each image pulls on a piece: to shift it, to turn it, and to show more or less of it. Two sets of wedges of its Fourier
plane share no noise, so what their pulls agree on is how much the piece really varies between the particles.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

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
from spectralchain.runtime.compiled import kernel

_CHANNELS = 7  # of a pull: the amount, three shifts and three turns
_GONE = 4.0  # Å: a piece that is gone changes an image about as much as one that has shifted by this
_CHANCE = 3.0  # standard errors that the best of seven channels' combinations has in noise


@kernel
def _running_pulls(
    amounts: np.ndarray, forces: np.ndarray, points: np.ndarray, weights: np.ndarray, block: np.ndarray, count: int
) -> np.ndarray:
    """(1 + b, 7, batch) the amounts (batch, p), forces and torques of all the beads before each of b blocks."""
    table, sums = np.empty((count + 1, _CHANNELS, len(amounts)), np.float32), np.zeros((count + 1, _CHANNELS))
    for image in range(len(amounts)):
        sums[:] = 0
        for bead in range(len(block)):
            if block[bead] >= 0:
                x, y, z = points[bead, 0], points[bead, 1], points[bead, 2]
                a, b, c = forces[image, bead, 0], forces[image, bead, 1], forces[image, bead, 2]
                terms = (amounts[image, bead] * weights[bead], a, b, c, y * c - z * b, z * a - x * c, x * b - y * a)
                for channel in range(_CHANNELS):
                    sums[1 + block[bead], channel] += terms[channel]
        for channel in range(_CHANNELS):
            total = 0.0
            for row in range(count + 1):
                total += sums[row, channel]
                table[row, channel, image] = total
    return table


@kernel
def _products(pulls: np.ndarray) -> np.ndarray:
    """(d, 7, 7) for pulls (d, 7, batch)."""
    products = np.empty((len(pulls), _CHANNELS, _CHANNELS))
    for piece in range(len(pulls)):
        for row in range(_CHANNELS):
            for column in range(row + 1):
                first, second, total = pulls[piece, row], pulls[piece, column], 0.0
                for image in range(len(first)):
                    total += np.float64(first[image]) * second[image]
                products[piece, row, column] = products[piece, column, row] = total
    return products


@dataclass(frozen=True)
class Pieces:
    """d sets of a model's m residues."""

    members: np.ndarray  # (d, m) bool
    residue: np.ndarray  # (p,) of each bead, or -1
    points: np.ndarray  # (p, 3)
    weights: np.ndarray  # (p,)
    parts: np.ndarray  # (j, p) bool: the beads that are known to come and go

    @cached_property
    def _block(self) -> np.ndarray:
        """(m,) a few residues in a row are summed first, and a piece has a block if it has most of it."""
        return np.arange(self.members.shape[1]) // LOOP_STEP

    @cached_property
    def _ends(self) -> sparse.csr_matrix:
        """(d, 1 + b): -1 where a piece's blocks start, and 1 where they end. Even a large piece has few of those."""
        starts = np.flatnonzero(np.diff(self._block, prepend=-1))
        held = np.add.reduceat(self.members, starts, 1, dtype=int) > np.bincount(self._block) / 2
        return sparse.csr_matrix(-np.diff(held.astype(np.float32), prepend=np.float32(0), append=np.float32(0)))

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

    def pulls(self, amounts: np.ndarray, forces: np.ndarray) -> np.ndarray:
        """(d, 7, batch) about the map's centre, from the beads' amounts (batch, p) and forces (batch, p, 3)."""
        block = np.where(self.residue >= 0, self._block[self.residue], -1)
        points, weights = np.float32(self.points), np.float32(self.weights / _GONE)
        running = _running_pulls(amounts, forces, points, weights, block, self._block[-1] + 1)
        return (self._ends @ running.reshape(len(running), -1)).reshape(-1, *running.shape[1:])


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
    free = amplitude_channels(likelihood, pieces.parts)

    def work(batch: np.ndarray) -> list[torch.Tensor]:
        owners = scene.images.owners(batch)
        points, cameras, held = shapes(owners), scene.cameras_in(batch), scene.presence_in(owners)
        weights = scene.weights_in(owners)
        root = np.sqrt(scene.views.weight[scene.images.rows_in(batch)], dtype=np.float32)
        pulls = []
        for own in unexplained(likelihood, points, batch, free, with_own=False):
            amounts, forces = weigh_and_project_back(points, weights, cameras, band, own)
            amounts, forces = (scene.images.summed(each, batch).cpu() for each in (amounts * held, forces))
            pulls.append(pieces.pulls(amounts.numpy(), forces.numpy()) * root)
        both, apart = pulls[0] + pulls[1], pulls[0] - pulls[1]
        return [torch.from_numpy(each).double() for each in (both @ root, _products(both), _products(apart))]

    total, centring = scene.views.weight[rows].sum(), pieces.centring
    mean, both, apart = (each.numpy() / total for each in scene.images.add_up(work, rows, likelihood.floats_each))
    mean = (centring @ mean[..., None])[..., 0]
    both, apart = (centring @ each @ centring.swapaxes(1, 2) for each in (both, apart))
    mean, noise = mean / 2, apart / 2
    shared = (both - apart) / 4 - mean[:, :, None] * mean[:, None]
    information = np.einsum("dii->di", noise).clip(1e-30)
    # The ridge is for a turn that a straight piece cannot show.
    whitening = np.linalg.inv(np.linalg.cholesky(noise + 1e-2 * information.mean(1)[:, None, None] * np.eye(_CHANNELS)))
    values, axes = np.linalg.eigh(whitening @ shared @ whitening.swapaxes(1, 2))
    signal = values[:, -1].clip(0)
    motion = np.einsum("dij,di->dj", whitening, axes[..., -1])
    shifts = information[:, 1:4].mean(1)
    return Variation(
        signal=signal,
        significance=signal / (1 + signal / 2) * np.sqrt(images) - _CHANCE,
        shift=np.sqrt(signal) * np.linalg.norm(motion[:, 1:], axis=1),
        amount=np.sqrt(signal) * np.abs(motion[:, 0]) / _GONE,
        hinge=pieces.poses(motion[:, 1:] / np.linalg.norm(motion[:, 1:], axis=1, keepdims=True).clip(1e-30)),
        lack=-mean[:, 0] / information[:, 0] / _GONE,
        lack_significance=-mean[:, 0] * np.sqrt(2 * images / information[:, 0]),
        information=shifts,
    )
