"""The states of each subject at each wave, labelled: their posterior probabilities, and the most likely path."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mphsparse.data.waves import NO_ROW, subject_text
from mphsparse.errors import DataError
from mphsparse.latent.markov.model import ChainModel
from mphsparse.latent.markov.reading import Panel
from mphsparse.latent.markov.recursions import Recursions
from mphsparse.runtime.arrays import Bools, Floats, Ints
from mphsparse.runtime.memory import require_memory

_NO_STATE = -1  # the code of a missing category in pandas


@dataclass(frozen=True, eq=False)
class Decoding:
    """The subjects of a panel under a model at x. If they are new, one whose answers are impossible is an error."""

    model: ChainModel
    x: Floats
    panel: Panel
    are_new: bool

    @cached_property
    def _recursions(self) -> Recursions:
        n_places = len(self.panel.subjects) * self.panel.histories.rows.shape[1]
        require_memory(32 * n_places * self.model.n_states, f"The states at {n_places:,} waves of subjects")
        return Recursions(self.model, self.panel.sequences, self.panel.histories)

    @cached_property
    def _paths(self) -> tuple[Ints, Bools]:
        """The most likely states, and at which places they are known."""
        paths, heights = self._recursions.paths(self.x)
        possible = np.isfinite(heights)
        if self.are_new and not possible.all():
            subject = subject_text(self.panel.subjects, int(possible.argmin()))
            raise DataError(f"The fit gives the answers of {subject} probability zero on every path of states.")
        return paths, self.panel.histories.known[self.panel.sequences.groups] & possible[:, None]

    @cached_property
    def _listed(self) -> tuple[pd.MultiIndex, Bools]:
        """The labels of the places that are reported, and which those are. A gap that was skipped is none."""
        panel = self.panel
        time_at = panel.time_at
        if time_at is None:
            time_at = np.broadcast_to(np.arange(len(panel.times)), (len(panel.subjects), len(panel.times)))
        listed = time_at != NO_ROW
        subject = np.repeat(np.arange(len(listed)), listed.sum(axis=1))

        subjects = panel.subjects
        if not isinstance(subjects, pd.MultiIndex):
            subjects = pd.MultiIndex([subjects], [np.arange(len(subjects))], names=subjects.names)
        index = pd.MultiIndex(
            levels=[*subjects.levels, pd.Index(list(panel.times.levels), tupleize_cols=False)],
            codes=[*(codes[subject] for codes in subjects.codes), time_at[listed]],
            names=[*subjects.names, panel.times.name],
            verify_integrity=False,
        )
        return index, listed

    def posterior(self) -> pd.DataFrame:
        """One row a subject and wave, and one column a state."""
        posterior = self._recursions.posterior(self._recursions.at(self.x))
        posterior[~self._paths[1]] = np.nan
        index, listed = self._listed
        return pd.DataFrame(posterior[listed], index, list(self.model.labels))

    def paths(self) -> pd.Series:
        """One entry a subject and wave."""
        paths, known = self._paths
        index, listed = self._listed
        states = pd.Categorical.from_codes(np.where(known, paths, _NO_STATE)[listed], self.model.labels)
        return pd.Series(states, index, name="state")
