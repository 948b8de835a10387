"""How the restrictions on quantities compile. `restrictions` has the functions that make and document them."""

import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from functools import partial
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.autodiff.tape import Nodes, concatenate
from mphsparse.data.common_levels import are_shifted, begins, levels_text, share_half, with_common_levels
from mphsparse.data.table import Table
from mphsparse.errors import DataWarning, ModelError, listing, warn
from mphsparse.linalg.csr import Rows
from mphsparse.models.added_levels import can_be_met, with_needed_levels
from mphsparse.models.base import Model
from mphsparse.models.block import Block
from mphsparse.models.design_matrix import DesignMatrix
from mphsparse.models.formula_design import formula_design
from mphsparse.quantities.arguments import variable_of
from mphsparse.quantities.base import Quantity, Stacked, labellings, values_for
from mphsparse.quantities.by_label import Keys, Labelled, order_by_label
from mphsparse.quantities.context import Context
from mphsparse.quantities.interactions import Interaction, Probabilities
from mphsparse.quantities.shared_scale import OfVariables, joined_lanes, with_matched_levels
from mphsparse.runtime.arrays import Floats, Ints

# How many of its parts a model shows in its repr, which must fit on a line of a summary.
_QUANTITIES_SHOWN = 3
_MARGINS_SHOWN = 4

# In a formula of `linear`: the factor `level`, the same where each quantity has effects of its own, and a score.
_LEVEL = re.compile(r"\blevel\b")
_LEVEL_BY_ITEM = re.compile(r"\bitem\s*[:*/]\s*level\b|\blevel\s*[:*/]\s*item\b")
_SCORE = re.compile(r"\bscore\(\s*`?([^`()]+?)`?\s*\)")


def _with_matched_entries(table: Table, quantities: tuple[Quantity, ...]) -> Table:
    """The table for a model that sets the entries of these quantities against each other."""
    return with_matched_levels(table, joined_lanes([quantity._lanes() for quantity in quantities]))


def names_text(names: Sequence[Hashable]) -> str:
    """One name, or a list of several, as a caller would write it."""
    return repr(names[0] if len(names) == 1 else list(names))


def given_text(given: Sequence[Hashable]) -> str:
    """The argument `given` as a caller would write it after others, if there is one."""
    return f", given={list(given)!r}" if given else ""


