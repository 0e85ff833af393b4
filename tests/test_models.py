import gzip
from functools import partial

import gemmi
import numpy as np
import pytest
from helpers import atom_line, dna
from scipy.spatial import cKDTree

from spectralchain import InputError, inspect
from spectralchain.chain.atoms import all_atoms, rig_of
from spectralchain.chain.beads import beads_of
from spectralchain.chain.build import poses_of
from spectralchain.chain.flexibility import UNLIMITED, chosen_anchors, eigenvector_limits
from spectralchain.chain.frenet import chain_of
from spectralchain.cli import main
from spectralchain.output.coordinates import template_of, usable_format, write_models
from spectralchain.readers.models import reference_of
from spectralchain.readers.structures import read_structure
from spectralchain.settings import ModelSettings


@pytest.fixture
def lines(example_lines):
    """The first 30 residues of the example."""
    return [line for line in example_lines[1:400] if int(line[22:26]) <= 30]


@pytest.fixture
def read(tmp_path):
    def read(content, name="model.pdb", chains=""):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else "".join(content).encode())
        return reference_of(read_structure(tmp_path / name, chains), tmp_path / name)

    return read


def number_of(line):
    return int(line[22:26])


def test_ions_and_ligands_are_no_residues_but_ride_with_the_nearest(read, lines):
    plain = read(lines)
    near = plain.atoms[plain.unit == 9][-1]
    ligand = [
        atom_line(name, "SAH", "A", 301, near + [0.3, 0.3 * step, 0], "HETATM")
        for step, name in enumerate(["N", "CA", "C"])
    ]
    calcium, water = (
        atom_line("CA", "CA", "A", 302, near + 0.2, "HETATM", element="CA"),
        atom_line("O", "HOH", "A", 303, near - 0.2, "HETATM"),
    )
    selenium = [
        line.replace("ATOM  ", "HETATM").replace("MET", "MSE") if number_of(line) == 21 else line for line in lines
    ]
    reference = read([*selenium, *ligand, calcium, water])
    assert np.array_equal(reference.trace, plain.trace) and not reference.segment.any()
    assert reference.carrier[-5:].tolist() == [9] * 5
    assert reference.electrons[-5:].tolist() == [7, 6, 6, 20, 0]


def test_breaks_are_found_by_distance_not_by_numbering(read, lines, tmp_path):
    renumbered = [
        line[:22] + f"{100:4d}{'ABC'[number_of(line) - 5]}" + line[27:] if 5 <= number_of(line) <= 7 else line
        for line in lines
    ]
    reference = read([line for line in renumbered if not 14 <= number_of(line) <= 17])
    assert reference.segment.tolist() == [0] * 13 + [1] * 13
    assert reference.label(5) == "A:100B"
    assert inspect(tmp_path / "model.pdb")["breaks"] == 1


def test_alternate_locations_and_two_types_at_one_position_count_once(read, lines):
    def twice(number, name):
        own = [line for line in lines if number_of(line) == number]
        first = [line[:16] + "A" + line[17:] for line in own]
        return first + [
            line[:16] + "B" + (name or line[17:20]) + line[20:30] + f"{float(line[30:38]) + 0.3:8.3f}" + line[38:]
            for line in own
        ]

    before, between, after = (
        [line for line in lines if low <= number_of(line) <= high] for low, high in ((1, 3), (5, 8), (10, 30))
    )
    reference, plain = read(before + twice(4, "") + between + twice(9, "SER") + after), read(lines)
    assert np.array_equal(reference.trace, plain.trace)
    assert reference.electrons.sum() == plain.electrons.sum() and len(reference.atoms) > len(plain.atoms)


def test_charmm_names_get_their_elements(read, lines):
    charmm = [
        line[:12] + line[13:16] + "  " + line[17:20].replace("LYS", "HSD") + "  " + line[22:66] + "\n" for line in lines
    ]
    reference, plain = read(charmm), read(lines)
    assert np.array_equal(reference.electrons, plain.electrons) and np.array_equal(reference.trace, plain.trace)


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.encode("utf-16"),
        lambda text: ("REMARK Ångström\n" + text).encode("cp1252"),
        lambda text: gzip.compress(text.encode()),
        lambda text: gemmi.read_pdb_string(text).make_mmcif_document().as_string().encode(),
        lambda text: f"MODEL        1\n{text}ENDMDL\nMODEL        2\n{text[:79]}ENDMDL\n".encode(),
    ],
)
def test_a_model_saved_another_way_reads_the_same(read, lines, saved):
    assert np.array_equal(read(saved("".join(lines)), "model").atoms, read(lines).atoms)


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        (lambda text: text.replace(".", ",").encode(), "line 1: columns 31 to 54"),
        (lambda text: "\t".join(text.split(" ")).encode(), "line 1"),
        (lambda text: text[:830].encode(), "line 11.*truncated"),
        (lambda text: gzip.compress(text.encode())[:500], "truncated"),
        (lambda text: b"data_x\nloop_\n_atom_site.id\n_atom_site.Cartn_x\n1\n", "not valid"),
        (lambda text: b"a shopping list", "no atoms"),
    ],
)
def test_a_damaged_model_is_refused(read, lines, saved, message):
    with pytest.raises(InputError, match=f"model.pdb.*{message}"):
        read(saved("".join(lines)))


