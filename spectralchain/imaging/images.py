"""The observed images in Fourier space, and passes over them that are shared between threads and processes."""

from __future__ import annotations

import os
import tempfile
import threading
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import torch

from spectralchain.imaging.band import Band
from spectralchain.imaging.ctf import Transfer
from spectralchain.records import images_within
from spectralchain.runtime.parallel import Team

Work = Callable[[np.ndarray], Sequence[torch.Tensor]]
_CACHED_FLOATS, _FEWEST = 2**21, 32  # a core's share of the last cache, and the images that are worth a call
_FLOATS_TO_SHARE = 2**19  # less work is done before a second thread has woken
_TRIED = 2  # images, to measure what one takes on an accelerator


class DiskRows:
    """A table of complex rows in a nameless file, which goes away however the process ends."""

    def __init__(self, folder: Path, width: int) -> None:
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        self._width, self._row_bytes = width, 8 * width
        weakref.finalize(self, self._file.close)

    def __setitem__(self, slots: np.ndarray, rows: np.ndarray) -> None:
        for slot, row in zip(slots, rows):
            data, offset = row.tobytes(), int(slot) * self._row_bytes
            while data:  # a short write is followed by the error that explains it
                written = os.pwrite(self._file.fileno(), data, offset)
                data, offset = data[written:], offset + written

    def __getitem__(self, key: tuple[np.ndarray, slice]) -> np.ndarray:
        slots, columns = key
        rows = np.empty((len(slots), columns.stop or self._width), np.complex64)
        for slot, row in zip(slots, rows):
            os.preadv(self._file.fileno(), [row.view(np.uint8).data], int(slot) * self._row_bytes)
        return rows


