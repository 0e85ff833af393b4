"""What a fit remembers as it goes. This one keeps the losses in memory; the run folder's also keeps checkpoints."""

from __future__ import annotations

from collections.abc import Callable
from threading import RLock
from typing import TypeVar

Record = TypeVar("Record")


class Journal:
    def __init__(self) -> None:
        self.losses: dict[tuple[str, int], tuple[float, float]] = {}
        self._expected: list[str] = []
        self._lock = RLock()  # two phases may run side by side

    def recall(self, name: str, kind: type[Record]) -> Record | None:
        """The record last kept under this name, by this job or an interrupted one."""
        return None

    def keep(self, name: str, record: object) -> None:
        """Keep a dataclass of arrays, numbers and strings."""

    def expect(self, *phases: str) -> None:
        """Have the losses of the next phases in this order, however their rounds come in."""
        self._expected = list(dict.fromkeys([*(phase for phase, _ in self.losses), *phases]))

    def note(self, phase: str, step: int, training_loss: float, held_out_loss: float) -> None:
        rank = {name: number for number, name in enumerate(self._expected)}
        with self._lock:
            self.losses[phase, step] = training_loss, held_out_loss
            self.losses = dict(sorted(self.losses.items(), key=lambda each: rank.get(each[0][0], len(rank))))

    def once(self, name: str, kind: type[Record], work: Callable[[], Record]) -> Record:
        record = self.recall(name, kind)
        if record is None:
            record = work()
            self.keep(name, record)
        return record
