"""ChimeraX scripts. They name only files of our own beside them, so that no user's text ends up in a command.

Models are addressed as `last-opened`, because their numbers depend on what the window holds already.
"""

from __future__ import annotations

import bz2
import filecmp
import gzip
import logging
import os
import shutil
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from spectralchain.readers.stacks import is_packed
from spectralchain.readers.text import is_gzipped
from spectralchain.store.files import replacing, write_text
from spectralchain.store.folder import Stage, input_path
from spectralchain.store.measurements import Body
from spectralchain.store.ownership import Writer
from spectralchain.store.results import UNMODELLED

log = logging.getLogger(__name__)
CONSENSUS, _WITHOUT_ORIGIN = "consensus_map.mrc", "consensus_map.ccp4"  # ChimeraX goes by the suffix
MOST_MODELS = 20
UNMODELLED_LEVEL = 0.2  # of protein's density, which a micelle's shell exceeds
_COLOURS = ("royalblue", "darkorange", "seagreen", "crimson", "mediumpurple", "sienna", "hotpink", "goldenrod")
_VIRIDIS = ("#440154", "#3b528b", "#21918c", "#5ec962", "#fde725")
_AXIS_LENGTH = 50.0  # Å


def _link(source: Path, path: Path) -> None:
    """ChimeraX does not unpack a map, so a packed one is copied."""
    with replacing(path) as draft:
        if is_packed(source):
            with gzip.open(source) if is_gzipped(source) else bz2.open(source) as packed, draft.open("wb") as plain:
                shutil.copyfileobj(packed, plain)
            return
        try:
            draft.symlink_to(os.path.relpath(source, path.parent.resolve()))
        except OSError:  # a file system without links
            shutil.copyfile(source, draft)


def _is_same(path: Path, source: Path) -> bool:
    """Whether the path is the source, or a copy such as copying a folder makes of a link."""
    return path.is_file() and (path.samefile(source) or filecmp.cmp(path, source, shallow=False))


def _copy(source: Path, path: Path) -> None:
    with replacing(path) as draft:
        shutil.copyfile(source, draft)


def _script(commands: Sequence[str]) -> Writer:
    return partial(write_text, text="\n".join([*commands, ""]))


def _opened(model: str) -> list[str]:
    """A trajectory opens at its last frame, but B-factors and occupancies are read for the first."""
    return [f"open {model}", *["coordset last-opened 1"] * model.endswith("coordsets true")]


def _opening(model: str, fit: Stage) -> list[str]:
    figures = fit.description["figures"]
    fades = any(map(figures.get, ("parts", "parts_outside_focus", "without_density")))
    # Alternate locations seldom have under 0.3.
    return [*_opened(model), *(["transparency last-opened & @@occupancy<0.3 85 target ac"] if fades else [])]


def script_files(folder: Path, name: str, opening: Sequence[str], fit: Stage) -> dict[str, Writer]:
    """A script that starts with the `opening` commands, and the fit's maps that it then opens."""
    files: dict[str, Writer] = {}
    commands, consensus = list(opening), input_path(fit, "map")
    if consensus and consensus.is_file():
        link = _WITHOUT_ORIGIN if (fit.description.get("map_grid") or {}).get("ignores_origin") else CONSENSUS
        commands += [f"open {link}", "volume last-opened style surface transparency 0.7"]
        if not _is_same(folder / link, consensus):
            files[link] = partial(_link, consensus)
    elif consensus:
        log.warning("%s: the consensus map is no longer there, so %s opens without it.", consensus, name)
    if (fit.folder / UNMODELLED).is_file():
        files[UNMODELLED] = partial(_copy, fit.folder / UNMODELLED)
        surface = f"style surface level {UNMODELLED_LEVEL} color orange transparency 0.4"
        commands += [f"open {UNMODELLED}", f"volume last-opened {surface}"]
    return {**files, name: _script(commands)}


def trajectory_script(folder: Path, trajectory: str, fit: Stage) -> dict[str, Writer]:
    opening = [*_opening(f"{trajectory} coordsets true", fit), "coordset slider last-opened"]
    return script_files(folder, f"{Path(trajectory).stem}.cxc", opening, fit)


