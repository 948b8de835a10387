"""Quantities as the other packages take them: one `Quantity`, or several that are stacked."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

from mphsparse.autodiff.tape import Nodes, concatenate
from mphsparse.data.frames import as_names
from mphsparse.data.table import Table
from mphsparse.errors import ModelError
from mphsparse.quantities.algebra import Factors, Quantity, labellings, values_for
from mphsparse.quantities.by_label import Keys
from mphsparse.quantities.context import Context
from mphsparse.quantities.shared_scale import (
    Lane,
    OfVariables,
    with_shared_scores,
)

__all__ = ["Factors", "Quantities", "Quantity", "Stacked", "as_quantities", "as_quantity", "labellings", "values_for"]

Quantities: TypeAlias = Quantity | Iterable["Quantities"]  # one, or several that are stacked in order


@dataclass(frozen=True, eq=False, repr=False)
class Stacked(Quantity):
    """Quantities one after the other."""

    quantities: tuple[Quantity, ...]

    @property
    def measures(self) -> tuple[OfVariables, ...]:
        return tuple(measure for quantity in self.quantities for measure in quantity.measures)

    def _keys(self, table: Table) -> Keys | None:
        parts = [quantity._keys(table) for quantity in self.quantities]
        if len(parts) == 1:
            return parts[0]
        tuples = [key for part in parts if part for key in part.tuples]
        are_distinct = all(parts) and len(set(tuples)) == len(tuples)
        return Keys((None,), tuples) if are_distinct else None

    def _lanes(self) -> list[Lane]:
        return [lane for quantity in self.quantities for lane in quantity._lanes()]

    def _prepared(self, table: Table) -> Table:
        for quantity in self.quantities:
            table = quantity._prepared(table)
        return with_shared_scores(table, self.measures)

    def nodes(self, context: Context) -> Nodes:
        with context.seen_as(with_shared_scores(context.table, self.measures)):
            return concatenate([quantity.nodes(context) for quantity in self.quantities])

    def labels(self, table: Table) -> list[str]:
        table = with_shared_scores(table, self.measures, warns=False)  # as `nodes` sees it
        return [label for quantity in self.quantities for label in quantity.labels(table)]

    def are_probabilities(self, table: Table) -> list[bool]:
        return [flag for quantity in self.quantities for flag in quantity.are_probabilities(table)]

    def __repr__(self) -> str:
        return repr(list(self.quantities))


def as_quantities(quantities: Any, where: str) -> tuple[Quantity, ...]:
    """One or several quantities, checked. A list among them becomes one stack. `where` begins the error."""
    entries = [quantities] if isinstance(quantities, Quantity) else as_names(quantities)
    found = tuple(
        Stacked(as_quantities(entry, where)) if isinstance(entry, list | tuple) else entry for entry in entries
    )
    if not found or not all(isinstance(quantity, Quantity) for quantity in found):
        raise ModelError(f"{where} takes quantities, such as logits('y1') or mean('y1'), not {quantities!r}.")
    return found


def as_quantity(quantities: Any, where: str) -> Quantity:
    """One quantity, or the stack of several."""
    found = as_quantities(quantities, where)
    return found[0] if len(found) == 1 else Stacked(found)
