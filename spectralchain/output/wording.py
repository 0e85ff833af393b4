"""A run's figures as sentences, for the log, the report and Scipion's summaries.

Fits of release 0.1.0 have no figures on composition, density or populations, and get no sentences on them.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

_LATENTS = {
    "kept": "The latents were not changed.",
    "combined": "The latents were noisy, so each was combined with what its particle's image says.",
    "replaced": "The latents carried their images' noise, so each particle was placed again from its image.",
}
_MOST_TOLD = 3  # parts, in the verdict; more are listed as sites
_MOST_KNOWN = 8  # models that get a sentence each

NO_MOTION = "The fit found no motion, so every particle has the mean structure."


def listed(items: Sequence[str], most: int = 8) -> str:
    return ", ".join(items[:most]) + (f" and {len(items) - most} more" if len(items) > most else "")


def plain(text: str) -> str:
    """A user's text, which matplotlib must not take for a formula."""
    return text.replace("$", r"\$")


def as_cell(text: str) -> str:
    """The same for a spreadsheet."""
    is_number = text.lstrip("+-").replace(".", "").isdecimal()
    return f"'{text}" if text.startswith(("=", "@", "+", "-")) and not is_number else text


def part_name(part: dict[str, Any]) -> str:
    unmodelled = [f"{part['unmodelled_kda']:.0f} kDa that the model lacks"] if part["unmodelled_kda"] >= 1 else []
    return " with ".join([*filter(None, [listed(part["residues"], 4)]), *unmodelled]) or "density that the model lacks"


def composition_verdict(figures: dict[str, Any]) -> str:
    if not figures.get("composition_tested"):
        return "Composition was not tested."
    if not figures["composition_detected"]:
        if figures.get("focus"):
            return "No change of composition detected in the focus."
        return "No change of composition detected: no part was found to be missing from some particles."
    sentences = ["Composition varies."]
    if len(figures["parts"]) > _MOST_TOLD:
        least = min(part["significance"] for part in figures["parts"])
        return (
            f"Composition varies: {len(figures['parts'])} parts come and go, each by at least {least:.0f} standard "
            "errors on unseen images, where 4 suffice."
        )
    for part in figures["parts"]:
        right = part["expected_right"]
        grade = "clear" if right > 0.95 else "fair" if right > 0.8 else "too doubtful to sort by"
        sentences.append(
            f"Part {part['part']} ({part_name(part)}) is on {part['share']:.0%} of the particles "
            f"({part['significance']:.0f} standard errors on unseen images, where 4 suffice). "
            f"Single particles are {grade}: about {right:.0%} should be called right."
        )
    return " ".join(sentences)


def density_lines(figures: dict[str, Any]) -> list[str]:
    if not figures.get("composition_tested"):
        return []
    lines = [
        f"The model lacks the density of about {region['like_residues']} residues ({region['kda']:.0f} kDa), "
        f"near {listed(region['near'])}. It was fitted too, and is in unmodelled.mrc."
        for region in figures["unmodelled"][:6]
    ]
    if figures["without_density"]:
        lines.append(
            f"The images show no density for {listed(figures['without_density'])}. "
            "These residues were only carried along, and their occupancy is 0."
        )
    for sign, words in ((1, "more density than the fit near"), (-1, "less density than the fit at")):
        if ranges := [each["residues"] for each in figures["unexplained"] if sign * each["misfit"] > 0]:
            lines.append(f"The images still show {words} {listed(ranges)}. Trust the model less there.")
    return lines if figures["unexplained"] else [*lines, "No range of residues is at odds with the images."]


def is_blurred(figures: dict[str, Any]) -> bool:
    """Whether even the largest motion is within three times the uncertainty."""
    return bool(figures["largest_motion"] <= 3 * (figures["mean_uncertainty"] or 0))


def _motion_lines(figures: dict[str, Any]) -> list[str]:
    motion, uncertainty = figures["largest_motion"], figures["mean_uncertainty"]
    lines = []
    if motion:
        travel = (
            f" From end to end it travels {figures['largest_travel']:.0f} Å." if "largest_travel" in figures else ""
        )
        lines.append(
            f"Residues move by {figures['mean_motion']:.2f} Å on average, and the most mobile by {motion:.2f} Å "
            f"(root mean squares over the particles).{travel}"
        )
    if count := figures.get("motions"):
        lines.append(f"The images support {count} independent motion{'s' * (count > 1)}.")
    if uncertainty is not None:
        relation = "too large to trust the details of" if is_blurred(figures) else "well below"
        against = f", {relation} the largest motion" if motion else " (under 1 Å is good)"
        lines.append(f"The positions' uncertainty is {uncertainty:.2f} Å on average{against}.")
    return lines


