"""What `maps` writes and says besides the maps themselves."""

from __future__ import annotations

import logging
from dataclasses import asdict
from pathlib import Path

from spectralchain.output import evidence as shown
from spectralchain.output.plots import png_of
from spectralchain.output.report import page_of
from spectralchain.store.evidence import EVIDENCE, Evidence
from spectralchain.store.files import write_bytes, write_json, write_text
from spectralchain.store.ownership import Writer

log = logging.getLogger(__name__)
_COLOURS = ("royalblue", "darkorange", "seagreen", "crimson", "mediumpurple", "sienna", "hotpink", "goldenrod")


def map_names(stem: str) -> list[str]:
    """A map and its two half maps."""
    return [f"{stem}.mrc", f"{stem}_half1.mrc", f"{stem}_half2.mrc"]


def maps_script(models: list[str]) -> str:
    """For the mean structure's file, followed by the states'. The corrected map shows first."""
    commands = []
    for number, model in enumerate(models):
        stem, colour = Path(model).stem if number else "corrected", _COLOURS[number % len(_COLOURS)]
        hidden = ["hide last-opened models"] if number else []
        commands += [f"open {model}", f"color last-opened {colour}", *hidden, f"open {stem}.mrc"]
        commands += [f"volume last-opened style surface step 1 sdLevel 3 color {colour} transparency 0.6", *hidden]
    return "\n".join([*commands, "view", ""])


def evidence_files(run: Path, evidence: Evidence | None) -> dict[str, Writer]:
    """Without evidence, only the names count: they are all that may be written."""

    def known() -> Evidence:
        assert evidence is not None
        return evidence

    files: dict[str, Writer] = {
        EVIDENCE: lambda path: write_json(path, {"sentence": shown.evidence_sentence(known()), **asdict(known())}),
        "fsc.csv": lambda path: write_text(path, shown.correlation_table(known())),
        "fsc.png": lambda path: write_bytes(path, png_of(lambda figure: shown.draw_correlations(figure, known()))),
        "report.html": lambda path: write_text(path, page_of(run, known())),
    }
    if evidence is None or evidence.fitted_matches:
        files["states_against_maps.csv"] = lambda path: write_text(path, shown.match_table(known()))
        files["states_against_maps.png"] = lambda path: write_bytes(
            path, png_of(lambda figure: shown.draw_matches(figure, known()))
        )
    return files


def say_evidence(evidence: Evidence, folder: Path) -> None:
    for region, before, after in shown.resolution_rows(evidence) if evidence.moving else ():
        log.info("%s: %s as the particles are, and %s with the motion undone.", region, before, after)
    for sentence in [shown.evidence_sentence(evidence), *shown.state_sentences(evidence)]:
        log.info(sentence)
    log.info("Open %s in ChimeraX, and %s in a browser.", folder / "maps.cxc", folder / "report.html")
