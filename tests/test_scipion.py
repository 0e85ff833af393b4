"""A real headless Scipion project. These tests also run on Scipion's Python 3.8, with the engine elsewhere."""

import json
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib
import mrcfile
import numpy as np
import pytest
from helpers import QUICK, error_of, released, scipion_variables

HOME = Path(tempfile.mkdtemp(prefix="spectralchain-scipion-"))
os.environ.update(scipion_variables(HOME))  # pyworkflow reads these when it is first imported
matplotlib.use("Agg")

import pwem
from matplotlib.backend_bases import MouseEvent
from pwem.objects import ParticleFlex, SetOfParticles, SetOfParticlesFlex
from pwem.protocols import ProtImportParticles, ProtImportPdb, ProtImportVolumes, ProtSubSet
from pyworkflow.project import Manager
from pyworkflow.protocol import MODE_RESUME
from pyworkflow.viewer import DESKTOP_TKINTER, MessageView
from scipy import ndimage

from spectralchain import Plugin
from spectralchain.plugin import engine_requirements
from spectralchain.protocols import (
    ProtSpectralChainCompare,
    ProtSpectralChainEmbed,
    ProtSpectralChainExport,
    ProtSpectralChainFit,
    ProtSpectralChainMaps,
    ProtSpectralChainMeasure,
    ProtSpectralChainModel,
    ProtSpectralChainSimulate,
    ProtSpectralChainTilts,
)
from spectralchain.readers.relion import read_relion
from spectralchain.store.results import read_result
from spectralchain.wizards import chain_names

PROTOCOLS = [
    ProtSpectralChainModel,
    ProtSpectralChainEmbed,
    ProtSpectralChainFit,
    ProtSpectralChainExport,
    ProtSpectralChainSimulate,
]
ODD_FOLDER = """it's "odd" $(touch made) `touch made`; %(GPU)s &"""


def engine(*arguments):
    script = f'{Plugin.getPython()} -m spectralchain "$@"'
    subprocess.run(
        ["bash", "-c", script, "-", *map(str, arguments)], env=Plugin.getEngineEnviron(HOME), check=True, cwd=HOME
    )


def traces_of(run):
    engine("export", Path(run).absolute(), "--format=npy", f"--out={HOME}/traces.npy")
    return np.load(HOME / "traces.npy")


def trace_in(structure):
    lines = [line for line in Path(structure.getFileName()).read_text().splitlines() if line.startswith("ATOM")]
    return np.array([[float(line[start : start + 8]) for start in (30, 38, 46)] for line in lines])


class Project:
    def __init__(self, existing=None):
        pwem.Domain.getPlugins()
        self.project = Manager().loadProject(existing) if existing else Manager().createProject("TestSpectralChain")
        os.chdir(self.project.path)

    def new(self, kind, **form):
        protocol = self.project.newProtocol(kind, **form)
        protocol.numberOfThreads.set(2)
        return protocol

    def launch(self, protocol):
        assert protocol.validate() == []
        self.project.launchProtocol(protocol, wait=True)
        assert protocol.isFinished(), protocol.getErrorMessage() + Path(protocol.getStderrLog()).read_text()
        return protocol

    def run(self, kind, **form):
        return self.launch(self.new(kind, **form))

    def imported(self, star, pixel_size=2.5):
        kind = ProtImportParticles
        optics = {"voltage": 300, "sphericalAberration": 2.7, "amplitudeContrast": 0.1, "samplingRate": pixel_size}
        return self.run(kind, importFrom=kind.IMPORT_FROM_RELION, starFile=str(star), **optics)

    def fit(self, model, embedded, **form):
        return self.new(
            ProtSpectralChainFit, inputModel=model.outputModel, inputEmbedding=embedded, resolution=8.0, **form
        )


@pytest.fixture(scope="module")
def project():
    before = Path.cwd()
    yield Project()
    os.chdir(before)
    shutil.rmtree(HOME, ignore_errors=True)