@dataclass(frozen=True)
class Images:
    """The N images of n particles. Each process holds its own share.

    A pass takes `rows`, which are particles, and hands its work a `batch`, which is all the images of some of those.
    """

    band: Band
    spectra: np.ndarray | DiskRows  # (share, len(band)) complex
    slot: np.ndarray  # (N,) row of `spectra`, or -1 for another process's image
    transfer: Transfer
    team: Team
    damaged: tuple[int, ...] = ()  # the images whose pixels are not all numbers, which are held as blank
    owner: np.ndarray | None = None  # (N,) ascending: each image's particle, unless that is its own number
    covered: float = 1.0  # the share of an image that no mask has emptied

    @cached_property
    def _first(self) -> np.ndarray:
        owner = self.owners(np.arange(len(self.slot)))
        return np.searchsorted(owner, np.arange(owner[-1] + 2))

    @property
    def each(self) -> float:
        """How many images a particle has on average."""
        return 1.0 if self.owner is None else len(self.owner) / (self.owner[-1] + 1)

    def few(self, images: int) -> int:
        """How many particles stand for so many single images, in a step that needs no particle's own signal.

        A tilt has a small share of the dose, and so about a third as much signal.
        """
        return max(1, round(images * min(1, 3 / self.each)))

    def of(self, rows: np.ndarray) -> np.ndarray:
        return rows if self.owner is None else images_within(self._first, rows)

    def owners(self, batch: np.ndarray) -> np.ndarray:
        return batch if self.owner is None else self.owner[batch]

    def rows_in(self, batch: np.ndarray) -> np.ndarray:
        return batch if self.owner is None else self.owner[batch[self._first[self.owner[batch]] == batch]]

    def summed(self, values: torch.Tensor, batch: np.ndarray) -> torch.Tensor:
        """(rows, ...) the sums of values (batch, ...) over each particle's images."""
        if self.owner is None:
            return values
        index = np.cumsum(self._first[self.owner[batch]] == batch) - 1
        sums = values.new_zeros(index[-1] + 1, *values.shape[1:])
        return sums.index_add_(0, torch.from_numpy(index).to(values.device), values)

    def filter(self, factors: np.ndarray, bfactors: np.ndarray) -> None:
        """In place, by a factor (n,) and a B-factor (n,) in Å² for each particle."""
        factors, bfactors = (each[self.owners(np.arange(len(self.slot)))] for each in (factors, bfactors))
        rows, squares = np.flatnonzero((self.slot >= 0) & ((factors != 1) | (bfactors != 0))), self.band.squares
        for batch in np.array_split(rows, len(rows) * len(self.band) // _CACHED_FLOATS + 1):
            gains = factors[batch, None] * np.exp(-bfactors[batch, None] * squares / 4)
            self.spectra[self.slot[batch]] = self.spectra[self.slot[batch], : len(self.band)] * gains.astype(np.float32)

    def observed(self, batch: np.ndarray, band: Band) -> torch.Tensor:
        """(batch, len(band)) for this band or a narrower one."""
        return torch.from_numpy(self.spectra[self.slot[batch], : len(band)]).to(self.team.device)

    def _batches(self, work: Work, rows: np.ndarray, floats_each: int | None) -> list[np.ndarray]:
        """Places in `rows` of this process's particles, in batches whose working arrays fit a cache or the device."""
        own = np.flatnonzero(self.slot[rows if self.owner is None else self._first[rows]] >= 0)
        fewest = max(1, int(_FEWEST / self.each))
        if floats_each is None:
            return np.array_split(own, np.clip(len(own) // fewest, 1, self.team.threads))
        floats_each = int(floats_each * self.each)
        size = max(fewest, _CACHED_FLOATS // floats_each)
        if self.team.device.type != "cpu" and len(own):
            size = self.team.images_at_once(lambda count: work(self.of(rows[own[:count]])), min(len(own), _TRIED))
        count = -(-len(own) // (size * self.team.threads)) * self.team.threads
        is_small = len(own) <= min(size, max(fewest, _FLOATS_TO_SHARE // floats_each))
        return [own] if is_small else np.array_split(own, min(count, len(own)))

    def _batch(self, rows: np.ndarray, places: np.ndarray) -> np.ndarray:
        # With nothing to do, try any of our own: the other processes still wait for tensors of the right shape.
        return self.of(rows[places] if len(places) else self.owners(np.flatnonzero(self.slot >= 0)[:1]))

    def add_up(self, work: Work, rows: np.ndarray, floats_each: int | None) -> list[torch.Tensor]:
        """The sums, on the CPU, of what `work` returns for each batch of rows.

        Without `floats_each`, a thread gets all its rows as one batch.
        """
        totals: list[torch.Tensor] = []

        def parts_of(places: np.ndarray) -> Sequence[torch.Tensor]:
            parts = work(self._batch(rows, places))
            return parts if len(places) else [torch.zeros_like(part) for part in parts]

        def add(parts: Sequence[torch.Tensor]) -> None:
            for total, part in zip(totals, parts):
                total += part
            if not totals:
                totals.extend(part.clone() for part in parts)

        self.team.in_order(parts_of, self._batches(work, rows, floats_each), add)
        return [self.team.add(total) for total in totals]

    def for_each(
        self, work: Work, rows: np.ndarray, floats_each: int, order: np.ndarray | None = None
    ) -> list[np.ndarray]:
        """What `work` returns for each image, summed over each particle's, as arrays (len(rows), ...).

        The rows may be taken in another `order`.
        """
        tables: list[torch.Tensor] = []
        lock, order = threading.Lock(), np.arange(len(rows)) if order is None else order

        def store(places: np.ndarray) -> None:
            batch = self._batch(rows, places)
            parts = [self.summed(part, batch) for part in work(batch)]
            with lock:
                if not tables:
                    tables.extend(torch.empty(len(rows), *part.shape[1:], dtype=part.dtype) for part in parts)
            for table, part in zip(tables, parts):
                table.numpy()[places] = part[: len(places)].cpu().numpy()

        batches = [order[each] for each in self._batches(work, rows[order], floats_each)]
        self.team.each(store, batches)
        of_others = np.delete(np.arange(len(rows)), np.concatenate(batches))
        for table in tables:  # clearing them whole would keep the other threads waiting
            table.numpy()[of_others] = 0
        return [self.team.add(table).numpy() for table in tables]

    def for_each_image(self, work: Work, images: np.ndarray, floats_each: int) -> list[np.ndarray]:
        """The same for single images."""
        return replace(self, owner=None).for_each(work, images, floats_each)
