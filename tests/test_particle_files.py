"""RELION and cryoSPARC files, and their stacks."""

import gzip
from dataclasses import replace

import mrcfile
import numpy as np
import pytest
from helpers import cs_fields, save_cs, save_split_cs

from spectralchain import InputError, inspect
from spectralchain.output.particle_files import subset_files
from spectralchain.readers.particles import read_particles, survey_particles
from spectralchain.readers.relion import read_relion
from spectralchain.readers.stacks import open_stack, read_map_frame
from spectralchain.readers.star import read_star
from spectralchain.settings import ParticleSettings

OPTICS = """data_optics
loop_
_rlnOpticsGroupName
_rlnOpticsGroup
_rlnImagePixelSize
_rlnMicrographPixelSize
_rlnImageSize
_rlnVoltage
_rlnSphericalAberration
_rlnAmplitudeContrast
_rlnOddZernike
_rlnCtfDataAreCtfPremultiplied
group1 7 1.25 0.6 32 200 2.7 0.1 [1.7,0,2] 1
group7 2 1.50 0.7 32 300 0.01 0.07 [0,0,0] 0
"""
ROWS = """data_particles
loop_
_rlnImageName #1
_rlnOpticsGroup #2
_rlnAngleRot #3
_rlnAngleTilt #4
_rlnAnglePsi #5
_rlnOriginXAngst #6
_rlnOriginYAngst #7
_rlnDefocusU #8
_rlnDefocusV #9
_rlnDefocusAngle #10
000003@Extract/a.mrcs 2 90 0 0 1.5 -3 12000 13000 200
1@Extract/b.mrcs 7 0 -90 0 2.5 0 15000 15000 0
1@Extract/a.mrcs 2 0 0 0 0 0 9000 9000 0
"""
OLD = """data_
loop_
_rlnImageName
_rlnDetectorPixelSize
_rlnMagnification
_rlnAngleRot
_rlnAngleTilt
_rlnAnglePsi
_rlnOriginX
_rlnOriginY
_rlnDefocusU
_rlnDefocusV
_rlnDefocusAngle
_rlnSphericalAberration
2@Extract/a.mrcs 5 25000 0 0 0 1.5 -2 9000 9000 0 2.7
"""


@pytest.fixture
def project(tmp_path):
    """A RELION project whose image i of stack a holds i everywhere. Returns a function that writes its STAR file."""
    (tmp_path / "Extract").mkdir()
    (tmp_path / "Refine3D/job9").mkdir(parents=True)
    for name, offset in (("a", 0), ("b", 10)):
        mrcfile.write(
            tmp_path / f"Extract/{name}.mrcs",
            np.ones((4, 32, 32), "f") * np.arange(offset, offset + 4, dtype="f")[:, None, None],
        )

    def write(content, folder="Refine3D/job9"):
        path = tmp_path / folder / "run_data.star"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


def survey(path, **settings):
    return survey_particles(path, ParticleSettings(**settings))


def problems(path, **settings):
    return " ".join(problem for problem in survey(path, **settings).problems if "Give at least" not in problem)


@pytest.mark.parametrize("text", [OPTICS + ROWS, ROWS + OPTICS], ids=["optics first", "optics last"])
def test_each_particle_gets_its_own_optics_group_by_number(project, text):
    particles = survey(project(text))
    assert particles.pixel_size.tolist() == [1.5, 1.25, 1.5]
    assert particles.optics.voltage_kv.tolist() == [300, 200, 300]
    assert particles.optics.spherical_aberration_mm.tolist() == [0.01, 2.7, 0.01]
    assert particles.optics.treatment.tolist() == [0, 2, 0]
    assert particles.shifts[0].tolist() == [1.5, -3]
    np.testing.assert_allclose(particles.rotations[0], [[0, 1, 0], [-1, 0, 0], [0, 0, 1]], atol=1e-12)
    groups = [particles.optics.groups[number] for number in particles.optics.group_numbers]
    assert [each.odd_zernike for each in groups] == [(0, 0, 0), (1.7, 0, 2), (0, 0, 0)]
    assert not problems(particles.path)


