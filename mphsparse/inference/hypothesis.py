"""Read a linear hypothesis L beta = value: from a matrix, from names of parameters, or from text such as "a = b"."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from mphsparse.data.frames import as_names, locate
from mphsparse.data.table import Table
from mphsparse.errors import ModelError, MphError, listing
from mphsparse.quantities.arguments import as_numbers
from mphsparse.quantities.base import as_quantity, labellings
from mphsparse.quantities.by_label import Keys, Labelled, as_values
from mphsparse.runtime.arrays import Floats

_NUMBER = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?")
_SYMBOL = re.compile(r"[-+*/()=,\s]")
_WHOLE_WORD = r"(?<![\w.]){}(?![\w.])"  # so that the name x1 is not found within x10


class Hypothesis(NamedTuple):
    """`matrix` times the parameters equals `target`."""

    matrix: Floats
    target: Floats


def read_hypothesis(hypothesis: Any, value: Any, names: Sequence[Any], terms: Mapping[str, list[int]]) -> Hypothesis:
    """The hypothesis on the parameters `names`. `terms` are further names, each for the parameters at some places."""
    own_labels = [Keys.of_index(hypothesis.index)] if isinstance(hypothesis, pd.DataFrame) else []
    hypothesis = _by_position(hypothesis, names)
    parts = as_names(hypothesis)
    if all(isinstance(part, str) for part in parts):
        places = {**terms, **{str(name): [j] for j, name in enumerate(names) if isinstance(name, str)}}
        matrix, constants = _from_texts(parts, places, names)
        states_a_value = any("=" in part for part in parts if part not in places)
    else:
        matrix = np.atleast_2d(as_numbers(hypothesis, "The hypothesis", dimensions=2))
        constants = np.zeros(len(matrix))
        states_a_value = False

    if matrix.shape[1] != len(names) or not len(matrix):
        raise ModelError(f"The hypothesis needs {len(names)} columns, and one value or one for each row.")
    target = target_for(value, len(matrix), [*own_labels, _row_labels(matrix, names)])
    if states_a_value and target.any():
        raise ModelError("The text of the hypothesis has its own right side. Leave out value=.")
    lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
    if not lengths.all() or np.linalg.matrix_rank(_balanced(matrix)) < len(matrix):
        raise ModelError("The rows of the hypothesis are not linearly independent.")
    return Hypothesis(matrix, constants + target)


def _by_position(hypothesis: Any, names: Sequence[Any]) -> Any:
    """Labelled or sparse coefficients as a dense matrix in the order of `names`. Anything else stays as it is."""
    if isinstance(hypothesis, Mapping):
        raise ModelError(
            "A dict could hold coefficients or values. Write equations, such as 'a - b = 0.5', or pass a Series of "
            "coefficients."
        )
    if sp.issparse(hypothesis):
        return hypothesis.toarray()
    if isinstance(hypothesis, pd.Series) and pd.api.types.is_numeric_dtype(hypothesis):
        hypothesis = hypothesis.to_frame().T
    if not isinstance(hypothesis, pd.DataFrame):
        return hypothesis
    if isinstance(hypothesis.columns, pd.RangeIndex):  # pandas' default, which labels nothing
        return hypothesis.to_numpy()
    if hypothesis.columns.has_duplicates:
        raise ModelError("The hypothesis has two coefficients for one parameter.")
    matrix = np.zeros((len(hypothesis), len(names)))
    places = [locate(label, names, "parameter", ModelError) for label in hypothesis.columns]
    matrix[:, places] = as_numbers(hypothesis, "The hypothesis", dimensions=2)
    return matrix


def _row_labels(matrix: Floats, names: Sequence[Any]) -> Keys:
    """A row that picks out one parameter has its name, and any other its position."""
    picks_one = (np.count_nonzero(matrix, axis=1) == 1) & (matrix.sum(axis=1) == 1)
    return Keys.single([names[row.argmax()] if picks_one[j] else j for j, row in enumerate(matrix)])


def labellings_of(hypothesis: Any, labels: Sequence[Any], table: Table | None) -> list[Keys]:
    """How a caller may label `value=` for some estimates: by their `labels`, or by the levels that they are for."""
    by_label = Keys.single(labels)
    if table is not None:
        with suppress(MphError):  # it is a function, or names a latent variable
            return [by_label, *labellings(as_quantity(hypothesis, "wald_test()"), table)]
    return [by_label]


def target_for(value: Any, n_rows: int, labels: Sequence[Keys] = ()) -> Floats:
    """The caller's `value=`, checked. A Series or a dict is matched to any of the `labels` of the rows."""
    target = as_values(value, "value=") if labels else as_numbers(value, "value=")
    if isinstance(target, Labelled):
        target = target.in_order(labels)
    if target.size not in (1, n_rows):
        raise ModelError(f"The hypothesis has {n_rows} rows, so it needs one value or one for each row.")
    return target


