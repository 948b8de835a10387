"""Joined models, whose constraints can depend on one another. Neither their order nor the route may change a fit."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mphsparse as mph
from tests import dense

pytestmark = pytest.mark.filterwarnings("ignore::mphsparse.BoundaryWarning")

SHAPE = (3, 3, 3, 2)
NAMES = list("abcg")
OPTIONS = [{}, {"route": "junction-tree"}, {"route": "working-set"}, {"backend": "superlu"}, {"method": "regression"}]


def margin(m, names):
    summed = m.sum(axis=tuple(axis for axis, name in enumerate(NAMES) if name not in names))
    return summed.transpose([sorted(names).index(name) for name in names])


def interaction(m, names, within):
    """The local contrasts of `names`, at every level of the other variables of the margin `within`."""
    values = np.log(margin(m, within))
    for name in names:
        values = np.diff(values, axis=within.index(name))
    return values.ravel()


def vanishing(*effects, within="abcg"):
    return lambda m: np.concatenate([interaction(m, names, within) for names in effects])


def difference(function, first, second):
    return lambda m: np.atleast_1d(function(margin(m, first)) - function(margin(m, second))).ravel()


def parts(a, b, c):
    """Each model, and its constraints in NumPy."""
    return [
        (mph.loglinear(f"{a}*{b} + {b}*{c} + {a}*g"), vanishing(a + c, b + "g", c + "g")),
        (mph.loglinear(f"{a}*{b}*g + {b}*{c}*g"), vanishing(a + c)),
        (mph.loglinear("a*b*c + a*g + b*g + c*g"), vanishing("abg", "acg", "bcg")),
        (mph.loglinear("(a+b+c)**2", margin=[a, b, c]), vanishing("abc", within="abc")),
        (mph.independence(a, b, given="g"), vanishing(a + b, within=a + b + "g")),
        (mph.independence(a, b, given=c), vanishing(a + b, within="abc")),
        (mph.marginal_homogeneity([a, b]), difference(lambda counts: counts, a, b)),
        (mph.symmetry(a, b, given="g"), difference(np.log, a + b + "g", b + a + "g")),
        (mph.equal(mph.mean(a), mph.mean(c)), difference(lambda counts: counts @ [1, 2, 3], a, c)),
        (
            mph.equal(mph.log_odds_ratios(a, b), mph.log_odds_ratios(b, c)),
            lambda m: interaction(m, a + b, a + b) - interaction(m, b + c, b + c),
        ),
    ]


def rank_and_score(y, m, constraints):
    """The rank of the constraints at m, and what their multipliers leave of the score."""
    normals = dense.jacobian(lambda cells: constraints(cells.reshape(SHAPE)), m.ravel()) * m.ravel()
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    _, values, directions = np.linalg.svd(normals[lengths[:, 0] > 1e-9] / lengths[lengths > 1e-9][:, None])
    rank = int((values > 1e-7).sum())
    return rank, directions[rank:] @ (y - m).ravel()


@pytest.mark.parametrize("seed", range(40))
def test_order_and_route_change_nothing(seed):
    rng = np.random.default_rng(seed)
    (first, first_h), (second, second_h) = (
        parts(*map(str, rng.permutation(NAMES[:3])))[j] for j in rng.integers(10, size=2)
    )
    shares = rng.gamma(8, size=SHAPE)
    y = rng.multinomial(rng.choice([300, 2000]), (shares / shares.sum()).ravel()).reshape(SHAPE)
    table = mph.Table.from_array(y, names=NAMES)
    fits = [mph.fit(table, first & second), *(mph.fit(table, second & first, **options) for options in OPTIONS)]

    assert [fit.df for fit in fits] == [fits[0].df] * len(fits)
    assert_allclose([fit.g2 for fit in fits], fits[0].g2, atol=1e-3)

    def constraints(m):
        return np.concatenate([first_h(m), second_h(m)])

    m = fits[0].fitted.to_array()
    if not fits[0].on_boundary and m.all():
        rank, score = rank_and_score(y, m, constraints)
        assert_allclose(constraints(m), 0, atol=1e-6)
        assert_allclose(score, 0, atol=1e-4)
        assert fits[0].df == rank


@pytest.mark.parametrize("seed", [3, 4, 6])
def test_the_order_changes_nothing_with_missing_answers(seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.integers(1, [4, 4, 4, 3], (400, 4)).astype(float), columns=NAMES)
    frame.loc[rng.random(400) < 0.1, "c"] = np.nan
    table = mph.Table.from_frame(frame, missing="keep")
    joint = mph.loglinear("a*b + b*c + a*g")
    margins = mph.linear([mph.logits(name, "continuation", given="g") for name in "cab"], "item + level + g")
    one, other = mph.fit(table, joint & margins), mph.fit(table, margins & joint)
    assert one.converged
    assert (one.g2, one.df) == (pytest.approx(other.g2, abs=1e-5), other.df)


def test_the_best_branch_is_found_and_its_rank_is_the_df():
    """No a-c term within b and g, and no three-way term in the margin. SLSQP's best table has G2 262.7318."""
    counts = """29 27 26 42 26 20 7 49 87 37 32 20 35 9 16 16 36 17 49 21 24 32 16 27 42 25 35 26 33 25 25 22 24 22 34
        53 6 7 23 22 12 26 80 25 20 20 42 42 12 9 18 84 53 53"""
    y = np.array(counts.split(), float).reshape(SHAPE)
    model = mph.loglinear("a*b*g + b*c*g") & mph.loglinear("(a+b+c)**2", margin=list("cba"))
    fit = mph.fit(mph.Table.from_array(y, names=NAMES), model)
    assert fit.g2 == pytest.approx(262.7318, abs=1e-3)

    def constraints(m):
        return np.concatenate([vanishing("ac")(m), vanishing("abc", within="abc")(m)])

    assert fit.df == rank_and_score(y, fit.fitted.to_array(), constraints)[0] == 30
    assert fit.lagrange_multiplier == pytest.approx(fit.x2, rel=1e-4)


