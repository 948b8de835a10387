"""Covariate columns from formulas. An encoding is fixed once, and then serves every partition and all new data."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.arrays import Floats
from mphsparse.data.frames import locate
from mphsparse.data.partitions import Partitions
from mphsparse.errors import DataError, ModelError, MphError, listing

INTERCEPT = "Intercept"


def _offset(values: Any) -> Any:
    return values


_CONTEXT = {"offset": _offset}


@contextmanager
def explained(text: str, advice: str = "") -> Iterator[None]:
    """Turn formulaic's errors into ours."""
    from formulaic.errors import FormulaicError

    try:
        with np.errstate(all="ignore"):
            yield
    except MphError:
        raise
    except (FormulaicError, SyntaxError, ValueError, TypeError) as error:
        raise ModelError(f"The formula {text!r} cannot be evaluated: {error}{advice}") from None


@dataclass(frozen=True, eq=False)
class Encoding:
    """A formula on the data of `n_variants` quantities, for each of which `varying` gives some names a meaning.

    A term that is a numeric column is that column, uncopied; `direct` lists those. formulaic's `spec` makes the rest.
    """

    text: str
    terms: tuple[Any, ...]
    variables: tuple[str, ...]
    varying: Mapping[str, Sequence[Any]]
    n_variants: int
    direct: tuple[str, ...] = ()
    spec: Any = None

    @classmethod
    def parse(cls, text: str, varying: Mapping[str, Sequence[Any]], n_quantities: int, known: list[Any]) -> "Encoding":
        """Parse a formula, and check its variables against the columns `known`."""
        from formulaic import Formula, SimpleFormula
        from formulaic.utils.variables import Variable

        with explained(text):
            formula = Formula(text)
            if not isinstance(formula, SimpleFormula):
                raise ModelError(f"The formula {text!r} must be a right-hand side alone, such as 'age + C(sex)'.")
            values = [v for v in formula.required_variables if Variable.Role.CALLABLE not in v.roles or "." in v]
        roots = {str(v) if str(v) in known else str(v).partition(".")[0] for v in values} - ({"np"} - set(known))
        roots |= {name for name in (*known, *varying) if isinstance(name, str) and name in _identifiers(formula)}
        if unused := set(varying) - roots:
            raise ModelError(f"varying= names {listing(map(repr, sorted(unused)))}, which {text!r} does not use.")
        found = cls(text, tuple(formula), tuple(sorted(roots)), varying, n_quantities if varying else 1)
        for name in found.sources:
            locate(name, known, f"column (in {text!r}) called")
        return found

    @property
    def sources(self) -> list[Any]:
        """The columns of the data that it reads."""
        meanings = (value for values in self.varying.values() for value in values if isinstance(value, str))
        return [*(name for name in self.variables if name not in self.varying), *meanings]

    def _column(self, frame: Any, name: str, variant: int) -> Any:
        value = self.varying[name][variant] if name in self.varying else name
        return frame[value] if isinstance(value, str) else pd.Series(value, frame.index)

    def _variant(self, frame: Any, variant: int) -> Any:
        columns = {name: self._column(frame, name, variant) for name in self.variables if name not in self.direct}
        return pd.DataFrame({name: _for_formulaic(column) for name, column in columns.items()}, frame.index, copy=False)

    def _stacked(self, frame: Any) -> Any:
        return pd.concat([self._variant(frame, variant) for variant in range(self.n_variants)], ignore_index=True)

    def _matrix(self, data: Any, terms: Sequence[Any] | None = None, **state: Any) -> Any:
        from formulaic import ModelSpec, SimpleFormula

        terms = [term for term in self.terms if _name(term) not in self.direct] if terms is None else terms
        with explained(self.text):
            spec = ModelSpec(SimpleFormula(terms), na_action="ignore", output="numpy", **state)
            return spec.get_model_matrix(data, context=_CONTEXT)

    def fitted(self, data: Partitions, head: Any) -> "Encoding":
        """With its levels and the state of its transforms learnt from all the data. `head` has the data's types."""
        factors = [str(factor) for term in self.terms for factor in term.factors]
        direct = tuple(
            name
            for name in map(_name, self.terms)
            if name in self.variables
            and factors.count(name) == 1
            and all(self._column(head, name, v).dtype.kind in "fiu" for v in range(self.n_variants))
            and not any(name in _identifiers([term]) for term in self.terms if _name(term) != name)
        )
        found = replace(self, direct=direct)
        if all(_name(term) in (*direct, "1") for term in self.terms):
            return found
        if len(data.parts) == 1:
            return replace(found, spec=data.map(_spec_of, found)[0])
        surveys = [survey for survey in data.map(_survey, found) if survey]
        state = _pooled(self.text, [(n, state) for n, state, _ in surveys])
        return replace(
            found,
            spec=found._matrix(
                pd.concat([rows for *_, rows in surveys], ignore_index=True), transform_state=state
            ).model_spec,
        )

    def columns(self, frame: Any, variant: int) -> dict[str, Floats | None]:
        """The named columns for one quantity, in the order of the formula. The intercept is None."""
        made = None if self.spec is None else self._evaluated(self._variant(frame, variant))
        found: dict[str, Floats | None] = {}
        for term in self.terms:
            if _name(term) == "1":
                found[INTERCEPT] = None
            elif _name(term) in self.direct:
                column = self._column(frame, _name(term), variant)
                if column.dtype.kind not in "fiub":
                    raise DataError(f"Column {column.name!r} must hold numbers, as it did when the model was fitted.")
                plain = isinstance(column.dtype, np.dtype)
                found[_name(term)] = column.to_numpy() if plain else column.to_numpy(float, na_value=np.nan)
            else:
                assert made is not None
                found.update({self.spec.column_names[k]: made[k] for k in self.spec.term_indices[term]})
        return found

    def _evaluated(self, data: Any) -> Floats:
        if not len(data):
            return np.zeros((len(self.spec.column_names), 0))
        with explained(self.text):
            return np.ascontiguousarray(np.asarray(self.spec.get_model_matrix(data, context=_CONTEXT), dtype=float).T)

    def require_known_levels(self, frame: Any) -> None:
        """Refuse new data with a level that the fit did not see, which formulaic would encode as the baseline."""
        from formulaic.errors import DataMismatchWarning

        for factor, (kind, state) in self.spec.encoder_state.items() if self.spec else ():
            for variant in range(self.n_variants):
                data = self._variant(frame, variant)
                if kind.value != "categorical":
                    if factor in data and data[factor].dtype.kind not in "fiub":
                        raise DataError(f"Column {factor!r} must hold numbers, as it did when the model was fitted.")
                    continue
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", DataMismatchWarning)
                    alone = self._matrix(
                        _used_levels(data), _alone(self.terms, factor), transform_state=dict(self.spec.transform_state)
                    )
                if alone.model_spec.encoder_state[factor][0].value != "categorical":
                    raise DataError(f"{factor!r} was categorical when the model was fitted, but now holds numbers.")
                levels = alone.model_spec.encoder_state[factor][1]["categories"]
                if unseen := [level for level in levels if level not in state["categories"]]:
                    raise DataError(
                        f"{factor!r} has the level {listing(map(repr, unseen))}, which the fit did not see."
                    )


