"""Estimates, states and their errors, against a model that lists every path and differentiates numerically."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_series_equal

import mphsparse as mph
from tests.latent.markov.plain import PlainChain, fit_of, free_directions, simulate, slopes

N = 900
WAVES = 3
ITEMS = ["y", "z", "u"]
MODELS = {
    "plain": (3, {}),
    "changing": (2, {"homogeneous": False}),
    "first": (3, {"initial": "arm + dose"}),
    "moves": (3, {"transition": "arm + dose"}),
    "all": (2, {"initial": "arm", "transition": "dose", "homogeneous": False}),
}


class Case:
    def __init__(self, name):
        self.n_states, self.options = MODELS[name]
        self.frame = simulate(N, WAVES, self.n_states, (3, 3, 4), seed=2, staying=1.5)
        self.fit = fit_of(self.frame, self.n_states, items=ITEMS, **self.options)
        self.plain = self.chain(self.fit.params)
        self.directions = free_directions(self.fit.params)

    def chain(self, params):
        return PlainChain(params, self.frame, self.n_states, ITEMS)

    def slopes(self, function):
        return slopes(lambda params: function(self.chain(params)), self.fit.params, self.directions)

    def se(self, function):
        """By the delta method, from the fit's covariance of the parameters."""
        inverse = np.linalg.pinv(self.directions)
        derivative = self.slopes(function)
        covariance = inverse @ self.fit.cov_params().to_numpy() @ inverse.T
        return np.sqrt(np.einsum("...i,ij,...j->...", derivative, covariance, derivative))


case_of = cache(Case)


@pytest.fixture(params=MODELS)
def case(request):
    return case_of(request.param)


def test_the_maximum(case):
    fit = case.fit
    assert (fit.converged, fit.is_maximum, fit.identified, fit.on_boundary) == (True, True, True, False)
    assert fit.n_params == case.directions.shape[1]
    assert fit.loglik == pytest.approx(case.plain.logliks().sum(), abs=1e-8)
    assert_allclose(case.slopes(PlainChain.logliks).sum(axis=0), 0, atol=1e-3)


def test_covariances_and_influence(case):
    fit = case.fit
    W = case.directions
    scores = case.slopes(PlainChain.logliks)
    # The second derivative along a few random directions, each with its error, pins down the whole matrix.
    observed = fit.cov_params("observed").to_numpy()
    information = np.linalg.inv(np.linalg.pinv(W) @ observed @ np.linalg.pinv(W).T)
    for direction in np.random.default_rng(0).standard_normal((8, W.shape[1])):
        direction = np.linalg.solve(np.linalg.cholesky(information).T, direction) / 400
        ends = [case.chain(fit.params + sign * W @ direction).logliks().sum() for sign in (1, -1)]
        assert 2 * fit.loglik - sum(ends) == pytest.approx(direction @ information @ direction, rel=2e-5)

    influence = scores @ np.linalg.inv(information) @ W.T
    assert fit.influence().index.equals(pd.Index(range(N), name="id"))
    assert_allclose(fit.influence(), influence, atol=1e-7)
    assert fit.cov_type == "sandwich"
    assert_allclose(fit.cov_params(), influence.T @ influence, atol=1e-7)
    assert_allclose(fit.cov_params("outer"), W @ np.linalg.inv(scores.T @ scores) @ W.T, atol=1e-7)
    assert_allclose(fit.with_covariance("observed").bse ** 2, observed.diagonal())


def test_posterior_and_paths(case):
    fit = case.fit
    index = pd.MultiIndex.from_frame(case.frame[["id", "wave"]])
    assert fit.posterior().index.equals(index)
    assert fit.posterior().index.names == index.names
    assert_allclose(fit.posterior(), case.plain.posterior(), atol=1e-12)
    paths, joint = case.plain.every_path()
    assert fit.paths().index.equals(index)
    assert_array_equal(fit.paths().cat.codes, paths[joint.argmax(axis=1)].ravel())


def test_new_subjects_have_the_states_of_the_same_old_ones(case):
    some = case.frame[case.frame["id"].between(5, 9)].sample(frac=1, random_state=0)
    assert_frame_equal(case.fit.posterior(some).sort_index(), case.fit.posterior().loc[5:9], atol=1e-12)
    assert_series_equal(case.fit.paths(some).sort_index(), case.fit.paths().loc[5:9])


def margins(chain):
    profiles = np.array([[chain.params[f"y={level}|{label}"] for level in (1, 2, 3)] for label in chain.labels])
    return (chain.states().mean(axis=1) @ profiles).ravel()


