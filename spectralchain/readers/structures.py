"""PDB and mmCIF files to gemmi structures."""

from __future__ import annotations

import logging
import re
from pathlib import Path

import gemmi
import numpy as np

from spectralchain.errors import InputError
from spectralchain.readers.elements import element_of
from spectralchain.readers.limits import MOST_ATOMS, MOST_RESIDUES, too_large_a_model
from spectralchain.readers.pdb import free_name, read_pdb
from spectralchain.readers.text import read_text

log = logging.getLogger(__name__)
_END, _BLOCK = re.compile(r"^END(?: .*)?$", re.MULTILINE), re.compile(r"^(?=data_)", re.MULTILINE | re.IGNORECASE)
_NEEDED = ("Cartn_x", "Cartn_y", "Cartn_z", "label_atom_id", "label_comp_id", "label_seq_id")


def read_structure(path: Path, chains: str = "", assembly: bool = False, whole: bool = True) -> gemmi.Structure:
    """Every model of a file, whose format is told from its content. `chains` is a comma-separated choice.

    With `assembly`, the copies of those chains that the file gives as operators are built. Unless `whole`, only the
    first of several files that were joined is read.
    """
    text = read_text(path, MOST_ATOMS * 6 // 5, too_large_a_model(path)).replace("\xa0", " ")
    text = re.sub(r"\x1b\[[\d;]*[mK]", "", text).encode("ascii", "replace").decode()  # grep's colours
    is_cif = bool(re.search(r"^\s*_atom_site\.", text, re.MULTILINE))
    if not is_cif and text.count(" CA ", 0, (text + "\nEND").index("\nEND")) > 2 * MOST_RESIDUES:
        raise too_large_a_model(path)
    try:
        parts = [
            each
            for each in (_cif_parts if is_cif else _pdb_parts)(path, text)
            if len(each) and each[0].count_atom_sites()
        ]
    except (RuntimeError, ValueError, IndexError) as error:
        cause = re.sub(r"^(string|data):", "line ", str(error))
        raise InputError(f"{path}: is truncated or not valid PDB or mmCIF ({cause}). Copy or save it again.") from error
    if not parts:
        raise InputError(f"{path}: holds no atoms. Give a PDB or mmCIF model.")
    structure = parts[0]
    for other in parts[1:] if whole else ():
        _join(path, structure, other)
    if chains.strip():
        _keep_chains(path, structure, set(re.split(r"[,\s]+", chains.strip(" ,"))))
    if assembly:
        _build_copies(path, structure)
    if structure[0].count_atom_sites(gemmi.Selection("//*/*/CA,C1'")) > 2 * MOST_RESIDUES:  # with alternate locations
        raise too_large_a_model(path)
    return structure


def _pdb_parts(path: Path, text: str) -> list[gemmi.Structure]:
    parts, line = [], 1
    for part in _END.split(text):
        parts.append(read_pdb(path, part, line))
        line += part.count("\n")
    return parts


def _completed(path: Path, block: gemmi.cif.Block) -> gemmi.cif.Block:
    """With the columns that gemmi asks for but a model can do without."""
    tags = {tag.partition(".")[2].lower() for tag in block.find_mmcif_category("_atom_site.").tags}
    if {
        "id",
        "type_symbol",
        "label_alt_id",
        "label_asym_id",
        "occupancy",
        "b_iso_or_equiv",
        *map(str.lower, _NEEDED),
    } <= tags:
        return block
    columns = {name.lower(): values for name, values in block.get_mmcif_category("_atom_site.", raw=True).items()}
    for name in ("atom_id", "comp_id", "seq_id", "asym_id"):
        if f"auth_{name}" in columns:
            columns.setdefault(f"label_{name}", columns[f"auth_{name}"])
    if missing := [name for name in _NEEDED if name.lower() not in columns]:
        raise InputError(f"{path}: lacks the column _atom_site.{missing[0]}. Save it again from a molecular viewer.")
    names = [(atom.strip("\"'"), residue) for atom, residue in zip(columns["label_atom_id"], columns["label_comp_id"])]
    columns.setdefault("type_symbol", [element_of(*each) for each in names])
    columns.setdefault("id", [str(number + 1) for number in range(len(names))])
    for name, value in (("label_alt_id", "."), ("label_asym_id", "A"), ("occupancy", "1"), ("b_iso_or_equiv", "0")):
        columns.setdefault(name, [value] * len(names))
    block.set_mmcif_category("_atom_site.", columns, raw=True)
    return block


def _cif_parts(path: Path, text: str) -> list[gemmi.Structure]:
    parts, line = [], 0
    for part in _BLOCK.split(text):
        if "_atom_site." in part:
            block = gemmi.cif.read_string("\n" * line + part)[0]
            parts.append(gemmi.make_structure_from_block(_completed(path, block)))
        line += part.count("\n")
    return parts


def _is_frame_of(first: gemmi.Model, other: gemmi.Model) -> bool:
    """Whether two models have the same atoms in the same place, as a trajectory's frames do and subunits cannot."""
    if first.count_atom_sites() != other.count_atom_sites() or [each.name for each in first] != [
        each.name for each in other
    ]:
        return False
    points, others = (np.array([site.atom.pos.tolist() for site in model.all()]) for model in (first, other))
    return bool(np.linalg.norm(points.mean(0) - others.mean(0)) < np.sqrt(points.var(0).sum()) / 2)


def _join(path: Path, structure: gemmi.Structure, other: gemmi.Structure) -> None:
    """Add the content of a second file that follows the first, as further models or as further chains."""
    if _is_frame_of(structure[0], other[0]):
        for model in other:
            model.num = len(structure) + 1
            structure.add_model(model)
        return
    if all(any(not chain.name for chain in each[0]) for each in (structure, other)):
        name = free_name({chain.name for each in (structure, other) for chain in each[0]})
        for chain in structure[0]:
            chain.name = chain.name or name
    numbers: dict[str, set[str]] = {}
    for chain in structure[0]:
        numbers.setdefault(chain.name, set()).update(str(residue.seqid) for residue in chain)
    names: dict[str, str] = {}
    for chain in other[0]:
        is_taken = numbers.get(chain.name, set()) & {str(residue.seqid) for residue in chain}
        if chain.name not in names and (is_taken or not chain.name):
            names[chain.name] = free_name({*numbers, *names.values(), *(each.name for each in other[0])})
            log.warning("%s: a chain of a further part is called %s.", path.name, names[chain.name])
    for chain in other[0]:
        chain.name = names.get(chain.name, chain.name)
        for residue in chain:
            residue.subchain = ""  # which the first file's may have too
        structure[0].add_chain(chain)
    del structure[1:]  # those models lack the new chains


def _assembly_operators(structure: gemmi.Structure) -> list[gemmi.Assembly.Operator]:
    first = list(structure.assemblies)[:1]
    return [each for assembly in first for part in assembly.generators for each in part.operators]


def has_operators(structure: gemmi.Structure) -> bool:
    """Whether it has copies that exist only as operators."""
    moving = any(not each.transform.is_identity() for each in _assembly_operators(structure))
    return moving or any(not operator.given for operator in structure.ncs)


def _built_size(structure: gemmi.Structure) -> tuple[int, int]:
    """The atoms and the polymer residues that there will be, from the operators' number."""
    generators = [part for assembly in list(structure.assemblies)[:1] for part in assembly.generators]
    is_assembly = any(not each.transform.is_identity() for each in _assembly_operators(structure))
    atoms = residues = 0
    for chain in structure[0]:
        for residue in chain:
            own = (part for part in generators if chain.name in part.chains or residue.subchain in part.subchains)
            copies = (
                sum(len(part.operators) for part in own)
                if is_assembly
                else 1 + sum(not each.given for each in structure.ncs)
            )
            atoms += copies * len(residue)
            residues += copies * (residue.name != "CA" and ("CA" in residue or "C1'" in residue))
    return atoms, residues


def _build_copies(path: Path, structure: gemmi.Structure) -> None:
    if not has_operators(structure):
        log.warning("%s gives no copies as operators, so --assembly adds nothing.", path.name)
        return
    atoms, residues = _built_size(structure)
    if atoms > MOST_ATOMS or residues > MOST_RESIDUES:
        raise too_large_a_model(path)
    if any(not each.transform.is_identity() for each in _assembly_operators(structure)):
        structure.transform_to_assembly(structure.assemblies[0].name, gemmi.HowToNameCopiedChain.Short)
    else:
        structure.expand_ncs(gemmi.HowToNameCopiedChain.Short)
    structure.assemblies.clear()
    structure.ncs.clear()


def _keep_chains(path: Path, structure: gemmi.Structure, wanted: set[str]) -> None:
    """A chain is also known by the name of its first segment."""

    def names_of(chain: gemmi.Chain) -> list[str]:
        return [name for name in (chain.name, chain[0].segment if len(chain) else "") if name]

    present = list(dict.fromkeys(name for chain in structure[0] for name in names_of(chain)))
    if unknown := sorted(wanted - set(present)):
        raise InputError(
            f"{path}: has no chain {', '.join(unknown)}. Choose among: {', '.join(present) or '(unnamed)'}."
        )
    for model in structure:
        for index in reversed(range(len(model))):
            if not wanted & set(names_of(model[index])):
                del model[index]
