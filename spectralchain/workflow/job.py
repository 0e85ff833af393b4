"""One command's hold on a run folder, and the steps that every stage shares."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from spectralchain import __version__
from spectralchain.fit.journal import Journal, Record
from spectralchain.records import Particles
from spectralchain.runtime.parallel import Team, assemble
from spectralchain.settings import RunSettings
from spectralchain.store.files import digest_of, load_record, save_record, write_text
from spectralchain.store.folder import LOG, Stage, bind_particles, claimed, record_inputs, write_summary
from spectralchain.store.results import LOSSES, read_loss_file

log = logging.getLogger(__name__)
_LATER = (("phase_flipped", "auto"), ("focus", ""))


@dataclass(frozen=True)
class Job:
    run: Path
    team: Team
    settings: RunSettings
    shared: dict[str, Any] = field(default_factory=dict)  # what one stage has made that the next may need again

    @property
    def seed(self) -> int:
        return self.settings.seed.seed

    def stage(self, name: str, digest: str, work: Callable[[Path], dict[str, Any]]) -> None:
        """Make a stage unless it is up to date. `work` fills a folder and returns what describes it."""
        stage = Stage(self.run, name)
        if self.team.by_leader(lambda: stage.description.get("digest") == digest and not stage.is_outdated):
            version = stage.description["version"]
            older = "" if version == __version__ else f" Release {version} made it; a new --out makes it anew."
            log.info("The %s stage is up to date.%s", name, older)
            self.team.by_leader(lambda: write_summary(self.run))
            return
        self.team.by_leader(lambda: stage.begin(digest))
        description = work(stage.draft)
        self.team.by_leader(lambda: stage.finish({"digest": digest, **description}))

    def sources(self, *stages: Stage) -> dict[str, str]:
        """The digests of those stages that lie in this folder, by which an outdated stage is recognised."""
        return {each.name: each.description["digest"] for each in stages if each.run.resolve() == self.run.resolve()}


def _particles_digest(particles: Particles) -> str:
    """Of the rows as they were understood, and of the stacks by size and date: reading those would take too long."""
    stacks = [(status.st_size, status.st_mtime_ns) for status in (Path(name).stat() for name in particles.stacks)]
    expansion = [particles.rotations[: particles.copies].round(6) + 0.0] if particles.copies > 1 else []
    # The groups' own terms stand in the particle file, and only a curve of the MTF does not.
    optics = [each for name, each in vars(particles.optics).items() if name not in ("group", "groups")]
    optics += [each.mtf for each in particles.optics.groups if each.mtf]
    return digest_of(particles.path, *particles.companions, particles.pixel_size, *optics, stacks, *expansion)


def images_digest(sources: object, particles: Particles, settings: dict[str, Any]) -> str:
    """Of a stage that reads the images. A setting that release 0.1.0 lacked counts only if it is used."""
    counted = {name: value for name, value in settings.items() if (name, value) not in _LATER}
    return digest_of(sources, _particles_digest(particles), counted)


@contextmanager
def job_in(
    run: Path, settings: RunSettings, files: Sequence[Path], particles: Particles | None = None
) -> Iterator[Job]:
    """`files` are the command's inputs besides the particles."""
    package_log, overwrite = logging.getLogger("spectralchain"), settings.write.overwrite
    inputs = [*files, *([particles.path, *particles.companions, *map(Path, particles.stacks)] if particles else [])]

    def take() -> None:
        stack.enter_context(claimed(run, inputs, overwrite))
        if particles is not None:
            bind_particles(run, particles.path, digest_of(particles.path), particles.stacks, overwrite)
        record_inputs(run, inputs)

    with assemble(settings.compute) as team, ExitStack() as stack:
        team.by_leader(take)
        if team.leads:
            handler = logging.FileHandler(run / LOG, encoding="utf-8", errors="backslashreplace")
            handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))
            package_log.addHandler(handler)
            stack.callback(handler.close)
            stack.callback(package_log.removeHandler, handler)
        yield Job(run, team, settings)


class FolderJournal(Journal):
    """Keeps checkpoints and the loss curve in a stage's draft folder. Only the leader touches the files."""

    def __init__(self, folder: Path, team: Team) -> None:
        super().__init__()
        self._folder, self._team = folder, team
        if team.leads:
            self.losses = {
                (each.phase, each.step): (each.training, each.held_out) for each in read_loss_file(folder / LOSSES)
            }

    def _path(self, name: str) -> Path:
        return self._folder / "checkpoints" / f"{name.replace(' ', '-')}.npz"

    def recall(self, name: str, kind: type[Record]) -> Record | None:
        path = self._path(name)
        record = self._team.by_leader(lambda: load_record(path, kind) if path.exists() else None)
        if record is not None:
            log.info("Resuming from the checkpoint '%s'.", name)
        return record

    def keep(self, name: str, record: object) -> None:
        self._team.by_leader(lambda: save_record(self._path(name), record))

    def note(self, phase: str, step: int, training_loss: float, held_out_loss: float) -> None:
        with self._lock:
            super().note(phase, step, training_loss, held_out_loss)
            rows = [f"{name},{at},{first:.6f},{second:.6f}\n" for (name, at), (first, second) in self.losses.items()]
            text = "phase,round,training,held_out\n" + "".join(rows)
            self._team.by_leader(lambda: write_text(self._folder / LOSSES, text))
