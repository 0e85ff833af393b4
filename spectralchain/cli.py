"""The command line. It only parses, and calls the same functions as the Python interface."""

from __future__ import annotations

import argparse
import atexit
import gc
import json
import logging
import os
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from spectralchain import __version__, api
from spectralchain import settings as groups
from spectralchain.errors import FitError, InputError
from spectralchain.readers.text import read_text
from spectralchain.runtime.machine import avoid_huge_pages, is_leader, keep_freed_memory
from spectralchain.runtime.progress import pulse
from spectralchain.settings import Settings, describe, flag, pick

log = logging.getLogger("spectralchain")
_INPUTS = {
    "model": "The reference: a PDB or mmCIF file, in any frame.",
    "map": "The consensus map, which the results are to overlay. Only its frame is used.",
    "particles": "A RELION .star or cryoSPARC .cs file with 3D poses and CTFs, or a tilt series' optimisation set.",
    "latents": "A file or a run folder of cryoDRGN or RECOVAR, a .cs, .npy or .npz file, or a table. "
    "Without it, latents are estimated from the images.",
    "ind": "If the latents are of a subset: a file with the 0-based particle of each of their rows, or a mask.",
    "known": "Other conformations of the molecule, in any frame. Each gets its share of the particles.",
    "model-run": "The run folder that holds the model stage, if not --out.",
    "embedding-run": "The run folder that holds the embedding stage, if not --out.",
}


class _Joined(argparse.Action):
    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, option_string: Any = None) -> None:
        setattr(namespace, self.dest, ";".join(filter(None, [getattr(namespace, self.dest), values])))


def _add_settings(parser: argparse.ArgumentParser, group: type[Settings], skip: Sequence[str] = ()) -> None:
    section = parser.add_argument_group((group.__doc__ or "").split(".")[0])
    for name, default, about in describe(group):
        options: dict[str, Any] = {"default": default, "help": about.help}
        if about.kind is bool:
            options["action"] = argparse.BooleanOptionalAction if default else "store_true"
        else:
            options.update(type=about.kind, choices=about.choices or None, action=_Joined if about.joins else "store")
            options["metavar"] = None if about.choices else {int: "N", float: "X", str: "TEXT"}[about.kind]
        if default not in (None, "") and default is not False:
            options["help"] += f" Default: {'on' if default is True else default}."
        if name not in skip:
            section.add_argument(flag(name), **options)


def _settings(arguments: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(arguments, name) for group in arguments.groups for name, _, _ in describe(group)}


def _run(arguments: argparse.Namespace) -> None:
    names = ("model", "particles", "out", "latents", "map", "ind", "known")
    api.run(**{name: getattr(arguments, name) for name in names}, **_settings(arguments))


def _stage(arguments: argparse.Namespace) -> None:
    from spectralchain.workflow import commands

    paths: dict[str, Any] = {name: path for name, path in vars(arguments).items() if isinstance(path, Path)}
    files = commands.Files(**paths, known=tuple(getattr(arguments, "known", None) or ()))
    stage = {"model": commands.model_command, "embed": commands.embed_command, "fit": commands.fit_command}
    stage[arguments.command](files, groups.RunSettings.of(_settings(arguments)))


def _export(arguments: argparse.Namespace) -> None:
    api.export(
        arguments.run, arguments.out, select=arguments.select, ensemble=arguments.ensemble, **_settings(arguments)
    )


def _trajectory(arguments: argparse.Namespace) -> None:
    from spectralchain.output.models import export_trajectory

    values = _settings(arguments)
    chosen = pick(groups.TrajectorySettings, values), pick(groups.ExportSettings, values)
    export_trajectory(arguments.run, arguments.out, *chosen, arguments.overwrite)


def _states(arguments: argparse.Namespace) -> None:
    api.states(arguments.run, arguments.out, particles=arguments.particles, **_settings(arguments))


def _maps(arguments: argparse.Namespace) -> None:
    api.maps(arguments.run, arguments.out, particles=arguments.particles, **_settings(arguments))


def _compare(arguments: argparse.Namespace) -> None:
    api.compare(arguments.run, arguments.out, by=arguments.by, particles=arguments.particles, **_settings(arguments))


def _report(arguments: argparse.Namespace) -> None:
    api.report(arguments.run, arguments.out, overwrite=arguments.overwrite)


