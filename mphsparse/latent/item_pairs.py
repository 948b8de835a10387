"""The fit of a latent class model to the two-way tables of its items, which are dense however many items there are.

Their X2 summed is the total bivariate residual of van Kollenburg, Mulder and Vermunt (2015). It has no chi-squared
distribution, and is referred to the bootstrap.
"""

from itertools import combinations

import numpy as np

from mphsparse.inference.linearized import blocks_of_units
from mphsparse.latent.class_likelihood import ClassLikelihood
from mphsparse.latent.solver import Ascent
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.runtime.memory import require_memory


def pairs_df(shape: list[int]) -> int:
    """The df of independence in all the two-way tables of items with these numbers of levels."""
    return sum((a - 1) * (b - 1) for a, b in combinations(shape, 2))


def pairs_x2(ascent: Ascent) -> float:
    """Pearson's statistic, summed over the pairs of items. Each pair has the subjects who answered both."""
    likelihood = ascent.likelihood
    assert isinstance(likelihood, ClassLikelihood)
    n_items = len(likelihood.classes.offsets)
    require_memory(40 * len(likelihood.classes.index) ** 2, f"The two-way tables of {n_items:,} items")
    observed = _observed_pairs(likelihood)
    expected = _expected_pairs(likelihood, ascent.parameters(ascent.at.x))
    item_of_slot = _item_of_slot(likelihood)
    counted = (item_of_slot[:, None] < item_of_slot) & (expected > 0)
    return float(np.sum((observed[counted] - expected[counted]) ** 2 / expected[counted]))


def _item_of_slot(likelihood: ClassLikelihood) -> Ints:
    """For the slots of the answers, which follow those of the groups."""
    classes = likelihood.classes
    return np.searchsorted(classes.offsets, np.arange(classes.offsets[0], len(classes.index)), side="right") - 1


def _item_groups(likelihood: ClassLikelihood) -> Ints:
    """For each pattern, the group whose slots its answers have."""
    groups = likelihood.patterns.groups
    return np.zeros_like(groups) if likelihood.classes.invariant else groups


def _observed_pairs(likelihood: ClassLikelihood) -> Floats:
    """Slots x slots: the subjects who gave both answers."""
    classes = likelihood.classes
    patterns = likelihood.patterns
    shape = np.array(classes.schema.shape)
    groups = _item_groups(likelihood)
    n_slots = len(classes.index) - classes.offsets[0]
    observed = np.zeros((n_slots + 1, n_slots + 1))  # the last slot is that of a missing answer
    for block in blocks_of_units(len(groups), n_slots):
        codes = patterns.codes[block]
        slots = classes.offsets - classes.offsets[0] + shape * groups[block, None] + codes
        given = np.zeros((len(codes), n_slots + 1))
        np.put_along_axis(given, np.where(codes < shape, slots, n_slots), np.sqrt(patterns.counts[block, None]), axis=1)
        observed += given.T @ given
    return observed[:-1, :-1]


def _expected_pairs(likelihood: ClassLikelihood, x: Floats) -> Floats:
    """The same under the model: in each class and group, those who answered both items times both probabilities."""
    classes = likelihood.classes
    patterns = likelihood.patterns
    shape = np.array(classes.schema.shape)
    groups = _item_groups(likelihood)
    item_of_slot = _item_of_slot(likelihood)
    slots = np.arange(classes.offsets[0], len(classes.index))
    group_of_slot = (slots - classes.offsets[item_of_slot]) // shape[item_of_slot]
    answered = patterns.codes < shape
    is_complete = answered.all(axis=1)

    expected = np.zeros((len(slots), len(slots)))
    for probabilities, sizes in zip(x[classes.index[slots]].T, likelihood.prior(x) * patterns.counts, strict=True):
        for group in np.unique(groups):
            partial = (groups == group) & ~is_complete
            n_complete = sizes @ ((groups == group) & is_complete)
            both_answered = n_complete + answered[partial].T * sizes[partial] @ answered[partial]
            in_group = np.where(group_of_slot == group, probabilities, 0.0)
            expected += both_answered[np.ix_(item_of_slot, item_of_slot)] * np.outer(in_group, in_group)
    return expected
