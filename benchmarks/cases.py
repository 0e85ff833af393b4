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

from spectralchain.readers.relion import read_relion, rotations_from_euler
from spectralchain.simulation import errors_against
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
    spread = np.linalg.norm(fitted - fitted.mean(0, dtype=float), axis=2).mean()
    lines = [
        "error {:.2f} / {:.2f} Å, spread {:.2f} Å".format(*errors_against(true, fitted), spread),
        "motion detected: {motion_detected}; latents {latents_refinement}; junk {junk}".format(**summary),
        f"poses off by {pose_errors(case, case / 'particles.star', rows)}, "
        f"refined {pose_errors(case, run / 'fit' / REFINED_POSES, rows)}",
    ]
    if np.isfinite(result.uncertainty).all():
        error = np.sqrt(((fitted - true) ** 2).sum(2).mean(0))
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
