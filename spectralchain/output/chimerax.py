"""ChimeraX scripts. They name only files of our own beside them, so that no user's text ends up in a command."""

from __future__ import annotations

import filecmp
import os
import shutil
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from spectralchain.store.files import replacing, write_text
from spectralchain.store.folder import Stage
from spectralchain.store.ownership import Writer
from spectralchain.store.results import UNMODELLED

CONSENSUS = "consensus_map.mrc"
MOST_MODELS = 20
UNMODELLED_LEVEL = 0.2  # of protein's density, which a micelle's shell exceeds


def _link(source: Path, path: Path) -> None:
    with replacing(path) as draft:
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


def script_files(
    folder: Path, name: str, opening: Sequence[str], fit: Stage, closing: Sequence[str] = ()
) -> dict[str, Writer]:
    """A script whose `opening` commands each open one model, and the fit's maps that it then opens."""
    files: dict[str, Writer] = {}
    commands, number, description = list(opening), len(opening) + 1, fit.description
    consensus, figures = description["inputs"]["map"], description["figures"]
    if consensus and Path(consensus).is_file():
        commands += [f"open {CONSENSUS}", f"volume #{number} style surface", f"transparency #{number} 70"]
        number += 1
        if not _is_same(folder / CONSENSUS, Path(consensus)):
            files[CONSENSUS] = partial(_link, Path(consensus))
    if (fit.folder / UNMODELLED).is_file():
        files[UNMODELLED] = partial(_copy, fit.folder / UNMODELLED)
        surface = f"volume #{number} style surface level {UNMODELLED_LEVEL} color orange"
        commands += [f"open {UNMODELLED}", surface, f"transparency #{number} 40"]
    if figures.get("parts") or figures.get("without_density"):
        commands.append("transparency @@occupancy<0.3 85 target ac")  # alternate locations seldom have less
    return {**files, name: partial(write_text, text="\n".join([*commands, *closing, ""]))}


def trajectory_script(folder: Path, trajectory: str, fit: Stage) -> dict[str, Writer]:
    opening = [f"open {trajectory} coordsets true"]
    return script_files(folder, f"{Path(trajectory).stem}.cxc", opening, fit, ["coordset slider #1"])


def models_script(script: Path, models: Sequence[str], fit: Stage) -> dict[str, Writer]:
    """Opens an even sample of the named models, which lie beside the script."""
    shown = models[:: max(1, -(-len(models) // MOST_MODELS))]
    return script_files(script.parent, script.name, [f"open {model}" for model in shown], fit)
