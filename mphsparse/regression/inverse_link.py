"""A complete parameterization eta = C log(M pi), prepared so that the kernels can find pi from eta.

Newton's method inverts any such link. Many links can be inverted faster, one entry of eta at a time. In a 2 x 2 table,
for example, one logit fixes the row totals, the other fixes the column totals, and the odds ratio then fixes one cell,
from which the other three follow by subtraction. `_plan_steps` looks for such a sequence.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mphsparse.errors import ModelError, TooLargeError
from mphsparse.linalg.csr import Rows
from mphsparse.runtime.arrays import Bools, Floats, Ints

MOST_CELLS = 1024  # joint levels of the responses; each subject needs all their probabilities

_CONTRAST_ROUNDING = 1e-10  # of the sum of a row of C, whose entries may be fractions such as 1/3
_RANK_ROUNDING = 1e-9  # of a singular value of d eta / d pi, at a table whose entries are all near one
# Each cell has a random key below this, and a set of cells is known by the sum of its keys. So large a range makes a
# coincidence most unlikely, and the sum of `MOST_CELLS` keys still fits in 63 bits.
_KEY_RANGE = 2**52
# The sums of cells are vectors of zeros and ones, so a squared distance or a coefficient below this is rounding.
_SPAN_ROUNDING = 1e-7
_COEFFICIENT_DIGITS = 9  # rounding to these makes whole coefficients exact

Combination = list[tuple[int, float]]  # of sums that are known already, as (row, coefficient)


class Steps(NamedTuple):
    """The sequence that `kernels.link_sequential.sequential` follows. Its rows are those of `InverseLink.M`.

    Step j has one unknown. Each of its rows is a combination of earlier rows, plus or minus that unknown. The last
    rows are the cells, which are combinations alone.
    """

    starts: Ints  # step j fixes the rows starts[j]:starts[j + 1]
    sides: Ints  # the rows, ordered so that within a step those of positive sign come first
    sign: Floats  # for each row, the coefficient of its step's unknown; zero for the total and the cells
    term_ptr: Ints  # with the next two, each row's combination of earlier rows, in CSR form
    term_row: Ints
    term_coef: Floats
    turn: Floats  # step j's entry of eta is turn[j] times the sum of sign log(row)

    def sources(self, begin: int, end: int) -> Ints:
        """The rows that the rows begin..end are combinations of."""
        return self.term_row[self.term_ptr[begin] : self.term_ptr[end]]


@dataclass(frozen=True, eq=False)
class InverseLink:
    """The link, in the form that the kernels take."""

    M: Rows  # a first row of ones, then the sums under the logs, then the cells
    C: Rows  # with a column for each of those rows
    steps: Steps | None  # if the link can be inverted in steps, as with binary responses or global logits
    order: Ints  # the entry of eta that each step meets

    @property
    def n_cells(self) -> int:
        """The number of joint levels."""
        return self.M.width

    def eta(self, pi: Floats) -> Floats:
        """The parameters of a table."""
        return self.C.dot(np.log(self.M.dot(pi)))

    @property
    def is_cumulative(self) -> bool:
        """Whether eta_j is the logit of a cell beyond j, as it is for one response. A random table tells."""
        pi = np.random.default_rng(0).uniform(0.5, 1.5, self.n_cells)
        below = np.cumsum(pi)[:-1]
        return bool(np.abs(self.eta(pi) - np.log((pi.sum() - below) / below)).max() < _CONTRAST_ROUNDING)

    def uses(self, group: Ints, n_groups: int) -> Bools:
        """Which linear predictors each row of M depends on, so that the kernel can skip derivatives that are zero."""
        steps = self.steps
        assert steps is not None
        uses = np.zeros((len(self.M), n_groups), bool)
        for j, predictor in enumerate(group[self.order].tolist()):
            begin, end = steps.starts[j : j + 2]
            uses[begin:end] = uses[steps.sources(begin, end)].any(axis=0)
            if predictor >= 0:
                uses[begin:end, predictor] = True
        for cell_row in range(steps.starts[-1], len(uses)):
            uses[cell_row] = uses[steps.sources(cell_row, cell_row + 1)].any(axis=0)
        return uses


def require_few_cells(n_cells: int) -> None:
    """Refuse responses with too many joint levels, or with only one."""
    if not 1 < n_cells <= MOST_CELLS:
        error = TooLargeError if n_cells > 1 else ModelError
        raise error(f"The responses have {n_cells:,} joint levels. A regression takes from 2 to {MOST_CELLS:,}.")


def inverse_link(M: sp.csr_array, C: sp.csr_array, typical: Floats) -> InverseLink:
    """Check that M and C give a complete parameterization, and prepare it. `typical` is a likely table."""
    n_cells = M.shape[1]
    require_few_cells(n_cells)
    _require_complete(M, C)

    order = np.argsort(np.diff(C.indptr), kind="stable")  # logits first, and then ever higher interactions
    steps = None
    plan = _plan_steps(M, C, order, typical)
    if plan is not None:
        rows, steps = plan
        M = M[rows]
        C = _contrasts_of(steps)[np.argsort(order)]

    M = sp.vstack([sp.csr_array(np.ones((1, n_cells))), M, sp.eye_array(n_cells)], format="csr")
    shifted_C = Rows.of(C.indptr, C.indices + 1, C.data, M.shape[0])  # past the row of ones
    return InverseLink(Rows.from_scipy(M), shifted_C, steps, order)


def _require_complete(M: sp.csr_array, C: sp.csr_array) -> None:
    """Refuse an eta that does not determine the table. The rank is that at a random table."""
    t = M.shape[1]
    row_sums = np.abs(C.sum(axis=1))
    if C.shape[0] != t - 1 or row_sums.max() > _CONTRAST_ROUNDING:
        raise ModelError(
            f"The parameterization is not complete: {t} cells need {t - 1} contrasts, each a row of C that sums to "
            f"zero, but C has {C.shape[0]} rows, with sums up to {row_sums.max(initial=0):g}."
        )

    pi = np.random.default_rng(0).uniform(0.5, 1.5, t)
    jacobian = C @ sp.diags_array(1 / (M @ pi)) @ M
    rank = np.linalg.matrix_rank(jacobian.toarray(), _RANK_ROUNDING)
    if rank < t - 1:
        raise ModelError(
            f"The parameterization is not complete and hierarchical: eta fixes only {rank} of the {t - 1} free "
            "probabilities. Each interaction must be defined exactly once, in the first margin that holds it."
        )


def _contrasts_of(steps: Steps) -> sp.csr_array:
    """C with a row for each step, and a column for each row of the steps."""
    end = steps.starts[-1]
    coefficients = steps.sign[1:end] * np.repeat(steps.turn, np.diff(steps.starts))
    return sp.csr_array((coefficients, np.arange(end - 1), steps.starts - 1))


class _KnownSums:
    """Sums of cells in the order in which they become known, each as a combination of earlier ones.

    Row 0 is the total. A sum is sought first as a known one or a difference of two, which is the cheapest for the
    kernel, and only then in the span of the independent ones.
    """

    def __init__(self, n_cells: int) -> None:
        self._cell_keys = np.random.default_rng(0).integers(1, _KEY_RANGE, n_cells)
        self.combinations: list[Combination] = [[]]
        self._keys = [int(self._cell_keys.sum())]
        self._row_of_key = {self._keys[0]: 0}

        # Gram-Schmidt on the independent sums: `_orthonormal` is `_in_independent` times those sums.
        self._independent = [0]
        self._orthonormal = np.zeros((n_cells, n_cells))
        self._orthonormal[0] = n_cells**-0.5
        self._in_independent = np.zeros((n_cells, n_cells))
        self._in_independent[0, 0] = n_cells**-0.5

    def __len__(self) -> int:
        return len(self._keys)

    def key(self, cells: Ints) -> int:
        """The number by which a set of cells is known. That of a disjoint union is the sum of its parts' keys."""
        return int(self._cell_keys[cells].sum())

    def add(self, key: int, combination: Combination) -> None:
        """Make a sum the next row."""
        self._row_of_key.setdefault(key, len(self))
        self._keys.append(key)
        self.combinations.append(combination)

    def as_difference(self, key: int, first: int) -> Combination | None:
        """A sum as a known one, or as a known one less another from row `first` on; None if it is neither."""
        if key in self._row_of_key:
            return [(self._row_of_key[key], 1.0)]
        for row in reversed(range(first, len(self))):
            union = key + self._keys[row]
            if union in self._row_of_key:
                return [(self._row_of_key[union], 1.0), (row, -1.0)]
        return None

    def in_span(self, cells: Ints) -> Combination | None:
        """A sum as a combination of the independent ones; None if it is not one."""
        along, distance_squared = self._project(cells)
        if distance_squared >= _SPAN_ROUNDING:
            return None
        coefficients = self._coefficients(along)
        used = np.flatnonzero(np.abs(coefficients) > _SPAN_ROUNDING)
        return [(self._independent[j], round(coefficients[j], _COEFFICIENT_DIGITS)) for j in used]

    def extend_span(self, cells: Ints) -> bool:
        """Count the sum that will be the next row among the independent ones. False if it is not independent."""
        along, distance_squared = self._project(cells)
        if distance_squared < _SPAN_ROUNDING:
            return False
        n = len(self._independent)
        distance = np.sqrt(distance_squared)
        residual = -along @ self._orthonormal[:n]
        residual[cells] += 1.0
        self._orthonormal[n] = residual / distance
        self._in_independent[n, : n + 1] = np.append(-self._coefficients(along), 1.0) / distance
        self._independent.append(len(self))
        return True

    def _project(self, cells: Ints) -> tuple[Floats, float]:
        """A sum's coordinates on the orthonormal vectors, and its squared distance from their span."""
        along = self._orthonormal[: len(self._independent), cells].sum(axis=1)
        return along, len(cells) - along @ along

    def _coefficients(self, along: Floats) -> Floats:
        """Those coordinates as coefficients of the independent sums."""
        n = len(along)
        return along @ self._in_independent[:n, :n]


