"""Covariate columns from formulas. An encoding is fixed once, and then serves every partition and all new data."""

import ast
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.data.frames import locate
from mphsparse.data.levels import MISSING, encode
from mphsparse.data.partitions import Partitions
from mphsparse.errors import DataError, ModelError, MphError, listing
from mphsparse.runtime.arrays import Floats
from mphsparse.runtime.memory import require_memory

INTERCEPT = "Intercept"
_MOST_RARE_LEVELS = 100  # text with more levels, and fewer than two rows to each, names the subjects
_ACROSS_ROWS = re.compile(
    r"(nan)?(mean|median|std|var|a?min|a?max|(cum)?(sum|prod)|quantile|percentile)"
    r"|cumm(in|ax)|average|ptp|mode|len|count|rank|(arg)?sort|lag|shift|diff|roll(ing)?|groupby|arange"
)


def _offset(values: Any) -> Any:
    if np.ndim(values) != 1 or values.dtype.kind not in "fiub":
        raise ValueError("an offset must be a column of numbers")
    return values


def _categorical(values: Any, *arguments: Any, **options: Any) -> Any:
    """formulaic's C, which would itself encode a missing or an unlisted value as the baseline."""
    from formulaic.transforms import C

    column = values if isinstance(values, pd.Series) else pd.Series(values)
    if column.hasnans:
        raise ValueError("some of its values are missing")
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.cat.remove_unused_categories()
    elif column.dtype.kind == "f" and ((column % 1 == 0) & (column.abs() < 2.0**53)).all():
        column = column.astype(np.int64)
    found = column.drop_duplicates()
    if options.get("levels") is not None and len(others := found[~found.isin(list(options["levels"]))]):
        raise ValueError(f"its levels leave out {listing(map(repr, others.tolist()))}")
    _require_room(len(column), len(found), "C()")
    return C(column, *arguments, **options)


def _require_room(n_rows: int, n_levels: int, what: str) -> None:
    require_memory(32 * n_rows * n_levels, f"The {n_levels:,} levels of {what}", "Merge some, or use it as a number.")


