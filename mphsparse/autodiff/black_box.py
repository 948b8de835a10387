"""A caller's black-box function of positive numbers, with first and second derivatives."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from mphsparse.errors import ModelError
from mphsparse.linalg.csr import Rows
from mphsparse.runtime.arrays import TINY_DIVISOR, Floats
from mphsparse.runtime.memory import require_memory

# First derivatives. The steps are relative to the entry that moves.
_STEP = 2e-4  # the fourth-order formulas below then err by about 1e-12
_COMPLEX_STEP = 1e-20  # a complex step subtracts nothing, so it can be small enough for its square to vanish
_TINY_ENTRY = 1e-2  # of the mean entry; a step in proportion to an entry below this may drown in rounding
_FORWARD_SCALE = 0.1  # of the mean entry; a tiny entry also takes forward steps, as if it were this large
_ROUNDING = 1e-16  # about the relative error of one value of the function
_FORWARD_WEIGHTS = np.array([-25, 48, -36, 16, -3])  # over 12 steps, the fourth-order forward difference
_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1])  # on the same five points, zero for a cubic: it gauges the error

# The checks that are made once, against finite differences.
_NEARBY = (0.99, 1.01)  # the range of the factors that move the start off any special point, yet keep it typical
_AGREE_OWN = 1e-6  # of a derivative's own size: well above the error of the differences, and below that of a mistake
_AGREE_LARGEST = 1e-10  # of the largest derivative: the rounding that is allowed in one that should be zero

# Second derivatives. Each column of a Hessian costs one Jacobian, so the caps trade time against exact curvature.
_MOST_INPUTS_FOR_HESSIAN = 100  # where the Jacobian is itself numerical
_MOST_INPUTS_FOR_HESSIAN_WITH_JACOBIAN = 600
_KRYLOV_RANK = 12  # of the approximate Hessian, with more inputs than that
_HESSIAN_STEP = 1e-6  # relative; about the root of the Jacobian's error, which balances that against truncation
_KRYLOV_NOISE = 1e-7  # relative; the random part of each new vector, which is what is left if the Krylov space ends

_BYTES_PER_DERIVATIVE = 80  # an allowance for one entry of a dense Jacobian, with its copies on the tape


class _Slope(NamedTuple):
    """A derivative by finite differences, and a generous bound on its error."""

    value: Floats
    error: Floats

    def agrees_with(self, other: Floats, size: Floats) -> bool:
        """Whether another derivative is the same, but for the error. `size` is the scale of each entry."""
        allowed = self.error + _AGREE_OWN * size + _AGREE_LARGEST * size.max(initial=0.0)
        return bool((np.abs(other - self.value) <= allowed).all())


class NumericFunction:
    """`function`, checked at the point `start`.

    Without `jacobian` it is differentiated by a complex step, which is exact to rounding, if near `start` that agrees
    with finite differences; else by fourth-order finite differences.

    `pattern` has the entries of the Jacobian that can be other than zero. `rank` is the number of rows of the
    matrix E that `curvature` returns.
    """

    def __init__(self, function: Callable[..., Any], jacobian: Callable[..., Any] | None, start: Floats) -> None:
        self._function = function
        self._jacobian = jacobian
        self._size: int | None = None  # the number of values, once a call has shown it
        self._size = len(self._finite_values(start))

        n_inputs = len(start)
        most_inputs = _MOST_INPUTS_FOR_HESSIAN if jacobian is None else _MOST_INPUTS_FOR_HESSIAN_WITH_JACOBIAN
        self.rank = n_inputs if n_inputs <= most_inputs else _KRYLOV_RANK

        # Data can sit where a derivative happens to be zero: look at a point near them.
        rng = np.random.default_rng(0)
        near = start * rng.uniform(*_NEARBY, n_inputs)
        if not np.isfinite(self.values(near)).all():
            near = start
        given = None if jacobian is None else self._given_jacobian(near)
        self._sparse = sp.issparse(given)
        self.pattern = Rows.from_scipy(given) if self._sparse else _dense_pattern(self._size, n_inputs)

        # One random direction tests all the derivatives at once.
        direction = near * rng.uniform(-1, 1, n_inputs)
        slope = _central_difference(lambda t: self.values(near + t * direction), _STEP)
        self._complex = given is None and self._complex_step_works(near, direction, slope)
        if given is not None and not slope.agrees_with(given @ direction, size=abs(given) @ near):
            raise ModelError("jacobian= is not the derivative of the function: it disagrees with finite differences.")

    def values(self, x: Floats) -> Floats:
        """The function's values, as a vector of the type of `x`, which may be complex."""
        with np.errstate(all="ignore"):
            value = self._function(x.copy())  # the caller's code may write to its argument
        try:
            value = np.asarray(value, dtype=x.dtype if np.iscomplexobj(x) else None)
            value = value.astype(x.dtype, casting="unsafe" if value.dtype == object else "same_kind").reshape(-1)
        except (TypeError, ValueError):
            raise ModelError(f"The function must return real numbers, not {value!r}.") from None
        if self._size not in (None, len(value)):
            raise ModelError(f"The function returned {self._size} values at first, and then {len(value)}.")
        return value

    def _finite_values(self, start: Floats) -> Floats:
        """The values at the start, where they must be finite."""
        value = self.values(start)
        if not np.isfinite(value).all():
            raise ModelError(
                f"The function returned NaN or infinity (in entry {np.isfinite(value).argmin()}) at the observed "
                "margins, with a small count in every empty cell. It must be finite for all positive counts."
            )
        return value

    def _complex_step_works(self, x: Floats, direction: Floats, slope: _Slope) -> bool:
        """Whether the function takes complex numbers, and their imaginary part gives the `slope` along `direction`."""
        with warnings.catch_warnings():
            warnings.simplefilter("error", np.exceptions.ComplexWarning)
            try:
                exact = self.values(x + 1j * _COMPLEX_STEP * direction).imag * (1 / _COMPLEX_STEP)
            except Exception:  # the caller's code may refuse complex numbers in any way
                return False
        return slope.agrees_with(exact, size=np.abs(slope.value))

    def _given_jacobian(self, x: Floats) -> Any:
        """The caller's Jacobian, checked: a dense matrix, or a CSR one without duplicates."""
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
        J = self._given_jacobian(x)
        if not self._sparse:
            return (J.toarray() if sp.issparse(J) else J).ravel()
        J = sp.csr_array(J)
        rows = np.repeat(np.arange(len(self.pattern)), self.pattern.lengths)
        data = np.asarray(J[rows, self.pattern.indices]).ravel()
        if np.count_nonzero(data) != J.count_nonzero():
            raise ModelError("jacobian= changed its sparsity pattern. Keep its zeros as explicit entries.")
        return data

    def _partial(self, x: Floats, j: int) -> Floats:
        """The numerical derivative of every value with respect to input j."""

        def moved(step: complex) -> Floats:
            point = x.astype(type(step))
            point[j] += step
            return self.values(point)

        entry = float(x[j])
        typical = float(x.mean())
        if self._complex:
            step = _COMPLEX_STEP * (entry or typical)
            return moved(1j * step).imag / step
        if entry != 0 and entry > _TINY_ENTRY * typical:
            return _central_difference(moved, _STEP * entry).value
        return _derivative_at_tiny_entry(moved, entry, typical)

    def curvature(self, x: Floats, jacobian: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """E and d with E' diag(d) E = the Hessian of weights'function; for many inputs, its dominant part.

        The Hessian is scaled on both sides by the roots of x, which for counts are their standard deviations.
        """
        n_inputs = len(x)
        if not weights.any():
            return np.zeros((self.rank, n_inputs)), np.zeros(self.rank)
        root = np.sqrt(np.abs(x))
        divisor = np.where(root > 0, root, np.inf)  # an input at zero gets no curvature
        gradient = self.pattern.with_data(jacobian).transposed_dot(weights)

        def times_hessian(v: Floats) -> Floats:
            """The scaled Hessian times v, by a forward difference of the gradient."""
            step = _HESSIAN_STEP / np.max(np.abs(v) / divisor, initial=TINY_DIVISOR)
            moved = self.pattern.with_data(self.jacobian(x + step * root * v)).transposed_dot(weights)
            return root * (moved - gradient) / step

        if self.rank == n_inputs:
            basis = np.eye(n_inputs)
            images = np.array([times_hessian(v) for v in basis])
        else:
            basis, images = _krylov_basis(times_hessian, root, self.rank)
        projected = np.nan_to_num(basis @ images.T, posinf=0.0, neginf=0.0)
        d, vectors = np.linalg.eigh((projected + projected.T) / 2)
        return vectors.T @ basis / divisor, d


def _dense_pattern(n_values: int, n_inputs: int) -> Rows:
    """The pattern in which every value depends on every input."""
    n_bytes = _BYTES_PER_DERIVATIVE * n_values * n_inputs
    require_memory(n_bytes, "The Jacobian of the function", "Pass a sparse jacobian=, or use M=.")
    return Rows.regular(np.tile(np.arange(n_inputs), (n_values, 1)), n_inputs)


def _canonical(J: Any) -> sp.csr_array:
    """A checked CSR copy of a sparse matrix. It keeps explicit zeros, which belong to the pattern."""
    J = sp.csr_array(J, dtype=float, copy=True)
    J.check_format(full_check=True)
    J.sum_duplicates()
    return J


def _central_difference(f: Callable[[float], Floats], step: float) -> _Slope:
    """The derivative at zero to fourth order, by Richardson's extrapolation from one step and from two."""
    with np.errstate(invalid="ignore"):
        near = (f(step) - f(-step)) / (2 * step)
        far = (f(2 * step) - f(-2 * step)) / (4 * step)
        return _Slope(value=(4 * near - far) / 3, error=np.abs(near - far))


def _derivative_at_tiny_entry(moved: Callable[[float], Floats], entry: float, typical: float) -> Floats:
    """The derivative of `moved` at zero, where it moves an input that is far below the `typical` one.

    A step in proportion to a tiny entry drowns in rounding, unless that entry stands alone under a log. So larger
    steps are tried too, forward only to keep the entry positive, and each value takes the one that errs less.
    """
    central = _central_difference(moved, _STEP * entry) if entry else None
    step = _STEP * _FORWARD_SCALE * typical
    values = np.array([moved(n * step) for n in range(len(_FORWARD_WEIGHTS))])
    with np.errstate(invalid="ignore"):
        forward = _FORWARD_WEIGHTS @ values / (12 * step)
        if central is None:
            return forward
        forward_error = np.abs(_FOURTH_DIFFERENCE @ values) / step
        size = np.maximum(np.abs(values[0]), typical * np.abs(forward))
        central_rounding = _ROUNDING * size / (_STEP * entry or 1.0)
    return np.where(forward_error < central.error + central_rounding, forward, central.value)


def _krylov_basis(times_matrix: Callable[[Floats], Floats], scale: Floats, rank: int) -> tuple[Floats, Floats]:
    """`rank` orthonormal rows that span a Krylov space of a symmetric matrix, and the matrix times each.

    The space begins at a random vector whose entries have the sizes `scale`.
    """
    rng = np.random.default_rng(0)
    basis = np.zeros((rank, len(scale)))
    images = np.zeros((rank, len(scale)))
    last_image = np.zeros(len(scale))
    for row in range(rank):
        noise = scale * rng.standard_normal(len(scale))
        noise_length = _KRYLOV_NOISE * np.linalg.norm(last_image) or 1.0
        v = noise / np.linalg.norm(noise) * noise_length + last_image
        for _ in range(2):  # the second pass of Gram-Schmidt removes what rounding left of the first
            v -= basis.T @ (basis @ v)
        basis[row] = v / np.linalg.norm(v)
        images[row] = times_matrix(basis[row])
        last_image = images[row]
    return basis, images
