"""Find out, by trying it, how a factor depends on the rows that it is evaluated on.

A factor is *rowwise* if, once its transforms have their state, its value in a row is the same whatever other rows are
there. Only such a factor can be computed on new data, or partition by partition.
"""

import ast
from collections.abc import Iterable, Iterator
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mphsparse.data.formula_columns import FUNCTIONS, NUMBERS_OR_BOOLEANS, TIMES
from mphsparse.data.formula_learning import State
from mphsparse.data.formula_parsing import code_name
from mphsparse.data.formula_terms import Factor, reading_of
from mphsparse.runtime.arrays import Ints

_ROUNDING = 1e-12  # relative to a column's largest value: vectorized functions may round by a row's position
_MOST_SINGLE_ROWS = 12  # that are tried alone; each costs an evaluation
_EXCESS = 10  # a row that is repeated so many times the others moves every quantile

# What is rowwise by its definition, and so need not be tried. This only saves time: all else is found by behaviour.
_ROWWISE_CALLS = frozenset(["I", "C", "offset", "log", "log2", "log10", "exp", "center", "scale", "poly", "bs"])
_ROWWISE_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.Mod, ast.FloorDiv, ast.BitAnd, ast.BitOr)
_ROWWISE_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)


class Evaluated(NamedTuple):
    """A factor before any dummies are made. `values` is rows x columns; `states` has what its transforms learnt."""

    values: np.ndarray
    is_categorical: bool
    states: dict[str, State]

    def telling_rows(self) -> set[int]:
        """The first row of each level; or else the rows of the extremes."""
        if self.is_categorical:
            return set(np.flatnonzero(~pd.Series(self.values[:, 0]).duplicated()).tolist())
        return extreme_rows(pd.DataFrame(self.values))


def evaluate(factor: Factor, inputs: pd.DataFrame, states: dict[str, State]) -> Evaluated:
    """One factor on some rows. Its transforms learn from them what `states` omits."""
    from mphsparse.data.formula_evaluation import Evaluator

    states = deepcopy(states)
    own = inputs[sorted(reading_of(factor).variables)]
    values, is_categorical = Evaluator.of(own, FUNCTIONS).factor_values(factor, states)
    if isinstance(values, dict):
        values = np.column_stack(list(values.values()))
    array = np.asarray(values)
    if not array.ndim:  # in an interaction, one number serves all the rows
        array = np.full(len(inputs), array)
    if array.shape[:1] != (len(inputs),):
        raise ValueError(f"{factor.expr} does not have one value for each row.")
    return Evaluated(array.reshape(len(inputs), -1), is_categorical, states)


def extreme_rows(frame: pd.DataFrame) -> set[int]:
    """The positions of the first row, and of the least and the greatest value of each column of numbers or times."""
    rows = {0}
    for _, column in frame.items():
        if column.dtype.kind in NUMBERS_OR_BOOLEANS + TIMES and column.notna().any():
            rows |= {int(column.argmin()), int(column.argmax())}
    return rows


def reads_other_rows(factor: Factor, inputs: pd.DataFrame, states: dict[str, State]) -> bool:
    """Whether some of these rows get other values, or none, when they are evaluated without the rest."""
    reading = reading_of(factor)
    code = ast.parse(reading.code, mode="eval").body
    identifiers = set(map(code_name, reading.variables))
    calls = [node for node in ast.walk(code) if isinstance(node, ast.Call)]
    # In C(g, levels=g.unique()) each row keeps its value, but not its dummies.
    if any(ast.unparse(call.func) == "C" and _has_data_in_options(call, identifiers) for call in calls):
        return True
    repeats_a_call = len({ast.unparse(call) for call in calls}) < len(calls)  # formulaic gives only one its state
    if not repeats_a_call and _is_plainly_rowwise(code, identifiers):
        return False

    inputs = inputs[sorted(reading.variables)].reset_index(drop=True)
    whole = evaluate(factor, inputs, states)
    for rows in _subsets(len(inputs), [*extreme_rows(inputs), *whole.telling_rows()]):
        part = _attempt(factor, inputs.iloc[rows].reset_index(drop=True), states)
        if part is None or not _agree(part.values, whole.values[rows]):
            return True
    return False


