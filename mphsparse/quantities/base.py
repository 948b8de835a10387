"""Quantities: labelled vector functions of a few margins. One serves as constraint, link and estimand."""

import operator
from collections.abc import Callable, Hashable, Sequence
from copy import deepcopy
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

import numpy as np

from mphsparse.autodiff.tape import Nodes, concatenate
from mphsparse.data.frames import as_names, locate
from mphsparse.data.levels import Variable
from mphsparse.data.table import Table, cell_text
from mphsparse.errors import ModelError
from mphsparse.linalg.margin_operator import all_cells, flat_index
from mphsparse.quantities.context import Context
from mphsparse.runtime.arrays import Floats

_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "**": operator.pow}


class Quantity:
    """Base class. Quantities have + - * / ** with numbers and each other, `log`, `exp`, `A @ q`, and indexing."""

    __array_ufunc__ = None  # NumPy then leaves `array * quantity` to the methods below

    def nodes(self, context: Context) -> Nodes:
        """Compile to a vector of nodes."""
        raise NotImplementedError

    def labels(self, table: Table) -> list[str]:
        """A label for each entry, on this table."""
        raise NotImplementedError

    def factors(self, table: Table) -> dict[Any, list[Any]]:
        """For a formula: each entry's `level` within its group, and its level of each `given` variable."""
        return {"level": list(range(1, len(self.labels(table)) + 1))}

    @property
    def measures(self) -> tuple["Measure", ...]:
        """The measures that it is made of."""
        raise NotImplementedError

    def __getitem__(self, key: Any) -> "Quantity":
        return Selected(self, key if isinstance(key, slice) else tuple(np.atleast_1d(key).tolist()))

    def __iter__(self) -> Any:
        raise ModelError("A quantity has no length until it meets a table. Index it by position or slice.")

    def __add__(self, other: Any) -> "Quantity":
        return Combined.of("+", self, other)

    def __radd__(self, other: Any) -> "Quantity":
        return Combined.of("+", other, self)

    def __sub__(self, other: Any) -> "Quantity":
        return Combined.of("-", self, other)

    def __rsub__(self, other: Any) -> "Quantity":
        return Combined.of("-", other, self)

    def __mul__(self, other: Any) -> "Quantity":
        return Combined.of("*", self, other)

    def __rmul__(self, other: Any) -> "Quantity":
        return Combined.of("*", other, self)

    def __truediv__(self, other: Any) -> "Quantity":
        return Combined.of("/", self, other)

    def __rtruediv__(self, other: Any) -> "Quantity":
        return Combined.of("/", other, self)

    def __pow__(self, other: Any) -> "Quantity":
        return Combined.of("**", self, other)

    def __neg__(self) -> "Quantity":
        return Mapped("-", self)

    def __rmatmul__(self, matrix: Any) -> "Quantity":
        return Contrasted(np.atleast_2d(as_numbers(matrix, "The matrix", dimensions=2)), self)

    def log(self) -> "Quantity":
        """The natural logarithm of each entry."""
        return Mapped("log", self)

    def exp(self) -> "Quantity":
        """The exponential of each entry."""
        return Mapped("exp", self)


@dataclass(frozen=True)
class Margins:
    """What a measure computes from. Each array has a first axis over the joint levels of `given`."""

    context: Context
    given: tuple[int, ...]

    def variable(self, name: Hashable) -> Variable:
        """The variable of that name."""
        return variable_of(self.context.table, name)

    def _axes(self, names: Sequence[Hashable]) -> list[int]:
        return [locate(name, self.context.table.names, error=ModelError) for name in names]

    def also_given(self, name: Hashable) -> "Margins":
        """Conditional on one more variable, whose levels change fastest."""
        return Margins(self.context, (*self.given, *self._axes([name])))

    def observed(self, name: Hashable) -> Floats:
        """The sample proportions of a variable."""
        table, axes = self.context.table, [*self.given, *self._axes([name])]
        if not self.context.has_data:
            raise ModelError("This quantity depends on the order of the items in a sample, so it cannot be predicted.")
        size = prod(table.shape[axis] for axis in axes)
        counts = np.bincount(flat_index(table.codes, table.shape, axes), table.counts, size).reshape(
            -1, table.shape[axes[-1]]
        )
        return counts / np.maximum(counts.sum(axis=1, keepdims=True), 1e-300)

    def varies(self, name: Hashable) -> bool:
        """Whether the variable takes two or more values in each group of the sample."""
        return not self.context.has_data or bool(((self.observed(name) > 0).sum(axis=1) != 1).all())

    def require_variation(self, what: str, *names: Hashable) -> None:
        """Refuse a measure that is undefined for a constant."""
        for name in names:
            if not self.varies(name):
                raise ModelError(
                    f"{what} is undefined on these data: {name!r} is constant{' in a group' * bool(self.given)}."
                )

    def counts(self, *names: Hashable) -> Nodes:
        """The marginal table of expected counts."""
        return self.context.counts(self._axes(names), self.given)

    def probabilities(self, *names: Hashable) -> Nodes:
        """The marginal table of probabilities."""
        return self.context.probabilities(self._axes(names), self.given)


