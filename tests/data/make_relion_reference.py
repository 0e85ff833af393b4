"""Writes relion_reference.npz and .star with relion_project, so that the tests need no RELION."""

import subprocess
import tempfile
from pathlib import Path

import mrcfile
import numpy as np

BOX, PIXEL, WIDTH = 48, 2.0, 3.0
STAR = """data_optics
loop_
_rlnOpticsGroup
_rlnOpticsGroupName
_rlnImagePixelSize
_rlnImageSize
_rlnImageDimensionality
_rlnVoltage
_rlnSphericalAberration
_rlnAmplitudeContrast
1 first 2.0 48 2 300 2.7 0.1
2 second 2.0 48 2 120 6.3 0.25

data_particles
loop_
_rlnImageName
_rlnOpticsGroup
_rlnAngleRot
_rlnAngleTilt
_rlnAnglePsi
_rlnOriginXAngst
_rlnOriginYAngst
_rlnDefocusU
_rlnDefocusV
_rlnDefocusAngle
_rlnPhaseShift
_rlnCtfBfactor
_rlnCtfScalefactor
1@out.mrcs 1 25 70 -130 0 0 9000 9000 0 0 0 1
2@out.mrcs 1 -160 115 40 5.5 -3.2 14000 9000 35 0 0 1
3@out.mrcs 1 80 20 200 -4.1 2.6 7000 11000 125 70 0 1
4@out.mrcs 2 10 150 -60 2.2 6.0 8000 6500 -50 0 250 0.7
"""

if __name__ == "__main__":
    here, rng = Path(__file__).parent, np.random.default_rng(0)
    points, weights = rng.uniform(-18, 18, (9, 3)), rng.uniform(0.5, 1.5, 9)
    grid = (np.stack(np.mgrid[:BOX, :BOX, :BOX][::-1], -1) - BOX // 2) * PIXEL
    volume = np.exp(-((grid[..., None, :] - points) ** 2).sum(-1) / (2 * WIDTH**2)) @ weights
    (here / "relion_reference.star").write_text(STAR)
    with tempfile.TemporaryDirectory() as name:
        mrcfile.write(Path(name, "map.mrc"), volume.astype(np.float32), voxel_size=PIXEL)
        flags = ["--i", "map.mrc", "--ang", str(here.resolve() / "relion_reference.star"), "--o", "out", "--ctf"]
        subprocess.run(["relion_project", *flags, "--angpix", str(PIXEL)], cwd=name, check=True)
        images = mrcfile.read(Path(name, "out.mrcs"))
    np.savez_compressed(here / "relion_reference.npz", points=points, weights=weights, width=WIDTH, images=images)
