"""Which residues may move, from the user's ranges and from secondary structure."""

from __future__ import annotations

import re

import numpy as np

from spectralchain.chain.frenet import Chain, core_anchors
from spectralchain.errors import InputError
from spectralchain.records import Reference
from spectralchain.settings import ModelSettings

UNLIMITED = 1000
_RANGE = re.compile(
    r"(?:(?P<chain>[^:]*):)?(?P<first>-?\d+)(?P<code>[A-Za-z]?)(?:-(?P<last>-?\d+)(?P<last_code>[A-Za-z]?))?"
)
# Distances (Å) from a Cα to the 2nd, 3rd and 4th next, and how far each may be off (Labesse et al. 1997, P-SEA).
_SECONDARY = (((5.5, 5.3, 6.4), (0.5, 0.5, 0.6)), ((6.7, 9.9, 12.4), (0.6, 0.9, 1.1)))


def _items(text: str) -> list[str]:
    return [item for item in re.split(r"[,;\s]+", re.sub(r"\s*([-:=])\s*", r"\1", text)) if item]


def _from_code(reference: Reference, number: int, code: str, step: int) -> np.ndarray:
    """(m,) bool: all but the residues of this number that come before, or after, the one with an insertion code.

    The codes need not rise along a chain. If no residue has this one, none is left.
    """
    kept, is_named = reference.number != number, (reference.number == number) & (reference.insertion == code)
    if not code:
        return kept | True
    for name in np.unique(reference.chain_name[is_named]):
        own = np.flatnonzero(reference.chain_name == name)[::step]
        kept[own] |= np.cumsum(is_named[own]) > 0
    return kept & is_named.any()


def residues_in(reference: Reference, item: str, option: str) -> np.ndarray:
    """(m,) bool for one range: A, A:10, A:10-40, or 10-40 in every chain."""
    chosen = reference.chain_name == item.rstrip(":")
    match = _RANGE.fullmatch(item)
    if match and not chosen.any():
        chosen = (reference.number >= int(match["first"])) & (reference.number <= int(match["last"] or match["first"]))
        if match["chain"] is not None:
            chosen &= reference.chain_name == match["chain"]
        if match["last"] is None:
            chosen &= reference.insertion == match["code"]
        else:
            chosen &= _from_code(reference, int(match["first"]), match["code"], 1)
            chosen &= _from_code(reference, int(match["last"]), match["last_code"], -1)
    if not chosen.any():
        numbers = {name: reference.number[reference.chain_name == name] for name in np.unique(reference.chain_name)}
        spans = [f"{name}:{own.min()}-{own.max()}" for name, own in numbers.items()]
        cause = (
            "matches no residue with a Cα or C1' atom" if match else "matches no residue, as it is no chain or range"
        )
        raise InputError(
            f"{option} {item!r} {cause}. Write rising ranges such as these of the model: {', '.join(spans[:8])}."
        )
    return chosen


def focused_residues(reference: Reference, text: str) -> np.ndarray | None:
    """(m,) bool, or None for no focus."""
    return residues_of(reference, text, "--focus") if _items(text) else None


def residues_of(reference: Reference, text: str, option: str) -> np.ndarray:
    """(m,) bool for a list of ranges."""
    return np.any(
        [np.zeros(len(reference.trace), bool), *(residues_in(reference, item, option) for item in _items(text))], 0
    )


def overshooting(reference: Reference, text: str) -> list[str]:
    """Those of a list of ranges that begin or end at a number which their chains lack."""
    matches = (match for item in _items(text) if (match := _RANGE.fullmatch(item)) and match["last"])
    return [
        match[0]
        for match in matches
        if not {int(match["first"]), int(match["last"])} <= set(reference.number[residues_in(reference, match[0], "")])
    ]


def secondary_structure(reference: Reference) -> np.ndarray:
    """(m,) bool: the inner residues of helices and strands, which need only the trace to be found."""
    trace, inside = reference.trace, np.zeros(len(reference.trace), bool)
    starts = np.flatnonzero((reference.segment[:-4] == reference.segment[4:]) & ~reference.nucleic[:-4])
    spans = np.stack([np.linalg.norm(trace[starts + step] - trace[starts], axis=1) for step in (2, 3, 4)], 1)
    for typical, tolerance in _SECONDARY:
        found = starts[(np.abs(spans - typical) <= tolerance).all(1)]
        inside[(found[:, None] + [1, 2, 3]).ravel()] = True
    return inside


def eigenvector_limits(reference: Reference, settings: ModelSettings) -> np.ndarray:
    """(m,) how many eigenvectors each residue's angles may use. 1 leaves only the constant, so the residue is rigid."""
    limits = np.full(len(reference.trace), 1 if settings.flexible.strip() else UNLIMITED)
    for item in _items(settings.flexible):
        limits[residues_in(reference, item, "--flexible")] = UNLIMITED
    for item in _items(settings.limit):
        where, _, count = item.rpartition("=")
        if not where or not count.isdecimal() or int(count) < 1:
            raise InputError(f"--limit {item!r} has no count. Write a range, '=' and at least 1, such as A:10-40=3.")
        limits[residues_in(reference, where, "--limit")] = min(int(count), UNLIMITED)
    for item in _items(settings.rigid):
        limits[residues_in(reference, item, "--rigid")] = 1
    if settings.rigid_secondary:
        limits[secondary_structure(reference)] = 1
    return limits


def chosen_anchors(reference: Reference, settings: ModelSettings) -> np.ndarray:
    """(s,) one residue in each segment."""
    anchors = core_anchors(reference.trace, reference.segment)
    for item in _items(settings.anchor):
        residues = np.flatnonzero(residues_in(reference, item, "--anchor"))
        if len(set(reference.segment[residues])) < len(residues):
            raise InputError(f"--anchor {item!r} is several residues of one segment. Give a single one, such as A:112.")
        anchors[reference.segment[residues]] = residues
    return anchors


def allowed_coefficients(chain: Chain, limits: np.ndarray, eigenvectors: int) -> np.ndarray:
    """(eigenvectors, chain.size) bool. Rigid terms are always free."""
    per_entry = np.append(np.repeat(limits * chain.has_joint, 2), np.full(6 * len(chain.anchors), UNLIMITED))
    return np.arange(eigenvectors)[:, None] < per_entry


def rigid_groups(segment: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """(m,) a number from 1 for each run of rigid residues, and 0 for the others."""
    rigid = limits == 1
    starts = rigid & np.append(True, ~rigid[:-1] | (np.diff(segment) != 0))
    return np.cumsum(starts) * rigid
