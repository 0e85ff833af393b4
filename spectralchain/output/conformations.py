"""Coordinates from a fit's coefficients."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from spectralchain.chain.atoms import Rig, all_atoms, rig_of
from spectralchain.chain.build import build
from spectralchain.chain.frenet import Chain, chain_of, trace_cargo
from spectralchain.records import Reference


@dataclass(frozen=True)
class Conformations:
    """Results are in Å in the frame of the map. A row of NaN values gives NaN coordinates."""

    reference: Reference  # as placed, about the map's centre
    anchors: np.ndarray  # (s,)
    centre: np.ndarray  # (3,)
    coefficients: np.ndarray  # (K, chain.size)

    @cached_property
    def chain(self) -> Chain:
        return chain_of(self.reference.trace, self.reference.segment, self.anchors)

    @cached_property
    def _rig(self) -> Rig:
        return rig_of(self.reference, self.chain)

    def traces(self, values: np.ndarray) -> np.ndarray:
        """(batch, m, 3) float32 for eigenvector values (batch, K)."""
        traces, cargo = np.empty((len(values), len(self.chain.trace), 3), np.float32), trace_cargo(self.chain)
        for start in range(0, len(values), 64):
            changes = torch.from_numpy(values[start : start + 64] @ self.coefficients).float()
            traces[start : start + 64] = build(self.chain, cargo, changes).numpy() + self.centre
        traces[np.isnan(values[:, 0])] = np.nan
        return traces

    def atoms(self, values: np.ndarray) -> np.ndarray:
        """(a, 3) for one particle's eigenvector values (K,)."""
        return all_atoms(self._rig, values[None] @ self.coefficients)[0] + self.centre
