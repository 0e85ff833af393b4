"""What a user sees while waiting."""

import io
import logging
import re
import threading

import pytest

from spectralchain.runtime import progress


class Listener(io.StringIO):
    def __init__(self):
        super().__init__()
        self.heard = threading.Event()

    def flush(self):
        self.heard.set()


def test_a_silence_is_broken_with_the_step_under_way(monkeypatch, caplog):
    monkeypatch.setattr(progress, "LONGEST_SILENCE", 0.02)
    caplog.set_level(logging.INFO, "spectralchain")
    with progress.progress("Reading images", 2000, "image") as step:
        step.update(1500)
        with progress.pulse(stream := Listener()):
            assert stream.heard.wait(60)
    assert re.match(r"  \[\d:\d\d\] Reading images: image 1,500 of 2,000\n", stream.getvalue())


@pytest.mark.parametrize(("seconds", "words"), [(0.2, "1 s"), (42, "42 s"), (200, "3 min"), (9000, "2.5 h")])
def test_durations(seconds, words):
    assert progress.duration(seconds) == words