class _Planner:
    """Builds `Steps`, one entry of eta at a time."""

    def __init__(self, M: sp.csr_array, typical: Floats) -> None:
        self._n_cells = M.shape[1]
        self._cells = np.split(M.indices, M.indptr[1:-1])  # of each row of M
        self._typical_sums = M @ typical
        self._known = _KnownSums(self._n_cells)
        self.rows_of_M: list[int] = []  # for each row of the steps
        self._starts = [1]
        self._sign = [0.0]
        self._turn: list[float] = []

    def add_step(self, contrast: dict[int, float]) -> bool:
        """Add the step that meets one contrast, given as {row of M: 1 or -1}. False if it does not fit the form.

        It fits if one of its sums is a new unknown, and every other follows from that. Those on the unknown's side of
        the contrast must rise with it one for one, and the others fall, so that the contrast is monotone in it.
        """
        smallest_first = sorted(contrast, key=lambda row: self._typical_sums[row])
        waiting = {row: self._known.key(self._cells[row]) for row in smallest_first}
        unknown = smallest_first[0]  # the smallest sum would lose the most digits if it were found by subtraction
        if not self._known.extend_span(self._cells[unknown]):
            return False
        self._add_row(unknown, waiting.pop(unknown), [], sign=1.0)

        while waiting:
            row, combination = self._next_row(waiting)
            if combination is None:
                return False
            sign = self._slope(combination)
            if sign != contrast[row] * contrast[unknown]:
                return False
            self._add_row(row, waiting.pop(row), combination, sign)

        self._starts.append(len(self._sign))
        self._turn.append(contrast[unknown])
        return True

    def _next_row(self, waiting: dict[int, int]) -> tuple[int, Combination | None]:
        """The first waiting row that is a difference of known sums; failing that, the first, by any combination."""
        for row, key in waiting.items():
            difference = self._known.as_difference(key, first=self._starts[-1])
            if difference is not None:
                return row, difference
        row = next(iter(waiting))
        return row, self._known.in_span(self._cells[row])

    def _slope(self, combination: Combination) -> float:
        """How a combination moves with the unknown of the current step."""
        return sum(coefficient * self._sign[row] for row, coefficient in combination if row >= self._starts[-1])

    def _add_row(self, row_of_M: int, key: int, combination: Combination, sign: float) -> None:
        self._known.add(key, combination)
        self.rows_of_M.append(row_of_M)
        self._sign.append(sign)

    def finish(self) -> Steps:
        """Add the cells, which the steps have determined, and pack everything into arrays."""
        known = self._known
        for cell in np.arange(self._n_cells)[:, None]:
            key = known.key(cell)
            known.add(key, known.as_difference(key, first=len(known)) or known.in_span(cell) or [])

        sign = np.array(self._sign + [0.0] * self._n_cells)
        step_of_row = np.searchsorted(self._starts, np.arange(len(sign)), side="right")
        terms = [term for combination in known.combinations for term in combination]
        return Steps(
            starts=np.array(self._starts),
            sides=np.lexsort([-sign, step_of_row]),
            sign=sign,
            term_ptr=np.cumsum([0, *map(len, known.combinations)]),
            term_row=np.array([row for row, _ in terms]),
            term_coef=np.array([coefficient for _, coefficient in terms]),
            turn=np.array(self._turn),
        )


def _plan_steps(M: sp.csr_array, C: sp.csr_array, order: Ints, typical: Floats) -> tuple[list[int], Steps] | None:
    """The rows of M in the order of the steps, and the steps; None if some entry of eta does not fit the form."""
    is_ratio_of_sums = (M.data == 1).all() and (np.abs(C.data) == 1).all()
    if not is_ratio_of_sums:
        return None
    planner = _Planner(M, typical)
    for j in order.tolist():
        entries = slice(C.indptr[j], C.indptr[j + 1])
        contrast = dict(zip(C.indices[entries].tolist(), C.data[entries].tolist(), strict=True))
        if not planner.add_step(contrast):
            return None
    return planner.rows_of_M, planner.finish()
