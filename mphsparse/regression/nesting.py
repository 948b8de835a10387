"""Whether one regression lies within another.

The smaller model's distributions are put on the larger model's links, and must then lie in the span of its design. That
is checked at one point, near the smaller fit, since a fitted coefficient may happen to be zero.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from mphsparse.errors import CalibrationWarning, DataError, ModelError, warn
from mphsparse.linalg import dense
from mphsparse.regression.comparison import Solved, zeros_between
from mphsparse.regression.likelihood import RegressionLikelihood
from mphsparse.regression.subjects import Subjects
from mphsparse.runtime.arrays import Floats

LEAST_PROBABILITY = 1e-8  # a smaller one may have come from a subtraction, and its log then has too few digits
BLOCK_NUMBERS = 2**20  # in one block of rows
_NUDGE = 0.01  # of each whitened parameter: far above the tolerance, and seldom enough to leave the distributions
_OUTSIDE = 1e-6  # the root mean square of the residual logits, above what the inversion of a link leaves


class NotNestedError(ModelError):
    """The smaller model has distributions that the larger lacks."""

    def __init__(self, message: str = "") -> None:
        super().__init__(
            message
            or "The models are not nested: the smaller has a term, an offset or a kind of logit that the larger cannot "
            "reproduce, so no p-value holds. Give the larger model all the terms of the smaller, or compare their "
            "information_criteria()."
        )


class UncheckedError(Exception):
    """The reason why the nesting can be neither shown nor refuted."""


def require_nested(small: Solved, large: Solved, rows_of: Callable[[Solved, Solved], Iterable[Floats]]) -> None:
    """Refuse models that are not nested, and warn if that cannot be checked.

    `rows_of` gives blocks of the larger design, each with a last column that the others must span.
    """
    try:
        if zeros_between(small, large) is None:
            _require_spanned(rows_of(small, large))
        return
    except UncheckedError as error:
        reason = str(error)
    except DataError:
        reason = "the data are no longer at hand"
    warn(
        f"The nesting of the models could not be checked, as {reason}. The p-value holds only if they are nested.",
        CalibrationWarning,
    )


def _require_spanned(blocks: Iterable[Floats]) -> None:
    """The blocks are folded into one triangle, which has the same least squares."""
    triangle = None
    n_rows = 0
    unchecked = None
    try:
        for block in filter(len, blocks):
            stacked = block if triangle is None else np.vstack([triangle, block])
            triangle = np.asarray(dense.decompose(np.linalg.qr, stacked, mode="r"))
            n_rows += len(block)
    except UncheckedError as error:  # the rows so far may still refute the nesting
        unchecked = error
    if triangle is None:
        raise unchecked or UncheckedError("the smaller fit is on the boundary")

    X = triangle[:, :-1]
    target = triangle[:, -1]
    residual = target - X @ dense.decompose(np.linalg.lstsq, X, target)[0]
    if np.linalg.norm(residual) > _OUTSIDE * np.sqrt(n_rows):
        raise NotNestedError
    if unchecked is not None:
        raise unchecked


def point_near(fit: Solved) -> Floats:
    """Whitened parameters near the estimate, in no special direction."""
    gamma = fit.problem.R @ fit.estimate.beta
    return gamma + _NUDGE * np.random.default_rng(0).standard_normal(len(gamma))


def paired_parts(small: Solved, large: Solved) -> Iterator[tuple[Any, Any]]:
    """The partitions of the two fits' subjects, side by side."""
    if len(small.sample.rows.parts) != len(large.sample.rows.parts):
        raise UncheckedError("the two fits have their data in different partitions")
    return zip(small.sample.rows.fetch(), large.sample.rows.fetch(), strict=True)


def subject_rows(small: Solved, large: Solved) -> Iterator[Floats]:
    """The rows for `require_nested` of two regressions with one multinomial a subject."""
    narrow: RegressionLikelihood = small.problem.likelihood
    wide: RegressionLikelihood = large.problem.likelihood
    gamma = point_near(small)
    q = len(large.estimate.beta)
    size = max(1, BLOCK_NUMBERS // (wide.link.n_cells * (q + 1)))
    M = wide.link.M.to_scipy()
    C = wide.link.C.to_scipy()
    is_modelled = (wide.group >= 0)[:, None]

    for theirs, own in paired_parts(small, large):
        if narrow.link.n_cells != wide.link.n_cells or not _are_aligned(theirs, own):
            raise UncheckedError("the two fits have their rows or responses in different orders")
        for start in range(0, len(own), size):
            stop = min(len(own), start + size)
            chunk = narrow.chunk(theirs, start, stop, gamma, "probabilities")
            usable = chunk.possible & (chunk.probabilities > LEAST_PROBABILITY).all(axis=0)
            eta = C @ np.log(M @ chunk.probabilities[:, usable])
            z = wide.design.read(own, start, stop)
            offsets = wide.design.predictors(z, np.zeros(q))[wide.group][:, usable] * is_modelled
            X = wide.design.matrices(z)[usable][:, wide.group] * is_modelled
            yield np.column_stack([X.reshape(-1, q), (eta - offsets).T.ravel()])


def _are_aligned(a: Subjects, b: Subjects) -> bool:
    return len(a) == len(b) and np.array_equal(a.outcomes, b.outcomes)
