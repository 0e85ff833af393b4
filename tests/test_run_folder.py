"""Resuming, redoing, locking, and what must never be destroyed."""

import json
import os
import resource
import shutil
import signal
import socket
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest
from helpers import QUICK, inputs_of
from noise import likelihood_of_noise

import spectralchain
from spectralchain.chain.beads import beads_of
from spectralchain.cli import main
from spectralchain.fit.fields import zero_fields
from spectralchain.fit.rounds import refit_fields
from spectralchain.fit.springs import network_of
from spectralchain.fit.task import Task
from spectralchain.method import order
from spectralchain.readers.models import reference_of
from spectralchain.readers.structures import read_structure
from spectralchain.runtime.parallel import Team
from spectralchain.store.folder import claimed
from spectralchain.workflow.job import FolderJournal

STAGES = ("model", "embedding", "fit")


def arguments(data, out, **other):
    return ["run", *(f"--{name}={value}" for name, value in {**inputs_of(data), **QUICK, "out": out, **other}.items())]


def start(*command, **options):
    return subprocess.Popen(
        [sys.executable, *command], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
    )


def wait_for(path, process):
    while not path.exists():
        assert process.poll() is None, process.stdout.read()
        time.sleep(0.01)


def stamps(run):
    return {name: (run / name / "stage.json").stat().st_mtime_ns for name in STAGES}


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.name != "run.log"}


@pytest.fixture
def again(run, tmp_path):
    return shutil.copytree(run, tmp_path / "again")


def test_the_folder_has_a_version_its_settings_and_no_pickles(run):
    assert json.loads((run / "run.json").read_text())["format"] == 2
    assert json.loads((run / "fit/stage.json").read_text())["settings"]["resolution"] == 8
    for path in run.rglob("*.npz"):
        assert all(array.dtype != object for array in np.load(path, allow_pickle=False).values())


def test_a_newer_format_is_refused(again):
    (again / "run.json").write_text('{"format": 3}')
    with pytest.raises(spectralchain.InputError, match="format version 3.*Update"):
        spectralchain.traces(again)


@pytest.mark.parametrize(
    ("change", "redone"),
    [
        ({"threads": 1}, []),
        ({"epochs": 1, "optimiser": "sgd"}, ["fit"]),
        ({"rigid": "A:1-9"}, ["model", "fit"]),
        ({"eigenvectors": 3}, ["embedding", "fit"]),
    ],
)
def test_a_change_redoes_exactly_the_stages_that_depend_on_it(data, again, change, redone):
    before = stamps(again)
    assert main(arguments(data, again, **change)) == 0
    assert [name for name in STAGES if stamps(again)[name] != before[name]] == redone
    assert sorted(path.name for path in again.glob("replaced/*")) == sorted(redone)


def test_a_fit_older_than_its_embedding_is_not_exported(data, again, tmp_path, capsys):
    np.save(tmp_path / "z.npy", -np.load(data / "latents.npy"))
    assert main(["embed", f"--particles={data}/particles.star", f"--latents={tmp_path}/z.npy", f"--out={again}"]) == 0
    assert main(["export", str(again), "--out", str(tmp_path / "out")]) == 2
    assert "older than" in capsys.readouterr().err and "verdict" not in (again / "summary.json").read_text()


def test_the_stages_one_by_one_give_the_same_result(data, run, tmp_path):
    particles, out = f"--particles={data}/particles.star", f"--out={tmp_path}"
    assert main(["model", f"--model={data}/model.pdb", f"--map={data}/map.mrc", out]) == 0
    assert main(["embed", particles, f"--latents={data}/latents.npy", "--eigenvectors=6", out]) == 0
    assert main(["fit", particles, "--resolution=8", out]) == 0
    assert np.array_equal(spectralchain.traces(tmp_path), spectralchain.traces(run))


def test_another_runs_folder_and_a_foreign_folder_are_left_alone(data, trace_models, again, tmp_path, capsys):
    other = spectralchain.simulate(tmp_path / "other", model=trace_models, count=60, seed=1)
    for inputs, out, message in ((other, again, "holds another run"), (data, other, "not a run")):
        before = contents(out)
        assert main(arguments(inputs, out)) == 2
        assert message in capsys.readouterr().err and contents(out) == before


def test_two_runs_cannot_write_one_folder(data, tmp_path):
    with claimed(tmp_path), pytest.raises(spectralchain.InputError, match="another run is writing"):
        spectralchain.run(**inputs_of(data), out=tmp_path)


