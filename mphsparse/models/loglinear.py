"""Log-linear models, by formula."""

import re
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import scipy.sparse as sp

from mphsparse.data.common_levels import with_common_levels
from mphsparse.data.frames import as_names, locate
from mphsparse.data.table import Table, cell_text
from mphsparse.errors import ModelError
from mphsparse.linalg.csr import Rows
from mphsparse.linalg.least_squares import dependent_columns
from mphsparse.linalg.margin_operator import all_cells
from mphsparse.models.base import Model, numbered
from mphsparse.models.block import Block
from mphsparse.models.design_matrix import DesignMatrix
from mphsparse.quantities.base import as_numbers, variable_of
from mphsparse.quantities.context import Context, Span, require_listable
from mphsparse.runtime.arrays import Floats, Ints

Factor = tuple[str, tuple[Hashable, ...]]  # "" for a variable's dummies, else a function; and its variables
_FUNCTIONS = {"score": 1, "symmetry": 2, "diagonal": 2}
_FAR = 2.0  # times their range, the distance from zero beyond which scores are measured from the least


@dataclass(frozen=True, eq=False, repr=False)
class LogLinear(Model):
    """See `loglinear`. `generators` are the terms, to which all their parts are added."""

    text: str
    generators: tuple[tuple[Factor, ...], ...]
    margin: tuple[Hashable, ...] | None
    given: tuple[Hashable, ...]
    offset: Floats | None

    def _axes(self, table: Table, names: Any) -> list[int]:
        texts = [str(name) for name in table.names]
        return [locate(name, table.names if name in table.names else texts, error=ModelError) for name in names]

    def prepare(self, table: Table) -> Table:
        for _, names in (factor for term in self.generators for factor in term):
            if len(names) == 2:
                table = with_common_levels(table, [table.names[axis] for axis in self._axes(table, names)])
        return table

    def _columns(self, table: Table, axes: list[int], grid: Ints, term: tuple[Factor, ...]) -> tuple[Any, list[str]]:
        """A term's columns on the cells `grid` of the margin over `axes`, and their names."""
        place, value, labels = np.zeros(len(grid), int), np.ones(len(grid)), [""]
        for function, names in term:
            own = self._axes(table, names)
            if outside := [axis for axis in own if axis not in axes]:
                raise ModelError(f"{self!r} involves {table.names[outside[0]]!r}, which is not in its margin.")
            variable, codes = table.variables[own[0]], [grid[:, axes.index(axis)].astype(int) for axis in own]
            levels, call = variable.levels, f"{function}({', '.join(map(str, names))})"
            if function == "score":
                scores = variable.scores("score()")
                if np.abs(scores).min() > _FAR * np.ptp(scores) > 0:  # else its products look like their own parts
                    origin = scores.min()
                    scores, call = scores - origin, f"score({names[0]} {'-+'[int(origin < 0)]} {abs(origin):.15g})"
                column, weight, texts = 0 * codes[0], scores[codes[0]], [call]
            elif function == "diagonal":
                column, weight, texts = codes[0], codes[0] == codes[1], [f"{call}[{level}]" for level in levels]
            elif function == "symmetry":
                low, high = np.minimum(*codes), np.maximum(*codes)
                column, weight = high * (high + 1) // 2 + low, high >= 0
                texts = [f"{call}[{a},{b}]" for j, b in enumerate(levels) for a in levels[: j + 1]]
                column, weight, texts = column - 1, column > 0, texts[1:]
            else:
                column, weight, texts = (
                    codes[0] - 1,
                    codes[0] > 0,
                    [f"{variable.name}[{level}]" for level in levels[1:]],
                )
            place, value = place * len(texts) + column, value * weight
            labels = [f"{label}:{text}" if label else text for label in labels for text in texts]
        rows = np.flatnonzero(value)
        return sp.csr_array((value[rows], (rows, place[rows])), shape=(len(grid), len(labels))), [
            x or "Intercept" for x in labels
        ]

    def _terms(self) -> list[tuple[Factor, ...]]:
        """Every part of every generator, smallest first, and dummies before functions."""
        parts = {
            frozenset(p): p
            for term in ((), *self.generators)
            for n in range(len(term) + 1)
            for p in combinations(term, n)
        }
        return sorted(parts.values(), key=lambda term: (sum(len(names) for _, names in term), any(f for f, _ in term)))

    def blocks(self, context: Context) -> Iterator[Block]:
        table, layout = context.table, context.layout
        given, everything = self._axes(table, self.given), list(range(len(table.names)))
        axes = [a for a in everything if a not in given] if self.margin is None else self._axes(table, self.margin)
        shape = [table.shape[axis] for axis in (*given, *axes)]
        if len(set(given + axes)) < len(shape):
            raise ModelError(f"{self!r} names a variable more than once in its margin and given=.")
        if self.offset is not None and self.offset.shape != tuple(shape):
            raise ModelError(f"offset= has the shape {self.offset.shape}, but the modelled table has {tuple(shape)}.")
        if not given and sorted(axes) == everything and context.may_span:
            require_listable(table.n_cells, len(axes))
            pieces, names = [], []
            for term in self._terms():
                own = sorted({axis for _, variables in term for axis in self._axes(table, variables)})
                X, labels = self._columns(table, own, all_cells([table.shape[axis] for axis in own]), term)
                block, entries = Rows.from_scipy(X.T), layout.margin(own).ravel()
                pieces.append(Rows.of(block.indptr, entries[block.indices], block.data, layout.size))
                names += labels
            offset = None if self.offset is None else self.offset.transpose(np.argsort(axes)).ravel()
            context.set_span(Span(Rows.stack(pieces), offset, tuple(names)))
            return
        counts, grid = context.counts(axes, given).ravel(), all_cells(shape[len(given) :])
        pairs = [self._columns(table, axes, grid, term) for term in self._terms()]
        variables, groups = [table.variables[axis] for axis in given], all_cells(shape[: len(given)])
        X = sp.kron(sp.eye_array(len(groups)), sp.hstack([X for X, _ in pairs]), format="csr")
        names = [
            name + f" | {cell_text(variables, g)}" * bool(given) for g in groups for _, own in pairs for name in own
        ]
        cells = np.flatnonzero(~layout.structurally_zero([*given, *axes]).ravel())
        used = np.setdiff1d(np.arange(X.shape[1]), dependent_columns(X[cells]))
        eta = counts[cells].log() - (0.0 if self.offset is None else self.offset.ravel()[cells])
        yield DesignMatrix(X[cells][:, used], tuple(names[j] for j in used)).block(
            eta, partial(numbered, "log count", len(eta))
        )

    def __repr__(self) -> str:
        options = {"margin": self.margin, "given": self.given}
        return (
            f"loglinear({self.text!r}{''.join(f', {key}={list(names)!r}' for key, names in options.items() if names)})"
        )


