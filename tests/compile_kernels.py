"""A tiny run, which leaves most of the kernels compiled on disk."""

import tempfile
from pathlib import Path

from helpers import inputs_of

import spectralchain

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        data = spectralchain.simulate(Path(folder), count=150, snr=1.0, pixel_size=3.0)
        spectralchain.run(**inputs_of(data, latents=None), out=data / "run", resolution=11.0, eigenvectors=3, threads=1)
