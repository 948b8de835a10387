"""Covariate columns from formulas. An encoding is fixed once, and then serves every partition and all new data.

`Encoding.parse` reads the text, `Encoding.fitted` learns from the data, and `Encoding.columns` evaluates it on a frame.

One formula may serve several quantities, with `varying` names that mean another column or constant for each. Each such
reading is a *variant*. A *variable* is a name in the formula, and its *sources* are the columns of the data behind it.
"""

import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mphsparse.data import formula_columns, formula_terms
from mphsparse.data.formula_columns import FUNCTIONS, NUMBERS, NUMBERS_OR_BOOLEANS, TIMES
from mphsparse.data.formula_learning import State, pooled_categories, pooled_states
from mphsparse.data.formula_terms import Term, Use, is_intercept, names_in, plain_name, term_name
from mphsparse.data.frames import locate
from mphsparse.data.partitions import Partitions
from mphsparse.errors import DataError, ModelError, MphError, listing
from mphsparse.runtime.arrays import Floats

INTERCEPT = "Intercept"


@contextmanager
def explained(text: str, advice: str = "") -> Iterator[None]:
    """Turn formulaic's errors in the formula `text` into ours."""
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
    """A formula, and what it has learnt from the data. `fitted` fills `direct`, `spec`, `categories` and `numeric`."""

    text: str
    terms: tuple[Term, ...]
    variables: tuple[str, ...]
    varying: Mapping[str, Sequence[Any]]  # for some variables, the column's name or the constant in each variant
    n_variants: int
    direct: tuple[str, ...] = ()  # the terms that are a numeric column, and are taken uncopied
    spec: Any = None  # formulaic's ModelSpec for the other terms; None if there is at most the intercept
    aliases: Mapping[str, Hashable] = field(default_factory=dict)  # the columns whose names are not text
    categories: Mapping[str, pd.CategoricalDtype] = field(default_factory=dict)  # of the categorical variables
    numeric: tuple[str, ...] = ()  # the variables that must hold numbers in new data

    @classmethod
    def parse(cls, text: str, varying: Mapping[str, Sequence[Any]], n_quantities: int, known: list[Any]) -> "Encoding":
        """Parse a formula, and check its variables against the columns `known`."""
        if "`1`" in text:
            raise ModelError(f"In {text!r}, `1` would be the intercept. Write Q('1') for the column.")
        aliases = {str(name): name for name in known if str(name) not in known}
        columns = [*(name for name in known if isinstance(name, str)), *aliases]

        terms, variables = _terms_and_variables(text, columns)
        variables |= {*columns, *varying} & names_in(terms)
        formula_terms.require_offsets_alone(text, terms)

        unused = set(varying) - variables
        if unused:
            raise ModelError(f"varying= names {listing(map(repr, sorted(unused)))}, which {text!r} does not use.")
        varying_sources = [value for values in varying.values() for value in values if isinstance(value, str)]
        for name in [*sorted(variables - set(varying)), *varying_sources]:
            locate(name, columns, f"column (in {text!r}) called")

        n_variants = n_quantities if varying else 1
        return cls(text, terms, tuple(sorted(variables)), varying, n_variants, aliases=aliases)

    # Names

    @property
    def sources(self) -> list[Any]:
        """The columns of the data that it reads."""
        return [source for name in self.variables for source in self._sources_of(name)]

    @property
    def term_names(self) -> list[str]:
        """The names that `columns_of` may know: those of the terms, and of the variables."""
        return [*map(term_name, self.terms), *self.variables]

    def columns_of(self, name: str) -> list[str]:
        """The names of the columns that formulaic makes of a term. `k` also stands for C(k)."""
        if self.spec is None:
            return []
        found = []
        for term, places in self.spec.term_indices.items():
            is_its_category = len(term.factors) == 1 and formula_terms.is_category_of(term_name(term), name)
            if term_name(term) == name or is_its_category:
                found += [self.spec.column_names[place] for place in places]
        return found

    def _sources_of(self, name: str) -> list[Hashable]:
        meanings = self.varying.get(name, [name])
        return [self.aliases.get(meaning, meaning) for meaning in meanings if isinstance(meaning, str)]

    def _uses(self, name: str) -> set[Use]:
        return formula_terms.uses_of(name, self.terms)

    def _is_only_a_category(self, name: str) -> bool:
        return self._uses(name) == {Use.CATEGORY}

    # Learning from the data

    def fitted(self, data: Partitions, head: pd.DataFrame, levels: Mapping[Any, Any] | None = None) -> "Encoding":
        """With its levels and the state of its transforms learnt from all the data. `head` has the data's types."""
        dtypes = {name: self._dtypes(head, name) for name in self.variables}
        categories = self._learn_categories(data, dtypes, declared=levels or {})
        others = {name: own for name, own in dtypes.items() if name not in categories}
        numeric = [
            name
            for name, own in others.items()
            if own[0].kind in NUMBERS_OR_BOOLEANS and not self._is_only_a_category(name)
        ]
        typed = replace(self, direct=self._direct_terms(others), categories=categories, numeric=tuple(numeric))
        return replace(typed, spec=typed._learn_spec(data))

    def _dtypes(self, head: pd.DataFrame, name: str) -> list[Any]:
        """The dtype of a variable in each variant. Complex numbers, and times as a term of their own, are refused."""
        dtypes = [self._column(head, name, variant).dtype for variant in range(self.n_variants)]
        for dtype in dtypes:
            if dtype.kind == "c" or (dtype.kind in TIMES and Use.ALONE in self._uses(name)):
                raise DataError(f"Column {name!r} holds {dtype}. Convert it to real numbers, such as days.")
        return dtypes

    def _learn_categories(
        self, data: Partitions, dtypes: dict[str, list[Any]], declared: Mapping[Any, Any]
    ) -> dict[str, pd.CategoricalDtype]:
        """The dtype of each categorical variable, with the levels that are in use."""
        stated = {
            name: declared[source] for name in self.variables for source in self._sources_of(name) if source in declared
        }
        # Text and pandas' categories both have the kind "O".
        names = [name for name in self.variables if name in stated or any(own.kind == "O" for own in dtypes[name])]
        if not names:
            return {}

        parts = data.map(_distinct, self, names)
        categories = {}
        for name in names:
            dtype = pooled_categories(
                name,
                [values for part in parts for values in part.values[name]],
                declared=stated.get(name),
                uses=self._uses(name),
                sizes=[part.n_rows for part in parts],
                n_variants=self.n_variants,
            )
            if dtype is not None:
                categories[name] = dtype
        return categories

    def _direct_terms(self, dtypes: dict[str, list[Any]]) -> tuple[str, ...]:
        """The terms that are one of these variables, if it holds numbers and no other term reads it."""
        direct = []
        for name in map(plain_name, self.terms):
            if name is None or name not in dtypes:
                continue
            n_readers = sum(name in names_in([term]) for term in self.terms)
            if n_readers == 1 and all(dtype.kind in NUMBERS for dtype in dtypes[name]):
                direct.append(name)
        return tuple(direct)

    def _learn_spec(self, data: Partitions) -> Any:
        """formulaic's ModelSpec on all the data; None if no term needs one."""
        if all(plain_name(term) in self.direct or is_intercept(term) for term in self.terms):
            return None
        if len(data.parts) == 1:
            return data.map(_spec_of, self)[0]

        # The data stay where they are. Pooled states, and a few rows that show every level, stand in for them.
        self.require_rowwise("computed partition by partition")
        scans = [scan for scan in data.map(_scan, self) if scan is not None]
        sizes = np.array([scan.n_rows for scan in scans])
        states = pooled_states(self.text, sizes, [scan.states for scan in scans])
        examples = pd.concat([scan.examples for scan in scans], ignore_index=True)
        return self._matrix(examples, transform_state=states).model_spec

    # Evaluation

    def columns(self, frame: pd.DataFrame, variant: int) -> dict[str, Floats | None]:
        """The named columns for one quantity, in the order of the formula. The intercept is None."""
        made = self._made_by_spec(frame, variant)
        found: dict[str, Floats | None] = {}
        for term in self.terms:
            own = self._columns_of_term(term, frame, variant, made)
            repeated = own.keys() & found.keys()
            if repeated:
                raise ModelError(
                    f"Two columns of {self.text!r} are called {repeated.pop()!r}. Rename that of the data."
                )
            found.update(own)
        return found

    def _columns_of_term(self, term: Term, frame: pd.DataFrame, variant: int, made: Floats) -> dict[str, Floats | None]:
        if is_intercept(term):
            return {INTERCEPT: None}
        name = plain_name(term)
        if name is not None and name in self.direct:
            return {name: self._column(frame, name, variant).to_numpy()}

        places = self.spec.term_indices[term]
        if not len(places) and len(term.factors) == 1:
            raise DataError(f"In {self.text!r}, {term} has only one level, so it has no effect. Drop it.")
        return {self.spec.column_names[place]: made[place] for place in places}

    def _made_by_spec(self, frame: pd.DataFrame, variant: int) -> Floats:
        """The columns that formulaic makes, each as a contiguous row."""
        if self.spec is None:
            return np.zeros((0, len(frame)))
        inputs = self._inputs(frame, variant)
        if not len(inputs):
            return np.zeros((len(self.spec.column_names), 0))
        with explained(self.text):
            matrix = self.spec.get_model_matrix(inputs, context=FUNCTIONS)
            return np.ascontiguousarray(np.asarray(matrix, dtype=float).T)

    def _column(self, frame: pd.DataFrame, name: str, variant: int) -> pd.Series:
        """The values of one variable in one variant."""
        meaning = self.varying[name][variant] if name in self.varying else name
        if not isinstance(meaning, str):  # a constant
            return pd.Series(meaning, frame.index)
        column = formula_columns.in_plain_type(frame[self.aliases.get(meaning, meaning)])
        if name in self.numeric and column.dtype.kind not in NUMBERS_OR_BOOLEANS:
            if len(column):
                raise DataError(f"Column {column.name!r} must hold numbers, as it did when the model was fitted.")
            return column.astype(float)
        return column

    def _inputs(self, frame: pd.DataFrame, variant: int) -> pd.DataFrame:
        """The variables that formulaic needs, in one variant."""
        columns = {}
        for name in self.variables:
            if name in self.direct:
                continue
            column = self._column(frame, name, variant)
            if name in self.categories:
                column = formula_columns.with_categories(column, name, self.categories[name])
            elif column.dtype.kind in NUMBERS and not self._is_only_a_category(name):
                column = column.astype(float)  # products of integers would overflow
            columns[name] = column
        return pd.DataFrame(columns, frame.index, copy=False)

    def _stacked_inputs(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The inputs of one variant below the other, so that all learn the same levels and states."""
        return pd.concat([self._inputs(frame, variant) for variant in range(self.n_variants)], ignore_index=True)

    def _matrix(self, inputs: pd.DataFrame, terms: Sequence[Term] | None = None, **state: Any) -> Any:
        """formulaic's model matrix of some terms, by default all but the direct ones. It learns what `state` omits."""
        from formulaic import ModelSpec, SimpleFormula

        if terms is None:
            terms = [term for term in self.terms if plain_name(term) not in self.direct]
        with explained(self.text):
            spec = ModelSpec(SimpleFormula(terms), na_action="ignore", output="numpy", **state)
            return spec.get_model_matrix(inputs, context=FUNCTIONS)

    # Checks before other rows are evaluated

    def require_rowwise(self, purpose: str) -> None:
        """Refuse a formula such as I(x - x.mean()), whose meaning would change with the rows at hand."""
        for factor in formula_terms.factors_of(self.terms):
            if formula_terms.reads_other_rows(factor):
                raise ModelError(
                    f"{factor.expr} depends on other rows than its own, so it cannot be {purpose}. Use center() or "
                    "scale(), or compute the column beforehand."
                )

    def require_known_levels(self, frame: pd.DataFrame) -> None:
        """Refuse new data with a level that the fit did not see, which formulaic would encode as the baseline."""
        if self.spec is None:
            return
        for factor, (kind, state) in self.spec.encoder_state.items():
            if kind.value != "categorical" or factor in self.categories:  # `with_categories` checks the latter
                continue
            known = {_level_key(level) for level in state["categories"]}
            for variant in range(self.n_variants):
                levels = self._levels_of_factor(factor, self._inputs(frame, variant))
                unseen = [level for level in levels if _level_key(level) not in known]
                if unseen:
                    raise formula_columns.unseen_levels_error(factor, unseen)

    def _levels_of_factor(self, factor: str, inputs: pd.DataFrame) -> list[Any]:
        """The levels that a factor, which was categorical in the fit, has in new data."""
        from formulaic.errors import DataMismatchWarning

        terms = formula_terms.factor_alone(self.terms, factor)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataMismatchWarning)
            matrix = self._matrix(inputs, terms, transform_state=dict(self.spec.transform_state))
        kind, state = matrix.model_spec.encoder_state[factor]
        if kind.value != "categorical":
            raise DataError(f"{factor!r} was categorical when the model was fitted, but now holds numbers.")
        return state["categories"]