def _name(term: Any) -> str:
    return ":".join(factor.expr for factor in term.factors)


def _identifiers(terms: Any) -> set[str]:
    """The names that the factors read. formulaic's own list misses those inside a transform that has a state."""
    import ast
    import re

    names = set()
    for factor in (factor for term in terms for factor in term.factors):
        if factor.eval_method.value == "lookup":
            names.add(factor.expr)
        elif factor.eval_method.value == "python":
            names.update(re.findall("`([^`]*)`", factor.expr))
            tree = ast.parse(re.sub("`[^`]*`", "0", factor.expr), mode="eval")
            called = {node.func for node in ast.walk(tree) if isinstance(node, ast.Call)}
            names.update(node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and node not in called)
    return names


def _for_formulaic(column: Any) -> Any:
    """formulaic knows NumPy's types and categories. Text of any other type would be taken for numbers."""
    if isinstance(column.dtype, np.dtype | pd.CategoricalDtype):
        return column
    return column.astype(float if column.dtype.kind in "fiub" else object)


def _used_levels(data: Any) -> Any:
    categorical = [name for name in data if isinstance(data[name].dtype, pd.CategoricalDtype)]
    return data.assign(**{name: data[name].cat.remove_unused_categories() for name in categorical})


def _alone(terms: Sequence[Any], expression: str) -> list[Any]:
    """A formula of one factor."""
    return [type(term)([factor]) for term in terms for factor in term.factors if factor.expr == expression][:1]


def _spec_of(frame: Any, encoding: Encoding) -> Any:
    return encoding._matrix(encoding._stacked(frame)).model_spec


def _survey(frame: Any, encoding: Encoding) -> tuple[int, dict[str, Any], Any] | None:
    """A partition's size, the state of its transforms, and rows that show every level of each factor."""
    if not len(data := encoding._stacked(frame)):
        return None
    spec, rows = encoding._matrix(data).model_spec, [0]
    for factor, (kind, _) in spec.encoder_state.items():
        if kind.value == "categorical":
            rows += np.asarray(encoding._matrix(data, _alone(encoding.terms, factor))).argmax(axis=0).tolist()
    return len(data), dict(spec.transform_state), data.iloc[sorted(set(rows))]


def _pooled(text: str, states: list[tuple[int, dict[str, Any]]]) -> dict[str, Any]:
    """The state of each transform on all the data, from its state on each partition."""
    sizes, pooled = np.array([n for n, _ in states]), {}
    for call, first in states[0][1].items():
        own = [state[call] for _, state in states]
        nested = any(other in call for other in states[0][1] if other != call and states[0][1][other])
        if call.startswith(("center(", "scale(", "standardize(")) and first.get("center") is not None and not nested:
            means = np.array([float(state["center"]) for state in own])
            pooled[call] = {**first, "center": (mean := sizes @ means / sizes.sum())}
            if first.get("scale") is not None:
                within = np.nan_to_num([float(state["scale"]) ** 2 for state in own]) @ (sizes - first["ddof"])
                pooled[call]["scale"] = np.sqrt((within + sizes @ (means - mean) ** 2) / (sizes.sum() - first["ddof"]))
        elif call.startswith("C(") or all(repr(state) == repr(first) for state in own):
            pooled[call] = {} if call.startswith("C(") else first
        else:
            raise ModelError(
                f"In {text!r}, {call} learns from the data in a way that cannot be pooled over partitions. State its "
                "knots and bounds, use raw=True, or compute the columns beforehand."
            )
    return pooled
