"""Relaxed models, judged by measures that share no code with the relaxer."""

import gemmi
import numpy as np
import pytest
from helpers import atom_line, dna, stereochemistry
from scipy import sparse
from scipy.spatial.distance import cdist

from spectralchain.analysis.geometry import geometry_of
from spectralchain.analysis.neighbours import pairs_within, within
from spectralchain.analysis.relaxation import Relaxer
from spectralchain.analysis.strain import energy_of
from spectralchain.analysis.topology import topology_of
from spectralchain.chain.atoms import all_atoms, rig_of
from spectralchain.chain.build import poses_of
from spectralchain.chain.frenet import chain_of, core_anchors
from spectralchain.readers.models import reference_of


def relaxer_of(lines):
    structure = gemmi.read_pdb_string("".join(lines))
    reference = reference_of(structure, "model")
    return Relaxer(reference, topology_of(reference, structure[0]))


def bent(reference, spread):
    chain = chain_of(reference.trace, reference.segment, core_anchors(reference.trace, reference.segment))
    changes = np.random.default_rng(0).normal(0, spread, (1, chain.size))
    return all_atoms(rig_of(reference, chain), poses_of(chain, changes))[0]


def relaxed(relaxer, atoms):
    return relaxer.relaxed(atoms, np.ones(len(relaxer.reference.trace)))


@pytest.fixture
def peptide(example_lines):
    return [line for line in example_lines[1:400] if int(line[22:26]) <= 30]


def position_of(line):
    return np.array([float(line[start : start + 8]) for start in (30, 38, 46)])


def test_the_reference_is_left_as_it_is(peptide):
    relaxer = relaxer_of(peptide)
    np.testing.assert_allclose(relaxed(relaxer, relaxer.reference.atoms), relaxer.reference.atoms, atol=1e-3)


def test_the_energys_gradient_is_its_slope(peptide):
    relaxer, rng = relaxer_of(peptide), np.random.default_rng(0)
    home = relaxer.topology.points
    points, step = home + rng.normal(0, 0.3, home.shape), rng.normal(0, 1e-6, home.shape)
    for kind in range(4):
        terms = [relaxer._bonded[0], relaxer._contacts(points, 1.2, np.arange(len(points))), *relaxer._bonded[1:]]
        terms = (
            *(
                (atoms, numbers) if index == kind else (atoms[:0], numbers)
                for index, (atoms, numbers) in enumerate(terms)
            ),
            (home, np.full(len(home), 1e-3)),
        )
        gradient = np.empty_like(points)
        rise = energy_of(points + step, terms, gradient) - energy_of(points - step, terms, gradient)
        energy_of(points, terms, gradient)
        assert rise == pytest.approx(2 * np.sum(gradient * step), rel=1e-3)


