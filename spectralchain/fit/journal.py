"""What a fit remembers as it goes. This one keeps the losses in memory; the run folder's also keeps checkpoints."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

Record = TypeVar("Record")


class Journal:
    def __init__(self) -> None:
        self.losses: dict[tuple[str, int], tuple[float, float]] = {}

    def recall(self, name: str, kind: type[Record]) -> Record | None:
        """The record last kept under this name, by this job or an interrupted one."""
        return None

    def keep(self, name: str, record: object) -> None:
        """Keep a dataclass of arrays, numbers and strings."""

    def note(self, phase: str, step: int, training_loss: float, held_out_loss: float) -> None:
        self.losses[phase, step] = training_loss, held_out_loss

    def once(self, name: str, kind: type[Record], work: Callable[[], Record]) -> Record:
        record = self.recall(name, kind)
        if record is None:
            record = work()
            self.keep(name, record)
        return record