def _inspect(arguments: argparse.Namespace) -> None:
    facts = api.inspect(arguments.file, **_settings(arguments))
    if arguments.json:
        print(json.dumps(facts))
        return
    problems, notes = facts.pop("problems"), facts.pop("notes", [])
    lines = [f"{name.replace('_', ' ')}: {'missing' if value is None else value}" for name, value in facts.items()]
    lines += [f"Note: {note}" for note in notes] + [f"Problem: {problem}" for problem in problems]
    print("\n".join(lines if problems else [*lines, "Nothing in this file would stop a run."]))


def _demo(arguments: argparse.Namespace) -> None:
    from spectralchain.demo import run_demo

    print(run_demo(arguments.folder))


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "spectralchain",
        description="One atomic model for each cryo-EM particle.",
        epilog="An argument @FILE stands for the arguments in that file, one on each line.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(
        name: str, help: str, action: Callable[[argparse.Namespace], object], inputs: str = "", out: str = "",
        settings: Sequence[type[Settings]] = (), reads_run: bool = False,
    ) -> argparse.ArgumentParser:  # fmt: skip
        """In `inputs`, a name with '!' is required, and one with '+' takes several paths."""
        sub = commands.add_parser(name, help=help, description=help, allow_abbrev=False)
        settings = list(dict.fromkeys([*settings, *([groups.WriteSettings] if out or reads_run else [])]))
        sub.set_defaults(action=action, groups=settings)
        if reads_run:
            sub.add_argument("run", type=Path, metavar="RUN", help="A finished run folder.")
        for item in inputs.split():
            plain = item.rstrip("!+")
            options: dict[str, Any] = {"nargs": "+", "action": "extend"} if "+" in item else {}
            about = _INPUTS[plain] + " Several files are joined, for `compare`." * (item == "particles!+")
            sub.add_argument(f"--{plain}", type=Path, metavar="PATH", required="!" in item, help=about, **options)
        if out:
            sub.add_argument("--out", type=Path, metavar="PATH", required=True, help=out)
        for group in settings:
            _add_settings(sub, group, ["format"] if name == "export" else [])
        return sub

    folder, files = "The run folder.", "The folder to write to."
    shared = (groups.ParticleSettings, groups.ImageSettings, groups.SeedSettings, groups.ComputeSettings)
    sub = command("demo", "Simulate adenylate kinase, run everything, and compare with the truth.", _demo)
    sub.add_argument("folder", type=Path, metavar="FOLDER", help=files)
    command(
        "run",
        "Run all stages. The same command again resumes.",
        _run,
        "model! particles!+ latents ind map known+",
        folder,
        groups.RUN_GROUPS,
    )
    command("model", "Stage 1: prepare the reference.", _stage, "model! map known+", folder, [groups.ModelSettings])
    command(
        "embed",
        "Stage 2: compute the eigenvectors.",
        _stage,
        "particles! latents ind model-run",
        folder,
        [groups.EmbedSettings, *shared],
    )
    command(
        "fit",
        "Stage 3: fit the coefficients to the images.",
        _stage,
        "particles! model-run embedding-run",
        folder,
        [groups.FitSettings, *shared],
    )
    sub = command(
        "export",
        "Write one model for each particle.",
        _export,
        "",
        "A folder, or with --format npy or npz a file.",
        [groups.ExportSettings],
        True,
    )
    sub.add_argument(
        "--format",
        choices=("pdb", "cif", "npy", "npz"),
        default="pdb",
        help="npy is one array of all the traces, and npz adds occupancy and uncertainty. Default: pdb.",
    )
    sub.add_argument(
        "--select",
        default="",
        metavar="ROWS",
        help="0-based rows of the particle file, such as 0,5,10-20, or a file of rows or a mask.",
    )
    sub.add_argument(
        "--ensemble", type=int, metavar="N",
        help="In place of every particle's model, N weighted ones that stand for the distribution without its noise.",
    )  # fmt: skip
    command(
        "trajectory",
        "Write the mean structure, a trajectory and its ChimeraX script.",
        _trajectory,
        "",
        files,
        [groups.TrajectorySettings, groups.ExportSettings],
        True,
    )
    sub = command(
        "states",
        "Write a few states, each with its model and its particles.",
        _states,
        "",
        files,
        [groups.StateSettings, groups.ExportSettings],
        True,
    )
    sub.add_argument("--particles", type=Path, metavar="PATH", help="The fitted particle file, if it has moved.")
    sub = command(
        "maps", "Reconstruct each state, and all particles with their motion undone, and test the motion by that.",
        _maps, "", files, [groups.MapSettings, groups.ParticleSettings, groups.ComputeSettings], True,
    )  # fmt: skip
    sub.add_argument("--particles", type=Path, metavar="PATH", help="The fitted particle file, if it has moved.")
    command(
        "measure", "Find the bodies and their hinges, measure distances and angles, and write figures for a paper.",
        lambda given: api.measure(given.run, given.out, **_settings(given)), "", files, [groups.MeasureSettings], True,
    )  # fmt: skip
    sub = command(
        "compare", "Count groups of particles apart, and test whether they differ.", _compare, "", files, (), True
    )
    sub.add_argument(
        "--by", default="", metavar="FILE_OR_COLUMN",
        help="A file with a label for each particle, or a column such as rlnOpticsGroupName. "
        "Default: the run's particle files.",
    )  # fmt: skip
    sub.add_argument("--particles", type=Path, metavar="PATH", help="The fitted particle file, if it has moved.")
    sub = command("report", "Write the HTML report.", _report, reads_run=True)
    sub.add_argument("--out", type=Path, metavar="PATH", help="Default: RUN/results/report.html.")
    sub = command(
        "inspect", "Say what a file holds, and what would stop a run.", _inspect, settings=[groups.ParticleSettings]
    )
    sub.add_argument("file", type=Path, metavar="FILE", help="A model, particle or latent file.")
    sub.add_argument("--json", action="store_true", help="Print one JSON object.")
    sub = command(
        "simulate", "Make a synthetic data set with a known answer.",
        lambda given: api.simulate(given.out, model=given.model, **_settings(given)),
        "", files, [groups.SimulateSettings, groups.SeedSettings],
    )  # fmt: skip
    sub.add_argument(
        "--model", type=Path, metavar="PATH", help="A multi-model PDB or mmCIF file. Default: adenylate kinase."
    )
    return parser


