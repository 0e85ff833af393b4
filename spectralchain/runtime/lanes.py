"""Handing work to other threads, so that a thread that waits for its own work helps with that meanwhile."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextvars import ContextVar
from dataclasses import dataclass, field
from threading import Condition, Event
from typing import Any

# The calls of `Board.share` that a thread's present work belongs to, from the outermost on.
_calls: ContextVar[tuple[object, ...]] = ContextVar("calls", default=())


@dataclass(eq=False)
class _Lane:
    job: Callable[[], Any]
    calls: tuple[object, ...]
    outcome: Any = None
    error: BaseException | None = None
    is_done: bool = False


@dataclass(frozen=True)
class Board:
    """The lanes that no thread has taken yet."""

    interrupted: Event = field(default_factory=Event)  # only the main thread hears of Ctrl-C
    _offered: list[_Lane] = field(default_factory=list)
    _changed: Condition = field(default_factory=Condition)

    def stop_if_interrupted(self) -> None:
        if self.interrupted.is_set():
            raise KeyboardInterrupt

    def _run(self, lane: _Lane) -> None:
        token = _calls.set(lane.calls)
        try:
            lane.outcome = lane.job()
        except BaseException as error:  # noqa: BLE001  # the lane's owner raises it
            lane.error = error
            if isinstance(error, KeyboardInterrupt):
                self.interrupted.set()
        finally:
            _calls.reset(token)
            with self._changed:
                lane.is_done = True
                self._changed.notify_all()

    def _take_any(self) -> None:
        with self._changed:
            if not self._offered:
                return
            lane = self._offered.pop(0)
        self._run(lane)

    def _next_for(self, lanes: list[_Lane]) -> _Lane | None:
        """One of these lanes, or one that they have offered in turn. None once all are done.

        Any other might need a lock that the waiting thread holds.
        """
        with self._changed:
            while not all(each.is_done for each in lanes):
                for lane in self._offered:
                    if lanes[0].calls[-1] in lane.calls:
                        self._offered.remove(lane)
                        return lane
                self._changed.wait()
        return None

    def _finish(self, lanes: list[_Lane]) -> None:
        while lane := self._next_for(lanes):
            self._run(lane)

    def share(self, jobs: Sequence[Callable[[], Any]], pool: Executor) -> list[Any]:
        """The jobs' outcomes. The caller does any that no other thread is free for, and none outlasts the call."""
        calls = (*_calls.get(), object())
        lanes = [_Lane(job, calls) for job in jobs]
        with self._changed:
            self._offered.extend(lanes)
            self._changed.notify_all()
        try:
            for _ in lanes[1:]:
                pool.submit(self._take_any)
            self._finish(lanes)
        except KeyboardInterrupt:
            self.interrupted.set()
            self._finish(lanes)
        self.stop_if_interrupted()
        for error in filter(None, (each.error for each in lanes)):
            raise error
        return [each.outcome for each in lanes]
