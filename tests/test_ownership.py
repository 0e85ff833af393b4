"""No command replaces or deletes a file that spectralchain did not write, and none ever replaces an input."""

import os
import shutil

import numpy as np
import pytest
from helpers import QUICK, copy_of, inputs_of

import spectralchain
from spectralchain.cli import main
from spectralchain.store.ownership import LIST

THEIRS = "the user's own\n"
COMMANDS = {
    "traces.npy": ["export", "--format=npy", "--out=traces.npy"],
    "particle_000001.pdb": ["export", "--select=0-2", "--out=."],
    "mean.pdb": ["trajectory", "--frames=3", "--out=."],
    "consensus_map.mrc": ["trajectory", "--frames=3", "--out=."],
    "states.csv": ["states", "--out=."],
    "state_02.star": ["states", "--out=."],
    "page.html": ["report", "--out=page.html"],
}


@pytest.fixture
def here(tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    return tmp_path / "here"


def quick_run(out, **inputs):
    return spectralchain.run(**inputs, out=out, **{**QUICK, "eigenvectors": 3}, optimiser="sgd", epochs=1)


@pytest.mark.parametrize("name", COMMANDS)
def test_a_users_file_is_replaced_only_with_overwrite(run, here, name, capsys):
    command = [*COMMANDS[name], str(run)]
    (here / name).write_text(THEIRS)
    assert main(command) == 2
    message = capsys.readouterr().err
    assert name in message and "--overwrite" in message
    assert [path.name for path in here.iterdir()] == [name] and (here / name).read_text() == THEIRS
    assert main([*command, "--overwrite"]) == 0 and (here / name).read_bytes() != THEIRS.encode()


@pytest.mark.parametrize("attributes", [True, False], ids=["with attributes", "without"])
def test_empty_files_and_own_output_are_replaced_until_the_user_edits_them(run, here, attributes, monkeypatch):
    if not attributes:
        monkeypatch.delattr(os, "setxattr", raising=False)
    (here / "t.npy").touch()
    for count in (3, 2):
        assert len(np.load(spectralchain.export(run, "t.npy", format="npy", select=f"1-{count}"))) == count
    np.save("t.npy", np.zeros(5))
    with pytest.raises(spectralchain.InputError, match="t.npy: would be replaced"):
        spectralchain.export(run, "t.npy", format="npy", select="1-2")


def test_an_unmarked_file_may_be_written_again_byte_for_byte(run, here, tmp_path):
    shutil.copyfile(
        spectralchain.export(run, tmp_path / "a", select="4") / "particle_000004.pdb", "particle_000004.pdb"
    )
    spectralchain.export(run, here, select="4-5")
    assert (here / "particle_000005.pdb").exists()


def test_states_deletes_only_its_own_leftovers_even_in_a_copied_folder(run, here, tmp_path, capsys):
    assert main(["states", str(run), f"--out={tmp_path}/first", "--states=4"]) == 0
    shutil.copytree(tmp_path / "first", here, symlinks=True, copy_function=shutil.copyfile, dirs_exist_ok=True)
    (here / "state_42.pdb").write_text(THEIRS)
    (here / "state_04.pdb").write_text(THEIRS)
    assert main(["states", str(run), "--out=.", "--states=2", "--overwrite"]) == 0
    assert sorted(path.name for path in here.glob("state_*.pdb")) == [f"state_{n:02d}.pdb" for n in (1, 2, 4, 42)]
    assert len(list(here.glob("state_*.star"))) == 2 and "state_04.pdb, state_42.pdb" in capsys.readouterr().out


def test_inputs_survive_even_overwrite(data, tmp_path, capsys):
    own, run = copy_of(data, tmp_path), tmp_path / "run"
    (own / "map.mrc").rename(own / "consensus_map.mrc")
    (own / "model.pdb").rename(own / "mean.pdb")
    quick_run(run, **inputs_of(own, map=own / "consensus_map.mrc", model=own / "mean.pdb"))
    before = {path: path.read_bytes() for path in own.iterdir() if path.name != LIST}
    assert main(["states", str(run), f"--out={own}", "--overwrite"]) == 0
    assert "open consensus_map.mrc" in (own / "states.cxc").read_text()
    (tmp_path / "link.npy").symlink_to(own / "latents.npy")
    files = [own / "latents.npy", own / "particles.mrcs", tmp_path / "link.npy", run / "fit/result.npz"]
    for command in (["trajectory", f"--out={own}"], *(["export", "--format=npy", f"--out={file}"] for file in files)):
        assert main([*command, str(run), "--overwrite"]) == 2
        assert "is an input" in capsys.readouterr().err
    assert all(path.read_bytes() == content and not path.is_symlink() for path, content in before.items())


@pytest.mark.parametrize(("kind", "name"), [("model", "results/mean.pdb"), ("particles", "fit/refined_poses.star")])
def test_a_run_does_not_replace_its_own_output_when_that_is_its_input(data, run, tmp_path, kind, name):
    again = shutil.copytree(run, tmp_path / "again", symlinks=True)
    with pytest.raises(spectralchain.InputError, match=f"{name}: is an input"):
        quick_run(again, **inputs_of(data, **{kind: again / name}), data_dir=str(data), overwrite=True)
    assert (again / name).read_bytes() == (run / name).read_bytes()


def test_users_files_in_a_run_folder_outlast_refits(data, run, tmp_path):
    again = shutil.copytree(run, tmp_path / "again", symlinks=True)
    for name in ("fit/notes.txt", "results/mean.pdb"):
        (again / name).write_text(THEIRS)
    with pytest.raises(spectralchain.InputError, match="mean.pdb: would be replaced"):
        quick_run(again, **inputs_of(data))
    assert (again / "results/mean.pdb").read_text() == THEIRS
    quick_run(again, **inputs_of(data), seed=1, overwrite=True)
    assert (again / "fit/notes.txt").read_text() == THEIRS and "ATOM" in (again / "results/mean.pdb").read_text()


def test_simulate_keeps_an_edited_file_and_its_own_input(trace_models, here):
    for seed in (0, 1):
        spectralchain.simulate(here, model=trace_models, count=5, seed=seed)
    with pytest.raises(spectralchain.InputError, match="model.pdb: is an input"):
        spectralchain.simulate(here, model=here / "model.pdb", count=5, overwrite=True)
    (here / "particles.star").write_text(THEIRS)
    with pytest.raises(spectralchain.InputError, match="particles.star: would be replaced"):
        spectralchain.simulate(here, model=trace_models, count=5)
