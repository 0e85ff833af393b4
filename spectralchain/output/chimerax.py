"""ChimeraX scripts. They name only files of our own beside them, so that no user's text ends up in a command."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

from spectralchain.store.files import replacing, write_text

_MAP = "consensus_map.mrc"
MOST_MODELS = 20


def _map_commands(folder: Path, map_path: str | None, model_number: int) -> list[str]:
    if not map_path or not Path(map_path).is_file():
        return []
    with replacing(folder / _MAP) as draft:
        try:
            draft.symlink_to(os.path.relpath(map_path, folder.resolve()))
        except OSError:  # a file system without links
            draft.write_bytes(Path(map_path).read_bytes())
    return [f"open {_MAP}", f"volume #{model_number} style surface", f"transparency #{model_number} 70"]


def write_trajectory_script(trajectory: Path, map_path: str | None) -> Path:
    commands = [f"open {trajectory.name} coordsets true", *_map_commands(trajectory.parent, map_path, 2)]
    script = trajectory.with_suffix(".cxc")
    write_text(script, "\n".join([*commands, "coordset slider #1", ""]))
    return script


def write_models_script(script: Path, models: Sequence[Path], map_path: str | None) -> None:
    """Opens an even sample of models that lie beside the script."""
    shown = models[:: -(-len(models) // MOST_MODELS)]
    commands = [*(f"open {model.name}" for model in shown), *_map_commands(script.parent, map_path, len(shown) + 1)]
    write_text(script, "\n".join([*commands, ""]))
