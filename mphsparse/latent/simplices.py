"""Probabilities on simplices, under linear restrictions: the set Theta+ of Haberman (1977)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from mphsparse.data.frames import as_names, locate
from mphsparse.errors import InfeasibleError, ModelError, listing
from mphsparse.latent import polytope
from mphsparse.quantities.base import as_numbers
from mphsparse.runtime.arrays import Bools, Floats, Ints

_ROUNDING = 1e-9


class Simplices:
    """pi = constant + theta[source], where `source` is -1 for a fixed probability; theta >= 0 and A theta = b.

    Most rows of A share no column with another (Corollaries 1 and 2). Such a `plain` column has the coefficient `a` in
    the row `group`, whose right side is `b`. The other columns are `coupled`, under the dense rows `A` and `target`.
    """

    def __init__(
        self, names: Sequence[Any], simplices: Sequence[Any], equal: Any = (), fixed: Any = None, linear: Any = ()
    ) -> None:
        self.names, self._places = tuple(names), {name: h for h, name in enumerate(names)}
        if len(self._places) < len(names):
            raise ModelError(f"The parameter name {next(n for n in names if names.count(n) > 1)!r} is used twice.")
        members = np.bincount(np.concatenate([np.zeros(0, int), *simplices]), minlength=len(names))
        if (members != 1).any():
            raise ModelError(
                f"Each parameter must be in one simplex, but {self._text(np.flatnonzero(members != 1))} is not."
            )
        rows = [(np.asarray(simplex), np.ones(len(simplex)), 1.0) for simplex in simplices]
        self._rows = rows + [self._linear_row(row) for row in as_names(() if linear is None else linear)]
        self.sets, self._n_simplices = [row[0] for row in rows], len(rows)
        self._ties = self._tied(() if equal is None else equal)
        if not hasattr(fixed := {} if fixed is None else fixed, "items"):
            raise ModelError(f"fixed= maps parameters to their values, such as {{{names[0]!r}: 0}}.")
        values = np.full(self._ties.max() + 1, np.nan)
        for name, value in fixed.items():
            tie, value = self._ties[self.place(name)], float(as_numbers(value, f"The fixed value of {name!r}", 0))
            if not 0 <= value <= 1 or abs(values[tie] - value) > _ROUNDING:
                raise InfeasibleError(f"{name!r} cannot be {value:g}: it is no probability, or contradicts equal=.")
            values[tie] = value
        while len(vanishing := self._reduce(values)):
            values[np.flatnonzero(np.isnan(values))[vanishing]] = 0.0

    def place(self, name: Any) -> int:
        """The position of a parameter."""
        known = not isinstance(name, list | dict) and name in self._places
        return self._places[name] if known else locate(name, self.names, "parameter", ModelError)

    def _text(self, places: Any) -> str:
        return listing(repr(self.names[h]) for h in places)

    def _linear_row(self, row: Any) -> tuple[Ints, Floats, float]:
        if not isinstance(row, tuple | list) or len(row) != 2 or not isinstance(row[0], Mapping):
            raise ModelError(f"linear= is a list of pairs ({{parameter: coefficient, ...}}, value), not of {row!r}.")
        numbers = as_numbers([*row[0].values(), row[1]], "Each coefficient and value in linear=")
        if not (scale := np.abs(numbers[:-1]).max(initial=0)):
            raise ModelError(f"The restriction {row!r} in linear= has no coefficient other than zero.")
        numbers = numbers / scale
        return np.array([self.place(name) for name in row[0]], int), numbers[:-1], float(numbers[-1])

    def _tied(self, equal: Any) -> Ints:
        ties = np.arange(len(self.names))
        for names in as_names(equal):
            if len(places := [self.place(name) for name in as_names(names)]) < 2:
                raise ModelError(f"equal= is a list of lists of two or more parameters, not of {names!r}.")
            ties[np.isin(ties, ties[places])] = ties[places[0]]
        return np.unique(ties, return_inverse=True)[1]

    def _reduce(self, values: Floats) -> Ints:
        """Set up theta for the `values` of the tied sets, NaN where free. Returns the theta that must be zero."""
        free = np.isnan(values)
        self.size, self.constant = int(free.sum()), np.nan_to_num(values)[self._ties]
        self.source = np.where(free, np.cumsum(free) - 1, -1)[self._ties]
        rows: dict[Any, tuple[Ints, Floats, float, int]] = {}
        for number, (places, weights, value) in enumerate(self._rows):
            rest, own = value - weights @ self.constant[places], self.source[places] >= 0
            columns, a = self.source[places][own], weights[own]
            if self.size < len(self.names):  # some may be tied
                columns, at = np.unique(columns, return_inverse=True)
                a = np.bincount(at, a, len(columns))
            if number < self._n_simplices and (rest < -_ROUNDING or (rest > _ROUNDING and not len(columns))):
                raise InfeasibleError(f"{self._text(places)} cannot sum to one: the fixed ones give {1 - rest:g}.")
            if number < self._n_simplices and rest < _ROUNDING and len(columns):
                return columns
            if len(columns) or abs(rest) > _ROUNDING:
                rows.setdefault((columns.tobytes(), a.tobytes(), round(rest, 12)), (columns, a, rest, number))
        uses = np.bincount(np.concatenate([np.zeros(0, int), *(row[0] for row in rows.values())]), minlength=self.size)
        plain = [row for row in rows.values() if row[3] < self._n_simplices and (uses[row[0]] == 1).all()]
        others = [row for row in rows.values() if row[3] >= self._n_simplices or (uses[row[0]] > 1).any()]
        self.plain, self.a = (np.concatenate([np.zeros(0, int), *(row[j] for row in plain)]) for j in (0, 1))
        self.group = np.repeat(np.arange(len(plain)), [len(row[0]) for row in plain])
        self.b, self.coupled = np.array([row[2] for row in plain]), np.setdiff1d(np.arange(self.size), self.plain)
        self.copies = np.bincount(self.source[self.source >= 0], minlength=self.size)
        self.A, self.target = np.zeros((len(others), len(self.coupled))), np.array([row[2] for row in others])
        for line, (columns, a, *_) in zip(self.A, others, strict=True):
            line[np.searchsorted(self.coupled, columns)] = a
        if not others:
            return np.zeros(0, int)
        if (positive := polytope.support(self.A, self.target)) is None:
            last = next(
                n for n in range(len(others)) if polytope.support(self.A[: n + 1], self.target[: n + 1]) is None
            )
            where = self._text(self._rows[others[last][3]][0])
            raise InfeasibleError(f"The restrictions are contradictory: that on {where} cannot hold with the others.")
        U, s, V = np.linalg.svd(self.A, full_matrices=False)
        self.A, self.target = V[s > _ROUNDING], (self.target @ U)[s > _ROUNDING] / s[s > _ROUNDING]
        return self.coupled[~positive]

    @property
    def dimension(self) -> int:
        """The number of free parameters."""
        return self.size - len(self.b) - len(self.A)

    @property
    def restricted(self) -> bool:
        """Whether there is more to the set than its simplices."""
        return self.size < len(self.names) or len(self._rows) > self._n_simplices

    @property
    def varies(self) -> Bools:
        """Which pi are not determined by being alone in their simplex."""
        alone = self.plain[np.bincount(self.group)[self.group] == 1]
        return (self.source >= 0) & ~np.isin(self.source, alone)

    @property
    def support(self) -> Floats:
        """One for each pi that the restrictions allow to be positive, and zero for the others."""
        return 1.0 * (self.expand(np.ones(self.size)) > 0)

    def expand(self, theta: Floats) -> Floats:
        """pi."""
        return self.constant + np.append(theta, 0.0)[self.source]

    def gather(self, values: Floats) -> Floats:
        """For each theta, the sum of the values of its pi."""
        return np.bincount(self.source + 1, values, self.size + 1)[1:]

    def matrix(self, extra: int = 0) -> Any:
        """d pi / d theta, followed by an identity of order `extra`."""
        source = np.append(self.source, self.size + np.arange(extra))
        rows = np.flatnonzero(source >= 0)
        return sp.csr_array((np.ones(len(rows)), (rows, source[rows])), shape=(len(source), self.size + extra))

    def holds(self, pi: Floats) -> bool:
        """Whether pi meets the restrictions."""
        theta = self.gather(pi) / self.copies
        errors = self.expand(theta) - pi, self.A @ theta[self.coupled] - self.target
        return bool(np.abs(np.concatenate(errors)).max() < 1e-7)

    def maximize(self, m: Floats) -> Floats:
        """The theta that maximizes m' log theta: eq. 4.10 and 4.11, and Newton's method for the coupled columns."""
        theta, own = np.empty(self.size), m[self.plain] + 1e-250
        theta[self.plain] = own * (self.b / np.bincount(self.group, own, len(self.b)))[self.group] / self.a
        if len(self.coupled):
            theta[self.coupled] = polytope.maximize(self.A, self.target, m[self.coupled] + 1e-250)
        return theta

    def nearest(self, theta: Floats) -> Floats:
        """A point of the set, near a non-negative vector."""
        return self.maximize(theta * self.copies)

    def multipliers(self, theta: Floats, gradient: Floats) -> tuple[Floats, Floats]:
        """The b of eq. 1.10 that fits a gradient best, and for each theta the expected count of its simplex."""
        b, m = np.empty(self.size), theta * gradient
        b[self.plain] = self.a * (np.bincount(self.group, m[self.plain], len(self.b)) / self.b)[self.group]
        size = b.copy()
        if len(at := self.coupled):
            b[at] = polytope.multipliers(self.A, theta[at], gradient[at])
            size[at] = m[at].sum() / theta[at].sum()
        return b, size


class Face:
    """The W of eq. 3.30: it spans the moves of x = (theta, free numbers) that keep the `pinned` theta at zero.

    `start` is a move that takes those to zero; it is None if the restrictions forbid that.
    """

    def __init__(self, simplices: Simplices, x: Floats, pinned: Bools) -> None:
        plain, group, a, n_groups = simplices.plain, simplices.group, simplices.a, len(simplices.b)
        order = np.lexsort((np.where(pinned[plain], -1.0, x[plain]), group))
        pivots = order[np.cumsum(np.bincount(group, minlength=n_groups)) - 1]  # the largest of each simplex
        moving = ~pinned[plain]
        moving[pivots] = False
        self._own, self._pivot = plain[moving], plain[pivots][group[moving]]
        self._ratio = (a / a[pivots][group])[moving][:, None]
        self._coupled, self._free = simplices.coupled[~pinned[simplices.coupled]], np.arange(simplices.size, len(x))
        self._length, start, self._null = len(x), np.zeros(len(x)), np.zeros((0, 0))
        start[: simplices.size][pinned] = -x[: simplices.size][pinned]
        start[plain[pivots]] -= np.bincount(group, a * start[plain], n_groups) / a[pivots]
        possible = not pinned[plain[pivots]].any()
        if len(simplices.coupled):
            A = simplices.A[:, ~pinned[simplices.coupled]]
            miss, root = simplices.target - simplices.A @ (x + start)[simplices.coupled], np.sqrt(x[self._coupled])
            start[self._coupled] = root * np.linalg.lstsq(A * root, miss, rcond=None)[0]
            self._null = scipy.linalg.null_space(A, 1e-10)
            possible = possible and np.abs(A @ start[self._coupled] - miss).max() < 1e-10
        self.start = start if possible else None
        self.dimension = len(self._own) + self._null.shape[1] + len(self._free)

    def lower(self, X: Floats) -> Floats:
        """W'X."""
        return np.concatenate(
            [X[self._own] - self._ratio * X[self._pivot], self._null.T @ X[self._coupled], X[self._free]]
        )

    def restrict(self, E: Floats) -> Floats:
        """W'E W."""
        return self.lower(self.lower(E).T)

    def lift(self, Y: Floats) -> Floats:
        """W Y."""
        own, coupled, free = np.split(Y, [len(self._own), len(Y) - len(self._free)])
        X = np.zeros((self._length, Y.shape[1]))
        X[self._own], X[self._coupled], X[self._free] = own, self._null @ coupled, free
        np.subtract.at(X, self._pivot, self._ratio * own)
        return X
