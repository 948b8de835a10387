"""Covariances, scores and identification of product models (Haberman 1977, section 3.1).

The information is that of x = (theta, free numbers), where theta has each set of tied probabilities once.
"""

from collections.abc import Iterator
from typing import Literal, TypeAlias

import numpy as np

from mphsparse.errors import TooLargeError
from mphsparse.inference.information import InverseInformation
from mphsparse.inference.linearized import blocks_of_units
from mphsparse.latent.likelihood import Likelihood
from mphsparse.latent.solver import Ascent
from mphsparse.runtime.arrays import Bools, Floats

Information: TypeAlias = Literal["observed", "expected", "outer"]

MOST_WITH_ERRORS = 6000  # probabilities; the information is dense in them
_NO_INFORMATION = 1e-8  # of that of complete data: ten times the solver's tolerance, to which a ridge is flat
# The check at random points lists the cells, so it is made only where that costs little beside the fit.
_MOST_CHECKED_CELLS = 20_000
_MOST_CHECKED_PROBABILITIES = 300
_RANDOM_POINTS = 5
_SINGULAR = 1e-12  # of the information of complete data: at a random point only rounding hides a zero


def inverse_information(ascent: Ascent, kind: Information) -> InverseInformation:
    """Eq. 3.30: the inverse along the moves that keep the restrictions and the zeros of the fit."""
    size = ascent.likelihood.simplices.size
    if size > MOST_WITH_ERRORS:
        raise TooLargeError(f"Standard errors take at most {MOST_WITH_ERRORS:,} probabilities, not {size:,}.")
    spectrum = ascent.observed if kind == "observed" and ascent.observed else ascent.spectrum(kind)
    return InverseInformation.of_spectrum(spectrum.values, spectrum.vectors, _NO_INFORMATION, spectrum.vectors)


def subject_scores(ascent: Ascent) -> Iterator[Floats]:
    """The score of one subject of each observed cell or pattern, in blocks of those by the entries of x."""
    likelihood = ascent.likelihood
    parameters = ascent.parameters(ascent.at.x)
    untying = likelihood.simplices.matrix(likelihood.n_free)
    for block in blocks_of_units(len(likelihood.counts), len(parameters)):
        yield likelihood.scores(parameters, block) @ untying


def generically_identified(likelihood: Likelihood, at_zero: Bools) -> bool:
    """Condition (A) at random interior points, which a fit on the boundary would hide. Large models pass unchecked.

    The entries `at_zero` of theta are kept there.
    """
    simplices = likelihood.simplices
    if likelihood.n_cells > _MOST_CHECKED_CELLS or simplices.size > _MOST_CHECKED_PROBABILITIES:
        return True
    rng = np.random.default_rng(0)
    for _ in range(_RANDOM_POINTS):
        counts = rng.gamma(0.7, size=simplices.size) + 0.05  # uneven, but clear of the boundary
        theta = np.where(at_zero, 0.0, simplices.maximize(np.where(at_zero, 0.0, counts)))
        ascent = Ascent(likelihood, theta, "em", rng.standard_normal(likelihood.n_free) / 2)
        if ascent.spectrum("expected").values.min(initial=1) > _SINGULAR:
            return True
    return False