@pytest.fixture(scope="module")
def data(project, trace_models):
    engine(
        "simulate",
        f"--model={trace_models}",
        f"--out={HOME}/simulated",
        "--count=800",
        "--snr=0.15",
        "--pixel-size=2.5",
    )
    (HOME / ODD_FOLDER).mkdir()
    shutil.copy(HOME / "simulated/model.pdb", HOME / ODD_FOLDER)
    (HOME / ODD_FOLDER / "z.pkl").write_bytes(pickle.dumps(np.load(HOME / "simulated/latents.npy")))
    return HOME / "simulated"


@pytest.fixture(scope="module")
def imported(project, data):
    return project.imported(data / "particles.star")


@pytest.fixture(scope="module")
def model(project, data):
    volume = project.run(ProtImportVolumes, filesPath=str(data / "map.mrc"), samplingRate=2.5).outputVolume
    return project.run(
        ProtSpectralChainModel, source=1, modelFile=str(HOME / ODD_FOLDER / "model.pdb"), inputMap=volume
    )


@pytest.fixture(scope="module")
def embedded(project, imported):
    form = {"source": 1, "latentFile": str(HOME / ODD_FOLDER / "z.pkl"), "eigenvectors": QUICK["eigenvectors"]}
    return project.run(ProtSpectralChainEmbed, inputParticles=imported.outputParticles, **form)


@pytest.fixture(scope="module")
def fitted(project, model, embedded):
    return project.launch(project.fit(model, embedded.outputParticles))


@pytest.fixture(scope="module")
def exported(project, fitted):
    return project.run(
        ProtSpectralChainExport, inputParticles=fitted.outputParticles, particleIds="3,10-12", states=3, ensemble=4
    )


def test_the_fit_finds_the_truth_and_agrees_with_the_command_line(project, data, fitted):
    files = {"model": "model.pdb", "particles": "particles.star", "latents": "latents.npy", "map": "map.mrc"}
    engine(
        "run",
        *(f"--{flag}={data / name}" for flag, name in files.items()),
        f"--out={HOME}/run",
        *(f"--{flag}={value}" for flag, value in QUICK.items()),
    )
    traces = traces_of(fitted.getRunFolder())
    assert error_of(data, traces) < 1.0 and np.linalg.norm(traces - traces_of(HOME / "run"), axis=2).mean() < 0.05
    assert fitted.summary()[0].startswith("Motion detected")
    assert not list(HOME.rglob("made"))  # no shell has read the odd folder's name


def test_outputs_keep_ids_poses_and_ctfs(imported, embedded, fitted):
    for protocol, size in ((embedded, 5), (fitted, read_result(fitted.getRunFolder()).places.shape[1])):
        output = protocol.outputParticles
        assert output.getSize() == 800 and output.hasCTF() and output.hasAlignmentProj()
        given, kept = imported.outputParticles[77].clone(), output[77]
        assert kept.getLocation() == given.getLocation() and len(kept.getZFlex()) == size
        assert kept.getCTF().getDefocus() == given.getCTF().getDefocus()
        np.testing.assert_allclose(kept.getTransform().getMatrix(), given.getTransform().getMatrix(), atol=0.03)


def test_exported_models_are_tied_to_particle_ids(data, fitted, exported):
    traces, structures = (
        traces_of(fitted.getRunFolder()),
        {each.getObjId(): trace_in(each) for each in exported.outputModels},
    )
    assert list(structures) == [3, 10, 11, 12] and exported.outputModels[10].getFileName().endswith("_000010.pdb")
    for identifier, trace in structures.items():
        np.testing.assert_allclose(trace, traces[identifier - 1], atol=2e-3)
    assert len(trace_in(exported.outputTrajectory)) == 25 * 214 and len(trace_in(exported.outputEnsemble)) == 4 * 214
    assert np.linalg.norm(trace_in(exported.outputMean) - traces.mean(0), axis=1).mean() < 0.3
    states = [sorted(getattr(exported, f"outputState0{state}").getIdSet()) for state in (1, 2, 3)]
    assert sorted(sum(states, [])) == list(range(1, 801))
    true_frames = [np.load(data / "truth.npz")["state"][np.array(ids) - 1].mean() for ids in states]
    assert abs(true_frames[2] - true_frames[0]) > 8 and exported.outputStates.getSize() == 3


