"""Comparing projections with images. Each function has a compiled kernel for the CPU, and plain torch elsewhere."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch

from spectralchain.imaging.band import Band
from spectralchain.imaging.kernels import fill_forces, interpolate, locate, room_for, spread
from spectralchain.imaging.projection import as_pairs, given_once, is_compiled, project, project_back
from spectralchain.imaging.window import Waves, space_for, transform, transform_back
from spectralchain.runtime.compiled import LANES, aligned_zeros, kernel, sine
from spectralchain.runtime.tiles import strip_product


@kernel
def _compare_one(spectrum: np.ndarray, seen: np.ndarray, gains: np.ndarray, counts: np.float32) -> np.float32:
    loss = np.float32(0)
    for each in range(len(gains)):
        real, imaginary = gains[each] * spectrum[2 * each], gains[each] * spectrum[2 * each + 1]
        first, second = real - seen[2 * each], imaginary - seen[2 * each + 1]
        loss += real * (first - seen[2 * each]) + imaginary * (second - seen[2 * each + 1])
        spectrum[2 * each], spectrum[2 * each + 1] = counts * gains[each] * first, counts * gains[each] * second
    return loss


@kernel
def _compare(spectra: np.ndarray, observed: np.ndarray, transfer: np.ndarray, losses: np.ndarray) -> None:
    """Fill losses (batch,), and turn projections (batch, 2f) into half their gradient. Filters are (batch, f)."""
    for index in range(len(spectra)):
        losses[index] = _compare_one(spectra[index], observed[index], transfer[index], np.float32(1))


@kernel
def _compare_fields(
    values: np.ndarray, fields: np.ndarray, weights: np.ndarray, cameras: np.ndarray, waves: Waves,
    observed: np.ndarray, transfer: np.ndarray, counts: np.ndarray, gradient: np.ndarray,
) -> float:  # fmt: skip
    """Project, compare and pull back points that are values (batch, K) times fields (K, 3p), eight images at a time.

    Returns the losses times `counts` (batch,), and adds to their gradient (K, 3p) unless that is empty. The fields'
    width and both sizes of the gradient are padded to whole vectors.
    """
    forth, back, (corners, fractions) = space_for(waves), space_for(waves), room_for(weights.shape[1])
    points, spectrum = np.empty((LANES, fields.shape[1]), np.float32), np.empty(observed.shape[1], np.float32)
    by_field, by_image = np.zeros((len(fields), LANES), np.float32), np.zeros((LANES, len(fields) + LANES), np.float32)
    total = 0.0
    for start in range(0, len(values), LANES):
        count = min(LANES, len(values) - start)
        for image in range(count):
            for field in range(len(fields)):
                by_field[field, image] = by_image[image, field] = values[start + image, field]
        strip_product(by_field, (0, 0), fields, (0, 0), fields.shape, points, (0, 0), False)
        for index in range(start, start + count):
            own, weight = points[index - start], weights[index % len(weights)]
            reach = locate(own, cameras[index], waves, corners, fractions)
            spread(forth.grid, corners, fractions, weight)
            transform(waves, forth, reach, spectrum)
            total += counts[index] * _compare_one(spectrum, observed[index], transfer[index], counts[index])
            if len(gradient):
                transform_back(waves, back, reach, spectrum)
                interpolate(back.grid, corners, fractions)
                fill_forces(fractions, weight, cameras[index], own)
        for row in range(0, len(gradient), LANES):
            strip_product(by_image, (0, row), points, (0, 0), (count, fields.shape[1]), gradient, (row, 0), True)
    return total


@kernel
def _add_products(
    spectra: np.ndarray, observed: np.ndarray, ctfs: np.ndarray, contrasts: np.ndarray, weights: np.ndarray,
    sums: np.ndarray,
) -> None:  # fmt: skip
    """Add to sums (11, f) those of `products_of`, for projections and images (batch, 2f) and CTFs (batch, f)."""
    terms = np.ones((5, ctfs.shape[1]), np.float32)
    for index in range(len(spectra)):
        spectrum, seen, ctf = spectra[index], observed[index], ctfs[index]
        for each in range(len(ctf)):
            gain = contrasts[index] * ctf[each]
            real, imaginary = gain * spectrum[2 * each], gain * spectrum[2 * each + 1]
            terms[0, each] = seen[2 * each] ** 2 + seen[2 * each + 1] ** 2
            terms[1, each] = real * seen[2 * each] + imaginary * seen[2 * each + 1]
            terms[2, each] = real**2 + imaginary**2
            terms[3, each] = gain**2
            terms[4, each] = ctf[each] != 0
        for row in range(5):
            term, plain, by_ctf = terms[row], sums[row], sums[5 + row]
            for each in range(len(ctf)):
                plain[each] += weights[index] * term[each]
                by_ctf[each] += weights[index] * term[each] * ctf[each] ** 2
        for each in range(len(ctf)):
            sums[10, each] += weights[index] * ctf[each] ** 4


@kernel
def _whiten(observed: np.ndarray, ctfs: np.ndarray, contrasts: np.ndarray, levels: np.ndarray) -> None:
    noise, ice, scale = levels[0], levels[1], levels[2]
    factors = np.empty(len(noise), np.float32)
    for index in range(len(ctfs)):
        seen, ctf = observed[index], ctfs[index]
        for each in range(len(ctf)):
            factors[each] = np.float32(1) / np.sqrt(noise[each] + ice[each] * ctf[each] ** 2)
            ctf[each] *= factors[each] * scale[each] * contrasts[index]
        for each in range(len(ctf)):
            seen[2 * each] *= factors[each]
            seen[2 * each + 1] *= factors[each]


@kernel
def _unshift(
    spectra: np.ndarray, factors: np.ndarray, cameras: np.ndarray, angles: np.ndarray, out: np.ndarray
) -> None:
    """Fill out (batch, 2f) with the spectra times factors (batch, f), less the cameras' shifts. Angles are (2, f)."""
    for index in range(len(spectra)):
        spectrum, factor, row, along_x, along_y = spectra[index], factors[index], out[index], angles[0], angles[1]
        x, y = cameras[index, 0, 3], cameras[index, 1, 3]
        for each in range(len(factor)):
            phase = x * along_x[each] + y * along_y[each]
            cos, sin = factor[each] * sine(phase + np.float32(np.pi / 2)), factor[each] * sine(phase)
            real, imaginary = spectrum[2 * each], spectrum[2 * each + 1]
            row[2 * each], row[2 * each + 1] = real * cos - imaginary * sin, real * sin + imaginary * cos


