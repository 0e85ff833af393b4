"""How the product scales and resumes. docs/performance.md holds the results.

python benchmarks/scale.py embedding|sizes|resume
"""

from __future__ import annotations

import argparse
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
from measure import PROGRAM, announced_baseline, copies_of_the_example, cost_of, errors_of, run_arguments, warm_up

import spectralchain
from spectralchain.readers.relion import star_blocks
from spectralchain.readers.star import star_text
from spectralchain.simulation import random_particles


def embedding(folder: Path, baseline: float) -> None:
    """The whole embed command, with the reading of its STAR file, for 8-D latents near a curved surface."""
    for count in (100_000, 1_000_000):
        rng = np.random.default_rng(0)
        (folder / "particles.star").write_text(star_text(star_blocks(random_particles(count, 128, 1.5, rng))))
        latents = np.tanh(rng.uniform(-1, 1, (count, 2)) @ rng.normal(size=(2, 8))) + rng.normal(0, 0.15, (count, 8))
        np.save(folder / "latents.npy", latents.astype(np.float32))
        files = [f"--particles={folder / 'particles.star'}", f"--latents={folder / 'latents.npy'}"]
        cost = cost_of([*PROGRAM, "embed", *files, f"--out={folder / str(count)}"])
        print(f"{count:,} latents: {cost.against(baseline)}")


def sizes(folder: Path, baseline: float) -> None:
    print("| Particles | Residues | Box | Time | GB |", "|---" * 5 + "|", sep="\n")
    for index, (count, copies, box, pixel) in enumerate(
        [(4000, 1, 64, 2.0), (40_000, 1, 64, 2.0), (4000, 1, 256, 0.5), (4000, 10, 128, 2.0)]
    ):
        model, snr = copies_of_the_example(folder, copies), 0.03 * (pixel / 2) ** 2
        case = spectralchain.simulate(folder / "data", model=model, count=count, box=box, pixel_size=pixel, snr=snr)
        cost = cost_of([*PROGRAM, *run_arguments(case, folder / f"run{index}")])
        print(
            f"| {count:,} | {214 * copies:,} | {box} x {pixel:g} Å |", " | ".join(cost.cells(baseline)), "|", flush=True
        )


def resume(folder: Path, baseline: float) -> None:
    case = spectralchain.simulate(folder / "data")

    def distance(name: str) -> str:
        gaps = np.linalg.norm(spectralchain.traces(folder / name) - spectralchain.traces(folder / "whole"), axis=2)
        return f"{gaps.mean():.3f} Å from the uninterrupted run on average"

    whole = cost_of([*PROGRAM, *run_arguments(case, folder / "whole")])
    print(f"uninterrupted: {whole.against(baseline)}, {errors_of(case, folder / 'whole')}")
    command = [*PROGRAM, *run_arguments(case, folder / "killed")]
    with suppress(subprocess.TimeoutExpired):
        subprocess.run(command, stdout=subprocess.DEVNULL, timeout=0.6 * whole.seconds)
    time.sleep(1)
    print(f"killed at 60%: resumed in {cost_of(command).seconds / whole.seconds:.0%} of the time, {distance('killed')}")
    launcher = [sys.executable, "-m", "torch.distributed.run", "--master-addr=127.0.0.1", "--nproc-per-node=2"]
    ranks = cost_of([*launcher, "-m", "spectralchain", *run_arguments(case, folder / "ranks")])
    print(f"two ranks: {ranks.seconds:.0f} s, {distance('ranks')}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("name", choices=("embedding", "sizes", "resume"))
    work = {"embedding": embedding, "sizes": sizes, "resume": resume}[parser.parse_args().name]
    warm_up()
    with tempfile.TemporaryDirectory() as folder:
        work(Path(folder), announced_baseline())


if __name__ == "__main__":
    main()
