from __future__ import annotations

import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import spectralchain
from spectralchain.simulation import errors_against
from spectralchain.store.results import read_result


@dataclass(frozen=True)
class Options:
    scratch: Path
    small: bool
    seed: int
    figure: Path | None
    case: Path | None
    latents: Path | None


def held_out_errors(data: Path, options: Options, **settings: Any) -> list[float]:
    """Run the product on a simulated folder. Returns the average and the maximum error."""
    with tempfile.TemporaryDirectory(dir=options.scratch) as out:
        inputs = {"model": data / "model.pdb", "particles": data / "particles.star", "latents": data / "latents.npy"}
        spectralchain.run(**{**inputs, **settings}, out=out, seed=options.seed)
        rows, traces = read_result(Path(out)).held_out, spectralchain.traces(out)
    with np.load(data / "truth.npz") as truth:
        return [round(error, 2) for error in errors_against(truth["trace"][truth["state"][rows]], traces[rows])]


def densities(points: np.ndarray, reach: float, size: int, width: float) -> np.ndarray:
    """(frames, size ** d) sums of Gaussians of unit peak at points (frames, m, d), on a grid over ±reach."""
    profiles = np.exp(-0.5 * ((np.linspace(-reach, reach, size) - points[..., None]) / width) ** 2).astype(np.float32)
    grids = []
    for frame in profiles:
        leading = frame[:, 0]
        for axis in range(1, frame.shape[1] - 1):
            leading = (leading[:, :, None] * frame[:, axis, None]).reshape(len(frame), -1)
        grids.append((leading.T @ frame[:, -1] if frame.shape[1] > 1 else leading.sum(0)).ravel())
    return np.array(grids)