def test_the_graph_summaries_and_help_are_complete(project, model, embedded, fitted, exported):
    assert "Residues: 214 amino acids, 0 nucleotides" in model.summary()
    parents = {each.getObjId() for each in project.project.getSourceParents(fitted.outputParticles)}
    assert len(parents) == 2
    graph = project.project.getRunsGraph(refresh=True)
    assert {node.getName() for node in graph.getNode(fitted.strId()).getParents()} == {model.strId(), embedded.strId()}
    for protocol in (model, embedded, fitted, exported):
        assert "ERROR" not in " ".join(protocol.summary() + protocol.methods() + protocol.citations())
        assert "Esteve-Yagüe" in " ".join(protocol.citations()) and len(protocol._methods()) == 1
    for kind in [
        *PROTOCOLS,
        ProtSpectralChainMaps,
        ProtSpectralChainMeasure,
        ProtSpectralChainCompare,
        ProtSpectralChainTilts,
    ]:
        assert all(field.help.get() for _, field in kind().getDefinition().getSection("Input").iterParams())


def test_cryodrgn_output_then_a_subset_with_gaps_and_images_from_another_set(project, data, model, imported):
    small = HOME / "small"
    small.mkdir()
    spectra, kept = np.fft.fft2(mrcfile.read(data / "particles.mrcs")), np.r_[:10, -10:0]
    mrcfile.write(small / "particles.mrcs", np.fft.ifft2(spectra[:, kept][:, :, kept]).real.astype("f"))
    source, latents = imported.outputParticles, np.load(data / "latents.npy")
    # As the cryoDRGN plugin writes it: downsampled images, new ids, and no hasCTF on the set.
    flex = SetOfParticlesFlex.create(imported.getPath(), progName="CryoDRGN")
    flex.copyInfo(source)
    flex.setSamplingRate(2.5 * source.getXDim() / 20)
    for item in source.iterItems(direction="DESC"):
        particle = ParticleFlex(progName="CryoDRGN")
        particle.copyInfo(item)
        particle.setLocation(item.getIndex(), str(small / "particles.mrcs"))
        particle.setZFlex(list(latents[item.getIndex() - 1]))
        flex.append(particle)
    imported._defineOutputs(Particles=flex)
    imported._store()
    embedded = project.run(ProtSpectralChainEmbed, inputParticles=flex, eigenvectors=5)
    subset = project.run(
        ProtSubSet, inputFullSet=embedded.outputParticles, selectIds=True, range="5-200,260-790"
    ).outputParticlesFlex
    fitted = project.launch(project.fit(model, subset, inputImages=source, validation=False))
    rows = 800 - np.array(sorted(subset.getIdSet()))
    assert fitted.outputParticles.getIdSet() == set(rows + 1) and fitted.outputParticles.getXDim() == source.getXDim()
    assert error_of(data, traces_of(fitted.getRunFolder()), rows) < 1.0
    exported = project.run(
        ProtSpectralChainExport, inputParticles=fitted.outputParticles, particleIds="535-603", writeStates=False
    )
    assert exported.outputModels.getIdSet() == {*range(535, 542), 601, 602, 603}
    assert error_of(data, trace_in(exported.outputModels[602]), [601]) < 1.3


def test_forms_say_what_to_do(project, model, imported, embedded, fitted):
    other = project.run(ProtSpectralChainSimulate, count=800, seed=3, pixel_size=4.0).outputParticles
    for protocol, advice in (
        (project.fit(model, embedded.outputParticles, inputImages=other), "Only 0 of the 800"),
        (project.fit(model, other), "do not come from 'compute embedding'"),
        (project.new(ProtSpectralChainEmbed, inputParticles=imported.outputParticles), "carry no latents"),
        (project.new(ProtSpectralChainEmbed, inputParticles=other, eigenvectors=1), "at least 2"),
        (project.new(ProtSpectralChainModel, source=1, modelFile="absent.pdb"), "was not found"),
        (project.new(ProtSpectralChainExport, inputParticles=fitted.outputParticles, particleIds="900"), "1 to 800"),
    ):
        assert advice in " ".join(protocol.validate())
    huge = project.new(ProtSpectralChainExport, inputParticles=fitted.outputParticles)
    assert huge.warnings() == []
    huge.getFigures = lambda: {"model_file_bytes": 4e6}
    assert "800 files, about 3.2 GB" in huge.warnings()[0]


