"""The fit of a latent class model to the two-way tables of its items, which are dense however many items there are.

Their X2 summed is the total bivariate residual of van Kollenburg, Mulder and Vermunt (2015). It has no chi-squared
distribution, and is referred to the bootstrap.
"""

from itertools import combinations
from typing import Any

import numpy as np
import scipy.sparse as sp

from mphsparse.latent.class_likelihood import ClassLikelihood
from mphsparse.latent.solver import Ascent
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.runtime.memory import require_memory


def pairs_df(shape: list[int]) -> int:
    """The df of independence in all the two-way tables of items with these numbers of levels."""
    return sum((a - 1) * (b - 1) for a, b in combinations(shape, 2))


def pairs_x2(ascent: Ascent) -> float:
    """Pearson's statistic, summed over the pairs of items. Each pair has the subjects who answered both."""
    likelihood: Any = ascent.likelihood
    observed, expected = _pair_counts(likelihood, ascent.parameters(ascent.at.x))
    item_of_slot = _item_of_slot(likelihood)
    counted = (item_of_slot[:, None] < item_of_slot) & (expected > 0)
    return float(np.sum((observed[counted] - expected[counted]) ** 2 / expected[counted]))


def _item_of_slot(likelihood: ClassLikelihood) -> Ints:
    """For the slots of the answers, which follow those of the groups."""
    classes = likelihood.classes
    return np.searchsorted(classes.offsets, np.arange(classes.offsets[0], len(classes.index)), side="right") - 1


def _pair_counts(likelihood: ClassLikelihood, x: Floats) -> tuple[Floats, Floats]:
    """Slots x slots: the subjects who gave both answers, observed and expected."""
    classes = likelihood.classes
    patterns = likelihood.patterns
    first = classes.offsets[0]
    shape = np.array(classes.schema.shape)
    item_of_slot = _item_of_slot(likelihood)
    require_memory(40 * len(item_of_slot) ** 2, f"The two-way tables of {len(shape):,} items")

    answered = patterns.codes < shape
    groups = np.zeros_like(patterns.groups) if classes.invariant else patterns.groups
    rows, items = np.nonzero(answered)
    slots = classes.offsets[items] - first + shape[items] * groups[rows] + patterns.codes[rows, items]
    given = sp.csr_array((np.ones(len(rows)), (rows, slots)), shape=(len(groups), len(item_of_slot)))
    observed = (given.T @ sp.diags_array(patterns.counts) @ given).toarray()

    group_of_slot = (np.arange(len(item_of_slot)) + first - classes.offsets[item_of_slot]) // shape[item_of_slot]
    expected = np.zeros_like(observed)
    for probabilities, shares in zip(x[classes.index[first:]].T, likelihood.prior(x), strict=True):
        for group in np.unique(groups):
            own = groups == group
            both_answered = answered[own].T * (shares * patterns.counts)[own] @ answered[own]
            in_group = np.where(group_of_slot == group, probabilities, 0.0)
            expected += both_answered[np.ix_(item_of_slot, item_of_slot)] * np.outer(in_group, in_group)
    return observed, expected
