"""What is kept of each particle's posterior over the candidates: a best guess, and one draw."""

from __future__ import annotations

import numpy as np

from spectralchain.runtime.compiled import kernel

BANDS = 8  # the draws then lose a twentieth of their variance
_MEDIAN_STEPS = 12  # between two nearly equal peaks, fewer stop short of the likelier
_NEGLIGIBLE = 1e-6  # of the likeliest candidate's posterior: a thousand such hold a thousandth of it


@kernel
def _about_the_median(posterior: np.ndarray, places: np.ndarray, count: int, spacing: np.float32) -> np.ndarray:
    """Weights of the first `count` places (q, c), whose mean has the least expected distance from the truth.

    That is the posterior's mean if it has one peak. Between two peaks the mean would be a shape that no particle has.
    """
    weights, squares = posterior[:count].copy(), np.empty(count, np.float32)
    for _ in range(_MEDIAN_STEPS):
        total = np.float32(0)
        for each in range(count):
            total += weights[each]
            squares[each] = np.float32(4) * spacing * spacing
        for axis in range(len(places)):
            along, centre = places[axis], np.float32(0)
            for each in range(count):
                centre += weights[each] * along[each]
            centre /= total
            for each in range(count):
                squares[each] += (along[each] - centre) * (along[each] - centre)
        for each in range(count):
            weights[each] = posterior[each] / np.sqrt(squares[each])
    return weights


@kernel
def _keep_band(posterior: np.ndarray, order: np.ndarray, band: int) -> None:
    """In place, keep one quantile band of the posterior (c,) along a motion, on which the candidates are in `order`."""
    width = np.float32(0)
    for each in range(len(posterior)):
        width += posterior[each]
    width /= np.float32(BANDS)
    running = -np.float32(band) * width
    for each in order:
        before, running = running, running + posterior[each]
        posterior[each] = max(min(running, width) - max(before, np.float32(0)), np.float32(0))


@kernel
def _fill_mean(weights: np.ndarray, which: np.ndarray, values: np.ndarray, mean: np.ndarray) -> None:
    total = np.float32(0)
    for each in range(len(which)):
        if weights[each] > 0:
            total += weights[each]
            own = values[which[each]]
            for term in range(len(mean)):
                mean[term] += weights[each] * own[term]
    for term in range(len(mean)):
        mean[term] /= total


@kernel
def summarised(
    posteriors: np.ndarray, values: np.ndarray, places: np.ndarray, orders: np.ndarray, bands: np.ndarray,
    spacing: np.float32,
) -> np.ndarray:  # fmt: skip
    """(2, n, K) the medians and the draws of posteriors (n, c) whose largest is 1, which are spoilt.

    The candidates have `values` (c, K), and `places` (c, q) that `orders` (q, c) sort, about `spacing` apart.

    A draw is the mean of a random one of the `bands` (n, q) along each motion in turn. A slight change of the posterior
    then changes it slightly. If single candidates were drawn, rounding would decide some, and the next fit more.
    """
    found, everyone = np.zeros((2, len(posteriors), values.shape[1]), np.float32), np.arange(len(values))
    which, likely = np.empty(len(values), np.int64), np.empty(len(values), np.float32)
    near = np.empty((places.shape[1], len(values)), np.float32)
    for row in range(len(posteriors)):
        posterior, count = posteriors[row], 0
        for each in range(len(posterior)):
            which[count], likely[count] = each, posterior[each]
            count += posterior[each] > _NEGLIGIBLE
        for axis in range(len(near)):
            for each in range(count):
                near[axis, each] = places[which[each], axis]
        _fill_mean(_about_the_median(likely, near, count, spacing), which[:count], values, found[0, row])
        for axis in range(len(orders)):
            _keep_band(posterior, orders[axis], bands[row, axis])
        _fill_mean(posterior, everyone, values, found[1, row])
    return found
