"""Accuracy, time and memory of whole runs on simulated data sets. docs/performance.md holds the results.

    python benchmarks/cases.py --baseline SCRIPT CASE... [--latents FILE] [flags for spectralchain run]

A case is a folder as `spectralchain simulate` writes it. Kernels should have been compiled by an earlier run.
"""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path

import numpy as np
from measure import PROGRAM, baseline_seconds, cost_of, run_arguments, sample_of
from scipy.spatial.transform import Rotation

import spectralchain
from spectralchain.output.wording import density_lines
from spectralchain.readers.relion import read_relion, rotations_from_euler
from spectralchain.store.folder import read_summary
from spectralchain.store.results import REFINED_POSES, read_result


def pose_errors(case: Path, star: Path, rows: np.ndarray) -> str:
    with np.load(case / "truth.npz") as truth:
        if "rotations" in truth:
            rotations, shifts = truth["rotations"], truth["shifts"]
        else:  # as RELION's columns
            rotations = rotations_from_euler(np.stack([truth[f"Angle{name}"] for name in ("Rot", "Tilt", "Psi")], 1))
            shifts = np.stack([truth["OriginXAngst"], truth["OriginYAngst"]], 1)
    poses = read_relion(star)
    angles = Rotation.from_matrix(poses.rotations[rows] @ rotations[rows].swapaxes(1, 2)).magnitude()
    return f"{np.degrees(angles.mean()):.2f}° and {np.linalg.norm(poses.shifts - shifts, axis=1)[rows].mean():.2f} Å"


def describe(case: Path, run: Path) -> list[str]:
    (rows, true, fitted), result, summary = sample_of(case, run), read_result(run), read_summary(run)
    with np.load(case / "truth.npz") as truth:
        present = truth["present"][truth["state"][rows]] if "present" in truth else np.ones(true.shape[:2], bool)
        has_poses = "rotations" in truth or "AngleRot" in truth
    distance = np.linalg.norm(fitted - true, axis=2) * present
    mean = fitted.mean(0, dtype=float)
    spread, offset = np.linalg.norm(fitted - mean, axis=2).mean(), np.linalg.norm(mean - true.mean(0), axis=1).mean()
    called = (spectralchain.occupancy(run, ",".join(map(str, rows))) > 0.5) == present
    lines = [
        f"error {distance[present].mean():.2f} / {distance.max(1).mean():.2f} Å, "
        f"of the mean {offset:.2f} Å, spread {spread:.2f} Å",
        "motion detected: {motion_detected}; latents {latents_refinement}; junk {junk}".format(**summary),
        f"composition detected: {summary['composition_detected']}; {called.all(1).mean():.1%} called right",
        *density_lines(summary),
    ]
    if has_poses:
        stars = case / "particles.star", run / "fit" / REFINED_POSES
        given, refined = (pose_errors(case, star, rows) for star in stars)
        lines.append(f"poses off by {given}, refined {refined}")
    if np.isfinite(result.uncertainty).all():
        error = np.sqrt((distance**2).sum(0) / present.sum(0).clip(1))
        correlation, ratio = np.corrcoef(error, result.uncertainty)[0, 1], error.mean() / result.uncertainty.mean()
        lines.append(f"uncertainty correlates by {correlation:.2f} with the error, which is {ratio:.1f} times as large")
    return lines + summary["warnings"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", type=Path, nargs="+")
    parser.add_argument("--baseline", type=Path, required=True, help="A script that prints B.")
    parser.add_argument("--latents", default="latents.npy", help="Other latents than the case's; empty for none.")
    given, flags = parser.parse_known_args()
    baseline = baseline_seconds(given.baseline)
    for case in given.cases:
        with tempfile.TemporaryDirectory() as folder:
            cost = cost_of([*PROGRAM, *run_arguments(case, Path(folder), given.latents), *flags])
            print(f"{case.name}: {cost.against(baseline)}", *describe(case, Path(folder)), sep="\n  ", flush=True)


if __name__ == "__main__":
    main()
