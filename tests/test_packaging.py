"""The built wheel, used from outside the checkout."""

import ast
import json
import os
import shutil
import subprocess
import sys

import pytest
from helpers import ROOT, scipion_variables

ENGINE_ONLY = {"torch", "numba", "gemmi", "plotly", "tqdm", "threadpoolctl"}


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    """Runs a script that sees the wheel's files before the checkout's, and returns its last line as JSON."""
    folder = tmp_path_factory.mktemp("wheel")
    source = shutil.copytree(
        ROOT, folder / "source", ignore=shutil.ignore_patterns(".*", "build", "demo", "__pycache__", "*.egg-info")
    )
    pip = [sys.executable, "-m", "pip", "-q"]
    subprocess.run([*pip, "wheel", "--no-deps", "--no-build-isolation", "-w", folder, source], check=True)
    subprocess.run(
        [*pip, "install", "--no-deps", "--no-index", "--target", folder / "site", *folder.glob("*.whl")], check=True
    )
    # The kernels that the checkout has compiled stay valid for copies of its files, if those keep their times.
    for index in (ROOT / "spectralchain").glob("*/__pycache__/*.nb?"):
        package = folder / "site/spectralchain" / index.parents[1].name
        module = f"{index.name.split('.')[0]}.py"
        if (package / module).exists():
            (package / "__pycache__").mkdir(exist_ok=True)
            shutil.copy(index, package / "__pycache__")
            shutil.copystat(index.parents[1] / module, package / module)
    environment = {**os.environ, **scipion_variables(folder / "home"), "PYTHONPATH": str(folder / "site")}

    def python(script):
        check = "import spectralchain, sys, json; assert '/site/' in spectralchain.__file__\n"
        done = subprocess.run(
            [sys.executable, "-c", check + script], cwd=folder, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout.splitlines()[-1])

    return python


def test_scipion_discovers_the_plugin_without_the_engine(python):
    found = python("""
from pwem import Domain
from pyworkflow.gui.project.viewprotocols_extra import ProtocolTreeConfig
kinds = Domain.getProtocols(), Domain.getViewers(), Domain.getWizards(), Domain.getObjects()
ours = [[each for each in kind.values() if each.__module__.startswith("spectralchain")] for kind in kinds]
def values(node):
    return [node.value, *(value for child in node.childs for value in values(child))]
print(json.dumps({
    "counts": [len(kind) for kind in ours],
    "files": [sys.modules[each.__module__].__file__ for kind in ours for each in kind]
    + [ours[0][0].getPluginLogoPath()],
    "templates": len(spectralchain.Plugin().getTemplates()),
    "menu": values(ProtocolTreeConfig.load(Domain, "")["Protocols SPA"]),
    "modules": list(sys.modules),
}))
""")
    assert found["counts"] == [9, 6, 1, 1] and found["templates"] == 1 and "ProtSpectralChainFit" in found["menu"]
    assert all("/site/" in file and os.path.exists(file) for file in found["files"])  # noqa: PTH110
    assert not ENGINE_ONLY & set(found["modules"])
    for name in found["modules"]:  # what Scipion imports must parse on its stock Python
        if name.startswith("spectralchain."):
            stem = (
                name.replace(".", "/")
                .replace("spectralchain/protocols", "protocols")
                .replace("spectralchain/viewers", "viewers")
            )
            file = ROOT / f"{stem}.py" if (ROOT / f"{stem}.py").exists() else ROOT / stem / "__init__.py"
            ast.parse(file.read_text(), feature_version=(3, 8))


def test_the_demo_runs_where_scipion_cannot_be_imported(python):
    fitted, unmoved = python("""
import contextlib, io, re
sys.modules.update(pwem=None, pyworkflow=None)
from spectralchain.cli import main
with contextlib.redirect_stdout(io.StringIO()) as said:
    assert main(["demo", "demo"]) == 0
print([float(number) for number in re.findall(r"(?:models|reference) +([\\d.]+) /", said.getvalue())])
""")
    assert fitted < 0.9 and unmoved > 3
