"""The one protocol of results, on every result class."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2

import mphsparse as mph

NAMES = ["y1", "y2", "y3", "y4"]
N, N_BLANK = 600, 3
ANSWERS = mph.datasets.simulated_panel(N, 4, 2).assign(x=np.arange(N) % 3)
FRAME = ANSWERS.reindex(range(N + N_BLANK)).set_axis([f"row {i}" for i in range(N + N_BLANK)])
GAPPY = FRAME.mask(np.eye(N + N_BLANK, 5) > 0)
SHIFT = mph.mean("y1") - mph.mean("y3")
ALL, TWO = mph.marginal_homogeneity(NAMES[:3]), mph.marginal_homogeneity(NAMES[:2])
ABO = {"A": ["AA", "AO"], "B": ["BB", "BO"], "AB": "AB", "O": "OO"}
BLOOD = {"A": 260, "B": 80, "AB": 25, "O": 235}


def table(frame=FRAME):
    return mph.Table.from_frame(frame, NAMES, missing="keep")


def chain(**options):
    """The four waves are the items at each of two times: y1 and y3 at the first, and y2 and y4 at the second."""
    times = [ANSWERS[own].set_axis(["y1", "y3", "x"], axis=1) for own in (["y1", "y3", "x"], ["y2", "y4", "x"])]
    long = pd.concat(times, keys=[1, 2], names=["time", "id"]).reset_index()
    with_blanks = long.assign(id=FRAME.index[long["id"]]).reindex(range(2 * N + N_BLANK))
    return mph.latent_markov(with_blanks, 2, items=["y1", "y3"], subject="id", time="time", **options)


def regression(formula, **options):
    return mph.regress(FRAME, {mph.logits("y1"): formula, mph.logits("y3"): "x"}, others="constant", **options)


def panel(formula):
    """Long data whose subjects are the rows of the frame. Each answers at one of two waves."""
    long = FRAME.assign(wave=np.arange(len(FRAME)) % 2).reset_index(names="id")
    model = {mph.logits("y1"): formula, mph.logits("y3"): "x"}
    return mph.regress(long, model, others="constant", subject="id", time="wave", missing="keep")


# For each class: a fit, a fit of a model with one more restriction, and the free parameters of the first by hand.
CASES = {
    mph.TableFit: (lambda: mph.fit(table(), TWO), lambda: mph.fit(table(), ALL), 15 - 1),
    mph.LeastSquaresFit: (
        lambda: mph.fit(table(), TWO, estimator="wls"),
        lambda: mph.fit(table(), ALL, estimator="wls"),
        15 - 1,
    ),
    mph.IndirectFit: (lambda: mph.fit(table(GAPPY), TWO), lambda: mph.fit(table(GAPPY), ALL), 15 - 1),
    mph.StructuredFit: (
        lambda: mph.fit(table(GAPPY), mph.markov(NAMES, 2) & TWO),
        lambda: mph.fit(table(GAPPY), mph.markov(NAMES, 2) & ALL),
        1 + 2 + 4 + 4 - 1,
    ),
    mph.ProductFit: (
        lambda: mph.fit(BLOOD, mph.gene_frequencies(ABO)),
        lambda: mph.fit(BLOOD, mph.gene_frequencies(ABO, linear=[({"A": 1, "B": -3}, 0)])),
        2,
    ),
    mph.LatentClassFit: (
        lambda: mph.latent_class(FRAME, 2, variables=NAMES),
        lambda: mph.latent_class(FRAME, 2, variables=NAMES, fixed={"class1": 0.6}),
        1 + 2 * 4,
    ),
    mph.LatentMarkovFit: (lambda: chain(initial="x"), chain, 2 + 2 + 2 * 2),
    mph.RegressionFit: (lambda: regression("x"), lambda: regression("1"), 5),
    mph.PanelFit: (lambda: panel("x"), lambda: panel("1"), 2 + 2 + 1),
    mph.LassoFit: (
        lambda: regression("x", penalty=mph.Lasso(1e-3)),
        lambda: regression("1", penalty=mph.Lasso(1e-3)),
        5,
    ),
}
WITHOUT_LIKELIHOOD_RATIO = {mph.LeastSquaresFit: "no likelihood", mph.LassoFit: "unpenalized"}


@pytest.fixture(scope="module", params=CASES, ids=lambda cls: cls.__name__)
def fit(request):
    found = CASES[request.param][0]()
    assert type(found) is request.param
    return found


def test_every_result_class_is_covered():
    exported = {thing for thing in vars(mph).values() if isinstance(thing, type) and issubclass(thing, mph.Result)}
    assert exported == {mph.Result, mph.SurveyFit, *CASES}  # tests/survey has a case of each class under a design


def test_the_members(fit):
    assert fit.converged is True
    assert fit.message in ("the optimality conditions hold", "the estimates have a closed form")
    assert fit.nobs == N
    assert fit.n_dropped == (0 if type(fit) is mph.ProductFit else N_BLANK)
    assert fit.n_params == CASES[type(fit)][2]
    assert fit.has_params is True
    assert fit.is_maximum is (None if type(fit) in WITHOUT_LIKELIHOOD_RATIO else True)
    assert fit.identified is (None if type(fit) is mph.LassoFit else True)
    assert fit.on_boundary is False
    assert fit.warnings() == {}
    assert list(fit.summary().notes) == list(fit.notes.values())


def test_information_criteria(fit):
    if type(fit) is mph.LeastSquaresFit:
        with pytest.raises(mph.ModelError, match="no likelihood"):
            fit.information_criteria()
        return
    found, k = fit.information_criteria(), CASES[type(fit)][2]
    assert (found["loglik"], found["n_params"]) == (fit.loglik, k)
    assert found["aic"] == pytest.approx(-2 * fit.loglik + 2 * k)
    assert found["bic"] == pytest.approx(-2 * fit.loglik + k * np.log(N))
    scale = "AIC (G2 - 2 df)" if type(fit) in (mph.TableFit, mph.IndirectFit) else "AIC (-2 loglik + 2 k)"
    assert dict(fit.summary().facts)[scale] == f"{fit.aic:.3f}"


def test_estimate(fit):
    if type(fit) is mph.ProductFit:
        with pytest.raises(mph.ModelError, match=r"no variable 'y1'.*'phenotype'"):
            fit.estimate(SHIFT)
        return
    # Every model here leaves the margin of y3 nearly free, so it has about the sample's mean and its error.
    found = fit.estimate(mph.mean("y3"), 0.1).iloc[0]
    answers = ANSWERS[["y3", "y4"]].mean(axis=1) if type(fit) is mph.LatentMarkovFit else ANSWERS["y3"]  # over times
    assert found["estimate"] == pytest.approx(answers.mean(), abs=0.02)
    if type(fit) is mph.LassoFit:
        assert np.isnan(found["se"])
    else:
        assert found["se"] == pytest.approx(answers.sem(), rel=0.1)
        assert found["upper"] - found["estimate"] == pytest.approx(1.6448536 * found["se"])


def test_compare(fit):
    smaller = CASES[type(fit)][1]()
    if type(fit) in WITHOUT_LIKELIHOOD_RATIO:
        with pytest.raises(mph.ModelError, match=WITHOUT_LIKELIHOOD_RATIO[type(fit)]):
            fit.compare(smaller)
        return
    statistic = 2 * (fit.loglik - smaller.loglik)
    for test in fit.compare(smaller), smaller.compare(fit):
        assert (test.statistic, test.df) == (pytest.approx(statistic, abs=1e-7), 1)
        assert test.pvalue == pytest.approx(chi2.sf(statistic, 1), rel=1e-5)
    with pytest.raises(mph.MphError, match=f"another {type(fit).__name__}, not a str"):
        fit.compare("fit")


def test_wald_test(fit):
    first, last = fit.params.index[[0, -1]]
    if type(fit) is mph.LassoFit:
        with pytest.raises(mph.ModelError, match="no standard errors"):
            fit.wald_test(first)
        return
    L = np.zeros(len(fit.params))
    L[0] += 1
    L[-1] -= 0.5
    expected = (L @ fit.params + 0.25) ** 2 / (L @ fit.cov_params() @ L)
    for test in fit.wald_test(f"{first} = {last} / 2 - 0.25"), fit.wald_test(L, -0.25):
        assert (test.statistic, test.df) == (pytest.approx(expected), 1)
    assert fit.wald_test(first).statistic == pytest.approx(fit.tvalues[first] ** 2)
    if type(fit) is not mph.ProductFit:
        shift = fit.estimate(SHIFT).iloc[0]
        assert fit.wald_test(SHIFT, 0.1).statistic == pytest.approx(((shift["estimate"] - 0.1) / shift["se"]) ** 2)


def test_influence(fit):
    if type(fit) is mph.LassoFit:
        with pytest.raises(mph.ModelError, match="no standard errors"):
            fit.influence()
        return
    found = fit.influence()
    assert list(found.columns) == list(fit.params.index)
    if type(fit) is mph.ProductFit:
        weights = pd.Series(BLOOD)[found.index].to_numpy()
    elif type(fit) is mph.LatentMarkovFit:  # a blank row belongs to no subject
        assert found.index.equals(FRAME.index[:N])
        weights = np.ones(N)
    else:
        assert found.index.equals(FRAME.index)
        assert (found[N:] == 0).all(axis=None)
        weights = np.ones(len(found))
    assert_allclose(weights @ found / fit.bse, 0, atol=1e-5)
    assert_allclose(np.sqrt(weights @ found**2), fit.bse, rtol=0.15)  # the models are about right


def test_a_pickle_of_a_table_or_of_its_fits_holds_no_rows():
    gappy = table(GAPPY)
    for thing in (
        gappy,
        mph.fit(table(), TWO),
        mph.latent_class(gappy, 1),
        mph.regress(table(), {mph.logits("y1"): "1"}),
    ):
        assert b"row 17" not in pickle.dumps(thing)

    # The model reorders the levels of y1, and the influence must still be in the order of the table's own cells.
    fit = mph.fit(mph.Table.from_frame(GAPPY, NAMES, levels={"y2": [2, 1]}, missing="keep"), TWO)
    by_cell = (
        pickle.loads(pickle.dumps(fit)).influence().set_axis(pd.MultiIndex.from_frame(fit.table.to_frame()[NAMES]))
    )
    rows = pd.MultiIndex.from_frame(GAPPY[NAMES][4:N].astype(int))
    assert_allclose(by_cell.loc[rows], fit.influence()[4:N], atol=1e-12)


def test_one_model_has_the_same_criteria_in_every_family():
    """Independence of two binary items, whose log-likelihood is that of their two margins."""
    pair = ANSWERS[["y1", "y2"]]
    counts = np.concatenate([pair[name].value_counts() for name in pair])
    loglik = counts @ np.log(counts / N)
    fits = [
        mph.fit(mph.Table.from_frame(pair), mph.independence("y1", "y2")),
        mph.regress(pair, {mph.logits("y1"): "1", mph.logits("y2"): "1"}),
        mph.latent_class(pair, 1),
    ]
    expected = [loglik, 2, 4 - 2 * loglik, 2 * np.log(N) - 2 * loglik, 2 * np.log((N + 2) / 24) - 2 * loglik]
    for fit in fits:
        assert_allclose(fit.information_criteria(), expected)


@pytest.mark.parametrize(
    ("model", "options", "expected"),
    [
        (mph.saturated(), {}, 15),
        (mph.saturated(), {"sampling": mph.Sampling(fixed="none")}, 16),
        (mph.loglinear("y1*y2 + y3 + y4"), {"sampling": mph.Sampling(["y1"])}, 4),
        (mph.structural_zeros([{"y1": 1, "y2": 2}]), {}, 11),
        (mph.loglinear("U*(y1 + y2 + y3 + y4)"), {"latent": {"U": 2}, "starts": 3}, 9),
        (mph.at_least(SHIFT, -1), {}, None),
    ],
)
def test_the_free_parameters_of_a_table(model, options, expected):
    rows = ANSWERS[(ANSWERS["y1"] != 1) | (ANSWERS["y2"] != 2)] if "zeros" in repr(model) else ANSWERS
    assert mph.fit(table(rows), model, **options).n_params == expected


@pytest.mark.parametrize("waves", [30, 500])
def test_criteria_warn_where_the_parameters_of_a_table_swamp_them(waves):
    large = mph.Table.from_frame(mph.datasets.simulated_panel(200, waves, 5))
    fit = mph.fit(large, mph.marginal_homogeneity(large.names[:2]))
    assert fit.n_params == 5**waves - 1 - 4
    with pytest.warns(mph.MphWarning, match="fit.aic"):
        fit.information_criteria()


def test_a_product_fit_still_takes_the_kind_of_information():
    fit = CASES[mph.LatentClassFit][0]()
    for found in fit.estimate("outer"), fit.estimate(information="outer"):
        assert_allclose(found["se"] ** 2, np.diag(fit.cov_params("outer")))
    given_class = fit.estimate("outer", quantity=mph.probabilities("y1", given="class"))
    assert_allclose(given_class, found.loc[["y1=1|class1", "y1=2|class1", "y1=1|class2", "y1=2|class2"]])


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (lambda: mph.latent_class(ANSWERS[NAMES], 1), lambda: mph.latent_class(ANSWERS[NAMES], 2), "bootstrap_lrt"),
        (lambda: mph.latent_class(ANSWERS[NAMES], 1), lambda: mph.latent_class(ANSWERS[NAMES][1:], 1), "same subjects"),
        (
            lambda: mph.latent_class(ANSWERS[NAMES], 2),
            lambda: mph.latent_class(ANSWERS[NAMES], 2, fixed={"y1=1|class1": 0}),
            "on the boundary",
        ),
        (CASES[mph.ProductFit][0], lambda: mph.fit({**BLOOD, "A": 1}, mph.gene_frequencies(ABO)), "same counts"),
        (CASES[mph.IndirectFit][0], lambda: mph.fit(table(GAPPY[1:]), ALL), "same table"),
        (CASES[mph.IndirectFit][0], lambda: mph.fit(table(GAPPY), mph.marginal_homogeneity(NAMES[1:])), "not nested"),
    ],
)
def test_compare_refuses_what_is_not_chi_squared(first, second, message):
    with pytest.raises(mph.ModelError, match=message):
        first().compare(second())


def test_on_the_boundary():
    counts = [[20, 0], [0, 30]]
    with pytest.warns(mph.BoundaryWarning):
        table_fit = mph.fit(counts, mph.loglinear("`0` * `1`"))
    assert table_fit.on_boundary is True
    classes = mph.latent_class([[[60, 10], [10, 20]], [[0, 0], [0, 50]]], 2)
    assert classes.on_boundary is True
    with pytest.warns(mph.BoundaryWarning, match="on the boundary"):
        assert classes.estimate(mph.probabilities(0, given="class"))["se"].isna().any()
    assert mph.fit({**BLOOD, "B": 0, "AB": 0}, mph.gene_frequencies(ABO)).on_boundary is True
    with pytest.raises(mph.ModelError, match="no standard error"):
        table_fit.wald_test(np.eye(4)[-1])
