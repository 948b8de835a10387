"""Probabilities on simplices, under linear restrictions: the set Theta+ of Haberman (1977)."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse as sp

from mphsparse.data.frames import as_names, locate
from mphsparse.errors import InfeasibleError, ModelError, MphError, listing
from mphsparse.latent import polytope
from mphsparse.quantities.arguments import as_numbers
from mphsparse.runtime.arrays import Bools, Floats, Ints

# The restrictions as callers give them, on the names of the parameters.
Equal: TypeAlias = Iterable[Iterable[Hashable]]  # sets of equal parameters
Values: TypeAlias = Mapping[Any, float] | pd.Series  # the values of some parameters
Linear: TypeAlias = Iterable[tuple[Mapping[Any, float], float] | list[Any]]  # pairs ({parameter: coefficient}, value)

# Restrictions are scaled to coefficients of at most one, so a discrepancy or a singular value below this is rounding,
# as in fixed values of 0.1, 0.2 and 0.7.
_ROUNDING = 1e-9
_SAME_DIGITS = 12  # two equations with the same left side are one, if their right sides agree to these decimals
_HOLDS = 1e-7  # the error that `holds` allows: more than that of a fitted pi, and less than any that a user would see
# Added to every count, so that a simplex without counts is shared equally and does not give 0 / 0.
_LEAST_COUNT = 1e-250

_FIXED = -1  # in `source`
_NONE = np.zeros(0, int)


class Places:
    """The positions of many names, found by hashing. An unknown name raises `error`, which suggests the nearest."""

    def __init__(self, names: Sequence[Hashable], what: str, error: type[MphError]) -> None:
        self._names = names
        self._places = {name: place for place, name in enumerate(names)}
        self._what = what
        self._error = error

    def of(self, name: object) -> int:
        """The position of one name."""
        if isinstance(name, Hashable) and name in self._places:
            return self._places[name]
        return locate(name, self._names, self._what, self._error)


class _Equation(NamedTuple):
    """coefficients' v[places] = value, where v is pi as the caller states it, and theta once it is reduced."""

    places: Ints
    coefficients: Floats
    value: float
    stated_on: Ints  # the places in pi, by which an error names it
    is_simplex: bool


