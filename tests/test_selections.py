"""One reader serves --select and --ind."""

import pickle

import numpy as np
import pytest

from spectralchain.errors import InputError
from spectralchain.readers.selections import read_selection

ROWS = np.array([1, 5, 6, 17, 39])
MASK = np.isin(np.arange(40), ROWS)
FORMS = {
    "ind.pkl": lambda path: path.write_bytes(pickle.dumps(ROWS)),
    "ind.npy": lambda path: np.save(path, ROWS),
    "mask.npy": lambda path: np.save(path, MASK),
    "savetxt.txt": lambda path: np.savetxt(path, ROWS),
    "mask.txt": lambda path: np.savetxt(path, MASK, "%d"),
    "floats.csv": lambda path: np.savetxt(path, ROWS, "%.1f", header="row", comments=""),
    "indexed.csv": lambda path: path.write_text(",0\n" + "".join(f"{a},{b}\n" for a, b in enumerate(ROWS))),
    "ranges.txt": lambda path: path.write_text("1, 5-6, 17, 39\n"),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_rows(tmp_path, name):
    FORMS[name](tmp_path / name)
    assert read_selection(tmp_path / name, [40]).tolist() == ROWS.tolist()


@pytest.mark.parametrize(
    "text, cause",
    [
        ("0\n5\n17\n", "header that pandas writes"),
        ("3\n1\n3\n2\n", "labels"),
        ("1\n0\n1\n", "mask of 3"),
        ("row\nNaN\n7\n", "line 2"),
        ("row\n7\n#REF!\n", "line 3"),
    ],
)
def test_what_is_ambiguous_is_refused_with_the_cause(tmp_path, text, cause):
    (tmp_path / "rows.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_selection(tmp_path / "rows.csv", [40])
