"""Projections of point beads in Fourier space, and their gradient.

Beads are spread on a small grid and transformed once, so the cost is that of the beads plus that of the pixels.
The beads' shape is a filter, which the caller applies.
"""

from __future__ import annotations

import numpy as np
import torch

from spectralchain.compiled import LANES, aligned_zeros
from spectralchain.imaging import kernels
from spectralchain.imaging.band import Band, disc


def cameras_of(rotations: np.ndarray, shifts: np.ndarray, magnification: np.ndarray) -> torch.Tensor:
    """(n, 2, 4) affine maps from a point about the map's centre to its place about the image's centre, in Å."""
    linear = magnification.transpose(0, 2, 1) @ rotations[:, :2]
    return torch.from_numpy(np.concatenate([linear, -shifts[..., None]], 2)).float()


def spread_with_torch(points: torch.Tensor, weights: torch.Tensor, cameras: torch.Tensor, size: int) -> torch.Tensor:
    """The plain path for any device: images (batch, size, size), with cameras that give pixels from pixel 0."""
    places = points @ cameras[..., :3].transpose(1, 2) + cameras[:, None, :, 3]
    pixels = places.detach().floor()[..., None] + torch.arange(-1, 3, device=points.device)
    distance = (pixels - places[..., None]).abs()
    taps = ((2 - distance).clamp(min=0) ** 3 - 4 * (1 - distance).clamp(min=0) ** 3) / 6
    pixels = pixels.long() % size
    index = pixels[:, :, 1, :, None] * size + pixels[:, :, 0, None, :]
    values = weights[..., None, None] * taps[:, :, 1, :, None] * taps[:, :, 0, None, :]
    images = points.new_zeros(len(points), size * size).scatter_add(1, index.flatten(1), values.flatten(1))
    return images.unflatten(1, (size, size))


def gather_with_torch(
    points: torch.Tensor, weights: torch.Tensor, cameras: torch.Tensor, images: torch.Tensor
) -> torch.Tensor:
    with torch.enable_grad():
        points = points.detach().requires_grad_()
        return torch.autograd.grad(spread_with_torch(points, weights, cameras, images.shape[1]), points, images)[0]


def is_compiled(points: torch.Tensor) -> bool:
    return points.device.type == "cpu" and points.dtype == torch.float32


def _once(values: torch.Tensor) -> np.ndarray:
    """For a kernel, without copies of what is the same in all images."""
    return (values[:1] if values.stride(0) == 0 else values).contiguous().numpy()


def _pairs(spectra: torch.Tensor) -> np.ndarray:
    return spectra.contiguous().numpy().view(np.float32)


def project(points: torch.Tensor, weights: torch.Tensor, cameras: torch.Tensor, band: Band) -> torch.Tensor:
    """(batch, len(band)) sums of weight * exp(-2πi k·u) over points (batch, p, 3), each seen at its place u.

    Weights are (p,), or (batch, p) if they differ between images.
    """
    cameras = cameras * (band.grid / band.length)
    if is_compiled(points):
        spectra = torch.empty(len(points), len(band), dtype=torch.complex64)
        kernels.project(_once(points), np.atleast_2d(_once(weights)), cameras.numpy(), band.waves, _pairs(spectra))
        return spectra
    spectra = torch.fft.rfft2(spread_with_torch(points, weights, cameras, band.grid)).flatten(1)
    return spectra.gather(1, band.places.to(points.device).expand(len(points), -1)) * band.sharpening.to(points.device)


def start_compiler() -> None:
    """Loading the first kernel takes a third of a second, which can be spent beside other work."""
    project(torch.zeros(1, 1, 3), torch.ones(1), torch.zeros(1, 2, 4), disc(1.0, 3))