def test_the_engines_refusal_reaches_the_graph(project, data):
    structure = project.run(
        ProtImportPdb, inputPdbData=ProtImportPdb.IMPORT_FROM_FILES, pdbFile=str(data / "model.pdb"), skipChimera=True
    )
    protocol = project.new(ProtSpectralChainModel, inputStructure=structure.outputPdb, chains="Q")
    project.project.launchProtocol(protocol, wait=True)
    assert protocol.isFailed() and "has no chain Q. Choose among: A" in protocol.getErrorMessage()
    assert chain_names(HOME / ODD_FOLDER / "model.pdb") == ["A"]


def test_continue_redoes_a_changed_fit_and_leaves_no_stale_output(project, data, model, imported):
    embedded = project.run(
        ProtSpectralChainEmbed,
        inputParticles=imported.outputParticles,
        source=2,
        inputModel=model.outputModel,
        resolution=8.0,
        eigenvectors=5,
    )
    fitted = project.launch(project.fit(model, embedded.outputParticles, optimiser=1, epochs=1))
    exported = project.run(ProtSpectralChainExport, inputParticles=fitted.outputParticles, particleIds="1-5", states=3)
    before = trace_in(exported.outputMean), fitted.outputParticles[1].getZFlex()
    for protocol, changes in ((fitted, {"optimiser": 0}), (exported, {"particleIds": "2", "states": 2})):
        for name, value in {**changes, "runMode": MODE_RESUME}.items():
            getattr(protocol, name).set(value)
        project.launch(protocol)
    fitted, exported = (project.project.getProtocol(each.getObjId()) for each in (fitted, exported))
    assert error_of(data, traces_of(fitted.getRunFolder())) < 1.2
    np.testing.assert_allclose(
        fitted.outputParticles[1].getZFlex(), read_result(fitted.getRunFolder()).places[0], rtol=1e-5
    )
    assert (
        fitted.outputParticles[1].getZFlex()[0] != before[1][0]
        and np.abs(trace_in(exported.outputMean) - before[0]).max() > 1
    )
    assert exported.outputModels.getIdSet() == {2} and exported.outputState03.getSize() == 0
    assert exported.outputState01.getSize() + exported.outputState02.getSize() == 800
    assert len(list(Path(exported._getExtraPath("models")).glob("*.pdb"))) == 1


def viewer_of(project, protocol):
    viewer = pwem.Domain.findViewers(protocol, DESKTOP_TKINTER)[0](project=project.project, protocol=protocol)
    viewer.setProtocol(protocol)
    return viewer


def test_every_viewer_action_draws_or_explains(project, embedded, fitted, exported):
    shown = {}
    for protocol in (embedded, fitted, exported):
        for name, action in viewer_of(project, protocol)._getVisualizeDict().items():
            (shown[name],) = action(name)
            if hasattr(shown[name], "figure"):
                shown[name].figure.canvas.draw()
                assert np.asarray(shown[name].figure.canvas.buffer_rgba())[..., :3].std() > 10, name
    assert len(shown) == 16 and shown["showReport"].page.stat().st_size > 1e6
    np.testing.assert_array_equal(
        shown["showMotion"].figure.axes[0].lines[0].get_ydata(), read_result(fitted.getRunFolder()).motion
    )
    viewer = viewer_of(project, embedded)
    viewer.zEigenvector.set(40)
    assert "0 to 5" in viewer._getVisualizeDict()["showScatter3D"]()[0].getMessage()


def drawn(view):
    view.figure.canvas.draw()
    return np.asarray(view.figure.canvas.buffer_rgba())[..., :3].std() > 10