def _terms_and_variables(text: str, columns: list[str]) -> tuple[tuple[Term, ...], set[str]]:
    """The terms of a formula, and the variables that formulaic finds in them."""
    from formulaic import Formula, SimpleFormula
    from formulaic.utils.variables import Variable

    with explained(text):
        formula = Formula(text)
        if not isinstance(formula, SimpleFormula):
            raise ModelError(f"The formula {text!r} must be a right-hand side alone, such as 'age + C(sex)'.")
        required = formula.required_variables

    variables = set()
    for found in required:
        name = str(found)
        is_function = Variable.Role.CALLABLE in found.roles and "." not in name
        if not is_function:  # x.clip stands for x, unless a column has that very name
            variables.add(name if name in columns else name.partition(".")[0])
    if "np" not in columns:
        variables.discard("np")
    return tuple(formula), variables


def _level_key(level: Any) -> tuple[bool, Any]:
    """A key that tells True from 1, which Python takes for equal."""
    return isinstance(level, bool | np.bool_), level


# What runs beside each partition. Only these small results travel.


class _Distinct(NamedTuple):
    n_rows: int
    values: dict[str, list[pd.Series]]  # for some variables, the distinct values in each variant


class _Scan(NamedTuple):
    n_rows: int  # of all the variants together
    states: dict[str, State]  # of each transform
    examples: pd.DataFrame  # rows of the inputs that show every level of each factor


def _distinct(frame: pd.DataFrame, encoding: Encoding, names: list[str]) -> _Distinct:
    variants = range(encoding.n_variants)
    values = {
        name: [encoding._column(frame, name, variant).drop_duplicates() for variant in variants] for name in names
    }
    return _Distinct(len(frame), values)


def _spec_of(frame: pd.DataFrame, encoding: Encoding) -> Any:
    return encoding._matrix(encoding._stacked_inputs(frame)).model_spec


def _scan(frame: pd.DataFrame, encoding: Encoding) -> _Scan | None:
    """What the formula learns from one partition; None if that is empty."""
    inputs = encoding._stacked_inputs(frame)
    if not len(inputs):
        return None
    spec = encoding._matrix(inputs).model_spec
    rows = {0}
    for factor, (kind, _) in spec.encoder_state.items():
        if kind.value == "categorical":
            dummies = encoding._matrix(inputs, formula_terms.factor_alone(encoding.terms, factor))
            rows.update(np.asarray(dummies).argmax(axis=0).tolist())  # the first row of each level
    return _Scan(len(inputs), dict(spec.transform_state), inputs.iloc[sorted(rows)])