@dataclass(frozen=True, eq=False, repr=False)
class Equal(Model):
    """The quantities are equal entry by entry; of one quantity alone, all the entries are."""

    quantities: tuple[Quantity, ...]

    @property
    def measures(self) -> tuple[OfVariables, ...]:
        """What it restricts, so that the models that it is joined to can share their scales."""
        return Stacked(self.quantities).measures

    def prepare(self, table: Table) -> Table:
        n_groups = {prod(len(variable_of(table, name)) for name in own.given) for own in self.measures if own.given}
        is_one_measure_each = len(self.measures) == len(self.quantities)
        # An added group has no subjects, so it would add to the df and restrict nothing. `blocks` refuses instead.
        lacks_groups = is_one_measure_each and len(n_groups) > 1
        matched = table if lacks_groups else _with_matched_entries(table, self.quantities)
        return with_needed_levels(self, Stacked(self.quantities), table, matched)

    def blocks(self, context: Context) -> Iterator[Block]:
        parts = [quantity.nodes(context) for quantity in self.quantities]
        if len(parts) == 1:
            yield self._block(context, parts[0], length=1, entries=np.arange(1))
            return
        for quantity, part in zip(self.quantities, parts, strict=True):
            if len(part) != len(parts[0]):
                raise ModelError(
                    f"equal() needs quantities of one length, but {self.quantities[0]!r} has {len(parts[0])} "
                    f"entries and {quantity!r} has {len(part)}. If a level is missing from a variable, pass levels= "
                    "with the data."
                )
        self._check_levels(context.table)
        length = len(parts[0])
        yield self._block(context, concatenate(parts), length, self._restricted(context, length))

    def _restricted(self, context: Context, length: int) -> Ints:
        """The entries whose equality is imposed."""
        return np.arange(length)

    def _block(self, context: Context, eta: Nodes, length: int, entries: Ints) -> Block:
        """Eta is several copies of one vector of `length`: equate these `entries` of each copy and of the next."""
        n_copies = len(eta) // max(1, length)
        earlier = (length * np.arange(n_copies - 1)[:, None] + entries).ravel()
        pairs = np.column_stack([earlier, earlier + length])
        return Block(
            eta=eta,
            labels=partial(Stacked(self.quantities).labels, context.table),
            contrasts=Rows.regular(pairs, len(eta), np.tile([1.0, -1.0], len(pairs))),
            design=partial(self._design, context.table, length, n_copies),
            of_probabilities=all(isinstance(quantity, Probabilities) for quantity in self.quantities),
        )

    def _design(self, table: Table, length: int, n_copies: int) -> tuple[Any, list[str]]:
        """X, which is one identity matrix below another, and the names of the common values."""
        X = Rows.regular(np.tile(np.arange(length), n_copies)[:, None], length).to_scipy()
        return X, [f"common {label}" for label in self.quantities[0].labels(table)[:length]]

    def _check_levels(self, table: Table) -> None:
        """Levels that `prepare` left apart are matched by position. Warn where their labels speak against that."""
        by_level = [quantity for quantity in self.quantities if isinstance(quantity, Probabilities | Interaction)]
        for quantity in by_level[1:]:
            for a, b in zip(by_level[0].variables, quantity.variables, strict=False):
                pair = [variable_of(table, a), variable_of(table, b)]
                first, other = (variable.levels for variable in pair)
                are_stated = all(variable.stated for variable in pair)
                look_like_one_scale = len(set(first) & set(other)) > 1 or (share_half(*pair) and not are_stated)
                if first != other and look_like_one_scale and not are_shifted(pair):  # that has its own warning
                    warn(
                        f"equal() matches levels by position, but {levels_text(pair)}. Pass levels= with the data to "
                        "align them.",
                        DataWarning,
                    )

    def __repr__(self) -> str:
        return f"equal({listing(map(repr, self.quantities), _QUANTITIES_SHOWN)})"


@dataclass(frozen=True, eq=False, repr=False)
class Homogeneity(Equal):
    """The `margins`, whose probabilities are the quantities, are equal once their levels are matched by label."""

    margins: tuple[tuple[Hashable, ...], ...]

    def prepare(self, table: Table) -> Table:
        for names in zip(*self.margins, strict=True):
            table = with_common_levels(table, [variable_of(table, name).name for name in names])
        return table

    def _restricted(self, context: Context, length: int) -> Ints:
        n_cells = prod(len(variable_of(context.table, name)) for name in self.margins[0])
        by_group = np.arange(length).reshape(-1, n_cells)
        return by_group[:, :-1].ravel()  # the last probability follows from the others

    def __repr__(self) -> str:
        margins = listing(map(names_text, self.margins), _MARGINS_SHOWN)
        given = self.quantities[0].measures[0].given
        return f"marginal_homogeneity([{margins}]{given_text(given)})"


class Relation(Enum):
    """How a quantity stands to a value. Each is named by the function that states it."""

    EQUAL = "fixed"
    AT_LEAST = "at_least"
    AT_MOST = "at_most"


@dataclass(frozen=True, eq=False, repr=False)
class Fixed(Model):
    """`quantity` equals `value`, or is at least or at most that."""

    quantity: Quantity
    value: Floats | Labelled
    relation: Relation = Relation.EQUAL

    @property
    def measures(self) -> tuple[OfVariables, ...]:
        """What it restricts, so that the models that it is joined to can share their scales."""
        return self.quantity.measures

    def prepare(self, table: Table) -> Table:
        return with_needed_levels(self, self.quantity, table, table)

    def blocks(self, context: Context) -> Iterator[Block]:
        eta = self.quantity.nodes(context)
        value = values_for(self.value, self.quantity, context.table)
        if value.size not in (1, len(eta)):
            raise ModelError(f"{self.quantity!r} has {len(eta)} entries, but {value.size} values were given.")
        target = np.resize(value, len(eta))
        if self.relation is Relation.AT_MOST:  # a block knows only "at least"
            eta = -eta
            target = -target
        labels = partial(self.quantity.labels, context.table)
        yield Block(eta, labels, target=target, inequality=self.relation is not Relation.EQUAL)

    def __repr__(self) -> str:
        is_zero = not isinstance(self.value, Labelled) and not self.value.any()
        if self.relation is Relation.EQUAL and is_zero:
            return f"zero({self.quantity!r})"
        return f"{self.relation.value}({self.quantity!r}, {self.value.tolist()})"


