"""Writes relion_map.npz: what relion_reconstruct makes of motionless specimens, so that the tests need no RELION."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import mrcfile
import numpy as np


def relions_map(write):
    with tempfile.TemporaryDirectory() as name:
        write(Path(name))
        command = ["relion_reconstruct", "--i", "particles.star", "--o", "relion.mrc", "--ctf"]
        subprocess.run(command, cwd=name, check=True)
        return mrcfile.read(Path(name, "relion.mrc")).astype(np.float16)


if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).parents[1]))
    import specimens

    plain = relions_map(lambda folder: specimens.swinging_with_a_ligand(folder, swing=0))
    tilt, odd = (relions_map(partial(specimens.aberrated, tilted=each)) for each in (True, False))
    np.savez_compressed(Path(__file__).with_name("relion_map.npz"), density=plain, tilt=tilt, odd=odd)
