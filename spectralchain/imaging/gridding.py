"""Direct Fourier reconstruction: slices are spread linearly on an oversampled grid, and divided by their weights."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from spectralchain.imaging.band import Band
from spectralchain.imaging.projection import is_compiled
from spectralchain.runtime.compiled import broadcast, kernel, multiply_add, shuffled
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
def _add_to_four(typing: Any, volume: Any, starts: Any, values: Any, fraction: Any, weights: Any) -> Any:
    """Share three values between two pairs of neighbouring voxels of the flattened volume, each with its weight."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        real, index = ir.FloatType(), ir.IntType(32)
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        given = ir.VectorType(real, 4)([0.0] * 4)
        for place, value in enumerate(cgutils.unpack_tuple(builder, arguments[2])):
            given = builder.insert_element(given, value, index(place))
        for first, order, slopes in ((0, [0, 1, 2, 0], [-1, -1, -1, 1]), (4, [1, 2], [1, 1])):
            vector = ir.VectorType(real, len(order))
            near, fraction = vector([float(each < 0) for each in slopes]), broadcast(builder, arguments[3], len(order))
            shares = multiply_add(builder, vector([float(each) for each in slopes]), fraction, near)
            terms = builder.fmul(shuffled(builder, given, given, order), shares)
            for start, weight in zip(*(cgutils.unpack_tuple(builder, arguments[i]) for i in (1, 4))):
                pointer = builder.gep(data, [builder.add(start, start.type(first))])
                pointer, factor = builder.bitcast(pointer, vector.as_pointer()), broadcast(builder, weight, len(order))
                builder.store(multiply_add(builder, terms, factor, builder.load(pointer, align=4)), pointer, align=4)

    starts, values, weights = (
        types.UniTuple(*each) for each in ((types.int64, 2), (types.float32, 3), (types.float32, 2))
    )
    return types.void(volume, starts, values, types.float32, weights), generate


@kernel
def _locate(indices: np.ndarray, axes: np.ndarray, size: int, voxels: np.ndarray, offsets: np.ndarray) -> None:
    """Fill the first voxels (3, p) of frequencies (p, 2) in a half-space, and (4, p) their offsets from those.

    The fourth is the sign of z, or 0 beyond the edge. Negative voxels count from the end.
    """
    (a, b, c), (d, e, f), flat, limit = axes[0], axes[1], indices.ravel(), np.float32(size // 2)
    signs = offsets[3]
    for place in range(len(indices)):
        u, v = flat[2 * place], flat[2 * place + 1]
        x, y, z = u * a + v * d, u * b + v * e, u * c + v * f
        is_inside = (abs(x) < limit) & (abs(y) < limit) & (abs(z) < limit)
        signs[place] = np.float32(-1 if z < 0 else 1) * np.float32(is_inside)
    for axis in range(3):
        along_u, along_v, own, rest = axes[0, axis], axes[1, axis], voxels[axis], offsets[axis]
        for place in range(len(indices)):
            value = signs[place] * (flat[2 * place] * along_u + flat[2 * place + 1] * along_v)
            value = max(value, np.float32(0)) if axis == 2 else value  # which rounding might have made negative
            whole = np.floor(value)
            own[place], rest[place] = np.int32(whole + np.float32(size if whole < 0 else 0)), value - whole


@kernel
def insert(
    indices: np.ndarray, axes: np.ndarray, slices: np.ndarray, sides: np.ndarray, mine: np.ndarray, volumes: np.ndarray
) -> None:
    """Add slices (batch, p, 3) to their half-spaces `sides` (batch, k) of volumes (s, size, size, size // 2 + 1, 3).

    The slices' frequencies (p, 2) times axes (batch, 2, 3) are their voxels. Only the planes `mine` (size,) change.
    """
    size, depth, one = volumes.shape[1], volumes.shape[3], np.float32(1)
    voxels, offsets = np.empty((3, len(indices)), np.int32), np.empty((4, len(indices)), np.float32)
    for image in range(len(slices)):
        _locate(indices, axes[image], size, voxels, offsets)
        own = slices[image]
        for side in sides[image]:
            volume = volumes[max(side, 0)]
            for place in range(np.uint64(len(indices) * (side >= 0))):
                x, y, z, sign = offsets[0, place], offsets[1, place], offsets[2, place], offsets[3, place]
                if sign == 0:
                    continue
                i, j, k = np.int64(voxels[0, place]), np.int64(voxels[1, place]), voxels[2, place]
                values = own[place, 0], sign * own[place, 1], own[place, 2]
                near, far = 3 * (j * depth + k), 3 * ((j + 1 if j + 1 < size else 0) * depth + k)
                for step in range(2):
                    plane, share = i + step if i + step < size else 0, x if step else one - x
                    if mine[np.uint64(plane)]:
                        start = 3 * plane * size * depth
                        _add_to_four(volume, (start + near, start + far), values, z, (share - share * y, share * y))


def add_slices(
    indices: torch.Tensor, axes: torch.Tensor, slices: torch.Tensor, sides: np.ndarray, volumes: torch.Tensor
) -> None:
    """`insert` on any device, for all planes. A side of -1 leaves a slice out."""
    if is_compiled(slices):
        insert(indices.numpy(), axes.numpy(), slices.numpy(), sides, np.ones(volumes.shape[1], bool), volumes.numpy())
        return
    places = indices @ axes
    for column in sides.T:
        _add_with_torch(places, slices, column, volumes)


def _add_with_torch(places: torch.Tensor, slices: torch.Tensor, sides: np.ndarray, volumes: torch.Tensor) -> None:
    size = volumes.shape[1]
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
                sides = np.zeros((len(axes), 1), int)
                insert(indices, PADDING * axes, slices, sides, owner == thread, self.volume[None])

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
