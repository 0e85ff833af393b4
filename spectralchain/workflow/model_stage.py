"""The model stage: the reference, its anchors and its flexibility."""

from __future__ import annotations

import logging
import shutil
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from spectralchain.chain.flexibility import UNLIMITED, chosen_anchors, eigenvector_limits
from spectralchain.readers.known import read_known
from spectralchain.readers.models import model_facts, reference_of
from spectralchain.readers.stacks import read_map_frame
from spectralchain.readers.structures import has_operators, read_structure
from spectralchain.records import Known, MapFrame, Reference
from spectralchain.settings import ModelSettings
from spectralchain.store.files import digest_of, save_record
from spectralchain.store.results import KNOWN, MODEL, SOURCE
from spectralchain.workflow.job import Job

log = logging.getLogger(__name__)
_MOST_OF_IT = 0.8  # of the residues; two deposited models of one molecule share more


@dataclass(frozen=True)
class Model:
    reference: Reference  # in the frame of its file
    anchors: np.ndarray  # (s,)
    limits: np.ndarray  # (m,) how many eigenvectors each residue may use
    centre: np.ndarray  # (3,) of the map, or NaN if none was given


@dataclass(frozen=True)
class ModelInput:
    path: Path
    map_path: Path | None
    frame: MapFrame | None
    settings: ModelSettings
    model: Model
    warnings: list[str]
    known_paths: Sequence[Path]
    known: Known


def read_model_input(
    path: Path, map_path: Path | None, settings: ModelSettings, others: Sequence[Path] = ()
) -> ModelInput:
    structure = read_structure(path, settings.chains, settings.assembly)
    reference = reference_of(structure, path)
    frame = read_map_frame(map_path, reference.trace.mean(0)) if map_path else None
    centre = frame.centre if frame else np.full(3, np.nan)
    model = Model(reference, chosen_anchors(reference, settings), eigenvector_limits(reference, settings), centre)
    warnings = []
    if len(structure) > 1:
        warnings.append(f"{path.name} holds {len(structure)} models. The first is the reference.")
    if has_operators(structure):
        warnings.append(
            f"{path.name} gives further copies only as operators. If the particles hold those copies, add --assembly."
        )
    known = read_known(others, reference)
    for name, share in zip(known.names, np.isfinite(known.traces[..., 0]).mean(1)):
        if share < _MOST_OF_IT:
            warnings.append(
                f"{name} has only {share:.0%} of the reference's residues. The others ride on the nearest that it has."
            )
    return ModelInput(path, map_path, frame, settings, model, warnings, others, known)


def make_model(job: Job, given: ModelInput) -> None:
    def work(folder: Path) -> dict[str, Any]:
        model = given.model
        if job.team.leads:
            shutil.copyfile(given.path, folder / SOURCE)
            save_record(folder / MODEL, model)
            if given.known_paths:
                save_record(folder / KNOWN, given.known)
        figures = {
            **model_facts(model.reference),
            "anchors": [model.reference.label(anchor) for anchor in model.anchors],
            "restricted_residues": int(np.sum(model.limits < UNLIMITED)),
            "warnings": given.warnings,
        }
        log.info(
            "Model: %(amino_acids)d amino acids and %(nucleotides)d nucleotides; chains: %(chains)d; breaks: "
            "%(breaks)d.",
            figures,
        )
        for warning in given.warnings:
            log.warning(warning)
        inputs = {"model": str(given.path.resolve()), "map": given.map_path and str(given.map_path.resolve())}
        grid = given.frame and {**asdict(given.frame), "centre": given.frame.centre.tolist()}
        return {"inputs": inputs, "settings": asdict(given.settings), "figures": figures, "map_grid": grid}

    # A setting that release 0.1.0 lacked counts only if it is used, so that its stages stay up to date.
    counted = {name: value for name, value in asdict(given.settings).items() if (name, value) != ("assembly", False)}
    known = [part for path in given.known_paths for part in (path.name, path)]
    job.stage("model", digest_of(given.path, given.model.centre, counted, *known), work)