def ensemble_script(folder: Path, models: str, weights: np.ndarray, fit: Stage) -> dict[str, Writer]:
    """Each model gets its weight as an attribute. The table names models by number, so it needs an empty window."""
    rows = [f"\t#1{f'.{number}' * (len(weights) > 1)}\t{weight:.6f}" for number, weight in enumerate(weights, 1)]
    table = _script(["attribute: weight", "match mode: 1-to-1", "recipient: structures", *rows])
    opening = [*_opening(models, fit), "open weights.defattr"]
    return {"weights.defattr": table, **script_files(folder, "ensemble.cxc", opening, fit)}


def models_script(script: Path, models: Sequence[str], fit: Stage) -> dict[str, Writer]:
    """Opens an even sample of the named models, which lie beside the script."""
    shown = models[:: max(1, -(-len(models) // MOST_MODELS))]
    return script_files(script.parent, script.name, [line for model in shown for line in _opening(model, fit)], fit)


def maps_script(models: Sequence[str]) -> Writer:
    """For the mean structure's file, followed by the states'. Each lies in its map, and the first pair is shown."""
    commands = []
    for number, model in enumerate(models[:MOST_MODELS]):
        stem, colour = Path(model).stem if number else "corrected", _COLOURS[number % len(_COLOURS)]
        hidden = ["hide last-opened models"] if number else []
        commands += [f"open {model}", f"color last-opened {colour}", *hidden, f"open {stem}.mrc"]
        commands += [f"volume last-opened style surface step 1 sdLevel 3 color {colour} transparency 0.6", *hidden]
    return _script([*commands, "view"])


def tomogram_files(stem: str, places: np.ndarray, states: np.ndarray, count: int, radius: float) -> dict[str, Writer]:
    """A sphere at each particle's place (n, 3), in the colour of its state (n,) of `count`. One with none is grey."""
    from matplotlib import colormaps  # which a run does not wait for
    from matplotlib.colors import to_hex, to_rgb

    palette = (
        _COLOURS[:count]
        if count <= len(_COLOURS)
        else [to_hex(each) for each in colormaps["turbo"](np.linspace(0, 1, count))]
    )
    lines = []
    for state in np.unique(states):
        red, green, blue = to_rgb(palette[state - 1] if state else "lightgray")
        lines += [f".comment state {state}", f".color {red:.3f} {green:.3f} {blue:.3f}"]
        lines += [f".sphere {x:.1f} {y:.1f} {z:.1f} {radius:.1f}" for x, y, z in places[states == state]]
    labels = [f"{colour}:{number}" for number, colour in enumerate(palette, 1)]
    key = [f"key {' '.join(labels)} colorTreatment distinct"] if 1 < count <= MOST_MODELS else []
    return {f"{stem}.bild": _script(lines), f"{stem}.cxc": _script([f"open {stem}.bild", *key, "view"])}


def _arrows(bodies: Sequence[Body]) -> list[str]:
    """In the BILD format."""
    lines = []
    for body in bodies:
        ends = np.array(body.pivot) + np.outer([-0.5, 0.5], body.axis) * _AXIS_LENGTH
        lines += [
            f".color {_COLOURS[body.body % len(_COLOURS)]}",
            f".arrow {' '.join(f'{x:.2f}' for x in ends.ravel())} 0.5 1.5 0.9",
        ]
    return lines


def figure_scripts(trajectory: str, frames: int, largest: float, bodies: Sequence[Body]) -> dict[str, Writer]:
    """For a trajectory whose B-factors are the residues' motion, up to `largest` Å."""
    labels = ["0", "", "", "", f"{largest:.1f}"]
    coloured = [
        *_opened(f"{trajectory} coordsets true"),
        f"color bfactor last-opened palette {':'.join(_VIRIDIS)} range 0,{largest:.2f}",
        f"key {' '.join(f'{colour}:{label}' for colour, label in zip(_VIRIDIS, labels))}",
        "set bgColor white",
    ]
    # The key is a model too, so the trajectory gets a name before it is made.
    coloured.insert(1, "name frozen spectralchain_motion last-opened")
    there, back = (f"coordset spectralchain_motion {way} pauseFrames 2" for way in (f"1,{frames}", f"{frames},1,-1"))
    recording = ["movie record", there, f"wait {2 * frames}", back, f"wait {2 * frames}", "movie encode motion.mp4"]
    files = {
        "motion.cxc": _script([*coloured, "coordset slider spectralchain_motion"]),
        "movie.cxc": _script([*coloured, *recording]),
    }
    if turning := [body for body in bodies[1:] if not body.slides]:
        files["axes.bild"] = _script(_arrows(turning))
        files["axes.cxc"] = _script([*coloured, "coordset slider spectralchain_motion", "open axes.bild"])
    return files