def test_measurements_and_a_selection_become_sets_whose_maps_have_halves_and_curves(project, fitted):
    traces, rows = traces_of(fitted.getRunFolder()), np.flatnonzero(read_result(fitted.getRunFolder()).places[:, 0] > 0)
    np.savetxt(HOME / ODD_FOLDER / "selection.txt", rows, "%d")
    form = {"distances": "A:55 to A:169", "selectionFile": str(HOME / ODD_FOLDER / "selection.txt")}
    measured = project.run(ProtSpectralChainMeasure, inputParticles=fitted.outputParticles, **form)
    distance = measured.outputParticles[12].getAttributeValue("_spectralchain_A_55_to_A_169")
    assert distance == pytest.approx(np.linalg.norm(traces[11, 54] - traces[11, 168]), abs=0.01)
    assert measured.outputSelection.getIdSet() == set(rows + 1) and "about a hinge" in measured.summary()[0]
    maps = project.run(ProtSpectralChainMaps, inputParticles=measured.outputSelection)
    (state,), curves = (
        [each.clone() for each in maps.outputStates],
        {each.getObjLabel(): each.getData()[1][:] for each in maps.outputFSCs},
    )
    for volume in (maps.outputVolume, state):
        first, second = (ndimage.gaussian_filter(mrcfile.read(name), 1) for name in volume.getHalfMaps(asList=True))
        assert volume.getSamplingRate() == 2.5 and 0.7 < np.corrcoef(first.ravel(), second.ravel())[0, 1] < 1
    assert maps.getEvidence().states == [len(rows)] and f"to {maps.getEvidence().gain.after:.2f}" in maps.summary()[0]
    assert np.mean(curves["where it moves, motion undone"]) > np.mean(curves["where it moves, uncorrected"])
    actions = {**viewer_of(project, measured)._getVisualizeDict(), **viewer_of(project, maps)._getVisualizeDict()}
    assert all(drawn(actions[name]()[0]) for name in ("showDistributions", "showSelection", "showFSC", "showMatches"))
    assert all(actions[name]()[0].page.stat().st_size for name in ("showMovie", "showMapsReport"))


def test_a_tilt_series_is_fitted_with_a_focus_and_a_known_model_and_its_groups_are_compared(project, trace_models):
    folder = HOME / "series"
    engine(
        "simulate",
        f"--model={trace_models}",
        f"--out={folder}",
        "--count=150",
        "--tilts=5",
        "--snr=0.2",
        "--pixel-size=4",
        "--box=48",
    )
    given = project.run(ProtSpectralChainTilts, setFile=str(folder / "optimisation_set.star")).outputParticles
    last = trace_models.read_text().split("ENDMDL")[-2]
    (folder / "open.pdb").write_text("".join(line for line in last.splitlines(True) if line.startswith("ATOM")))
    known = project.run(ProtImportPdb, inputPdbData=1, pdbFile=str(folder / "open.pdb")).outputPdb
    model = project.run(ProtSpectralChainModel, source=1, modelFile=str(folder / "model.pdb"), inputKnown=[known])
    form = {"source": 1, "latentFile": str(folder / "latents.npy"), "eigenvectors": 4}
    embedded = project.run(ProtSpectralChainEmbed, inputParticles=given, **form).outputParticles
    fitted = project.launch(project.fit(model, embedded, focus="A:122-159", validation=False, refine_poses=False))
    figures, state = fitted.getFigures(), np.load(folder / "truth.npz")["state"]
    assert figures["tilts"] == 750 and figures["focus"] == "A:122-159" and 0.3 < figures["known"][0]["share"] < 0.7
    assert fitted.outputParticles.getSize() == 150 and error_of(folder, traces_of(fitted.getRunFolder())) < 1.5
    groups = [SetOfParticles.create(fitted.getPath(), suffix=name) for name in ("closed", "open")]
    for particle in given.iterItems():
        groups[int(state[particle.getObjId() - 1] > np.median(state))].append(particle)
    fitted._publish([], closed=groups[0], open=groups[1])
    compared = project.run(
        ProtSpectralChainCompare, inputParticles=fitted.outputParticles, inputGroups=[fitted.closed, fitted.open]
    )
    assert compared.summary()[0].startswith("The groups differ")
    assert drawn(*viewer_of(project, compared)._getVisualizeDict()["showShares"]())


