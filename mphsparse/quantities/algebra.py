"""`Quantity`, and the quantities that its arithmetic and indexing make. They need each other."""

import operator
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NoReturn, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mphsparse.autodiff.tape import Nodes
from mphsparse.data.table import Table
from mphsparse.errors import DataWarning, ModelError, warn
from mphsparse.quantities.arguments import as_numbers, variable_of
from mphsparse.quantities.by_label import Keys, Labelled, Values, as_values
from mphsparse.quantities.context import Context
from mphsparse.quantities.shared_scale import (
    Lane,
    OfVariables,
    joined_lanes,
    with_matched_levels,
    with_shared_scores,
)
from mphsparse.runtime.arrays import Floats, Ints

_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "**": operator.pow}

Factors: TypeAlias = dict[Hashable, list[Any]]  # by the name of a factor, its value for each entry of a quantity


class Quantity:
    """A labelled vector function of a few margins of a table.

    Functions such as `logits` and `mean` make quantities. The same quantity can be restricted by a model, serve as
    the link of a regression, or be estimated from a fit. It names its variables, and has no length or values until
    it meets a table.

    Quantities combine with numbers and with each other by ``+ - * / **``, entry by entry; a side with one entry is
    repeated. They also have `log`, `exp`, ``matrix @ q``, and indexing by positions or a slice.

    Examples
    --------
    >>> import mphsparse as mph
    >>> table = mph.Table.from_array([[30, 10], [20, 40]], names=["a", "b"], levels=[1, 2])
    >>> fit = mph.fit(table, mph.saturated())
    >>> shares = mph.probabilities("a")
    >>> fit.estimate(shares[1] / shares[0])["estimate"].round(3).tolist()
    [1.5]
    """

    __array_ufunc__ = None  # NumPy then leaves `array * quantity` to the methods below
    __pandas_priority__ = 5000  # and pandas `series * quantity`, as this is above that of a data frame

    def nodes(self, context: Context) -> Nodes:
        """Record the quantity on a tape, which gives its exact derivatives. Fits call this.

        Parameters
        ----------
        context : Context
            The table, the margins asked of it so far, and the tape. The last two are added to.

        Returns
        -------
        Nodes
            A symbolic vector, with one node for each entry.
        """
        raise NotImplementedError

    def labels(self, table: Table) -> list[str]:
        """Name each entry that the quantity has on a table.

        Parameters
        ----------
        table : Table
            The table, of which only the variables and their levels matter.

        Returns
        -------
        list of str
            One label for each entry, in order, as in the index of a frame of estimates.
        """
        raise NotImplementedError

    def factors(self, table: Table) -> Factors:
        """Describe each entry by the factors that a formula of `linear` can use.

        Parameters
        ----------
        table : Table
            The table, of which only the variables and their levels matter.

        Returns
        -------
        dict
            Lists with one value for each entry. Under "level" is the entry's place within its group, and under the
            name of each `given` variable is its level of that variable.
        """
        n_entries = len(self.labels(table))
        return {"level": list(range(1, n_entries + 1))}

    def are_probabilities(self, table: Table) -> list[bool]:
        """Tell which entries are probabilities, so that their calibrated intervals stay within 0 and 1.

        Parameters
        ----------
        table : Table
            The table, of which only the variables and their levels matter.

        Returns
        -------
        list of bool
            One value for each entry.
        """
        return [False] * len(self.labels(table))

    @property
    def measures(self) -> tuple[OfVariables, ...]:
        """The quantities of named variables that this one is made of, from left to right."""
        raise NotImplementedError

    def _keys(self, table: Table) -> Keys | None:
        """The levels or the variable that each entry is for, if a caller could label values by them."""
        return None

    def _lanes(self) -> list[Lane]:
        """For each run of its entries, the measures that give them one for one."""
        return [[]]

    def _prepared(self, table: Table) -> Table:
        """The table with the levels that a model of it needs, as `Model.prepare` gives it."""
        return table

    def __getitem__(self, key: ArrayLike | slice) -> "Quantity":
        if isinstance(key, slice):
            return Selected(self, key)
        return Selected(self, tuple(np.atleast_1d(key).tolist()))

    def __iter__(self) -> NoReturn:
        # Without this, Python would iterate by indexing, and never come to an end.
        raise ModelError("A quantity has no length until it meets a table. Index it by position or slice.")

    def __add__(self, other: "Quantity | Values") -> "Quantity":
        return Combined.of("+", self, other)

    def __radd__(self, other: Values) -> "Quantity":
        return Combined.of("+", other, self)

    def __sub__(self, other: "Quantity | Values") -> "Quantity":
        return Combined.of("-", self, other)

    def __rsub__(self, other: Values) -> "Quantity":
        return Combined.of("-", other, self)

    def __mul__(self, other: "Quantity | Values") -> "Quantity":
        return Combined.of("*", self, other)

    def __rmul__(self, other: Values) -> "Quantity":
        return Combined.of("*", other, self)

    def __truediv__(self, other: "Quantity | Values") -> "Quantity":
        return Combined.of("/", self, other)

    def __rtruediv__(self, other: Values) -> "Quantity":
        return Combined.of("/", other, self)

    def __pow__(self, other: "Quantity | Values") -> "Quantity":
        return Combined.of("**", self, other)

    def __neg__(self) -> "Quantity":
        return Mapped("-", self)

    def __rmatmul__(self, matrix: ArrayLike) -> "Quantity":
        return Contrasted(np.atleast_2d(as_numbers(matrix, "The matrix", dimensions=2)), self)

    def log(self) -> "Quantity":
        """Take the natural logarithm of each entry.

        Returns
        -------
        Quantity
            The logarithms, in the same order.
        """
        return Mapped("log", self)

    def exp(self) -> "Quantity":
        """Take the exponential of each entry, as for odds from logits.

        Returns
        -------
        Quantity
            The exponentials, in the same order.
        """
        return Mapped("exp", self)


