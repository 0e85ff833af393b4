"""Input far past a limit is refused by that limit's name, by a process that could not hold it."""

import gzip
import subprocess
import sys

import numpy as np
import pytest
from helpers import atom_line


def repeated(path, head, line, millions):
    path.write_bytes(gzip.compress(head.encode()) + gzip.compress(line.encode() * 100_000) * int(10 * millions))


def hollow(path, kind, shape):
    with path.open("wb") as stream:
        header = {"descr": np.lib.format.dtype_to_descr(np.dtype(kind)), "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(stream, header)
        stream.truncate(stream.tell() + int(np.prod(shape)) * np.dtype(kind).itemsize)


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("a.star.gz", lambda path: repeated(path, "data_\nloop_\n_rlnImageName\n", "1@a.mrcs\n", 400), "20 million"),
        ("a.csv.gz", lambda path: repeated(path, "", "0.5,1.5\n", 400), "20 million"),
        ("b.csv.gz", lambda path: repeated(path, "", "0.5," * 10, 200), "limit on this machine"),
        (
            "a.pdb.gz",
            lambda path: repeated(path, "", atom_line("CA", "ALA", "A", 1, [0, 0, 0]), 50),
            "100,000 residues",
        ),
        ("b.pdb.gz", lambda path: repeated(path, "", atom_line("CA", "ALA", "A", 1, [0, 0, 0]), 1), "100,000 residues"),
        ("a.cs", lambda path: hollow(path, [("uid", "u8"), ("blob/path", "S56")], (10**8,)), "20 million"),
        ("a.npy", lambda path: hollow(path, "f4", (1000, 10**6)), "65,536"),
        ("b.npy", lambda path: hollow(path, "f4", (10**6, 10**4)), "limit on this machine"),
        ("c.pdb", lambda path: hollow(path, "f4", (2**31,)), "binary data"),
    ],
)
def test_the_limit_is_named(tmp_path, name, write, message):
    write(tmp_path / name)
    command = [
        "bash",
        "-c",
        'ulimit -v 3000000; OPENBLAS_NUM_THREADS=1 "$@"',
        "-",
        sys.executable,
        "-m",
        "spectralchain",
    ]
    done = subprocess.run([*command, "inspect", tmp_path / name], capture_output=True, text=True)
    assert done.returncode == 2 and name in done.stderr and message in done.stderr, done.stderr
