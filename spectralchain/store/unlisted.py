"""Recognising the output of release 0.1.0, which kept no list of the files that it wrote."""

from __future__ import annotations

import re
from pathlib import Path

_RESULTS = (
    r"(mean|trajectory)\.(pdb|cif|cxc)|(loss|motion|images|support|spectrum|eigenvectors)\.png|report\.html"
    r"|consensus_map\.mrc"
)
_SIMULATED = r"model\.(pdb|cif)|map\.mrc|particles\.(star|mrcs)|latents\.npy|truth\.npz"
_SCRIPT = re.compile(
    r"(open (?P<stem>trajectory\w*|state_\d\d)\.(?P<suffix>pdb|cif)( coordsets true)?\n)+"
    r"(open consensus_map\.mrc\nvolume #\d+ style surface\ntransparency #\d+ 70\n)?(coordset slider #1\n)?"
)


def _named(folder: Path, pattern: str) -> list[Path]:
    """The map was linked, so a real file of its name is somebody's own."""
    paths = [path for path in folder.iterdir() if re.fullmatch(pattern, path.name)]
    return [path for path in paths if (path.is_symlink() if path.name == "consensus_map.mrc" else path.is_file())]


def written_before_lists(folder: Path) -> list[Path]:
    """Its folders are known by a hidden mark, or by the ChimeraX script that was written last of all."""
    if (folder / ".digest").is_file() and (folder.absolute().parent / "run.json").is_file():
        return _named(folder, _RESULTS)
    if (folder / ".simulated").is_file():
        return _named(folder, _SIMULATED)
    found = []
    for script in [*folder.glob("trajectory*.cxc"), *folder.glob("states.cxc")]:
        match = script.is_file() and _SCRIPT.fullmatch(script.read_text(errors="replace"))
        if match:
            is_states = script.stem == "states"
            names = (
                r"state_\d\d\.(pdb|cif|star|cs)|states\.csv"
                if is_states
                else rf"(mean|{match['stem']})\.{match['suffix']}"
            )
            written = _named(folder, rf"{names}|consensus_map\.mrc|{re.escape(script.name)}")
            found += [path for path in written if path.lstat().st_mtime_ns <= script.stat().st_mtime_ns]
    return found
