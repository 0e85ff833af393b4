"""Writes relion_map.npz: what relion_reconstruct makes of a motionless specimen, so that the tests need no RELION."""

import subprocess
import sys
import tempfile
from pathlib import Path

import mrcfile
import numpy as np

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).parents[1]))
    import specimens

    with tempfile.TemporaryDirectory() as name:
        specimens.swinging_with_a_ligand(Path(name), swing=0)
        subprocess.run(
            ["relion_reconstruct", "--i", "particles.star", "--o", "relion.mrc", "--ctf"], cwd=name, check=True
        )
        density = mrcfile.read(Path(name, "relion.mrc"))
    np.savez_compressed(Path(__file__).with_name("relion_map.npz"), density=density.astype(np.float16))
