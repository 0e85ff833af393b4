"""ChimeraX scripts. They name only files of our own beside them, so that no user's text ends up in a command."""

from __future__ import annotations

import os
import shutil
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from spectralchain.store.files import replacing, write_text
from spectralchain.store.ownership import Writer

CONSENSUS = "consensus_map.mrc"
MOST_MODELS = 20


def _link(source: Path, path: Path) -> None:
    with replacing(path) as draft:
        try:
            draft.symlink_to(os.path.relpath(source, path.parent.resolve()))
        except OSError:  # a file system without links
            shutil.copyfile(source, draft)


def script_files(
    folder: Path, name: str, opening: Sequence[str], map_path: str | None, closing: Sequence[str] = ()
) -> dict[str, Writer]:
    """A script whose `opening` commands each open one model, and the link to the map that it then opens."""
    files: dict[str, Writer] = {}
    commands = list(opening)
    if map_path and Path(map_path).is_file():
        number = len(opening) + 1
        commands += [f"open {CONSENSUS}", f"volume #{number} style surface", f"transparency #{number} 70"]
        if not ((folder / CONSENSUS).exists() and (folder / CONSENSUS).samefile(map_path)):
            files[CONSENSUS] = partial(_link, Path(map_path))
    return {**files, name: partial(write_text, text="\n".join([*commands, *closing, ""]))}


def trajectory_script(folder: Path, trajectory: str, map_path: str | None) -> dict[str, Writer]:
    opening = [f"open {trajectory} coordsets true"]
    return script_files(folder, f"{Path(trajectory).stem}.cxc", opening, map_path, ["coordset slider #1"])


def models_script(script: Path, models: Sequence[str], map_path: str | None) -> dict[str, Writer]:
    """Opens an even sample of the named models, which lie beside the script."""
    shown = models[:: max(1, -(-len(models) // MOST_MODELS))]
    return script_files(script.parent, script.name, [f"open {model}" for model in shown], map_path)
