"""Tests between two nested regressions of the same subjects."""

from typing import NamedTuple

import numpy as np

from mphsparse.errors import ModelError
from mphsparse.inference.calibration import Offer, calibrated_wald_test, wald_doubt
from mphsparse.inference.chi_squared import Test, likelihood_ratio_test
from mphsparse.inference.linearized import Linearized
from mphsparse.regression.covariance import is_same_loglik
from mphsparse.regression.sample import Sample
from mphsparse.regression.whitened_problem import Estimate, Regression
from mphsparse.runtime.arrays import Floats

_SAME_TOTALS = 1e-10  # relative: the same weights, summed in another order
_SAME_STATISTIC = 2e-6  # subjects' worth of twice the log-likelihood: a maximum on the boundary is found only so well
_LEAST_JOINT_DF = 5  # with fewer, a few unequal clusters take the size of a 5% test below 3.5%


class Solved(NamedTuple):
    """A regression with its maximum."""

    problem: Regression
    estimate: Estimate
    sample: Sample


def likelihood_ratio(small: Solved, large: Solved) -> Test:
    """Twice the difference in log-likelihood. `nesting.py` checks the nesting."""
    require_same_subjects(small.sample, large.sample)
    if not all(fit.sample.has_likelihood and fit.estimate.converged for fit in (small, large)):
        raise ModelError(
            "A likelihood-ratio test needs converged fits without survey weights or clusters. "
            "Use wald_test(), or test(against=)."
        )
    df = len(large.estimate.beta) - len(small.estimate.beta)
    if not df:
        raise ModelError("The models are not nested: they have as many parameters.")
    statistic = 2 * (large.estimate.sums.loglik - small.estimate.sums.loglik)
    return likelihood_ratio_test(statistic, df, _SAME_STATISTIC * large.problem.unit)


def offer_of_wald_test(small: Solved, large: Solved, parameters: Linearized) -> Offer:
    """The test that those of the larger model's `parameters` which the smaller lacks are zero."""
    require_same_subjects(small.sample, large.sample)
    if not large.estimate.converged:
        raise ModelError("The larger fit did not converge, so it has no test.")
    matrix = zeros_between(small, large)
    if matrix is None:
        raise ModelError(
            "With survey weights or clusters, the smaller model must be the larger with some parameters at zero, "
            "and the others under the same names. State the hypothesis to wald_test(..., calibrated=True)."
        )
    return offer_of_restriction(parameters.mapped(matrix), np.zeros(1), large.sample.n_independent)


def offer_of_restriction(estimates: Linearized, target: Floats, n_independent: float) -> Offer:
    """The calibrated Wald test that some estimates equal `target`."""
    doubt = estimates.lasting_doubt or wald_doubt(len(estimates.labels), n_independent)
    if doubt is None and estimates.joint_df() < _LEAST_JOINT_DF:
        doubt = f"the covariance has only {estimates.joint_df():.2g} degrees of freedom, and the test is conservative"
    return Offer(lambda _: calibrated_wald_test(estimates.calibrated(), target), doubt)


def zeros_between(small: Solved, large: Solved) -> Floats | None:
    """The rows of the identity for the parameters that the smaller model lacks, if it is the larger without them."""
    lacking = [name not in small.problem.names for name in large.problem.names]
    if not any(lacking) or not set(small.problem.names) <= set(large.problem.names):
        return None
    known = dict(zip(small.problem.names, small.estimate.beta, strict=True))
    beta = np.array([known.get(name, 0.0) for name in large.problem.names])
    return np.eye(len(lacking))[lacking] if has_loglik_at(large, large.problem.R @ beta, small) else None


def has_loglik_at(large: Solved, gamma: Floats, small: Solved) -> bool:
    """Whether the larger model has at `gamma` the likelihood of the other's maximum."""
    loglik = large.problem.sums(gamma, information=False).loglik
    return is_same_loglik(loglik, small.estimate.sums.loglik, large.problem.total)


def require_same_subjects(a: Sample, b: Sample) -> None:
    """Refuse two samples whose answers have other totals."""
    own, others = (np.sort(sample.outcomes[sample.outcomes > 0]) for sample in (a, b))
    if own.shape != others.shape or not np.allclose(own, others, rtol=_SAME_TOTALS, atol=0):
        raise ModelError("The two fits are not to the same subjects and responses.")