def test_images_are_fetched_by_their_rows_path_and_index(project):
    particles = survey(project(OPTICS + ROWS))
    stacks = [open_stack(type(particles.path)(name)) for name in particles.stacks]
    assert [
        stacks[stack].read(np.array([image]))[0, 5, 5] for stack, image in zip(particles.stack, particles.image)
    ] == [2, 10, 0]
    assert "image 9 of" in problems(project(OPTICS + ROWS.replace("000003", "9")))


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-le"),
        lambda text: ("# größe\n" + text).encode("cp1252"),
        lambda text: ("My particles\n\n" + text.replace(" ", "\t")).encode(),
        lambda text: text.replace("\n", "  \n\n").replace(" 200\n", " 200 # note\n").encode(),
        lambda text: text.replace("000003@Extract/a.mrcs", '"000003@Extract/a.mrcs"').encode(),
        lambda text: gzip.compress(text.encode()),
    ],
)
def test_a_star_file_saved_another_way_reads_the_same(project, saved):
    expected = inspect(project(OPTICS + ROWS))
    assert inspect(project(saved(OPTICS + ROWS))) == expected


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("15000 0\n", "15000 0 4\n", "line 28: 11 values for 10 columns"),
        ("9000 9000 0\n", "90", "line 29: 8 values"),
        ("1.5 -3", "1,5 -3", "line 27: rlnOriginXAngst is '1,5'.*decimal point"),
        ("12000", "nan", "line 27: rlnDefocusU"),
        ("b.mrcs 7", "b.mrcs 3", "line 28: optics group 3"),
        ("000003@", "0@", "counting from 1"),
        ("_rlnImageName", "_rlnOther", "no table has the column rlnImageName"),
    ],
)
def test_a_damaged_star_file_is_refused_with_its_line(project, old, new, message):
    with pytest.raises(InputError, match=f"run_data.star.*{message}"):
        survey(project(OPTICS + ROWS.replace(old, new)))


def test_relion_30_has_shifts_in_pixels_and_nothing_is_guessed(project):
    path = project(OLD)
    assert survey(path).pixel_size.tolist() == [2.0] and survey(path).shifts.tolist() == [[3, -4]]
    assert "--voltage" in problems(path) and "--amplitude-contrast" in problems(path)
    assert not problems(path, voltage=300, amplitude_contrast=0.1)
    path = project(OLD.replace("_rlnMagnification", "_rlnOther"))
    assert "--pixel-size" in problems(path)
    assert survey(path, pixel_size=3.0).shifts.tolist() == [[4.5, -6]]


def test_a_downsampled_stack_gets_its_pixel_size_and_keeps_shifts_in_angstroms(project):
    path = project(OPTICS.replace(" 32 ", " 64 ") + ROWS)
    particles = survey(path)
    assert particles.pixel_size.tolist() == [3, 2.5, 3] and particles.shifts[0].tolist() == [1.5, -3]
    assert "64-pixel images at 1.5 Å" in particles.notes[-1] and "at 3 Å per pixel" in particles.notes[-1]
    assert survey(path, pixel_size=1.5).pixel_size.tolist() == [1.5] * 3


def test_missing_stacks_show_the_stored_path_and_each_place_tried(project, tmp_path):
    path = project(OPTICS + ROWS)
    (tmp_path / "store").mkdir()
    (tmp_path / "Extract").rename(tmp_path / "store/Extract")
    for part in (
        "2 of 2",
        "'Extract/a.mrcs'",
        str(tmp_path / "Extract/a.mrcs"),
        str(path.parent / "a.mrcs"),
        "--data-dir",
    ):
        assert part in problems(path)
    assert not problems(path, data_dir=str(tmp_path / "store"))


def test_two_stacks_of_one_name_are_not_taken_for_one(project):
    path = project(OPTICS + ROWS.replace("Extract/b", "Other/a").replace("Extract/a", "Gone/a"), "Extract")
    assert "Keep the stacks' folders apart" in problems(path)


