"""Each measure's value against a library or a direct formula, and its derivatives against differences."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mphsparse as mph
from tests.quantities.derivatives import check_quantity

S = np.array([1.0, 2, 3])
SIGN = np.sign(np.subtract.outer(S, S))


@pytest.fixture(params=range(3))
def table(request):
    return mph.Table.from_array(np.random.default_rng(request.param).poisson(8, (3, 3, 3)) + 1.0, list("abc"))


def P(m, *axes):
    return np.einsum(m, [0, 1, 2], list(axes)) / m.sum()


def cov(m, i, j):
    return (S**2 @ P(m, i) if i == j else S @ P(m, i, j) @ S) - (S @ P(m, i)) * (S @ P(m, j))


def concordance(m):
    signs, pairs = np.einsum("ik,jl->ijkl", SIGN, SIGN), np.multiply.outer(P(m, 0, 1), P(m, 0, 1))
    return pairs[signs > 0].sum(), pairs[signs < 0].sum()


def largest_cov(m, i, j):
    """Of the coupling that sorts both items."""
    p, q = (np.cumsum(P(m, k)[::-1])[:2] for k in (i, j))
    return sum((x if x.real < y.real else y) - x * y for x in p for y in q)


def scalability(m, pairs):
    return sum(cov(m, *pair) for pair in pairs) / sum(largest_cov(m, *pair) for pair in pairs)


def enclosed(p, q):
    return p[0] * q[1] * p[2]


def kappa(m, weights):
    return 1 - (weights * P(m, 0, 1)).sum() / (P(m, 0) @ weights @ P(m, 1))


PAIRS = list(combinations(range(3), 2))
FORMULAS = [
    (mph.variance("a"), lambda m: cov(m, 0, 0)),
    (mph.std("b"), lambda m: cov(m, 1, 1) ** 0.5),
    (mph.covariance("a", "c"), lambda m: cov(m, 0, 2)),
    (mph.correlation("c", "b"), lambda m: cov(m, 2, 1) / (cov(m, 1, 1) * cov(m, 2, 2)) ** 0.5),
    (mph.entropy("a", "b"), lambda m: -(P(m, 0, 1) * np.log(P(m, 0, 1))).sum()),
    (mph.gini("a", given="c"), lambda m: ((P(m, 0, 2) / P(m, 2)) ** 2).sum(axis=0)),
    (mph.gini_mean_difference("a"), lambda m: P(m, 0) @ np.abs(np.subtract.outer(S, S)) @ P(m, 0)),
    (mph.kappa("a", "b"), lambda m: kappa(m, SIGN**2)),
    (mph.kappa("a", "b", "quadratic"), lambda m: kappa(m, np.subtract.outer(S, S) ** 2)),
    (mph.gamma("a", "b"), lambda m: np.subtract(*concordance(m)) / np.add(*concordance(m))),
    (mph.kendall_tau("a", "b", "a"), lambda m: np.subtract(*concordance(m))),
    (
        mph.kendall_tau("a", "b"),
        lambda m: np.subtract(*concordance(m)) / ((1 - P(m, 0) @ P(m, 0)) * (1 - P(m, 1) @ P(m, 1))) ** 0.5,
    ),
    (
        mph.goodman_kruskal_tau("a", "b"),
        lambda m: ((P(m, 1, 0) ** 2 / P(m, 0)).sum() - P(m, 1) @ P(m, 1)) / (1 - P(m, 1) @ P(m, 1)),
    ),
    (mph.ordinal_location("a", "b"), lambda m: P(m, 0) @ SIGN @ P(m, 1)),
    (
        mph.ordinal_location("a", "b", "log"),
        lambda m: np.log(P(m, 0) @ (SIGN > 0) @ P(m, 1) / (P(m, 0) @ (SIGN < 0) @ P(m, 1))),
    ),
    (mph.ordinal_dispersion("a", "b"), lambda m: enclosed(P(m, 0), P(m, 1)) - enclosed(P(m, 1), P(m, 0))),
    (mph.risk_difference("a", "b", event=3, groups=[1, 2]), lambda m: P(m, 0, 1)[2] / P(m, 1) @ [1, -1, 0]),
    (mph.relative_risk("a", "b", event=1, groups=[3, 1]), lambda m: np.divide(*(P(m, 0, 1)[0] / P(m, 1))[[2, 0]])),
    (
        mph.cronbach_alpha(list("abc")),
        lambda m: (
            1.5 * (1 - sum(cov(m, i, i) for i in range(3)) / sum(cov(m, i, j) for i in range(3) for j in range(3)))
        ),
    ),
    (
        mph.quantity(lambda p, q: [np.log(p[0] / q[1, 1]), np.sqrt(q).sum()], "a", ["b", "c"]),
        lambda m: [np.log(P(m, 0)[0] / P(m, 1, 2)[1, 1]), np.sqrt(P(m, 1, 2)).sum()],
    ),
]


@pytest.mark.parametrize(("quantity", "formula"), FORMULAS, ids=[repr(quantity) for quantity, _ in FORMULAS])
def test_value_and_derivatives(table, quantity, formula):
    check_quantity(quantity, formula, table)


def test_mokken(table):
    table = mph.Table.from_array(table.to_array() + np.random.default_rng(0).random((3, 3, 3)), list("abc"))  # no ties
    check_quantity(mph.mokken_h(list("abc")), lambda m: scalability(m, PAIRS), table)
    check_quantity(mph.mokken_hij(list("abc")), lambda m: [scalability(m, [pair]) for pair in PAIRS], table)
    check_quantity(
        mph.mokken_hj(list("abc")), lambda m: [scalability(m, [p for p in PAIRS if j in p]) for j in range(3)], table
    )


def test_against_scipy_and_statsmodels(table):
    cohens_kappa = pytest.importorskip("statsmodels.stats.inter_rater").cohens_kappa
    cells, two_way = table.to_frame(), table.margin(["a", "b"]).to_array()
    rows = cells.loc[cells.index.repeat(cells["count"])]
    quantities = [mph.variance("a"), mph.correlation("a", "b"), mph.kendall_tau("a", "b"), mph.entropy("a")]
    right = [
        rows.a.var(ddof=0),
        stats.pearsonr(rows.a, rows.b)[0],
        stats.kendalltau(rows.a, rows.b)[0],
        stats.entropy(two_way.sum(axis=1)),
    ]
    fit = mph.fit(table, mph.saturated())
    assert_allclose(fit.estimate(quantities)["estimate"], right)
    for weights in None, "linear", "quadratic":
        peer = cohens_kappa(two_way, wt=weights)
        assert_allclose(fit.estimate(mph.kappa("a", "b", weights)).iloc[0, :2], [peer.kappa, peer.std_kappa])


FRAME = pd.DataFrame({"low": [1, 2, 3, 1], "high": [2, 3, 4, 4], "text": ["x", "y", "z", "x"], "one": 1})


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (mph.zero(mph.gamma("low", "hihg")), "Did you mean 'high'"),
        (mph.equal(mph.logits("low"), mph.mean("high")), "one length"),
        (mph.zero(mph.kappa("low", "text")), "same levels"),
        (mph.zero(mph.gamma("low", "text")), "levels="),
        (mph.zero(mph.variance("text")), "levels="),
        (mph.zero(mph.correlation("low", "one")), "'one' is constant"),
        (mph.zero(mph.relative_risk("low", "high")), "event="),
        (mph.at_least(mph.mean("low"), 2.5) & mph.at_most(mph.mean("low"), 2), "contradictory"),
        (mph.at_least(mph.probabilities("low"), 0.4), "contradictory"),
        (mph.at_least(mph.logits("low")[0], 1) & mph.at_most(mph.logits("low")[0], 0), "contradictory"),
        (mph.linear(mph.logits("low"), "level + wave"), "wave"),
        (mph.loglinear("low*hgih"), "Did you mean 'high'"),
        (mph.structural_zeros({"low": 1, "high": 2}), "structural zero"),
    ],
    ids=repr,
)
def test_bad_models_name_the_cause(model, message):
    with pytest.raises(mph.MphError, match=message):
        mph.fit(mph.Table.from_frame(FRAME), model)