Operand: TypeAlias = Quantity | Floats | Labelled


def labellings(quantity: Quantity, table: Table) -> list[Keys]:
    """The ways in which a caller may label values for the entries of a quantity."""
    keys = quantity._keys(table)
    labels = Keys.single(quantity.labels(table))
    return [labels] if keys is None else [keys, labels]


def values_for(values: Floats | Labelled, quantity: Quantity, table: Table) -> Floats:
    """A caller's numbers in the order of the entries of a quantity."""
    return values.in_order(labellings(quantity, table)) if isinstance(values, Labelled) else values


@dataclass(frozen=True, eq=False, repr=False)
class Selected(Quantity):
    """Some entries of a quantity."""

    quantity: Quantity
    key: slice | tuple[Any, ...]

    @property
    def measures(self) -> tuple[OfVariables, ...]:
        return self.quantity.measures

    def _keys(self, table: Table) -> Keys | None:
        keys = self.quantity._keys(table)
        return keys and keys._replace(tuples=self._chosen(keys.tuples))

    def _positions(self, length: int) -> Ints:
        """The chosen positions, once the quantity is known to have `length` entries."""
        index = self.key if isinstance(self.key, slice) else list(self.key)
        try:
            positions = np.arange(length)[index]
        except (IndexError, TypeError, ValueError):
            raise ModelError(f"{self!r} is not a valid choice of positions among {length} entries.") from None
        if not len(positions):
            raise ModelError(f"{self!r} selects none of the {length} entries.")
        return positions

    def _chosen(self, entries: list[Any]) -> list[Any]:
        return [entries[position] for position in self._positions(len(entries))]

    def nodes(self, context: Context) -> Nodes:
        values = self.quantity.nodes(context)
        return values[self._positions(len(values))]

    def labels(self, table: Table) -> list[str]:
        return self._chosen(self.quantity.labels(table))

    def are_probabilities(self, table: Table) -> list[bool]:
        return self._chosen(self.quantity.are_probabilities(table))

    def factors(self, table: Table) -> Factors:
        return {name: self._chosen(values) for name, values in self.quantity.factors(table).items()}

    def __repr__(self) -> str:
        key = self.key
        if isinstance(key, slice):
            ends = ["" if end is None else str(end) for end in (key.start, key.stop, key.step)]
            index = ":".join(ends).removesuffix(":")
        else:
            index = repr(key[0] if len(key) == 1 else list(key))
        return f"{self.quantity!r}[{index}]"


