"""Product models and latent classes, against Haberman (1977), closed forms and a general optimizer."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special

import mphsparse as mph
from bench.benchmarks.workloads import classes
from mphsparse.latent.class_likelihood import ClassLikelihood

TWO_LOCI = {  # Table 1, with A for T' and B for T
    "normal": ["AA BB", "AA Bb", "AA bb"],
    "silent carrier": "Aa BB",
    "trait": ["Aa Bb", "Aa bb", "aa BB"],
    "Hb H": "aa Bb",
    "hydrops": "aa bb",
}
TRINOMIAL = np.eye(3), [[0, 1, 2]]
ANSWERS = classes(600, 5, 3, 2, seed=4)


def test_the_two_locus_model_solves_equations_2_24_and_2_25():
    n = np.array([410, 220, 300, 45, 25])
    fit = mph.fit(dict(zip(TWO_LOCI, n, strict=True)), mph.gene_frequencies(TWO_LOCI))
    A, a, B, b = fit.params[["A", "a", "B", "b"]]
    trait = 2 * A * a * (1 - B**2) + a**2 * B**2
    assert pytest.approx((2 * n[0] + n[1] + n[2] * (1 - a**2 * B**2 / trait)) / (2 * n.sum()), abs=1e-9) == A
    # The bracket of (2.25) is a share of a subject's two alleles, so it takes a factor 2 that the text lacks.
    assert (
        pytest.approx(
            (2 * n[0] * B + 2 * n[1] + 2 * n[2] * (1 - 2 * A * a * b / trait) + n[3]) / (2 * n.sum()),
            abs=1e-9,
        )
        == B
    )
    assert (fit.df, fit.df_adjusted, fit.identified) == (2, 2, True)


@pytest.mark.parametrize("method", ["hybrid", "em", "newton", "scoring"])
@pytest.mark.parametrize(
    ("restriction", "right"),
    [
        ({}, [0.2, 0.3, 0.5]),
        ({"equal": [[0, 1]]}, [0.25, 0.25, 0.5]),
        ({"fixed": {2: 0.1}}, [0.36, 0.54, 0.1]),
        ({"linear": [({0: 1, 1: -2}, 0)]}, [1 / 3, 1 / 6, 0.5]),
        ({"linear": [({0: 1, 1: 1}, 0.8), ({2: 1}, 0.2)]}, [0.32, 0.48, 0.2]),
    ],
)
def test_restrictions_on_a_multinomial(restriction, right, method):
    assert_allclose(
        mph.fit([2, 3, 5], mph.ProductModel(*TRINOMIAL, **restriction), method=method).params, right, atol=1e-9
    )


@pytest.mark.parametrize("restriction", [{}, {"linear": [({0: 1, 1: 1, 2: 1}, 1)]}])
def test_the_boundary_and_equation_3_37(restriction):
    fit = mph.fit([0, 3, 5], mph.ProductModel(*TRINOMIAL, **restriction))
    assert (fit.params[0], fit.boundary, fit.df_adjusted) == (0, [0], 0)
    assert_allclose(fit.bse, [np.nan, *[(15 / 8**3) ** 0.5] * 2])


def test_several_samples_share_a_parameter():
    model = mph.ProductModel(
        [[1, 0], [0, 1], [2, 0], [1, 1], [0, 2]], [[0, 1]], d=[1, 1, 1, 2, 1], samples=list("aabbb")
    )
    fit = mph.fit([3, 7, 2, 5, 3], model)
    assert (fit.params[0], fit.bse[0], fit.df) == pytest.approx((0.4, (0.24 / 30) ** 0.5, 2))
    assert_allclose(fit.residuals("raw"), [-1, 1, 0.4, 0.2, -0.6])
    assert "Product Model" in str(pickle.loads(pickle.dumps(fit)).summary())


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mph.ProductModel(*TRINOMIAL, d=0.5), "do not sum to one"),
        (lambda: mph.ProductModel(*TRINOMIAL, fixed={0: 0.7, 1: 0.6}), "0, 1, 2 cannot sum to one"),
        (lambda: mph.ProductModel(*TRINOMIAL, fixed={0: 0.1, 1: 0.2}, equal=[[0, 1]]), "1 cannot be 0.2"),
        (lambda: mph.ProductModel(*TRINOMIAL, linear=[({0: 1, 1: -1}, 2)]), "contradictory: that on 0, 1"),
        (lambda: mph.ProductModel(*TRINOMIAL, fixed={0: 0}), "cell 0 impossible"),
        (lambda: mph.ProductModel(*TRINOMIAL, linear=[({0: 1, 1: 1}, 1)]), "cell 2 impossible"),
        (lambda: mph.ProductModel(np.eye(3), [[0, 1]]), "2 is not"),
        (lambda: mph.ProductModel(-np.eye(3), [[0, 1, 2]]), "negative"),
        (lambda: mph.ProductModel(*TRINOMIAL, observed=[0, 2, 2]), "without gaps"),
        (lambda: mph.ProductModel(np.eye(2), [[0, 1]]), "2 observed cells"),
        (lambda: mph.gene_frequencies({"A": "AA", "a": "aa"}), "genotype 'A/a'"),
        (lambda: mph.gene_frequencies({"A": ["AA", "Aa"], "a": ["aa", "aA"]}), "two phenotypes"),
    ],
)
def test_bad_product_models(build, message):
    with pytest.raises(mph.MphError, match=message):
        mph.fit([2, 3, 5], build())


def direct_loglik(frame, shares, profiles):
    """`shares` has a row for each subject, and `profiles` is items x levels x classes."""
    logs = np.log(shares)
    for table, (_, answers) in zip(profiles, frame.items(), strict=True):
        logs = logs + np.log(table[answers.fillna(1).astype(int) - 1]) * answers.notna().to_numpy()[:, None]
    return special.logsumexp(logs, axis=1)


def test_covariates_weights_and_missing_answers_against_a_direct_likelihood():
    rng = np.random.default_rng(0)
    x, w = rng.normal(50, 10, 900), rng.uniform(0.5, 2, 900)
    member = (rng.random((900, 1)) > special.softmax(np.outer(x - 50, [0, 0.08, -0.05]), axis=1).cumsum(axis=1)).sum(
        axis=1
    )
    truth = np.array([[0.85] * 6, [0.15] * 6, [0.85, 0.15] * 3])
    answers = pd.DataFrame(1 + (rng.random((900, 6)) < truth[member])).mask(rng.random((900, 6)) < 0.1)
    fit = mph.latent_class(answers.assign(x=x, w=w), 3, covariates="x", count="w", missing="keep")

    def terms(v):
        shares = special.softmax(np.column_stack([0 * x, v[18] + v[19] * x, v[20] + v[21] * x]), axis=1)
        return direct_loglik(answers, shares, np.stack([v[:18].reshape(6, 3), 1 - v[:18].reshape(6, 3)], axis=1))

    def scores(v):
        return np.array([terms(v + h) - terms(v - h) for h in 1e-6 * np.eye(22)]) / 2e-6

    chosen = [*range(0, 36, 2), *range(36, 40)]
    at = fit.params.to_numpy()[chosen]
    assert w @ terms(at) == pytest.approx(fit.loglik)
    assert np.abs(scores(at) @ w).max() < 1e-3
    hessian = np.array([(scores(at + h) - scores(at - h)) @ w for h in 1e-4 * np.eye(22)]) / 2e-4
    assert_allclose(fit.bse.iloc[chosen], np.linalg.inv(-hessian).diagonal() ** 0.5, rtol=1e-3)
    assert_allclose(
        fit.estimate("outer")["se"].iloc[chosen],
        np.linalg.inv(scores(at) * w @ scores(at).T).diagonal() ** 0.5,
        rtol=1e-5,
    )
    assert fit.shares.is_monotonic_decreasing
    assert_allclose(w @ fit.posterior() / w.sum(), fit.shares)


def test_weights_are_repeated_rows():
    weighted = ANSWERS.value_counts().reset_index()
    a, b = mph.latent_class(ANSWERS, 2), mph.latent_class(weighted, 2, count="count")
    for name in "loglik", "g2", "x2", "aic", "bic", "adjusted_bic", "entropy", "params", "bse", "shares":
        assert_allclose(getattr(a, name), getattr(b, name))
    assert a.bic == pytest.approx(-2 * a.loglik + 21 * np.log(600))
    assert a.entropy == pytest.approx(1 - special.entr(a.posterior()).sum().sum() / (600 * np.log(2)))


def test_groups():
    frame = ANSWERS.assign(g=np.arange(600) % 2)
    free, apart = (
        mph.latent_class(frame, 2, groups="g", invariant=False),
        [mph.latent_class(ANSWERS[g::2], 2) for g in range(2)],
    )
    for name in "loglik", "g2", "df", "n_params":
        assert getattr(free, name) == pytest.approx(sum(getattr(fit, name) for fit in apart))
    shared, as_covariate = mph.latent_class(frame, 2, groups="g"), mph.latent_class(frame, 2, covariates="g")
    assert (shared.loglik, shared.df) == pytest.approx((as_covariate.loglik, as_covariate.df))
    assert_allclose(shared.posterior(frame[:5]), as_covariate.posterior()[:5], atol=1e-7)


def test_items_of_different_sizes_as_a_product_model():
    frame = ANSWERS.clip(upper=pd.Series([2, 3, 2, 3, 3], ANSWERS.columns), axis=1)
    table = mph.Table.from_frame(frame)
    fit = mph.latent_class(table, 2, fixed={"y1=1|class1": 0.5}, equal=[["y2=1|class1", "y4=1|class1"]])
    names, cells = list(fit.params.index), list(product(*table.levels.values()))
    hidden = [
        [f"class{k}", *(f"y{j}={level}|class{k}" for j, level in enumerate(cell, 1))] for cell in cells for k in (1, 2)
    ]
    simplices = [
        names[:2],
        *([n for n in names if n.startswith(f"y{j}=") and n.endswith(k)] for j in range(1, 6) for k in "12"),
    ]
    model = mph.ProductModel(
        [[name in own for name in names] for own in hidden], simplices, np.arange(len(hidden)) // 2, names=names,
        fixed={"y1=1|class1": 0.5}, equal=[["y2=1|class1", "y4=1|class1"]],
    )  # fmt: skip
    other = mph.fit(table, model)
    assert (other.g2, other.x2, other.df, other.df_adjusted) == pytest.approx((fit.g2, fit.x2, fit.df, fit.df_adjusted))
    for kind in "observed", "expected", "outer":
        assert_allclose(other.estimate(kind), fit.estimate(kind), atol=1e-6)


def test_the_saddle_of_section_2_2_is_left():
    start = {
        f"{item}={level}|class{k}": p
        for item in ANSWERS
        for level, p in ANSWERS[item].value_counts(normalize=True).items()
        for k in (1, 2)
    }
    fit = mph.latent_class(ANSWERS, 2, starts=1, start=start)
    assert fit.is_maximum
    assert fit.loglik == pytest.approx(mph.latent_class(ANSWERS, 2).loglik)


def test_thousands_of_items_do_not_underflow():
    frame = classes(120, 3000, 2, 2)
    fit = mph.latent_class(frame, 2, starts=3)
    profiles = fit.profiles.to_numpy().reshape(3000, 2, 2)
    assert fit.converged
    assert fit.loglik == pytest.approx(direct_loglik(frame, fit.shares.to_numpy()[None], profiles + 1e-300).sum())
    assert_allclose(profiles[:, 0].T, (frame == 1).groupby(fit.predict()).mean(), atol=1e-9)
    assert "saddles and identification" in str(fit.summary())
    assert "Test of fit (pairs)" not in str(fit.summary())  # which would take a minute, unasked


def test_results_do_not_depend_on_threads_or_row_order(threads):
    frame = classes(20_000, 12, 3, 3)
    threads(1)
    first = mph.latent_class(frame, 3, starts=3).params
    threads(3)
    assert_array_equal(mph.latent_class(frame[::-1], 3, starts=3).params, first)


def test_posteriors_of_new_rows():
    fit = mph.latent_class(ANSWERS, 2)
    new = pd.DataFrame([[1, None, None, None, None], [None] * 5], ["p", "q"], ANSWERS.columns)
    joint = fit.shares * fit.profiles.loc["y1", 1]
    assert_allclose(fit.posterior(new), [joint / joint.sum(), fit.shares])
    with pytest.raises(mph.DataError, match="not among its levels"):
        fit.posterior(new.fillna(7))


def test_the_bootstrap_finds_the_number_of_classes():
    two = mph.latent_class(ANSWERS, 2).bootstrap_lrt(19, starts=3)
    assert two.pvalues["lr"] == 1 / 20
    assert two.observed["lr"] == pytest.approx(
        2
        * (
            mph.latent_class(ANSWERS, 2).loglik
            - sum(special.xlogy(n, n / 600).sum() for n in (ANSWERS[y].value_counts() for y in ANSWERS))
        )
    )
    assert 5 < two.replicates["lr"].mean() < 30  # it adds 11 parameters
    assert mph.latent_class(ANSWERS, 3).bootstrap_lrt(19, starts=3).pvalues["lr"] > 0.05


def test_warnings_and_errors_of_latent_classes():
    with pytest.warns(mph.MphWarning, match="not identified"):
        assert mph.latent_class(ANSWERS.iloc[:, :2], 2).bse.isna().any()
    with pytest.warns(mph.MphWarning, match="not identified"):  # Goodman's case, although df is 1
        assert mph.latent_class(classes(800, 4, 2, 3), 3).df == 1
    with pytest.warns(mph.MphWarning) as caught:
        mph.latent_class(ANSWERS, 2, fixed={"class2": 0})
    assert any("empty: class2" in str(w.message) for w in caught)
    with pytest.warns(mph.MphWarning) as caught:
        mph.latent_class(ANSWERS, 2, depends={item: [] for item in ANSWERS})
    assert any("identical: class1 and class2" in str(w.message) for w in caught)
    with pytest.raises(mph.ModelError, match=r"pattern \(y1=1.*impossible"):
        mph.latent_class(ANSWERS, 2, fixed={"y1=1|class1": 0, "y1=1|class2": 0})
    with pytest.raises(mph.ModelError, match="Did you mean 'class1'"):
        mph.latent_class(ANSWERS, 2, fixed={"clas1": 0.5})
    assert "total count of 1 " in mph.latent_class(ANSWERS.reindex(range(601)), 2).notes["dropped"]


def test_a_general_linear_restriction_against_an_optimizer():
    def loss(v):
        return -direct_loglik(
            ANSWERS, special.softmax(v[:2])[None], special.softmax(v[2:].reshape(5, 3, 2), axis=1)
        ).sum()

    def constraint(v):
        p = special.softmax(v[2:].reshape(5, 3, 2), axis=1)
        return p[0, 0, 0] + 2 * p[1, 1, 1] - 1

    fit = mph.latent_class(ANSWERS, 2, linear=[({"y1=1|class1": 1, "y2=2|class2": 2}, 1)])
    start = np.log(np.append(fit.params[:2], fit.profiles) + 0.02)
    peer = optimize.minimize(
        loss,
        start,
        method="SLSQP",
        constraints={"type": "eq", "fun": constraint},
        tol=1e-13,
        jac="3-point",
        options={"maxiter": 500},
    )
    assert fit.loglik == pytest.approx(-peer.fun, abs=1e-5)


def test_df_leaves_out_the_cells_that_the_restrictions_forbid():
    assert mph.fit([0, 2, 3], mph.ProductModel(*TRINOMIAL, fixed={0: 0})).df == 0
    fit = mph.latent_class(ANSWERS, 2, 2, levels={"y1": [1, 2, 3, 4]}, fixed={"y1=4|class1": 0, "y1=4|class2": 0})
    assert fit.df == 3**5 - 1 - 21


def test_a_count_that_is_lost_in_the_total_keeps_its_probability():
    fit = mph.fit([1, 1e18, 0], mph.ProductModel(*TRINOMIAL), starts=1)
    assert_allclose(fit.params, [1e-18, 1, 0], 1e-8)


def test_shares_obey_the_restrictions():
    assert_allclose(mph.latent_class(ANSWERS, 2, 2, fixed={"class1": 0.3}).shares, [0.3, 0.7])
    assert_allclose(mph.latent_class(ANSWERS, 2, 2, equal=np.array([["class1", "class2"]])).shares, [0.5, 0.5])


def test_a_start_that_breaks_down_does_not_end_the_search(monkeypatch):
    calls, original = iter(range(10**6)), ClassLikelihood.expect

    def failing(self, x):
        if next(calls) == 1:
            raise np.linalg.LinAlgError
        return original(self, x)

    monkeypatch.setattr(ClassLikelihood, "expect", failing)
    fit = mph.latent_class(ANSWERS, 2, 3)
    assert fit.converged
    assert fit.notes["starts"].startswith("1 of")


def test_the_bootstrap_keeps_what_the_items_depend_on():
    fit = mph.latent_class(ANSWERS.assign(copy=ANSWERS.y1), 3, depends={"copy": []})
    lr = 2 * (mph.latent_class(ANSWERS, 3).loglik - mph.latent_class(ANSWERS, 2).loglik)  # the copy adds a constant
    assert fit.bootstrap_lrt(1, starts=1).observed["lr"] == pytest.approx(lr, abs=1e-5)


@pytest.mark.parametrize("missing", ["drop", "keep"])
@pytest.mark.parametrize("use", ["groups", "covariates"])
def test_a_row_without_its_group_or_covariate_has_no_posterior(missing, use):
    frame = ANSWERS.assign(g=["a", "b", None] * 200)
    fit = mph.latent_class(frame, 2, 2, missing=missing, **{use: "g"})
    assert (fit.nobs, fit.n_dropped) == (400, 200)
    assert_array_equal(fit.posterior().isna().all(axis=1), frame.g.isna())
    assert_allclose(fit.posterior(frame), fit.posterior())
    assert fit.predict(frame[2:3]).isna().all()


def test_covariates_are_read_as_in_a_regression():
    frame = ANSWERS.assign(x=pd.Categorical(["a", "b"] * 300, ["a", "b", "unused"]), z=np.arange(600.0))
    fit = mph.latent_class(frame.drop(columns="z"), 2, 2, covariates="x", levels={"x": ["b", "a"]})
    assert list(fit.params.index[-2:]) == ["class2:Intercept", "class2:x[T.a]"]
    assert mph.latent_class(ANSWERS.assign(x=["a", "b"] * 300), 2, 2, covariates="x", groups="x").n_params == 22
    with pytest.raises(mph.DataError, match="did not see"):
        fit.posterior(frame.assign(x="c"))
    fit = mph.latent_class(frame.drop(columns="x"), 2, 2, covariates="I(z - z.mean())")
    assert np.isnan([fit.g2, fit.x2, fit.pvalue]).all()
    assert "there is no G2" in fit.notes["sparse"]
    with pytest.raises(mph.ModelError, match="depends on other rows"):
        fit.posterior(frame[:2])


def test_separation_is_named():
    x = np.linspace(-1, 1, 200)
    frame = pd.DataFrame((np.random.default_rng(0).random((200, 6)) < 0.1) ^ (x > 0)[:, None]).assign(x=x)
    with pytest.warns(mph.MphWarning) as caught:
        mph.latent_class(frame, 2, 1, covariates="x")
    assert any("may be infinite" in str(w.message) for w in caught)


def test_a_crosstab_is_counts():
    crosstab = pd.crosstab(ANSWERS.y1, [ANSWERS.y2, ANSWERS.y3])
    right = sum(special.xlogy(n, n / 600).sum() for n in (ANSWERS[y].value_counts() for y in ("y1", "y2", "y3")))
    assert mph.latent_class(crosstab, 1, 1).loglik == pytest.approx(right)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mph.latent_class(ANSWERS.to_numpy(), 2), "two-way table or rows"),
        (lambda: mph.latent_class(pd.crosstab(ANSWERS.y1, ANSWERS.y2), 2), "two-way table or rows"),
        (lambda: mph.latent_class(ANSWERS.assign(z=np.nan), 2, missing="keep"), "Nobody answered 'z'"),
        (lambda: mph.latent_class(ANSWERS, 2, covariates="y1 ~ y2"), "right-hand side"),
        (lambda: mph.latent_class(ANSWERS, 2, covariates="offset(y1)"), "no offset"),
        (lambda: mph.latent_class(ANSWERS, 2, linear=[({}, 1)]), "no coefficient"),
        (lambda: mph.latent_class(ANSWERS.assign(w=1e12), 2, 2, count="w").bootstrap_lrt(1), "drawn subjects"),
        (lambda: mph.latent_class(classes(20, 1600, 2, 2), 2, 1).bse, "at most 6,000"),
        (lambda: mph.ProductModel(np.zeros((0, 0)), []), "need a row"),
        (lambda: mph.ProductModel(*TRINOMIAL, cells=[[1], [2], [3]]), "not lists"),
    ],
)
def test_what_cannot_be_done_is_refused(call, message):
    with pytest.raises(mph.MphError, match=message):
        call()
