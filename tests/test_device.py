"""The path for accelerators, on a pretend one: a tensor in the wrong place, or too large a batch, fails."""

import json
import subprocess
import sys

import mrcfile
import numpy as np
from helpers import ROOT, error_of, unmoved_error

import spectralchain


def test_a_whole_run_and_its_maps_keep_to_the_device_and_to_its_memory(trace_models, tmp_path):
    data = spectralchain.simulate(tmp_path, model=trace_models, count=200, snr=0.6, pixel_size=3.0, box=32)
    device = "--device=pretend --threads=1"
    commands = [
        f"run --model=model.pdb --particles=particles.star --out=run --eigenvectors=3 --resolution=11 {device}",
        f"maps run --out=maps --states=2 {device}",
    ]
    command = [sys.executable, ROOT / "tests/pretend_device.py", "20", *commands]
    done = subprocess.run(command, cwd=data, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-20_000:]
    seen = json.loads(done.stdout.splitlines()[-1])
    assert seen["statuses"] == [0, 0] and seen["refuses_a_mix"] and seen["operations"] > 10_000
    assert seen["highest"] > 0.25 * seen["total"]  # the batches use it, and all 200 images at once would not fit
    assert error_of(data, spectralchain.traces(data / "run")) < 0.4 * unmoved_error(data)
    spectralchain.maps(data / "run", data / "on_cpu", states=2)
    there, here = (mrcfile.read(data / folder / "corrected.mrc") for folder in ("maps", "on_cpu"))
    assert np.abs(there - here).max() < 1e-3 * here.max()