@pytest.mark.parametrize(
    ("columns", "values"),
    [("_rlnTomoName\n", ["t1"] * 3), ("_rlnGroupName\n_rlnCtfBfactor\n", ["p1 -13", "p1 -26", "p1 -39"])],
)
def test_a_tilt_series_without_its_geometry_is_refused(project, columns, values):
    head, *rows = ROWS.rsplit("\n", 4)[:4]
    path = project(OPTICS + f"{head}\n{columns}" + "".join(f"{row} {value}\n" for row, value in zip(rows, values)))
    with pytest.raises(InputError, match="tilt series"):
        read_particles(path, ParticleSettings())


def test_missing_poses_and_oblong_boxes_are_named(project, tmp_path):
    assert "no 3D poses (rlnAngleTilt missing)" in problems(project(OPTICS + ROWS.replace("AngleTilt", "Other")))
    mrcfile.write(tmp_path / "Extract/a.mrcs", np.zeros((4, 32, 34), "f"), overwrite=True)
    assert "34 x 32 pixels" in problems(project(OPTICS + ROWS))


def test_float16_and_careless_headers_are_read(tmp_path):
    pixels, path = np.random.default_rng(0).normal(size=(5, 16, 16)).astype(np.float16), tmp_path / "stack.mrc"
    mrcfile.write(path, pixels)
    content = bytearray(path.read_bytes())
    content[208:216] = bytes(8)  # no MAP stamp and no machine stamp
    path.write_bytes(content)
    read = open_stack(path).read(np.array([3, 4, 0, 0]))
    assert read.dtype == np.float32 and np.array_equal(read, pixels[[3, 4, 0, 0]])
    path.write_bytes(content[:-600])
    with pytest.raises(InputError, match="truncated.*holds 3 of 5"):
        open_stack(path)


@pytest.mark.parametrize(
    ("field", "value", "centre"), [("origin", (10, -20, 5), [26, -4, 21]), ("nystart", -8, [16, 0, 16])]
)
def test_a_maps_centre_honours_its_header(tmp_path, field, value, centre):
    with mrcfile.new(tmp_path / "map.mrc", np.zeros((16, 16, 16), "f")) as volume:
        volume.voxel_size, volume.header[field] = 2.0, value
    assert read_map_frame(tmp_path / "map.mrc").centre.tolist() == centre


def test_cryosparc_shifts_use_the_alignments_pixel_and_passthrough_joins_by_uid(project, tmp_path):
    expected = read_relion(project(OPTICS + ROWS))
    path = save_split_cs(tmp_path, cs_fields(expected, alignment_pixel=0.8))
    particles = survey(path)
    np.testing.assert_allclose(particles.shifts, expected.shifts)
    np.testing.assert_allclose(particles.rotations, expected.rotations, atol=1e-12)
    assert np.array_equal(particles.optics.defocus, expected.optics.defocus)
    assert particles.image.tolist() == [2, 0, 0] and not problems(path)
    (tmp_path / "J7_passthrough_particles.cs").unlink()
    assert inspect(path)["first_shift"] == [1.5, -3]
    with pytest.raises(InputError, match="blob/path.*passthrough"):
        read_particles(path, ParticleSettings())


def test_a_rotation_vector_is_the_transpose_of_relions_matrix(project, tmp_path):
    fields = cs_fields(read_relion(project(OPTICS + ROWS)), 1.0)
    fields["alignments3D/pose"][0] = [0, 0, np.pi / 2 + 2 * np.pi]
    assert inspect(save_cs(tmp_path / "p.cs", fields))["first_rotation"] == [[0, 1, 0], [-1, 0, 0], [0, 0, 1]]


def test_a_multi_class_job_gives_each_particle_its_best_class(project, tmp_path):
    particles = read_relion(project(OPTICS + ROWS))
    fields = cs_fields(particles, 1.0)
    for number, posterior in enumerate(([0.9, 0.2, 0.6], [0.1, 0.8, 0.4])):
        own = cs_fields(replace(particles, shifts=np.full((3, 2), number + 1.0)), 1.0)
        fields.update(
            {f"alignments_class_{number}/{part}": own[f"alignments3D/{part}"] for part in ("pose", "shift", "psize_A")}
        )
        fields[f"alignments_class_{number}/class_posterior"] = posterior
    path = save_cs(tmp_path / "p.cs", {name: column for name, column in fields.items() if "3D" not in name})
    assert survey(path).shifts[:, 0].tolist() == [1, 2, 1]