_CONTEXT = {"offset": _offset, "C": _categorical}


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
    `aliases` gives the columns whose names are not text. `categories` and `numeric` say what the variables held.
    """

    text: str
    terms: tuple[Any, ...]
    variables: tuple[str, ...]
    varying: Mapping[str, Sequence[Any]]
    n_variants: int
    direct: tuple[str, ...] = ()
    spec: Any = None
    aliases: Mapping[str, Any] = field(default_factory=dict)
    categories: Mapping[str, Any] = field(default_factory=dict)
    numeric: tuple[str, ...] = ()

    @classmethod
    def parse(cls, text: str, varying: Mapping[str, Sequence[Any]], n_quantities: int, known: list[Any]) -> "Encoding":
        """Parse a formula, and check its variables against the columns `known`."""
        from formulaic import Formula, SimpleFormula
        from formulaic.utils.variables import Variable

        if "`1`" in text:
            raise ModelError(f"In {text!r}, `1` would be the intercept. Write Q('1') for the column.")
        aliases = {str(name): name for name in known if str(name) not in known}
        known = [*(name for name in known if isinstance(name, str)), *aliases]
        with explained(text):
            formula = Formula(text)
            if not isinstance(formula, SimpleFormula):
                raise ModelError(f"The formula {text!r} must be a right-hand side alone, such as 'age + C(sex)'.")
            values = [v for v in formula.required_variables if Variable.Role.CALLABLE not in v.roles or "." in v]
        roots = {str(v) if str(v) in known else str(v).partition(".")[0] for v in values} - ({"np"} - set(known))
        roots |= {*known, *varying} & _identifiers(formula)
        for term in formula:
            nested = any(re.search(r"\boffset\(", factor.expr[1:]) for factor in term.factors)
            if nested or (len(term.factors) > 1 and any(factor.expr.startswith("offset(") for factor in term.factors)):
                raise ModelError(f"In {text!r}, an offset must be a term of its own, as in 'x + offset(2 * z)'.")
        if unused := set(varying) - roots:
            raise ModelError(f"varying= names {listing(map(repr, sorted(unused)))}, which {text!r} does not use.")
        meanings = [value for values in varying.values() for value in values if isinstance(value, str)]
        for name in [*sorted(roots - set(varying)), *meanings]:
            locate(name, known, f"column (in {text!r}) called")
        return cls(text, tuple(formula), tuple(sorted(roots)), varying, n_quantities if varying else 1, aliases=aliases)

    @property
    def sources(self) -> list[Any]:
        """The columns of the data that it reads."""
        return [source for name in self.variables for source in self._sources_of(name)]

    @property
    def term_names(self) -> list[str]:
        """The names that `columns_of` may know: those of the terms, and of the variables."""
        return [*map(_name, self.terms), *self.variables]

    def _sources_of(self, name: str) -> list[Any]:
        return [self.aliases.get(value, value) for value in self.varying.get(name, [name]) if isinstance(value, str)]

    def _column(self, frame: Any, name: str, variant: int) -> Any:
        value = self.varying[name][variant] if name in self.varying else name
        if not isinstance(value, str):
            return pd.Series(value, frame.index)
        column = _plain(frame[self.aliases.get(value, value)])
        if name in self.numeric and column.dtype.kind not in "fiub":
            if len(column):
                raise DataError(f"Column {column.name!r} must hold numbers, as it did when the model was fitted.")
            return column.astype(float)
        return column

    def _uses(self, name: str) -> set[str]:
        """How the factors read a variable: "alone", as the whole argument of "C", or in an "expression"."""
        factors = [factor for term in self.terms for factor in term.factors if name in _names_in(factor)]
        return {"alone" if f.expr == name else "C" if _is_category(f.expr, name) else "expression" for f in factors}

    def _variant(self, frame: Any, variant: int) -> Any:
        columns = {}
        for name in (name for name in self.variables if name not in self.direct):
            column = self._column(frame, name, variant)
            if name in self.categories:
                columns[name] = _with_categories(column, name, self.categories[name])
            else:  # products of integers would overflow
                widen = column.dtype.kind in "fiu" and self._uses(name) != {"C"}
                columns[name] = column.astype(float) if widen else column
        return pd.DataFrame(columns, frame.index, copy=False)

    def _stacked(self, frame: Any) -> Any:
        return pd.concat([self._variant(frame, variant) for variant in range(self.n_variants)], ignore_index=True)

    def _matrix(self, data: Any, terms: Sequence[Any] | None = None, **state: Any) -> Any:
        from formulaic import ModelSpec, SimpleFormula

        terms = [term for term in self.terms if _lookup(term) not in self.direct] if terms is None else terms
        with explained(self.text):
            spec = ModelSpec(SimpleFormula(terms), na_action="ignore", output="numpy", **state)
            return spec.get_model_matrix(data, context=_CONTEXT)

    def _categories(self, data: Partitions, head: Any, declared: Mapping[Any, Any]) -> dict[str, Any]:
        """The dtype of each categorical variable, with the levels that are in use."""
        stated = {name: declared[s] for name in self.variables for s in self._sources_of(name) if s in declared}
        dtypes = {name: [self._column(head, name, v).dtype for v in range(self.n_variants)] for name in self.variables}
        for name in self.variables:
            for dtype in dtypes[name]:
                if dtype.kind == "c" or (dtype.kind in "mM" and "alone" in self._uses(name)):
                    raise DataError(f"Column {name!r} holds {dtype}. Convert it to real numbers, such as days.")
        names = [name for name in self.variables if name in stated or any(d.kind == "O" for d in dtypes[name])]
        parts, found = data.map(_distinct, self, names) if names else [], {}
        for name in names:
            columns = [column for _, part in parts for column in part[name] if len(column)]
            column, levels, uses = pd.concat(columns), stated.get(name), self._uses(name)
            orders = {tuple(getattr(own.dtype, "categories", ())) for own in columns}
            if levels is None and len(orders) == 1:  # partitions that disagree have no order
                levels = orders.pop() or None
            if levels is None and "alone" not in uses:
                continue
            variable, codes = encode(name, column, levels)
            used, n_rows = [variable.levels[code] for code in np.unique(codes)], sum(n for n, _ in parts)
            if levels is None and len(used) > max(_MOST_RARE_LEVELS, n_rows * self.n_variants / 2):
                raise DataError(
                    f"Column {name!r} has {len(used):,} levels in {n_rows:,} rows. If it holds numbers, convert it "
                    f"with pandas.to_numeric; if these are its categories, write C({name})."
                )
            if "alone" in uses:
                _require_room(max(n for n, _ in parts), len(used), repr(name))
            found[name] = pd.CategoricalDtype(pd.Index(used, tupleize_cols=False), ordered=True)
        return found

    def require_rowwise(self, purpose: str) -> None:
        """Refuse a formula such as I(x - x.mean()), whose meaning would change with the rows at hand."""
        for factor in (factor for term in self.terms for factor in term.factors):
            called = (node.func for node in _nodes(factor) if isinstance(node, ast.Call))
            if any(_ACROSS_ROWS.fullmatch(getattr(node, "attr", getattr(node, "id", ""))) for node in called):
                raise ModelError(
                    f"{factor.expr} depends on other rows than its own, so it cannot be {purpose}. Use center() or "
                    "scale(), or compute the column beforehand."
                )

    def fitted(self, data: Partitions, head: Any, levels: Mapping[Any, Any] | None = None) -> "Encoding":
        """With its levels and the state of its transforms learnt from all the data. `head` has the data's types."""
        categories = self._categories(data, head, levels or {})
        direct = tuple(
            name
            for name in map(_lookup, self.terms)
            if name is not None
            and name not in categories
            and sum(name in _identifiers([term]) for term in self.terms) == 1
            and all(self._column(head, name, v).dtype.kind in "fiu" for v in range(self.n_variants))
        )
        numeric = tuple(
            name
            for name in self.variables
            if name not in categories and self._column(head, name, 0).dtype.kind in "fiub" and self._uses(name) != {"C"}
        )
        found = replace(self, direct=direct, categories=categories, numeric=numeric)
        if all(_lookup(term) in direct or _name(term) == "1" for term in self.terms):
            return found
        if len(data.parts) == 1:
            return replace(found, spec=data.map(_spec_of, found)[0])
        self.require_rowwise("computed partition by partition")
        scans = [scan for scan in data.map(_scan, found) if scan]
        state = _pooled(self.text, [(n, state) for n, state, _ in scans])
        return replace(
            found,
            spec=found._matrix(
                pd.concat([rows for *_, rows in scans], ignore_index=True), transform_state=state
            ).model_spec,
        )

    def columns(self, frame: Any, variant: int) -> dict[str, Floats | None]:
        """The named columns for one quantity, in the order of the formula. The intercept is None."""
        made = None if self.spec is None else self._evaluated(self._variant(frame, variant))
        found: dict[str, Floats | None] = {}
        for term in self.terms:
            own: dict[str, Floats | None]
            if _name(term) == "1":
                own = {INTERCEPT: None}
            elif (name := _lookup(term)) in self.direct:
                own = {name: self._column(frame, name, variant).to_numpy()}
            else:
                assert made is not None
                own = {self.spec.column_names[k]: made[k] for k in self.spec.term_indices[term]}
                if not own and len(term.factors) == 1:
                    raise DataError(f"In {self.text!r}, {term} has only one level, so it has no effect. Drop it.")
            if twice := own.keys() & found.keys():
                raise ModelError(f"Two columns of {self.text!r} are called {twice.pop()!r}. Rename that of the data.")
            found.update(own)
        return found

    def columns_of(self, name: str) -> list[str]:
        """The names of the columns that formulaic makes of a term. `k` also stands for C(k)."""
        return [
            self.spec.column_names[k]
            for term, places in (self.spec.term_indices.items() if self.spec else ())
            if _name(term) == name or (len(term.factors) == 1 and _is_category(_name(term), name))
            for k in places
        ]

    def _evaluated(self, data: Any) -> Floats:
        if not len(data):
            return np.zeros((len(self.spec.column_names), 0))
        with explained(self.text):
            return np.ascontiguousarray(np.asarray(self.spec.get_model_matrix(data, context=_CONTEXT), dtype=float).T)

    def require_known_levels(self, frame: Any) -> None:
        """Refuse new data with a level that the fit did not see, which formulaic would encode as the baseline."""
        from formulaic.errors import DataMismatchWarning

        for factor, (kind, state) in self.spec.encoder_state.items() if self.spec else ():
            for variant in range(
                self.n_variants if kind.value == "categorical" and factor not in self.categories else 0
            ):
                data = self._variant(frame, variant)
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", DataMismatchWarning)
                    alone = self._matrix(
                        data, _alone(self.terms, factor), transform_state=dict(self.spec.transform_state)
                    )
                if alone.model_spec.encoder_state[factor][0].value != "categorical":
                    raise DataError(f"{factor!r} was categorical when the model was fitted, but now holds numbers.")
                levels = alone.model_spec.encoder_state[factor][1]["categories"]
                known = {(isinstance(level, bool | np.bool_), level) for level in state["categories"]}
                if unseen := [level for level in levels if (isinstance(level, bool | np.bool_), level) not in known]:
                    raise _unseen(factor, unseen)