def transitions(chain):
    joint = np.einsum("tnu,tnuv->tuv", chain.states()[:-1], np.array(chain.moves))
    return (joint / joint.sum(axis=2, keepdims=True)).ravel()


def test_by_wave(case):
    found = case.fit.wave_margins(alpha=0.1)
    assert found.index.names == ["item", "wave", "level"]
    assert list(found.columns) == ["estimate", "se", "lower", "upper", "observed"]
    of_y = found.loc["y"]
    assert_allclose(of_y["estimate"], margins(case.plain))
    assert_allclose(of_y["se"], case.se(margins), rtol=1e-5)
    assert_allclose(of_y["upper"] - of_y["estimate"], 1.6448536 * of_y["se"], rtol=1e-6)
    assert_allclose(found.loc["u", "observed"], case.frame.groupby("wave")["u"].value_counts(True).sort_index())

    found = case.fit.wave_transitions()
    assert found.index.names == ["wave", "from", "to"]
    assert found.index[1] == (2, "state1", "state2")
    assert list(found.columns) == ["estimate", "se", "lower", "upper"]
    assert_allclose(found["estimate"], transitions(case.plain))
    assert_allclose(found["se"], case.se(transitions), rtol=1e-5)


def test_initial_and_transitions(case):
    assert_allclose(case.fit.initial, case.plain.initial.mean(axis=0))
    joint = np.einsum("tnu,tnuv->tuv", case.plain.states()[:-1], np.array(case.plain.moves))
    joint = joint.sum(axis=0) if case.options.get("homogeneous", True) else np.vstack(joint)
    assert_allclose(case.fit.transitions, joint / joint.sum(axis=1, keepdims=True))


def test_quantities(case):
    fit = case.fit
    columns = ["estimate", "se"]
    assert_allclose(fit.estimate(mph.probabilities("y", given="wave"))[columns], fit.wave_margins().loc["y", columns])
    of_z = fit.estimate(calibrated=True).filter(regex="^z=", axis=0)
    assert_allclose(fit.estimate(mph.probabilities("z", given="state"), calibrated=True), of_z)

    def pair(chain):
        y, z = (np.array([chain.params[f"{item}=1|{label}"] for label in chain.labels]) for item in "yz")
        return chain.states().mean(axis=(0, 1)) @ (y * z)

    found = fit.estimate(mph.probabilities("y", "z")).iloc[0]
    assert_allclose(found[columns], [pair(case.plain), case.se(pair)], rtol=1e-5)
    ratio = fit.estimate(lambda p: p["y=1|state1"] / p["z=1|state1"]).iloc[0]
    assert ratio["se"] == pytest.approx(case.se(lambda c: c.params["y=1|state1"] / c.params["z=1|state1"]), rel=1e-5)


@pytest.mark.parametrize("name", ["first", "moves", "all"])
def test_a_quantity_by_a_covariate(name):
    case = case_of(name)
    arm = case.frame.groupby("id")["arm"].first().to_numpy()

    def shares(chain):
        return np.ravel([chain.states()[:, arm == level].mean(axis=1) for level in (0, 1)])

    found = case.fit.estimate(mph.probabilities("state", given=["arm", "wave"]))
    assert_allclose(found["estimate"], shares(case.plain))
    assert_allclose(found["se"], case.se(shares), rtol=1e-5)
    with pytest.raises(mph.ModelError, match="no variable 'dose'"):
        case.fit.estimate(mph.mean("y", given="dose"))


def test_a_covariate_stands_for_all_its_coefficients():
    fit = case_of("moves").fit
    slopes = fit.params.filter(like=":dose")
    test = fit.wald_test("dose")
    assert test.df == 6
    assert test.statistic == pytest.approx(
        slopes @ np.linalg.solve(fit.cov_params().loc[slopes.index, slopes.index], slopes)
    )


@pytest.mark.parametrize("name", MODELS)
def test_the_order_of_the_states_does_not_depend_on_the_start(name):
    """With the answers reversed, the states are too, and random starts reach them in any order."""
    case = case_of(name)
    for seed in range(2):
        fit = fit_of(case.frame, case.n_states, 6, seed=seed, items=ITEMS, **case.options)
        assert_allclose(fit.params, case.fit.params, atol=1e-5)
        assert_allclose(fit.bse, case.fit.bse, rtol=1e-4)
    reverse = fit_of(
        case.frame.assign(**{item: -case.frame[item] for item in ITEMS}), case.n_states, 4, items=ITEMS, **case.options
    )
    assert_allclose(reverse.posterior(), case.fit.posterior().iloc[:, ::-1], atol=1e-5)


