"""Work that is shared between threads, and kernels on processors other than this one."""

import os
import subprocess
import sys
import threading
import weakref
from functools import partial

import numpy as np
import pytest

from spectralchain.runtime.parallel import assemble
from spectralchain.settings import ComputeSettings
from spectralchain.store.results import LOSSES, read_loss_file
from spectralchain.workflow.job import FolderJournal

PATIENCE = 60  # seconds, after which a thread that waits for another gives up

STRIPS = """
import numba, numpy as np
from spectralchain.runtime.tiles import strip_product

@numba.njit
def strip(left, right, columns, out):
    strip_product(left, (1, 3), right, (2, 1), (5, columns), out, (1, 2), True)

left, right, start = np.random.default_rng(0).random((3, 10, 70), np.float32)
for columns, filled in ((1, 8), (16, 16), (17, 24), (56, 56), (64, 64)):
    out, expected = start.copy(), start.copy()
    strip(left, right, columns, out)
    expected[1:9, 2 : 2 + filled] += left[1:6, 3:11].T @ right[2:7, 1 : 1 + filled]
    np.testing.assert_allclose(out, expected, rtol=1e-5)
"""


@pytest.fixture
def team():
    with assemble(ComputeSettings(threads=2)) as team:
        yield team


@pytest.mark.parametrize("processor", [{}, {"NUMBA_CPU_NAME": "generic"}])
def test_strips_are_matrix_products_with_wide_registers_and_without(processor):
    subprocess.run([sys.executable, "-c", STRIPS], env=os.environ | processor, check=True)


def test_jobs_side_by_side_deal_out_their_own_work_as_one_alone_would(team):
    both_started = threading.Barrier(2, timeout=PATIENCE)

    def job():
        both_started.wait()
        return team.lanes(list, range(5))

    assert team.side_by_side(job, job) == [[[0, 2, 4], [1, 3]]] * 2


def test_a_thread_whose_job_is_done_helps_with_the_job_beside_it(team):
    both_started, both_in_a_lane = threading.Barrier(2, timeout=PATIENCE), threading.Barrier(2, timeout=PATIENCE)

    def job():
        both_started.wait()
        is_main = threading.current_thread() is threading.main_thread()
        return [] if is_main else team.lanes(lambda _: both_in_a_lane.wait(), range(2))

    assert sorted(sum(team.side_by_side(job, job), [])) == [0, 1]


def test_a_failure_in_another_thread_is_raised_in_the_caller(team):
    both_started = threading.Barrier(2, timeout=PATIENCE)

    def job():
        both_started.wait()
        if threading.current_thread() is not threading.main_thread():
            raise ValueError("elsewhere")

    with pytest.raises(ValueError, match="elsewhere"):
        team.together(job, job)


def test_outcomes_are_used_in_order_although_the_first_comes_last(team):
    last_is_done, used = threading.Event(), []

    def work(item):
        if item == 0:
            assert last_is_done.wait(PATIENCE)
        if item == 4:
            last_is_done.set()
        return item

    team.in_order(work, range(5), used.append)
    assert used == [0, 1, 2, 3, 4]


def test_work_that_a_busy_thread_never_took_keeps_no_array_alive(team):
    released, array = threading.Event(), np.zeros(4)
    team.meanwhile(partial(released.wait, PATIENCE))
    team.lanes(array.take, [0, 1])
    watched, array = weakref.ref(array), None
    is_freed = watched() is None
    released.set()
    assert is_freed


def test_an_interrupt_stops_the_job_beside_it_at_its_next_pass(team):
    both_started, passes = threading.Barrier(2, timeout=PATIENCE), []

    def job():
        both_started.wait()
        if threading.current_thread() is threading.main_thread():
            raise KeyboardInterrupt
        team.board.interrupted.wait(PATIENCE)
        team.each(passes.append, range(4))

    with pytest.raises(KeyboardInterrupt):
        team.side_by_side(job, job)
    assert not passes


def test_an_interrupt_stops_a_long_pass_beside_it_at_its_next_item(team):
    both_started, done = threading.Barrier(2, timeout=PATIENCE), []
    both_have_a_job = threading.Barrier(2, timeout=PATIENCE)

    def work(item):
        if item == 0:
            both_started.wait()
            team.board.interrupted.wait(PATIENCE)
        done.append(item)

    def job():
        both_have_a_job.wait()
        if threading.current_thread() is threading.main_thread():
            both_started.wait()
            raise KeyboardInterrupt
        team.each(work, range(100))

    with pytest.raises(KeyboardInterrupt):
        team.side_by_side(job, job)
    assert done == [0]


def test_losses_that_come_in_mixed_are_kept_by_phase(team, tmp_path):
    journal = FolderJournal(tmp_path, team)
    journal.note("start", 0, 1, 1)
    journal.expect("half 1", "half 2")
    for phase, step in [("half 2", 0), ("half 1", 0), ("half 2", 1), ("half 1", 1), ("all", 0)]:
        journal.note(phase, step, 1, 1)
    found = [f"{each.phase}: {each.step}" for each in read_loss_file(tmp_path / LOSSES)]
    assert found == ["start: 0", "half 1: 0", "half 1: 1", "half 2: 0", "half 2: 1", "all: 0"]