def _pulling_images(spectra: torch.Tensor, band: Band) -> torch.Tensor:
    """The gradient of 2 Re(sum(conj(spectra) * projection)) with respect to the grid that the beads are spread on."""
    size, device = band.grid, spectra.device
    # The real inverse FFT adds the mirror half of the plane, except in column 0.
    factor = band.sharpening * torch.from_numpy(1 + (band.indices[:, 0] == 0))
    grid = spectra.new_zeros(len(spectra), size * (size // 2 + 1))
    grid.scatter_(1, band.places.to(device).expand(len(spectra), -1), spectra * factor.to(device))
    return torch.fft.irfft2(grid.unflatten(1, (size, -1)), (size, size), norm="forward")


def project_back(
    points: torch.Tensor, weights: torch.Tensor, cameras: torch.Tensor, band: Band, spectra: torch.Tensor
) -> torch.Tensor:
    """(batch, p, 3): the gradient of 2 Re(sum(conj(spectra) * project(points)))."""
    cameras = cameras * (band.grid / band.length)
    if not is_compiled(points):
        return gather_with_torch(points, weights, cameras, _pulling_images(spectra, band))
    forces, table = torch.empty(points.shape), np.atleast_2d(_once(weights))
    kernels.gather(_once(points), table, cameras.numpy(), band.waves, _pairs(spectra), forces.numpy())
    return forces


def weigh_back(points: torch.Tensor, cameras: torch.Tensor, band: Band, spectra: torch.Tensor) -> torch.Tensor:
    """(batch, p): the same gradient with respect to the weights."""
    cameras, values = cameras * (band.grid / band.length), points.new_zeros(points.shape[:2])
    if is_compiled(points):
        kernels.sample(_once(points), cameras.numpy(), band.waves, _pairs(spectra), values.numpy())
        return values
    with torch.enable_grad():
        spread = spread_with_torch(points, values.requires_grad_(), cameras, band.grid)
        return torch.autograd.grad(spread, values, _pulling_images(spectra, band))[0]


def compared(
    projections: torch.Tensor, observed: torch.Tensor, transfer: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor]:
    """(batch,) |transfer * projections - observed|² less |observed|², and half its gradient. Spoils `projections`."""
    if is_compiled(transfer):
        losses = torch.empty(len(transfer))
        kernels.compare(_pairs(projections), _pairs(observed), transfer.numpy(), losses.numpy())
        return losses, projections
    model = projections.mul_(transfer)
    residual = model - observed
    return (torch.view_as_real(model) * torch.view_as_real(residual - observed)).sum((1, 2)), residual.mul_(transfer)


def products_of(
    projections: torch.Tensor, observed: torch.Tensor, transfer: torch.Tensor, say: torch.Tensor
) -> torch.Tensor:
    """(4, f) sums, weighted by `say` (batch,), of |observed|², its product with the model, |model|² and transfer²."""
    if is_compiled(transfer):
        sums = np.zeros((4, transfer.shape[1]), np.float32)
        kernels.add_products(_pairs(projections), _pairs(observed), transfer.numpy(), say.numpy(), sums)
        return torch.from_numpy(sums)
    model, seen = (torch.view_as_real(each).flatten(1) for each in (projections * transfer, observed))
    pairs = [(seen, seen), (model, seen), (model, model), (transfer, transfer)]
    return torch.stack([(say @ (first * second)).view(transfer.shape[1], -1).sum(1) for first, second in pairs])


def padded_fields(fields: torch.Tensor) -> torch.Tensor:
    """Fields (K, p, 3) as `compared_fields` takes them: flat, and a whole number of vectors wide."""
    return torch.nn.functional.pad(fields.flatten(1), (0, -fields[0].numel() % LANES))


def compared_fields(
    values: torch.Tensor, fields: torch.Tensor, weights: torch.Tensor, cameras: torch.Tensor, band: Band,
    images: tuple[torch.Tensor, torch.Tensor], say: torch.Tensor, with_gradient: bool,
) -> tuple[float, torch.Tensor]:  # fmt: skip
    """The loss of `compared`, weighted by `say` (batch,), for points that are values (batch, K) times padded fields.

    `images` are the observed ones and their filters. The gradient is (K, 3p), or empty if it is not wanted.
    """
    count, size = len(fields) * with_gradient, 3 * weights.shape[-1]
    if is_compiled(fields):
        gradient = aligned_zeros((count + -count % LANES, fields.shape[1]))
        loss = kernels.compare_fields(
            values.numpy(), fields.numpy(), np.atleast_2d(_once(weights)), cameras.numpy() * (band.grid / band.length),
            band.waves, _pairs(images[0]), images[1].numpy(), say.numpy(), gradient,
        )  # fmt: skip
        return loss, torch.from_numpy(gradient[:count, :size])
    points = (values @ fields[:, :size]).unflatten(1, (-1, 3))
    losses, pull = compared(project(points, weights, cameras, band), *images)
    loss = float((losses * say).cpu().double().sum())
    if not with_gradient:
        return loss, fields[:0, :size]
    return loss, values.T @ project_back(points, weights, cameras, band, pull * say[:, None]).flatten(1)


def centred(spectra: torch.Tensor, factors: torch.Tensor, cameras: torch.Tensor, band: Band) -> torch.Tensor:
    """Spectra (batch, f) times real factors of that shape, with their phases about the map's centre."""
    angles = torch.from_numpy(band.angles).to(factors)
    if not is_compiled(factors):
        phases = cameras[..., 3] @ angles
        return spectra * torch.complex(factors * phases.cos(), factors * phases.sin())
    out = torch.empty_like(spectra)
    kernels.centre(_pairs(spectra), factors.contiguous().numpy(), cameras.numpy(), band.angles, _pairs(out))
    return out
