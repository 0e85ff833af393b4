"""PDB text as simulation programs and old archives write it, made plain for gemmi."""

from __future__ import annotations

import logging
import re
from collections.abc import Container
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from string import ascii_lowercase, ascii_uppercase, digits

import gemmi

from spectralchain.errors import InputError
from spectralchain.readers.elements import element_of

log = logging.getLogger(__name__)
_IS_COORDINATE = re.compile(r" *[-+]?(\d+\.\d*|\.\d+) *").fullmatch
_IS_ATOM = re.compile(r"""[\s"']*(ATOM[\s,;\d]|HETATM)""", re.I).match
_IS_ENDING = re.compile(r"( [A-Za-z]|[A-Za-z][A-Za-z ]|  )(\d[-+]|[-+]\d|  )").fullmatch  # the element and the charge
_PROTONATED = {
    "HISA",
    "HISB",
    "HISD",
    "HISE",
    "HISH",
    "HIS1",
    "CYSH",
    "CYS2",
    "LYSH",
    "LYSN",
    "ASPH",
    "ASPP",
    "GLUH",
    "GLUP",
    "ARGN",
}
_LETTERS = ascii_uppercase + ascii_lowercase + digits
_NAMES = [*_LETTERS, *map("".join, product(_LETTERS, repeat=2))]


def free_name(taken: Container[str]) -> str:
    return next(name for name in _NAMES if name not in taken)


@dataclass
class _Run:
    """Atoms in a row that can only be of one molecule."""

    chain: str
    segment: str
    lines: list[int] = field(default_factory=list)
    keys: set[str] = field(default_factory=set)  # of its trace atoms
    other_keys: set[str] = field(default_factory=set)


def _checked(path: Path, number: int, line: str) -> str:
    """gemmi reads whatever stands in the coordinate columns, so a shifted or mangled line would pass unnoticed."""
    if line[0] not in "AHah" or "\t" in line[:54] or len(line) < 54 or not all(
        _IS_COORDINATE(line[start : start + 8]) for start in (30, 38, 46)
    ):  # fmt: skip
        raise InputError(
            f"{path}, line {number}: columns 31 to 54 should hold x, y and z but hold {line[30:54]!r}. "
            "The file is truncated, or has tabs, shifted columns or decimal commas. "
            "Save it again from a molecular viewer."
        )
    line = f"{line[:80]:80}"
    if not _IS_ENDING(line[76:]):  # before 1996, the last columns held the entry's code and the line's number
        line = f"{line[: 78 if line[76:78].strip().isalpha() else 72]:80}"
    return line


def _is_amino_acid(name: str) -> bool:
    known = gemmi.find_tabulated_residue(name)
    return known is not None and known.is_amino_acid()


def _is_terminal(name: str) -> bool:
    """AMBER's names for the ends of a chain, such as NMET."""
    return name[0] in "NC" and (_is_amino_acid(name[1:]) or name[1:] in ("HID", "HIE", "CYX"))


def _with_short_names(atoms: dict[int, str]) -> dict[int, str]:
    """A fourth letter of a residue's name stands where a chain's name may have its first."""
    fields = {line[17:22] for line in atoms.values() if line[20] != " "}
    chains = {
        each[3:] for each in fields
        if each[4] != " " and each[:4] not in _PROTONATED and (each[0] == " " or _is_amino_acid(each[:3]))
    }  # fmt: skip
    short = {
        each: (each[1:4] if _is_terminal(each[:4]) else each[:3]) + " " + each[4]
        for each in fields
        if each[3:] not in chains
    }
    return (
        {index: line[:17] + short.get(line[17:22], line[17:22]) + line[22:] for index, line in atoms.items()}
        if short
        else atoms
    )


def _with_element(line: str) -> str:
    """gemmi tells the element from how the name is aligned, which says nothing if it starts in the first column."""
    if line[76:78].strip() or line[12] == " ":
        return line
    return f"{line[:76]}{element_of(line[12:16], line[17:20]):>2}{line[78:]}"


def _models(lines: list[str], atoms: dict[int, str]) -> list[list[_Run]]:
    models: list[list[_Run]] = [[]]
    last, ended = "", True
    for index, line in enumerate(lines):
        if index not in atoms:
            models += [[]] if line.startswith("ENDMDL") else []
            ended |= line.startswith(("TER", "ENDMDL"))
            continue
        line = atoms[index]
        goes_back = line[22:26] != last[22:26] and (line[22:26].strip().zfill(4) < last[22:26].strip().zfill(4))
        if ended or goes_back or (line[20:22], line[72:76]) != (last[20:22], last[72:76]):
            models[-1].append(_Run(line[20:22].strip(), line[72:76].strip()))
        run, last, ended = models[-1][-1], line, False
        run.lines.append(index)
        if line[12:16].strip() in ("CA", "C1'", "C1*") and line[17:20].strip() not in ("CA", "CAL"):
            run.keys.add(line[16] + line[22:27])
        elif not run.keys:
            run.other_keys.add(line[12:20] + line[22:27])
    return [runs for runs in models if runs]


def _names(runs: list[_Run], blank: str = "") -> list[str]:
    """Each run's chain. One whose numbers are taken, or that has only a segment's name, gets a name of its own.

    `blank` is for the first chain without a name, which needs one only if it has a sibling.
    """
    stated, segments = {run.chain for run in runs}, {run.segment for run in runs}
    taken: dict[str, set[str]] = {}
    latest: dict[tuple[str, str], str] = {}
    names = []
    for run in runs:
        keys, origin = run.keys or run.other_keys, (run.chain, run.segment)
        name = latest.get(origin, run.segment if not run.chain and len(segments) > 1 else run.chain or blank)
        if keys & taken.get(name, set()):
            name = run.segment if run.segment and run.segment not in {*taken, *stated} else free_name({*taken, *stated})
        taken.setdefault(name, set()).update(keys)
        latest[origin] = name
        names.append(name)
    has_sibling = "" in names and any(name != run.segment for run, name in zip(runs, names) if name and not run.chain)
    return _names(runs, free_name(stated)) if has_sibling and not blank else names


def read_pdb(path: Path, text: str, first_line: int) -> gemmi.Structure:
    """For the text up to one END record, which starts at this line of the file."""
    lines = text.split("\n")
    atoms = {index: _checked(path, first_line + index, line) for index, line in enumerate(lines) if _IS_ATOM(line)}
    atoms = {index: _with_element(line) for index, line in _with_short_names(atoms).items()}
    codes: dict[str, str] = {}  # gemmi takes two characters, so a new name travels under a code
    models = _models(lines, atoms)
    stated = {run.chain for runs in models for run in runs}
    for runs in models:
        for run, name in zip(runs, _names(runs)):
            if name != run.chain:
                code = codes[name] = codes.get(name) or free_name({*stated, *codes.values()})
                atoms.update({index: f"{atoms[index][:20]}{code:>2}{atoms[index][22:]}" for index in run.lines})
    # Anisotropic terms are never used, and gemmi would look for their atoms under the old names.
    plain = [atoms.get(index, "" if line.startswith("ANISOU") else line) for index, line in enumerate(lines)]
    structure, names = (
        gemmi.read_pdb_string("\n" * (first_line - 1) + "\n".join(plain)),
        {code: name for name, code in codes.items()},
    )
    for chain in (chain for model in structure for chain in model):
        chain.name = names.get(chain.name, chain.name)
    if codes:
        log.warning(
            "%s: some chains have no name, or share one. They are called %s.", path.name, ", ".join(list(codes)[:20])
        )
    return structure
