"""Maps from the images alone, plain and with each particle's motion undone.

A corrected map is the plain one plus a correction. Each image is filtered by the weights of the plain reconstruction,
so that its back-projection needs no further step. The correction is then the back-projection through the particle's
deformation, less that without. So where nothing moves, the map is the plain one exactly.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
import torch
from scipy.fft import next_fast_len
from scipy.spatial import cKDTree

from spectralchain.analysis.warp import Warp
from spectralchain.imaging.backprojection import Blocks, smear
from spectralchain.imaging.band import Band, images_of
from spectralchain.imaging.comparison import unshifted
from spectralchain.imaging.ctf import Transfer
from spectralchain.imaging.gridding import PADDING, Box, Sums, grey_scale, interpolate_weights, padded_size, seen_by_all
from spectralchain.imaging.scene import Views
from spectralchain.runtime.parallel import Team
from spectralchain.runtime.progress import Step

Prepared = TypeVar("Prepared")
_FREQUENCIES_AT_ONCE = 2**17  # for one thread
# Å from the nearest node, over which the correction fades out. A side chain or a ligand that the model lacks is nearer.
_FADING = (14.0, 20.0)


@dataclass(frozen=True)
class Source:
    """n images, which are read anew in each pass, so that their number costs no memory."""

    spectra: Callable[[np.ndarray], torch.Tensor]  # (rows, len(band)) for rows in file order
    band: Band
    pixel_size: float
    transfer: Transfer
    views: Views
    operators: np.ndarray  # (g, 3, 3) a symmetry to impose
    team: Team

    @cached_property
    def _terms(self) -> torch.Tensor:
        return self.band.terms.to(self.team.device)

    def on_device(self, array: np.ndarray | torch.Tensor) -> torch.Tensor:
        return torch.as_tensor(array).to(self.team.device, torch.float32)

    def weighted(self, rows: np.ndarray) -> tuple[torch.Tensor, torch.Tensor]:
        """CTF times image, and CTF², with each particle's contrast and weight. Both are (rows, len(band))."""
        ctf = self.transfer.effective(rows, self._terms) * self.on_device(self.views.contrast[rows, None])
        weighted = ctf * self.on_device(self.views.weight[rows, None])
        return self.spectra(rows).to(self.team.device) * weighted, ctf * weighted

    def rounds(
        self, prepare: Callable[[np.ndarray], Prepared], rows: np.ndarray, bar: Step
    ) -> Iterator[list[Prepared]]:
        """This process's share of the rows, with one batch prepared by each thread in a round."""
        own, step = rows[self.team.rank :: self.team.size], max(1, _FREQUENCIES_AT_ONCE // len(self.band))
        batches = [own[start : start + step] for start in range(0, len(own), step)]
        for start in range(0, len(batches), self.team.threads):
            some = batches[start : start + self.team.threads]
            yield self.team.lanes(lambda lane: prepare(lane[0]), some)
            bar.update(sum(map(len, some)) * self.team.size)


def gigabytes_for(band: Band, box: Box, has_states: bool) -> float:
    """Two sums for the half-sets, two more for a state's, the work of one transform, some maps, and the libraries."""
    voxels = padded_size(band) ** 3 / 2
    return ((4 if has_states else 2) * 12 * voxels + 8 * voxels + 10 * 4 * box.size**3) / 1e9 + 0.7


def summed(source: Source, rows: np.ndarray, bar: Step) -> Sums:
    sums = Sums.empty(source.band)

    def prepare(batch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (seen, power), cameras = source.weighted(batch), source.views.cameras[batch]
        centred = torch.view_as_real(unshifted(seen, torch.ones_like(power), source.on_device(cameras), source.band))
        return cameras[..., :3].numpy(), torch.cat([centred, power[..., None]], 2).cpu().numpy()

    for batches in source.rounds(prepare, rows, bar):
        turns = source.operators.astype(np.float32)
        sums.add([(axes @ turn, slices) for axes, slices in batches for turn in turns], source.team)
    sums.complete(source.team)
    return sums


@dataclass(frozen=True)
class Corrector:
    """Gives what undoing the motion adds to a plain map."""

    source: Source
    blocks: Blocks
    values: np.ndarray  # (n, K) the particles' eigenvectors
    moves: np.ndarray  # (g, K, 3, c) of the blocks' corners, as each operator turns them
    fading: np.ndarray  # (b, side³) from 1 at the molecule to 0

    @classmethod
    def of(cls, source: Source, box: Box, warp: Warp, values: np.ndarray) -> Corrector:
        places = (warp.nodes @ source.operators).reshape(-1, 3)
        blocks = Blocks.near(box, places, _FADING[1])
        moves = np.array([warp.at(blocks.points @ turn.T) for turn in source.operators])
        distance = cKDTree(places).query(blocks.points)[0].astype(np.float32)[blocks.corners] @ blocks.shares
        fading = np.cos(np.pi / 2 * ((distance - _FADING[0]) / np.float32(np.ptp(_FADING))).clip(0, 1)) ** 2
        return cls(source, blocks, values, moves, fading)

    @cached_property
    def _size(self) -> int:
        """Of the filtered images: twice as fine as their detail, so that linear interpolation adds little noise."""
        return 4 * next_fast_len(self.source.band.shells + 1, real=True)

    def _places(self, batch: np.ndarray, operator: int) -> np.ndarray:
        """(2, batch, 2, c) the corners' pixels, deformed and plain."""
        cameras = self.source.views.cameras.numpy()[batch] * np.float32(self._size / self.source.band.length)
        axes, moves = cameras[..., :3], self.moves[operator]
        plain = axes @ np.float32(self.source.operators[operator] @ self.blocks.points.T) + cameras[..., 3:]
        plain += self._size // 2
        factors = (self.values[batch, None, :, None] * axes[:, :, None]).reshape(2 * len(batch), -1)
        return np.stack([plain + (factors @ moves.reshape(-1, moves.shape[2])).reshape(plain.shape), plain])

    def correction(self, weights: np.ndarray, rows: np.ndarray, bar: Step) -> np.ndarray:
        """(z, y, x) for the rows whose sums have these weights."""
        source, blocks, band, team = self.source, self.blocks, self.source.band, self.source.team
        totals, indices = np.zeros(self.fading.shape, np.float32), np.float32(band.indices)
        sharpening = np.float32(self._size**2 / np.sinc(band.indices / self._size).prod(1) ** 2)
        shares = [slice(start, start + 256) for start in range(0, len(totals), 256)]

        def prepare(batch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            axes = PADDING * source.views.cameras.numpy()[batch, :, :3]
            gain = source.on_device(sharpening / interpolate_weights(weights, indices, axes))
            return batch, images_of((source.weighted(batch)[0] * gain).cpu(), band, self._size).numpy()

        def add(batches: list[tuple[np.ndarray, np.ndarray]], operator: int) -> None:
            placed = team.lanes(lambda lane: (lane[0][1], self._places(lane[0][0], operator)), batches)

            def work(some: slice) -> None:
                for images, places in placed:
                    smear(images, places, blocks.corners[some], blocks.shares, totals[some])

            team.each(work, shares)

        for batches in source.rounds(prepare, rows, bar):
            for operator in range(len(source.operators)):
                add(batches, operator)
        totals = team.add(torch.from_numpy(totals)).numpy() * self.fading
        return blocks.volume_of(totals * np.float32(grey_scale(band, source.pixel_size))) * seen_by_all(
            blocks.box, band
        )
