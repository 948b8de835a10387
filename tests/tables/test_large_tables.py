"""The three routes, and tables too large to list."""

import pickle
import tracemalloc
from itertools import combinations, pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mphsparse as mph
from bench.benchmarks import table_checks
from bench.benchmarks.workloads import panel
from mphsparse.models.compiled import compile_model
from mphsparse.tables.estimators import routes
from mphsparse.tables.solver.retries import Settings
from mphsparse.tables.structure.cell_search import Landscape
from mphsparse.tables.structure.cell_space import Space
from tests import dense
from tests.marks import classical_values

ROUTES = ["listed", "junction-tree", "working-set"]


def equal_odds(pairs, **options):
    return mph.equal(*[mph.log_odds_ratios(a, b, **options) for a, b in pairs])


def models(names):
    return {
        "homogeneity": mph.marginal_homogeneity(names),
        "pair margins": mph.marginal_homogeneity(list(pairwise(names))),
        "logits": mph.equal(*[mph.logits(name, "global") for name in names]),
        "cycle": equal_odds(pairwise([*names, names[0]]), kind="global"),
        "pairs": equal_odds(combinations(names, 2), kind="global"),
    }


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", list(models(["a", "b", "c"])))
@classical_values
def test_routes_and_orders_agree(seed, name):
    frame = panel(150, 5, 3, seed, drift=0.5, rho=0.2, trait=0.3)
    model, table = models(list(frame))[name], mph.Table.from_frame(frame)
    first, *others = (mph.fit(table, model, route=route) for route in ROUTES)
    shuffled = frame.sample(frac=1, random_state=seed).sample(frac=1, axis=1, random_state=seed)
    estimand = [mph.mean("y1"), mph.log_odds_ratios("y1", "y4")]
    for fit in [*others, mph.fit(mph.Table.from_frame(shuffled), model)]:
        assert (fit.g2, fit.x2, fit.df) == pytest.approx((first.g2, first.x2, first.df), abs=1e-6)
        assert fit.optimality.proved
        assert fit.optimality.violation < 1e-7
        assert_allclose(fit.estimate(estimand), first.estimate(estimand), atol=1e-4)
    assert [fit.route for fit in (first, *others)] == ROUTES
    assert first.df == {"homogeneity": 8, "pair margins": 20, "logits": 8, "cycle": 16, "pairs": 36}[name]
    assert table_checks.reports_its_own_table(first)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("name", ["homogeneity", "logits"])
@classical_values
def test_strata_are_separate_fits(route, name):
    groups = [panel(40, 4, 3, seed, drift=0.3).assign(group=seed) for seed in range(3)]
    names = ["y1", "y2", "y3", "y4"]
    model = {
        "homogeneity": mph.marginal_homogeneity(names, given="group"),
        "logits": mph.equal(*[mph.logits(v, given="group") for v in names]),
    }[name]
    fit = mph.fit(mph.Table.from_frame(pd.concat(groups)), model, mph.Sampling(["group"]), route=route)
    A = np.kron(np.diff(np.eye(4), axis=0), np.eye(3)[:2]) @ dense.margin_matrix((3,) * 4, [[0], [1], [2], [3]])
    tables = [mph.Table.from_frame(group, names) for group in groups]
    assert fit.g2 == pytest.approx(sum(dense.linear_g2(t.to_array().ravel(), A) for t in tables), abs=1e-5)
    separate = pd.concat([mph.fit(t, mph.marginal_homogeneity(names)).estimate(mph.mean("y2")) for t in tables])
    assert_allclose(fit.estimate(mph.mean("y2", given="group")), separate, atol=1e-5)


@pytest.mark.parametrize("route", ROUTES)
def test_fixed_strata_that_the_model_pools_keep_their_totals(route):
    frame = panel(80, 4, 3, drift=0.5).assign(group=[1, 2] * 40)
    with pytest.warns(mph.SamplingWarning, match="not testable"):
        fit = mph.fit(
            mph.Table.from_frame(frame), mph.marginal_homogeneity(list(frame)[:4]), mph.Sampling("group"), route=route
        )
    M = dense.margin_matrix((3, 3, 3, 3, 2), [[0], [1], [2], [3], [4]])
    A = np.vstack([np.kron(np.diff(np.eye(4), axis=0), np.eye(3)[:2]) @ M[:12], M[12] - M[13]])
    assert_allclose(fit.fitted.margin("group").to_array(), [40, 40])
    assert (fit.g2, fit.df) == pytest.approx((dense.linear_g2(fit.table.to_array().ravel(), A), 6), abs=1e-5)


