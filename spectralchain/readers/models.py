"""From a structure to the reference: which residues are polymer, where it breaks, and what rides with what."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import gemmi
import numpy as np
from scipy.spatial import cKDTree

from spectralchain.errors import InputError
from spectralchain.readers.limits import LARGEST_NUMBER, MOST_RESIDUES
from spectralchain.records import Reference

LONGEST_CA_STEP = 4.5  # Å
_LONGEST_SUGAR_STEP = 10.0  # Å between C1' atoms, for models without phosphates
_LONGEST_LINK = 2.5  # Å: a peptide or phosphodiester bond, generously
_WATER = {"HOH", "WAT", "DOD", "H2O", "TIP", "TIP3", "TIP4", "SOL", "SPC", "T3P", "T4P", "TP3", "OPC"}


@dataclass
class _Residue:
    chain: str
    source: gemmi.Residue
    positions: dict[str, np.ndarray]  # each atom's first alternate location

    @property
    def nucleic(self) -> bool:
        return "CA" not in self.positions

    @property
    def trace(self) -> np.ndarray | None:
        if self.source.name in ("CA", "CAL"):  # calcium
            return None
        return self.positions.get("C1'" if self.nucleic else "CA")

    @property
    def is_standard(self) -> bool:
        known = gemmi.find_tabulated_residue(self.source.name)
        declared = self.source.entity_type
        if known is None or not (known.is_nucleic_acid() if self.nucleic else known.is_amino_acid()):
            return False
        free = self.source.het_flag == "H" or declared == gemmi.EntityType.NonPolymer
        return known.is_standard() and not free


def _plain_name(atom: gemmi.Atom) -> str:
    return atom.name.replace("*", "'").upper()


def _near(first: np.ndarray | None, second: np.ndarray | None, limit: float) -> bool:
    return first is not None and second is not None and bool(np.linalg.norm(first - second) <= limit)


def _bonded(before: _Residue, after: _Residue) -> bool:
    """Whether two residues are covalent neighbours in one chain."""
    if before.chain != after.chain:
        return False
    for tail, head in (("C", "N"), ("O3'", "P")):
        if tail in before.positions and head in after.positions:
            return _near(before.positions[tail], after.positions[head], _LONGEST_LINK)
    bare = len(before.positions) < 4 and len(after.positions) < 4
    return bare and _near(before.trace, after.trace, _LONGEST_SUGAR_STEP if before.nucleic else LONGEST_CA_STEP)


def _continues(before: _Residue, after: _Residue) -> bool:
    if before.chain != after.chain or before.nucleic != after.nucleic or _near(before.trace, after.trace, 0.1):
        return False
    if not before.nucleic:
        return _near(before.trace, after.trace, LONGEST_CA_STEP)
    if "O3'" in before.positions and "P" in after.positions:
        return _bonded(before, after)
    return _near(before.trace, after.trace, _LONGEST_SUGAR_STEP)


def _mend_element(atom: gemmi.Atom, residue: gemmi.Residue, polymer: bool) -> None:
    """Without an element column, CHARMM's left-aligned CA, CD, NE and HG are read as metals and gases."""
    letter = atom.name.lstrip("0123456789")[:1].upper()
    misread = polymer and residue.het_flag != "H" and atom.element.name not in ("D", "Se")
    if letter and letter in "HCNOSP" and (misread or atom.element.atomic_number == 0 or atom.element.name == "X"):
        atom.element = gemmi.Element(letter)


def _residues(model: gemmi.Model) -> tuple[list[_Residue], list[tuple[int, gemmi.Residue]]]:
    """One entry for each position, and every gemmi residue with its entry: a position may hold two types."""
    residues: list[_Residue] = []
    members = []
    for chain in model:
        for residue in chain:
            last = residues[-1] if residues else None
            same_place = last is not None and last.chain == chain.name and last.source.seqid == residue.seqid
            if not (same_place and all(atom.has_altloc() for atom in residue)):
                residues.append(_Residue(chain.name, residue, {}))
            for atom in residue:
                residues[-1].positions.setdefault(_plain_name(atom), np.array(atom.pos.tolist()))
            members.append((len(residues) - 1, residue))
    return residues, members


