"""Non-negative least squares, also where SciPy's `nnls` fails."""

from itertools import combinations

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from mphsparse import MphError
from mphsparse.inference.chi_bar import chi_bar_weights
from mphsparse.linalg.nonnegative import nonnegative_least_squares

NNLS = scipy.optimize.nnls


def out_of_steps(A, b, **_):
    raise RuntimeError("Maximum number of iterations reached.")


def spread_over_dependent_columns(A, b, **_):
    return (NNLS(A, b)[0] + NNLS(A[:, ::-1], b)[0][::-1]) / 2, 0.0


FAULTS = {
    "none": NNLS,
    "stops at once": lambda A, b, **_: (np.zeros(A.shape[1]), 0.0),
    "overshoots": lambda A, b, **_: (1.001 * NNLS(A, b)[0], 0.0),
    "ignores the bounds": lambda A, b, **_: (np.linalg.lstsq(A, b)[0], 0.0),
    "out of steps": out_of_steps,
    "spreads": spread_over_dependent_columns,
}


@pytest.fixture(params=FAULTS)
def faulty_nnls(request, monkeypatch):
    monkeypatch.setattr(scipy.optimize, "nnls", FAULTS[request.param])


def projection_by_enumeration(A, b):
    points = [np.zeros(len(b))]
    for size in range(1, len(A) + 1):
        for columns in combinations(range(A.shape[1]), size):
            x = np.linalg.lstsq(A[:, columns], b)[0]
            if (x >= 0).all():
                points.append(A[:, columns] @ x)
    return min(points, key=lambda point: np.linalg.norm(point - b))


@pytest.mark.parametrize("scale", [1.0, 1e-12])
def test_the_projection_on_a_cone_of_dependent_columns(faulty_nnls, scale):
    rng = np.random.default_rng(0)
    A = rng.uniform(size=(3, 8))
    targets = rng.standard_normal((60, 3))
    x = nonnegative_least_squares(A * scale, targets * scale)
    assert x.min() >= 0
    assert_allclose(x @ A.T, [projection_by_enumeration(A, b) for b in targets], atol=1e-9)
    assert_allclose(nonnegative_least_squares(A * scale, targets[0] * scale), x[0])


def test_the_weights_of_an_order_stated_by_all_its_pairs(faulty_nnls):
    """Four equally precise means have 1, 2, 3 or 4 levels with the chances 6, 11, 6 and 1 in 24 (Stirling numbers)."""
    D = np.array([first - second for first, second in combinations(np.eye(4), 2)])
    standard_error = 0.5 / np.sqrt(2000)
    assert_allclose(chi_bar_weights(D @ D.T, 2000, 0), np.array([6, 11, 6, 1]) / 24, atol=3 * standard_error)


def test_no_unchecked_answer_is_returned(monkeypatch):
    wrong = scipy.optimize.OptimizeResult(x=np.zeros(2), active_mask=np.zeros(2))
    monkeypatch.setattr(scipy.optimize, "nnls", out_of_steps)
    monkeypatch.setattr(scipy.optimize, "lsq_linear", lambda *_, **__: wrong)
    with pytest.raises(MphError, match="too nearly dependent"):
        nonnegative_least_squares(np.eye(2), np.ones(2))
