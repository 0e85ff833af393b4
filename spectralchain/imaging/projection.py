"""Projections of point beads in Fourier space, and their gradient.

Beads are spread on a small grid and transformed once, so the cost is that of the beads plus that of the pixels.
The beads' shape is a filter, which the caller applies.
"""

from __future__ import annotations

import numpy as np
import torch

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


def given_once(values: torch.Tensor) -> np.ndarray:
    """For a kernel, without copies of what is the same in all images."""
    return (values[:1] if values.stride(0) == 0 else values).contiguous().numpy()


def as_pairs(spectra: torch.Tensor) -> np.ndarray:
    return spectra.contiguous().numpy().view(np.float32)


def project(points: torch.Tensor, weights: torch.Tensor, cameras: torch.Tensor, band: Band) -> torch.Tensor:
    """(batch, len(band)) sums of weight * exp(-2πi k·u) over points (batch, p, 3), each seen at its place u.

    Weights are (p,), or (batch, p) if they differ between images.
    """
    cameras = cameras * (band.grid / band.length)
    if is_compiled(points):
        spectra = torch.empty(len(points), len(band), dtype=torch.complex64)
        kernels.project(
            given_once(points), np.atleast_2d(given_once(weights)), cameras.numpy(), band.waves, as_pairs(spectra)
        )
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


def _gathered(
    points: torch.Tensor, weights: torch.Tensor, cameras: torch.Tensor, band: Band, spectra: torch.Tensor,
    wanted: tuple[bool, bool],
) -> tuple[torch.Tensor, torch.Tensor]:  # fmt: skip
    """The gradients with respect to the weights and to the points, by the kernel. One that is not wanted is empty."""
    count, size = points.shape[:2]
    values, forces = torch.empty(count * wanted[0], size), torch.empty(count * wanted[1], size, 3)
    in_pixels, table = (cameras * (band.grid / band.length)).numpy(), np.atleast_2d(given_once(weights))
    kernels.gather(given_once(points), table, in_pixels, band.waves, as_pairs(spectra), values.numpy(), forces.numpy())
    return values, forces


def project_back(
    points: torch.Tensor, weights: torch.Tensor, cameras: torch.Tensor, band: Band, spectra: torch.Tensor
) -> torch.Tensor:
    """(batch, p, 3): the gradient of 2 Re(sum(conj(spectra) * project(points)))."""
    if is_compiled(points):
        return _gathered(points, weights, cameras, band, spectra, (False, True))[1]
    return gather_with_torch(points, weights, cameras * (band.grid / band.length), _pulling_images(spectra, band))


def weigh_back(points: torch.Tensor, cameras: torch.Tensor, band: Band, spectra: torch.Tensor) -> torch.Tensor:
    """(batch, p): the same gradient with respect to the weights."""
    if is_compiled(points):
        return _gathered(points, torch.empty(0), cameras, band, spectra, (True, False))[0]
    cameras, values = cameras * (band.grid / band.length), points.new_zeros(points.shape[:2])
    with torch.enable_grad():
        spread = spread_with_torch(points, values.requires_grad_(), cameras, band.grid)
        return torch.autograd.grad(spread, values, _pulling_images(spectra, band))[0]


def weigh_and_project_back(
    points: torch.Tensor, weights: torch.Tensor, cameras: torch.Tensor, band: Band, spectra: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor]:
    if is_compiled(points):
        return _gathered(points, weights, cameras, band, spectra, (True, True))
    return weigh_back(points, cameras, band, spectra), project_back(points, weights, cameras, band, spectra)
