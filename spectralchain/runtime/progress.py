"""Progress: bars on a terminal, shown only when the package's log is, and a pulse that breaks any long silence."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, TextIO

from tqdm import tqdm

log = logging.getLogger("spectralchain")
LONGEST_SILENCE = 5.0  # seconds


@dataclass(eq=False)
class Step:
    """Some work that is under way."""

    label: str
    total: int | None
    unit: str
    bar: Any
    done: int = 0

    def update(self, count: int = 1, note: str = "") -> None:
        self.done += count
        self.bar.set_postfix_str(note, refresh=False)
        self.bar.update(count)

    def __str__(self) -> str:
        return f"{self.label}: {self.unit} {self.done:,}" + (f" of {self.total:,}" if self.total else "")


_under_way: list[Step] = []
_announced = [""]


def announce(doing: str) -> None:
    """Name what the program does from now on, for the pulse to show while nothing is being counted."""
    _announced[0] = doing


@contextmanager
def progress(label: str, total: int | None, unit: str) -> Iterator[Step]:
    hidden = None if log.isEnabledFor(logging.INFO) else True
    with tqdm(desc=label, total=total, unit=unit, leave=False, disable=hidden) as bar:
        _under_way.append(step := Step(label, total, unit, bar))
        try:
            yield step
        finally:
            _under_way.remove(step)


def duration(seconds: float) -> str:
    """Rounded as a person would say it."""
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


class _Pulse(logging.Handler):
    def __init__(self, stream: TextIO) -> None:
        super().__init__()
        self._stream, self._start = stream, time.monotonic()
        self._last_word = self._start

    def emit(self, record: logging.LogRecord) -> None:
        self._last_word = time.monotonic()

    def beat(self) -> None:
        now, steps = time.monotonic(), _under_way[-1:]
        if steps and not steps[0].bar.disable:
            steps[0].bar.refresh()
        elif now - self._last_word >= LONGEST_SILENCE:
            doing, (minutes, seconds) = steps[0] if steps else _announced[0], divmod(int(now - self._start), 60)
            print(f"  [{minutes}:{seconds:02d}] {doing}", file=self._stream, flush=True)
        else:
            return
        self._last_word = now


@contextmanager
def pulse(stream: TextIO) -> Iterator[None]:
    """Say what is going on whenever nothing has been shown for a few seconds. A job's log file has no bars."""
    handler, stopped = _Pulse(stream), threading.Event()
    announce("Reading the input")

    def beat() -> None:
        with suppress(OSError):  # nobody reads any more
            while not stopped.wait(LONGEST_SILENCE / 10):
                if log.isEnabledFor(logging.INFO):
                    handler.beat()

    thread = threading.Thread(target=beat, daemon=True)
    log.addHandler(handler)
    thread.start()
    try:
        yield
    finally:
        stopped.set()
        thread.join()
        log.removeHandler(handler)
