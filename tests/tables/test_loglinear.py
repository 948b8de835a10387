"""Log-linear models, structural zeros, and estimates that do not exist."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mphsparse as mph

Y = np.random.default_rng(3).poisson(12, (4, 4, 2)) + 1.0
TABLE = mph.Table.from_array(Y, list("abg"))
SQUARE = TABLE.margin(["a", "b"])
POISSON = mph.Sampling(fixed="none")


def glm(table, formula, offset=None):
    smf, sm = (pytest.importorskip(f"statsmodels.{name}") for name in ("formula.api", "api"))
    frame = table.to_frame()
    frame["pair"], frame["same"] = (
        10 * frame[["a", "b"]].min(axis=1) + frame[["a", "b"]].max(axis=1),
        frame.a * (frame.a == frame.b),
    )
    return smf.glm(f"count ~ {formula}", frame, family=sm.families.Poisson(), offset=offset).fit(tol=1e-12)


@pytest.mark.filterwarnings("ignore:.*rank:UserWarning")
@pytest.mark.parametrize(
    ("table", "model", "formula"),
    [
        (TABLE, mph.loglinear("a*b + b*g"), "C(a)*C(b) + C(b)*C(g)"),
        (TABLE, mph.loglinear("(a + b + g)**2"), "(C(a) + C(b) + C(g))**2"),
        (SQUARE, mph.symmetry("a", "b"), "C(pair)"),
        (SQUARE, mph.quasi_symmetry("a", "b"), "C(a) + C(pair)"),
        (SQUARE, mph.quasi_independence("a", "b"), "C(a) + C(b) + C(same)"),
        (SQUARE, mph.uniform_association("a", "b"), "C(a) + C(b) + a:b"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_against_poisson_regression(table, model, formula, method):
    fit, peer = mph.fit(table, model, POISSON, method), glm(table, formula)
    assert (fit.g2, fit.x2, fit.df) == pytest.approx((peer.deviance, peer.pearson_chi2, peer.df_resid))
    assert_allclose(fit.fitted.counts, peer.mu)
    if table is SQUARE:  # the same model, for a margin of the larger table
        assert mph.fit(TABLE, model, POISSON, method).g2 == pytest.approx(peer.deviance)


def test_parameters_and_offsets():
    offset = np.random.default_rng(0).normal(size=Y.shape)
    fit = mph.fit(TABLE, mph.loglinear("a + b + g + score(a):score(b)", offset=offset), POISSON)
    peer = glm(TABLE, "C(a) + C(b) + C(g) + a:b", offset.ravel())
    assert_allclose(fit.params, peer.params, atol=1e-8)
    assert_allclose(fit.tvalues, peer.tvalues, atol=1e-6)
    assert_allclose(fit.cov_params(), peer.cov_params(), atol=1e-8)
    assert list(fit.params.index[[0, 1, -1]]) == ["Intercept", "a[2]", "score(a):score(b)"]


def test_each_group_apart():
    fit = mph.fit(TABLE, mph.quasi_symmetry("a", "b", given="g"))
    apart = [mph.fit(mph.Table.from_array(Y[..., g], ["a", "b"]), mph.quasi_symmetry("a", "b")) for g in range(2)]
    assert (fit.g2, fit.df) == pytest.approx((apart[0].g2 + apart[1].g2, 6))


def test_structural_zeros_in_a_log_linear_model(method):
    off = mph.Table.from_array(SQUARE.to_array() * (1 - np.eye(4)), ["a", "b"])
    fit = mph.fit(off, mph.loglinear("a + b") & mph.structural_zeros(np.eye(4, dtype=bool)), method=method)
    peer = glm(off, "C(a) + C(b)")
    assert (fit.g2, fit.df) == pytest.approx((peer.deviance, 5))
    assert not fit.boundary


@pytest.mark.parametrize("route", ["listed", "junction-tree", "working-set"])
def test_structural_zeros_get_no_mass(route):
    """Homogeneity of 2 x 2 margins needs m12 = m21. Without the structural zero, the empty cell takes half."""
    y = np.zeros((2, 2, 3))
    y[0, 0], y[1, 1], y[0, 1] = [5, 1, 2], [3, 4, 0], [2, 4, 0]
    table, model = mph.Table.from_array(y, list("abc")), mph.marginal_homogeneity(["a", "b"])
    zeros = mph.structural_zeros([{"a": 2, "b": 1, "c": 1}, {"a": 2, "b": 1, "c": 3}])
    fit = mph.fit(table, model & zeros, route=route)
    assert_allclose(fit.fitted.to_array()[1, 0], [0, 3, 0], atol=1e-7)
    assert (fit.g2, fit.df) == pytest.approx((12 * np.log(2), 1))


def test_the_extended_estimate_names_its_infinite_parameters():
    y = Y.copy()
    y[1, 2] = 0
    with pytest.warns(mph.BoundaryWarning):
        fit = mph.fit(mph.Table.from_array(y, list("abg")), mph.loglinear("a*b + g"))
    assert_allclose(fit.fitted.to_array(), y.sum(axis=2, keepdims=True) * y.sum(axis=(0, 1)) / y.sum(), atol=1e-8)
    assert dict(fit.params[~np.isfinite(fit.params)]) == {"a[2]:b[3]": -np.inf}
    assert "a[2]:b[3]" in fit.notes["infinite"]
    assert fit.bse["g[2]"] == pytest.approx((1 / y.sum(axis=(0, 1))).sum() ** 0.5)


def test_no_estimate_although_the_margins_are_positive():
    y = np.array([0, 3, 4, 5, 2, 6, 7, 0.0]).reshape(2, 2, 2)  # Haberman's example
    with pytest.warns(mph.BoundaryWarning):
        fit = mph.fit(mph.Table.from_array(y, list("abc")), mph.loglinear("(a + b + c)**2"))
    assert_allclose(fit.fitted.to_array(), y, atol=1e-7)
    assert len(fit.boundary) == 2


def test_a_sparse_table_agrees_with_proportional_fitting():
    y = np.array([0, 4, 4, 1, 0, 0, 0, 1, 0, 6, 2, 0, 0, 0, 0, 0, 1, 0, 1, 0, 3, 0, 0, 0, 1, 0, 0.0]).reshape(3, 3, 3)
    m = np.ones(y.shape)
    for step in range(30_000):
        m *= y.sum(axis=step % 3, keepdims=True) / m.sum(axis=step % 3, keepdims=True).clip(1e-300)
    cells = pd.MultiIndex.from_product([range(3)] * 3, names=list("abc")).to_frame()
    X = pd.get_dummies(pd.DataFrame({u + v: cells[u] * 3 + cells[v] for u, v in ("ab", "ac", "bc")}).astype(str))
    X = np.linalg.svd(X.to_numpy(float))[0][:, :19]
    for model in mph.loglinear("(a + b + c)**2"), mph.MatrixModel(X=X):
        with pytest.warns(mph.BoundaryWarning):
            fit = mph.fit(mph.Table.from_array(y, list("abc")), model)
        assert fit.converged
        assert_allclose(fit.fitted.to_array(), m, atol=2e-3)  # which is how near that iteration has come


def test_a_large_chain_model_has_its_closed_form():
    table = mph.Table.from_frame(mph.datasets.simulated_panel(3000, 10, 3))
    fit = mph.fit(table, mph.loglinear(" + ".join(f"y{j}*y{j + 1}" for j in range(1, 10))))
    m = table.margin("y1").to_array()
    for j in range(1, 10):
        pair = table.margin([f"y{j}", f"y{j + 1}"]).to_array()
        m = m[..., None] * (pair / pair.sum(axis=1, keepdims=True))
    assert_allclose(fit.fitted.to_array(), m, rtol=1e-8)
    assert fit.bse["y9[2]:y10[3]"] == pytest.approx((1 / pair[np.ix_([0, 1], [0, 2])]).sum() ** 0.5)


@pytest.mark.parametrize("origin", [2000, -2005, 20200100])
def test_scores_far_from_zero_keep_their_parameters(origin):
    frame, peer = SQUARE.to_frame().astype(float), glm(SQUARE, "C(a) + C(b) + a:b")
    table = mph.Table.from_frame(frame + np.array([origin, origin, 0]), count="count")
    fit = mph.fit(table, mph.uniform_association("a", "b"))
    assert (fit.g2, fit.df) == pytest.approx((peer.deviance, 8))
    assert (fit.params.iloc[-1], fit.bse.iloc[-1]) == pytest.approx((peer.params["a:b"], peer.bse["a:b"]))
    assert str(abs(origin + 1)) in fit.params.index[-1]
    fit, peer = mph.fit(table, mph.MatrixModel(X=np.c_[np.ones(16), frame.a + origin])), glm(SQUARE, "a")
    assert (fit.g2, fit.df, fit.params.iloc[1]) == pytest.approx((peer.deviance, 14, peer.params["a"]))


def test_a_margin_cell_of_structural_zeros_is_one_itself():
    y = Y.copy()
    y[0, 1] = y[2, 2, 0] = 0
    table = mph.Table.from_array(y, list("abg"))
    fit = mph.fit(table, mph.loglinear("a + b", margin=["a", "b"]) & mph.structural_zeros(y == 0))
    assert (fit.g2, fit.df) == pytest.approx((glm(table.margin(["a", "b"]), "C(a) + C(b)").deviance, 8))


def test_fits_are_compared_only_on_the_same_cells():
    y = Y.copy()
    y[0, 1] = 0
    mask, named = y == 0, mph.structural_zeros({"a": 1, "b": 2})
    y[2, 2, 0] = 0
    table = mph.Table.from_array(y, list("abg"))
    small = mph.fit(table, mph.loglinear("a + b + g") & named)
    assert small.compare(mph.fit(table, mph.loglinear("a*g + b") & mph.structural_zeros(mask))).df == 3
    with pytest.raises(mph.ModelError, match="different structural zeros"):
        small.compare(mph.fit(table, mph.loglinear("a*g + b") & mph.structural_zeros(y == 0)))


def test_wald_has_no_more_constraints_than_df():
    """Within this log-linear model, homogeneity in one group implies it in the other."""
    model = mph.loglinear("a + b + g + symmetry(a, b)") & mph.marginal_homogeneity(["a", "b"], given="g")
    fitted = mph.fit(TABLE, model).fitted.to_array()
    fit = mph.fit(mph.Table.from_array(np.random.default_rng(0).poisson(1e5 * fitted), list("abg")), model)
    assert fit.df == 21
    assert fit.wald == pytest.approx(fit.x2, rel=0.01)


def test_a_linear_formula_has_no_left_hand_side():
    with pytest.raises(mph.ModelError, match="right-hand side"):
        mph.fit(TABLE, mph.linear([mph.mean("a"), mph.mean("b")], "item ~ 1"))


def test_an_inequality_on_the_log_of_a_structural_zero():
    model = mph.at_least(mph.log_odds_ratios(0, 1)) & mph.structural_zeros({0: 1, 1: 2})
    with pytest.raises(mph.ModelError, match="structural zero"):
        mph.fit([[5, 0], [3, 7]], model)