@dataclass(frozen=True, eq=False, repr=False)
class Combined(Quantity):
    """Entry by entry arithmetic. A side of length one is repeated."""

    symbol: str
    left: Operand
    right: Operand

    @classmethod
    def of(cls, symbol: str, left: Quantity | Values, right: Quantity | Values) -> "Combined":
        """Check the side that is not a quantity."""

        def checked(side: Quantity | Values) -> Operand:
            return side if isinstance(side, Quantity) else as_values(side, f"The other side of {symbol}")

        return cls(symbol, checked(left), checked(right))

    @property
    def _quantities(self) -> list[Quantity]:
        """The sides that are not plain numbers."""
        return [side for side in (self.left, self.right) if isinstance(side, Quantity)]

    @property
    def measures(self) -> tuple[OfVariables, ...]:
        return tuple(measure for side in self._quantities for measure in side.measures)

    def _lanes(self) -> list[Lane]:
        return joined_lanes([side._lanes() for side in self._quantities])

    def _prepared(self, table: Table) -> Table:
        for side in self._quantities:
            table = side._prepared(table)
        return self._on_one_scale(table)

    def _on_one_scale(self, table: Table, warns: bool = True) -> Table:
        table = with_shared_scores(table, self.measures, warns)
        matched = with_matched_levels(table, self._lanes(), warns)
        if matched.shape == table.shape or not self._repeats_a_side(table):
            return matched
        if warns:
            warn(
                f"In {self!r}, the side with one entry is repeated. If the variables are on one scale, of which one "
                "lacks a level, pass one list as levels= with the data.",
                DataWarning,
            )
        return table

    def _repeats_a_side(self, table: Table) -> bool:
        """Whether a side has one entry for another reason than a constant variable, as a binary logit has."""
        names = [name for measure in self.measures for name in (*measure.variables, *measure.given)]
        all_vary = all(len(variable_of(table, name)) > 1 for name in names)
        return all_vary and any(len(side.labels(table)) == 1 for side in self._quantities)

    def _keys(self, table: Table) -> Keys | None:
        table = self._on_one_scale(table, warns=False)
        keys = self._quantities[0]._keys(table)
        return keys if keys and len(keys.tuples) == len(self.labels(table)) else None

    def _numbers(self, side: Floats | Labelled, table: Table) -> Floats:
        return values_for(side, self._quantities[0], table)

    def nodes(self, context: Context) -> Nodes:
        with context.seen_as(self._on_one_scale(context.table)):
            left, right = (
                side.nodes(context) if isinstance(side, Quantity) else self._numbers(side, context.table)
                for side in (self.left, self.right)
            )
        if left.size != right.size and 1 not in (left.size, right.size):
            raise ModelError(f"The two sides of {self!r} have {left.size} and {right.size} entries.")
        return _OPERATORS[self.symbol](left, right)

    def _side_labels(self, side: Operand, table: Table) -> np.ndarray:
        """The labels of one side, as an array of strings that broadcasts as the values do."""
        if not isinstance(side, Quantity):
            return np.array([f"{value:g}" for value in np.atleast_1d(self._numbers(side, table))], dtype=object)
        texts = side.labels(table)
        begins_a_sum = self.symbol in ("+", "-") and side is not self.right
        if isinstance(side, Combined) and not begins_a_sum:
            texts = [f"({text})" for text in texts]
        return np.array(texts, dtype=object)

    def labels(self, table: Table) -> list[str]:
        table = self._on_one_scale(table, warns=False)
        left = self._side_labels(self.left, table)
        right = self._side_labels(self.right, table)
        return (left + f" {self.symbol} " + right).tolist()

    def factors(self, table: Table) -> Factors:
        table = self._on_one_scale(table, warns=False)
        sides = [side.factors(table) for side in self._quantities]
        longest = max(sides, key=lambda side: len(side["level"]))
        numbered = super().factors(table)
        # An array of numbers can be longer than the quantity, whose factors then do not cover the entries.
        return longest if len(longest["level"]) == len(numbered["level"]) else numbered

    def __repr__(self) -> str:
        left, right = (side if isinstance(side, Quantity) else side.tolist() for side in (self.left, self.right))
        return f"({left!r} {self.symbol} {right!r})"


@dataclass(frozen=True, eq=False, repr=False)
class Mapped(Quantity):
    """The "log", the "exp" or the negative, "-", of each entry."""

    function: str
    quantity: Quantity

    @property
    def measures(self) -> tuple[OfVariables, ...]:
        return self.quantity.measures

    def _keys(self, table: Table) -> Keys | None:
        return self.quantity._keys(table)

    def _lanes(self) -> list[Lane]:
        return self.quantity._lanes()

    def _prepared(self, table: Table) -> Table:
        return self.quantity._prepared(table)

    def nodes(self, context: Context) -> Nodes:
        values = self.quantity.nodes(context)
        return -values if self.function == "-" else getattr(values, self.function)()

    def labels(self, table: Table) -> list[str]:
        return [f"{self.function}({label})" for label in self.quantity.labels(table)]

    def factors(self, table: Table) -> Factors:
        return self.quantity.factors(table)

    def __repr__(self) -> str:
        return f"{self.function}({self.quantity!r})"


@dataclass(frozen=True, eq=False, repr=False)
class Contrasted(Quantity):
    """A matrix times a quantity."""

    matrix: Floats
    quantity: Quantity

    @property
    def measures(self) -> tuple[OfVariables, ...]:
        return self.quantity.measures

    def nodes(self, context: Context) -> Nodes:
        return self.quantity.nodes(context).apply(self.matrix)

    def labels(self, table: Table) -> list[str]:
        return [f"contrast {row}" for row in range(len(self.matrix))]

    def __repr__(self) -> str:
        return f"(matrix @ {self.quantity!r})"
