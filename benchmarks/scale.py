"""How the product scales and resumes. docs/performance.md holds the results.

python benchmarks/scale.py embedding|sizes|resume --baseline SCRIPT [--case FOLDER]
"""

from __future__ import annotations

import argparse
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import gemmi
import numpy as np
from measure import PROGRAM, baseline_seconds, cost_of, errors_of, run_arguments

import spectralchain
from spectralchain.readers.relion import star_blocks
from spectralchain.readers.star import star_text
from spectralchain.simulation import EXAMPLE, random_particles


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


def _copies(folder: Path, count: int) -> Path:
    """Several copies of the example side by side, as chains that move together."""
    structure = gemmi.read_structure(str(EXAMPLE))
    for model in structure:
        for number in range(1, count):
            chain = model[0].clone()
            chain.name = "ABCD"[number]
            for atom in (atom for residue in chain for atom in residue):
                atom.pos += gemmi.Position(48 * (number & 1), 48 * (number >> 1), 0)
            model.add_chain(chain)
    structure.write_pdb(str(folder / "copies.pdb"))
    return folder / "copies.pdb"


def sizes(folder: Path, baseline: float) -> None:
    for index, (count, copies, box, pixel) in enumerate(
        [(4000, 1, 64, 2.0), (16_000, 1, 64, 2.0), (4000, 1, 256, 0.5), (4000, 1, 96, 2.0), (4000, 4, 96, 2.0)]
    ):
        model = _copies(folder, copies)
        case = spectralchain.simulate(
            folder / "data", model=model, count=count, box=box, pixel_size=pixel, snr=0.03 * (pixel / 2) ** 2
        )
        run = folder / f"run{index}"
        cost = cost_of([*PROGRAM, *run_arguments(case, run)]).against(baseline)
        print(
            f"{count} particles, {214 * copies} residues, {box} x {pixel} Å: {cost}, {errors_of(case, run)}", flush=True
        )


def resume(folder: Path, baseline: float, case: Path) -> None:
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
    parser.add_argument("--baseline", type=Path, required=True, help="A script that prints B.")
    parser.add_argument("--case", type=Path, help="For resume: a simulated data set. Default: the demo's.")
    given = parser.parse_args()
    baseline = baseline_seconds(given.baseline)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if given.name == "resume":
            resume(folder, baseline, given.case or spectralchain.simulate(folder / "data"))
        else:
            {"embedding": embedding, "sizes": sizes}[given.name](folder, baseline)


if __name__ == "__main__":
    main()
