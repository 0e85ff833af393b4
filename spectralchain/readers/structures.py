"""PDB and mmCIF text to gemmi structures."""

from __future__ import annotations

import logging
import re
from pathlib import Path

import gemmi

from spectralchain.errors import InputError
from spectralchain.readers.text import read_text

log = logging.getLogger(__name__)
_MOST_ATOMS = 5_000_000  # 100,000 residues with their hydrogens and some water
_COORDINATE = re.compile(r" *[-+]?(\d+\.\d*|\.\d+) *")


def read_structure(path: Path, chains: str = "", assembly: bool = False) -> gemmi.Structure:
    """Every model of a file, whose format is told from its content. `chains` is a comma-separated choice.

    With `assembly`, the copies of those chains that the file gives as operators are built.
    """
    text = read_text(path).replace("\xa0", " ").encode("ascii", "replace").decode()
    try:
        if re.search(r"^\s*_atom_site\.", text, re.MULTILINE):
            blocks = gemmi.cif.read_string(text)
            block = next(block for block in blocks if block.find_mmcif_category("_atom_site."))
            structure = gemmi.make_structure_from_block(block)
        else:
            _check_pdb_columns(path, text)
            structure = gemmi.read_pdb_string(text)
    except (RuntimeError, ValueError, IndexError, StopIteration) as error:
        cause = re.sub(r"^(string|data):", "line ", str(error))
        raise InputError(f"{path}: is truncated or not valid PDB or mmCIF ({cause}). Copy or save it again.") from error
    if not len(structure) or not structure[0].count_atom_sites():
        raise InputError(f"{path}: holds no atoms. Give a PDB or mmCIF model.")
    if chains.strip():
        _keep_chains(path, structure, set(re.split(r"[,\s]+", chains.strip(" ,"))))
    if assembly:
        _build_copies(path, structure)
    return structure


def _assembly_operators(structure: gemmi.Structure) -> list[gemmi.Assembly.Operator]:
    return [
        each for assembly in list(structure.assemblies)[:1] for part in assembly.generators for each in part.operators
    ]


def has_operators(structure: gemmi.Structure) -> bool:
    """Whether it has copies that exist only as operators."""
    moving = any(not each.transform.is_identity() for each in _assembly_operators(structure))
    return moving or any(not operator.given for operator in structure.ncs)


def _build_copies(path: Path, structure: gemmi.Structure) -> None:
    if not has_operators(structure):
        log.warning("%s gives no copies as operators, so --assembly adds nothing.", path.name)
        return
    copies = max(len(_assembly_operators(structure)), len(structure.ncs) + 1)
    if copies * structure[0].count_atom_sites() > _MOST_ATOMS:
        raise InputError(
            f"{path}: its {copies} copies would pass the limit of {_MOST_ATOMS:,} atoms. Keep fewer --chains."
        )
    if any(not each.transform.is_identity() for each in _assembly_operators(structure)):
        structure.transform_to_assembly(structure.assemblies[0].name, gemmi.HowToNameCopiedChain.Short)
    else:
        structure.expand_ncs(gemmi.HowToNameCopiedChain.Short)
    structure.assemblies.clear()
    structure.ncs.clear()


def _check_pdb_columns(path: Path, text: str) -> None:
    """gemmi reads whatever stands in the coordinate columns, so a shifted or mangled line would pass unnoticed."""
    for number, line in enumerate(text.split("\n"), 1):
        if not re.match(r"""[\s"']*(ATOM[\s,;\d]|HETATM)""", line, re.IGNORECASE):
            continue
        if line[0] not in "AHah" or "\t" in line[:54] or len(line) < 54 or not all(
            _COORDINATE.fullmatch(line[start : start + 8]) for start in (30, 38, 46)
        ):  # fmt: skip
            raise InputError(
                f"{path}, line {number}: columns 31 to 54 should hold x, y and z but hold {line[30:54]!r}. "
                "The file is truncated, or has tabs, shifted columns or decimal commas. "
                "Save it again from a molecular viewer."
            )


def _keep_chains(path: Path, structure: gemmi.Structure, wanted: set[str]) -> None:
    present = list(dict.fromkeys(chain.name for chain in structure[0]))
    if unknown := sorted(wanted - set(present)):
        raise InputError(
            f"{path}: has no chain {', '.join(unknown)}. Choose among: {', '.join(present) or '(unnamed)'}."
        )
    for model in structure:
        for index in reversed(range(len(model))):
            if model[index].name not in wanted:
                del model[index]
