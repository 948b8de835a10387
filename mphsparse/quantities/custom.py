"""A caller's own function of the probabilities of some margins, as a quantity."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from mphsparse.autodiff.tape import Nodes, Tape, concatenate
from mphsparse.data.frames import Names, as_names
from mphsparse.data.table import Table
from mphsparse.errors import ModelError
from mphsparse.quantities.arguments import optional_names
from mphsparse.quantities.context import Context
from mphsparse.quantities.margin_layout import Layout
from mphsparse.quantities.margins import Margins
from mphsparse.quantities.measure import Measure


@dataclass(frozen=True, eq=False, repr=False)
class Custom(Measure):
    """`function` of the probabilities of `margins`, called once for each group. `names` label its values."""

    function: Callable[..., Any]
    margins: tuple[tuple[Hashable, ...], ...]
    names: tuple[str, ...] | None

    def _values(self, tape: Tape, tables: Sequence[Nodes]) -> Nodes:
        """The function's values on the tables of one group, as one vector."""
        returned = self.function(*tables)
        parts = returned if isinstance(returned, list | tuple) else [returned]
        if not any(isinstance(part, Nodes) for part in parts):
            raise ModelError(f"{self.name} must return a value computed from its arguments, or a list of them.")
        return concatenate([tape.as_nodes(part).ravel() for part in parts])

    def compute(self, margins: Margins) -> Nodes:
        tables = [margins.probabilities(*names) for names in self.margins]
        groups = [self._values(margins.context.tape, own) for own in zip(*tables, strict=True)]
        if self.names is not None and len(self.names) != len(groups[0]):
            raise ModelError(f"{self.name} returns {len(groups[0])} values, but has {len(self.names)} labels.")
        return concatenate(groups)

    def components(self, table: Table) -> list[str]:
        if self.names is not None:
            return list(self.names)
        # Only a call tells how many values the function has. It goes on a tape that is thrown away.
        n_values = len(self.compute(Margins(Context(table, Layout(table.variables)), given=())))
        (whole,) = super().components(table)
        return [whole] if n_values == 1 else [f"{whole}; {position}" for position in range(n_values)]


def quantity(
    function: Callable[..., Any],
    *margins: Names,
    given: Names | None = None,
    name: str | None = None,
    labels: Iterable[str] | None = None,
) -> Measure:
    """Make your own quantity from the probabilities of some margins, with exact derivatives.

    Parameters
    ----------
    function : callable
        It takes one array of probabilities for each margin, with an axis for each variable, and returns a value
        computed from them or a list of such values. The arrays are symbolic: they have indexing, ``+ - * / ** @``,
        `sum`, `cumsum`, and NumPy's `log`, `exp` and `sqrt`, but cannot be compared or turned into floats.
    *margins : hashable or list of hashable
        For each argument of `function`, the name of a variable, or a list of names for their joint margin.
    given : hashable or list of hashable, default None
        Variables to condition on. The quantity is then repeated for each of their joint levels, which change slowest
        and are in C order.
    name : str, default None
        The word with which the labels begin. By default it is the name of the function, or "f" for a lambda.
    labels : list of str, default None
        A label for each value of the function. By default the values are numbered from 0.

    Returns
    -------
    Quantity
        The values of the function, flattened in C order, for each joint level of `given`.

    Raises
    ------
    ModelError
        If `function` is not callable, or a margin names a variable twice.

    Examples
    --------
    >>> import mphsparse as mph
    >>> table = mph.Table.from_array([[30, 10], [20, 40]], names=["a", "b"], levels=[1, 2])
    >>> agreement = mph.quantity(lambda p: p[0, 0] + p[1, 1], ["a", "b"], name="agreement")
    >>> mph.fit(table, mph.saturated()).estimate(agreement)["estimate"].round(3).to_dict()
    {'agreement(a, b)': 0.7}
    """
    if not callable(function):
        raise ModelError(f"quantity() takes a function and then its margins, not {function!r}.")
    listed = tuple(tuple(as_names(margin)) for margin in margins)
    if any(len(set(margin)) < len(margin) for margin in listed):
        raise ModelError(f"A margin of quantity() names a variable more than once: {margins!r}.")
    return Custom(
        name=name or getattr(function, "__name__", "f").replace("<lambda>", "f"),
        variables=tuple(dict.fromkeys(variable for margin in listed for variable in margin)),
        given=optional_names(given),
        function=function,
        margins=listed,
        names=None if labels is None else tuple(labels),
    )
