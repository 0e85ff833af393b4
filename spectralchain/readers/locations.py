"""Finding the files that a particle file names."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from pathlib import Path


def places_of(name: str, file: Path, data_dir: str, others: Sequence[Path] = ()) -> list[Path]:
    """Where a file may be, most likely first. A bare file name is tried last, as it may match another job's.

    The path may also start from around the `others`.
    """
    stored = Path(re.sub(r":mrcs?$", "", name))
    folders = [each for own in (file, *others) for each in (own.absolute().parent, *list(own.resolve().parents)[:4])]
    places = [Path(data_dir, stored), Path(data_dir, stored.name)] if data_dir else []
    places += [*(folder / stored for folder in (*folders, Path.cwd())), folders[0] / stored.name]
    return list(dict.fromkeys(place.absolute() for place in places))


def first_file(places: list[Path]) -> Path | None:
    return next((place for place in places if os.path.isfile(place)), None)  # noqa: PTH113 (a name may be too long)
