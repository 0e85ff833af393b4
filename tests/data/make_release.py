"""Writes an archive of a run folder, its exports and a Scipion project, as the installed release leaves them.

Install commit a3551d5 (0.1.0) or 729cc4a (0.3.0) with Scipion, and run this with tests/ on the PYTHONPATH. Logs, plots
and the reports' copy of their 3D library are left out for size.
"""

from __future__ import annotations

import gzip
import os
import shutil
import tarfile
from pathlib import Path

from helpers import scipion_variables

import spectralchain
from spectralchain.cli import main
from spectralchain.simulation import EXAMPLE

NAME, PROJECT = {"0.1.0": ("first_release", "FirstRelease"), "0.3.0": ("format_2", "Format2")}[
    spectralchain.__version__
]
FOLDER = Path("/tmp") / NAME  # the stages record it
SIMULATION = {"count": 200, "snr": 2.0, "pixel_size": 4.0, "box": 20}


def write_run() -> None:
    lines = gzip.decompress(EXAMPLE.read_bytes()).decode().splitlines(True)
    Path("trace.pdb").write_text("".join(line for line in lines if not line.startswith("ATOM") or " CA " in line))
    spectralchain.simulate("data", model="trace.pdb", **SIMULATION)
    os.utime("data/particles.mrcs", (1e9, 1e9))  # a stage knows its stacks by their dates, which the archive rounds
    inputs = {"model": "model.pdb", "particles": "particles.star", "latents": "latents.npy", "map": "map.mrc"}
    spectralchain.run(**{name: f"data/{file}" for name, file in inputs.items()}, out="run", eigenvectors=3)
    spectralchain.export("run", "traces.npy", format="npy", select="0-9")
    spectralchain.export("run", "models", select="3")
    main(["states", "run", "--out=states", "--states=3"])
    main(["trajectory", "run", "--out=trajectory", "--frames=3"])


def write_project() -> None:
    os.environ.update(scipion_variables(FOLDER / "scipion"))
    import pwem
    from pyworkflow.project import Manager

    from spectralchain import protocols

    pwem.Domain.getPlugins()
    project = Manager().createProject(PROJECT)
    os.chdir(project.path)

    def run(name: str, **form: object) -> object:
        protocol = project.newProtocol(getattr(protocols, f"ProtSpectralChain{name}"), **form)
        project.launchProtocol(protocol, wait=True)
        assert protocol.isFinished()
        return protocol

    data = run("Simulate", **{**SIMULATION, "count": 120})
    model = run("Model", inputStructure=data.outputStructure, inputMap=data.outputMap)
    embedded = run("Embed", inputParticles=data.outputParticles, eigenvectors=3)
    fitted = run("Fit", inputModel=model.outputModel, inputEmbedding=embedded.outputParticles)
    run("Export", inputParticles=fitted.outputParticles, particleIds="2", states=2, frames=2)
    shutil.move(project.path, FOLDER)


def wanted(member: tarfile.TarInfo) -> tarfile.TarInfo | None:
    name = Path(member.name)
    spare = name.suffix in (".png", ".html", ".log", ".stdout", ".stderr") or name.name in (
        "scipion",
        "trace.pdb",
        "tmp",
    )
    return None if spare or member.name.endswith("extra/run/results/trajectory.pdb") else member


if __name__ == "__main__":
    archive_path = Path(__file__).resolve().with_name(f"{NAME}.tar.xz")
    FOLDER.mkdir()
    os.chdir(FOLDER)
    write_run()
    write_project()
    with tarfile.open(archive_path, "w:xz") as archive:
        archive.add(FOLDER, FOLDER.name, filter=wanted)