def _parse(formula: str) -> tuple[tuple[Factor, ...], ...]:
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    try:
        terms = [[factor.expr for factor in term.factors] for term in Formula(formula)]
    except (FormulaicError, SyntaxError, AttributeError, TypeError, ValueError) as error:
        raise ModelError(f"{formula!r} is not a log-linear formula such as 'a*b + b*c': {error}") from None

    def factor(text: str) -> Factor:
        if not (call := re.fullmatch(r"(\w+)\((.*)\)", text)) or f"`{text}`" in formula:
            return "", (text,)
        names = tuple(name.strip().strip("`") for name in call[2].split(","))
        if _FUNCTIONS.get(call[1]) != len(set(names)) or len(set(names)) < len(names):
            raise ModelError(
                f"A log-linear formula has variables, score(a), symmetry(a, b) and diagonal(a, b); not {text}."
            )
        return call[1], names

    return tuple(tuple(map(factor, term)) for term in terms if term != ["1"] or "`1`" in formula)


def _model(text: str, generators: Any, margin: Any, given: Any, offset: Any) -> Model:
    names = [None if value is None else tuple(as_names(value)) for value in (margin, given)]
    offset = None if offset is None else as_numbers(offset, "offset=", dimensions=64)
    return LogLinear(text, tuple(map(tuple, generators)), names[0], names[1] or (), offset)