@dataclass(frozen=True, eq=False, repr=False)
class Measure(Quantity):
    """A function of the margins of `variables`, stacked over the joint levels of `given`, outermost and in C order."""

    name: str
    variables: tuple[Hashable, ...]
    given: tuple[Hashable, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "given", () if self.given is None else tuple(as_names(self.given)))
        names = [*self.variables, *self.given]
        if not self.variables:
            raise ModelError(f"{self.name}() needs at least one variable.")
        for name in names:
            if not isinstance(name, Hashable) or isinstance(name, Quantity):
                raise ModelError(f"{self.name}() takes names of variables, not {name!r}.")
            if names.count(name) > 1:
                raise ModelError(f"{self!r} names the variable {name!r} more than once.")

    def compute(self, margins: Margins) -> Nodes:
        """The values, with a first axis over the levels of `given`."""
        raise NotImplementedError

    def components(self, table: Table) -> list[str]:
        """What each entry is of, within one level of `given`."""
        return [", ".join(map(str, self.variables))]

    @property
    def symbol(self) -> str:
        """How labels begin."""
        return self.name

    @property
    def measures(self) -> tuple["Measure", ...]:
        return (self,)

    def nodes(self, context: Context) -> Nodes:
        given = tuple(locate(name, context.table.names, error=ModelError) for name in self.given)
        return self.compute(Margins(context, given)).ravel()

    def labels(self, table: Table) -> list[str]:
        variables, components = [variable_of(table, name) for name in self.given], self.components(table)
        groups = [f" | {cell_text(variables, row)}" for row in all_cells([len(v) for v in variables]).tolist()]
        return [f"{self.symbol}({part}{group if variables else ''})" for group in groups for part in components]

    def positions(self, table: Table) -> Sequence[Any]:
        """The `level` of each entry within a group."""
        return range(1, len(self.components(table)) + 1)

    def factors(self, table: Table) -> dict[Any, list[Any]]:
        levels = [*(variable_of(table, name).levels for name in self.given), self.positions(table)]
        rows = list(product(*levels))
        return {name: [row[j] for row in rows] for j, name in enumerate([*self.given, "level"])}

    def __repr__(self) -> str:
        given = [f"given={list(self.given)!r}"] if self.given else []
        return f"{self.name}({', '.join([*map(repr, self.variables), *given])})"


@dataclass(frozen=True, eq=False, repr=False)
class Formula(Measure):
    """A measure with one value for each level of `given`: `function(margins, *variables, *options)`."""

    function: Callable[..., Nodes]
    options: tuple[Any, ...]

    @classmethod
    def of(cls, function: Callable[..., Nodes], variables: Sequence[Hashable], given: Any, *options: Any) -> "Formula":
        """Named after the function, and safe from later changes to the options."""
        return cls(function.__name__.lstrip("_"), tuple(variables), given, function, deepcopy(options))

    def compute(self, margins: Margins) -> Nodes:
        return self.function(margins, *self.variables, *self.options)


class Derived(Quantity):
    """A quantity made of others."""

    @property
    def measures(self) -> tuple[Measure, ...]:
        fields = [x for value in vars(self).values() for x in (value if isinstance(value, tuple) else [value])]
        return tuple(measure for x in fields if isinstance(x, Quantity) for measure in x.measures)


@dataclass(frozen=True, eq=False, repr=False)
class Selected(Derived):
    """Some entries of a quantity."""

    quantity: Quantity
    key: slice | tuple[Any, ...]

    def _positions(self, length: int) -> Any:
        try:
            positions = np.arange(length)[self.key if isinstance(self.key, slice) else list(self.key)]
        except (IndexError, TypeError, ValueError):
            raise ModelError(f"{self!r} is not a valid choice of positions among {length} entries.") from None
        if not len(positions):
            raise ModelError(f"{self!r} selects none of the {length} entries.")
        return positions

    def nodes(self, context: Context) -> Nodes:
        values = self.quantity.nodes(context)
        return values[self._positions(len(values))]

    def labels(self, table: Table) -> list[str]:
        labels = self.quantity.labels(table)
        return [labels[position] for position in self._positions(len(labels))]

    def factors(self, table: Table) -> dict[Any, list[Any]]:
        return {name: [own[j] for j in self._positions(len(own))] for name, own in self.quantity.factors(table).items()}

    def __repr__(self) -> str:
        key = self.key
        if isinstance(key, slice):
            ends = ["" if end is None else str(end) for end in (key.start, key.stop, key.step)]
            return f"{self.quantity!r}[{':'.join(ends).removesuffix(':')}]"
        return f"{self.quantity!r}[{key[0] if len(key) == 1 else list(key)!r}]"