@dataclass(frozen=True, eq=False, repr=False)
class Relaxed(Model):
    """A model whose inequalities are equalities if `tight`, and are otherwise dropped."""

    model: Model
    tight: bool

    def prepare(self, table: Table) -> Table:
        return self.model.prepare(table)

    def blocks(self, context: Context) -> Iterator[Block]:
        context.may_span = False
        for block in self.model.blocks(context):
            if self.tight or not block.inequality:
                yield replace(block, inequality=False)

    def __repr__(self) -> str:
        return f"{self.model!r} {'with equalities for' if self.tight else 'without'} its inequalities"


@dataclass(frozen=True, eq=False, repr=False)
class Linear(Model):
    """The stacked quantities are offset + X beta. `design` is X, or a formula that may use `factors`."""

    quantities: tuple[Quantity, ...]
    design: DesignMatrix | str
    factors: dict[str, Any]
    offset: Floats | Labelled | None

    @property
    def measures(self) -> tuple[OfVariables, ...]:
        """What it restricts, so that the models that it is joined to can share their scales."""
        return Stacked(self.quantities).measures

    def prepare(self, table: Table) -> Table:
        # A caller's matrix has a row for each entry as it is, so only a formula can take more levels.
        formula = self.design if isinstance(self.design, str) else ""
        shares_levels = bool(_LEVEL.search(formula)) and not _LEVEL_BY_ITEM.search(formula)
        matched = _with_matched_entries(table, self.quantities) if shares_levels else table
        if matched.shape != table.shape and self._is_aligned(table, matched) and can_be_met(self, table):
            matched = table
        return with_needed_levels(self, Stacked(self.quantities), table, matched, always_warns=True)

    def _is_aligned(self, table: Table, matched: Table) -> bool:
        """Whether `level` has one meaning in all the quantities even without the levels that `matched` adds."""
        for measure in self.measures:
            for name in measure.variables:
                own = variable_of(table, name)
                whole = variable_of(matched, name)
                is_by_label = isinstance(measure, Probabilities)
                is_in_place = len(measure.variables) == 1 and (is_by_label or begins(whole, own))
                if own.levels != whole.levels and not is_in_place:
                    return False
        return True

    def blocks(self, context: Context) -> Iterator[Block]:
        stacked = Stacked(self.quantities)
        shifted = stacked if self.offset is None else stacked - values_for(self.offset, stacked, context.table)
        eta = shifted.nodes(context)
        design = self.design
        if isinstance(design, str):
            _warn_of_scored_factors(design, context.table)
            factors = {name: self._in_order(name, values) for name, values in self.factors.items()}
            design = formula_design(design, self.quantities, factors, context.table)
        elif design.rows is not None:
            design = design.with_rows(order_by_label(design.rows, labellings(stacked, context.table), "X"))
        yield design.block(eta, partial(stacked.labels, context.table))

    def _in_order(self, factor: str, values: Any) -> Any:
        """The values of a factor in the order of the quantities, if they are labelled by the variables of those."""
        if not isinstance(values, Mapping | pd.Series):
            return values
        labelled = pd.Series(values)
        variables = Keys((None,), [quantity.measures[0].variables for quantity in self.quantities])
        is_series = isinstance(values, pd.Series)
        order = order_by_label(Keys.of_index(labelled.index), [variables], f"The factor {factor!r}", is_series)
        return labelled.iloc[order].tolist()

    def __repr__(self) -> str:
        design = repr(self.design) if isinstance(self.design, str) else "X"
        return f"linear([{listing(map(repr, self.quantities), _QUANTITIES_SHOWN)}], {design})"


def _warn_of_scored_factors(formula: str, table: Table) -> None:
    """Warn of score(g) for a variable whose order nobody chose."""
    scored = _SCORE.findall(formula)
    for variable in table.variables:
        if str(variable.name) in scored and not variable.order_is_known and len(variable) > 2:
            variable.warn_of_order("score()", variable.levels)
