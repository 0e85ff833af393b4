"""What `maps` writes and says besides the maps themselves."""

from __future__ import annotations

import logging
from dataclasses import asdict
from functools import partial
from pathlib import Path

from spectralchain.output import evidence as shown
from spectralchain.output.report import page_of
from spectralchain.store.evidence import EVIDENCE, Evidence
from spectralchain.store.files import write_json, write_text
from spectralchain.store.ownership import Writer

log = logging.getLogger(__name__)
EVIDENCE_NAMES = (EVIDENCE, "fsc.csv", "fsc.png", "report.html", "states_against_maps.csv", "states_against_maps.png")


def map_names(stem: str) -> list[str]:
    """A map and its two half maps."""
    return [f"{stem}.mrc", f"{stem}_half1.mrc", f"{stem}_half2.mrc"]


def evidence_writer(evidence: Evidence) -> Writer:
    return partial(write_json, content={"sentence": shown.evidence_sentence(evidence), **asdict(evidence)})


def evidence_files(run: Path, evidence: Evidence) -> dict[str, Writer]:
    texts = {"fsc.csv": shown.correlation_table(evidence), "report.html": page_of(run, evidence)}
    if evidence.states:
        texts["states_against_maps.csv"] = shown.match_table(evidence)
    return {
        EVIDENCE: evidence_writer(evidence),
        **{name: partial(write_text, text=text) for name, text in texts.items()},
        **{f"{name}.png": drawing.write for name, drawing in shown.drawings_of(evidence).items()},
    }


def say_evidence(evidence: Evidence, folder: Path) -> None:
    for region, before, after in shown.resolution_rows(evidence) if evidence.moving else ():
        log.info("%s: %s as the particles are, and %s with the motion undone.", region, before, after)
    for sentence in [shown.evidence_sentence(evidence), *shown.state_sentences(evidence)]:
        log.info(sentence)
    log.info("Open %s in ChimeraX, and %s in a browser.", folder / "maps.cxc", folder / "report.html")
