"""The terms of a log-linear formula, and their columns of X."""

import re
from collections.abc import Hashable, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from mphsparse.data.formula_parsing import plain_message
from mphsparse.data.levels import Variable
from mphsparse.errors import ModelError
from mphsparse.runtime.arrays import Floats, Ints

DUMMIES = ""  # the function of a factor that is a plain variable
_N_ARGUMENTS = {"score": 1, "symmetry": 2, "diagonal": 2}
# Scores further from zero than this many times their range are measured from the least. Their products would
# otherwise be nearly collinear with their own parts.
_FAR_FROM_ZERO = 2.0


class Factor(NamedTuple):
    """One factor of a term: `DUMMIES`, "score", "symmetry" or "diagonal", of the variables `names`."""

    function: str
    names: tuple[Hashable, ...]

    @property
    def text(self) -> str:
        """The call, as a formula has it."""
        return f"{self.function}({', '.join(map(str, self.names))})"


Term = tuple[Factor, ...]  # a product of factors; the intercept has none


def parse(formula: str) -> tuple[Term, ...]:
    """The terms of a formula, without the intercept."""
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    try:
        terms = [[factor.expr for factor in term.factors] for term in Formula(formula)]
    except (FormulaicError, SyntaxError, AttributeError, TypeError, ValueError) as error:
        raise ModelError(
            f"{formula!r} is not a log-linear formula such as 'a*b + b*c': {plain_message(error)}"
        ) from None
    if "`1`" not in formula:  # else a variable has that name
        terms = [term for term in terms if term != ["1"]]
    return tuple(tuple(_parse_factor(text, formula) for text in term) for term in terms)


def _parse_factor(text: str, formula: str) -> Factor:
    """One factor. What the formula has in backticks is a name, even if it looks like a call."""
    call = re.fullmatch(r"(\w+)\((.*)\)", text)
    if not call or f"`{text}`" in formula:
        return Factor(DUMMIES, (text,))
    function, arguments = call.groups()
    names = tuple(name.strip().strip("`") for name in arguments.split(","))
    if _N_ARGUMENTS.get(function) != len(names) or len(set(names)) < len(names):
        raise ModelError(
            f"A log-linear formula has variables, score(a), symmetry(a, b) and diagonal(a, b); not {text}."
        )
    return Factor(function, names)


def hierarchy(generators: Sequence[Term]) -> list[Term]:
    """The intercept and every part of every generator, smallest first, and dummies before functions."""
    parts = {}
    for generator in ((), *generators):
        for size in range(len(generator) + 1):
            for part in combinations(generator, size):
                parts[frozenset(part)] = part  # a:b and b:a are one term

    def complexity(term: Term) -> tuple[int, bool]:
        n_variables = sum(len(factor.names) for factor in term)
        return n_variables, any(factor.function != DUMMIES for factor in term)

    return sorted(parts.values(), key=complexity)


class Coding(NamedTuple):
    """Columns of X in which each cell has at most one entry: `value[i]` in `column[i]` for cell i.

    Where the value is zero the column means nothing. `labels` names the columns.
    """

    column: Ints
    value: Floats
    labels: list[str]

    @classmethod
    def intercept(cls, n_cells: int) -> "Coding":
        """One column of ones, with an empty label."""
        return cls(np.zeros(n_cells, int), np.ones(n_cells), [""])

    def times(self, other: "Coding") -> "Coding":
        """The product of each column with each of the other's, which change fastest."""
        return Coding(
            column=self.column * len(other.labels) + other.column,
            value=self.value * other.value,
            labels=[f"{left}:{right}" if left else right for left in self.labels for right in other.labels],
        )


def coding_of(factor: Factor, variable: Variable, codes: Sequence[Ints]) -> Coding:
    """A factor's columns. `codes` has the cells' codes of each of its variables, and `variable` is the first."""
    if factor.function == "score":
        return _score_coding(factor, variable, codes[0])
    if factor.function == "diagonal":
        labels = [f"{factor.text}[{level}]" for level in variable.levels]
        return Coding(column=codes[0], value=codes[0] == codes[1], labels=labels)
    if factor.function == "symmetry":
        return _symmetry_coding(factor, variable, codes[0], codes[1])
    return _dummies(codes[0], [f"{variable.name}[{level}]" for level in variable.levels])


def _dummies(codes: Ints, labels: list[str]) -> Coding:
    """An indicator of each code but the first, which is the baseline."""
    return Coding(column=codes - 1, value=codes > 0, labels=labels[1:])


def _score_coding(factor: Factor, variable: Variable, codes: Ints) -> Coding:
    """One column of scores."""
    scores = variable.scores("score()")
    label = factor.text
    if np.abs(scores).min() > _FAR_FROM_ZERO * np.ptp(scores) > 0:
        origin = scores.min()
        scores = scores - origin
        sign = "+" if origin < 0 else "-"
        label = f"score({factor.names[0]} {sign} {abs(origin):.15g})"
    return Coding(column=np.zeros_like(codes), value=scores[codes], labels=[label])


def _symmetry_coding(factor: Factor, variable: Variable, first: Ints, second: Ints) -> Coding:
    """Dummies for the unordered pairs of levels, in the order (1, 1), (1, 2), (2, 2), (1, 3), ..."""
    low = np.minimum(first, second)
    high = np.maximum(first, second)
    pair = high * (high + 1) // 2 + low
    levels = variable.levels
    labels = [f"{factor.text}[{a},{b}]" for j, b in enumerate(levels) for a in levels[: j + 1]]
    return _dummies(pair, labels)
