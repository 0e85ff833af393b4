"""Where a fit stands, between its steps."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from spectralchain.embedding.basis import Embedding
from spectralchain.fit.fields import Fields, zero_fields
from spectralchain.fit.journal import Journal
from spectralchain.fit.rounds import fit_fields
from spectralchain.fit.task import Task
from spectralchain.method.makeup import Makeup, Sample, furnished
from spectralchain.particles.refinement import Refinement, unrefined
from spectralchain.validation.motion import FocusTest, Validation

REFIT_ROUNDS = 3


@dataclass(frozen=True)
class State:
    """Each step takes one and returns the next."""

    task: Task  # its values are those that the fields are fitted at
    fields: Fields
    embedding: Embedding  # the given one, or that of the re-estimated latents; its values are the particles' own
    kept: np.ndarray  # (K,) which of its eigenvectors the task and the fields have
    doubts: np.ndarray  # (n, kept) a likely error of each particle's values
    refinement: Refinement
    sample: Sample
    makeup: Makeup
    validation: Validation | None = None
    focus_test: FocusTest | None = None

    @classmethod
    def at_start(cls, task: Task, embedding: Embedding, sample: Sample, makeup: Makeup) -> State:
        particles, count = task.values.shape
        kept, doubts = np.ones(count, bool), np.zeros_like(task.values)
        return cls(task, zero_fields(task), embedding, kept, doubts, unrefined(particles), sample, makeup)

    @property
    def centres(self) -> np.ndarray:
        """(n, kept) the best guess at each particle's values."""
        return self.embedding.values[:, self.kept]

    @property
    def all_moves(self) -> np.ndarray:
        """(K, p, 3), which are zero for an eigenvector that was dropped."""
        moves = np.zeros((len(self.kept), *self.fields.moves.shape[1:]), np.float32)
        moves[self.kept] = self.fields.moves
        return moves

    def restricted(self, kept: np.ndarray) -> State:
        fields = self.fields.mixed(np.eye(len(kept))[kept], self.task.network)
        return replace(
            self,
            task=replace(self.task, values=self.task.values[:, kept]),
            fields=fields,
            kept=kept,
            doubts=self.doubts[:, kept],
        )

    def placed(self, centres: np.ndarray, draws: np.ndarray) -> State:
        """With these values (n, kept). A fit at the centres, which share their images' noise, would exaggerate."""
        values = self.embedding.values.copy()
        values[:, self.kept] = centres
        return replace(
            self,
            task=replace(self.task, values=draws),
            embedding=replace(self.embedding, values=values),
            doubts=draws - centres,
        )

    def made_of(self, makeup: Makeup) -> State:
        return replace(self, makeup=makeup, task=furnished(self.task, self.sample, makeup))

    def fitted(self, phase: str, journal: Journal, most_rounds: int | None = None) -> State:
        return replace(self, fields=fit_fields(self.task, self.fields, phase, journal, most_rounds))