def test_a_queue_gets_no_gpu_for_a_cpu_fit_and_a_job_that_it_loses_fails_the_step(project, model, embedded, data):
    assert project.fit(model, embedded.outputParticles).getGpuList() == []
    hosts = Path(project.project.getLocalConfigHosts())
    usual = hosts.read_text()
    hosts.write_text(  # a queue that accepts every job, and runs none
        "[localhost]\nPARALLEL_COMMAND = %_(COMMAND)s\nNAME = lossy\nMANDATORY = False\nSUBMIT_COMMAND = echo 4242\n"
        'SUBMIT_TEMPLATE = %_(JOB_COMMAND)s\nCANCEL_COMMAND = true\nCHECK_COMMAND = true\nQUEUES = {"any": []}\n'
    )
    try:
        project.project._loadHosts(None)
        protocol = project.new(ProtSpectralChainModel, source=1, modelFile=str(data / "model.pdb"))
        protocol._useQueue.set(True)
        protocol.setQueueParams(["any", {"QUEUE_FOR_JOBS": "Y"}])
        project.project.launchProtocol(protocol, wait=True)
    finally:
        hosts.write_text(usual)
        project.project._loadHosts(None)
    assert protocol.isFailed() and "was killed" in protocol.getErrorMessage()


def test_parts_and_missing_density_reach_the_outputs_the_states_and_the_viewer(project):
    folder = HOME / "composed"
    script = f"import specimens, pathlib; specimens.half_bound_with_a_stranger(pathlib.Path({str(folder)!r}))"
    command = ["bash", "-c", f'{Plugin.getPython()} -c "$0"', script]
    subprocess.run(command, env=Plugin.getEngineEnviron(HOME), check=True, cwd=Path(__file__).parent)
    particles = project.imported(folder / "particles.star", 3.5).outputParticles
    model = project.run(ProtSpectralChainModel, source=1, modelFile=str(folder / "model.pdb"))
    form = {"source": 1, "latentFile": str(folder / "latents.npy"), "eigenvectors": 3}
    embedded = project.run(ProtSpectralChainEmbed, inputParticles=particles, **form)
    fitted = project.launch(project.fit(model, embedded.outputParticles))
    with np.load(folder / "truth.npz") as truth:
        holds, stranger = truth["present"][truth["state"], -1], truth["extra"].mean(0)
    chances = np.array([each.getAttributeValue("_spectralchainOccupancy1") for each in fitted.outputParticles])
    assert np.mean((chances > 0.5) == holds) > 0.97 and "Part 1 (B:1-214)" in fitted.summary()[1]
    volume = fitted.outputUnmodelled
    dense = np.argwhere(mrcfile.read(volume.getFileName()).T > 0.3).mean(0) * volume.getSamplingRate()
    assert np.linalg.norm(dense + volume.getShiftsFromOrigin() - stranger) < 3
    exported = project.run(ProtSpectralChainExport, inputParticles=fitted.outputParticles, writeModels=False)
    assert exported.outputState01.getIdSet() == set(np.flatnonzero(chances >= 0.5) + 1)
    assert exported.outputState02.getSize() == np.sum(chances < 0.5)
    actions = viewer_of(project, fitted)._getVisualizeDict()
    assert sum(bar.get_height() for bar in actions["showOccupancy"]()[0].figure.axes[0].patches) == len(holds)
    assert "comes and goes" in actions["showDensity"]()[0].figure.axes[0].get_legend_handles_labels()[1]


@pytest.mark.parametrize(
    ("release", "name", "of_parts"),
    [("first_release", "FirstRelease", "not tested"), ("format_2", "Format2", "No change of composition")],
)
def test_a_project_of_an_earlier_release_opens_shows_and_goes_on(project, release, name, of_parts):
    shutil.move(str(released(release, HOME / name) / name), Path(project.project.path).parent)
    old = Project(name)
    try:
        runs = {type(each): each for each in old.project.getRuns()}
        assert set(runs) == set(PROTOCOLS) and all(each.isFinished() for each in runs.values())
        assert not any("ERROR" in " ".join(each.summary() + each.methods()) for each in runs.values())
        fitted, exported = runs[ProtSpectralChainFit], runs[ProtSpectralChainExport]
        assert fitted.summary()[0].startswith("Motion detected") and fitted.validate() == []
        actions = viewer_of(old, fitted)._getVisualizeDict()
        assert actions["showMotion"]()[0].figure.axes and of_parts in actions["showOccupancy"]()[0].getMessage()
        again = old.run(
            ProtSpectralChainExport,
            inputParticles=fitted.outputParticles,
            particleIds="2",
            states=2,
            relax=release == "format_2",
        )
        change = trace_in(again.outputModels[2]) - trace_in(exported.outputModels[2])
        # Relaxing stops at a tolerance, so on another CPU that release itself ends 0.025 Å from what it stored.
        assert np.sqrt(3 * np.mean(change**2)) < 0.05 if again.relax.get() else np.abs(change).max() < 2e-3
        assert again.outputState01.getIdSet() == exported.outputState01.getIdSet()
    finally:
        os.chdir(project.project.path)


