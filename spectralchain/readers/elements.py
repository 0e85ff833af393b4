"""An atom's element from its name, for files that do not state it."""

from __future__ import annotations

import re

import gemmi

_IONS = {
    "SOD": "NA",
    "POT": "K",
    "CAL": "CA",
    "CLA": "CL",
    "LIT": "LI",
    "CES": "CS",
    "BAR": "BA",
    "RUB": "RB",
}  # CHARMM's
_IN_LIGANDS = re.compile(r"(FE|MG|ZN|MN|CU|BR|CL|SE|AL|BE|MO)(\d*|[A-Z])$|(CO|NI)$")


def element_of(atom: str, residue: str) -> str:
    """Simulation programs write every name from the first column, so CA, NE, PB and HG look like metals and gases."""
    atom, letters = atom.strip().upper(), re.sub(r"[^A-Z]", "", atom.upper())
    if letters and letters == re.sub(r"[^A-Z]", "", residue.upper()):  # an ion is its own residue
        symbol = _IONS.get(letters, letters)
        if len(symbol) <= 2 and gemmi.Element(symbol).atomic_number and gemmi.Element(symbol).name != "X":
            return symbol
    return atom[:2] if _IN_LIGANDS.match(atom) else letters[:1] or "X"
