"""What every model is: a list of restrictions K'eta = target, each on a vector eta of nodes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from mphsparse.data.table import Table
from mphsparse.errors import ModelError
from mphsparse.models.block import Block
from mphsparse.quantities.context import Context


def numbered(name: str, count: int) -> list[str]:
    """Labels for entries that have no other."""
    return [f"{name}[{j}]" for j in range(count)]


def distinct_names(parts: Sequence[Sequence[Any]]) -> list[Any]:
    """The names of the parameters of several parts; each with its part's number, if any would repeat."""
    names = [name for own in parts for name in own]
    return names if len(set(names)) == len(names) else [f"{n}:{name}" for n, own in enumerate(parts, 1) for name in own]


class Model:
    """Base class of all models. `a & b` imposes both."""

    first = False  # whether it is compiled before the others that it is joined to

    def blocks(self, context: Context) -> Iterator[Block]:
        """Compile the restrictions."""
        raise NotImplementedError

    def prepare(self, table: Table) -> Table:
        """The table that the model is fitted to: the same counts, perhaps with more levels."""
        return table

    def matrices(self, table: Table) -> Any:
        """The `MatrixModel`, with M, C and K, that says the same on this table. See `matrix_form`."""
        from mphsparse.models.to_matrices import matrix_form

        return matrix_form(self, table)

    @property
    def parts(self) -> tuple["Model", ...]:
        """The models that were joined to make this one."""
        return (self,)

    def __and__(self, other: "Model") -> "Model":
        if not isinstance(other, Model):
            raise ModelError(f"& joins models, not a {type(other).__name__}. Restrict a quantity by zero() or equal().")
        return Joined((*self.parts, *other.parts))

    def __bool__(self) -> bool:
        raise ModelError("A model has no truth value. Join models with &, not with 'and'.")


@dataclass(frozen=True, eq=False, repr=False)
class Joined(Model):
    """Several models at once."""

    models: tuple[Model, ...]

    @property
    def parts(self) -> tuple[Model, ...]:
        return self.models

    def blocks(self, context: Context) -> Iterator[Block]:
        for model in sorted(self.models, key=lambda model: not model.first):
            yield from model.blocks(context)

    def prepare(self, table: Table) -> Table:
        while True:  # one model's new levels may be new to another's variables
            before = table
            for model in self.models:
                table = model.prepare(table)
            if table is before:
                return table

    def __repr__(self) -> str:
        return " & ".join(map(repr, self.models)) or "saturated()"
