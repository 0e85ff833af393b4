"""Coordinates from a fit's coefficients."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
import torch

from spectralchain.chain.atoms import Rig, all_atoms, rig_of
from spectralchain.chain.build import build, poses_of
from spectralchain.chain.frenet import Cargo, Chain, chain_of, trace_cargo
from spectralchain.chain.tracks import Tracks, poses_on, traces_on
from spectralchain.records import Reference
from spectralchain.store.files import load_record
from spectralchain.store.folder import finished
from spectralchain.store.results import CONFORMATIONS


@dataclass(frozen=True)
class Conformations:
    """Results are in Å in the frame of the map. A row of NaN values gives NaN coordinates.

    Either the angles themselves are expanded in the eigenvectors, or they are solved from tracks that are.
    """

    reference: Reference  # as placed, about the map's centre
    anchors: np.ndarray  # (s,)
    centre: np.ndarray  # (3,)
    coefficients: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), np.float32))  # (K, chain.size)
    tracks: Tracks = field(default_factory=Tracks.none)

    @cached_property
    def chain(self) -> Chain:
        return chain_of(self.reference.trace, self.reference.segment, self.anchors)

    @cached_property
    def _rig(self) -> Rig:
        return rig_of(self.reference, self.chain)

    @cached_property
    def _trace(self) -> Cargo:
        return trace_cargo(self.chain)

    def _traces(self, values: np.ndarray) -> np.ndarray:
        if len(self.tracks.fields):
            return traces_on(self.tracks, self.chain, values)
        return build(self.chain, self._trace, torch.from_numpy(values @ self.coefficients).float()).numpy()

    def traces(self, values: np.ndarray) -> np.ndarray:
        """(batch, m, 3) float32 for eigenvector values (batch, K)."""
        traces = np.empty((len(values), len(self.chain.trace), 3), np.float32)
        for start in range(0, len(values), 64):
            traces[start : start + 64] = self._traces(np.nan_to_num(values[start : start + 64])) + self.centre
        traces[np.isnan(values[:, 0])] = np.nan
        return traces

    def atoms(self, values: np.ndarray) -> np.ndarray:
        """(a, 3) for one particle's eigenvector values (K,)."""
        if len(self.tracks.fields):
            poses = poses_on(self.tracks, self.chain, self.reference.nucleic, values[None])
        else:
            poses = poses_of(self.chain, values[None] @ self.coefficients)
        return all_atoms(self._rig, poses)[0] + self.centre


def read_conformations(run: Path) -> Conformations:
    stage = finished(run, "fit")
    return load_record(stage.folder / CONFORMATIONS, Conformations, ["tracks"] if stage.format == 1 else [])