def _balanced(matrix: Floats) -> Floats:
    """With columns and then rows scaled to at most one, so that the units of a covariate do not decide the rank."""
    largest = np.abs(matrix).max(axis=0)
    scaled = matrix / np.where(largest > 0, largest, 1.0)
    return scaled / np.abs(scaled).max(axis=1, keepdims=True)


def _from_texts(texts: list[str], places: Mapping[str, list[int]], names: Sequence[Any]) -> Hypothesis:
    """A name stands for all its parameters, each once. Any other text is a list of equations."""
    rows = []
    constants = []
    named: set[int] = set()
    for text in texts:
        if text in places:
            fresh = [j for j in places[text] if j not in named]
            named.update(fresh)
            rows += [np.eye(1, len(names), j)[0] for j in fresh]
            constants += [0.0] * len(fresh)
        else:
            equations = _from_equations(text, places, names)
            rows += list(equations.matrix)
            constants += list(equations.target)
    return Hypothesis(np.reshape(rows, (-1, len(names))), np.array(constants))


def _from_equations(text: str, places: Mapping[str, list[int]], names: Sequence[Any]) -> Hypothesis:
    """Equations are separated by commas. "a = b = c" is two of them, and one without "=" equals zero.

    formulaic parses each side alone, since it would read that chain as a - b + c = 0, and refuses "a = -1".
    """
    from formulaic.errors import FormulaicError
    from formulaic.utils.constraints import LinearConstraints

    variables = [f"p{j}" for j in range(len(names))]
    rows = []
    constants = []
    for equation in _with_plain_names(text, places, names).split(","):
        sides = equation.split("=") if "=" in equation else [equation, "0"]
        try:
            parsed = [LinearConstraints.from_spec(side, variables) for side in sides]
            for left, right in pairwise(parsed):
                rows.append(left.constraint_matrix[0] - right.constraint_matrix[0])
                constants.append(left.constraint_values[0] - right.constraint_values[0])
        except (FormulaicError, RuntimeError, ZeroDivisionError, IndexError, ValueError):
            raise ModelError(
                f"The hypothesis {text!r} is no list of linear equations, such as 'a = 2 * b, c = -1'. Write a "
                "negative factor in brackets."
            ) from None
    return Hypothesis(np.array(rows), np.array(constants, dtype=float))


def _with_plain_names(text: str, places: Mapping[str, list[int]], names: Sequence[Any]) -> str:
    """The text with p0, p1, ... for the parameters, whose own names hold symbols such as "=", ":" and ","."""
    present = sorted((name for name in places if name in text and not _NUMBER.fullmatch(name)), key=len, reverse=True)
    token = re.compile(
        "|".join(["`[^`]*`", *(_WHOLE_WORD.format(re.escape(name)) for name in present), _NUMBER.pattern])
    )
    plain = []
    position = 0
    while position < len(text):
        found = token.match(text, position) or _SYMBOL.match(text, position)
        if found is None:
            word = text[:position].rpartition(" ")[2] + text[position:].partition(" ")[0]
            if text[position] in "<>":
                raise ModelError(f"The hypothesis {text!r} is an inequality, but Wald's test is of equations.")
            locate(word, list(dict.fromkeys([*names, *places])), "parameter or covariate", ModelError)
            raise ModelError(f"In the hypothesis {text!r}, {word!r} cannot be read. Put it in backquotes.")
        plain.append(_plain_token(found.group(), places, names))
        position = found.end()
    return "".join(plain)


def _plain_token(token: str, places: Mapping[str, list[int]], names: Sequence[Any]) -> str:
    if _NUMBER.fullmatch(token):
        return np.format_float_positional(float(token), trim="0")  # formulaic reads no exponents
    if _SYMBOL.fullmatch(token):
        return token
    name = token if token in places else token.strip("`")
    own = places.get(name) or [locate(name, [str(other) for other in names], "parameter or covariate", ModelError)]
    if len(own) > 1:
        raise ModelError(
            f"In an equation, {name!r} must be one parameter, but it has {listing(repr(names[j]) for j in own)}."
        )
    return f" p{own[0]} "
