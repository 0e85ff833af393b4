"""Comparing images with eight volumes at many turns and shifts, as a search needs it."""

from __future__ import annotations

import numpy as np
import torch

from spectralchain.imaging.projection import is_compiled
from spectralchain.imaging.slices import OVERSAMPLING, Table, fill_slice, locate_slice, room_for_slice
from spectralchain.runtime.compiled import LANES, aligned_zeros, kernel, zeros_on_lines
from spectralchain.runtime.tiles import strip_product

_FREQUENCIES_AT_ONCE = 96  # whose slices and shifted images fit the first cache


@kernel
def _match(
    table: np.ndarray, axes: np.ndarray, indices: np.ndarray, gains: np.ndarray, spectra: np.ndarray,
    waves: np.ndarray, products: np.ndarray,
) -> None:  # fmt: skip
    """Fill products (batch, t, 8, 8 + s): of the slices with themselves, and then with s shifted images."""
    columns = zeros_on_lines(2 * _FREQUENCIES_AT_ONCE, products.shape[3])
    corners, weights = room_for_slice(_FREQUENCIES_AT_ONCE)
    for image in range(len(axes)):
        cosines, sines = waves[image % len(waves), 0], waves[image % len(waves), 1]
        for start in range(0, len(indices), _FREQUENCIES_AT_ONCE):
            some = slice(start, start + _FREQUENCIES_AT_ONCE)
            own, gain = indices[some], gains[image, some]
            for each in range(len(own)):
                (real, imaginary), cos, sin = spectra[image, start + each], cosines[start + each], sines[start + each]
                for shift in range(len(cos)):
                    columns[2 * each, LANES + shift] = real * cos[shift] - imaginary * sin[shift]
                for shift in range(len(cos)):
                    columns[2 * each + 1, LANES + shift] = real * sin[shift] + imaginary * cos[shift]
            size = 2 * len(own), columns.shape[1]
            for turn in range(axes.shape[1]):
                locate_slice(table, axes[image, turn], own, gain, corners, weights)
                fill_slice(table, corners, weights, (0, len(own)), columns)
                strip_product(columns, (0, 0), columns, (0, 0), size, products[image, turn], (0, 0), True)


def matched(
    table: Table, axes: torch.Tensor, indices: torch.Tensor, gains: torch.Tensor, spectra: torch.Tensor,
    phases: torch.Tensor,
) -> tuple[torch.Tensor, torch.Tensor]:  # fmt: skip
    """The scores (batch, t, s, 8) and the information (batch, t, 1, 8) on the amount of each of a table's volumes.

    Each image (batch, f) has a filter of that shape and t sets of axes (batch, t, 2, 3). It is shifted in s ways, by
    phases (batch or 1, f, s).
    """
    shifts, waves = phases.shape[2], torch.stack([phases.cos(), phases.sin()], 1)
    if is_compiled(axes):
        waves = torch.nn.functional.pad(waves, (0, -shifts % LANES))
        products = aligned_zeros((*axes.shape[:2], LANES, waves.shape[3] + LANES))
        arrays = OVERSAMPLING * axes, indices, gains, torch.view_as_real(spectra), waves
        _match(table.words, *(each.contiguous().numpy() for each in arrays), products)
        both = 2 * torch.from_numpy(products).transpose(2, 3)
        return both[:, :, LANES : LANES + shifts], both[:, :, :LANES].diagonal(0, 2, 3)[:, :, None]
    scores, information = [], []
    for number, (own, gain, spectrum) in enumerate(zip(axes, gains, spectra)):
        slices = table.sliced(own, indices, gain.expand(len(own), -1)).flatten(1, 2)
        shifted = spectrum * torch.complex(*waves[number % len(waves)]).T
        scores.append(2 * torch.view_as_real(shifted.contiguous()).flatten(1) @ slices)
        information.append(2 * slices.square().sum(1, keepdim=True))
    return torch.stack(scores), torch.stack(information)
