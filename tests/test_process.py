"""How the program and its helper for the plots end."""

import subprocess
import sys

import pytest

DRAWINGS = """
import os, signal
from types import SimpleNamespace
from spectralchain.output.plot_process import _rendered_by_two

parent = os.getpid()

def drawing(number):
    def rendered():
        if (os.getpid() == parent) == {kills_parent}:
            os.kill(os.getpid(), signal.SIGKILL)
        return bytes([number]) * 10**6  # more than a pipe holds
    return SimpleNamespace(height=1, rendered=rendered)

print(sorted((name, picture[0]) for name, picture in _rendered_by_two({{n: drawing(n) for n in range(3)}}).items()))
"""


def python(*arguments, **options):
    return subprocess.run([sys.executable, *arguments], text=True, timeout=120, **{"capture_output": True, **options})


@pytest.mark.skipif(sys.platform != "linux", reason="only there are the plots drawn by two")
@pytest.mark.parametrize(("kills_parent", "printed"), [(False, "[(0, 0), (1, 1), (2, 2)]\n"), (True, "")])
def test_neither_of_two_drawing_processes_waits_for_one_that_was_killed(kills_parent, printed):
    assert python("-c", DRAWINGS.format(kills_parent=kills_parent)).stdout == printed


def test_the_quick_exit_keeps_the_output_and_the_status(tmp_path):
    (tmp_path / "z.txt").write_text("0.5 1.5\n2.5 0.5\n" * 20)
    found = python("-m", "spectralchain", "inspect", str(tmp_path / "z.txt"), "--json")
    assert found.returncode == 0 and found.stdout.rstrip().endswith("}")
    assert python("-m", "spectralchain", "inspect", str(tmp_path / "absent.txt")).returncode == 2
