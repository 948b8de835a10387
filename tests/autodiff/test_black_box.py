"""Derivatives of a function that the tape cannot record."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import mphsparse as mph
from mphsparse.autodiff.black_box import NumericFunction
from tests import dense


@pytest.mark.parametrize(
    "function",
    [
        lambda m: np.log(m[0] / m[1]) - np.log(m[2] / m[3]),
        lambda m: math.log(m[0] * m[3]) - math.log(m[1] * m[2]),
        lambda m: np.abs(m[0] * m[3]) / np.abs(m[1] * m[2]) - 1,
    ],
    ids=["complex step", "refuses complex numbers", "not analytic"],
)
def test_numerical_derivatives_are_accurate(function):
    y = np.array([32.0, 18, 0.001, 38])
    fit, exact = mph.fit(y, mph.FunctionModel(function)), mph.fit(y, mph.MatrixModel(C=[1, -1, -1, 1]))
    assert_allclose(fit.fitted.to_array(), np.outer([50, 38.001], [32.001, 56]).ravel() / 88.001, rtol=1e-9)
    assert_allclose(fit.cov(), exact.cov(), atol=1e-8)


@pytest.mark.parametrize("form", ["complex", "real", "dense", "sparse"])
def test_a_function_of_many_cells_with_empty_ones(form):
    table = mph.Table.from_frame(mph.datasets.simulated_panel(60, 3, 5, drift=0.4))
    A = (lambda M: M[:4] - M[10:14])(dense.margin_matrix(table.shape, [[0], [1], [2]]))
    jacobians = {"dense": lambda m: A, "sparse": lambda m: sp.csr_array(A)}
    model = mph.FunctionModel(
        (lambda m: A @ np.abs(m) / m.sum()) if form == "real" else (lambda m: A @ m), jacobians.get(form)
    )
    assert mph.fit(table, model).g2 == pytest.approx(dense.linear_g2(table.to_array().ravel(), A), abs=1e-6)


def test_an_input_of_zero_has_a_derivative_when_the_others_are_negative():
    function = NumericFunction(lambda x: abs(x[1]) * x[0].real, None, np.array([1.0, -5.0]))
    assert function.jacobian(np.array([0.0, -5.0])) == pytest.approx([5, 0], abs=1e-8)
