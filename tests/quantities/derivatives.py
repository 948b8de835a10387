"""Compare a quantity with a formula on the array of counts."""

import numpy as np
from numpy.testing import assert_allclose

import mphsparse as mph
from mphsparse.models.compiled import compile_model
from tests import dense

Y = np.random.default_rng(5).poisson(20, (3, 4, 2)) + 1.0
TABLE = mph.Table.from_array(Y, ["a", "b", "g"])


def check_quantity(quantity, formula, table=TABLE):
    """Its value and standard error against a formula on the array, and its second derivatives against differences."""
    y = table.to_array()
    found = mph.fit(table, mph.saturated()).estimate(quantity)
    J = dense.jacobian(lambda m: np.ravel(formula(m.reshape(y.shape))), y.ravel())
    assert_allclose(found["estimate"], np.ravel(formula(y)), atol=1e-12)
    assert_allclose(found["se"] ** 2, J**2 @ y.ravel(), atol=1e-12)
    compiled, rng = compile_model(table, mph.zero(quantity)), np.random.default_rng(0)
    mu = compiled.layout.to_scipy() @ y.ravel()
    weights, step = rng.standard_normal(len(found)), 1e-5 * mu * rng.standard_normal(len(mu))
    _, F, d, _ = compiled.program.expand(mu, weights)
    E = F.to_scipy()[len(found) :]
    up, down = (compiled.program.linearize(mu + s)[1].transposed_dot(weights) for s in (step, -step))
    assert_allclose(E.T @ (d * (E @ step)), (up - down) / 2, atol=1e-7 * np.abs(up - down).max())
