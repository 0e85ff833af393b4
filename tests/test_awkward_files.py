"""Ordinary files in unusual forms, and what other programs leave behind."""

import shutil

import mrcfile
import numpy as np
import pytest
from helpers import atom_line, cs_fields, save_cs

import spectralchain
from spectralchain.chain.flexibility import residues_in
from spectralchain.cli import main
from spectralchain.output.particle_files import subset_files
from spectralchain.readers.latents import in_particle_order, read_latents
from spectralchain.readers.models import reference_of
from spectralchain.readers.particles import survey_particles
from spectralchain.readers.relion import read_relion, star_blocks
from spectralchain.readers.star import star_text
from spectralchain.readers.structures import read_structure
from spectralchain.runtime.machine import group_limits
from spectralchain.settings import ParticleSettings
from spectralchain.store.ownership import Destination


@pytest.fixture
def job(data, tmp_path):
    """The particles as a cryoSPARC file, beside their stack."""
    shutil.copy(data / "particles.mrcs", tmp_path)
    return save_cs(tmp_path / "J7.cs", cs_fields(read_relion(data / "particles.star"), 2.5))


def test_a_range_starts_at_its_insertion_code(tmp_path):
    names = [(129, " "), (130, " "), (130, "A"), (130, "B"), (131, " "), (132, " ")]
    lines = (
        atom_line("CA", "ALA", "A", name, (3.8 * at, at % 2, 0), code=code) for at, (name, code) in enumerate(names)
    )
    (tmp_path / "model.pdb").write_text("".join(lines))
    reference = reference_of(read_structure(tmp_path / "model.pdb"), "model")
    chosen = [np.flatnonzero(residues_in(reference, item, "")).tolist() for item in ("A:130B-131", "A:129-130A")]
    assert chosen == [[3, 4], [0, 1, 2]]


@pytest.mark.parametrize("encoding, end", [("utf-16", ""), ("utf-8-sig", ""), ("utf-8", "\n")])
def test_argument_files_as_editors_save_them(data, tmp_path, capsys, encoding, end):
    (tmp_path / "arguments.txt").write_text(f"{data / 'model.pdb'}\n{end}", encoding)
    assert main(["inspect", f"@{tmp_path / 'arguments.txt'}"]) == 0 and "214" in capsys.readouterr().out


def test_a_result_group_leads_to_its_particles(job):
    job.with_suffix(".csg").write_text("results:\n  alignments3D:\n    metafile: '>J7.cs'\n    num_items: 800\n")
    facts = spectralchain.inspect(job.with_suffix(".csg"))
    assert (facts["count"], facts["problems"]) == (800, [])


def test_a_subset_names_the_original_images_and_not_a_downsampled_copy(job, tmp_path):
    images = mrcfile.read(tmp_path / "particles.mrcs")
    (tmp_path / "small").mkdir()
    mrcfile.write(tmp_path / "small/particles.mrcs", images[:, ::2, ::2].copy())
    subset_files(job, {"a": np.arange(60)}, ParticleSettings(data_dir=str(tmp_path / "small")))["a.star"](
        tmp_path / "a.star"
    )
    written = read_relion(tmp_path / "a.star")
    assert written.stacks == [str(tmp_path / "particles.mrcs")]
    assert (written.box[0], written.pixel_size[0]) == (images.shape[1], 2.5)


def test_a_table_with_uids_is_matched_by_them(job, tmp_path):
    particles = survey_particles(job, ParticleSettings())
    rows = (f"{row + 0.5},0.25,{particles.uid[row]}\n" for row in reversed(range(800)))
    (tmp_path / "z.csv").write_text("z0,z1,uid\n" + "".join(rows))
    assert in_particle_order(read_latents(tmp_path / "z.csv"), particles)[:3].tolist() == [
        [0.5, 0.25],
        [1.5, 0.25],
        [2.5, 0.25],
    ]


@pytest.mark.parametrize(
    "flag, doses, is_refused",
    [(0, np.zeros(800), False), (0, np.arange(800) % 4 * 3.0, True)],
)
def test_tilt_series_are_told_by_values_and_not_by_columns(data, tmp_path, flag, doses, is_refused):
    blocks = star_blocks(read_relion(data / "particles.star"))
    blocks["particles"].update(rlnGroupName=(np.arange(800) // 4).astype(str), rlnMicrographPreExposure=doses)
    (tmp_path / "a.star").write_text(star_text({"general": {"rlnTomoSubTomosAre2DStacks": np.array([flag])}, **blocks}))
    assert any("tilt series" in each for each in spectralchain.inspect(tmp_path / "a.star")["problems"]) == is_refused


def test_an_interrupted_command_marks_its_folder_until_it_is_repeated(tmp_path):
    def interrupted(_):
        raise KeyboardInterrupt

    def written(path):
        path.write_text("new")

    with pytest.raises(KeyboardInterrupt):
        Destination(tmp_path).write({"a.txt": written, "b.txt": interrupted})
    assert (tmp_path / "UNFINISHED.txt").exists()
    Destination(tmp_path).write({"a.txt": written, "b.txt": written})
    assert sorted(path.name for path in tmp_path.glob("*.txt")) == ["a.txt", "b.txt"]


def test_the_memory_limit_of_an_old_control_group_is_seen(tmp_path):
    (tmp_path / "memory/slurm/job_7").mkdir(parents=True)
    (tmp_path / "memory/slurm/memory.limit_in_bytes").write_text("4000000000\n")
    assert group_limits("5:cpu:/slurm\n4:memory:/slurm/job_7\n", tmp_path) == [4e9]