def reference_of(structure: gemmi.Structure, path: Path) -> Reference:
    """The first model as a reference. Elements that the file left out are filled in, in the structure too."""
    residues, members = _residues(structure[0])
    links = [False, *map(_bonded, residues, residues[1:]), False]
    polymer = [
        index
        for index, residue in enumerate(residues)
        if residue.trace is not None and (residue.is_standard or links[index] or links[index + 1])
    ]
    if not 3 <= len(polymer) <= MOST_RESIDUES:
        raise InputError(
            f"{path}: has {len(polymer)} polymer residues with a CA or C1' atom. "
            f"Give a protein or nucleic acid of 3 to {MOST_RESIDUES:,} residues."
        )
    unit_of = np.arange(len(residues)) + len(polymer)
    unit_of[polymer] = np.arange(len(polymer))
    sites, seen = [], set()
    for index, residue in members:
        for atom in residue:
            _mend_element(atom, residue, unit_of[index] < len(polymer))
            name = _plain_name(atom)
            repeated = (index, name) in seen and (atom.has_altloc() or name in ("CA", "C1'"))
            if repeated and not atom.has_altloc() and unit_of[index] < len(polymer):
                raise InputError(
                    f"{path}: residue {residues[index].chain}:{residue.seqid} has two {name} atoms. "
                    "Give each chain a name of its own, or each conformation a MODEL record."
                )
            scatters = not (repeated or atom.is_hydrogen() or residue.name in _WATER)
            seen.add((index, name))
            is_trace = (
                not repeated and unit_of[index] < len(polymer) and name == ("C1'" if residues[index].nucleic else "CA")
            )
            sites.append((atom.pos.tolist(), name, unit_of[index], is_trace, atom.element.atomic_number * scatters))
    atoms, atom_name, unit, on_trace, electrons = (np.array(column) for column in zip(*sites))
    if not np.all(np.abs(atoms) < LARGEST_NUMBER):
        raise InputError(f"{path}: some coordinates are not numbers. Write them with decimal points.")
    kept = [residues[index] for index in polymer]
    return Reference(
        trace=np.array([residue.trace for residue in kept]),
        segment=np.cumsum([0, *(not joined for joined in map(_continues, kept, kept[1:]))]),
        nucleic=np.array([residue.nucleic for residue in kept]),
        chain_name=np.array([residue.chain for residue in kept]),
        number=np.array([residue.source.seqid.num or 0 for residue in kept]),
        insertion=np.array([residue.source.seqid.icode.strip() for residue in kept]),
        residue_name=np.array([residue.source.name for residue in kept]),
        atoms=atoms,
        atom_name=atom_name,
        carrier=_carriers(atoms, unit, len(kept)),
        unit=unit,
        is_trace=on_trace,
        electrons=electrons.astype(float),
    )


def _carriers(atoms: np.ndarray, unit: np.ndarray, polymer_count: int) -> np.ndarray:
    """A ligand rides, whole, with the residue that it comes closest to."""
    own, riders = np.flatnonzero(unit < polymer_count), np.flatnonzero(unit >= polymer_count)
    carrier_of_unit = np.arange(unit.max() + 1)
    if len(riders):
        distance, nearest = cKDTree(atoms[own]).query(atoms[riders])
        order = np.argsort(distance, kind="stable")
        ligands, closest = np.unique(unit[riders][order], return_index=True)
        carrier_of_unit[ligands] = unit[own[nearest[order[closest]]]]
    return carrier_of_unit[unit]


def model_facts(reference: Reference) -> dict[str, int | list[str]]:
    amino = np.flatnonzero(~reference.nucleic)
    steps = np.linalg.norm(np.diff(reference.trace[amino], axis=0), axis=1)
    same_chain = reference.chain_name[amino][1:] == reference.chain_name[amino][:-1]
    names = list(dict.fromkeys(map(str, reference.chain_name)))
    return {
        "amino_acids": len(amino),
        "nucleotides": int(reference.nucleic.sum()),
        "chains": len(names),
        "chain_names": names,
        "breaks": int(np.sum(same_chain & (steps > LONGEST_CA_STEP))),
        "segments": int(reference.segment[-1]) + 1,
        "atoms": len(reference.atoms),
    }
