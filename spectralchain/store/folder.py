"""The run folder: its format version, its lock, and stages that appear whole or not at all."""

from __future__ import annotations

import fcntl
import logging
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from spectralchain import __version__
from spectralchain.errors import InputError
from spectralchain.store.files import read_json, unwritable, write_json
from spectralchain.store.ownership import Destination

log = logging.getLogger(__name__)
FORMAT = 2
STAGES = {"model": "model", "embedding": "embed", "fit": "fit"}  # each folder, and the command that makes it
MARKER, SUMMARY, DESCRIPTION, LOG = "run.json", "summary.json", "stage.json", "run.log"


def _draft_mark(digest: str) -> str:
    return f"digest-{digest}-{__version__}"


@dataclass(frozen=True)
class Stage:
    run: Path
    name: str

    @property
    def folder(self) -> Path:
        return self.run / self.name

    @property
    def draft(self) -> Path:
        """Where the stage is built, with its checkpoints."""
        return self.run / f"{self.name}.partial"

    @property
    def description(self) -> dict[str, Any]:
        """The digest, inputs, settings and figures of the finished stage; empty if there is none."""
        path = self.folder / DESCRIPTION
        return read_json(path) if path.exists() else {}

    @property
    def format(self) -> int:
        """The format that the stage was written in. Its folder's may have become newer since."""
        return self.description.get("format", 1)

    @property
    def is_outdated(self) -> bool:
        """Whether a stage of this folder that this one was made from has been redone since."""
        sources = self.description.get("made_from", {})
        return any(Stage(self.run, name).description.get("digest") != digest for name, digest in sources.items())

    def begin(self, digest: str) -> None:
        """Make the draft folder. Checkpoints in it survive only if this release made them from the same inputs."""
        mark = self.draft / _draft_mark(digest)
        if self.draft.exists() and not mark.exists():
            shutil.rmtree(self.draft)
        self.draft.mkdir(exist_ok=True)
        mark.touch()

    def finish(self, description: dict[str, Any]) -> None:
        """Put the draft in place. The stage that it replaces is kept, once, under replaced/."""
        scaffolding = ("checkpoints", _draft_mark(description["digest"]))
        files = sorted(path.name for path in self.draft.iterdir() if path.name not in scaffolding)
        write_json(
            self.draft / DESCRIPTION,
            {"version": __version__, "format": FORMAT, **description, "files": files, "run": str(self.run.resolve())},
        )
        write_json(self.run / MARKER, {**check_format(self.run), "format": FORMAT})  # older releases would misread it
        former = self.run / "replaced" / self.name
        if self.folder.exists():
            self._rescue(former, files)
            shutil.rmtree(former, ignore_errors=True)
            former.parent.mkdir(exist_ok=True)
            self.folder.rename(former)
        self.draft.rename(self.folder)
        shutil.rmtree(self.folder / "checkpoints", ignore_errors=True)
        (self.folder / scaffolding[1]).unlink()
        self._rescue(former, files)
        write_summary(self.run)

    def _rescue(self, former: Path, usual: list[str]) -> None:
        """Move what the user has put among a former stage's files to the present stage's, under a free name."""
        if not former.is_dir():
            return
        own = []
        if (former / DESCRIPTION).exists():
            own = [DESCRIPTION, "checkpoints", *read_json(former / DESCRIPTION).get("files", [*usual, "losses.csv"])]
        for path in [path for path in former.iterdir() if path.name not in own]:
            target = self.folder / path.name
            while target.exists() or target.is_symlink():
                target = target.with_name(f"{target.name}.kept")
            path.rename(target)


def check_format(run: Path) -> dict[str, Any]:
    if not (run / MARKER).is_file():
        cause = f"it has no {MARKER}" if run.exists() else "it does not exist"
        raise InputError(f"{run}: is not a run folder ({cause}). Give the folder that `spectralchain run` wrote.")
    marker = read_json(run / MARKER)
    if marker.get("format") not in range(1, FORMAT + 1):
        raise InputError(
            f"{run}: has format version {marker.get('format')}, and this release reads 1 to {FORMAT}. "
            "Update spectralchain."
        )
    return marker


def finished(run: Path, name: str) -> Stage:
    """A stage that is complete and up to date."""
    check_format(run)
    stage = Stage(run, name)
    if not stage.description or stage.is_outdated:
        state = "is older than what it was made from" if stage.description else "has not finished"
        raise InputError(f"{run}: the {name} stage {state}. Complete it with `spectralchain run` or `{STAGES[name]}`.")
    return stage


def write_summary(run: Path) -> None:
    summary: dict[str, Any] = {"format": check_format(run)["format"], "warnings": []}
    for stage in (Stage(run, name) for name in STAGES):
        if not stage.is_outdated:
            figures = stage.description.get("figures", {})
            summary.update(figures, warnings=summary["warnings"] + figures.get("warnings", []))
    write_json(run / SUMMARY, summary)


