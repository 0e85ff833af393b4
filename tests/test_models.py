import gzip

import gemmi
import numpy as np
import pytest
from helpers import atom_line
from scipy.spatial import cKDTree

from spectralchain import InputError, inspect
from spectralchain.chain.atoms import all_atoms, rig_of
from spectralchain.chain.beads import beads_of
from spectralchain.chain.build import poses_of
from spectralchain.chain.flexibility import UNLIMITED, chosen_anchors, eigenvector_limits
from spectralchain.chain.frenet import chain_of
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


def dna(count):
    """A helix of sugars and phosphates, with an O3'-P bond between each two."""
    names = ["P", "O5'", "C5'", "C4'", "C3'", "O3'"]
    turn = np.arange(6 * count) * 0.105
    path = np.stack([11 * np.cos(turn) + 60, 11 * np.sin(turn), turn * 5.4 + 0.75 * (np.arange(6 * count) % 2)], 1)
    atoms = []
    for residue, points in enumerate(path.reshape(count, 6, 3), 1):
        inward = ([60, 0, points[4, 2]] - points[4]) / 11
        side = [("C2'", points[4] + 1.5 * inward), ("C1'", points[4] + 3 * inward), ("N9", points[4] + 4.5 * inward)]
        atoms += [atom_line(name, "DA", "D", residue, point) for name, point in [*zip(names, points), *side]]
    return atoms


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
