"""The one rule for what any command may replace or delete.

A file may go if it is empty, if spectralchain wrote it and it has not changed since, or if it would be written again
byte for byte. With --overwrite any other may be replaced too. An input never may.

A written file's fingerprint is kept in a hidden list in its folder, which survives copying. Where a list would get in
the way, as among one model for each particle, an extended attribute of the file holds it instead.
"""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Callable, Optional, Tuple

from spectralchain.errors import InputError
from spectralchain.store.files import digest_of, unwritable
from spectralchain.store.unlisted import written_before_lists

LIST, _ATTRIBUTE = ".spectralchain", "user.spectralchain"
UNFINISHED = "UNFINISHED.txt"
_UNFINISHED_TEXT = (
    "This folder is unfinished: spectralchain is still writing to it, or was interrupted.\n"
    "Its files may come from two different commands. Give the last one again.\n"
)
# From typing, because Scipion evaluates these on Python 3.8.
Writer = Callable[[Path], object]  # writes one file, whole or not at all
File = Tuple[str, Optional[Writer]]


def _fingerprint(path: Path) -> str:
    return digest_of(path.name, ["link", os.readlink(path)] if path.is_symlink() else path)  # noqa: PTH115


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


@dataclass(frozen=True)
class Destination:
    """A folder that a command writes files to."""

    folder: Path
    inputs: Sequence[Path] = ()
    overwrite: bool = False
    listed: bool = True  # False keeps the folder free of the list, if its file system has extended attributes

    @cached_property
    def _input_identities(self) -> set[tuple[int, int] | None]:
        return {_identity(path) for path in self.inputs} - {None}

    @cached_property
    def _list(self) -> set[str]:
        if (self.folder / LIST).is_file():
            return set((self.folder / LIST).read_text(errors="replace").split())
        return {_fingerprint(path) for path in written_before_lists(self.folder)}

    def _is_ours(self, path: Path) -> bool:
        attribute = None
        with suppress(OSError, AttributeError):  # no such attribute, or none on this system
            attribute = os.getxattr(path, _ATTRIBUTE, follow_symlinks=False).decode(errors="replace")
        if not (attribute or self._list) or not (path.is_symlink() or path.is_file()):
            return False
        fingerprint = _fingerprint(path)
        return fingerprint == attribute or fingerprint in self._list

    def _is_input(self, path: Path) -> bool:
        """A link of ours only points at an input."""
        return _identity(path) in self._input_identities and not (path.is_symlink() and self._is_ours(path))

    def _refusal(self, path: Path, writer: Writer | None) -> str:
        if self._is_input(path):
            return "is an input, which is never replaced. Give another --out, or use a copy of the file as the input."
        if not path.is_symlink() and not path.is_file():
            return "is a folder or a device, where a file is to be written. Give another --out."
        if self.overwrite or (not path.is_symlink() and not path.stat().st_size) or self._is_ours(path):
            return ""
        if writer is not None and not path.is_symlink():
            with tempfile.TemporaryDirectory(prefix=".", dir=self.folder) as scratch:
                writer(Path(scratch, path.name))
                if _fingerprint(Path(scratch, path.name)) == _fingerprint(path):
                    return ""
        return (
            "would be replaced, but spectralchain did not write it, or it has changed since. "
            "Move it, give another --out, or add --overwrite."
        )

    def check(self, files: Iterable[File]) -> None:
        """Refuse if any of the files may not be replaced. Nothing is changed."""
        try:
            if self.folder.exists() and not self.folder.is_dir():
                raise InputError(f"{self.folder}: is a file, where a folder is needed. Give another --out.")
            for name, writer in files:
                if os.path.lexists(self.folder / name) and (refusal := self._refusal(self.folder / name, writer)):
                    raise InputError(f"{self.folder / name}: {refusal}")
        except OSError as error:
            raise unwritable(self.folder, error) from error

    def _mark(self, path: Path) -> None:
        fingerprint = _fingerprint(path)
        if not self.listed:
            with suppress(OSError, AttributeError):
                return os.setxattr(path, _ATTRIBUTE, fingerprint.encode())
        earlier = [] if (self.folder / LIST).exists() else sorted(self._list)
        with (self.folder / LIST).open("a") as stream:
            stream.write("".join(f"{line}\n" for line in [*earlier, fingerprint]))
        return self._list.add(fingerprint)

    def put(self, name: str, writer: Writer) -> Path:
        """Write a file that `check` has passed."""
        try:
            _ = self._list  # an earlier release's output is recognised by its dates, which writing changes
            writer(self.folder / name)
            self._mark(self.folder / name)
        except OSError as error:
            raise unwritable(self.folder / name, error) from error
        return self.folder / name

    @contextmanager
    def unfinished(self) -> Iterator[None]:
        """Mark the folder for as long as it may hold old and new files side by side, however the process ends."""
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            _ = self._list
            if not os.path.lexists(self.folder / UNFINISHED):
                (self.folder / UNFINISHED).write_text(_UNFINISHED_TEXT)
            yield
            if (self.folder / UNFINISHED).read_text(errors="replace") == _UNFINISHED_TEXT:
                (self.folder / UNFINISHED).unlink()
        except OSError as error:
            raise unwritable(self.folder, error) from error

    def write(self, files: dict[str, Writer]) -> None:
        """Write all the files or, if one may not be replaced, none."""
        self.check(files.items())
        with self.unfinished() if len(files) > 1 else nullcontext():
            for name, writer in files.items():
                self.put(name, writer)

    def remove(self, names: Iterable[str]) -> list[str]:
        """Delete those of the files that are our own earlier output, and return the names of the others."""
        present = [self.folder / name for name in names if os.path.lexists(self.folder / name)]
        try:
            for path in present:
                if self._is_ours(path) and not self._is_input(path):
                    path.unlink()
        except OSError as error:
            raise unwritable(self.folder, error) from error
        return [path.name for path in present if os.path.lexists(path)]
