"""The subjects of one partition of a panel, as arrays."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.data.levels import Variable, plain
from mphsparse.data.waves import WaveGrid, subject_text
from mphsparse.kernels import chain
from mphsparse.regression.protocols import weights_of
from mphsparse.runtime.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Chains:
    """`Units` that are subjects. Subject i has the places `ptr[i]:ptr[i + 1]`, at least one, in order of time.

    The covariate `columns`, the `answers` and the codes `wave_at` of the `waves` have an entry for each place.
    """

    columns: tuple[Floats, ...]
    answers: Ints
    wave_at: Ints
    ptr: Ints
    waves: Variable
    labels: pd.Index
    weights: Floats | None = None
    clusters: Any = None
    skips_gaps: bool = False

    @classmethod
    def without_answers(cls, grid: WaveGrid, used: Bools) -> "Chains":
        """Of the `used` places of a grid, for the subjects that have any. They have as yet no columns either."""
        lengths = np.count_nonzero(used, axis=1)
        wave_at = grid.wave_at[used].astype(np.int32)
        return cls(
            columns=(),
            answers=np.zeros(len(wave_at), np.int32),
            wave_at=wave_at,
            ptr=np.concatenate([[0], np.cumsum(lengths[lengths > 0])]),
            waves=grid.waves,
            labels=grid.subjects[lengths > 0],
            skips_gaps=grid.gaps == "skip",
        )

    def __len__(self) -> int:
        return len(self.ptr) - 1

    def positions(self, start: int = 0, stop: int | None = None) -> Ints:
        """For each place of the subjects start..stop, the number of its subject's places before it."""
        return chain.positions(self.pointers(start, len(self) if stop is None else stop))

    def pointers(self, start: int, stop: int) -> Ints:
        """`ptr` of the subjects start..stop, as if there were no others."""
        return self.ptr[start : stop + 1] - self.ptr[start]

    def place_weights(self, start: int = 0, stop: int | None = None) -> Floats:
        """For each place of the subjects start..stop, its subject's weight."""
        stop = len(self) if stop is None else stop
        if self.weights is None:
            return np.ones(self.ptr[stop] - self.ptr[start])
        return weights_of(self, start, stop).repeat(np.diff(self.ptr[start : stop + 1]))

    def place_text(self, place: int) -> str:
        """A subject and wave, for a message."""
        subject = int(np.searchsorted(self.ptr, place, side="right")) - 1
        if self.waves.name is None:  # rows that stand alone
            return f"row {plain(self.labels[subject])!r}"
        return f"{subject_text(self.labels, subject)} at {self.waves.name}={self.waves.levels[self.wave_at[place]]!r}"

    def merged(self) -> "Chains":
        return self

    def unmerged(self) -> "Chains":
        return self

    def take(self, rows: Ints | slice) -> "Chains":
        if isinstance(rows, slice):
            rows = np.arange(*rows.indices(len(self)))
        lengths = self.ptr[rows + 1] - self.ptr[rows]
        ptr = np.concatenate([[0], np.cumsum(lengths)])
        places = np.arange(ptr[-1]) + (self.ptr[rows] - ptr[:-1]).repeat(lengths)
        return replace(
            self,
            columns=tuple(column[places] for column in self.columns),
            answers=self.answers[places],
            wave_at=self.wave_at[places],
            ptr=ptr,
            labels=self.labels[rows],
            weights=None if self.weights is None else self.weights[rows],
            clusters=None if self.clusters is None else self.clusters[rows],
        )

    def thinned(self, step: int) -> "Chains":
        return self.take(np.arange(0, len(self), step))

    def reweighted(self, weights: Floats) -> "Chains":
        """A subject without weight is left out."""
        own = replace(self, weights=weights)
        return own if weights.all() else own.take(np.flatnonzero(weights))
