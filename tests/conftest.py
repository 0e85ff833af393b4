import gzip

import pytest
from helpers import QUICK, ROOT, inputs_of
from hypothesis import settings

import spectralchain
from spectralchain.output.plot_process import Plotter

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


# The slowest files go first, so that neither process is left with one at the end.
SLOW = [
    "scipion",
    "awkward_data",
    "motions",
    "composition",
    "run_folder",
    "device",
    "checks",
    "paper",
    "recovery",
    "density",
    "docs",
    "groups",
]


def pytest_collection_modifyitems(items):
    rank = {f"test_{name}": place for place, name in enumerate(SLOW)}
    items.sort(key=lambda item: rank.get(item.path.stem, len(SLOW)))


@pytest.fixture(scope="session")
def example_lines():
    return gzip.decompress((ROOT / "spectralchain/data/adenylate_kinase.pdb.gz").read_bytes()).decode().splitlines(True)


@pytest.fixture(scope="session")
def trace_models(example_lines, tmp_path_factory):
    """The example's models with only their Cα atoms, which are quick to fit."""
    path = tmp_path_factory.mktemp("trace") / "trace.pdb"
    path.write_text("".join(line for line in example_lines if not line.startswith("ATOM") or " CA " in line))
    return path


@pytest.fixture(scope="session")
def data(trace_models, tmp_path_factory):
    """A small Cα data set. Tests that change it work on a copy."""
    return spectralchain.simulate(
        tmp_path_factory.mktemp("data"), model=trace_models, count=800, snr=0.15, pixel_size=2.5
    )


@pytest.fixture(scope="session")
def run(data, tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    spectralchain.run(**inputs_of(data), out=out, **QUICK)
    return out


@pytest.fixture
def no_plots(monkeypatch):
    """Drawing is a quarter of a small run, and tests of the fit do not look at it."""
    for step in ("start", "prepare", "finish"):
        monkeypatch.setattr(Plotter, step, lambda *_: None)


@pytest.fixture
def no_search(monkeypatch):
    """The search for domains is half of a small run, and given latents lead a fit of the kinase as far without it."""
    from spectralchain.bodies.shapes import Bodies  # which Scipion's Python cannot import

    monkeypatch.setattr(
        "spectralchain.method.start.find_bodies", lambda task, own, *_: Bodies.none(task, own.max() + 1)
    )


@pytest.fixture
def fit(tmp_path):
    """Runs a quick fit, and returns its summary and its traces."""

    def fit(data, **settings):
        summary = spectralchain.run(
            **{**inputs_of(data), **QUICK, "validation": False, **settings}, out=tmp_path / "run"
        )
        return summary, spectralchain.traces(tmp_path / "run")

    return fit
