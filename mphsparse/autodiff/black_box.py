"""A caller's black-box function of positive numbers, with first and second derivatives."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from mphsparse.errors import ModelError
from mphsparse.linalg.csr import Rows
from mphsparse.runtime.arrays import Floats
from mphsparse.runtime.memory import require_memory

_STEP = 2e-4  # relative; the fourth-order formulas below then err by about 1e-12
_FULL_HESSIAN = 100, 600  # the most inputs for a whole Hessian, without and with the caller's Jacobian
_KRYLOV = 12  # beyond that, the rank of its approximation


class NumericFunction:
    """`function`, checked at the point `start`.

    Without `jacobian` it is differentiated by a complex step, which is exact to rounding, if at `start` that agrees
    with finite differences; else by fourth-order finite differences.
    """

    def __init__(self, function: Callable[..., Any], jacobian: Callable[..., Any] | None, start: Floats) -> None:
        self._function, self._jacobian, k = function, jacobian, len(start)
        self._size: int | None = None
        value = self.values(start)
        if not np.isfinite(value).all():
            raise ModelError(
                f"The function returned NaN or infinity (in entry {np.isfinite(value).argmin()}) at the observed "
                "margins, with a small count in every empty cell. It must be finite for all positive counts."
            )
        self._size = len(value)
        self.rank = k if k <= _FULL_HESSIAN[jacobian is not None] else _KRYLOV
        # Data can sit where a derivative happens to be zero: look at a point near them.
        rng = np.random.default_rng(0)
        near = start * rng.uniform(0.99, 1.01, k)
        near = near if np.isfinite(self.values(near)).all() else start
        given = None if jacobian is None else self._given(near)
        self._sparse = sp.issparse(given)
        if self._sparse:
            self.pattern = Rows.from_scipy(given)
        else:
            require_memory(80 * len(value) * k, "The Jacobian of the function", "Pass a sparse jacobian=, or use M=.")
            self.pattern = Rows.regular(np.tile(np.arange(k), (len(value), 1)), k)
        direction = near * rng.uniform(-1, 1, k)
        slope, error = _central(lambda t: self.values(near + t * direction), _STEP)
        self._complex = given is None and self._complex_step_works(near, direction, slope, error)
        if given is not None and not _agree(given @ direction, slope, error, abs(given) @ near):
            raise ModelError("jacobian= is not the derivative of the function: it disagrees with finite differences.")

    def _call(self, x: Any) -> Any:
        with np.errstate(all="ignore"):
            value = self._function(x.copy())
        try:
            value = np.asarray(value, dtype=x.dtype if np.iscomplexobj(x) else None)
            value = value.astype(x.dtype, casting="unsafe" if value.dtype == object else "same_kind").reshape(-1)
        except (TypeError, ValueError):
            raise ModelError(f"The function must return real numbers, not {value!r}.") from None
        if self._size not in (None, len(value)):
            raise ModelError(f"The function returned {self._size} values at first, and then {len(value)}.")
        return value

    def values(self, x: Floats) -> Floats:
        """The function."""
        return self._call(x)

    def _complex_step_works(self, x: Floats, direction: Floats, slope: Floats, error: Floats) -> bool:
        with warnings.catch_warnings():
            warnings.simplefilter("error", np.exceptions.ComplexWarning)
            try:
                exact = self._call(x + 1e-20j * direction).imag * 1e20
            except Exception:  # the caller's code may refuse complex numbers in any way
                return False
        return _agree(exact, slope, error, np.abs(slope))

    def _given(self, x: Floats) -> Any:
        assert self._jacobian is not None
        with np.errstate(all="ignore"):
            J: Any = self._jacobian(x.copy())
        J = _canonical(J) if sp.issparse(J) else np.atleast_2d(np.asarray(J, dtype=float))
        if J.shape != (self._size, len(x)):
            raise ModelError(f"jacobian= returned the shape {J.shape}; expected {(self._size, len(x))}.")
        return J

    def jacobian(self, x: Floats) -> Floats:
        """The first derivatives, as the entries of `pattern`."""
        if self._jacobian is None:
            return np.column_stack([self._partial(x, j) for j in range(len(x))]).ravel()
        J = self._given(x)
        if not self._sparse:
            return (J.toarray() if sp.issparse(J) else J).ravel()
        J, rows = sp.csr_array(J), np.repeat(np.arange(len(self.pattern)), self.pattern.lengths)
        data = np.asarray(J[rows, self.pattern.indices]).ravel()
        if np.count_nonzero(data) != J.count_nonzero():
            raise ModelError("jacobian= changed its sparsity pattern. Keep its zeros as explicit entries.")
        return data

    def _partial(self, x: Floats, j: int) -> Floats:
        def moved(step: complex) -> Any:
            point = x.astype(type(step))
            point[j] += step
            return self._call(point)

        typical = float(x.mean())
        if self._complex:
            step = 1e-20 * float(x[j] or typical)
            return moved(1j * step).imag / step
        slope, error = _central(moved, _STEP * float(x[j])) if x[j] else (np.zeros(1), np.full(1, np.inf))
        if x[j] > 1e-2 * typical:
            return slope
        # A step in proportion to a tiny entry drowns in rounding, unless that entry stands alone under a log.
        step = _STEP * 0.1 * typical
        f = np.array([moved(n * step) for n in range(5)])
        with np.errstate(invalid="ignore"):
            forward = np.array([-25, 48, -36, 16, -3]) @ f / (12 * step)
            doubt = np.abs(np.array([1, -4, 6, -4, 1]) @ f) / step
            rounding = 1e-16 * np.maximum(np.abs(f[0]), typical * np.abs(forward)) / (_STEP * x[j] or 1.0)
        return np.where((doubt < error + rounding) | (x[j] == 0), forward, slope)

    def curvature(self, x: Floats, jacobian: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """E and d with E' diag(d) E = the Hessian of weights'function; for many inputs, its dominant part."""
        k, root = len(x), np.sqrt(np.abs(x))
        if not weights.any():
            return np.zeros((self.rank, k)), np.zeros(self.rank)
        gradient = self.pattern.with_data(jacobian).transposed_dot(weights)

        def times_hessian(v: Floats) -> Floats:
            step = 1e-6 / np.max(np.abs(v) / np.where(root > 0, root, np.inf), initial=1e-300)
            moved = self.pattern.with_data(self.jacobian(x + step * root * v)).transposed_dot(weights)
            return root * (moved - gradient) / step

        if self.rank == k:
            basis = np.eye(k)
            images = np.array([times_hessian(v) for v in basis])
        else:
            basis, images, rng = np.zeros((self.rank, k)), np.zeros((self.rank, k)), np.random.default_rng(0)
            for r in range(self.rank):
                v = root * rng.standard_normal(k)
                v = v / np.linalg.norm(v) * (1e-7 * np.linalg.norm(images[r - 1]) or 1.0) + images[r - 1]
                for _ in range(2):
                    v -= basis.T @ (basis @ v)
                basis[r] = v / np.linalg.norm(v)
                images[r] = times_hessian(basis[r])
        projected = np.nan_to_num(basis @ images.T, posinf=0.0, neginf=0.0)
        d, vectors = np.linalg.eigh((projected + projected.T) / 2)
        return vectors.T @ basis / np.where(root > 0, root, np.inf), d


def _canonical(J: Any) -> Any:
    J = sp.csr_array(J, dtype=float, copy=True)
    J.check_format(full_check=True)
    J.sum_duplicates()
    return J


def _central(f: Callable[[float], Floats], step: float) -> tuple[Floats, Floats]:
    """The derivative at zero, and a generous bound on its error."""
    with np.errstate(invalid="ignore"):
        near, far = (f(step) - f(-step)) / (2 * step), (f(2 * step) - f(-2 * step)) / (4 * step)
        return (4 * near - far) / 3, np.abs(near - far)


def _agree(a: Floats, b: Floats, error: Floats, size: Floats) -> bool:
    return bool((np.abs(a - b) <= error + 1e-6 * size + 1e-10 * size.max(initial=0.0)).all())
