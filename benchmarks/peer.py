"""cryoDRGN beside us: the time, and how well the latents tell the true states apart.

python benchmarks/peer.py CASE PROGRAM [--threads N]

CASE is a folder as `simulate` writes it, with discrete states. PROGRAM is `cryodrgn` in an environment of its own.
"""

from __future__ import annotations

import argparse
import os
import pickle
import tempfile
from pathlib import Path

import numpy as np
from measure import PROGRAM, cost_of, run_arguments
from scipy.spatial import cKDTree

from spectralchain.store.results import read_result

_NEIGHBOURS = 25
# It is made for a GPU. Its default network of three layers of 1,024 would take a CPU hours for one epoch.
_BOX = 32
_REDUCED = "--zdim 8 --enc-dim 256 --dec-dim 128 --lr 0.0005 --num-epochs 4 --no-amp --no-analysis"


def called_right(latents: np.ndarray, state: np.ndarray) -> float:
    """The share of the particles whose true state (n,) is the commonest among their neighbours in latents (n, q)."""
    others = cKDTree(latents).query(latents, _NEIGHBOURS + 1)[1][:, 1:]
    votes = np.eye(state.max() + 1)[state[others]].sum(1)
    return float(np.mean(votes.argmax(1) == state))


def _of_the_peer(case: Path, program: str, folder: Path) -> tuple[float, np.ndarray]:
    star, stack = case / "particles.star", case / "particles.mrcs"
    commands = [
        ["downsample", str(stack), "-D", str(_BOX), "-o", "small.mrcs"],
        ["parse_pose_star", str(star), "-o", "poses.pkl"],
        ["parse_ctf_star", str(star), "--ps", "0", "-o", "ctf.pkl"],  # it reads a missing phase shift as NaN
        ["train_vae", "small.mrcs", "--poses", "poses.pkl", "--ctf", "ctf.pkl", "-o", "vae", *_REDUCED.split()],
    ]
    seconds = sum(cost_of([program, *command], folder).seconds for command in commands)
    newest = max((folder / "vae").glob("z.*pkl"), key=os.path.getmtime)
    return seconds, pickle.loads(newest.read_bytes())


def _ours(case: Path, threads: int, folder: Path) -> tuple[float, np.ndarray]:
    cost = cost_of([*PROGRAM, *run_arguments(case, folder / "run", latents=False), f"--threads={threads}"])
    return cost.seconds, read_result(folder / "run").places


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("case", type=Path)
    parser.add_argument("program")
    parser.add_argument("--threads", type=int, default=2)
    arguments = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = str(arguments.threads)
    case = arguments.case.resolve()
    with np.load(case / "truth.npz") as truth:
        state = truth["state"]
        sound = ~truth["junk"] if "junk" in truth else np.ones(len(state), bool)
    print(f"The commonest state holds {np.bincount(state[sound]).max() / sound.sum():.1%}.", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        for name, work, given in (("cryoDRGN", _of_the_peer, arguments.program), ("We", _ours, arguments.threads)):
            seconds, latents = work(case, given, Path(folder))
            print(f"{name}: {seconds:.0f} s, {called_right(latents[sound], state[sound]):.1%} right", flush=True)


if __name__ == "__main__":
    main()
