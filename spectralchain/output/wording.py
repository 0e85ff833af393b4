"""A run's figures as sentences, for the log, the report and Scipion's summaries."""

from __future__ import annotations

from typing import Any

_LATENTS = {
    "kept": "The latents were used as given.",
    "combined": "The latents were noisy, so each was combined with what its particle's image says.",
    "replaced": "The latents carried their images' noise, so each particle was placed again from its image.",
}


def summary_lines(figures: dict[str, Any]) -> list[str]:
    lines = [
        figures["verdict"],
        f"Residues move by {figures['mean_motion']:.2f} Å on average and by up to {figures['largest_motion']:.2f} Å "
        "(root mean square over the particles).",
    ]
    if figures["mean_uncertainty"] is not None:
        lines.append(f"Their uncertainty is {figures['mean_uncertainty']:.2f} Å on average.")
    if table := figures["eigenvector_table"]:
        lines.append(
            f"{sum(row['kept'] for row in table)} of {len(table)} eigenvectors were kept, besides the constant."
        )
        lines.append(_LATENTS[figures["latents_refinement"]])
        lines.append(
            f"Poses changed by {figures['rotation_change_degrees']:.2f}° and {figures['shift_change']:.2f} Å on "
            "average. "
            f"{figures['junk']} of {figures['particles']} images look like junk."
        )
    return lines