@classical_values
def test_many_strata_on_each_sparse_back_end(backend):
    frame = panel(60 * 120, 3, 3, drift=0.3, rho=0.2, trait=0.2).assign(group=np.arange(60 * 120) % 120)
    table, names = mph.Table.from_frame(frame), ["y1", "y2", "y3"]
    A = np.kron(np.diff(np.eye(3), axis=0), np.eye(3)[:2]) @ dense.margin_matrix((3,) * 3, [[0], [1], [2]])
    right = sum(dense.linear_g2(y.ravel(), A) for y in np.moveaxis(table.to_array(), -1, 0))
    for model in (
        mph.marginal_homogeneity(names, given="group"),
        mph.equal(*[mph.logits(v, given="group") for v in names]),
    ):
        fit = mph.fit(table, model, mph.Sampling(["group"]), backend=backend)
        assert (fit.g2, fit.df, fit.backend) == (pytest.approx(right, abs=1e-4), 480, backend)
        m = fit.fitted.to_array()[..., 7].ravel()
        expected = dense.covariances(m, lambda m: A @ m, np.zeros(27, int), np.array([True]))["fitted"].diagonal()
        assert_allclose(fit.cell_estimates()["se"].xs(7, level="group") ** 2, expected, atol=1e-7)


def test_a_grid_of_local_odds_ratios_is_independence(backend):
    y = np.random.default_rng(0).poisson(3, (25, 30)).astype(float)
    fit = mph.fit(y, mph.MatrixModel(*mph.interaction_matrices(y.shape, [0, 1], kind="local")), backend=backend)
    rows, columns = y.sum(axis=1, keepdims=True) / y.sum(), y.sum(axis=0) / y.sum()
    m = rows * columns * y.sum()
    assert_allclose(fit.fitted.to_array(), m, rtol=1e-8)
    assert_allclose(fit.residuals(), ((y - m) / np.sqrt(m * (1 - rows) * (1 - columns))).ravel(), atol=1e-6)


def test_panel20():
    table = mph.Table.from_frame(panel(2000, 20, 5, drift=0.1))
    mph.fit(table, mph.marginal_homogeneity(table.names)).summary()  # compiles
    tracemalloc.start()
    fit = mph.fit(table, mph.marginal_homogeneity(table.names))
    assert "9.537e+13" in str(fit.summary())
    assert len(fit.residuals()) == len(fit.fitted.counts) == len(fit.cell_estimates()) < 10_000
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e7
    assert (fit.g2, fit.df, fit.route) == (pytest.approx(200.636492, abs=1e-6), 76, "junction-tree")
    assert fit.optimality.duality_gap < 1e-6
    for name in table.names:
        assert_allclose(fit.fitted.margin(name).to_array() / 2000, fit.params, atol=1e-9)
    copy = pickle.loads(pickle.dumps(fit))
    assert str(copy.summary()) == str(fit.summary())


@pytest.mark.parametrize(
    ("shape", "pairs", "g2", "df", "iterations"),
    [((2000, 20, 3), pairwise, 48.031320, 72, 30), ((1000, 12, 2), lambda v: combinations(v, 2), 540.220003, 65, 40)],
    ids=["chain20", "pairs12"],
)
def test_equal_odds_ratios(shape, pairs, g2, df, iterations):
    table = mph.Table.from_frame(panel(*shape))
    fit = mph.fit(table, equal_odds(pairs(table.names)))
    assert fit.g2 <= g2 + 1e-6
    assert table_checks.reports_its_own_table(fit)
    assert (fit.df, fit.optimality.proved, fit.optimality.duality_gap) == (df, True, None)
    assert fit.n_iter <= iterations
    for a, b in pairs(table.names):
        assert_allclose(
            dense.log_odds_ratios(fit.fitted.margin([a, b]).to_array(), "local", "local"), fit.params, atol=1e-7
        )


def test_body_pairs_has_its_supremum_on_the_boundary(reference):
    frame = reference("body_satisfaction.csv")
    table = mph.Table.from_frame(frame.drop(columns="gender"), count="count")
    with pytest.warns(mph.BoundaryWarning, match="thighs=1, build=5"):
        fit = mph.fit(table, equal_odds(pairwise(table.names)))
    assert fit.converged
    assert fit.g2 <= 59.178481 + 1e-6
    assert table_checks.reports_its_own_table(fit)
    assert table_checks.has_equal_odds_ratios(fit, pairwise(range(7)))
    assert fit.df == 80
    assert np.isinf(fit.params).sum() == 2
    assert np.isnan(fit.bse).tolist() == np.isinf(fit.params).tolist()