def read_summary(run: Path) -> dict[str, Any]:
    return read_json(run / SUMMARY)


def inputs_of(run: Path) -> list[Path]:
    """Every file that the run was made from or consists of, as far as its folder tells."""
    marker = check_format(run)
    names = [*marker.get("inputs", []), *marker.get("particles", {}).get("stacks", [])]
    paths = [run / MARKER, run / SUMMARY, run / LOG]
    for stage in (Stage(run, name) for name in STAGES):
        given = stage.description.get("inputs", {})
        kinds = [kind for kind in ("model", "map", "particles", "latents") if given.get(kind)]
        names += [name for kind in kinds for name in (given[kind], input_path(stage, kind))]
        paths += [stage.folder / name for name in (DESCRIPTION, *stage.description.get("files", []))]
        paths += stage.folder.glob("*") if "files" not in stage.description else []
    return [*paths, *map(Path, names)]


def input_path(stage: Stage, kind: str) -> Path | None:
    """Where one of the stage's inputs is, such as its "map", if it had that.

    If the folder has been moved or copied, a file that lies to it as the old one did comes first.
    """
    description = stage.description
    if not description["inputs"].get(kind):
        return None
    stored, here = Path(description["inputs"][kind]), stage.run.resolve()
    if "run" in description:
        places = [Path(os.path.normpath(here / os.path.relpath(stored, description["run"]))), stored]
    else:  # format 1 does not say where the folder was, so ever shorter ends of the path are tried around it
        ends = [Path(*stored.parts[start:]) for start in range(1, len(stored.parts) - 1)]
        places = [stored, *(folder / end for end in ends for folder in here.parents)]
    return next((place for place in places if place.is_file()), stored)


def destination_for(run: Path, folder: Path, overwrite: bool, *inputs: Path, listed: bool = True) -> Destination:
    """For output that is made from a run."""
    return Destination(folder, [*inputs_of(run), *inputs], overwrite, listed)


def _check_claim(run: Path, inputs: Sequence[Path], overwrite: bool) -> None:
    if run.is_file() or (not overwrite and not (run / MARKER).exists() and any(run.glob("[!.]*"))):
        raise InputError(f"{run}: already holds something that is not a run. Give a new or empty folder as --out.")
    taken = {MARKER, SUMMARY, LOG, "replaced", *STAGES, *(f"{name}.partial" for name in STAGES)}
    taken_paths = {run.resolve() / name for name in taken}
    for path in inputs:
        if taken_paths & {path.resolve(), *path.resolve().parents}:
            raise InputError(
                f"{path}: is an input, but lies where the run in {run} replaces its own files. "
                "Give another --out, or use a copy of the file as the input."
            )


@contextmanager
def claimed(run: Path, inputs: Sequence[Path] = (), overwrite: bool = False) -> Iterator[None]:
    """Create or reopen a run folder, as its only writer. The system releases the lock however the process ends."""
    try:
        _check_claim(run, inputs, overwrite)
        run.mkdir(parents=True, exist_ok=True)
        with (run / ".lock").open("a") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    f"{run}: another run is writing to it. Wait for that, or give another --out."
                ) from None
            except OSError:
                log.warning("%s: this file system has no locks. Take care not to start two runs in the folder.", run)
            if not (run / MARKER).exists():
                write_json(run / MARKER, {"format": FORMAT})
            check_format(run)
            yield
    except OSError as error:
        raise unwritable(run, error) from error


def record_inputs(run: Path, inputs: Sequence[Path]) -> None:
    """Remember the files, so that no later command replaces them."""
    marker = check_format(run)
    names = {*marker.get("inputs", []), *(str(path.resolve()) for path in inputs)}
    write_json(run / MARKER, {**marker, "inputs": sorted(names - set(marker.get("particles", {}).get("stacks", [])))})


def bind_particles(run: Path, path: Path, digest: str, stacks: list[str], overwrite: bool) -> None:
    """Tie the folder to a data set, which stays the same if its particle file is edited, moved or refined again."""
    marker = check_format(run)
    new = {
        "path": str(path.resolve()),
        "digest": digest,
        "stacks": sorted(str(Path(name).resolve()) for name in stacks),
    }
    old = marker.get("particles", new)
    has_work = any(Stage(run, name).description for name in ("embedding", "fit"))
    if (
        has_work
        and not overwrite
        and old["path"] != new["path"]
        and old["digest"] != digest
        and not set(old["stacks"]) & set(new["stacks"])
    ):
        raise InputError(f"{run}: holds another run, of the particles in {old['path']}. Give a new folder as --out.")
    write_json(run / MARKER, {**marker, "particles": new})
