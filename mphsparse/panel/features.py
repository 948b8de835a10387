"""The design of a place, folded so that sums over the places repeat no work.

Predictors often share their slopes, or have none. So the design is held by its *features*: a feature is one covariate
column in a *set* of predictors, all of which give it the same coefficient.
"""

from dataclasses import dataclass

import numpy as np

from mphsparse.kernels import chain
from mphsparse.regression.subject_design import FormulaDesign
from mphsparse.runtime.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Features:
    """They do not depend on the basis of the parameters, which enters by the `design` that each method takes."""

    members: Floats  # sets x predictors: one where the predictor is in the set
    sets: Ints  # of each feature, in rising order
    columns: Ints  # of each feature, in z

    @classmethod
    def of(cls, design: FormulaDesign) -> "Features":
        r, p, _ = design.B.shape
        found: dict[tuple[int, ...], list[int]] = {}
        for column in range(p):
            alike: dict[bytes, list[int]] = {}
            for predictor in np.flatnonzero(design.B[:, column].any(axis=1)).tolist():
                alike.setdefault(design.B[predictor, column].tobytes(), []).append(predictor)
            for predictors in alike.values():
                found.setdefault(tuple(predictors), []).append(column)
        members = np.array([np.bincount(own, minlength=r) for own in found], dtype=float)
        sets = np.arange(len(found)).repeat([len(own) for own in found.values()])
        return cls(members, sets, np.concatenate(list(found.values())))

    def _coefficients(self, design: FormulaDesign) -> Floats:
        """Features x parameters."""
        return design.B[self.members.argmax(axis=1)[self.sets], self.columns]

    def subject_scores(self, design: FormulaDesign, z: Floats, score: Floats, ptr: Ints) -> Floats:
        """The sum of X' score over each subject's places: subjects x parameters."""
        sums = chain.subject_products(self.members @ score, z, self.sets, self.columns, ptr)
        return sums.T @ self._coefficients(design)

    def information(self, design: FormulaDesign, z: Floats, bands: Floats) -> Floats:
        """The sum of X' W X over the pairs of places within a window. No X is built."""
        half = chain.band_products(bands, z, self.members, self.sets, self.columns)
        B = self._coefficients(design)
        return B.T @ (half + half.T) @ B