class Simplices:
    """The admissible pi, in terms of a shorter vector theta.

    theta has one entry for each set of tied probabilities that is not fixed. A probability that the restrictions force
    to zero counts as fixed. What is left of the restrictions is theta >= 0 and some linear equations.

    Most of those are simplices that share no theta with another equation. Their theta are plain, and have maxima in
    closed form (Haberman's Corollaries 1 and 2). The other theta are coupled, and `polytope` deals with them.

    Attributes
    ----------
    names : tuple
        The names of pi.
    sets : list of arrays
        The places in pi of each simplex.
    size : int
        The length of theta.
    constant, source : arrays of len(pi)
        pi is `constant` where `source` is -1, and theta[source] elsewhere.
    copies : array of len(theta)
        How many pi each theta stands for.
    plain, group, a, b : arrays
        theta[plain[j]] has the coefficient a[j] in the simplex group[j]. Simplex g must sum to b[g].
    coupled, A, target : arrays
        A theta[coupled] = target, where the rows of A are orthonormal.
    """

    def __init__(
        self,
        names: Sequence[Any],
        simplices: Sequence[Sequence[int] | Ints],
        equal: Equal | None = (),
        fixed: Values | None = None,
        linear: Linear | None = (),
    ) -> None:
        self.names = tuple(names)
        self._places = Places(self.names, "parameter", ModelError)
        self.sets = [np.asarray(simplex) for simplex in simplices]
        self._require_distinct_names()
        self._require_one_simplex_each()

        self._stated = [_Equation(own, np.ones(len(own)), 1.0, stated_on=own, is_simplex=True) for own in self.sets]
        if linear is not None:
            self._stated += [self._linear_equation(pair) for pair in as_names(linear)]
        ties = self._ties(equal)
        values = self._fixed_values(fixed, ties)

        # Fixing some probabilities at zero can force others there, so this goes on until none is forced.
        while True:
            forced_to_zero = self._reduce(ties, values)
            if not len(forced_to_zero):
                break
            tie_of_theta = np.flatnonzero(np.isnan(values))
            values[tie_of_theta[forced_to_zero]] = 0.0

    # Reading the restrictions

    def place(self, name: object) -> int:
        """The position of a parameter in pi."""
        return self._places.of(name)

    def _text(self, places: Ints) -> str:
        return listing(repr(self.names[h]) for h in places)

    def _require_distinct_names(self) -> None:
        if len(set(self.names)) < len(self.names):
            repeated = next(name for name in self.names if self.names.count(name) > 1)
            raise ModelError(f"The parameter name {repeated!r} is used twice.")

    def _require_one_simplex_each(self) -> None:
        n_simplices = np.bincount(_joined(self.sets), minlength=len(self.names))
        wrong = np.flatnonzero(n_simplices != 1)
        if len(wrong):
            raise ModelError(f"Each parameter must be in one simplex, but {self._text(wrong)} is not.")

    def _linear_equation(self, pair: Any) -> _Equation:
        """One entry of `linear`, scaled so that its largest coefficient is one."""
        if not isinstance(pair, tuple | list) or len(pair) != 2 or not isinstance(pair[0], Mapping):
            raise ModelError(f"linear= is a list of pairs ({{parameter: coefficient, ...}}, value), not of {pair!r}.")
        coefficients, value = pair
        numbers = as_numbers([*coefficients.values(), value], "Each coefficient and value in linear=")
        largest = np.abs(numbers[:-1]).max(initial=0)
        if not largest:
            raise ModelError(f"The restriction {pair!r} in linear= has no coefficient other than zero.")
        numbers = numbers / largest
        places = np.array([self.place(name) for name in coefficients], int)
        return _Equation(places, numbers[:-1], float(numbers[-1]), stated_on=places, is_simplex=False)

    def _ties(self, equal: Equal | None) -> Ints:
        """For each pi, the number of its tie: the set of those that must equal it. Sets that overlap are joined."""
        ties = np.arange(len(self.names))
        for names in as_names(() if equal is None else equal):
            places = [self.place(name) for name in as_names(names)]
            if len(places) < 2:
                raise ModelError(f"equal= is a list of lists of two or more parameters, not of {names!r}.")
            ties[np.isin(ties, ties[places])] = ties[places[0]]
        return np.unique(ties, return_inverse=True)[1]

    def _fixed_values(self, fixed: Values | None, ties: Ints) -> Floats:
        """The value of each tie; NaN where it is not fixed."""
        values = np.full(ties.max() + 1, np.nan)
        if fixed is None:
            return values
        if not hasattr(fixed, "items"):
            raise ModelError(f"fixed= maps parameters to their values, such as {{{self.names[0]!r}: 0}}.")
        for name, given in fixed.items():
            tie = ties[self.place(name)]
            value = float(as_numbers(given, f"The fixed value of {name!r}", dimensions=0))
            contradicts_tie = abs(values[tie] - value) > _ROUNDING  # false for NaN
            if not 0 <= value <= 1 or contradicts_tie:
                raise InfeasibleError(f"{name!r} cannot be {value:g}: it is no probability, or contradicts equal=.")
            values[tie] = value
        return values

    # Reducing them to equations in theta

    def _reduce(self, ties: Ints, values: Floats) -> Ints:
        """Set up theta and its equations, for these `values` of the ties.

        Returns some theta that must be zero. Only if there are none is the set-up complete.
        """
        is_free = np.isnan(values)
        self.size = int(is_free.sum())
        self.constant = np.nan_to_num(values)[ties]
        self.source = np.where(is_free, np.cumsum(is_free) - 1, _FIXED)[ties]
        self.copies = np.bincount(self.source[self.source != _FIXED], minlength=self.size)
        self._theta_is_pi = np.array_equal(self.source, np.arange(len(self.names)))

        distinct: dict[Hashable, _Equation] = {}  # simplices that are tied throughout give one equation
        for stated in self._stated:
            equation = self._in_theta(stated)
            has_theta = len(equation.places) > 0
            if equation.is_simplex:
                self._require_room(equation)
                if has_theta and equation.value < _ROUNDING:  # the fixed ones already sum to one
                    return equation.places
            if has_theta or abs(equation.value) > _ROUNDING:  # one that reads 0 = 0 says nothing
                key = (equation.places.tobytes(), equation.coefficients.tobytes(), round(equation.value, _SAME_DIGITS))
                distinct.setdefault(key, equation)

        plain, coupled = _plain_and_coupled(list(distinct.values()), self.size)
        self._set_plain(plain)
        return self._set_coupled(coupled)

    def _in_theta(self, stated: _Equation) -> _Equation:
        """An equation with its fixed terms moved to the right side, and its tied terms added up."""
        if self._theta_is_pi:
            return stated
        value = stated.value - stated.coefficients @ self.constant[stated.places]
        sources = self.source[stated.places]
        places = sources[sources != _FIXED]
        coefficients = stated.coefficients[sources != _FIXED]
        if self.size < len(self.names):  # some may be tied
            places, merged = np.unique(places, return_inverse=True)
            coefficients = np.bincount(merged, coefficients, len(places))
        return _Equation(places, coefficients, value, stated.stated_on, stated.is_simplex)

    def _require_room(self, simplex: _Equation) -> None:
        """Refuse a simplex whose fixed values exceed one, or fall short of it with nothing to make up the rest."""
        too_much = simplex.value < -_ROUNDING
        too_little = simplex.value > _ROUNDING and not len(simplex.places)
        if too_much or too_little:
            raise InfeasibleError(
                f"{self._text(simplex.stated_on)} cannot sum to one: the fixed ones give {1 - simplex.value:g}."
            )

    def _set_plain(self, equations: list[_Equation]) -> None:
        self.plain = _joined(equation.places for equation in equations)
        self.a = _joined(equation.coefficients for equation in equations)
        self.group = np.repeat(np.arange(len(equations)), [len(equation.places) for equation in equations])
        self.b = np.array([equation.value for equation in equations])

    def _set_coupled(self, equations: list[_Equation]) -> Ints:
        """Set up the equations of the theta that are not plain, and return the theta that they force to zero."""
        self.coupled = np.setdiff1d(np.arange(self.size), self.plain)
        self.A = np.zeros((len(equations), len(self.coupled)))
        self.target = np.array([equation.value for equation in equations])
        if not equations:
            return _NONE
        for row, equation in zip(self.A, equations, strict=True):
            row[np.searchsorted(self.coupled, equation.places)] = equation.coefficients

        can_be_positive = polytope.support(self.A, self.target)
        if can_be_positive is None:
            where = self._text(equations[polytope.first_contradiction(self.A, self.target)].stated_on)
            raise InfeasibleError(f"The restrictions are contradictory: that on {where} cannot hold with the others.")
        self.A, self.target = _orthonormal_rows(self.A, self.target)
        return self.coupled[~can_be_positive]

    # Facts about the set

    @property
    def dimension(self) -> int:
        """The number of free parameters."""
        return self.size - len(self.b) - len(self.A)

    @property
    def restricted(self) -> bool:
        """Whether there is more to the set than its simplices."""
        return self.size < len(self.names) or len(self._stated) > len(self.sets)

    @property
    def varies(self) -> Bools:
        """Which pi are neither fixed, nor determined by being alone in their simplex."""
        alone = self.plain[np.bincount(self.group)[self.group] == 1]
        return (self.source != _FIXED) & ~np.isin(self.source, alone)

    @property
    def support(self) -> Floats:
        """One for each pi that the restrictions allow to be positive, and zero for the others."""
        return (self.expand(np.ones(self.size)) > 0).astype(float)

    def holds(self, pi: Floats) -> bool:
        """Whether a pi whose simplices sum to one meets the other restrictions too."""
        theta = self.gather(pi) / self.copies
        tied_and_fixed = self.expand(theta) - pi
        linear = self.A @ theta[self.coupled] - self.target
        return bool(np.abs(np.concatenate([tied_and_fixed, linear])).max() < _HOLDS)

    # Between pi and theta

    def expand(self, theta: Floats) -> Floats:
        """The pi of a theta."""
        return self.constant + np.append(theta, 0.0)[self.source]  # a source of -1 reads the appended zero

    def gather(self, values: Floats) -> Floats:
        """For each theta, the sum of the values of its pi. This carries counts and gradients over to theta."""
        return np.bincount(self.source + 1, values, self.size + 1)[1:]  # the fixed ones fall in the first bin

    def matrix(self, extra: int = 0) -> sp.csr_array:
        """d pi / d theta, followed on the diagonal by an identity of order `extra`."""
        source = np.append(self.source, self.size + np.arange(extra))
        rows = np.flatnonzero(source != _FIXED)
        return sp.csr_array((np.ones(len(rows)), (rows, source[rows])), shape=(len(source), self.size + extra))

    # Maxima over the set

    def maximize(self, m: Floats) -> Floats:
        """The theta that maximizes m' log theta: eq. 4.10 and 4.11 for the plain, and iteration for the coupled."""
        theta = np.empty(self.size)
        counts = m[self.plain] + _LEAST_COUNT
        totals = np.bincount(self.group, counts, len(self.b))
        theta[self.plain] = counts * (self.b / totals)[self.group] / self.a
        if len(self.coupled):
            theta[self.coupled] = polytope.maximize(self.A, self.target, m[self.coupled] + _LEAST_COUNT)
        return theta

    def nearest(self, theta: Floats) -> Floats:
        """The point of the set that is nearest to a non-negative vector, by the Kullback-Leibler divergence."""
        return self.maximize(theta * self.copies)

    def multipliers(self, theta: Floats, gradient: Floats) -> tuple[Floats, Floats]:
        """For each theta: the b of eq. 1.10 that fits a gradient best, and the expected count of its simplex.

        The coupled theta are given one count in common.
        """
        expected_counts = theta * gradient
        totals = np.bincount(self.group, expected_counts[self.plain], len(self.b))
        multipliers = np.empty(self.size)
        multipliers[self.plain] = self.a * (totals / self.b)[self.group]
        size = multipliers.copy()  # in a plain simplex they are the same

        coupled = self.coupled
        if len(coupled):
            multipliers[coupled] = polytope.multipliers(self.A, theta[coupled], gradient[coupled])
            size[coupled] = expected_counts[coupled].sum() / theta[coupled].sum()
        return multipliers, size


def _joined(arrays: Iterable[Ints]) -> Ints:
    """The arrays end to end, of which there may be none."""
    return np.concatenate([_NONE, *arrays])


def _plain_and_coupled(equations: list[_Equation], n_theta: int) -> tuple[list[_Equation], list[_Equation]]:
    """The simplices that share no theta with another equation, and all the other equations."""
    n_uses = np.bincount(_joined(equation.places for equation in equations), minlength=n_theta)
    plain = []
    coupled = []
    for equation in equations:
        if equation.is_simplex and (n_uses[equation.places] == 1).all():
            plain.append(equation)
        else:
            coupled.append(equation)
    return plain, coupled


def _orthonormal_rows(A: Floats, target: Floats) -> tuple[Floats, Floats]:
    """The same consistent equations A x = target, with orthonormal rows and so without redundant ones."""
    U, singular_values, V = np.linalg.svd(A, full_matrices=False)
    kept = singular_values > _ROUNDING
    return V[kept], (target @ U)[kept] / singular_values[kept]