@kernel
def _put_filtered(spectra: np.ndarray, transfer: np.ndarray, order: np.ndarray, table: np.ndarray, row: int) -> None:
    for index in range(len(spectra)):
        spectrum, gains, out = spectra[index], transfer[index], table[index, row]
        for place in range(len(order)):
            each = order[place]
            out[2 * place], out[2 * place + 1] = gains[each] * spectrum[2 * each], gains[each] * spectrum[2 * each + 1]


def filtered_table(
    spectra: Sequence[torch.Tensor], transfers: Sequence[torch.Tensor], order: np.ndarray
) -> torch.Tensor:
    """(batch, c, 2f) real: c spectra (batch, f), each times its filter, with the frequencies in a new order (f,)."""
    if is_compiled(transfers[0]):
        table, places = np.empty((len(spectra[0]), len(spectra), 2 * len(order)), np.float32), order.astype(np.uint32)
        for row, (spectrum, transfer) in enumerate(zip(spectra, transfers)):
            _put_filtered(as_pairs(spectrum), transfer.numpy(), places, table, row)
        return torch.from_numpy(table)
    whole = torch.stack([spectrum * transfer for spectrum, transfer in zip(spectra, transfers)], 1)
    return torch.view_as_real(whole.gather(2, torch.from_numpy(order).to(whole.device).expand(whole.shape))).flatten(2)


def compared(
    projections: torch.Tensor, observed: torch.Tensor, transfer: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor]:
    """(batch,) |transfer * projections - observed|² less |observed|², and half its gradient. Spoils `projections`."""
    if is_compiled(transfer):
        losses = torch.empty(len(transfer))
        _compare(as_pairs(projections), as_pairs(observed), transfer.numpy(), losses.numpy())
        return losses, projections
    model = projections.mul_(transfer)
    residual = model - observed
    return (torch.view_as_real(model) * torch.view_as_real(residual - observed)).sum((1, 2)), residual.mul_(transfer)