def _with_files(words: Sequence[str], within: tuple[Path, ...] = ()) -> list[str]:
    """With each @FILE replaced by its lines. argparse's own way knows only one encoding, and keeps blank lines."""
    found = []
    for word in words:
        if not word.startswith("@"):
            found.append(word)
        elif (path := Path(word[1:]).absolute()) in within:
            raise InputError(f"{path}: names itself as an argument file. Remove that line.")
        else:
            lines = read_text(path).split("\n") if not path.is_file() or path.stat().st_size else []
            found += _with_files([line.strip() for line in lines if line.strip()], (*within, path))
    return found


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return ("Warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()


def _leave(status: list[int]) -> None:
    """Every file is closed by now, and taking torch apart would only waste a quarter of a second."""
    if status:
        with suppress(OSError, ValueError):  # Python's own way out reports a stream that cannot be written
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(status[0])


def console() -> int:
    """The program's entry point. Importing torch makes many lasting objects, which the collector can leave alone."""
    gc.set_threshold(1_000_000)
    sys.setswitchinterval(5e-4)  # a thread that is back from a kernel would wait ten times as long for its turn
    keep_freed_memory()
    avoid_huge_pages()
    status: list[int] = []
    atexit.register(_leave, status)  # before the libraries register theirs, so that it runs after those
    status.append(main())
    return status[0]


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 1 the fit failed, 2 unusable input, 130 interrupted."""
    try:
        arguments = build_parser().parse_args(_with_files(sys.argv[1:] if argv is None else argv))
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    handler = logging.StreamHandler(sys.stderr if arguments.command == "inspect" else sys.stdout)
    handler.setFormatter(_Formatter())
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # Å and ° on a terminal that lacks them
    log.addHandler(handler)
    log.setLevel(logging.INFO if is_leader() else logging.ERROR)
    try:
        with pulse(handler.stream):
            arguments.action(arguments)
    except (InputError, FitError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except MemoryError:
        print(
            "Error: The input is past the limit of this machine's memory. Give less of it, or use a larger machine.",
            file=sys.stderr,
        )
        return 2
    except BrokenPipeError:  # as after `| head`. What is still buffered must go nowhere.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        print("Interrupted. The same command resumes.", file=sys.stderr)
        return 130
    finally:
        log.removeHandler(handler)
    return 0
