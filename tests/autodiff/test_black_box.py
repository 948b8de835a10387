"""Numerical derivatives at awkward points."""

import numpy as np
from numpy.testing import assert_allclose

from mphsparse.autodiff.black_box import NumericFunction


def test_an_input_of_zero_has_a_derivative_when_the_others_are_negative():
    function = NumericFunction(lambda x: abs(x[1]) * x[0].real, None, np.array([1.0, -5.0]))
    assert_allclose(function.jacobian(np.array([0.0, -5.0])), [5, 0], atol=1e-8)
