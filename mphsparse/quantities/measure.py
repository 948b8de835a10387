"""Measures: the quantities that are computed straight from the margins of named variables."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from copy import deepcopy
from dataclasses import dataclass
from itertools import product

from mphsparse.autodiff.tape import Nodes
from mphsparse.data.frames import Names
from mphsparse.data.levels import cell_text
from mphsparse.data.table import Table
from mphsparse.errors import ModelError
from mphsparse.linalg.cell_codes import all_cells
from mphsparse.quantities.arguments import axis_of, optional_names, variable_of
from mphsparse.quantities.base import Factors, Quantity
from mphsparse.quantities.by_label import Keys
from mphsparse.quantities.context import Context
from mphsparse.quantities.margins import Margins
from mphsparse.quantities.shared_scale import Lane, with_matched_pair, with_shared_scores


@dataclass(frozen=True, eq=False, repr=False)
class Measure(Quantity):
    """A function of the margins of `variables`, stacked over the joint levels of `given`, outermost and in C order.

    A subclass defines `compute`, and `components` if it has several entries in each group.
    """

    name: str
    variables: tuple[Hashable, ...]
    given: tuple[Hashable, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "given", optional_names(self.given))
        names = [*self.variables, *self.given]
        if not self.variables:
            raise ModelError(f"{self.name}() needs at least one variable.")
        for name in names:
            if not isinstance(name, Hashable) or isinstance(name, Quantity):
                raise ModelError(f"{self.name}() takes names of variables, not {name!r}.")
            if names.count(name) > 1:
                raise ModelError(f"{self!r} names the variable {name!r} more than once.")

    def compute(self, margins: Margins) -> Nodes:
        """Compute the values from the marginal tables.

        Parameters
        ----------
        margins : Margins
            The marginal tables, conditional on `given`.

        Returns
        -------
        Nodes
            A symbolic array that, read in C order, has the entries of one group after those of another.
        """
        raise NotImplementedError

    def components(self, table: Table) -> list[str]:
        """Say what each entry is of, within one joint level of `given`.

        Parameters
        ----------
        table : Table
            The table, of which only the variables and their levels matter.

        Returns
        -------
        list of str
            For each entry of a group, the text that its label has in brackets.
        """
        return [", ".join(map(str, self.variables))]

    def positions(self, table: Table) -> Sequence[Hashable]:
        """Give the values of the factor `level`, by which a formula of `linear` tells a group's entries apart.

        Parameters
        ----------
        table : Table
            The table, of which only the variables and their levels matter.

        Returns
        -------
        sequence
            One value for each entry of a group: as a rule 1, 2, ...
        """
        return range(1, len(self.components(table)) + 1)

    @property
    def symbol(self) -> str:
        """The word with which each label begins, such as "mean" in "mean(y)"."""
        return self.name

    @property
    def measures(self) -> tuple["Measure", ...]:
        """The quantities of named variables that this one is made of: itself alone."""
        return (self,)

    def _keys(self, table: Table) -> Keys | None:
        if len(self.components(table)) > 1:
            return None
        if self.given:
            return self._keys_by_levels(table, self.given)
        return Keys((None,), [self.variables])

    @staticmethod
    def _keys_by_levels(table: Table, names: tuple[Hashable, ...]) -> Keys:
        return Keys(names, list(product(*(variable_of(table, name).levels for name in names))))

    def _lanes(self) -> list[Lane]:
        return [[self]]

    def _prepared(self, table: Table) -> Table:
        return with_shared_scores(with_matched_pair(table, self), [self])

    def nodes(self, context: Context) -> Nodes:
        given = tuple(axis_of(context.table, name) for name in self.given)
        with context.seen_as(self._prepared(context.table)):
            return self.compute(Margins(context, given)).ravel()

    def labels(self, table: Table) -> list[str]:
        given = [variable_of(table, name) for name in self.given]
        components = self.components(table)
        conditions = [""]
        if given:
            groups = all_cells([len(variable) for variable in given]).tolist()
            conditions = [f" | {cell_text(given, group)}" for group in groups]
        return [f"{self.symbol}({part}{condition})" for condition in conditions for part in components]

    def factors(self, table: Table) -> Factors:
        given_levels = [variable_of(table, name).levels for name in self.given]
        entries = list(product(*given_levels, self.positions(table)))
        return {name: [entry[j] for entry in entries] for j, name in enumerate([*self.given, "level"])}

    def __repr__(self) -> str:
        arguments = [repr(name) for name in self.variables]
        if self.given:
            arguments.append(f"given={list(self.given)!r}")
        return f"{self.name}({', '.join(arguments)})"


@dataclass(frozen=True, eq=False, repr=False)
class Formula(Measure):
    """A quantity with one value for each group, computed as ``function(margins, *variables, *options)``.

    This is how the built-in measures are defined, and the way to add one that takes the names of its variables.
    Make it by `Formula.of`. For a function of given margins that is used once, `quantity` is shorter.

    Parameters
    ----------
    name : str
        The word with which the labels begin.
    variables : tuple of hashable
        The names of the variables, which `function` receives after the margins.
    given : tuple of hashable
        The variables to condition on. Their joint levels, in C order, are the groups.
    function : callable
        It takes a `Margins`, the variables and the options, and returns a symbolic vector over the groups.
    options : tuple
        Further arguments of `function`.

    Examples
    --------
    >>> import mphsparse as mph
    >>> table = mph.Table.from_array([[30, 10], [20, 40]], names=["a", "b"], levels=[1, 2])
    >>> def agreement(margins, a, b):  # of independent draws from two margins
    ...     return (margins.probabilities(a) * margins.probabilities(b)).sum(-1)
    >>> chance = mph.Formula.of(agreement, ("a", "b"), None)
    >>> mph.fit(table, mph.saturated()).estimate(chance)["estimate"].round(3).to_dict()
    {'agreement(a, b)': 0.5}
    """

    function: Callable[..., Nodes]
    options: tuple[object, ...]

    @classmethod
    def of(
        cls, function: Callable[..., Nodes], variables: Iterable[Hashable], given: Names | None, *options: object
    ) -> "Formula":
        """Make a quantity of a function, named after it.

        Parameters
        ----------
        function : callable
            It is called as ``function(margins, *variables, *options)`` with a `Margins`, and returns a symbolic
            vector with one value for each group. Its name, less leading underscores, begins the labels.
        variables : iterable of hashable
            The names of the variables.
        given : hashable, list of hashable or None
            Variables to condition on. Their joint levels, in C order, are the groups.
        *options : object
            Further arguments of `function`. They are copied, so that later changes to them have no effect.

        Returns
        -------
        Formula
            The quantity, with one entry for each group.

        Raises
        ------
        ModelError
            If there is no variable, or one is named twice.

        Examples
        --------
        >>> import mphsparse as mph
        >>> table = mph.Table.from_array([20, 30, 50], names=["y"], levels=[1, 2, 3])
        >>> def share(margins, name, position):
        ...     return margins.probabilities(name)[:, position]
        >>> last = mph.Formula.of(share, ["y"], None, -1)
        >>> mph.fit(table, mph.saturated()).estimate(last)["estimate"].round(3).to_dict()
        {'share(y)': 0.5}
        """
        return cls(
            name=function.__name__.lstrip("_"),
            variables=tuple(variables),
            given=optional_names(given),
            function=function,
            options=deepcopy(options),
        )

    def compute(self, margins: Margins) -> Nodes:
        return self.function(margins, *self.variables, *self.options)
