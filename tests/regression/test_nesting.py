"""The check of nesting, and the lasso's guard of its unpenalized parameters."""

import pytest

import mphsparse as mph

DATA = mph.datasets.simulated_visits(200, 4, 3).dropna()


def fit(formula, kind="global", data=DATA):
    return mph.regress(data, {mph.logits("y", kind=kind): mph.shared(formula)})


@pytest.mark.parametrize(("formula", "kind"), [("dose", "global"), ("time", "local"), ("offset(dose / 9)", "global")])
def test_models_that_are_not_nested(formula, kind):
    small = fit(formula, kind)
    large = fit("time * arm + age")
    with pytest.raises(mph.ModelError, match="not nested"):
        small.test(against=large)
    with pytest.warns(mph.CalibrationWarning, match="not nested"):
        assert small.compare(large).statistic == pytest.approx(2 * (large.loglik - small.loglik))


def test_nested_models_pass_in_any_coding():
    assert fit("wave").compare(fit("C(wave)")).df == 2
    assert fit("1", "local").compare(fit("age")).df == 1
    assert fit("age", "local").compare(mph.regress(DATA, {mph.logits("y"): "age"})).df == 1


def test_rows_in_another_order_are_checked_only_by_name():
    shuffled = DATA.sample(frac=1, random_state=0)
    assert fit("wave").compare(fit("wave + age", data=shuffled)).df == 1
    with pytest.warns(mph.CalibrationWarning, match="could not be checked"):
        fit("wave").compare(fit("C(wave)", data=shuffled))


@pytest.mark.parametrize("strength", [None, 1.0])
def test_an_unpenalized_parameter_does_not_run_off_in_silence(strength):
    data = DATA.assign(y=(DATA["y"] > 1).astype(int), z=(DATA["y"] > 2).astype(int))
    model = {mph.logits("y"): "age + time", mph.logits("z"): "age", mph.log_odds_ratios("y", "z"): "1"}
    with pytest.raises((mph.SeparationError, mph.BoundaryWarning), match="log_or"):
        mph.regress(data, model, penalty=mph.Lasso(strength, n_strengths=4))
