"""Other conformations of the reference, whose residues are matched to its own by sequence."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import gemmi
import numpy as np

from spectralchain.chain.superposition import best_pose, core_pose, distance_after, posed, residue_poses
from spectralchain.errors import InputError
from spectralchain.readers.models import reference_of
from spectralchain.readers.structures import read_structure
from spectralchain.records import Known, Reference

_MOST_KNOWN = 100  # each costs two projections of ten thousand images
# Of the shorter chain's residues, so many must be identical. Unrelated ones reach a quarter, or for RNA over half.
_IDENTICAL, _IDENTICAL_NUCLEIC = 0.5, 0.75
_SHORTEST = 12  # identical residues, unless the reference's chain is shorter still
_FAR = 10.0  # Å; a residue that lies further off says no more about which chain is which
_SAME_NAME = 0.9  # copies of a chain fit nearly alike, and then the names decide
_RENAMED = {"MSE": "MET", "CYX": "CYS", "CYM": "CYS", "ASH": "ASP", "GLH": "GLU", "LYN": "LYS"}
_RENAMED |= dict.fromkeys(["HSD", "HSE", "HSP", "HID", "HIE", "HIP"], "HIS")
_RENAMED |= {"ADE": "A", "CYT": "C", "GUA": "G", "THY": "T", "URA": "U"}


@dataclass(frozen=True)
class _Match:
    """Residues (k,) of one of the reference's chains, and the other model's that correspond."""

    own: np.ndarray
    other: np.ndarray


def _sequence(model: Reference, residues: np.ndarray) -> tuple[str, ...]:
    """Without the names that force fields give to charges and to ends."""
    names = (_RENAMED.get(name, name) for name in model.residue_name[residues].tolist())
    return tuple(re.sub(r"^[DR]?([ACGTU])[35]?$", r"\1", name) for name in names)


@cache
def _aligned(first: tuple[str, ...], second: tuple[str, ...]) -> tuple[np.ndarray, int]:
    """The places (2, k) that correspond, and at how many of them the two are identical."""
    scoring = gemmi.AlignmentScoring()
    scoring.match, scoring.mismatch, scoring.gapo, scoring.gape = 4, -2, -8, 0  # a gap in a model may be any length
    found = gemmi.align_string_sequences(list(first), list(second), [], scoring)
    steps = np.array([kind for count, kind in re.findall(r"(\d+)(\w)", found.cigar_str()) for _ in range(int(count))])
    pairs = np.stack([np.cumsum(steps != "D") - 1, np.cumsum(steps != "I") - 1])[:, steps == "M"]
    is_same = np.array(first)[pairs[0]] == np.array(second)[pairs[1]]
    return pairs, int(is_same.sum())


def _chains(model: Reference) -> list[np.ndarray]:
    """A simulation may give several chains one name, and then each is numbered anew."""
    restarts = (np.diff(model.number) < 0) & (np.diff(model.segment) > 0)
    ends = (model.chain_name[1:] != model.chain_name[:-1]) | restarts
    return np.split(np.arange(len(model.trace)), np.flatnonzero(ends) + 1)


def _matches(reference: Reference, other: Reference) -> list[_Match]:
    """All that the sequences allow, the longest first."""
    found = []
    for own in _chains(reference):
        is_nucleic = reference.nucleic[own].mean() > 0.5
        for chain in _chains(other):
            if (other.nucleic[chain].mean() > 0.5) != is_nucleic:
                continue
            needed = (_IDENTICAL_NUCLEIC if is_nucleic else _IDENTICAL) * min(len(own), len(chain))
            # Copies that are numbered right through follow one another.
            copies = np.array_split(chain, max(1, round(len(chain) / len(own))))
            for tried in [chain, *copies[: len(copies) * (len(copies) > 1)]]:
                pairs, same = _aligned(_sequence(reference, own), _sequence(other, tried))
                if same >= max(needed, min(_SHORTEST, len(own)), 3) and 2 * same > np.ptp(pairs, axis=1).min():
                    found.append(_Match(own[pairs[0]], tried[pairs[1]]))
                elif tried is chain and 2 * same < len(own):
                    break
    return sorted(found, key=lambda match: -len(match.own))


def _assigned(reference: Reference, other: Reference, matches: list[_Match], seed: _Match) -> tuple[float, np.ndarray]:
    """The other's trace (m, 3) if `seed` is right and each further chain goes to the nearest, after a cost for that."""
    pose = core_pose(other.trace[seed.other], reference.trace[seed.own])
    distances = [distance_after(pose, other.trace[each.other], reference.trace[each.own]) for each in matches]
    trace, is_used = np.full_like(reference.trace, np.nan), np.zeros(len(other.trace), bool)
    cost = np.full(len(trace), 2 * _FAR)
    for number in np.argsort([np.median(each) - np.log(len(each)) for each in distances], kind="stable"):
        own, theirs = matches[number].own, matches[number].other
        is_free = np.isnan(trace[own, 0]) & ~is_used[theirs]
        if is_free.mean() > 0.5:
            own, theirs = own[is_free], theirs[is_free]
            trace[own], is_used[theirs] = other.trace[theirs], True
            is_namesake = reference.chain_name[own] == other.chain_name[theirs]
            cost[own] = (0.1 + distances[number][is_free].clip(max=_FAR)) * np.where(is_namesake, _SAME_NAME, 1)
    return float(cost.sum()), trace


def _matched_trace(reference: Reference, other: Reference, name: str) -> np.ndarray:
    """(m, 3) on the reference's core, with NaN for the residues that the other lacks."""
    matches = _matches(reference, other)
    if not matches:
        kinds = ["nucleic acid" if each.nucleic.all() else "protein" for each in (other, reference)]
        cause = (
            "It is a {}, and the reference a {}".format(*kinds) if kinds[0] != kinds[1] else "It is another molecule"
        )
        raise InputError(
            f"{name}: none of its chains matches one of the reference's by sequence. {cause}, or its residues have no "
            "names. Give --known a conformation of the same molecule."
        )
    seeds = [each for each in matches if np.isin(each.other, matches[0].other).mean() > 0.5]
    trace = min((_assigned(reference, other, matches, seed) for seed in seeds), key=lambda found: found[0])[1]
    held = np.isfinite(trace[:, 0])
    pose = core_pose(trace[held], reference.trace[held]) if held.sum() > 3 else best_pose(trace[held], trace[held])
    return posed(pose, trace)


def _models_in(path: Path) -> list[tuple[str, Reference]]:
    structure, models = read_structure(path), []
    if len(structure) > _MOST_KNOWN:
        raise InputError(
            f"{path}: holds {len(structure)} models. Give --known at most {_MOST_KNOWN}, such as clusters."
        )
    for number, model in enumerate(structure, 1):
        alone = gemmi.Structure()
        alone.add_model(model)
        models.append((f", model {number}" * (len(structure) > 1), reference_of(alone, path)))
    return models


def read_known(paths: Sequence[Path], reference: Reference) -> Known:
    """A file of several models counts as those."""
    models = [(path, which, model) for path in paths for which, model in _models_in(path)]
    if len(models) > _MOST_KNOWN:
        raise InputError(f"--known names {len(models)} models. Give at most {_MOST_KNOWN}, such as clusters.")
    traces = np.array([_matched_trace(reference, model, f"{path}{which}") for path, which, model in models])
    traces = traces.reshape(-1, *reference.trace.shape)
    poses = np.array([residue_poses(reference.trace, reference.segment, trace) for trace in traces])
    names = np.array([f"{path.name}{which}" for path, which, _ in models], str)
    return Known(names, traces, poses.reshape(*traces.shape, 4))