@dataclass(frozen=True, eq=False, repr=False)
class Combined(Derived):
    """Entry by entry arithmetic. A side of length one is repeated."""

    symbol: str
    left: Any
    right: Any

    @classmethod
    def of(cls, symbol: str, left: Any, right: Any) -> "Combined":
        """Check the side that is not a quantity."""
        sides = (x if isinstance(x, Quantity) else as_numbers(x, f"The other side of {symbol}") for x in (left, right))
        return cls(symbol, *sides)

    def nodes(self, context: Context) -> Nodes:
        left, right = (x.nodes(context) if isinstance(x, Quantity) else x for x in (self.left, self.right))
        if left.size != right.size and 1 not in (left.size, right.size):
            raise ModelError(f"The two sides of {self!r} have {left.size} and {right.size} entries.")
        return _OPERATORS[self.symbol](left, right)

    def labels(self, table: Table) -> list[str]:
        sides = []
        for x in self.left, self.right:
            texts = x.labels(table) if isinstance(x, Quantity) else [f"{value:g}" for value in np.atleast_1d(x)]
            bracket = isinstance(x, Combined) and (self.symbol not in "+-" or x is self.right)
            sides.append(np.array([f"({text})" if bracket else text for text in texts], dtype=object))
        return (sides[0] + f" {self.symbol} " + sides[1]).tolist()

    def factors(self, table: Table) -> dict[Any, list[Any]]:
        sides = [x.factors(table) for x in (self.left, self.right) if isinstance(x, Quantity)]
        longest, plain = max(sides, key=lambda side: len(side["level"])), super().factors(table)
        return longest if len(longest["level"]) == len(plain["level"]) else plain

    def __repr__(self) -> str:
        left, right = (x if isinstance(x, Quantity) else x.tolist() for x in (self.left, self.right))
        return f"({left!r} {self.symbol} {right!r})"


@dataclass(frozen=True, eq=False, repr=False)
class Mapped(Derived):
    """The log, the exponential or the negative of each entry."""

    function: str
    quantity: Quantity

    def nodes(self, context: Context) -> Nodes:
        values = self.quantity.nodes(context)
        return -values if self.function == "-" else getattr(values, self.function)()

    def labels(self, table: Table) -> list[str]:
        return [f"{self.function}({label})" for label in self.quantity.labels(table)]

    def factors(self, table: Table) -> dict[Any, list[Any]]:
        return self.quantity.factors(table)

    def __repr__(self) -> str:
        return f"{self.function}({self.quantity!r})"


@dataclass(frozen=True, eq=False, repr=False)
class Contrasted(Derived):
    """A matrix times a quantity."""

    matrix: Floats
    quantity: Quantity

    def nodes(self, context: Context) -> Nodes:
        return self.quantity.nodes(context).apply(self.matrix)

    def labels(self, table: Table) -> list[str]:
        return [f"contrast {row}" for row in range(len(self.matrix))]

    def __repr__(self) -> str:
        return f"(matrix @ {self.quantity!r})"


@dataclass(frozen=True, eq=False, repr=False)
class Stacked(Derived):
    """Quantities one after the other."""

    quantities: tuple[Quantity, ...]

    def nodes(self, context: Context) -> Nodes:
        return concatenate([quantity.nodes(context) for quantity in self.quantities])

    def labels(self, table: Table) -> list[str]:
        return [label for quantity in self.quantities for label in quantity.labels(table)]

    def __repr__(self) -> str:
        return repr(list(self.quantities))


def as_quantities(quantities: Any, where: str) -> tuple[Quantity, ...]:
    """One or several quantities, checked."""
    found = (quantities,) if isinstance(quantities, Quantity) else tuple(as_names(quantities))
    found = tuple(Stacked(as_quantities(q, where)) if isinstance(q, list | tuple) else q for q in found)
    if not found or not all(isinstance(quantity, Quantity) for quantity in found):
        raise ModelError(f"{where} takes quantities, such as logits('y1') or mean('y1'), not {quantities!r}.")
    return found


def as_quantity(quantities: Any, where: str) -> Quantity:
    """One quantity, or the stack of several."""
    found = as_quantities(quantities, where)
    return found[0] if len(found) == 1 else Stacked(found)


def as_numbers(values: Any, what: str, dimensions: int = 1) -> Floats:
    """A copy of finite numbers."""
    try:
        numbers = np.array(values, dtype=float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if numbers.ndim > dimensions or not numbers.size or not np.isfinite(numbers).all():
        raise ModelError(f"{what} must be a finite number or an array of them, not {values!r}.")
    return numbers


def variable_of(table: Table, name: Hashable) -> Variable:
    """The variable that a quantity names."""
    return table.variables[locate(name, table.names, error=ModelError)]


def variable_list(variables: tuple[Any, ...]) -> tuple[Hashable, ...]:
    """The names in `*variables`, which may also be one list."""
    return tuple(as_names(variables[0])) if len(variables) == 1 and not isinstance(variables[0], tuple) else variables
