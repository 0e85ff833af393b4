"""PDB and mmCIF text to gemmi structures."""

from __future__ import annotations

import re
from pathlib import Path

import gemmi

from spectralchain.errors import InputError
from spectralchain.readers.text import read_text

_COORDINATE = re.compile(r" *[-+]?(\d+\.\d*|\.\d+) *")


def read_structure(path: Path, chains: str = "") -> gemmi.Structure:
    """Every model of a file, whose format is told from its content. `chains` is a comma-separated choice."""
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
    return structure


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