def test_the_expected_information_is_the_observed_one_of_exact_data():
    frame = simulate(500, 4, sizes=(3,), missing=0.0)
    fit = fit_of(frame)
    answers = np.indices((3,) * 4).reshape(4, -1).T + 1
    exact = pd.DataFrame(
        {"id": np.repeat(np.arange(81), 4), "wave": np.tile(np.arange(1, 5), 81), "y": answers.ravel()}
    )
    fitted = 500 * np.exp(PlainChain(fit.params, exact, 2).logliks())
    perfect = fit_of(exact.assign(n=np.repeat(fitted, 4)), count="n")
    assert_allclose(fit.cov_params("expected"), perfect.cov_params("observed"), rtol=1e-5, atol=1e-10)

    seen = np.bincount((frame["y"].to_numpy(int).reshape(-1, 4) - 1) @ [27, 9, 3, 1], minlength=81)
    assert fit.df == 81 - 1 - 7
    assert fit.g2 == pytest.approx(2 * seen[seen > 0] @ np.log(seen[seen > 0] / fitted[seen > 0]))
    assert fit.x2 == pytest.approx(np.sum((seen - fitted) ** 2 / fitted))


def test_one_state_is_independence():
    frame = simulate(200, 4)
    counts = frame["y"].value_counts()
    for options in {}, {"initial": "arm", "transition": "dose", "homogeneous": False}:
        fit = fit_of(frame, 1, **options)
        assert fit.n_params == 2
        assert fit.loglik == pytest.approx(counts @ np.log(counts / counts.sum()))
        assert (fit.paths() == "state1").all()
        assert_allclose(fit.wave_margins()["estimate"], np.tile(counts.sort_index() / counts.sum(), 4))
        assert "n_states=2" in str(fit.summary())


@pytest.mark.parametrize("method", ["em", "newton", "scoring"])
def test_every_method_reaches_the_maximum(method):
    frame = simulate(400, 4, missing=0.0)
    assert_allclose(
        fit_of(frame, transition="arm", method=method).params, fit_of(frame, transition="arm").params, atol=1e-5
    )


def test_results_do_not_depend_on_the_threads(threads):
    frame = simulate(12_000, 12, sizes=(3, 4))
    found = []
    for count in 1, 3:
        threads(count)
        fit = fit_of(frame, starts=2, items=["y", "z"], transition="arm")
        found.append([fit.params, fit.bse, fit.posterior(), fit.paths(), fit.residual_tests(), fit.wave_margins()])
    for one, many in zip(*found, strict=True):
        assert one.equals(many)


def test_hundreds_of_waves_and_of_items_do_not_underflow():
    frame = simulate(20, 1500, sizes=(5,), missing=0.0)
    fit = fit_of(frame)
    plain = PlainChain(fit.params, frame, 2)
    logs = np.log(plain.initial * plain.emissions[0])
    for moves, emissions in zip(plain.moves, plain.emissions[1:], strict=True):
        logs = np.logaddexp.reduce(logs[:, :, None] + np.log(moves), axis=1) + np.log(emissions)
    assert fit.loglik == pytest.approx(np.logaddexp.reduce(logs, axis=1).sum(), abs=1e-6)
    assert logs.max() < np.log(np.finfo(float).tiny)
    assert fit.bse.notna().all()

    rng = np.random.default_rng(0)
    states = rng.integers(2, size=(120, 1))
    answers = rng.integers(4, size=(120, 600)) * 2 + (rng.random((120, 600)) < 0.2 + 0.6 * states)
    wide = pd.DataFrame(answers).assign(id=np.arange(120) // 3, wave=np.arange(120) % 3)
    fit = fit_of(wide, items=None)
    assert fit.loglik / 120 < np.log(np.finfo(float).tiny)
    assert_array_equal(fit.paths().cat.codes, states.ravel())


def test_a_pickle_keeps_the_fit():
    fit = case_of("all").fit.with_covariance("observed")
    again = pickle.loads(pickle.dumps(fit))
    assert_series_equal(again.bse, fit.bse)
    assert_frame_equal(again.posterior(case_of("all").frame[:6]), fit.posterior()[:6])


def test_the_covariance_is_chosen_on_the_fit():
    fit = case_of("plain").fit
    with pytest.raises(mph.ModelError, match="with_covariance"):
        fit.estimate("observed")
    with pytest.raises(mph.MphError, match="cov_type"):
        fit.with_covariance("robust")
