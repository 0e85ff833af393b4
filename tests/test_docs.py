"""The manual's commands and its Python example are run, and its links are followed."""

import pickle
import re
import shlex
import shutil

import numpy as np
import pytest
from helpers import ROOT, cs_fields, error_of, save_cs, save_split_cs

import spectralchain
from spectralchain.cli import build_parser, main
from spectralchain.readers.relion import read_relion

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def commands(page):
    """The arguments of each spectralchain command in the page's shell blocks."""
    text = "".join(blocks(page, "sh")).replace("\\\n", " ")
    return [shlex.split(rest, comments=True) for rest in re.findall(r"(?:^|-m )spectralchain (.*)", text, re.MULTILINE)]


def test_the_tutorial_and_the_python_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    steps = commands(ROOT / "docs/tutorial.md")
    assert [main(step) for step in steps] == [0] * len(steps) and len(steps) >= 7
    assert error_of(tmp_path / "data", np.load("traces.npy")) < 1.1
    (example,), names = blocks(ROOT / "docs/python.md", "python"), {}
    exec(example, names)
    assert np.array_equal(names["traces"], np.load("traces.npy")) and names["summary"]["motion_detected"]


def test_the_commands_for_each_kind_of_input(data, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(data, tmp_path / "project"))
    project, latents = tmp_path / "project", np.load(data / "latents.npy")
    for folder in ("Refine3D/job012", "J7", "J9", "cryodrgn_out"):
        (project / folder).mkdir(parents=True)
    shutil.copy("particles.star", "Refine3D/job012/run_data.star")
    shutil.copy("map.mrc", "Refine3D/job012/run_class001.mrc")
    fields = cs_fields(read_relion(data / "particles.star"), 2.5)
    save_split_cs(project / "J7", fields)
    modes = {f"components_mode_{k}/value": column for k, column in enumerate(latents.T)}
    save_cs(project / "J9/J9_particles.cs", {"uid": fields["uid"], **modes})
    (project / "cryodrgn_out/z.pkl").write_bytes(pickle.dumps(latents[100:]))
    (project / "kept.pkl").write_bytes(pickle.dumps(np.arange(100, 800)))
    runs = commands(ROOT / "docs/inputs.md")
    assert len(runs) == 3
    for arguments in runs:
        assert main([*arguments, "--resolution=9", "--eigenvectors=4", "--no-validation"]) == 0
        traces = spectralchain.traces(arguments[arguments.index("--out") + 1])
        assert error_of(data, traces[100:], slice(100, None)) < 1.3


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_flags_and_links_are_real(page):
    parser = build_parser()
    for arguments in commands(page):
        assert parser.parse_args(arguments).command == arguments[0]
    helps = "".join(each.format_help() for each in parser._subparsers._group_actions[0].choices.values())
    of_other_programs = {"--devel", "--nproc-per-node", "--small", "--case", "--figure"}
    known = set(re.findall(r"--[a-z-]+", helps)) | of_other_programs
    assert set(re.findall(r"`(--[a-z-]+)", page.read_text())) <= known
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target
