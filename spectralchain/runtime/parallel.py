"""Sharing work between threads, and between the processes that torchrun starts."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import timedelta
from functools import partial
from threading import Lock
from typing import Any, TypeVar

import torch
from threadpoolctl import threadpool_limits

from spectralchain.errors import FitError, InputError
from spectralchain.runtime.lanes import Board
from spectralchain.runtime.machine import core_count
from spectralchain.settings import ComputeSettings

# The others wait while the leader embeds or writes, for far longer than the ten minutes after which NCCL gives up.
_PATIENCE = timedelta(days=2)
_DEVICE_SHARE = 0.5  # of its free memory: the allocator's blocks and the FFT's plans need the rest
Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


def _drained(waiting: deque[Item]) -> Iterator[Item]:
    """Its items, which other threads may be taking too."""
    with suppress(IndexError):
        while True:
            yield waiting.popleft()


@dataclass(frozen=True)
class Team:
    """This process's threads and device, and its place among the processes of a job."""

    threads: int = 1
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    rank: int = 0
    size: int = 1
    pool: ThreadPoolExecutor | None = None
    board: Board = field(default_factory=Board, compare=False)

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def lanes(self, work: Callable[[Sequence[Item]], Outcome], items: Sequence[Item]) -> list[Outcome]:
        """Deal the items out in a fixed way, so that sums come out the same every time.

        The work may itself be shared out in turn.
        """
        self.board.stop_if_interrupted()
        count = max(1, min(self.threads, len(items)))
        if self.pool is None or count == 1:
            return [work(items)]
        return self.board.share([partial(work, items[lane::count]) for lane in range(count)], self.pool)

    def each(self, work: Callable[[Item], object], items: Sequence[Item]) -> None:
        """Whichever thread is free takes the next item."""
        waiting = deque(items)

        def lane(_: object) -> None:
            try:
                for item in _drained(waiting):
                    self.board.stop_if_interrupted()
                    work(item)
            finally:
                waiting.clear()  # so that a failure stops the others too

        self.lanes(lane, items)

    def in_order(self, work: Callable[[Item], Outcome], items: Sequence[Item], use: Callable[[Outcome], None]) -> None:
        """The same, but the outcomes are used one at a time in the items' order, so that their sum never varies."""
        ready: dict[int, Outcome] = {}
        unused, lock = deque(range(len(items))), Lock()

        def one(number: int) -> None:
            ready[number] = work(items[number])
            with lock:
                while unused and unused[0] in ready:
                    use(ready.pop(unused.popleft()))

        self.each(one, range(len(items)))

    def together(self, *jobs: Callable[[], Any]) -> list[Any]:
        """The outcomes of some jobs that need nothing of one another, or of the other processes."""
        outcomes: list[Any] = [None] * len(jobs)
        self.each(lambda number: outcomes.__setitem__(number, jobs[number]()), range(len(jobs)))
        return outcomes

    def map(self, work: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
        """The same for one job on each item."""
        return self.together(*(partial(work, item) for item in items))

    def side_by_side(self, *jobs: Callable[[], Any]) -> list[Any]:
        """The same for jobs that pass over images, the longest first. One's serial steps then leave no core idle."""
        is_alone = self.size == 1 and self.device.type == "cpu"
        return self.together(*jobs) if is_alone else [job() for job in jobs]

    def meanwhile(self, work: Callable[[], object]) -> None:
        """Start work that only saves the CPU time later, if there is a spare thread for it."""
        if self.pool is not None and self.threads > 1 and self.device.type == "cpu":
            self.pool.submit(work)

    def images_at_once(self, work: Callable[[int], object], tried: int) -> int:
        """How many images each thread may take to an accelerator, from the memory that work on `tried` ones takes."""
        backend: Any = getattr(torch, self.device.type, None)
        if not hasattr(backend, "mem_get_info"):
            return tried
        held = backend.memory_allocated(self.device)
        backend.reset_peak_memory_stats(self.device)
        work(tried)
        needed = max(backend.max_memory_allocated(self.device) - held, 1)
        free = backend.mem_get_info(self.device)[0] + backend.memory_reserved(self.device) - held
        return max(1, int(_DEVICE_SHARE * free / self.threads / needed * tried))

    def add(self, tensor: torch.Tensor) -> torch.Tensor:
        """The sum of a tensor over all processes, on the CPU."""
        if self.size == 1:
            return tensor.cpu()
        total = tensor.to(self.device).contiguous().clone()
        with _contact():
            torch.distributed.all_reduce(total)
        return total.cpu()

    def agree(self, value: Outcome) -> Outcome:
        """The leader's value, in every process."""
        box = [value]
        if self.size > 1:
            with _contact():
                torch.distributed.broadcast_object_list(box)
        return box[0]

    def by_leader(self, work: Callable[[], Outcome]) -> Outcome:
        """Do the work in the leader alone. Every process gets its outcome, or its refusal."""
        outcome: list[Outcome] = []
        refusal = None
        if self.leads:
            try:
                outcome.append(work())
            except InputError as error:
                refusal = error
        outcome, refusal = self.agree((outcome, refusal))
        if refusal:
            raise refusal
        return outcome[0]


@contextmanager
def _contact() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise FitError(
            "Lost contact with another process of this job; its own log says why it stopped. "
            f"The same command resumes from the last checkpoint. ({str(error).splitlines()[0]})"
        ) from error


def _usable_device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        if device.type == "cuda" and device.index is None:
            device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"The device {name!r} cannot be used ({cause}). Use --device cpu, or another GPU.") from error
    return device


@contextmanager
def assemble(settings: ComputeSettings) -> Iterator[Team]:
    """A team for the length of a job.

    Each thread takes whole batches of images, which stay in its core's cache. The libraries' own threads
    would only compete with that, so they are switched off meanwhile.
    """
    device = _usable_device(settings.device)
    size = int(os.environ["WORLD_SIZE"]) if "MASTER_ADDR" in os.environ and "WORLD_SIZE" in os.environ else 1
    threads = settings.threads or max(1, core_count() // int(os.environ.get("LOCAL_WORLD_SIZE", 1)))
    if device.type == "cuda":
        torch.cuda.set_device(device)
    joins = size > 1 and not torch.distributed.is_initialized()
    if joins:
        torch.distributed.init_process_group("nccl" if device.type == "cuda" else "gloo", timeout=_PATIENCE)
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        helpers = ThreadPoolExecutor(max(1, threads - 1), initializer=torch.set_num_threads, initargs=(1,))
        with threadpool_limits(1), helpers as pool:
            yield Team(threads, device, torch.distributed.get_rank() if size > 1 else 0, size, pool)
    finally:
        torch.set_num_threads(before)
        if joins:
            torch.distributed.destroy_process_group()
