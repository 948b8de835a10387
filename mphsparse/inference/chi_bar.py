"""Chi-bar-squared tests of inequalities."""

from dataclasses import dataclass

import numpy as np

from mphsparse.inference.chi_squared import Test, chi2_pvalue
from mphsparse.runtime.arrays import Floats


@dataclass(frozen=True)
class OrderTests:
    """`a` tests the null model, in which the inequalities hold as equalities, against them. `b` tests them against
    the model without them. `overall` tests the whole model against the saturated one. Each `df` is the largest in the
    mixture. `weights[j]` is the probability of j degrees of freedom in test a, at the null fit."""

    null_g2: float
    a: Test
    b: Test
    overall: Test
    weights: tuple[float, ...]


def mixture_test(statistic: float, weights: Floats, least_df: int = 0) -> Test:
    """A test whose statistic is chi-squared with least_df + j degrees of freedom with probability weights[j]."""
    statistic = statistic if statistic > 1e-7 else 0.0  # the solver's tolerance: the mixture has an atom at zero
    tails = [
        chi2_pvalue(statistic, df) if df else float(statistic == 0) for df in range(least_df, least_df + len(weights))
    ]
    return Test(statistic, least_df + len(weights) - 1, min(1.0, float(weights @ tails)))


def chi_bar_weights(V: Floats, draws: int, seed: int) -> Floats:
    """The distribution of the dimension of the face on which N(0, V) is projected onto the positive orthant.

    Up to three inequalities it is exact, and beyond them it is simulated.
    """
    from scipy.optimize import nnls

    V = V[np.ix_(*[V.diagonal() > 0] * 2)]
    R = _correlation(V)
    values, vectors = np.linalg.eigh(R)
    root, k = (vectors * np.sqrt(np.abs(values)))[:, values > 1e-9].T.copy(), len(V)
    if len(root) == k <= 3:
        if k < 2:
            return np.full(k + 1, 1 / (k + 1))
        top, bottom = (
            0.5**k + np.arcsin(S[np.triu_indices(k, 1)]).sum() / (2 ** (k - 1) * np.pi)
            for S in (R, _correlation(np.linalg.inv(R)))
        )
        return np.array([bottom, 0.5, top] if k == 2 else [bottom, 0.5 - top, 0.5 - bottom, top])
    points = np.random.default_rng(seed).standard_normal((draws, len(root)))
    binding = np.array([np.count_nonzero(nnls(root, point, maxiter=50 * k)[0] > 1e-10) for point in points])
    return np.bincount(len(root) - np.minimum(binding, len(root)), minlength=len(root) + 1) / draws


def _correlation(V: Floats) -> Floats:
    return V / np.sqrt(np.outer(V.diagonal(), V.diagonal()))