def test_homogeneity_of_25_personality_items(reference):
    table = mph.Table.from_frame(reference("bfi_personality.csv"))
    fit = mph.fit(table, mph.marginal_homogeneity(table.names))
    assert (round(fit.g2, 4), fit.df) == (2657.6146, 120)


@pytest.mark.parametrize("route", ROUTES)
def test_the_supremum_on_the_boundary_has_the_limiting_errors(route):
    """Nobody gives the third answer. What is left is McNemar's model."""
    y = np.array([[20.0, 9, 0], [4, 12, 0], [0, 0, 0]])
    with pytest.warns(mph.BoundaryWarning, match=r"\(0=3\), \(1=3\)"):
        fit = mph.fit(y, mph.equal(mph.logits(0), mph.logits(1)), route=route)
    assert fit.boundary == ["0=3", "1=3"]
    assert fit.g2 == pytest.approx(2 * (9 * np.log(9 / 6.5) + 4 * np.log(4 / 6.5)), abs=1e-7)
    p, variance = 26.5 / 45, (20 + 13 / 4 - 26.5**2 / 45) / 45**2
    assert_allclose(fit.params, [np.log(18.5 / 26.5), -np.inf], atol=1e-7)
    assert_allclose(fit.bse, [variance**0.5 / (p * (1 - p)), np.nan], rtol=1e-6)
    assert np.isnan(fit.wald)
    assert "0=3" in fit.notes["wald"]


def test_an_empty_cell_gives_an_infinite_estimate_with_a_warning():
    fit = mph.fit([[5.0, 0, 2], [3, 4, 1]], mph.saturated())
    with pytest.warns(mph.BoundaryWarning, match="No finite estimate"):
        found = fit.estimate(mph.log_odds_ratios(0, 1, "baseline"))
    assert_allclose(found[["estimate", "se"]], [[np.inf, np.nan], [np.log(5 / 6), (1 / 5 + 1 / 2 + 1 / 3 + 1) ** 0.5]])


def test_a_proof_that_runs_out_of_budget_says_so():
    table = mph.Table.from_frame(panel(200, 8, 2))
    with pytest.warns(mph.ConvergenceWarning, match="not proved"):
        fit = mph.fit(table, equal_odds(combinations(table.names, 2)), route="working-set", proof_budget=3)
    assert not fit.optimality.proved
    assert "not proved" in str(fit.summary())


@pytest.mark.parametrize("seed", range(10))
def test_branch_and_bound_finds_the_best_cell(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(2, 4, 6).tolist())
    blocks = sorted({tuple(sorted(rng.choice(6, rng.integers(1, 4), replace=False).tolist())) for _ in range(7)})
    M = dense.margin_matrix(shape, blocks)
    v = rng.standard_normal(len(M))
    cells, proved = Landscape(shape, blocks, v).best(np.zeros(6, np.uint8), 1e-7, 10**6, list)
    assert proved
    assert (v @ M)[np.ravel_multi_index(cells[0], shape)] == pytest.approx((v @ M).max())


def test_results_do_not_depend_on_the_thread_count(threads):
    table, results = mph.Table.from_frame(panel(30_000, 40, 4, drift=0.1)), []
    small = mph.Table.from_frame(panel(500, 8, 4, drift=0.1))
    matrix = mph.marginal_homogeneity(small.names).matrices(small)
    for count in 1, 2, 5:
        threads(count)
        fit = mph.fit(table, mph.marginal_homogeneity(table.names))
        results.append((fit.g2, fit.bse.tolist(), mph.fit(small, matrix).g2))
        assert mph.get_num_threads() == count
    assert results[0] == results[1] == results[2]


@pytest.mark.parametrize(("waves", "route"), [(3, "listed"), (12, "junction-tree")])
def test_very_many_strata_do_not_go_to_a_working_set(waves, route):
    table = mph.Table.from_frame(panel(45_000, waves, 3).assign(g=np.arange(45_000)), levels={"g": range(45_000)})
    layout = compile_model(table, mph.marginal_homogeneity(table.names[:-1], given="g")).layout
    assert routes.choose(Space(table, layout), Settings("aitchison-silvey", "auto", "auto", 1, 0))[0] == route