def test_nucleic_acids_are_traced_by_c1_prime_and_chains_can_be_chosen(read, lines):
    reference = read(lines + dna(8))
    assert reference.nucleic.sum() == 8 and reference.segment.tolist() == [0] * 30 + [1] * 8
    assert np.array_equal(reference.trace[30:], reference.atoms[reference.atom_name == "C1'"])
    assert beads_of(reference).residue[:38].tolist() == list(range(38))
    assert len(read(lines + dna(8), chains="D").trace) == 8
    with pytest.raises(InputError, match="no chain Z. Choose among: A, D"):
        read(lines + dna(8), chains="A,Z")


def test_ranges_set_the_limits_and_the_anchor(read, lines):
    reference = read(lines)
    limits = eigenvector_limits(reference, ModelSettings(flexible="A:5-20", rigid="10 - 11", limit="A:15-16=3"))
    assert (
        limits.tolist() == [1] * 4 + [UNLIMITED] * 5 + [1] * 2 + [UNLIMITED] * 3 + [3] * 2 + [UNLIMITED] * 4 + [1] * 10
    )
    assert chosen_anchors(reference, ModelSettings(anchor="A:7")).tolist() == [6]
    helix = eigenvector_limits(reference, ModelSettings(rigid_secondary=True)) == 1
    assert helix[14:22].all() and not helix[8:11].any()  # the first helix, and the P-loop before it
    with pytest.raises(InputError, match="'B:1-5' matches no residue.*A:1-30"):
        eigenvector_limits(reference, ModelSettings(rigid="B:1-5"))


def test_bonds_keep_their_lengths_when_the_chain_bends(read, lines):
    reference = read(lines + dna(8))
    chain = chain_of(reference.trace, reference.segment, chosen_anchors(reference, ModelSettings()))
    changes = np.random.default_rng(0).normal(0, 0.12, (2, chain.size)) * [[0], [1]]
    still, bent = all_atoms(rig_of(reference, chain), poses_of(chain, changes))
    np.testing.assert_allclose(still, reference.atoms, atol=1e-3)
    first, second = cKDTree(reference.atoms).query_pairs(1.9, output_type="ndarray").T
    stretch = np.linalg.norm(bent[first] - bent[second], axis=1) - np.linalg.norm(still[first] - still[second], axis=1)
    assert np.abs(bent - still).max() > 3
    assert np.abs(stretch[~reference.nucleic[reference.carrier[first]]]).max() < 1e-3
    assert np.abs(stretch).max() < 0.02


def test_a_model_past_the_pdb_formats_limits_is_written_as_mmcif(lines, tmp_path, caplog):
    structure = gemmi.read_pdb_string("".join(lines))
    structure[0][0].name = "Long1"
    template, positions = template_of(structure), reference_of(structure, tmp_path).atoms + 1
    assert usable_format(template, positions, "pdb") == "cif" and "chain names" in caplog.text
    write_models(tmp_path / "out.cif", template, [positions])
    written = reference_of(read_structure(tmp_path / "out.cif"), tmp_path)
    assert set(written.chain_name) == {"Long1"}
    np.testing.assert_allclose(written.atoms, positions, atol=1e-3)


def copy_of(lines, chain="A", shift=0.0, segment=""):
    """Without elements, moved along x."""
    return [
        f"{line[:21]}{chain}{line[22:30]}{float(line[30:38]) + shift:8.3f}{line[38:66]:34}{segment}\n" for line in lines
    ]


def as_cif(lines):
    structure = gemmi.read_pdb_string("".join(lines))
    structure.setup_entities()
    return [structure.make_mmcif_document().as_string()]


