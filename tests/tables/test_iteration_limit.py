"""A fit that is stopped early describes the iterate at which it stopped."""

import pytest

import mphsparse as mph


@pytest.mark.parametrize("estimator", ["ml", "mdi"])
def test_the_steps_and_the_errors_are_those_of_the_fitted_table(estimator):
    with pytest.warns(mph.ConvergenceWarning, match="in 1 iterations"):
        fit = mph.fit([[20, 30], [5, 15]], mph.equal(mph.logits(0), mph.logits(1)), estimator=estimator, max_iter=1)
    assert (fit.n_iter, len(fit.history)) == (1, 2)
