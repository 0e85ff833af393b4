"""The paper's experiments, through the product's own code. docs/paper.md holds the results.

    python benchmarks/paper.py planar|adk|large|sensitivity [--json] [--small] [--figure FILE.png]

Errors are the paper's two, in Å, on the held-out tenth of the particles.
"""

from __future__ import annotations

import argparse
import json
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from experiments import planar, sensitivity, tables
from experiments.common import Options

EXPERIMENTS = {"planar": planar.run, "adk": tables.run_adk, "large": tables.run_large, "sensitivity": sensitivity.run}


def main(argv: Sequence[str] | None = None) -> dict[str, Any]:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("name", choices=EXPERIMENTS)
    parser.add_argument("--json", action="store_true", help="End with the results as one line of JSON.")
    parser.add_argument("--small", action="store_true", help="Fewer particles or settings, as in the tests.")
    parser.add_argument("--figure", type=Path, help="Draw the results in this PNG file.")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--latents", type=Path, help="For sensitivity: an autoencoder's latents, to compare with PCA.")
    parser.add_argument("--case", type=Path, help="The simulated data set, with its truth.npz, that --latents is of.")
    given = parser.parse_args(argv)
    if (given.latents is None) != (given.case is None):
        parser.error("--latents and --case go together: latents belong to one set of images.")
    with tempfile.TemporaryDirectory() as folder:
        options = Options(Path(folder), given.small, given.seed, given.figure, given.case, given.latents)
        results = EXPERIMENTS[given.name](options)
    if given.json:
        print(json.dumps(results))
    return results


if __name__ == "__main__":
    main()
