"""The weight of one subject, in which tolerances on counts and on log-likelihoods are stated.

Counts may be frequencies, proportions or weights in the millions. A tolerance in subjects means the same for all.
"""

import numpy as np

from mphsparse.runtime.arrays import Floats

# A sum over the data is good to about 1e-16 of the total, and tolerances go down to 1e-9 subjects. So by default a
# subject weighs at least this share of the total.
RESOLUTION = 1e-7
# A table of large counts is not one of heavy subjects, and so large a unit would hide a fitted count that matters to
# G2. So a subject weighs at most this much, or this share of the total if that is more.
_HEAVIEST = 100.0
_HEAVIEST_SHARE = 1e-5


def subject_weight(lightest: float, total: float, resolution: float = RESOLUTION) -> float:
    """The `lightest` positive count, unless that is lost beside the `total` or is itself very many subjects."""
    heaviest = max(_HEAVIEST, _HEAVIEST_SHARE * total)
    return float(max(min(lightest, heaviest), resolution * total))


def unit_of(counts: Floats, resolution: float = RESOLUTION) -> float:
    """The `subject_weight` of a vector of counts."""
    lightest = np.min(counts, where=counts > 0, initial=np.inf)
    return subject_weight(lightest, counts.sum(), resolution)
