"""PDB and mmCIF files with the reference's atoms, names and numbering, at new positions."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from pathlib import Path

import gemmi
import numpy as np

from spectralchain.store.files import write_text

log = logging.getLogger(__name__)


def first_conformer(structure: gemmi.Structure, unit: np.ndarray) -> np.ndarray:
    """(a,) bool: the atoms with no alternate location, or with the first of their residue's `unit` (a,)."""
    first: dict[int, str] = {}
    locations = zip(unit.tolist(), (site.atom.altloc for site in structure[0].all()))
    return np.array([each == "\0" or first.setdefault(residue, each) == each for residue, each in locations])


def _flagged(structure: gemmi.Structure) -> gemmi.Structure:
    """With just the atoms whose flag is k."""
    kept = gemmi.Selection().set_atom_flags("k").copy_structure_selection(structure)
    for chain in kept[0]:
        for index in reversed(range(len(chain))):
            if not len(chain[index]):
                del chain[index]
    kept.remove_empty_chains()
    return kept


def without_atoms(template: gemmi.Structure, dropped: np.ndarray) -> gemmi.Structure:
    """`dropped` (a,) is in file order."""
    template = template.clone()
    for site, is_dropped in zip(template[0].all(), dropped.tolist()):
        site.atom.flag = "x" if is_dropped else "k"
    return _flagged(template)


def template_of(
    source: gemmi.Structure, kept: np.ndarray | None = None, bfactors: np.ndarray | None = None
) -> gemmi.Structure:
    """The first model, without what described its crystal. `kept` and `bfactors` are (a,), in file order."""
    model = source[0].clone()
    for index, site in enumerate(model.all()):
        site.atom.aniso = gemmi.SMat33f(0, 0, 0, 0, 0, 0)
        site.atom.flag = "k" if kept is None or kept[index] else "x"
        if kept is not None and site.atom.has_altloc():  # only one location of an atom is ever kept
            site.atom.altloc, site.atom.occ = "\0", 1
        if bfactors is not None:
            site.atom.b_iso = bfactors[index]
    template = gemmi.Structure()
    template.name = "spectralchain"
    template.add_model(model)
    template.entities, template.helices, template.sheets = source.entities, source.helices, source.sheets
    if kept is None:
        template.connections = source.connections
    else:
        template = _flagged(template)
    template.setup_entities()
    template.assign_label_seq_id(force=True)  # without it, ChimeraX loses residues that have insertion codes
    return template


def _is_segment(chain: gemmi.Chain) -> bool:
    """Whether it is named after its segment, which the PDB format has columns for."""
    return all(residue.segment == chain.name for residue in chain)


def usable_format(template: gemmi.Structure, positions: np.ndarray, wanted: str) -> str:
    """`wanted`, or "cif" with a warning if the PDB format cannot hold the model."""
    residues = [residue for chain in template[0] for residue in chain]
    limits = {
        "more than 99,999 atom serial numbers": len(positions) + len(template[0]) > 99_999,
        "chain names of more than one character": any(
            len(chain.name) > 1 and not _is_segment(chain) for chain in template[0]
        ),
        "residue names of more than three characters": any(len(residue.name) > 3 for residue in residues),
        "residue numbers outside -999 to 9999": any(
            not -999 <= (residue.seqid.num or 0) <= 9999 for residue in residues
        ),
        "coordinates beyond its columns": positions.min() < -900 or positions.max() > 9900,
    }
    passed = [limit for limit, is_passed in limits.items() if is_passed]
    if wanted == "pdb" and passed:
        log.warning("The PDB format cannot hold this model (%s), so mmCIF is written instead.", ", ".join(passed))
        return "cif"
    return wanted


def write_models(
    path: Path, template: gemmi.Structure, models: Sequence[np.ndarray], occupancies: Sequence[np.ndarray] = ()
) -> None:
    """Write positions (a, 3) for each model, in the format that the suffix names. Occupancies (a,) scale the file's."""
    structure = template.clone()
    del structure[0]
    for number, positions in enumerate(models, 1):
        model = template[0].clone()
        model.num = number
        for site, (x, y, z) in zip(model.all(), positions.round(3).tolist()):
            site.atom.pos = gemmi.Position(x, y, z)
        if occupancies and np.any(occupancies[number - 1] != 1):
            for site, occupancy in zip(model.all(), occupancies[number - 1].tolist()):
                site.atom.occ = round(site.atom.occ * occupancy, 2)
        structure.add_model(model)
    if path.suffix == ".pdb":
        for chain in (chain for model in structure for chain in model if len(chain.name) > 1):
            chain.name = ""
        write_text(path, structure.make_pdb_string())
    else:
        write_text(path, structure.make_mmcif_document().as_string())
