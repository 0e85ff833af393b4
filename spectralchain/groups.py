"""The ways in which a data set is made of groups that may differ in more than their molecules."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import PurePath

import numpy as np

from spectralchain.records import Particles

_MOST_SOURCES = 32  # more stacks than this are one for each micrograph, and their folders tell the sources


@dataclass(frozen=True)
class Division:
    kind: str  # in the plural, for a sentence
    names: list[str]
    group: np.ndarray  # (n,) index into the names
    is_acquired: bool = True  # the groups were recorded apart, and not sorted afterwards


def _division(kind: str, labels: list[str], index: np.ndarray, is_acquired: bool = True) -> Division:
    """For a label of each value of the index (n,)."""
    used, index = np.unique(index, return_inverse=True)
    names, group = np.unique([labels[each] for each in used], return_inverse=True)
    return Division(kind, names.tolist(), group[index], is_acquired)


def _sources(particles: Particles) -> list[str]:
    paths = [PurePath(name) for name in particles.stacks]
    if len(paths) > _MOST_SOURCES:
        return [f"the folder {path.parent}" for path in paths]
    is_enough = len({path.name for path in paths}) == len(paths)
    return [f"the stack {path.name if is_enough else path}" for path in paths]


def divisions_of(particles: Particles) -> list[Division]:
    """Those with several groups, each once. Coarse ones come first, since their groups are measured best."""
    optics = particles.optics
    found: list[Division] = []
    settings = np.column_stack([particles.pixel_size.round(4), optics.voltage_kv])
    distinct, index = np.unique(settings, return_inverse=True, axis=0)
    labels = [f"the images at {pixel:g} Å and {voltage:g} kV" for pixel, voltage in distinct]
    every = [
        _division("optics groups", [f"the optics group {each.name}" for each in optics.groups], optics.group_numbers),
        _division("microscope settings", labels, index.ravel()),
        _division("image stacks", _sources(particles), particles.stack),
    ]
    if particles.tilts and particles.tilts.tomograms:  # where each particle has a stack of its own
        every.pop()
    every.sort(key=lambda each: len(each.names))
    if particles.classes is not None:
        numbers, index = np.unique(particles.classes, return_inverse=True)
        every.append(_division("input classes (rlnClassNumber)", [f"class {each}" for each in numbers], index, False))
    for division in every:
        count = len(division.names)
        alike = [each for each in found if len(each.names) == count]
        if count > 1 and all(len(np.unique(each.group * count + division.group)) > count for each in alike):
            found.append(division)
    return found
