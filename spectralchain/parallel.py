"""Sharing work between threads, and between the processes that torchrun starts."""

from __future__ import annotations

import os
import re
import resource
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

import torch
from threadpoolctl import threadpool_limits

from spectralchain.errors import FitError, InputError
from spectralchain.settings import ComputeSettings

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Team:
    """This process's threads and device, and its place among the processes of a job."""

    threads: int = 1
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    rank: int = 0
    size: int = 1
    pool: ThreadPoolExecutor | None = None

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def lanes(self, work: Callable[[Sequence[Item]], Outcome], items: Sequence[Item]) -> list[Outcome]:
        """Deal the items out to the threads in a fixed way, so that sums come out the same every time."""
        count = max(1, min(self.threads, len(items)))
        if self.pool is None or count == 1:
            return [work(items)]
        return list(self.pool.map(work, [items[lane::count] for lane in range(count)]))

    def each(self, work: Callable[[Item], object], items: Sequence[Item]) -> None:
        self.lanes(lambda lane: [work(item) for item in lane], items)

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


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def free_gigabytes() -> float:
    """What one process of this job may still take: the least that the machine, its control group and ulimit allow."""
    limits = [float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))]
    with suppress(OSError, IndexError):
        limits.append(1024 * float(re.findall(r"MemAvailable: *(\d+)", Path("/proc/meminfo").read_text())[0]))
        group = Path("/sys/fs/cgroup", re.findall(r"0::/(.*)", Path("/proc/self/cgroup").read_text())[0])
        for file in (folder / "memory.max" for folder in (group, *group.parents)):
            limits += [float(word) for word in (file.read_text().split() if file.exists() else []) if word.isdecimal()]
    share, address_space = (
        min(limits) / int(os.environ.get("LOCAL_WORLD_SIZE", 1)),
        resource.getrlimit(resource.RLIMIT_AS)[0],
    )
    return (share if address_space == resource.RLIM_INFINITY else min(share, address_space)) / 1e9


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
        torch.distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1), ThreadPoolExecutor(
            threads, initializer=torch.set_num_threads, initargs=(1,)
        ) as pool:
            yield Team(threads, device, torch.distributed.get_rank() if size > 1 else 0, size, pool)
    finally:
        torch.set_num_threads(before)
        if joins:
            torch.distributed.destroy_process_group()