def test_nucleic_acids_linked_sugars_hydrogens_and_second_conformers_need_no_files(peptide):
    points = np.array([position_of(line) for line in peptide])
    tip = points[np.argmax(np.linalg.norm(points - points.mean(0), axis=1))]
    outward = (tip - points.mean(0)) / np.linalg.norm(tip - points.mean(0))
    side = np.cross(outward, [0, 0, 1]) / np.linalg.norm(np.cross(outward, [0, 0, 1]))
    chair = [
        tip
        + (2.9 - 1.45 * np.cos(turn)) * outward
        + 1.45 * np.sin(turn) * side
        + 0.25 * np.cos(3 * turn) * np.cross(outward, side)
        for turn in np.arange(6) * np.pi / 3
    ]
    sugar = [atom_line(f"C{number + 1}", "NAG", "A", 401, point, "HETATM") for number, point in enumerate(chair)]
    hydrogen = atom_line("H4", "NAG", "A", 401, chair[3] + outward, "HETATM")
    split = [
        each for line in peptide for each in
        ([line[:16] + "A" + line[17:], f"{line[:16]}B{line[17:30]}{float(line[30:38]) + 0.4:8.3f}{line[38:]}"]
         if int(line[22:26]) == 8 and line[13:15] == "CB" else [line])
    ]  # fmt: skip
    relaxer = relaxer_of([*split, *sugar, hydrogen, *dna(8)])
    reference, carried = relaxer.reference, bent(relaxer.reference, 0.1)
    model, heavy = relaxed(relaxer, carried), reference.electrons > 0
    before, after = (stereochemistry(reference.atoms[heavy], each[heavy]) for each in (carried, model))
    assert before["worst_angle"] > 15 > after["worst_angle"] and after["bonds"] < 0.02
    assert after["clashes"] == after["inverted"] == 0
    assert np.sqrt(3 * np.mean((model - carried)[reference.is_trace] ** 2)) < 0.5
    light = np.argmax(reference.atom_name == "H4")
    assert np.linalg.norm(model[light] - model[light - 3]) == pytest.approx(1, abs=0.01)
    first, second = np.flatnonzero((reference.atom_name == "CB") & (reference.unit == 7))
    assert np.linalg.norm(model[first] - model[second]) < 0.8  # conformers do not repel each other
    found = geometry_of(relaxer.topology, carried * [-1, 1, 1])
    assert found.inverted > 25 and found.worst_angle == pytest.approx(before["worst_angle"], abs=1)


def test_a_disulfide_keeps_its_angles_when_its_cysteines_are_pulled():
    half = [("N", 5.2, 2.0, 0.9), ("CA", 3.8, 2.1, 0.5), ("CB", 2.2 + 1.0, 0.75, 0.1), ("SG", 1.45, 0.75, -0.4)]
    lines = [
        atom_line(name, "CYS", chain, 1, np.array(at) * sign + [0.43 * -sign[0], 0, 0] - [0, 0.75 * sign[1], 0])
        for chain, sign in (("A", np.array([1, 1, 1])), ("B", np.array([-1, -1, 1])))
        for name, *at in half
    ]
    relaxer = relaxer_of([*lines, atom_line("CA", "GLY", "C", 1, [20, 0, 0])])
    reference = relaxer.reference
    model = relaxed(relaxer, reference.atoms + (reference.unit == 1)[:, None] * [-0.6, 0.9, 0.5])
    found = stereochemistry(reference.atoms, model)
    assert found["worst_angle"] < 5 and np.linalg.norm(model[3] - model[7]) == pytest.approx(2.04, abs=0.02)


def test_a_bare_trace_keeps_its_steps_and_loses_its_overlaps(peptide):
    relaxer = relaxer_of([line for line in peptide if " CA " in line])
    trace = relaxer.reference.atoms
    squeezed = np.where(np.arange(30)[:, None] == 29, trace[25] + 0.5 * (trace[29] - trace[25]), trace)
    model = relaxed(relaxer, squeezed)
    steps = [np.linalg.norm(np.diff(each, axis=0), axis=1) for each in (trace, model)]
    assert np.abs(steps[0] - steps[1]).max() < 0.02 and np.linalg.norm(model[29] - model[25]) > 3.4


@pytest.mark.parametrize("spread", [0.0, 1.0, 12.0, 3000.0])
def test_the_cells_find_the_same_neighbours_as_all_distances_do(spread):
    rng = np.random.default_rng(0)
    points = rng.normal(0, spread, (30, 1, 3)) * [1, 1, 0.1] + rng.normal(0, min(spread, 2), (30, 10, 3))
    points, some = points.reshape(-1, 3), rng.random(300) < 0.1
    near, exempt, among = cdist(points, points) <= 4, rng.random((300, 300)) < 0.1, np.flatnonzero(~some)
    exempt |= exempt.T
    assert np.array_equal(within(points, some, 4.0), near[some].any(0))
    expected = np.argwhere(np.triu(near & ~exempt & ~some & ~some[:, None], 1))
    assert sorted(pairs_within(points, among, 4.0, sparse.csr_matrix(exempt)).tolist()) == expected.tolist()
