"""Log-linear models, by formula."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from mphsparse.data.common_levels import with_common_levels
from mphsparse.data.frames import Names, as_names, locate
from mphsparse.data.levels import cell_text
from mphsparse.data.table import Table
from mphsparse.errors import ModelError
from mphsparse.linalg.cell_codes import all_cells
from mphsparse.linalg.csr import Rows
from mphsparse.linalg.least_squares import dependent_columns
from mphsparse.models.base import Model, numbered
from mphsparse.models.block import MANY_CELLS, Block
from mphsparse.models.design_matrix import DesignMatrix
from mphsparse.models.labelled_rows import Offset
from mphsparse.models.loglinear_terms import DUMMIES, Coding, Factor, Term, coding_of, hierarchy, parse
from mphsparse.models.symmetry import symmetry_block
from mphsparse.quantities.arguments import optional_names
from mphsparse.quantities.context import Context, Span, require_listable
from mphsparse.runtime.arrays import Floats, Ints


def _axes_of(table: Table, names: Sequence[Hashable]) -> list[int]:
    """The axes of the variables. A formula is text, so it names the variable 7 as "7"."""
    texts = [str(name) for name in table.names]
    return [locate(name, table.names if name in table.names else texts, error=ModelError) for name in names]


@dataclass(frozen=True, eq=False, repr=False)
class LogLinear(Model):
    """log m = offset + X beta in `margin`, with its own beta for each joint level of `given`.

    X has the terms `generators` and all their parts. A `margin` of None has all the variables that are not given.
    """

    text: str
    generators: tuple[Term, ...]
    margin: tuple[Hashable, ...] | None
    given: tuple[Hashable, ...]
    offset: Offset | None

    def prepare(self, table: Table) -> Table:
        for term in self.generators:
            for factor in term:
                if len(factor.names) == 2:  # symmetry and diagonal match levels by label
                    names = [table.names[axis] for axis in _axes_of(table, factor.names)]
                    table = with_common_levels(table, names)
        return table

    def blocks(self, context: Context) -> Iterator[Block]:
        table = context.table
        given = _axes_of(table, self.given)
        axes = self._modelled_axes(table, given)
        models_all_cells = not given and len(axes) == len(table.names)
        if self._is_large_symmetry(context, axes):
            yield symmetry_block(context, axes, given, design=partial(self._design, table, axes, given))
        elif models_all_cells and context.may_span:
            require_listable(table.n_cells, len(axes))
            context.set_span(self.as_span(context))
        else:
            yield self.as_block(context, axes, given)

    def is_for_all(self, names: Sequence[object]) -> bool:
        """Whether this is a model for the whole table of those variables, without groups or an offset."""
        has_all = self.margin is None or len(set(self.margin)) == len(names)
        return has_all and not self.given and self.offset is None

    @staticmethod
    def axes_of_term(table: Table, term: Term) -> tuple[int, ...]:
        """The axes of the variables in a term, in rising order."""
        return tuple(sorted({axis for factor in term for axis in _axes_of(table, factor.names)}))

    def _is_large_symmetry(self, context: Context, axes: list[int]) -> bool:
        """Whether this is symmetry and nothing else, of two variables with many levels and no structural zeros."""
        functions = [factor.function for term in self.generators for factor in term]
        if functions != ["symmetry"] or len(axes) != 2 or self.offset is not None or context.layout.zeros:
            return False
        table = context.table
        is_its_margin = set(_axes_of(table, self.generators[0][0].names)) == set(axes)
        return is_its_margin and table.shape[axes[0]] ** 2 > MANY_CELLS

    def _modelled_axes(self, table: Table, given: list[int]) -> list[int]:
        """The axes of the margin, checked against those that are `given` and against the offset."""
        if self.margin is None:
            axes = [axis for axis in range(len(table.names)) if axis not in given]
        else:
            axes = _axes_of(table, self.margin)
        shape = tuple(table.shape[axis] for axis in (*given, *axes))
        if len({*given, *axes}) < len(shape):
            raise ModelError(f"{self!r} names a variable more than once in its margin and given=.")
        offset = self._offset(table, [*given, *axes])
        if offset is not None and offset.shape != shape:
            raise ModelError(f"offset= has the shape {offset.shape}, but the modelled table has {shape}.")
        return axes

    def _offset(self, table: Table, axes: list[int]) -> Floats | None:
        """The offset, with one axis for each of `axes`."""
        return None if self.offset is None else self.offset.on_cells([table.variables[axis] for axis in axes])

    def _columns(self, table: Table, axes: list[int], grid: Ints, term: Term) -> tuple[sp.csr_array, list[str]]:
        """A term's columns on the cells `grid` of the margin over `axes`, and their names."""
        coding = Coding.intercept(len(grid))
        for factor in term:
            own_axes = _axes_of(table, factor.names)
            for axis in own_axes:
                if axis not in axes:
                    raise ModelError(f"{self!r} involves {table.names[axis]!r}, which is not in its margin.")
            codes = [grid[:, axes.index(axis)].astype(int) for axis in own_axes]
            coding = coding.times(coding_of(factor, table.variables[own_axes[0]], codes))
        rows = np.flatnonzero(coding.value)
        X = sp.csr_array((coding.value[rows], (rows, coding.column[rows])), shape=(len(grid), len(coding.labels)))
        return X, [label or "Intercept" for label in coding.labels]

    def as_span(self, context: Context) -> Span:
        """The model for all the cells, as X' = A M. Each term needs only the margin of its own variables."""
        table = context.table
        layout = context.layout
        rows_of_A = []
        names = []
        for term in hierarchy(self.generators):
            own_axes = list(self.axes_of_term(table, term))
            grid = all_cells([table.shape[axis] for axis in own_axes])
            X, labels = self._columns(table, own_axes, grid, term)
            on_margin = Rows.from_scipy(X.T)
            entries = layout.margin(own_axes).ravel()
            rows_of_A.append(Rows.of(on_margin.indptr, entries[on_margin.indices], on_margin.data, layout.size))
            names += labels
        offset = None
        if self.offset is not None:
            modelled = self._modelled_axes(table, [])
            offset = self.offset.on_cells([table.variables[axis] for axis in modelled])
            offset = offset.transpose(np.argsort(modelled)).ravel()
        return Span(Rows.stack(rows_of_A), offset, tuple(names))

    def _design(self, table: Table, axes: list[int], given: list[int]) -> tuple[sp.csr_array, list[str]]:
        """X for the margin over `given` and `axes`, with a diagonal block for each group; and the names of beta."""
        grid = all_cells([table.shape[axis] for axis in axes])
        columns = []
        names = []
        for term in hierarchy(self.generators):
            X, labels = self._columns(table, axes, grid, term)
            columns.append(X)
            names += labels
        groups = all_cells([table.shape[axis] for axis in given])
        if given:
            variables = [table.variables[axis] for axis in given]
            names = [f"{name} | {cell_text(variables, group)}" for group in groups for name in names]
        return sp.kron(sp.eye_array(len(groups)), sp.hstack(columns), format="csr"), names

    def as_block(self, context: Context, axes: list[int], given: list[int]) -> Block:
        """The model as constraints on the log counts of the cells that can occur."""
        counts = context.counts(axes, given).ravel()
        X, names = self._design(context.table, axes, given)
        possible = np.flatnonzero(~context.layout.structurally_zero([*given, *axes]).ravel())
        X = X[possible]
        independent = np.setdiff1d(np.arange(X.shape[1]), dependent_columns(X))
        design = DesignMatrix(X[:, independent], tuple(names[j] for j in independent))

        on_cells = self._offset(context.table, [*given, *axes])
        offset = 0.0 if on_cells is None else on_cells.ravel()[possible]
        eta = counts[possible].log() - offset
        return design.block(eta, partial(numbered, "log count", len(eta)))

    def __repr__(self) -> str:
        arguments = [repr(self.text)]
        if self.margin:
            arguments.append(f"margin={list(self.margin)!r}")
        if self.given:
            arguments.append(f"given={list(self.given)!r}")
        return f"loglinear({', '.join(arguments)})"


