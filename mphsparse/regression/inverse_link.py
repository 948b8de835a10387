"""A complete parameterization eta = C log(M pi), prepared so that the kernels can find pi from eta."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from mphsparse.errors import ModelError, TooLargeError
from mphsparse.linalg.csr import Rows
from mphsparse.runtime.arrays import Bools, Floats, Ints

MOST_CELLS = 1024  # joint levels of the responses; each subject needs all their probabilities
_HASH = 2**52


@dataclass(frozen=True, eq=False)
class InverseLink:
    """`M` has a first row of ones, then the sums under the logs, then the cells; `C` matches it.

    `steps` is the form that `kernels.subjects.sequential` takes, and `order` the entry of eta that each step meets.
    They exist where each entry in turn fixes one more unknown, as with binary responses or global logits.
    """

    M: Rows
    C: Rows
    steps: tuple[Any, ...] | None
    order: Ints

    @property
    def n_cells(self) -> int:
        """The number of joint levels."""
        return self.M.width

    def eta(self, pi: Floats) -> Floats:
        """The parameters of a table."""
        return self.C.dot(np.log(self.M.dot(pi)))

    def uses(self, group: Ints, n_groups: int) -> Bools:
        """Which linear predictors each row of M depends on."""
        assert self.steps is not None
        starts, _, _, term_ptr, term_row, *_ = self.steps
        uses = np.zeros((len(self.M), n_groups), bool)
        for j, g in enumerate(group[self.order].tolist()):
            begin, end = starts[j : j + 2]
            uses[begin:end] = uses[term_row[term_ptr[begin] : term_ptr[end]]].any(axis=0) | (np.arange(n_groups) == g)
        for row in range(starts[-1], len(uses)):
            uses[row] = uses[term_row[term_ptr[row] : term_ptr[row + 1]]].any(axis=0)
        return uses


def require_few_cells(n_cells: int) -> None:
    """Refuse responses with too many joint levels."""
    if not 1 < n_cells <= MOST_CELLS:
        error = TooLargeError if n_cells > 1 else ModelError
        raise error(f"The responses have {n_cells:,} joint levels. A regression takes from 2 to {MOST_CELLS:,}.")


def inverse_link(M: Any, C: Any, typical: Floats) -> InverseLink:
    """Check that CSR matrices give a complete parameterization, and prepare it. `typical` is a likely table."""
    t = M.shape[1]
    require_few_cells(t)
    if C.shape[0] != t - 1 or np.abs(C.sum(axis=1)).max() > 1e-10:
        raise ModelError(
            f"The parameterization is not complete: {t} cells need {t - 1} contrasts, each a row of C that sums to "
            f"zero, but C has {C.shape[0]} rows, with sums up to {np.abs(C.sum(axis=1)).max(initial=0):g}."
        )
    pi = np.random.default_rng(0).uniform(0.5, 1.5, t)
    if (rank := np.linalg.matrix_rank((C @ sp.diags_array(1 / (M @ pi)) @ M).toarray(), 1e-9)) < t - 1:
        raise ModelError(
            f"The parameterization is not complete and hierarchical: eta fixes only {rank} of the {t - 1} free "
            "probabilities. Each interaction must be defined exactly once, in the first margin that holds it."
        )
    plain = (M.data == 1).all() and (np.abs(C.data) == 1).all()
    order = np.argsort(np.diff(C.indptr), kind="stable")
    if plain and (found := _sequence(M, C, order, typical)) is not None:
        rows, steps = found
        C = sp.csr_array(
            (steps[2][1 : steps[0][-1]] * np.repeat(steps[6], np.diff(steps[0])), np.arange(len(rows)), steps[0] - 1)
        )
        M, C = M[rows], C[np.argsort(order)]
    else:
        steps = None
    M = sp.vstack([sp.csr_array(np.ones((1, t))), M, sp.eye_array(t)], format="csr")
    C = Rows.of(C.indptr, C.indices + 1, C.data, M.shape[0])
    return InverseLink(Rows.from_scipy(M), C, steps, order)


class _Span:
    """LikelihoodTerms of cells in the order in which they become known, each as a combination of earlier ones."""

    def __init__(self, t: int) -> None:
        self.terms: list[list[tuple[int, float]]] = [[]]
        self.weights = np.random.default_rng(0).integers(1, _HASH, t)  # a sum is known by its total weight
        self.keys = [int(self.weights.sum())]
        self.place = {self.keys[0]: 0}
        self._basis, self._Q, self._inverse = [0], np.zeros((t, t)), np.zeros((t, t))
        self._Q[0], self._inverse[0, 0] = t**-0.5, t**-0.5

    def add(self, key: int, terms: list[tuple[int, float]]) -> None:
        self.place.setdefault(key, len(self.keys))
        self.keys.append(key)
        self.terms.append(terms)

    def as_difference(self, key: int, first: int) -> list[tuple[int, float]] | None:
        """As a known sum, or as one less another from row `first` on."""
        if key in self.place:
            return [(self.place[key], 1.0)]
        for row in range(len(self.keys) - 1, first - 1, -1):
            if key + self.keys[row] in self.place:
                return [(self.place[key + self.keys[row]], 1.0), (row, -1.0)]
        return None

    def in_basis(self, cells: Ints, extend: bool = False) -> list[tuple[int, float]] | None:
        """As a combination of the independent sums; None if it is not one. With `extend` it then joins them."""
        n = len(self._basis)
        along = self._Q[:n, cells].sum(axis=1)
        coefficients = along @ self._inverse[:n, :n]
        if (rest := len(cells) - along @ along) < 1e-7:
            return [(self._basis[j], round(coefficients[j], 9)) for j in np.flatnonzero(np.abs(coefficients) > 1e-7)]
        if extend:
            self._Q[n] = -along @ self._Q[:n]
            self._Q[n, cells] += 1.0
            self._Q[n] /= np.sqrt(rest)
            self._inverse[n, : n + 1] = np.append(-coefficients, 1.0) / np.sqrt(rest)
            self._basis.append(len(self.keys))
        return None


def _sequence(M: Any, C: Any, order: Ints, typical: Floats) -> tuple[list[int], tuple[Any, ...]] | None:
    """The rows of M in the order of the steps, and the steps; None where some entry of eta does not fit the form."""
    t, size, cells = M.shape[1], M @ typical, np.split(M.indices, M.indptr[1:-1])
    span, rows, starts, sign, turn = _Span(t), [], [1], [0.0], []
    for j in order.tolist():
        entries = slice(C.indptr[j], C.indptr[j + 1])
        contrast = dict(zip(C.indices[entries].tolist(), C.data[entries].tolist(), strict=True))
        keys = {row: int(span.weights[cells[row]].sum()) for row in sorted(contrast, key=size.__getitem__)}
        unknown = next(iter(keys))  # the smallest sum, so that no digits are lost to it
        if span.in_basis(cells[unknown], extend=True) is not None:
            return None
        terms: list[tuple[int, float]] | None = []
        row = unknown
        while True:
            moves = sum(coef * sign[source] for source, coef in terms if source >= starts[-1]) if terms else 1.0
            if terms is None or moves != contrast[row] * contrast[unknown]:
                return None
            span.add(keys.pop(row), terms)
            rows.append(row)
            sign.append(moves)
            if not keys:
                break
            differences = ((other, span.as_difference(key, starts[-1])) for other, key in keys.items())
            row, terms = next((pair for pair in differences if pair[1]), (next(iter(keys)), None))
            terms = terms or span.in_basis(cells[row])
        starts.append(len(sign))
        turn.append(contrast[unknown])
    for cell in range(t):
        key = int(span.weights[cell])
        span.add(key, span.as_difference(key, len(span.keys)) or span.in_basis(np.array([cell])) or [])
    signs, step = np.array(sign + [0.0] * t), np.searchsorted(starts, np.arange(len(sign) + t), side="right")
    term_ptr = np.cumsum([0, *map(len, span.terms)])
    term_row, term_coef = (
        np.array(column) for column in zip(*(term for terms in span.terms for term in terms), strict=True)
    )
    return rows, (np.array(starts), np.lexsort([-signs, step]), signs, term_ptr, term_row, term_coef, np.array(turn))
