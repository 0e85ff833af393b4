"""What the protocols share: starting the engine, and steps that Continue redoes whenever they are out of date."""

from __future__ import annotations

import re
import shlex
import subprocess
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, ClassVar

from pwem.objects import EMSet
from pwem.protocols import EMProtocol
from pyworkflow import BETA
from pyworkflow.object import Pointer

from spectralchain.errors import InputError
from spectralchain.plugin import Plugin
from spectralchain.settings import Settings
from spectralchain.store.files import digest_of
from spectralchain.store.folder import SUMMARY, read_summary

from .forms import flags_of, settings_of


def _stamp(value: object) -> object:
    """A value, with the size and date of the file if it names one."""
    try:
        status = Path(str(value)).stat() if isinstance(value, str) and value else None
    except OSError:
        status = None
    return [value, status.st_size, status.st_mtime_ns] if status else value


class ProtSpectralChainBase(EMProtocol):
    _devStatus = BETA
    _settingGroups: ClassVar[Sequence[type[Settings]]] = ()

    def getRunFolder(self) -> Path:
        return Path(self._getExtraPath("run"))

    def getFigures(self) -> dict[str, Any]:
        return read_summary(self.getRunFolder()) if (self.getRunFolder() / SUMMARY).exists() else {}

    def _insertSteps(self, *steps: Callable[[str], None], gpuStep: Callable[[str], None] | None = None) -> None:
        """Continue reruns a step only if its own arguments have changed, so each gets a digest of the whole form."""
        values = {}
        for name, attribute in self.iterDefinitionAttributes():
            if not isinstance(attribute, Pointer):
                values[name] = _stamp(attribute.get())
            elif attribute.get() is not None:
                values[name] = [attribute.get().getObjId(), _stamp(attribute.get().getFileName())]
        values.pop("runMode", None)
        for step in (self.clearOutputsStep, *steps):
            self._insertFunctionStep(step, digest_of(values), needsGPU=step == gpuStep)

    def clearOutputsStep(self, digest: str) -> None:
        """A project never forgets an output that it has seen, so the sets of an earlier run are emptied instead."""
        for name, output in list(self.iterOutputAttributes(EMSet)):
            file, kind = output.getFileName(), type(output)
            output.close()
            Path(file).unlink(missing_ok=True)
            self.deleteOutput(output)
            self._defineOutputs(**{name: kind(filename=file)})
            getattr(self, name).close()
        self.mapper.deleteRelations(self)
        self.mapper.commit()

    def _publish(self, sources: Sequence[Pointer], **outputs: Any) -> None:
        for name in filter(self.hasAttribute, outputs):
            self.deleteOutput(getattr(self, name))
        self._defineOutputs(**outputs)
        for output in outputs.values():
            for source in sources:
                if source.get() is not None:
                    self._defineSourceRelation(source, output)

    def _flags(self, *groups: type[Settings]) -> list[str]:
        return [each for group in groups for each in flags_of(settings_of(self, group))]

    def _runEngine(self, command: str, arguments: Sequence[str], gpus: Sequence[int] = ()) -> None:
        """The arguments travel in a file, so that neither a shell nor a queue's template ever reads them."""
        file = Path(self._getExtraPath(f"{command}.args"))
        file.write_text("".join(f"{argument}\n" for argument in [command, *arguments]), errors="surrogateescape")
        self.info(f"spectralchain {shlex.join([command, *arguments])}")
        environ = Plugin.getEngineEnviron(Path(self._getTmpPath()))
        if gpus and not self.useQueue():  # a queue makes its own choice of devices
            environ["CUDA_VISIBLE_DEVICES"] = ",".join(map(str, gpus))
        launcher = f"-m torch.distributed.run --standalone --nproc-per-node {len(gpus)} " if len(gpus) > 1 else ""
        errors = Path(self.getStderrLog())
        seen = errors.stat().st_size if errors.exists() else 0
        try:
            self.runJob(
                Plugin.getPython(),
                f"{launcher}-m spectralchain {shlex.quote(f'@{file}')}",
                env=environ,
                numberOfMpi=1,
                executable="/bin/bash",
            )
        except subprocess.CalledProcessError:
            said = errors.read_bytes()[seen:].decode(errors="replace") if errors.exists() else ""
            if message := re.search(r"^Error: (.*)", said, re.MULTILINE):
                raise InputError(message[1]) from None  # what the user needs to see in the graph
            raise

    def _validate(self) -> list[str]:
        try:
            self._flags(*self._settingGroups)
            return self._problems()
        except InputError as error:
            return [str(error)]

    def _problems(self) -> list[str]:
        return []

    def _citations(self) -> list[str]:
        return ["EsteveYague2022"]