def loglinear(
    formula: str, *, margin: Names | None = None, given: Names | None = None, offset: ArrayLike | None = None
) -> Model:
    """State a hierarchical log-linear model, log m = offset + X beta, for the table or for one of its margins.

    A term brings all its parts with it, and the intercept. The first level of each variable is its baseline.
    Parameters that repeat others are left out.

    Parameters
    ----------
    formula : str
        The terms, such as ``"a*b + b*c"`` or ``"(a + b + c)**2"``. Besides variables, a factor can be

        - ``score(a)``: a number for each level, which is the level itself if numeric, and otherwise 1, 2, ... Scores
          far from zero, such as years, are measured from the least, and the name says so: ``score(year - 2001)``.
        - ``symmetry(a, b)``: a parameter for each unordered pair of levels.
        - ``diagonal(a, b)``: a parameter for each pair of equal levels.
    margin : hashable or list of hashable, default None
        The variables of the margin that is modelled. By default they are all those that are not in `given`.
    given : hashable or list of hashable, default None
        Variables to condition on. The model then holds separately within each of their joint levels.
    offset : array_like, default None
        A known term of the log counts, such as log exposures. It has an axis for each variable of `given`, and then
        for each of the margin. A crosstab, a Series or a dict is matched by the levels that label it.

    Returns
    -------
    Model
        The restriction, to pass to `fit` or to join to others with ``&``. The fit has beta as its `params`.

    Raises
    ------
    ModelError
        If the formula cannot be parsed, or calls any other function.

    Examples
    --------
    >>> import mphsparse as mph
    >>> table = mph.Table.from_array([[30, 10], [20, 40]], names=["a", "b"], levels=[1, 2])
    >>> fit = mph.fit(table, mph.loglinear("a + b"))
    >>> fit.fitted.to_array().round(3).tolist()
    [[20.0, 20.0], [30.0, 30.0]]
    >>> round(float(fit.params["a[2]"]), 3)  # log 30/20
    0.405
    """
    return LogLinear(
        text=formula,
        generators=parse(formula),
        margin=None if margin is None else tuple(as_names(margin)),
        given=optional_names(given),
        offset=None if offset is None else Offset.of(offset),
    )


