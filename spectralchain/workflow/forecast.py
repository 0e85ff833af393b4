"""How long a run is likely to take, from a short trial on this machine."""

from __future__ import annotations

import logging
import time

import numpy as np

from spectralchain.imaging.calibration import Calibration
from spectralchain.imaging.field_loss import FieldLoss
from spectralchain.imaging.scene import Likelihood, Scene
from spectralchain.runtime.progress import duration

log = logging.getLogger(__name__)
_TRIAL_IMAGES, _TRIAL_FLOATS = 256, 2**22  # at least: some hundredths of a second
# The work of a usual run, in passes over one image. These are fitted to the runs of docs/performance.md.
_SAMPLED = 10_000  # most steps take no more images than this
_PER_SAMPLED_IMAGE, _PER_IMAGE, _FIXED = 60, 30, 500_000
_WITHOUT_LATENTS, _WITHOUT_HALVES = 1.8, 0.6
_USUAL_BEADS, _BY_BEADS = 5000, -0.2  # some passes slice tables, and cost the same for any number of beads
_START = 4.0  # seconds


def _seconds_per_pass(scene: Scene, points: np.ndarray, rows: np.ndarray) -> float:
    """Of the loss and its gradient for one image, on all threads and processes."""
    shells, fields = scene.images.band.shells, scene.on_device(points[None])
    ones = np.ones(shells)
    likelihood = Likelihood(scene, Calibration(ones, ones, ones, ones, shells))
    count = max(_TRIAL_IMAGES, _TRIAL_FLOATS // likelihood.floats_each) * scene.images.team.size
    count = int(np.ceil(count / scene.images.each))
    rows, constant, times = rows[:count], np.ones((len(scene.views.weight), 1), np.float32), []
    for _ in range(3):  # the first also loads the kernels
        start = time.perf_counter()
        FieldLoss(likelihood, constant, rows)(fields)
        times.append(time.perf_counter() - start)
    return min(times) / len(rows)


def say_expected_time(scene: Scene, points: np.ndarray, rows: np.ndarray, own_latents: bool, halves: bool) -> None:
    """For beads at points (p, 3), and all the rows that will be fitted."""
    fixed = _FIXED / scene.images.each  # the work that involves no images does not grow with the tilts
    passes: float = _PER_SAMPLED_IMAGE * min(len(rows), _SAMPLED) + _PER_IMAGE * len(rows) + fixed
    passes *= (_WITHOUT_LATENTS if own_latents else 1) * (1 if halves else _WITHOUT_HALVES)
    passes *= (len(points) / _USUAL_BEADS) ** _BY_BEADS
    seconds = _START + passes * _seconds_per_pass(scene, points, rows)
    log.info(
        "Expect the run to take about %s. What it finds may double that, or cut it to a quarter.",
        duration(float(f"{seconds:.2g}")),
    )