def test_chimerax_opens_the_script_or_is_said_to_be_missing(project, exported, tmp_path, monkeypatch):
    action = viewer_of(project, exported)._getVisualizeDict()["showInChimeraX"]
    monkeypatch.setenv("PATH", str(tmp_path))
    (view,) = action()
    assert isinstance(view, MessageView) and "ChimeraX was not found" in view.getMessage()
    (tmp_path / "chimerax").write_text('#!/bin/sh\necho "$1"\n')
    (tmp_path / "chimerax").chmod(0o755)
    opened = subprocess.run(action()[0]._cmd, shell=True, capture_output=True, text=True).stdout.strip()
    assert Path(opened).read_text().startswith("open trajectory.pdb coordsets true")


def test_the_player_plays_and_shows_a_clicked_particle(project, fitted):
    figure = viewer_of(project, fitted)._getVisualizeDict()["showPlayer"]()[0].figure
    player, values = figure.spectralchain_widgets, read_result(fitted.getRunFolder()).values
    first = player.trace
    player.toggle()
    for _ in range(24):
        player.advance()
    assert player.playing and player.slider.val == 25 and np.linalg.norm(player.trace - first, axis=1).mean() > 3
    row = int(np.argmax(values[:, 2]))
    click = MouseEvent("button_press_event", figure.canvas, *player.embedding.transData.transform(values[row, 1:3]), 1)
    figure.canvas.callbacks.process("button_press_event", click)
    assert figure.axes[0].get_title().startswith(f"Particle id {row + 1} ")
    assert (
        not player.playing and np.linalg.norm(player.trace - traces_of(fitted.getRunFolder())[row], axis=1).mean() < 0.5
    )


def test_the_tutorial_template_runs_from_end_to_end(project):
    (template,) = Plugin().getTemplates()
    template.replaceEnvVariables()
    template.parseContent()
    template.setParamValue("count", "500")
    protocols = list(project.project.loadProtocols(template.createTemplateFile()).values())
    assert [type(each) for each in protocols] == PROTOCOLS[4:] + PROTOCOLS[:4]
    for each in protocols:
        last = project.launch(project.project.getProtocol(each.getObjId()))
    data = protocols[0].getDataFolder()
    assert last.outputModels.getSize() == 20
    assert error_of(data, traces_of(last.getRunFolder())) < 1.3
    written, given = read_relion(data / "particles.star"), read_relion(last.getRunFolder().parent / "particles.star")
    np.testing.assert_allclose(given.shifts, written.shifts, atol=1e-4)


def test_several_gpus_go_through_torchrun(project, model, embedded):
    """With no GPU here the job must fail, and the way it fails shows that each rank was started on CUDA."""
    if shutil.which("nvidia-smi"):
        pytest.skip("needs a machine without a GPU")
    protocol = project.fit(model, embedded.outputParticles, useGpu=True, gpuList="0 1")
    project.project.launchProtocol(protocol, wait=True)
    assert protocol.isFailed() and "--nproc-per-node 2 -m spectralchain" in Path(protocol.getStdoutLog()).read_text()
    assert "The device 'cuda' cannot be used" in protocol.getErrorMessage()


def test_the_engines_environment_can_be_installed(tmp_path):
    script = (
        "import json, pwem; from scipion.install.funcs import Environment; from spectralchain import Plugin;"
        "env = Environment(args=[]); Plugin.defineBinaries(env);"
        "print(json.dumps([str(command._cmd) for target in env._targetList for command in target._commandList]))"
    )
    commands = json.loads(
        subprocess.run(
            [sys.executable, "-c", script], capture_output=True, check=True, cwd=tmp_path
        ).stdout.splitlines()[-1]
    )
    assert any("conda create" in command and "pip install" in command and "'torch" in command for command in commands)
    assert not any("scipion" in requirement for requirement in engine_requirements())
