"""The readers that we wrote: what is written reads back, and damaged text gives a result or an InputError."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from helpers import atom_line
from hypothesis import given, settings
from hypothesis import strategies as some
from hypothesis.extra.numpy import arrays

from spectralchain import InputError, inspect
from spectralchain.output.selection import selected_rows
from spectralchain.readers.relion import star_blocks
from spectralchain.readers.star import parse_star, star_text
from spectralchain.readers.tables import read_table
from spectralchain.simulation import random_particles

# STAR has no way to write a value in which both kinds of quote are followed by a blank.
WORDS = some.text("ab/@.'\"#_ ;é0", max_size=8).filter(lambda word: not ("' " in word + " " and '" ' in word + " "))
PIECES = [
    *"0123456789 \t\n\r,;.-+e@#'\"_|>\0é\x85\u2028٣²",
    "loop_\n",
    "data_",
    "nan",
    "inf",
    "1e999",
    "9" * 40,
    "\nEND\n",
    "\nTER\n",
    "\nENDMDL\n",
    "_rlnImageName\n",
]
DAMAGE = some.lists(some.tuples(some.floats(0, 1), some.integers(0, 12), some.sampled_from(["", *PIECES])), max_size=5)
SAMPLES = {
    "particles.star": star_text(star_blocks(random_particles(4, 32, 2.0, np.random.default_rng(0)))),
    "latents.csv": ",z1,z2\n0,0.5,-1.25\n1,2.0,1e-3\n2,-3.5,4.75\n3,1.5,0.25\n",
    "model.pdb": "".join(atom_line("CA", "ALA", chain, row, [3.8 * row, 0, 0]) for chain in "AB" for row in (1, 2, 3)),
    "rows.txt": "# spectralchain selection: rows, from 0, among 50 particles\nrow\n3\n10-12\n49\n",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("texts")


def damaged(text, damage):
    for place, length, piece in damage:
        start = int(place * len(text))
        text = text[:start] + piece + text[start + length :]
    return text


def read(path):
    return selected_rows(path, 50) if path.name == "rows.txt" else inspect(path)


@given(some.lists(some.tuples(WORDS, some.floats(-1e9, 1e9)), min_size=1, max_size=5))
@settings(max_examples=200)
def test_a_star_table_reads_back(rows):
    words, numbers = (np.array(column) for column in zip(*rows))
    (table,) = parse_star(star_text({"particles": {"rlnName": words, "rlnNumber": numbers}}), Path("a.star"))
    columns = table.read(["rlnNumber"], ["rlnName"])
    assert columns["rlnName"].tolist() == words.tolist()
    np.testing.assert_allclose(columns["rlnNumber"], numbers, atol=1e-6)


@given(
    arrays(
        float,
        some.tuples(some.integers(1, 6), some.integers(1, 4)),
        elements=some.floats(allow_nan=False, allow_infinity=False),
    ),
    some.sampled_from([",", ";", "\t", " ", ", "]),
    some.booleans(),
    some.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
@settings(max_examples=200)
def test_a_table_of_numbers_reads_back(folder, values, separator, has_header, encoding):
    rows = [[f"z{column}" for column in range(values.shape[1])]] * has_header + [
        list(map(repr, row)) for row in values.tolist()
    ]
    (folder / "table.txt").write_bytes("\n".join(map(separator.join, rows)).encode(encoding))
    assert np.array_equal(read_table(folder / "table.txt")[0], values)


@given(some.sets(some.integers(0, 49), min_size=1))
def test_a_selection_reads_back_from_text_and_from_a_file(folder, rows):
    (folder / "rows.txt").write_text("".join(f"{row}\n" for row in rows))
    assert (
        selected_rows(",".join(map(str, rows)), 50).tolist()
        == selected_rows(folder / "rows.txt", 50).tolist()
        == sorted(rows)
    )


@pytest.mark.parametrize("name", SAMPLES)
@given(DAMAGE)
@settings(max_examples=150)
def test_damaged_text_gives_a_result_or_a_refusal(folder, name, damage):
    (folder / name).write_bytes(damaged(SAMPLES[name], damage).encode())
    try:
        assert len(read(folder / name))
    except InputError as error:
        assert name in str(error) or "selection" in str(error)


@given(DAMAGE)
@settings(max_examples=150)
def test_a_damaged_selection_gives_rows_that_exist_or_a_refusal(damage):
    with suppress(InputError):
        assert set(selected_rows(damaged("0,5,10-20", damage), 50)) <= set(range(50))


@pytest.mark.parametrize(("name", "number"), [("particles.star", "300.000000"), ("latents.csv", "4.75")])
def test_an_absurd_number_is_refused(folder, name, number):
    (folder / name).write_text(SAMPLES[name].replace(number, "1e308"))
    with pytest.raises(InputError, match=f"{name}.*(ordinary size|huge)"):
        inspect(folder / name)
