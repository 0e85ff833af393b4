"""The questions that the paper leaves open, on all-atom adenylate kinase. One thing changes at a time."""

from __future__ import annotations

from functools import lru_cache
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import spectralchain
from experiments.common import Options, held_out_errors

# For each question: a label, then how the data are simulated and how they are fitted.
QUESTIONS: dict[str, list[tuple[str, dict[str, Any], dict[str, Any]]]] = {
    "graph": [
        ("dense", {}, {"landmarks": 4000}),
        ("Nyström, 2000", {}, {}),
        ("Nyström, 200", {}, {"landmarks": 200}),
        ("sparse knn", {}, {"graph": "knn", "landmarks": 4000}),
    ],
    "eigenvectors": [(str(count), {}, {} if count == 16 else {"eigenvectors": count}) for count in (2, 4, 16, 32)],
    "latent noise": [
        (f"{noise}{label}", {"latent_noise": noise}, settings)
        for noise in (0.3, 1.0)
        for label, settings in ((", as given", {"refine_latents": False}), (", refined", {}))
    ],
    "pose error": [
        (f"{degrees}°{label}", {"pose_error": degrees}, settings)
        for degrees in (3.0, 6.0)
        for label, settings in ((", as given", {"refine_poses": False}), (", refined", {}))
    ],
    "secondary structure": [("free", {}, {}), ("rigid", {}, {"rigid_secondary": True})],
}


def _draw(path: Path, results: dict[str, dict[str, list[float]]]) -> None:
    figure = Figure((10, 4.6), layout="constrained")
    for place, (question, answers) in enumerate(results.items(), 1):
        axes = figure.add_subplot(2, 3, place, title=question, xlabel="Average error (Å)", xlim=(0, 1.8))
        axes.bar_label(
            axes.barh(list(answers), [average for average, _ in answers.values()], color="#1f6fb2"), padding=2
        )
        axes.invert_yaxis()
    figure.savefig(path, dpi=80)


def run(options: Options) -> dict[str, dict[str, list[float]]]:
    size = {"count": 800, "snr": 0.1, "pixel_size": 3.0} if options.small else {"count": 4000, "snr": 0.03}

    @lru_cache(maxsize=None)
    def errors(simulation: tuple[tuple[str, Any], ...], settings: tuple[tuple[str, Any], ...]) -> list[float]:
        data = spectralchain.simulate(options.scratch / "data", **size, **dict(simulation), seed=options.seed)
        return held_out_errors(data, options, validation=False, **dict(settings))

    questions = {"latent noise": QUESTIONS["latent noise"][2:]} if options.small else QUESTIONS
    results: dict[str, dict[str, list[float]]] = {}

    def record(question: str, label: str, outcome: list[float]) -> None:
        results.setdefault(question, {})[label] = outcome
        print(f"{question:20} {label:20} {outcome[0]:.2f} / {outcome[1]:.2f}")

    for question, variants in questions.items():
        for label, simulation, settings in variants:
            record(question, label, errors(tuple(simulation.items()), tuple(settings.items())))
    if options.case:
        sources = {
            "VAE": {"latents": options.latents},
            "PCA": {"latents": None, "own_embedding": "volumes"},
            "modes": {"latents": None, "own_embedding": "modes"},
        }
        for name, source in sources.items():
            for label, refined in (("as given", False), ("refined", True)):
                outcome = held_out_errors(options.case, options, validation=False, refine_latents=refined, **source)
                record("source of latents", f"{name}, {label}", outcome)
    if options.figure:
        _draw(options.figure, results)
    return results
