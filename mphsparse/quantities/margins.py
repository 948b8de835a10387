"""`Margins`: the marginal tables that a measure is computed from."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from mphsparse.autodiff.tape import Nodes
from mphsparse.data.levels import Variable, code_shape
from mphsparse.errors import ModelError
from mphsparse.linalg.cell_codes import flat_index
from mphsparse.quantities.arguments import axis_of, variable_of
from mphsparse.quantities.context import Context
from mphsparse.runtime.arrays import TINY_DIVISOR, Floats


@dataclass(frozen=True)
class Margins:
    """The marginal tables of a table, as the function of a `Formula` receives them.

    Fits make this object; callers need not. Each array that it gives has a first axis over the groups, which are the
    joint levels of the `given` variables in C order. Without such variables that axis has length one.

    `counts` and `probabilities` are symbolic arrays. They have NumPy's indexing and broadcasting, ``+ - * / ** @``,
    `sum`, `cumsum`, `log`, `exp` and `sqrt`, and whatever is computed from them has exact derivatives.

    Attributes
    ----------
    context : Context
        The table, the margins asked of it so far, and the tape that records the arithmetic.
    given : tuple of int
        The axes of the table that are conditioned on.

    Examples
    --------
    >>> import mphsparse as mph
    >>> table = mph.Table.from_array([[30, 10], [20, 40]], names=["a", "b"], levels=[1, 2])
    >>> def first_share(margins, name):
    ...     return margins.probabilities(name)[:, 0]
    >>> share = mph.Formula.of(first_share, ["b"], given="a")
    >>> mph.fit(table, mph.saturated()).estimate(share)["estimate"].round(3).tolist()
    [0.75, 0.333]
    """

    context: Context
    given: tuple[int, ...]

    def variable(self, name: Hashable) -> Variable:
        """Look up a variable of the table.

        Parameters
        ----------
        name : hashable
            The name of the variable.

        Returns
        -------
        Variable
            Its `name`, its `levels`, and whether they are `ordered`. Its length is the number of levels.

        Raises
        ------
        ModelError
            If the table has no such variable.
        """
        return variable_of(self.context.table, name)

    def _axes(self, names: Sequence[Hashable]) -> list[int]:
        return [axis_of(self.context.table, name) for name in names]

    def also_given(self, name: Hashable) -> "Margins":
        """Condition on one more variable.

        Parameters
        ----------
        name : hashable
            The name of the variable.

        Returns
        -------
        Margins
            The margins with each group split by that variable, whose levels change fastest.
        """
        return Margins(self.context, (*self.given, axis_of(self.context.table, name)))

    def among(self, *names: Hashable) -> "Margins":
        """Keep to the subjects who answered some variables, as a measure of their association should.

        It matters only for least squares with missing answers, where each margin otherwise has its own subjects.

        Parameters
        ----------
        *names : hashable
            The variables.

        Returns
        -------
        Margins
            The margins of those subjects.
        """
        if not self.context.has_gaps:
            return self
        return Margins(self.context.among(self._axes(names)), self.given)

    def observed(self, name: Hashable) -> Floats:
        """Give the sample proportions of a variable, as plain numbers that stay fixed during a fit.

        Parameters
        ----------
        name : hashable
            The name of the variable.

        Returns
        -------
        ndarray of shape (n_groups, n_levels)
            The proportions within each group. An empty group has zeros.

        Raises
        ------
        ModelError
            If there is no sample, as when a regression predicts the quantity.
        """
        table = self.context.table
        axis = axis_of(table, name)
        if not self.context.has_data:
            raise ModelError("This quantity depends on the order of the items in a sample, so it cannot be predicted.")
        others = [other for other in self.context.required if other != axis and other not in self.given]
        axes = [*self.given, axis, *others]
        shape = code_shape(table.variables) if table.incomplete else table.shape
        sizes = [shape[each] for each in axes]
        counts = np.bincount(flat_index(table.codes, shape, axes), table.counts, prod(sizes)).reshape(sizes)
        answered = counts[tuple(slice(table.shape[each]) for each in axes)]
        by_group = answered.sum(tuple(range(len(self.given) + 1, len(axes)))).reshape(-1, table.shape[axis])
        return by_group / np.maximum(by_group.sum(axis=1, keepdims=True), TINY_DIVISOR)

    def varies(self, name: Hashable) -> bool:
        """Tell whether a variable takes two or more values in each group of the sample.

        Parameters
        ----------
        name : hashable
            The name of the variable.

        Returns
        -------
        bool
            False if some group has exactly one value. Empty groups do not count, and without a sample it is True.
        """
        if not self.context.has_data:
            return True
        n_levels_seen = (self.observed(name) > 0).sum(axis=1)
        return bool((n_levels_seen != 1).all())

    def require_variation(self, what: str, *names: Hashable) -> None:
        """Refuse a measure that is undefined for a constant.

        Parameters
        ----------
        what : str
            The measure, as the error should begin: "A correlation", for example.
        *names : hashable
            The variables that must vary.

        Raises
        ------
        ModelError
            If one of the variables is constant in some group of the sample.
        """
        where = " in a group" if self.given else ""
        for name in names:
            if not self.varies(name):
                raise ModelError(f"{what} is undefined on these data: {name!r} is constant{where}.")

    def counts(self, *names: Hashable) -> Nodes:
        """Give a marginal table of expected counts.

        Parameters
        ----------
        *names : hashable
            The variables of the margin. With none, the result is the total of each group.

        Returns
        -------
        Nodes
            A symbolic array with an axis over the groups, and then one for each variable in the order named.
        """
        return self.context.counts(self._axes(names), self.given)

    def probabilities(self, *names: Hashable) -> Nodes:
        """Give a marginal table of probabilities, which sum to one in each group.

        Parameters
        ----------
        *names : hashable
            The variables of the margin.

        Returns
        -------
        Nodes
            A symbolic array with an axis over the groups, and then one for each variable in the order named.
        """
        return self.context.probabilities(self._axes(names), self.given)