def _unseen(name: str, levels: list[Any]) -> DataError:
    return DataError(f"{name!r} has the level {listing(map(repr, levels))}, which the fit did not see.")


def _name(term: Any) -> str:
    return ":".join(factor.expr for factor in term.factors)


def _lookup(term: Any) -> Any:
    """The name of the column that is the whole term, or None."""
    return _name(term) if [factor.eval_method.value for factor in term.factors] == ["lookup"] else None


def _is_category(expression: str, name: str) -> bool:
    return bool(re.match(rf"C\(`?{re.escape(name)}`?[,)]", expression))


def _nodes(factor: Any) -> list[ast.AST]:
    python = factor.eval_method.value == "python"
    return list(ast.walk(ast.parse(re.sub("`[^`]*`", "_", factor.expr), mode="eval"))) if python else []


def _names_in(factor: Any) -> set[str]:
    if factor.eval_method.value == "lookup":
        return {factor.expr}
    nodes = _nodes(factor)
    called = {node.func for node in nodes if isinstance(node, ast.Call)}
    quoted = [*re.findall("`([^`]*)`", factor.expr), *re.findall(r"""\bQ\(['"](.*?)['"]\)""", factor.expr)]
    return {*quoted, *(node.id for node in nodes if isinstance(node, ast.Name) and node not in called)}