def test_bad_input_exits_with_one_message_and_makes_no_folder(data, tmp_path):
    process = start("-m", "spectralchain", *arguments(data, tmp_path / "run", model=tmp_path / "absent.pdb"))
    (message,) = process.communicate()[0].splitlines()
    assert process.returncode == 2 and "absent.pdb: cannot be read" in message and not (tmp_path / "run").exists()


def test_a_write_that_fails_as_on_a_full_disk_loses_nothing(data, run, again, tmp_path):
    def limit():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000))

    (tmp_path / "traces.npy").write_text("earlier")
    for command in (
        arguments(data, again, eigenvectors=5),
        ["export", again, "--format=npy", f"--out={tmp_path}/traces.npy"],
    ):
        process = start("-m", "spectralchain", *command, preexec_fn=limit)
        output = process.communicate()[0]
        assert process.returncode == 2 and "Free some space" in output and "Traceback" not in output
    assert (tmp_path / "traces.npy").read_text() == "earlier"
    assert np.array_equal(spectralchain.traces(again), spectralchain.traces(run))


def test_a_killed_run_resumes_to_the_same_result(data, run, tmp_path):
    for checkpoint in ("half-2", "particles-first"):
        process = start("-m", "spectralchain", *arguments(data, tmp_path))
        wait_for(tmp_path / f"fit.partial/checkpoints/{checkpoint}.npz", process)
        process.kill()
        process.communicate()
    assert main(arguments(data, tmp_path)) == 0
    assert "Resuming from the checkpoint 'particles first'" in (tmp_path / "run.log").read_text()
    assert np.array_equal(spectralchain.traces(tmp_path), spectralchain.traces(run))


def test_a_run_without_latents_resumes_on_the_domains_that_it_had_found(data, tmp_path, monkeypatch, no_plots):
    def interrupt(*_):
        raise KeyboardInterrupt

    inputs = {**inputs_of(data, latents=None), **QUICK}
    spectralchain.run(**inputs, out=tmp_path / "whole")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(order, "warped_if_better", interrupt)
        spectralchain.run(**inputs, out=tmp_path / "resumed")
    monkeypatch.setattr(order, "docked_domains", lambda *_: pytest.fail("The search was repeated."))
    spectralchain.run(**inputs, out=tmp_path / "resumed")
    assert np.array_equal(*(spectralchain.traces(tmp_path / name) for name in ("whole", "resumed")))


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


def test_a_refit_resumes_from_a_checkpoint_of_more_rounds_than_it_has(trace_models, tmp_path):
    reference = reference_of(read_structure(trace_models), trace_models)
    beads = beads_of(reference)
    scene, rows = likelihood_of_noise(beads.weights).scene, np.arange(20)
    network = network_of(beads, reference.segment, 0 * reference.segment, reference.nucleic)
    task = Task(scene, network, np.ones((20, 1), np.float32), rows[5:], rows[:5], 0)
    journal = FolderJournal(tmp_path, Team())
    journal.keep("refit", replace(zero_fields(task), rounds=4))
    resumed = refit_fields(task, zero_fields(task), "refit", journal, 2)
    assert resumed.settled and resumed.rounds == 5


def test_two_ranks_end_where_one_does(data, run, tmp_path):
    launcher = [
        "-m",
        "torch.distributed.run",
        "--master-addr=127.0.0.1",
        f"--master-port={free_port()}",
        "--nproc-per-node=2",
    ]
    process = start(
        *launcher, "-m", "spectralchain", *arguments(data, tmp_path), env={**os.environ, "GLOO_SOCKET_IFNAME": "lo"}
    )
    output = process.communicate(timeout=300)[0]
    assert process.returncode == 0, output
    assert "400 images" in output and output.count("Motion detected") == 1
    assert np.linalg.norm(spectralchain.traces(tmp_path) - spectralchain.traces(run), axis=2).mean() < 0.05


def test_a_rank_that_dies_ends_the_job_with_a_message(data, tmp_path):
    job = {
        **os.environ,
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(free_port()),
        "WORLD_SIZE": "2",
        "GLOO_SOCKET_IFNAME": "lo",
    }
    leader, other = (
        start("-m", "spectralchain", *arguments(data, tmp_path, threads=1), env={**job, "RANK": rank}) for rank in "01"
    )
    wait_for(tmp_path / "fit.partial/checkpoints/half-1.npz", leader)
    other.kill()
    other.communicate()
    output = leader.communicate(timeout=120)[0]
    assert leader.returncode == 1 and "Lost contact with another process" in output and "Traceback" not in output
