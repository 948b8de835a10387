"""Coordinate descent for a quadratic with L1 penalties."""

from mphsparse.kernels.jit import kernel
from mphsparse.runtime.arrays import Floats


@kernel
def descend(H: Floats, gradient: Floats, penalty: Floats, x: Floats, sweeps: int) -> None:
    """Raise a concave quadratic less sum penalty |x|. H is minus its Hessian; `gradient` at x is kept up to date.

    This is the update of Evans and Forcina (2013), section 5, with the division by the curvature that it needs.
    """
    for _ in range(sweeps):
        for j in range(len(x)):
            pull = gradient[j] + H[j, j] * x[j]
            size = max(abs(pull) - penalty[j], 0.0) / H[j, j] if H[j, j] > 0.0 else 0.0
            change = (size if pull > 0.0 else -size) - x[j]
            if change != 0.0:
                x[j] = x[j] + change if size > 0.0 else 0.0
                for k in range(len(x)):
                    gradient[k] -= H[j, k] * change
