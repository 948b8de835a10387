"""Models that restrict quantities."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mphsparse.autodiff.tape import Nodes, concatenate
from mphsparse.data.common_levels import with_common_levels
from mphsparse.data.frames import as_names
from mphsparse.data.table import Table
from mphsparse.errors import ModelError, MphWarning, listing, warn
from mphsparse.linalg.csr import Rows
from mphsparse.models.base import Joined, Model
from mphsparse.models.block import Block
from mphsparse.models.design_matrix import DesignMatrix
from mphsparse.models.formula_design import formula_design
from mphsparse.quantities.base import Quantity, Stacked, as_numbers, as_quantities, as_quantity, variable_of
from mphsparse.quantities.context import Context
from mphsparse.quantities.interactions import Interaction, Probabilities, interaction, probabilities
from mphsparse.runtime.arrays import Floats, Ints


@dataclass(frozen=True, eq=False, repr=False)
class Equal(Model):
    """See `equal`."""

    quantities: tuple[Quantity, ...]

    def blocks(self, context: Context) -> Iterator[Block]:
        parts = [quantity.nodes(context) for quantity in self.quantities]
        if len(parts) == 1:
            yield self._block(context, parts[0], 1, np.arange(1))
            return
        for quantity, part in zip(self.quantities, parts, strict=True):
            if len(part) != len(parts[0]):
                raise ModelError(
                    f"equal() needs quantities of one length, but {self.quantities[0]!r} has {len(parts[0])} "
                    f"entries and {quantity!r} has {len(part)}. If a level is missing from a variable, pass levels= "
                    "with the data."
                )
        self._check_levels(context.table)
        yield self._block(context, concatenate(parts), len(parts[0]), self._restricted(context, len(parts[0])))

    def _restricted(self, context: Context, length: int) -> Ints:
        """The entries whose equality is imposed."""
        return np.arange(length)

    def _block(self, context: Context, eta: Nodes, length: int, entries: Ints) -> Block:
        copies = len(eta) // max(1, length)
        earlier = (length * np.arange(copies - 1)[:, None] + entries).ravel()
        pairs = np.column_stack([earlier, earlier + length])
        contrasts = Rows.regular(pairs, len(eta), np.tile([1.0, -1.0], len(pairs)))

        labels = partial(Stacked(self.quantities).labels, context.table)
        return Block(eta, labels, contrasts, design=partial(self._design, context.table, length, copies))

    def _design(self, table: Table, length: int, copies: int) -> tuple[Any, list[str]]:
        X = Rows.regular(np.tile(np.arange(length), copies)[:, None], length).to_scipy()
        return X, [f"common {label}" for label in self.quantities[0].labels(table)[:length]]

    def _check_levels(self, table: Table) -> None:
        """Entries are matched by position. Warn where the labels suggest that they do not correspond."""
        by_level = [q for q in self.quantities if isinstance(q, Probabilities | Interaction)]
        for quantity in by_level[1:]:
            for a, b in zip(by_level[0].variables, quantity.variables, strict=False):
                first, other = variable_of(table, a).levels, variable_of(table, b).levels
                if first != other and len(set(first) & set(other)) > 1:
                    warn(
                        f"equal() matches levels by position, but {a!r} has {listing(first, 10)} and {b!r} has "
                        f"{listing(other, 10)}. Pass levels= with the data to align them.",
                        MphWarning,
                    )

    def __repr__(self) -> str:
        return f"equal({listing(map(repr, self.quantities), 3)})"


@dataclass(frozen=True, eq=False, repr=False)
class Homogeneity(Equal):
    """See `marginal_homogeneity`."""

    margins: tuple[tuple[Hashable, ...], ...]

    def prepare(self, table: Table) -> Table:
        for names in zip(*self.margins, strict=True):
            table = with_common_levels(table, [variable_of(table, name).name for name in names])
        return table

    def _restricted(self, context: Context, length: int) -> Ints:
        size = int(np.prod([len(variable_of(context.table, name)) for name in self.margins[0]]))
        return np.arange(length).reshape(-1, size)[:, :-1].ravel()  # the last probability follows from the others

    def __repr__(self) -> str:
        margins = listing((repr(names[0] if len(names) == 1 else list(names)) for names in self.margins), 4)
        given = self.quantities[0].measures[0].given
        return f"marginal_homogeneity([{margins}]{f', given={list(given)!r}' if given else ''})"


@dataclass(frozen=True, eq=False, repr=False)
class Fixed(Model):
    """`quantity` equals `value`, or with `sign` 1 is at least, or with -1 at most, that."""

    quantity: Quantity
    value: Floats
    sign: int = 0

    def blocks(self, context: Context) -> Iterator[Block]:
        eta, sign = self.quantity.nodes(context), self.sign or 1
        if self.value.size not in (1, len(eta)):
            raise ModelError(f"{self.quantity!r} has {len(eta)} entries, but {self.value.size} values were given.")
        labels, target = partial(self.quantity.labels, context.table), sign * np.resize(self.value, len(eta))
        yield Block(eta if sign > 0 else -eta, labels, target=target, inequality=self.sign != 0)

    def __repr__(self) -> str:
        if not self.sign and not self.value.any():
            return f"zero({self.quantity!r})"
        return f"{('fixed', 'at_least', 'at_most')[self.sign]}({self.quantity!r}, {self.value.tolist()})"


@dataclass(frozen=True, eq=False, repr=False)
class Relaxed(Model):
    """A model whose inequalities are equalities if `tight`, and are otherwise dropped."""

    model: Model
    tight: bool

    def blocks(self, context: Context) -> Iterator[Block]:
        context.may_span = False
        for block in self.model.blocks(context):
            if self.tight or not block.inequality:
                yield replace(block, inequality=False)

    def __repr__(self) -> str:
        return f"{self.model!r} {'with equalities for' if self.tight else 'without'} its inequalities"


@dataclass(frozen=True, eq=False, repr=False)
class Linear(Model):
    """See `linear`."""

    quantities: tuple[Quantity, ...]
    design: DesignMatrix | str
    factors: dict[str, Any]
    offset: Any

    def blocks(self, context: Context) -> Iterator[Block]:
        stacked = Stacked(self.quantities) if self.offset is None else Stacked(self.quantities) - self.offset
        eta, design = stacked.nodes(context), self.design
        if isinstance(design, str):
            design = formula_design(design, self.quantities, self.factors, context.table)
        yield design.block(eta, partial(Stacked(self.quantities).labels, context.table))

    def __repr__(self) -> str:
        design = repr(self.design) if isinstance(self.design, str) else "X"
        return f"linear([{listing(map(repr, self.quantities), 3)}], {design})"


@dataclass(frozen=True, eq=False, repr=False)
class Independence(Model):
    """See `independence`."""

    a: tuple[Hashable, ...]
    b: tuple[Hashable, ...]
    given: tuple[Hashable, ...]

    def blocks(self, context: Context) -> Iterator[Block]:
        margin = [*self.a, *self.b]
        terms = [
            interaction(*left, *right, margin=margin, given=self.given)
            for left in _subsets(self.a)
            for right in _subsets(self.b)
        ]
        yield from zero(terms).blocks(context)

    def __repr__(self) -> str:
        a, b = (names[0] if len(names) == 1 else list(names) for names in (self.a, self.b))
        return f"independence({a!r}, {b!r}{f', given={list(self.given)!r}' if self.given else ''})"


def _subsets(names: Sequence[Hashable]) -> list[list[Hashable]]:
    return [[name for j, name in enumerate(names) if mask >> j & 1] for mask in range(1, 2 ** len(names))]


def equal(*quantities: Any) -> Model:
    """The quantities are equal, entry by entry. Of one quantity alone, all entries are equal."""
    return Equal(as_quantities(quantities[0] if len(quantities) == 1 else quantities, "equal()"))


def zero(quantity: Any) -> Model:
    """Every entry of a quantity, or of a list of them, is zero."""
    return Fixed(as_quantity(quantity, "zero()"), np.zeros(()))


def fixed(quantity: Any, value: Any) -> Model:
    """A quantity equals `value`: one number, or one for each entry."""
    return Fixed(as_quantity(quantity, "fixed()"), as_numbers(value, "The value"))


def at_least(quantity: Any, bound: Any = 0.0) -> Model:
    """Every entry of a quantity is at least `bound`: a number, one for each entry, or another quantity."""
    return _bounded(as_quantity(quantity, "at_least()"), bound, 1)


def at_most(quantity: Any, bound: Any = 0.0) -> Model:
    """The reverse of `at_least`."""
    return _bounded(as_quantity(quantity, "at_most()"), bound, -1)


def _bounded(quantity: Quantity, bound: Any, sign: int) -> Model:
    if any(isinstance(part, Quantity) for part in (bound if isinstance(bound, list | tuple) else [bound])):
        return Fixed(quantity - as_quantity(bound, "A bound"), np.zeros(()), sign)
    return Fixed(quantity, as_numbers(bound, "The bound"), sign)


def linear(
    quantities: Any, X: Any, *, names: Sequence[Any] | None = None, factors: Mapping[str, Any] | None = None,
    offset: Any = None,
) -> Model:  # fmt: skip
    """The stacked quantities equal offset + X beta. `names` are those of beta; a data frame gives its own.

    X may be a formula in the categorical factors `item` (which quantity), `level` (which entry within it) and the
    `given` variables, such as "level + item + group". `factors` adds others, with one value for each quantity.
    `score(f)` is a factor's numeric levels, else 1..c.
    """
    if names is not None if isinstance(X, str) else factors is not None:
        raise ModelError("names= goes with a matrix X, and factors= with a formula.")
    design = X if isinstance(X, str) else DesignMatrix.of(X, names)
    offset = None if offset is None else as_numbers(offset, "offset=")
    return Linear(as_quantities(quantities, "linear()"), design, deepcopy(dict(factors or {})), offset)


def marginal_homogeneity(variables: Any, *, given: Any = None) -> Model:
    """The variables have the same distribution. An entry that is a list of variables stands for their joint margin.

    Levels are matched by label, over their union: an answer that nobody gave in one wave has count zero there.
    """
    margins = tuple(tuple(entry) if isinstance(entry, list | tuple) else (entry,) for entry in as_names(variables))
    if len(margins) < 2 or len({len(names) for names in margins}) > 1:
        raise ModelError("marginal_homogeneity() needs a list of at least two variables, or of margins of one size.")
    quantities = tuple(probabilities(list(names), given=given) for names in margins)
    if len(set(margins)) < len(margins):
        raise ModelError(f"marginal_homogeneity() names a variable more than once in {variables!r}.")
    return Homogeneity(quantities, margins)


def independence(a: Any, b: Any, given: Any = None) -> Model:
    """a is independent of b, given `given`, in the margin of them all. Each is a variable or a list of them."""
    model = Independence(tuple(as_names(a)), tuple(as_names(b)), () if given is None else tuple(as_names(given)))
    names = [*model.a, *model.b, *model.given]
    if not model.a or not model.b or len(set(names)) < len(names):
        raise ModelError(f"{model!r} needs two non-empty sets of variables, and must name no variable twice.")
    return model


def saturated() -> Model:
    """No restriction."""
    return Joined(())