def loglinear(formula: str, *, margin: Any = None, given: Any = None, offset: Any = None) -> Model:
    """A hierarchical log-linear model, such as "a*b + b*c" or "(a + b + c)**2", for the table or for one `margin`.

    A term brings all its parts with it. `score(a)` is a numeric variable; `symmetry(a, b)` has a parameter for each
    unordered pair of levels, and `diagonal(a, b)` one for each equal pair. Parameters that repeat others are left out.
    Scores far from zero, such as years, are measured from the least, and the name says so: `score(year - 2001)`.
    `offset` is added to the log counts, and has the shape of the modelled table. `given` fits each group separately.
    """
    return _model(formula, _parse(formula), margin, given, offset)


def symmetry(a: Hashable, b: Hashable, *, given: Any = None) -> Model:
    """P(a = i, b = j) = P(a = j, b = i), in the margin of a and b."""
    return _model(f"symmetry({a}, {b})", [[("symmetry", (a, b))]], [a, b], given, None)


def _beside_main_effects(a: Hashable, b: Hashable, text: str, term: list[Factor], given: Any) -> Model:
    return _model(f"{a} + {b} + {text}", [[("", (a,))], [("", (b,))], term], [a, b], given, None)


def quasi_symmetry(a: Hashable, b: Hashable, *, given: Any = None) -> Model:
    """The association in the margin of a and b is symmetric; its margins are free."""
    return _beside_main_effects(a, b, f"symmetry({a}, {b})", [("symmetry", (a, b))], given)


def quasi_independence(a: Hashable, b: Hashable, *, given: Any = None) -> Model:
    """Independence off the diagonal, in the margin of a and b."""
    return _beside_main_effects(a, b, f"diagonal({a}, {b})", [("diagonal", (a, b))], given)


def uniform_association(a: Hashable, b: Hashable, *, given: Any = None) -> Model:
    """The linear-by-linear association of the scores, in the margin of a and b."""
    return _beside_main_effects(a, b, f"score({a}):score({b})", [("score", (a,)), ("score", (b,))], given)


@dataclass(frozen=True, eq=False, repr=False)
class StructuralZeros(Model):
    """See `structural_zeros`."""

    cells: Any
    first = True

    def blocks(self, context: Context) -> Iterator[Block]:
        table, layout = context.table, context.layout
        if isinstance(self.cells, np.ndarray):
            if self.cells.shape != table.shape:
                raise ModelError(
                    f"The structural zeros have the shape {self.cells.shape}, but the table has {table.shape}."
                )
            layout.zeros += layout.margin(range(len(table.shape)))[self.cells].tolist()
            return iter(())
        for cell in self.cells:
            variables = [variable_of(table, name) for name in cell]
            codes = [locate(cell[v.name], v.levels, f"level of {v.name!r} called", ModelError) for v in variables]
            layout.zeros.append(int(layout.margin(table.axes(list(cell)))[tuple(codes)]))
        return iter(())

    def __repr__(self) -> str:
        return "structural_zeros(...)"


def structural_zeros(cells: Any) -> Model:
    """Cells that cannot occur. Join this to any model with &.

    `cells` is a list of mappings such as {"sex": "male", "pregnant": "yes"}, each of which covers every level of the
    variables that it does not name; or a boolean array of the shape of the table.
    """
    listed = [cells] if hasattr(cells, "items") else as_names(cells)
    if all(hasattr(cell, "items") and len(cell) for cell in listed):
        return StructuralZeros(tuple(map(dict, listed)))
    if (mask := np.array(cells)).dtype != bool:
        raise ModelError("structural_zeros() takes a list of mappings from variables to levels, or a boolean array.")
    return StructuralZeros(mask)
