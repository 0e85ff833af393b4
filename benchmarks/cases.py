"""Accuracy, time and memory of whole runs on simulated images with a real signal and pose errors, as a table.

python benchmarks/cases.py [CASE...]
"""

from __future__ import annotations

import argparse
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gemmi
import numpy as np
from measure import PROGRAM, announced_baseline, cost_of, run_arguments, sample_of, warm_up

import spectralchain
from spectralchain.simulation import EXAMPLE
from spectralchain.store.folder import read_summary

_MOVING = 1.0  # Å, root mean square


@dataclass(frozen=True)
class Case:
    simulated: dict[str, Any]  # the settings of `simulate`
    latents: bool
    flags: tuple[str, ...] = ()
    trace_only: bool = False


_REAL = {"count": 10_000, "signal": "real", "pixel_size": 3.0, "pose_error": 2.0}
_KINASE = {"count": 10_000, "snr": 0.02, "pixel_size": 1.5, "box": 96}
CASES = {
    **{name: Case({**_REAL, "scenario": name}, False) for name in ("jump", "arms", "circle", "occupancy")},
    "incomplete": Case({**_REAL, "scenario": "incomplete"}, True),
    "kinase": Case(_REAL, False),
}
# Far brighter than real images, and with exact poses. They are run only by name.
BRIGHT = {
    "bright-trace": Case({"count": 4000, "snr": 0.014, "pixel_size": 1.3, "box": 64}, True, ("--no-validation",), True),
    "bright-kinase": Case(_KINASE, True),
    "bright-kinase-alone": Case(_KINASE, False),
}


def _traces_of_the_example(path: Path) -> Path:
    gemmi.Selection("//*/*/CA").copy_structure_selection(gemmi.read_structure(str(EXAMPLE))).write_pdb(str(path))
    return path


def _accuracy(data: Path, run: Path) -> list[str]:
    """Over the residues that move: the error, and that of the true mean structure. Then true over stated error."""
    (rows, true, fitted), stated = sample_of(data, run), read_summary(run)["mean_uncertainty"]
    with np.load(data / "truth.npz") as truth:
        present = truth["present"][truth["state"][rows]]
    distance, moves = np.ma.array(np.linalg.norm(fitted - true, axis=2), mask=~present), true.var(0).sum(1) > _MOVING**2
    if not moves.any():
        return [f"{distance.mean():.2f} in all", "", ""]
    if_still = np.linalg.norm(true - true.mean(0), axis=2)
    ratio = f"{np.sqrt((distance**2).mean(0)).mean() / stated:.1f}" if stated else ""
    return [f"{distance[:, moves].mean():.2f}", f"{if_still[:, moves].mean():.2f}", ratio]


def _findings(run: Path) -> str:
    summary = read_summary(run)
    found = {
        "motion": summary["motion_detected"],
        "composition": summary["composition_detected"],
        "unmodelled density": summary["unmodelled"],
        f"{len(summary['populations'])} states": summary["populations"],
        "a warning": summary["warnings"],
    }
    return ", ".join(name for name, is_found in found.items() if is_found) or "nothing"


def row_of(name: str, baseline: float) -> str:
    case = (CASES | BRIGHT)[name]
    with tempfile.TemporaryDirectory() as folder:
        model, run = (
            _traces_of_the_example(Path(folder, "traces.pdb")) if case.trace_only else None,
            Path(folder, "run"),
        )
        data = spectralchain.simulate(Path(folder, "data"), model=model, **case.simulated)
        cost = cost_of([*PROGRAM, *run_arguments(data, run, case.latents), *case.flags])
        cells = [
            name,
            "Given" if case.latents else "None",
            *_accuracy(data, run),
            _findings(run),
            *cost.cells(baseline),
        ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "cases", nargs="*", metavar="CASE", help=f"Default: {', '.join(CASES)}. Or {', '.join(BRIGHT)}."
    )
    names = parser.parse_args().cases or list(CASES)
    if unknown := set(names) - set(CASES | BRIGHT):
        parser.error(f"There is no case {min(unknown)!r}.")
    warm_up()
    baseline = announced_baseline()
    print(
        "| Case | Latents | Error | If still | Ratio | It finds | Time | GB |", "|---" * 8 + "|", sep="\n", flush=True
    )
    for name in names:
        print(row_of(name, baseline), flush=True)


if __name__ == "__main__":
    main()