@pytest.mark.parametrize(
    ("content", "message"), [(b"\x95CSDAT\0\0", "cryosparc-tools"), (b"\x93NUMPY\1\0", "truncated"), (b"", "empty")]
)
def test_unreadable_cs_files_are_refused(tmp_path, content, message):
    (tmp_path / "p.cs").write_bytes(content)
    with pytest.raises(InputError, match=f"p.cs.*{message}"):
        survey(tmp_path / "p.cs")


def test_a_stack_that_is_larger_than_stated_is_not_taken_as_downsampled(project):
    path = project(OPTICS.replace(" 32 ", " 24 ") + ROWS)
    assert "Downsampling cannot have done that" in problems(path) and not problems(path, pixel_size=1.5)


def test_converted_files_keep_their_export_marks_and_micrographs_ctf_images(project):
    text = ROWS.replace("@", "@>").replace("#10\n", "#10\n_rlnCtfImage\n").replace("0\n1@", "0 a.ctf:mrc\n1@")
    path = project(OPTICS + text.rstrip() + " a.ctf:mrc\n")
    assert not problems(path) and survey(path).image.tolist() == [2, 0, 0]


def test_two_spellings_of_a_stack_are_one_stack_and_a_namesake_gets_a_note(project, tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "Extract")
    particles = survey(project(OPTICS + ROWS.replace("1@Extract/b", "3@./link/a")))
    assert len(particles.stacks) == 1 and particles.image_ids().tolist() == [0, 0, 1]
    assert (
        "'Gone/a.mrcs' was not found"
        in survey(project(OPTICS + ROWS.replace("Extract/a", "Gone/a"), "Extract")).notes[-1]
    )


@pytest.mark.parametrize(("mean", "has_range"), [(128, True), (128, False), (0, True), (0, False)])
def test_bytes_are_read_with_the_sign_that_they_were_written_with(tmp_path, mean, has_range):
    pixels = np.random.default_rng(0).normal(mean, 20, (3, 16, 16)).round()
    with mrcfile.new(tmp_path / "a.mrcs", pixels.astype(int).astype("i1")) as stack:
        stack.header.dmin, stack.header.dmax = (pixels.min(), pixels.max()) if has_range else (0, 0)
    assert np.array_equal(open_stack(tmp_path / "a.mrcs").read(np.arange(3)), pixels)


def test_a_map_lies_where_chimerax_puts_it_packed_or_not(tmp_path):
    with mrcfile.new(tmp_path / "a.map.gz", np.zeros((16, 16, 16), "f"), "gzip") as volume:
        volume.voxel_size, volume.header.origin, volume.header.nxstart = 2.0, (100, 0, 0), 10**6
    assert inspect(tmp_path / "a.map.gz")["shape"] == [16, 16, 16]
    for model, centre in (([20, 15, 15], [16, 16, 16]), ([110, 15, 15], [116, 16, 16])):
        assert read_map_frame(tmp_path / "a.map.gz", np.array(model)).centre.tolist() == centre


def test_a_job_of_many_classes_is_read_and_an_empty_one_is_called_so(project, tmp_path):
    fields = cs_fields(read_relion(project(OPTICS + ROWS)), 1.0)
    fields.update(
        {f"alignments_class_{number}/image_pow_{part}": np.ones(3) for number in range(30) for part in range(16)}
    )
    assert len(survey(save_cs(tmp_path / "p.cs", fields))) == 3
    with pytest.raises(InputError, match="cryoSPARC file with no particles"):
        survey(save_cs(tmp_path / "p.cs", {name: np.asarray(column)[:0] for name, column in fields.items()}))


def test_a_subset_of_a_multi_body_refinement_keeps_its_bodies_rows_in_step(project, tmp_path):
    path = project(OPTICS + ROWS + "data_images_body_1\nloop_\n_rlnImageName\n_rlnAngleRot\na 10\nb 20\nc 30\n")
    subset_files(path, {"part": np.array([0, 2])}, ParticleSettings())["part.star"](tmp_path / "part.star")
    assert read_star(tmp_path / "part.star")[2].rows == ["a 10", "c 30"] and len(survey(tmp_path / "part.star")) == 2
