"""Scipion wizards of this plugin."""

from __future__ import annotations

import json
import shlex
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from pyworkflow.gui import dialog
from pyworkflow.gui.tree import ListTreeProviderString
from pyworkflow.object import String
from pyworkflow.wizard import Wizard

from spectralchain.errors import InputError
from spectralchain.plugin import Plugin
from spectralchain.protocols import ProtSpectralChainModel


def chain_names(model: Path) -> list[str]:
    """Asks the engine, since Scipion's own Python may lack the libraries that read models."""
    with tempfile.TemporaryDirectory() as scratch:
        command = f"{Plugin.getPython()} -m spectralchain inspect --json -- {shlex.quote(str(model.absolute()))}"
        environ = Plugin.getEngineEnviron(Path(scratch))
        done = subprocess.run(["bash", "-c", command], env=environ, capture_output=True, text=True)
    if done.returncode:
        raise InputError(done.stderr.strip())
    return json.loads(done.stdout.splitlines()[-1]).get("chain_names", [])


class SpectralChainChainsWizard(Wizard):
    _targets = [(ProtSpectralChainModel, ["chains"])]

    def show(self, form: Any, *params: Any) -> None:
        model = form.protocol.getModelPath()
        try:
            if model is None:
                raise InputError("Choose the model first.")
            provider = ListTreeProviderString([String(name) for name in chain_names(model)])
        except InputError as error:
            dialog.showError("Chains", str(error), form.root)
            return
        chosen = dialog.ListDialog(form.root, "Chains", provider, "Select the chains to keep (Ctrl-click for several).")
        if chosen.resultYes():
            form.setVar("chains", ",".join(name.get() for name in chosen.values))
