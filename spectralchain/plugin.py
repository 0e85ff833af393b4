"""The Scipion plugin: where the engine runs, and how its environment is installed."""

from __future__ import annotations

import os
import shlex
import sys
from importlib.metadata import requires
from pathlib import Path
from typing import Any

import pwem
from pyworkflow.utils import Environ

from spectralchain import __version__

ACTIVATION = "SPECTRALCHAIN_ENV_ACTIVATION"
_ENVIRONMENT = f"spectralchain-{__version__}"
_ENGINE_RUNS_HERE = sys.version_info >= (3, 10)


def engine_requirements() -> list[str]:
    """What the engine needs on Python 3.10 or later."""
    return [line.split(";")[0].strip() for line in requires("scipion-em-spectralchain") or [] if "extra ==" not in line]


class Plugin(pwem.Plugin):
    __module__ = "spectralchain"  # Scipion finds the logo and the templates beside this module

    @classmethod
    def _defineVariables(cls) -> None:
        cls._defineVar(
            ACTIVATION,
            "" if _ENGINE_RUNS_HERE else f"conda activate {_ENVIRONMENT}",
            description="The command that activates the engine's environment. Empty uses Scipion's own.",
        )

    @classmethod
    def getPython(cls) -> str:
        """The start of a bash command that runs the engine's Python."""
        activation = (cls.getVar(ACTIVATION) or "").strip()
        if not activation:
            return shlex.quote(sys.executable)
        return f"{cls.getCondaActivationCmd() if activation.startswith('conda') else ''} {activation} && python".strip()

    @classmethod
    def getEnviron(cls) -> Environ:
        environ = Environ(os.environ)
        if cls.getVar(ACTIVATION):
            environ.pop("PYTHONPATH", None)  # Scipion's packages are for another Python
        return environ

    @classmethod
    def getEngineEnviron(cls, scratch: Path) -> Environ:
        """The engine's environment needs only the libraries: it is shown this very package, through a link in
        `scratch`, so that the two can never differ in version."""
        environ = cls.getEnviron()
        if cls.getVar(ACTIVATION):
            link = scratch.resolve() / "engine" / "spectralchain"
            link.parent.mkdir(parents=True, exist_ok=True)
            link.unlink(missing_ok=True)
            link.symlink_to(Path(__file__).resolve().parent)
            environ["PYTHONPATH"] = str(link.parent)
        return environ

    @classmethod
    def validateInstallation(cls) -> list[str]:
        if _ENGINE_RUNS_HERE or cls.getVar(ACTIVATION):
            return []
        return [f"The engine needs Python 3.10 or later. Run `scipion3 installb spectralchain`, or set {ACTIVATION}."]

    @classmethod
    def defineBinaries(cls, env: Any) -> None:
        marker = f"{_ENVIRONMENT}-installed"
        steps = [
            f"conda create -y -n {_ENVIRONMENT} python=3.11",
            f"conda activate {_ENVIRONMENT}",
            f"python -m pip install {shlex.join(engine_requirements())}",
            f"touch {marker}",
        ]
        env.addPackage(
            "spectralchain",
            version=__version__,
            tar="void.tgz",
            commands=[(f"{cls.getCondaActivationCmd()} {' && '.join(steps)}", marker)],
            neededProgs=[] if cls.getCondaActivationCmd() else ["conda"],
            default=not _ENGINE_RUNS_HERE,
        )