def test_starts_reach_a_log_linear_model_with_further_constraints():
    """A variance of 0.21 has the two branches p = 0.3 and p = 0.7, and independence has a closed form on each."""
    y = np.array([[30.0, 25], [20, 25]])
    fit = mph.fit(y, mph.loglinear("`0` + `1`") & mph.fixed(mph.variance(0), 0.21), starts=30)
    on_branch = [2 * (y * np.log(y / np.outer([p, 1 - p], y.sum(axis=0)))).sum() for p in (0.7, 0.3)]
    assert_allclose(fit.optima["g2"], on_branch, rtol=1e-7)


# Goodman's RC(1) model on the data `criminal` of R's logmult, which gives G2 3.4854913 on 6 df.
CRIMINAL = [[141, 285, 320, 441, 427], [144, 292, 342, 441, 396], [196, 380, 424, 462, 427], [212, 424, 399, 442, 430]]


@pytest.mark.parametrize(("kind", "about_a_pivot"), [("local", False), ("baseline", False), ("baseline", True)])
@pytest.mark.parametrize("method", ["aitchison-silvey", "regression"])
def test_minors_that_vanish(kind, about_a_pivot, method):
    q = mph.log_odds_ratios(0, 1, kind)
    minors = [
        q[4 * i + j] * q[4 * k + m] - q[4 * i + m] * q[4 * k + j]
        for i, k in combinations(range(3), 2)
        for j, m in combinations(range(4), 2)
        if not about_a_pivot or (k, m) == (2, 3)
    ]
    fit = mph.fit(CRIMINAL, mph.zero(minors), method=method)
    assert (fit.g2, fit.df) == (pytest.approx(3.4854913, abs=1e-6), 6)


def test_a_dropped_constraint_chooses_the_branch():
    """The variance alone is nearer to p = 0.7, where the second constraint fails."""
    variance, share = mph.fixed(mph.variance(0), 0.21), mph.fixed(mph.probabilities(0)[0], 0.3)
    for model in (variance & share, share & variance):
        fit = mph.fit([65, 35], model)
        assert (fit.g2, fit.df) == (pytest.approx(130 * np.log(65 / 30) + 70 * np.log(35 / 70)), 1)


@pytest.mark.parametrize(
    "model",
    [
        mph.fixed(mph.probabilities(0), [1e-10, 1 - 1e-10]),
        mph.fixed(mph.log_odds_ratios(0, 1), 45),
        mph.fixed(mph.logits(0), 40),
        mph.fixed(mph.log_odds_ratios(0, 1).exp(), 1e13),
    ],
    ids=repr,
)
@pytest.mark.parametrize("max_iter", [2, 10])
def test_an_extreme_model_that_is_cut_short_is_not_called_contradictory(model, max_iter, recwarn):
    fit = mph.fit([[30, 20], [10, 40]], model, max_iter=max_iter)
    assert fit.converged or recwarn.pop(mph.ConvergenceWarning)


def test_a_contradiction_without_a_proof_is_a_failure_to_converge():
    with pytest.warns(mph.ConvergenceWarning, match="may be contradictory"):
        assert not mph.fit([[30, 20], [10, 40]], mph.fixed(mph.correlation(0, 1), 1.5)).converged


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_a_contradiction_with_a_log_linear_model_is_proved(options):
    table = mph.Table.from_array([[30, 20], [10, 40]], names=["a", "b"])
    with pytest.raises(mph.InfeasibleError, match="contradictory"):
        mph.fit(table, mph.loglinear("a + b") & mph.fixed(mph.log_odds_ratios("a", "b"), 1), **options)