def _identifiers(terms: Any) -> set[str]:
    """The names that the factors read. formulaic's own list misses those inside a transform that has a state."""
    return {name for term in terms for factor in term.factors for name in _names_in(factor)}


def _plain(column: Any) -> Any:
    """A column without gaps as categories or in a NumPy type, by what it holds. formulaic would guess by its dtype."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return column
    if dtype.kind in "cmM":
        return column
    if dtype.kind in "fiub":
        plain = isinstance(dtype, np.dtype) and dtype != np.float16
        return column if plain else column.astype({"f": float, "i": np.int64, "u": np.uint64, "b": bool}[dtype.kind])
    column = column.astype(object)
    holds = pd.api.types.infer_dtype(column)
    if holds in ("floating", "mixed-integer-float", "decimal"):
        return column.astype(float)
    return column.infer_objects() if holds in ("integer", "boolean") else column


def _with_categories(column: Any, name: str, dtype: Any) -> Any:
    codes, found = pd.factorize(column)
    place = {level: code for code, level in enumerate(dtype.categories)}
    if unseen := [level for level in found.tolist() if level not in place]:
        raise _unseen(name, unseen)
    return pd.Categorical.from_codes(np.array([*map(place.get, found.tolist()), MISSING])[codes], dtype=dtype)


def _distinct(frame: Any, encoding: Encoding, names: list[str]) -> tuple[int, dict[str, list[Any]]]:
    variants = range(encoding.n_variants)
    return len(frame), {name: [encoding._column(frame, name, v).drop_duplicates() for v in variants] for name in names}


def _alone(terms: Sequence[Any], expression: str) -> list[Any]:
    """A formula of one factor."""
    return [type(term)([factor]) for term in terms for factor in term.factors if factor.expr == expression][:1]


def _spec_of(frame: Any, encoding: Encoding) -> Any:
    return encoding._matrix(encoding._stacked(frame)).model_spec


def _scan(frame: Any, encoding: Encoding) -> tuple[int, dict[str, Any], Any] | None:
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
