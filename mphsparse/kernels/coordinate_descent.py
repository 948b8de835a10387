"""Coordinate descent for a quadratic with L1 penalties."""

from mphsparse.kernels.jit import kernel
from mphsparse.runtime.arrays import Floats


@kernel
def descend(H: Floats, gradient: Floats, penalty: Floats, x: Floats, sweeps: int) -> None:
    """Raise a concave quadratic less sum penalty |x|, by maximizing over one coordinate at a time.

    This is the update of Evans and Forcina (2013), section 5, with the division by the curvature that it needs.

    Parameters
    ----------
    H : (n, n), read
        Minus the Hessian of the quadratic; symmetric.
    gradient : (n,), updated
        The gradient of the quadratic at x.
    penalty : (n,), read
        The weight of each |x[j]|; not negative.
    x : (n,), updated
        The point. A coordinate that is shrunk away becomes exactly zero.
    sweeps : int
        How often each coordinate is visited.
    """
    for _ in range(sweeps):
        for j in range(len(x)):
            pull = gradient[j] + H[j, j] * x[j]  # the gradient if x[j] were zero
            size = max(abs(pull) - penalty[j], 0.0) / H[j, j] if H[j, j] > 0.0 else 0.0
            change = (size if pull > 0.0 else -size) - x[j]
            if change != 0.0:
                x[j] = x[j] + change if size > 0.0 else 0.0
                for k in range(len(x)):
                    gradient[k] -= H[j, k] * change
