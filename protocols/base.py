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
from pyworkflow.object import Pointer, PointerList
from pyworkflow.protocol import params

from spectralchain.errors import FitError, InputError
from spectralchain.plugin import Plugin
from spectralchain.settings import Settings
from spectralchain.store.files import digest_of
from spectralchain.store.folder import SUMMARY, read_summary

from .convert import run_folder_of
from .forms import flags_of, settings_of


def _stamp(value: object) -> object:
    """A value, with the size and date of the file if it names one."""
    try:
        status = Path(str(value)).stat() if isinstance(value, str) and value else None
    except OSError:
        status = None
    return [value, status.st_size, status.st_mtime_ns] if status else value


def _marks(given: Any) -> list[object]:
    return [given.getObjId(), _stamp(given.getFileName())]


class ProtSpectralChainBase(EMProtocol):
    _devStatus = BETA
    _settingGroups: ClassVar[Sequence[type[Settings]]] = ()

    def getRunFolder(self) -> Path:
        return Path(self._getExtraPath("run"))

    def getGpuList(self) -> list[int]:
        """Queue templates ask for as many GPUs as this has, whether or not 'Use GPU' is on."""
        return super().getGpuList() if self.usesGpu() else []

    def getFigures(self) -> dict[str, Any]:
        return read_summary(self.getRunFolder()) if (self.getRunFolder() / SUMMARY).exists() else {}

    def _insertSteps(self, *steps: Callable[[str], None], gpuStep: Callable[[str], None] | None = None) -> None:
        """Continue reruns a step only if its own arguments have changed, so each gets a digest of the whole form."""
        values: dict[str, object] = {}
        for name, attribute in self.iterDefinitionAttributes():
            if isinstance(attribute, PointerList):
                values.update({f"{name}{number}": _marks(each.get()) for number, each in enumerate(attribute)})
            elif not isinstance(attribute, Pointer):
                values[name] = _stamp(attribute.get())
            elif attribute.get() is not None:
                values[name] = _marks(attribute.get())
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
        # A step that is queued on its own returns without an error even if its job was killed.
        done = file.with_suffix(".done")
        done.unlink(missing_ok=True)
        try:
            self.runJob(
                Plugin.getPython(),
                f"{launcher}-m spectralchain {shlex.quote(f'@{file}')} && touch {shlex.quote(str(done))}",
                env=environ,
                numberOfMpi=1,
                executable="/bin/bash",
            )
        except subprocess.CalledProcessError:
            said = errors.read_bytes()[seen:].decode(errors="replace") if errors.exists() else ""
            if message := re.search(r"^Error: (.*)", said, re.MULTILINE):
                raise InputError(message[1]) from None  # what the user needs to see in the graph
            raise
        if not done.exists():
            raise FitError(f"The job for `{command}` was killed, or failed in the queue. See its log, then Continue.")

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


class ProtSpectralChainAfterFit(ProtSpectralChainBase):
    """A protocol that works on a fit's run folder, and has none of its own."""

    def _addFittedInput(self, form: Any) -> None:
        form.addSection(label="Input")
        form.addParam(
            "inputParticles", params.PointerParam, pointerClass="SetOfParticlesFlex", label="Fitted particles",
            important=True, help="The output of 'fit spectral coefficients', or a subset of it.",
        )  # fmt: skip

    def getRunFolder(self) -> Path:
        return run_folder_of(self.inputParticles.get(), "fit") or super().getRunFolder()

    def _problems(self) -> list[str]:
        if run_folder_of(self.inputParticles.get(), "fit") is None:
            return ["These particles do not come from 'fit spectral coefficients'. Choose its output."]
        return []