def states_in_other_proportions(
    factors: Iterable[Factor], examples: pd.DataFrame, states: dict[str, State]
) -> list[dict[str, State]]:
    """What the transforms learn from the examples when one row outnumbers the rest, for a few such rows.

    The range of each column stays as it is. A transform that fails on such rows is left out.
    """
    if not any(states.values()):
        return []
    factors = list(factors)
    found = []
    for row in sorted(extreme_rows(examples))[:_MOST_SINGLE_ROWS]:
        rows = np.append(np.arange(len(examples)), np.full(_EXCESS * len(examples), row))
        lopsided = examples.iloc[rows].reset_index(drop=True)
        learnt: dict[str, State] = {}
        for factor in factors:
            attempt = _attempt(factor, lopsided, learnt)
            learnt = learnt if attempt is None else attempt.states
        found.append(learnt)
    return found


def _has_data_in_options(call: ast.Call, variables: set[str]) -> bool:
    """Whether an argument after the first reads a variable."""
    options = [*call.args[1:], *(option.value for option in call.keywords if call.args)]
    return any(isinstance(node, ast.Name) and node.id in variables for option in options for node in ast.walk(option))


def _is_plainly_rowwise(node: ast.expr, variables: set[str]) -> bool:
    """Whether it is made of arithmetic, NumPy's elementwise functions and the common transforms alone."""
    match node:
        case ast.Name() | ast.Constant():
            return True
        case ast.UnaryOp(operand=operand):
            parts = [operand]
        case ast.BinOp(left, operator, right) if isinstance(operator, _ROWWISE_OPERATORS):
            parts = [left, right]
        case ast.Compare(left, [comparison], [right]) if isinstance(comparison, _ROWWISE_COMPARISONS):
            parts = [left, right]
        case ast.Call(ast.Attribute(ast.Name("np"), name), arguments, []) if _is_elementwise(getattr(np, name, None)):
            parts = arguments
        case ast.Call(ast.Name(name), [data, *_]) if name in _ROWWISE_CALLS:
            if _has_data_in_options(node, variables):
                return False
            parts = [data]
        case _:
            return False
    return all(_is_plainly_rowwise(part, variables) for part in parts)


def _is_elementwise(function: object) -> bool:
    return isinstance(function, np.ufunc) and function.signature is None


def _subsets(n_rows: int, telling: list[int]) -> Iterator[Ints]:
    """Single rows, which show most summaries at once; then two unequal parts in another order, which cover all rows."""
    if n_rows < 2:
        return
    for row in list(dict.fromkeys([n_rows - 1, *telling]))[:_MOST_SINGLE_ROWS]:
        yield np.array([row])
    shuffled = np.random.default_rng(0).permutation(n_rows)
    yield from np.split(shuffled, [max(1, n_rows // 3)])


def _attempt(factor: Factor, inputs: pd.DataFrame, states: dict[str, State]) -> Evaluated | None:
    """`evaluate` on rows that the caller did not choose, where a failure is no error. None if it fails."""
    from formulaic.errors import FormulaicError

    try:
        with np.errstate(all="ignore"):
            return evaluate(factor, inputs, states)
    except (FormulaicError, ValueError):
        return None


def _agree(first: Any, second: Any) -> bool:
    if first.shape != second.shape:
        return False
    if first.dtype.kind == second.dtype.kind == "f":
        size = np.abs(second[np.isfinite(second)]).max(initial=0.0)
        return bool(np.isclose(first, second, rtol=0, atol=_ROUNDING * size, equal_nan=True).all())
    known = ~pd.isna(first)
    return bool((known != pd.isna(second)).all() and (first[known].astype(object) == second[known]).all())
