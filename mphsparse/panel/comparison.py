"""Tests between two nested regressions over the same waves of the same subjects."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mphsparse.inference.chi_squared import Test, chi2_pvalue
from mphsparse.linalg import dense
from mphsparse.panel.chains import Chains
from mphsparse.panel.layout import ZERO
from mphsparse.panel.likelihood import ChainLikelihood
from mphsparse.regression.comparison import Solved, has_loglik_at, zeros_between
from mphsparse.runtime.arrays import Floats

_NEGLIGIBLE = 1e-8  # a singular value of the map between two whitened designs, whose others are about one


class Restriction(NamedTuple):
    """The smaller model is the larger with `matrix` beta = `target`."""

    matrix: Floats
    target: Floats


def with_sigma_on_its_boundary(test: Test) -> Test:
    """A likelihood ratio of which one degree of freedom is a variance, whose estimate is zero half the time."""
    without_it = chi2_pvalue(test.statistic, test.df - 1) if test.df > 1 else float(test.statistic <= 0)
    return Test(test.statistic, test.df, (test.pvalue + without_it) / 2)


def restriction_between(small: Solved, large: Solved) -> Restriction | None:
    """By the names of the parameters, or else by the span of the designs; None if neither shows the nesting."""
    matrix = zeros_between(small, large)
    if matrix is not None:
        return Restriction(matrix, np.zeros(len(matrix)))
    found = _embedding(small, large)
    if found is None:
        return None
    slopes, shift = found[:, :-1], found[:, -1]
    gamma = slopes @ small.problem.R @ small.estimate.beta + shift
    complement = dense.null_space(slopes.T, _NEGLIGIBLE).T
    if not len(complement) or not has_loglik_at(large, gamma, small):
        return None
    return Restriction(complement @ large.problem.R, complement @ shift)


def _embedding(small: Solved, large: Solved) -> Floats | None:
    """The least-squares fit of the larger design to the smaller's, and last to the difference of their offsets."""
    narrow: ChainLikelihood = small.problem.likelihood
    wide: ChainLikelihood = large.problem.likelihood
    if len(small.problem.data.parts) != len(large.problem.data.parts):
        return None
    moments: Floats = np.zeros(())
    for own, other in zip(large.problem.data.fetch(), small.problem.data.fetch(), strict=True):
        z = [_answered(own, wide), _answered(other, narrow)]
        if z[0].shape[1] != z[1].shape[1]:
            return None
        both = np.vstack(z)
        positions = own.positions()[own.answers != wide.layout.no_answer]
        moments = moments + np.array([(both * (positions >= lag)) @ both.T for lag in range(wide.layout.order + 1)])

    p = wide.design.B.shape[1]
    gram: Floats = np.zeros(())
    cross: Floats = np.zeros(())
    for lag, in_wide, in_narrow in _matched_predictors(narrow, wide):
        B = wide.design.B[in_wide]
        wanted = np.zeros((moments.shape[1], narrow.design.B.shape[2] + 1))
        wanted[:p, -1] = -wide.design.offsets[in_wide]
        if in_narrow != ZERO:
            wanted[p:] = np.column_stack([narrow.design.B[in_narrow], narrow.design.offsets[in_narrow]])
        gram = gram + B.T @ moments[lag, :p, :p] @ B
        cross = cross + B.T @ moments[lag, :p] @ wanted
    return dense.decompose(np.linalg.lstsq, gram, cross)[0]


def _answered(chains: Chains, likelihood: ChainLikelihood) -> Floats:
    """z at the places that have an answer, which every model of the same data has."""
    z = likelihood.design.read(chains, 0, len(chains.answers))
    return z[:, chains.answers != likelihood.layout.no_answer]


def _matched_predictors(narrow: ChainLikelihood, wide: ChainLikelihood) -> Iterator[tuple[int, int, int]]:
    """For each entry of the larger model's interactions: its lag, and its predictor in that model and in the other."""
    others = {frozenset(term.quantity.variables): term.predictors for term in narrow.layout.terms}
    for term in wide.layout.terms:
        theirs = np.resize(others.get(frozenset(term.quantity.variables), ZERO), len(term.predictors))
        for own, other in set(zip(term.predictors.tolist(), theirs.tolist(), strict=True)):
            if own != ZERO:
                yield term.span, own, other
    if wide.effect is not None:
        yield 0, wide.layout.n_predictors - 1, ZERO if narrow.effect is None else narrow.layout.n_predictors - 1