def symmetry(a: Hashable, b: Hashable, *, given: Names | None = None) -> Model:
    """State that P(a = i, b = j) = P(a = j, b = i) for all levels i and j, in the margin of two variables.

    Parameters
    ----------
    a, b : hashable
        The names of the variables. Their levels are matched by label, over their union.
    given : hashable or list of hashable, default None
        Variables to condition on. The model then holds separately within each of their joint levels.

    Returns
    -------
    Model
        The restriction, to pass to `fit` or to join to others with ``&``.

    Examples
    --------
    >>> import mphsparse as mph
    >>> table = mph.Table.from_array([[30, 10], [20, 40]], names=["a", "b"], levels=[1, 2])
    >>> fit = mph.fit(table, mph.symmetry("a", "b"))
    >>> fit.df, fit.fitted.to_array().round(3).tolist()
    (1, [[30.0, 15.0], [15.0, 40.0]])
    """
    term = (Factor("symmetry", (a, b)),)
    return LogLinear(f"symmetry({a}, {b})", (term,), margin=(a, b), given=optional_names(given), offset=None)


def _beside_main_effects(a: Hashable, b: Hashable, term: Term, given: Names | None) -> Model:
    """The model a + b + term, in the margin of a and b. It is not parsed, so the names may be of any type."""
    term_text = ":".join(factor.text for factor in term)
    main_effects = [(Factor(DUMMIES, (name,)),) for name in (a, b)]
    return LogLinear(
        text=f"{a} + {b} + {term_text}",
        generators=(*main_effects, term),
        margin=(a, b),
        given=optional_names(given),
        offset=None,
    )


def quasi_symmetry(a: Hashable, b: Hashable, *, given: Names | None = None) -> Model:
    """State that the association of two variables is symmetric, while their own distributions are free.

    In their margin, log m_ij = r_i + c_j + s_ij with s_ij = s_ji.

    Parameters
    ----------
    a, b : hashable
        The names of the variables. Their levels are matched by label, over their union.
    given : hashable or list of hashable, default None
        Variables to condition on. The model then holds separately within each of their joint levels.

    Returns
    -------
    Model
        The restriction, to pass to `fit` or to join to others with ``&``.

    Examples
    --------
    >>> import mphsparse as mph
    >>> table = mph.Table.from_frame(mph.datasets.vision(), count="count")
    >>> fit = mph.fit(table, mph.quasi_symmetry("right", "left"))
    >>> fit.df, round(fit.g2, 2)
    (3, 7.27)
    """
    return _beside_main_effects(a, b, (Factor("symmetry", (a, b)),), given)


def quasi_independence(a: Hashable, b: Hashable, *, given: Names | None = None) -> Model:
    """State that two variables are independent off the diagonal, whose cells are fitted exactly.

    In their margin, log m_ij = r_i + c_j wherever i and j differ.

    Parameters
    ----------
    a, b : hashable
        The names of the variables. Their levels are matched by label, over their union.
    given : hashable or list of hashable, default None
        Variables to condition on. The model then holds separately within each of their joint levels.

    Returns
    -------
    Model
        The restriction, to pass to `fit` or to join to others with ``&``.

    Examples
    --------
    >>> import mphsparse as mph
    >>> table = mph.Table.from_frame(mph.datasets.vision(), count="count")
    >>> fit = mph.fit(table, mph.quasi_independence("right", "left"))
    >>> fit.df, fit.fitted.to_array().diagonal().round(2).tolist()
    (5, [1520.0, 1512.0, 1772.0, 492.0])
    """
    return _beside_main_effects(a, b, (Factor("diagonal", (a, b)),), given)


def uniform_association(a: Hashable, b: Hashable, *, given: Names | None = None) -> Model:
    """State a linear-by-linear association: log m_ij = r_i + c_j + beta u_i v_j in the margin of two variables.

    The scores u and v are the levels if those are numbers, and otherwise 1, 2, ... With scores one apart, every local
    log odds ratio is beta.

    Parameters
    ----------
    a, b : hashable
        The names of the variables, which must have ordered levels.
    given : hashable or list of hashable, default None
        Variables to condition on. The model then holds separately within each of their joint levels.

    Returns
    -------
    Model
        The restriction, to pass to `fit` or to join to others with ``&``.

    Examples
    --------
    >>> import mphsparse as mph
    >>> table = mph.Table.from_array([[30, 10], [20, 40]], names=["a", "b"], levels=[1, 2])
    >>> fit = mph.fit(table, mph.uniform_association("a", "b"))
    >>> round(float(fit.params["score(a):score(b)"]), 3)  # log (30 * 40) / (10 * 20)
    1.792
    """
    return _beside_main_effects(a, b, (Factor("score", (a,)), Factor("score", (b,))), given)