def whiten(
    observed: torch.Tensor, ctfs: torch.Tensor, contrasts: torch.Tensor, levels: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor]:
    """Give images (batch, f) unit noise, and turn their CTFs into the filters that take projections to them. In place.

    `levels` (3, f) are the noise, the ice and the scale of a calibration.
    """
    if is_compiled(ctfs):
        _whiten(as_pairs(observed), ctfs.numpy(), contrasts.numpy(), levels.numpy())
        return observed, ctfs
    factors = (levels[0] + levels[1] * ctfs.square()).rsqrt_()
    return observed.mul_(factors), ctfs.mul_(factors * levels[2] * contrasts[:, None])


def products_of(
    projections: torch.Tensor, observed: torch.Tensor, ctfs: torch.Tensor, contrasts: torch.Tensor,
    weights: torch.Tensor,
) -> torch.Tensor:  # fmt: skip
    """(11, f) the terms of `ShellSums` in their order, summed over a batch with weights (batch,)."""
    if is_compiled(ctfs):
        sums = np.zeros((11, ctfs.shape[1]), np.float32)
        _add_products(as_pairs(projections), as_pairs(observed), ctfs.numpy(), contrasts.numpy(), weights.numpy(), sums)
        return torch.from_numpy(sums)
    gains = ctfs * contrasts[:, None]
    model, seen = torch.view_as_real(projections * gains), torch.view_as_real(observed)
    terms = [(first * second).sum(2) for first, second in ((seen, seen), (model, seen), (model, model))]
    terms += [gains.square(), (ctfs != 0).to(gains)]
    return torch.stack([weights @ each for each in (*terms, *(term * ctfs.square() for term in terms), ctfs**4)])


def padded_fields(fields: torch.Tensor) -> torch.Tensor:
    """Fields (K, p, 3) as `compared_fields` takes them: flat, and a whole number of vectors wide."""
    return torch.nn.functional.pad(fields.flatten(1), (0, -fields[0].numel() % LANES))


def compared_fields(
    values: torch.Tensor, fields: torch.Tensor, weights: torch.Tensor, cameras: torch.Tensor, band: Band,
    images: tuple[torch.Tensor, torch.Tensor], counts: torch.Tensor, with_gradient: bool,
) -> tuple[float, torch.Tensor]:  # fmt: skip
    """The loss of `compared`, weighted by `counts` (batch,), for points that are values (batch, K) times padded fields.

    `images` are the observed ones and their filters. The gradient is (K, 3p), or empty if it is not wanted.
    """
    count, size = len(fields) * with_gradient, 3 * weights.shape[-1]
    if is_compiled(fields):
        gradient = aligned_zeros((count + -count % LANES, fields.shape[1]))
        in_pixels = cameras.numpy() * (band.grid / band.length)
        loss = _compare_fields(
            values.numpy(), fields.numpy(), np.atleast_2d(given_once(weights)), in_pixels,
            band.waves, as_pairs(images[0]), images[1].numpy(), counts.numpy(), gradient,
        )  # fmt: skip
        return loss, torch.from_numpy(gradient[:count, :size])
    points = (values @ fields[:, :size]).unflatten(1, (-1, 3))
    losses, pull = compared(project(points, weights, cameras, band), *images)
    loss = float((losses * counts).cpu().double().sum())
    if not with_gradient:
        return loss, fields[:0, :size]
    return loss, values.T @ project_back(points, weights, cameras, band, pull * counts[:, None]).flatten(1)


def unshifted(spectra: torch.Tensor, factors: torch.Tensor, cameras: torch.Tensor, band: Band) -> torch.Tensor:
    """Spectra (batch, f) times real factors of that shape, with their phases about the map's centre."""
    if not is_compiled(factors):
        phases = cameras[..., 3] @ torch.from_numpy(band.angles).to(factors)
        return spectra * torch.complex(factors * phases.cos(), factors * phases.sin())
    out = torch.empty_like(spectra)
    _unshift(as_pairs(spectra), factors.contiguous().numpy(), cameras.numpy(), band.angles, as_pairs(out))
    return out
