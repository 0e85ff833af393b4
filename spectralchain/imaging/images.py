"""The observed images in Fourier space, and passes over them that are shared between threads and processes."""

from __future__ import annotations

import os
import tempfile
import threading
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from spectralchain.imaging.band import Band
from spectralchain.imaging.ctf import Transfer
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
    """The images of n particles. Each process holds its own share."""

    band: Band
    spectra: np.ndarray | DiskRows  # (share, len(band)) complex
    slot: np.ndarray  # (n,) row of `spectra`, or -1 for another process's particle
    transfer: Transfer
    team: Team
    damaged: tuple[int, ...] = ()  # the rows whose pixels are not all numbers, which are held as blank

    def filter(self, factors: np.ndarray, bfactors: np.ndarray) -> None:
        """In place, by a factor (n,) and a B-factor (n,) in Å² for each."""
        rows, squares = np.flatnonzero((self.slot >= 0) & ((factors != 1) | (bfactors != 0))), self.band.squares
        for batch in np.array_split(rows, len(rows) * len(self.band) // _CACHED_FLOATS + 1):
            gains = factors[batch, None] * np.exp(-bfactors[batch, None] * squares / 4)
            self.spectra[self.slot[batch]] = self.spectra[self.slot[batch], : len(self.band)] * gains.astype(np.float32)

    def observed(self, rows: np.ndarray, band: Band) -> torch.Tensor:
        """(rows, len(band)) for this band or a narrower one."""
        return torch.from_numpy(self.spectra[self.slot[rows], : len(band)]).to(self.team.device)

    def _batches(self, work: Work, rows: np.ndarray, floats_each: int | None) -> list[np.ndarray]:
        """Places in `rows` of this process's particles, in batches whose working arrays fit a cache or the device."""
        own = np.flatnonzero(self.slot[rows] >= 0)
        if floats_each is None:
            return np.array_split(own, np.clip(len(own) // _FEWEST, 1, self.team.threads))
        size = max(_FEWEST, _CACHED_FLOATS // floats_each)
        if self.team.device.type != "cpu" and len(own):
            size = self.team.images_at_once(lambda count: work(rows[own[:count]]), min(len(own), _TRIED))
        count = -(-len(own) // (size * self.team.threads)) * self.team.threads
        is_small = len(own) <= min(size, max(_FEWEST, _FLOATS_TO_SHARE // floats_each))
        return [own] if is_small else np.array_split(own, min(count, len(own)))

    def _run(self, work: Work, rows: np.ndarray, places: np.ndarray) -> Sequence[torch.Tensor]:
        # With nothing to do, try any image of our own: the other processes still wait for tensors of the right shape.
        return work(rows[places] if len(places) else np.flatnonzero(self.slot >= 0)[:1])

    def add_up(self, work: Work, rows: np.ndarray, floats_each: int | None) -> list[torch.Tensor]:
        """The sums, on the CPU, of what `work` returns for each batch of rows.

        Without `floats_each`, a thread gets all its rows as one batch.
        """

        def lane(batches: Sequence[np.ndarray]) -> list[torch.Tensor]:
            totals: list[torch.Tensor] = []
            for places in batches:
                parts = self._run(work, rows, places)
                for total, part in zip(totals, parts):
                    total += part
                totals = totals or [part.clone() if len(places) else torch.zeros_like(part) for part in parts]
            return totals

        lanes = self.team.lanes(lane, self._batches(work, rows, floats_each))
        return [self.team.add(sum(parts[1:], parts[0])) for parts in zip(*lanes)]

    def for_each(self, work: Work, rows: np.ndarray, floats_each: int) -> list[np.ndarray]:
        """What `work` returns for each particle, as arrays (len(rows), ...)."""
        tables: list[torch.Tensor] = []
        lock = threading.Lock()

        def store(places: np.ndarray) -> None:
            parts = self._run(work, rows, places)
            with lock:
                if not tables:
                    tables.extend(torch.zeros(len(rows), *part.shape[1:], dtype=part.dtype) for part in parts)
            for table, part in zip(tables, parts):
                table[places] = part[: len(places)].cpu()

        self.team.each(store, self._batches(work, rows, floats_each))
        return [self.team.add(table).numpy() for table in tables]