def _percentages(shares: Sequence[float], errors: Sequence[float]) -> str:
    return listed([f"{100 * share:.1f} ± {100 * error:.1f}%" for share, error in zip(shares, errors)])


def site_lines(figures: dict[str, Any]) -> list[str]:
    """A few parts that come and go have the verdict on composition."""
    lines, parts = [], iter(figures.get("parts", []))
    for number, site in enumerate(figures.get("sites", []), 1):
        if site["change"] == "motion":
            states = f"has {len(site['shares'])} states, of {_percentages(site['shares'], site['errors'])}"
            lines.append(
                f"Site {number} ({listed(site['residues'], 4)}) {states if site['shares'] else 'moves continuously'}."
            )
        elif len(figures["parts"]) > _MOST_TOLD:
            part = next(parts)
            lines.append(f"Site {number} ({part_name(part)}) is on {part['share']:.0%} of the particles.")
    return lines


def ruled_out(figures: dict[str, Any], pair: dict[str, Any]) -> list[str]:
    """A sentence for each combination of two sites' states that next to no particle has."""
    first, second = pair["sites"]
    kinds = [figures["sites"][number - 1]["change"] == "composition" for number in pair["sites"]]
    words = [("is held", "is absent") if is_part else ("stays", "moves") for is_part in kinds]
    sentences = []
    for name in pair["never"]:
        one, other = name in ("only_first", "both"), name in ("only_second", "both")
        if all(kinds) and one != other:
            sentences.append(
                "Site {} is held only with site {}.".format(*((second, first) if one else (first, second)))
            )
        else:
            sentences.append(f"Where site {first} {words[0][one]}, site {second} {words[1][not other]}.")
    return sentences


def dependence_lines(figures: dict[str, Any]) -> list[str]:
    pairs, lines = figures.get("site_dependence", []), []
    for relation, words in (("together", "tend to change together"), ("opposed", "tend to exclude each other")):
        own = sorted(
            (each for each in pairs if each["relation"] == relation), key=lambda each: -abs(each["correlation"])
        )
        if names := ["{} and {} ({:+.2f})".format(*each["sites"], each["correlation"]) for each in own]:
            lines.append(f"These sites {words}, with the correlation in brackets: {listed(names)}.")
    return lines or ["The sites change independently, as far as the images can tell."] * bool(pairs)


def population_lines(figures: dict[str, Any]) -> list[str]:
    if shares := figures.get("populations"):
        each = _percentages(shares, figures["population_errors"])
        return [f"The particles fall into {len(shares)} distinct states, of {each}."]
    if figures.get("motions"):
        return ["The motion is continuous, as far as the images can tell: they show no distinct states."]
    return []


def known_lines(figures: dict[str, Any]) -> list[str]:
    if not figures.get("known"):
        return []
    told = sorted(figures["known"], key=lambda each: -each["share"])
    lines = [
        f"{each['name']} stands for {_percentages([each['share']], [each['error']])} of the particles, "
        f"and lies {each['distance']:.1f} Å from the nearest fitted model."
        for each in told[:_MOST_KNOWN]
    ]
    if rest := told[_MOST_KNOWN:]:
        lines.append(f"{len(rest)} more known models stand for {sum(each['share'] for each in rest):.1%} together.")
    return [
        *lines,
        f"The reference stands for {figures['reference_share']:.1%}, and {figures['unlike_share']:.1%} are like none. "
        "These shares say which of the models a particle is most like, and not that it is just so.",
    ]


def finding_lines(figures: dict[str, Any]) -> list[str]:
    """All but the two verdicts."""
    lines = _motion_lines(figures) + site_lines(figures) + dependence_lines(figures) + population_lines(figures)
    if figures.get("focus"):
        lines.insert(0, f"The focus is {figures['focus']}. What changes elsewhere was fitted, but is not counted.")
    lines += known_lines(figures) + density_lines(figures)
    lines += figures.get("limits", [])
    if table := figures["eigenvector_table"]:
        if figures["largest_motion"]:
            clear = sum(row["gain"] > 3 * row["gain_error"] for row in table)
            lines.append(
                f"{clear} of {len(table)} eigenvectors clearly help on unseen images. "
                "That is no count of motions: one curved path needs several."
            )
            lines.append(_LATENTS[figures["latents_refinement"]])
        few = "few" if figures["junk"] < 0.1 * figures["particles"] else "many"
        lines.append(
            f"Poses changed by {figures['rotation_change_degrees']:.2f}° and {figures['shift_change']:.2f} Å on "
            f"average. {figures['junk']} of {figures['particles']} images look like junk, which is {few}."
        )
    return lines


def summary_lines(figures: dict[str, Any]) -> list[str]:
    return [figures["verdict"], composition_verdict(figures), *finding_lines(figures)]
