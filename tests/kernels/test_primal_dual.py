"""The cell updates against their plain NumPy twins."""

import numpy as np
from numpy.testing import assert_allclose

from mphsparse.kernels import primal_dual


def test_cell_updates():
    rng = np.random.default_rng(0)
    y, (cost, m, z, W), (w, dm, dz) = rng.poisson(1, 50) * 1.0, rng.random((4, 50)), rng.standard_normal((3, 50))
    seen, slack, (target, c, out) = y > 0, cost - w, np.empty((3, 50))
    errors = (np.abs(y - m * slack) / np.maximum(y, m))[seen].max(), -slack[~seen].min()
    assert_allclose(
        primal_dual.residuals(y, cost, m, z, w), [*errors, m[~seen] @ np.abs(slack[~seen]), m[~seen] @ z[~seen]]
    )
    primal_dual.aim(y, 0.1, cost, m, w, W, dm, dz, 0.5, target, c)
    assert_allclose(target, np.where(seen, y, 0.1) - 0.5 * dm * dz)
    assert_allclose(c, W * (target / m - slack))
    assert_allclose(primal_dual.complete(target, m, z, dm, out), [(-dm / m).max(), (-out / z).max()])
    assert_allclose(z * dm + m * out, target - m * z)
    assert_allclose(primal_dual.moved(m, dm, 0.3), m + 0.3 * dm)
    assert_allclose(
        primal_dual.complementarity_after(y, m, z, dm, dz, 0.3, 0.7), ((m + 0.3 * dm) * (z + 0.7 * dz))[~seen].sum()
    )