@pytest.mark.parametrize(
    ("joined", "names"),
    [
        (lambda a, b: [*a("A"), "END\n", *b("B"), "END\n"], ["A", "B"]),
        (
            lambda a, b: ["MODEL        1\n", *a("A"), "ENDMDL\nEND\nMODEL        1\n", *b("A"), "ENDMDL\nEND\n"],
            ["A", "B"],
        ),
        (lambda a, b: [*a(" "), "END\n", *b(" ")], ["A", "B"]),
        (lambda a, b: [*a(" "), "TER\n", *b(" "), "TER\n"], ["A", "B"]),
        (lambda a, b: a("A") + b("A"), ["A", "B"]),
        (lambda a, b: a(" ", segment="PROA") + b(" ", segment="PROB"), ["PROA", "PROB"]),
        (lambda a, b: a("P", segment="PROA") + b("P", segment="PROB"), ["P", "PROB"]),
        (lambda a, b: as_cif(a("A")) + as_cif(b("A")), ["A", "B"]),
    ],
    ids=["cat", "cat of MODELs", "cat of blanks", "AMBER", "numbers restart", "CHARMM", "VMD", "cat of mmCIF"],
)
def test_subunits_stay_apart_however_they_were_joined_and_read_again_when_written(read, lines, tmp_path, joined, names):
    text = joined(partial(copy_of, lines), partial(copy_of, lines, shift=60))
    reference = read(text)
    assert reference.chain_name[[0, -1]].tolist() == names and reference.segment.tolist() == [0] * 30 + [1] * 30
    assert np.array_equal(reference.electrons, np.tile(read(lines).electrons, 2))
    np.testing.assert_allclose(read(text, chains=names[1]).trace, read(lines).trace + [60, 0, 0])
    read(text)
    template = template_of(read_structure(tmp_path / "model.pdb"))
    for format in (usable_format(template, reference.atoms, "pdb"), "cif"):
        write_models(tmp_path / f"out.{format}", template, [reference.atoms])
        again = read((tmp_path / f"out.{format}").read_bytes(), "again")
        assert np.allclose(again.atoms, reference.atoms) and np.array_equal(again.chain_name, reference.chain_name)


def test_frames_that_are_parted_by_end_are_models_and_no_subunits(read, lines, tmp_path):
    assert len(read([*lines, "END\n", *copy_of(lines, shift=0.5), "END\n"]).trace) == 30
    assert inspect(tmp_path / "model.pdb")["models"] == 2


def minimal_cif(lines, prefix):
    columns = [f"{prefix}_{name}_id" for name in ("atom", "comp", "seq")] + ["Cartn_x", "Cartn_y", "Cartn_z"]
    rows = [" ".join([line[12:16], line[17:20], line[22:26], line[30:38], line[38:46], line[46:54]]) for line in lines]
    return "\n".join(["data_x", "loop_", *(f"_atom_site.{name}" for name in columns), *rows])


@pytest.mark.parametrize(
    "saved",
    [
        lambda lines: [f"{line[:66]:72}1ABC{number:4}\n" for number, line in enumerate(lines, 1)],
        lambda lines: [line.replace("LYS A", "LYSHA").replace("MET A   1", "NMETA   1") for line in lines],
        lambda lines: [line.replace("ATOM", "\x1b[01;31m\x1b[KATOM\x1b[m\x1b[K") for line in lines],
        lambda lines: minimal_cif(lines, "label"),
        lambda lines: minimal_cif(lines, "auth"),
    ],
    ids=["before 1996", "four letters", "grep's colours", "minimal mmCIF", "minimal mmCIF with authors' names"],
)
def test_old_and_minimal_files_give_the_same_model(read, lines, saved):
    reference, plain = read(saved(lines)), read(lines)
    for name in ("atoms", "electrons", "segment", "chain_name", "residue_name", "number"):
        assert np.array_equal(getattr(reference, name), getattr(plain, name)), name


def test_a_column_that_is_needed_is_named(read, lines):
    with pytest.raises(InputError, match="lacks the column _atom_site.Cartn_z"):
        read(minimal_cif(lines, "label").replace("Cartn_z", "other"))


def test_left_aligned_ligands_ions_and_waters_scatter_as_their_elements(read, lines):
    atoms = [
        ("PA", "ATP"),
        ("PB", "ATP"),
        ("NA", "HEM"),
        ("FE", "HEM"),
        ("CAA", "HEM"),
        ("SOD", "SOD"),
        ("Cl-", "Cl-"),
        ("OH2", "TIP3"),
    ]
    extra = [
        f"ATOM  {9000:5} {name:4} {residue:4}A{300 + len(residue + name):4}    {30 + 3 * row:8.3f}{0:8.3f}{0:8.3f}\n"
        for row, (name, residue) in enumerate(atoms)
    ]
    assert sorted(read(lines + extra).electrons[-8:]) == [0, 6, 7, 11, 15, 15, 17, 26]


def test_copies_that_are_only_operators_are_remarked_on_and_can_be_built(lines, tmp_path, capsys):
    remarks = ["REMARK 350 BIOMOLECULE: 1\n", "REMARK 350 APPLY THE FOLLOWING TO CHAINS: A\n"]
    for number, matrix in enumerate((np.eye(3), np.diag([-1, -1, 1])), 1):
        remarks += [
            f"REMARK 350   BIOMT{axis} {number:3}{x:10.6f}{y:10.6f}{z:10.6f}{0:15.5f}\n"
            for axis, (x, y, z) in enumerate(matrix, 1)
        ]
    (tmp_path / "model.pdb").write_text("".join(remarks + lines))
    command = ["model", f"--model={tmp_path}/model.pdb", f"--out={tmp_path}/run"]
    assert main(command) == 0 and "add --assembly" in capsys.readouterr().out
    assert main([*command, "--assembly"]) == 0 and "Warning" not in capsys.readouterr().out
    trace = np.load(tmp_path / "run/model/model.npz")["reference.trace"]
    np.testing.assert_allclose(trace[30:], trace[:30] * [-1, -1, 1])
