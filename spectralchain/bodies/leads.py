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

from spectralchain.bodies.domains import LOOP_STEP, SMALLEST_DOMAIN, Contacts, domains_of, loops_of
from spectralchain.bodies.rigid import turns_about
from spectralchain.fit.task import Task
from spectralchain.imaging.comparison import compared
from spectralchain.imaging.projection import project_back, weigh_back
from spectralchain.imaging.scene import Likelihood, Shapes
from spectralchain.imaging.scores import wedge_of

_CHANNELS = 7  # of a pull: the amount, three shifts and three turns
_GONE = 4.0  # Å: a piece that is gone changes an image about as much as one that has shifted by this
_CHANCE = 3.0  # standard errors that the best of seven channels' combinations has in noise


@dataclass(frozen=True)
class Pieces:
    """d sets of a model's m residues."""

    members: np.ndarray  # (d, m) bool
    residue: np.ndarray  # (p,) of each bead, or -1
    points: np.ndarray  # (p, 3)
    weights: np.ndarray  # (p,)

    @cached_property
    def _block(self) -> np.ndarray:
        """(m,) a few residues in a row are summed first, and a piece has a block if it has most of it."""
        return np.arange(self.members.shape[1]) // LOOP_STEP

    @cached_property
    def _to_blocks(self) -> sparse.csr_matrix:
        """(7b, 4p): takes each bead's amount and force to its block's amount, force and torque."""
        beads = np.flatnonzero(self.residue >= 0)
        terms = np.zeros((len(self.residue), _CHANNELS, 4), np.float32)
        terms[:, 0, 0] = self.weights / _GONE
        terms[:, 1:4, 1:] = np.eye(3)
        terms[:, 4:, 1:] = np.cross(np.eye(3), self.points[:, None])
        bead, channel, part = np.nonzero(terms[beads])
        bead = beads[bead]
        places = (_CHANNELS * self._block[self.residue[bead]] + channel, 4 * bead + part)
        shape = (_CHANNELS * (self._block[-1] + 1), 4 * len(self.residue))
        return sparse.csr_matrix((terms[bead, channel, part], places), shape)

    @cached_property
    def _to_pieces(self) -> tuple[np.ndarray, sparse.csr_matrix]:
        """(d, b) in two parts: the first pieces, which are large, and the rest."""
        starts = np.flatnonzero(np.diff(self._block, prepend=-1))
        held = (np.add.reduceat(self.members, starts, 1, dtype=int) > np.bincount(self._block) / 2).astype(np.float32)
        large = np.sum(self.members.sum(1) >= SMALLEST_DOMAIN)
        return held[:large], sparse.csr_matrix(held[large:])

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
    def _centring(self) -> np.ndarray:
        """(d, 7, 7): takes torques about the map's centre to pulls of 1 Å about each piece's own."""
        middles, radii = self._extents
        centring = np.tile(np.eye(_CHANNELS, dtype=np.float32), (len(middles), 1, 1))
        centring[:, 4:, 1:4] = -np.cross(np.eye(3), middles[:, None])
        centring[:, 4:] /= radii[:, None, None]
        return centring

    def pulls(self, on_beads: np.ndarray) -> np.ndarray:
        """(d, 7, batch) from the amounts and forces (batch, p, 4)."""
        on_blocks = self._to_blocks @ on_beads.reshape(len(on_beads), -1).T
        on_blocks = on_blocks.reshape(-1, _CHANNELS * len(on_beads))
        summed = np.vstack([part @ on_blocks for part in self._to_pieces])
        return self._centring @ summed.reshape(len(summed), _CHANNELS, -1)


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


def pieces_of(task: Task, contacts: Contacts, residue: np.ndarray) -> Pieces:
    """The domains and the loops that have density. `residue` is that of each of the model's beads."""
    members = task.team.by_leader(lambda: np.vstack([domains_of(contacts), loops_of(contacts)]))
    weights = task.scene.bead_weights.numpy()
    is_dense = members @ (weights[: members.shape[1]] > 0).astype(int) > members.sum(1) / 2
    carrier = np.append(residue, np.full(len(weights) - len(residue), -1))
    return Pieces(members[is_dense], carrier, task.network.positions, weights)


def variation_of(
    likelihood: Likelihood, shapes: Shapes, pieces: Pieces, rows: np.ndarray, image_ids: np.ndarray
) -> Variation:
    """The rows of one image may be alike, so they count once towards any significance."""
    images = len(np.unique(image_ids[rows]))
    scene, band = likelihood.scene, likelihood.band
    second = wedge_of(band.indices)
    wedges = scene.on_device(np.stack([~second, second]))

    def work(batch: np.ndarray) -> list[torch.Tensor]:
        points, cameras, held = shapes(batch), scene.cameras_in(batch), scene.presence_in(batch)
        residual = compared(scene.project(points, batch, band), *likelihood.whitened(batch))[1]
        root = np.sqrt(scene.views.weight[batch], dtype=np.float32)
        pulls = []
        for own in (residual * wedge for wedge in wedges):
            amounts = weigh_back(points, cameras, band, own) * held
            forces = project_back(points, scene.weights_in(batch), cameras, band, own)
            pulls.append(pieces.pulls(torch.cat([amounts[..., None], forces], 2).cpu().numpy()) * -root)
        both, apart = pulls[0] + pulls[1], pulls[0] - pulls[1]
        sums = [both @ root, both @ both.swapaxes(1, 2), apart @ apart.swapaxes(1, 2)]
        return [torch.from_numpy(each).double() for each in sums]

    total = scene.views.weight[rows].sum()
    mean, both, apart = (each.numpy() / total for each in scene.images.add_up(work, rows, likelihood.floats_each))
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
