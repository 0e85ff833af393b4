"""B, the unit of time: the paper's fit of adenylate kinase, computed with the literal forms of tests/literal.py.

    python benchmarks/baseline.py

That fit is 30 epochs of SGD, in batches of 100, on 3,600 images of 64 x 64 pixels, for 214 residues and ten
eigenvectors. Some steps are timed, and the rest inferred.
"""

from __future__ import annotations

import runpy
import timeit
from functools import partial
from pathlib import Path

import numpy as np
import torch

_LITERAL = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "literal.py"))
_RESIDUES, _EIGENVECTORS, _BOX, _BATCH, _STEPS = 214, 10, 64, 100, 30 * 3600 // 100
_WIDTH = 40.0  # Å, so wide that no Gaussian underflows: denormal numbers would flatter us by being slow


def _step(coefficients: torch.Tensor) -> None:
    lengths, axes = torch.full((_RESIDUES,), 3.8), torch.eye(3)
    angles = torch.tensor([0.9, 1.5])[:, None, None] + torch.randn(_BATCH, _EIGENVECTORS) @ coefficients
    curve = partial(_LITERAL["curve"], lengths=lengths, anchor=_RESIDUES // 2, position=torch.zeros(3), frame=axes)
    loss = torch.zeros(())
    for trace in torch.vmap(curve)(*angles):
        image = _LITERAL["projection"](trace, torch.ones(_RESIDUES), axes, torch.zeros(2), _WIDTH, _BOX, 1.3)
        filtered = torch.fft.irfft2(torch.fft.rfft2(image) * torch.rand(_BOX, _BOX // 2 + 1))
        loss = loss + (filtered - torch.randn(_BOX, _BOX)).square().mean()
    loss.backward()


def baseline_seconds() -> float:
    coefficients = (0.1 * torch.randn(2, _EIGENVECTORS, _RESIDUES)).requires_grad_()
    # The first steps are slow while memory is handed out, and would make the unit too generous.
    return _STEPS * float(np.median(timeit.repeat(partial(_step, coefficients), number=1, repeat=16)[5:]))


if __name__ == "__main__":
    print(round(baseline_seconds()))
