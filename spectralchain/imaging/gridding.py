"""Direct Fourier reconstruction: slices are spread linearly on an oversampled grid, and divided by their weights."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from spectralchain.imaging.band import Band
from spectralchain.imaging.projection import is_compiled
from spectralchain.runtime.compiled import broadcast, kernel, multiply_add
from spectralchain.runtime.parallel import Team

PADDING = 2  # as RELION's
# A frequency whose weight is under this share of its shell's average is shrunk, or its noise would fill the map.
# The first is RELION's. The second is for few images, whose maps it brings markedly nearer to the truth.
USUAL_FLOOR, SPARSE_FLOOR = 0.001, 0.05
_PLANES_TOGETHER = 8  # that one thread writes to, so that few points lie between two threads
_EDGE = 3  # voxels in which a map fades, outside the ball that every view shows


@dataclass(frozen=True)
class Box:
    """A cube of voxels (z, y, x) with the map's centre at index size // 2."""

    size: int
    voxel: float  # Å

    @property
    def axis(self) -> np.ndarray:
        """(size,) Å from the centre."""
        return (np.arange(self.size) - self.size // 2) * self.voxel


@intrinsic
def _add_to_two(typing: Any, volume: Any, start: Any, values: Any, fraction: Any, weight: Any) -> Any:
    """Share three values, times the weight, between two neighbouring voxels of the flattened volume."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        six, index = ir.VectorType(ir.FloatType(), 6), ir.IntType(32)
        vector = six(None)
        for place in range(6):
            share = arguments[3] if place >= 3 else builder.fsub(ir.FloatType()(1), arguments[3])
            value = builder.fmul(builder.extract_value(arguments[2], place % 3), share)
            vector = builder.insert_element(vector, value, index(place))
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        pointer = builder.bitcast(builder.gep(data, [arguments[1]]), six.as_pointer())
        total = multiply_add(builder, vector, broadcast(builder, arguments[4], 6), builder.load(pointer, align=4))
        builder.store(total, pointer, align=4)

    return types.void(volume, types.int64, types.UniTuple(types.float32, 3), types.float32, types.float32), generate


@kernel
def insert(
    indices: np.ndarray, axes: np.ndarray, slices: np.ndarray, sides: np.ndarray, mine: np.ndarray, volumes: np.ndarray
) -> None:
    """Add slices (batch, p, 3) to the half-spaces `sides` (batch,) of volumes (s, size, size, size // 2 + 1, 3).

    The slices' frequencies (p, 2) times axes (batch, 2, 3) are their voxels. Only the planes `mine` (size,) change.
    """
    size = volumes.shape[1]
    for image in range(len(slices)):
        if sides[image] < 0:
            continue
        volume, (a, b, c), (d, e, f) = volumes[sides[image]], axes[image, 0], axes[image, 1]
        for place in range(len(indices)):
            u, v = indices[place, 0], indices[place, 1]
            x, y, z = u * a + v * d, u * b + v * e, u * c + v * f
            real, imaginary, power = slices[image, place, 0], slices[image, place, 1], slices[image, place, 2]
            if z < 0:
                x, y, z, imaginary = -x, -y, -z, -imaginary
            if not max(abs(x), abs(y), z) < size // 2:
                continue
            i, j, k, one = int(np.floor(x)), int(np.floor(y)), int(z), np.float32(1)
            x, y, z = x - np.float32(i), y - np.float32(j), z - np.float32(k)
            values = (real, imaginary, power)
            for plane, share in ((i, one - x), (i + 1, x)):
                if mine[plane]:
                    for line, weight in ((j, share * (one - y)), (j + 1, share * y)):
                        start = ((plane + size * (plane < 0)) * size + line + size * (line < 0)) * volume.shape[2] + k
                        _add_to_two(volume, 3 * start, values, z, weight)


def add_slices(
    indices: torch.Tensor, axes: torch.Tensor, slices: torch.Tensor, sides: np.ndarray, volumes: torch.Tensor
) -> None:
    """`insert` on any device, for all planes. A side of -1 leaves a slice out."""
    size = volumes.shape[1]
    if is_compiled(slices):
        insert(indices.numpy(), axes.numpy(), slices.numpy(), sides, np.ones(size, bool), volumes.numpy())
        return
    places = indices @ axes
    signs = torch.where(places[..., 2:] < 0, -1.0, 1.0)
    places = places * signs
    side = torch.from_numpy(sides[:, None].astype(int)).to(slices.device)
    counted = (places.abs().amax(2) < size // 2) & (side >= 0)
    values = torch.cat([slices[..., :1], slices[..., 1:2] * signs, slices[..., 2:]], 2) * counted[..., None]
    whole = places.floor()
    for corner in torch.tensor(list(product((0, 1), repeat=3))).to(slices.device):
        weight = (1 - (places - whole - corner).abs()).prod(2, keepdim=True)
        x, y, z = (whole.long() + corner).unbind(2)
        voxels = ((side.clamp(min=0) * size + x % size) * size + y % size) * volumes.shape[3] + z.clamp(max=size // 2)
        volumes.view(-1, 3).index_add_(0, voxels.flatten(), (values * weight).flatten(0, 1))


def fold(volume: np.ndarray) -> None:
    """Complete a half-space (size, size, size // 2 + 1, 3): its first plane also gets what fell just below it."""
    volume[:, :, 0] += np.roll(volume[::-1, ::-1, 0], 1, (0, 1)) * np.array([1, -1, 1], np.float32)


@kernel
def _floored(volume: np.ndarray, least: float) -> np.ndarray:
    """The weights, raised to a share of their shell's average. The shells are as wide as an image's."""
    size, weights = len(volume), np.empty(volume.shape[:3], np.float32)
    totals, counts = np.zeros(size), np.zeros(size)
    for summing in (True, False):
        for i in range(size):
            for j in range(size):
                square = min(i, size - i) ** 2 + min(j, size - j) ** 2
                for k in range(volume.shape[2]):
                    shell = int(np.sqrt(np.float32(square + k * k)) / PADDING + 0.5)
                    if summing:
                        totals[shell] += volume[i, j, k, 2]
                        counts[shell] += 1
                    else:
                        weights[i, j, k] = max(volume[i, j, k, 2], least * totals[shell] / counts[shell], 1e-20)
    return weights


@kernel
def interpolate_weights(weights: np.ndarray, indices: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """(batch, p) the weights where `insert` puts the frequencies; infinite where it drops them."""
    size, found = len(weights), np.full((len(axes), len(indices)), np.inf, np.float32)
    for image in range(len(axes)):
        (a, b, c), (d, e, f) = axes[image, 0], axes[image, 1]
        for place in range(len(indices)):
            u, v = indices[place]
            sign = np.float32(-1 if u * c + v * f < 0 else 1)
            x, y, z = sign * (u * a + v * d), sign * (u * b + v * e), sign * (u * c + v * f)
            if max(abs(x), abs(y), z) < size // 2:
                i, j, k, total = int(np.floor(x)), int(np.floor(y)), int(z), 0.0
                for di in range(2):
                    for dj in range(2):
                        line, share = weights[i + di, j + dj], (1 - abs(x - i - di)) * (1 - abs(y - j - dj))
                        total += share * (line[k] + (z - k) * (line[k + 1] - line[k]))
                found[image, place] = total
    return found


def padded_size(band: Band) -> int:
    return 2 * PADDING * (band.shells + 1)


def grey_scale(band: Band, pixel_size: float) -> float:
    """What takes a sum over the padded grid to RELION's scale, on which an image is the sum of its pixels' voxels."""
    return (pixel_size / band.length) ** 2 / PADDING**3


@dataclass(frozen=True)
class Sums:
    """Of CTF times image, in two parts, and of CTF², over a padded half-space with axes x, y, z."""

    band: Band
    volume: np.ndarray  # (size, size, size // 2 + 1, 3)

    @classmethod
    def empty(cls, band: Band) -> Sums:
        size = padded_size(band)
        return cls(band, np.zeros((size, size, size // 2 + 1, 3), np.float32))

    def add(self, batches: list[tuple[np.ndarray, np.ndarray]], team: Team) -> None:
        """Each batch has axes (b, 2, 3) and centred slices (b, p, 3). Every thread writes to planes of its own."""
        owner, indices = np.arange(len(self.volume)) // _PLANES_TOGETHER % team.threads, np.float32(self.band.indices)

        def work(thread: int) -> None:
            for axes, slices in batches:
                insert(indices, PADDING * axes, slices, np.zeros(len(axes), int), owner == thread, self.volume[None])

        team.each(work, range(team.threads))

    def complete(self, team: Team) -> None:
        """Once all slices are in: add up the processes' shares."""
        for plane in self.volume if team.size > 1 else ():
            plane[:] = team.add(torch.from_numpy(plane)).numpy()
        fold(self.volume)

    def weights(self, floor: float = USUAL_FLOOR) -> np.ndarray:
        return _floored(self.volume, floor)

    def map(self, box: Box, pixel_size: float, floor: float, team: Team) -> np.ndarray:
        """(z, y, x). The transform is three matrix products, which give any voxels and skip the padding."""
        size, weights = len(self.volume), self.weights(floor)
        cycles = box.axis / (PADDING * self.band.length)
        # The divisor undoes the fading that linear interpolation causes.
        waves = np.exp(2j * np.pi * np.outer(cycles, np.fft.fftfreq(size, 1 / size))) / np.sinc(cycles)[:, None] ** 2
        whole, halves = torch.from_numpy(waves).to(torch.complex64), np.append(1, np.full(size // 2, 2))
        along_z = torch.view_as_real(torch.from_numpy((waves[:, : len(halves)] * halves).conj())).flatten(1).float().T
        planes = torch.empty(size, box.size, size // 2 + 1, dtype=torch.complex64)
        density = np.empty((box.size,) * 3, np.float32)

        def along_y(x: int) -> None:
            planes[x] = whole @ torch.view_as_complex(torch.from_numpy(self.volume[x, ..., :2] / weights[x, ..., None]))

        def along_x_and_z(y: int) -> None:
            density[:, y] = (torch.view_as_real(whole @ planes[:, y]).flatten(1) @ along_z).T.numpy()

        team.each(along_y, range(size))
        team.each(along_x_and_z, range(box.size))
        return density * (np.float32(grey_scale(self.band, pixel_size)) * seen_by_all(box, self.band))


def seen_by_all(box: Box, band: Band) -> np.ndarray:
    """(z, y, x) 1 within the ball that every view shows. The corners hold only wrapped noise."""
    square = box.axis.astype(np.float32) ** 2
    beyond = np.sqrt(square[:, None, None] + square[:, None] + square) - np.float32(band.length / 2)
    return 0.5 + 0.5 * np.cos(np.float32(np.pi) * (beyond / np.float32(_EDGE * box.voxel)).clip(0, 1))
