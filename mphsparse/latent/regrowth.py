"""Starts that look for a very small class, which random starts seldom reach.

Each takes the best maximum so far, removes the class that it can best do without, and puts a small one in its place.
That is centred on a pattern which the other classes explain badly.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from mphsparse.latent.class_likelihood import ClassLikelihood
from mphsparse.latent.multistart import Search, SearchResult, report_nothing, search
from mphsparse.runtime.arrays import TINY_DIVISOR, Floats

# These are tuned, with `bench.maxima`.
_SHARE = 0.01  # of the new class
_PULL = 0.4  # how far its answers lie from the overall frequencies towards the pattern
_WORST_EXPLAINED = 0.05  # the share of the patterns among which that one is drawn,
_LEAST_CHOICE = 10  # or so many if that is more
_LEAST_PROBABILITY = 1e-3  # added to each, since EM is slow to raise one from near zero


def search_classes(
    likelihood: ClassLikelihood,
    options: Search,
    first: Floats | None = None,
    progress: Callable[[], object] = report_nothing,
) -> SearchResult:
    """`search`, with such starts where the model allows them."""
    regrowth = partial(_Regrowth, likelihood) if _can_regrow(likelihood) else None
    return search(likelihood, options, first, progress, regrowth=regrowth)


def _can_regrow(likelihood: ClassLikelihood) -> bool:
    """Whether the classes are alike, so that any may take the place of another."""
    classes = likelihood.classes
    is_plain = len(classes.latent) == 1 and not classes.depends and not classes.simplices.restricted
    return is_plain and not likelihood.n_free and len(classes.labels) > 1


class _Regrowth:
    """Draws such starts from the maximum x."""

    def __init__(self, likelihood: ClassLikelihood, x: Floats) -> None:
        self._likelihood = likelihood
        self._x = x
        counts = likelihood.counts
        posterior, log_probabilities = likelihood.posterior(x)
        log_left = np.log(np.maximum(1 - posterior, TINY_DIVISOR))  # of a pattern's probability, without each class
        share_left = np.maximum(1 - posterior @ counts / counts.sum(), TINY_DIVISOR)
        self._spared = int(np.argmax(log_left @ counts - counts.sum() * np.log(share_left)))

        excess = np.log(np.maximum(counts, TINY_DIVISOR)) - log_probabilities - log_left[self._spared]
        n_choices = min(len(counts), max(_LEAST_CHOICE, int(_WORST_EXPLAINED * len(counts))))
        self._choices = np.sort(np.argpartition(-excess, n_choices - 1)[:n_choices])

    def __call__(self, rng: np.random.Generator) -> Floats:
        """Counts for each probability, in proportion to which the start is taken."""
        likelihood = self._likelihood
        classes = likelihood.classes
        pattern = likelihood.patterns.take(rng.choice(self._choices, 1))
        of_class = np.append((1 - _PULL) * likelihood.frequencies, 0.0)  # the last slot is that of a missing answer
        for column in classes.slots(pattern):
            of_class[column.slots[column.codes]] += _PULL
        of_class[: classes.offsets[0]] = _SHARE

        counts = self._x + _LEAST_PROBABILITY
        counts[classes.index[:, self._spared]] = of_class[:-1] + _LEAST_PROBABILITY
        return counts
