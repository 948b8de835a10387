"""What every model is: a list of restrictions K'eta = target, each on a vector eta of nodes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from mphsparse.data.table import Table
from mphsparse.errors import ModelError
from mphsparse.models.block import Block
from mphsparse.quantities.context import Context
from mphsparse.quantities.shared_scale import with_shared_scores

if TYPE_CHECKING:
    from mphsparse.models.matrix_model import MatrixModel


def numbered(name: str, count: int) -> list[str]:
    """Labels for entries that have no other."""
    return [f"{name}[{j}]" for j in range(count)]


def distinct_names(parts: Sequence[Sequence[Any]]) -> list[Any]:
    """The names of the parameters of several parts; each with its part's number, if any would repeat."""
    names = [name for part in parts for name in part]
    if len(set(names)) == len(names):
        return names
    return [f"{number}:{name}" for number, part in enumerate(parts, 1) for name in part]


class Model:
    """A set of restrictions on the expected counts of a table. This is the base class of all such models.

    Functions such as `equal`, `linear` and `loglinear` make models, and `fit` fits them. ``a & b`` imposes both.
    Constraints that follow from others are dropped, and do not count in the degrees of freedom.

    Attributes
    ----------
    first : bool
        Whether the model is compiled before those that it is joined to, as structural zeros must be.

    Examples
    --------
    >>> import mphsparse as mph
    >>> table = mph.Table.from_array([[30, 10], [20, 40]], names=["a", "b"], levels=[1, 2])
    >>> model = mph.marginal_homogeneity(["a", "b"]) & mph.independence("a", "b")
    >>> mph.fit(table, model).df
    2
    """

    first = False

    def blocks(self, context: Context) -> Iterator[Block]:
        """Compile the restrictions on a table. Fits call this.

        Parameters
        ----------
        context : Context
            The table, the margins asked of it so far, and the tape. Structural zeros, and a log-linear model that is
            solved in its parameters, are recorded there and yield nothing.

        Yields
        ------
        Block
            Each restriction, as a symbolic vector eta with K'eta equal to a target, or at least that.
        """
        raise NotImplementedError

    def prepare(self, table: Table) -> Table:
        """Give a table the levels that the model needs. Fits call this.

        Parameters
        ----------
        table : Table
            The observed table.

        Returns
        -------
        Table
            The same counts. Variables that the model matches by label have the union of their levels. If nothing
            changes, it is `table` itself.
        """
        return table

    def matrices(self, table: Table) -> "MatrixModel":
        """Write the model as matrices, for the expected counts m of a table in C order.

        A model of logits and interactions gives K'C log(M m) = 0. One of probabilities and means gives K'C M m = 0,
        with the observed totals of the `given` groups as the denominators in C; each constraint must then lie within
        one group.

        Parameters
        ----------
        table : Table
            The table that the model is for.

        Returns
        -------
        MatrixModel
            The model that says the same on this table. Its M, C and K are sparse.

        Raises
        ------
        ModelError
            If the model has neither form, as with inequalities, structural zeros or a variance.
        TooLargeError
            If the table has too many cells to list.

        Examples
        --------
        >>> import mphsparse as mph
        >>> table = mph.Table.from_array([[30, 10], [20, 40]], names=["a", "b"], levels=[1, 2])
        >>> form = mph.zero(mph.logits("a")).matrices(table)
        >>> form.M.toarray().tolist(), form.C.toarray().tolist()
        ([[1.0, 1.0, 0.0, 0.0], [0.0, 0.0, 1.0, 1.0]], [[-1.0, 1.0]])
        """
        from mphsparse.models.to_matrices import matrix_form  # deferred, since it needs a subclass of this one

        return matrix_form(self, table)

    @property
    def parts(self) -> tuple["Model", ...]:
        """The models that were joined by ``&`` to make this one; of any other model, itself alone."""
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
        table = with_shared_scores(
            table, [measure for part in self.models for measure in getattr(part, "measures", ())]
        )
        while True:  # one model's new levels may be new to another's variables
            before = table
            for model in self.models:
                table = model.prepare(table)
            if table is before:
                return table

    def __repr__(self) -> str:
        return " & ".join(map(repr, self.models)) or "saturated()"
