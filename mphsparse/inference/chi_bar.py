"""Chi-bar-squared tests of inequalities.

A fit under inequalities is, in large samples, the projection of a normal vector on a cone. Given the face of the cone
that it lands on, the likelihood ratio is chi-squared, with the dimension of that face as its degrees of freedom. So the
statistic has a mixture of chi-squared distributions, whose *weights* are the probabilities of those dimensions.
"""

from dataclasses import dataclass

import numpy as np

from mphsparse.inference.chi_squared import Test, chi2_pvalue
from mphsparse.linalg import dense
from mphsparse.linalg.nonnegative import nonnegative_least_squares
from mphsparse.runtime.arrays import Floats

# A statistic below this is the solver's error in a zero. That matters, since the mixture has an atom at zero.
_ZERO_STATISTIC = 1e-7
# An eigenvalue of a correlation matrix below this is rounding, and marks inequalities that are linearly dependent.
_ZERO_EIGENVALUE = 1e-9
# A multiplier below this is rounding. Those of binding inequalities are about one, like the standard normal draws.
_ZERO_MULTIPLIER = 1e-10
_MOST_EXACT = 3  # inequalities; the probability of an orthant has a closed form up to three dimensions
_DRAWS_AT_ONCE = 1000  # whose multipliers are held together


@dataclass(frozen=True)
class OrderTests:
    """The likelihood-ratio tests of a model with inequalities. `TableFit.order_tests` returns them.

    Three models are nested. In the null model the inequalities hold as equalities, in the fitted model they hold as
    they are stated, and the free model drops them. All three keep the model's other constraints. Each statistic is
    referred to a chi-bar-squared distribution, a mixture of chi-squared ones, and its `df` is the largest in that
    mixture.

    Attributes
    ----------
    null_g2 : float
        G2 of the null model against the saturated one.
    a : Test
        The null model against the fitted one. A small p-value is evidence that some inequality is strict.
    b : Test
        The fitted model against the free one. A small p-value is evidence that some inequality is violated.
    overall : Test
        The fitted model against the saturated one. It tests the inequalities and the other constraints together.
    weights : tuple of float
        `weights[j]` is the probability of j degrees of freedom in test `a`, at the null fit. Test `b` has the same
        weights in reverse order, and so has `overall`, whose degrees of freedom start at those of the free model.
    """

    null_g2: float
    a: Test
    b: Test
    overall: Test
    weights: tuple[float, ...]


def mixture_test(statistic: float, weights: Floats, least_df: int = 0) -> Test:
    """A test whose statistic is chi-squared with least_df + j degrees of freedom with probability weights[j]."""
    if not statistic > _ZERO_STATISTIC:
        statistic = 0.0
    most_df = least_df + len(weights) - 1
    tails = [_upper_tail(statistic, df) for df in range(least_df, most_df + 1)]
    return Test(statistic, most_df, pvalue=min(1.0, float(weights @ tails)))


def _upper_tail(statistic: float, df: int) -> float:
    """The probability of at least this statistic. With no degrees of freedom, all the probability lies at zero."""
    if df == 0:
        return 1.0 if statistic == 0 else 0.0
    return chi2_pvalue(statistic, df)


def chi_bar_weights(V: Floats, draws: int, seed: int) -> Floats:
    """The distribution of the dimension of the face on which N(0, V) is projected onto the positive orthant.

    It is exact for up to three inequalities that are linearly independent, and otherwise it is simulated.
    """
    varies = V.diagonal() > 0  # an inequality that the other constraints fix takes no part
    R = _correlation(V[np.ix_(varies, varies)])
    values, vectors = dense.decompose(np.linalg.eigh, R)
    root = (vectors * np.sqrt(np.abs(values)))[:, values > _ZERO_EIGENVALUE].T.copy()  # R = root' root

    rank, n_inequalities = root.shape
    if rank == n_inequalities and n_inequalities <= _MOST_EXACT:
        return _exact_weights(R)
    return _simulated_weights(root, draws, seed)


def _exact_weights(R: Floats) -> Floats:
    """The weights for up to three inequalities. Those of the even dimensions sum to a half, as do those of the odd."""
    if len(R) == 0:
        return np.array([1.0])
    if len(R) == 1:
        return np.array([0.5, 0.5])
    none_binds = _orthant_probability(R)
    all_bind = _orthant_probability(_correlation(np.linalg.inv(R)))
    if len(R) == 2:
        return np.array([all_bind, 0.5, none_binds])
    return np.array([all_bind, 0.5 - none_binds, 0.5 - all_bind, none_binds])


def _orthant_probability(R: Floats) -> float:
    """The probability that N(0, R) is positive, for a correlation matrix of order two or three."""
    k = len(R)
    correlations = R[np.triu_indices(k, 1)]
    return 0.5**k + np.arcsin(correlations).sum() / (2 ** (k - 1) * np.pi)


def _simulated_weights(root: Floats, draws: int, seed: int) -> Floats:
    """The weights by projecting random points. Non-negative least squares gives the multipliers of each projection."""
    rank = len(root)
    points = np.random.default_rng(seed).standard_normal((draws, rank))
    n_binding = np.empty(draws, int)
    for start in range(0, draws, _DRAWS_AT_ONCE):
        block = slice(start, start + _DRAWS_AT_ONCE)
        multipliers = nonnegative_least_squares(root, points[block])
        n_binding[block] = np.count_nonzero(multipliers > _ZERO_MULTIPLIER, axis=1)
    dimensions = rank - np.minimum(n_binding, rank)
    return np.bincount(dimensions, minlength=rank + 1) / draws


def _correlation(V: Floats) -> Floats:
    return V / np.sqrt(np.outer(V.diagonal(), V.diagonal()))
