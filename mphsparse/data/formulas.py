"""Covariate columns from formulas. An encoding is fixed once, and then serves every partition and all new data.

`Encoding.parse` reads the text, `Encoding.fitted` learns from the data, and `Encoding.columns` evaluates it on a frame.

One formula may serve several quantities, with `varying` names that mean another column or constant for each. Each such
reading is a *variant*. A *variable* is a name in the formula, and its *sources* are the columns of the data behind it.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mphsparse.data import formula_columns, formula_rows, formula_terms
from mphsparse.data.codebook import AS_IT_IS, Codebook
from mphsparse.data.formula_columns import FUNCTIONS, NUMBERS, NUMBERS_OR_BOOLEANS, TIMES
from mphsparse.data.formula_comparisons import Operand, check_expression, names_to_check
from mphsparse.data.formula_learning import State, pooled_categories, pooled_states
from mphsparse.data.formula_parsing import explained, parse_terms
from mphsparse.data.formula_terms import Factor, Term, Use, is_intercept, names_in, plain_name, term_name
from mphsparse.data.frames import locate
from mphsparse.data.levels import plain
from mphsparse.data.partitions import Partitions
from mphsparse.errors import DataError, ModelError, listing
from mphsparse.runtime.arrays import Floats

INTERCEPT = "Intercept"


@dataclass(frozen=True, eq=False)
class Encoding:
    """A formula, and what it has learnt from the data. `fitted` fills the fields that have defaults."""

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
    across_rows: tuple[str, ...] = ()  # the factors whose value in a row was seen to depend on other rows

    @classmethod
    def parse(cls, text: str, varying: Mapping[str, Sequence[Any]], n_quantities: int, known: list[Any]) -> "Encoding":
        """Parse a formula, and check its variables against the columns `known`."""
        if "`1`" in text:
            raise ModelError(f"In {text!r}, `1` would be the intercept. Write Q('1') for the column.")
        aliases = {str(name): name for name in known if str(name) not in known}
        columns = [*(name for name in known if isinstance(name, str)), *aliases]

        terms = parse_terms(text, {*columns, *varying})
        if terms is None:
            raise ModelError(f"The formula {text!r} must be a right-hand side alone, such as 'age + C(sex)'.")
        variables = names_in(terms)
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
            if term_name(term) == name or formula_terms.is_category_of(term, name):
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
        typed._check_expressions(data, head, dtypes, declared=levels or {})
        return typed._with_spec(data)

    def _check_expressions(
        self, data: Partitions, head: pd.DataFrame, dtypes: dict[str, list[Any]], declared: Mapping[Any, Any]
    ) -> None:
        """Check what the expressions do with categories, text and the labelled columns of a file."""
        readings = [formula_terms.reading_of(factor) for factor in self._factors]
        names = sorted({name for reading in readings for name in names_to_check(reading)})
        with_levels = [name for name in names if name in self.categories or dtypes[name][0].kind == "O"]
        parts = data.map(_distinct, self, with_levels) if with_levels else []
        codings = Codebook.behind(head).codings
        operands = {}
        for name in names:
            sources = self._sources_of(name)
            levels = None
            if name in with_levels:
                found = [values.tolist() for part in parts for values in part.values[name]]
                unused = [getattr(dtype, "categories", ()) for dtype in dtypes[name]]
                stated = [declared.get(source, ()) for source in sources]
                levels = tuple(dict.fromkeys(plain(level) for own in [*stated, *unused, *found] for level in own))
            operands[name] = Operand(
                name=name,
                levels=levels,
                holds_numbers=dtypes[name][0].kind in NUMBERS_OR_BOOLEANS,
                coding=next((codings[source] for source in sources if source in codings), AS_IT_IS),
                constants=tuple(meaning for meaning in self.varying.get(name, ()) if not isinstance(meaning, str)),
            )
        for factor, reading in zip(self._factors, readings, strict=True):
            check_expression(factor.expr, reading, operands)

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
        labelled = {name for name in self.variables if any(own.kind == "O" for own in dtypes[name])}
        names = [
            name for name in self.variables if name in stated or name in labelled or Use.CATEGORY in self._uses(name)
        ]
        if not names:
            return {}

        parts = data.map(_distinct, self, names)
        categories = {}
        for name in names:
            stays_a_number = name not in labelled and name not in stated  # then only its labels in C() are checked
            dtype = pooled_categories(
                name,
                [values for part in parts for values in part.values[name]],
                declared=stated.get(name),
                uses={Use.CATEGORY} if stays_a_number else self._uses(name),
                levels_are_stated=formula_terms.levels_are_stated(name, self.terms),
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

    def _with_spec(self, data: Partitions) -> "Encoding":
        """With formulaic's ModelSpec on all the data, if any term needs one, and the factors that read other rows."""
        if all(is_intercept(term) for term in self._made_terms):
            return self
        if len(data.parts) == 1:
            return data.map(_learnt_from, self)[0]

        # The data stay where they are. Pooled states, and a few rows that show every level, stand in for them.
        scans = [scan for scan in data.map(_scan, self) if scan is not None]
        examples = pd.concat([scan.examples for scan in scans], ignore_index=True)
        purpose = "computed partition by partition"
        self._refuse_across_rows([factor for scan in scans for factor in scan.across_rows], purpose)
        states = scans[0].states
        if len(scans) > 1:
            sizes = np.array([scan.n_rows for scan in scans])
            on_other_rows = formula_rows.states_in_other_proportions(self._factors, examples, states)
            states = pooled_states(self.text, sizes, [scan.states for scan in scans], on_other_rows)
        # A column may be constant within each partition, and so show only here that its mean is read.
        self._refuse_across_rows(self._reading_other_rows(examples, states), purpose)
        return replace(self, spec=self._new_spec(examples, states))

    def _new_spec(self, inputs: pd.DataFrame, states: dict[str, State]) -> Any:
        """formulaic's ModelSpec. It learns from the inputs what `states` omits."""
        from mphsparse.data.formula_evaluation import Evaluator, new_spec

        with explained(self.text):
            spec = new_spec(self._made_terms, na_action="ignore", output="numpy", transform_state=states)
            return Evaluator.of(inputs, FUNCTIONS).get_model_matrix(spec).model_spec

    @property
    def _made_terms(self) -> list[Term]:
        """The terms that formulaic evaluates."""
        return [term for term in self.terms if plain_name(term) not in self.direct]

    @property
    def _factors(self) -> list[Factor]:
        """The distinct factors of those terms that read the data."""
        factors = dict.fromkeys(formula_terms.factors_of(self._made_terms))
        return [factor for factor in factors if factor.eval_method.value != "literal"]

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
        from mphsparse.data.formula_evaluation import Evaluator

        if self.spec is None:
            return np.zeros((0, len(frame)))
        inputs = self._inputs(frame, variant)
        if not len(inputs):
            return np.zeros((len(self.spec.column_names), 0))
        with explained(self.text):
            matrix = Evaluator.of(inputs, FUNCTIONS).get_model_matrix(self.spec)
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

    # Checks before other rows are evaluated

    def _reading_other_rows(self, inputs: pd.DataFrame, states: dict[str, State]) -> list[str]:
        with explained(self.text):
            return [factor.expr for factor in self._factors if formula_rows.reads_other_rows(factor, inputs, states)]

    @staticmethod
    def _refuse_across_rows(factors: Sequence[str], purpose: str) -> None:
        if factors:
            raise ModelError(
                f"{factors[0]} depends on other rows than its own, so it cannot be {purpose}. Use center() or "
                "scale(), or compute the column beforehand."
            )

    def require_rowwise(self, purpose: str) -> None:
        """Refuse a formula such as I(x - x.mean()), whose meaning would change with the rows at hand."""
        self._refuse_across_rows(self.across_rows, purpose)

    def require_known_levels(self, frame: pd.DataFrame) -> None:
        """Refuse new data with a level that the fit did not see, which formulaic would encode as the baseline.

        A factor that reads other rows is refused too, if it does so only for values that the fitted data lacked.
        """
        if self.spec is None:
            return
        for variant in range(self.n_variants):
            inputs = self._inputs(frame, variant)
            across_rows = self._reading_other_rows(inputs, self.spec.transform_state)
            self._refuse_across_rows(across_rows, "computed on new data")
            for factor in self._factors:
                self._require_levels_of(factor, inputs)

    def _require_levels_of(self, factor: Factor, inputs: pd.DataFrame) -> None:
        _, state = self.spec.encoder_state.get(factor.expr, (None, {}))
        if "categories" not in state or factor.expr in self.categories:  # `with_categories` checks the latter
            return
        with explained(self.text):
            found = formula_rows.evaluate(factor, inputs, self.spec.transform_state)
        if not found.is_categorical:
            raise DataError(f"{factor.expr!r} was categorical when the model was fitted, but now holds numbers.")
        known = {_level_key(level) for level in state["categories"]}
        unseen = [level for level in pd.unique(found.values.ravel()).tolist() if _level_key(level) not in known]
        if unseen:
            raise formula_columns.unseen_levels_error(factor.expr, unseen)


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
    examples: pd.DataFrame  # rows of the inputs that show every level of each factor, and the extremes
    across_rows: list[str]  # the factors that read other rows


def _distinct(frame: pd.DataFrame, encoding: Encoding, names: list[str]) -> _Distinct:
    variants = range(encoding.n_variants)
    values = {
        name: [encoding._column(frame, name, variant).drop_duplicates() for variant in variants] for name in names
    }
    return _Distinct(len(frame), values)


def _learnt_from(frame: pd.DataFrame, encoding: Encoding) -> Encoding:
    inputs = encoding._stacked_inputs(frame)
    spec = encoding._new_spec(inputs, {})
    return replace(encoding, spec=spec, across_rows=tuple(encoding._reading_other_rows(inputs, spec.transform_state)))


def _scan(frame: pd.DataFrame, encoding: Encoding) -> _Scan | None:
    """What the formula learns from one partition; None if that is empty.

    It makes no dummies, since a partition may lack the level that is their baseline.
    """
    inputs = encoding._stacked_inputs(frame)
    if not len(inputs):
        return None
    states: dict[str, State] = {}
    rows = formula_rows.extreme_rows(inputs)
    for factor in encoding._factors:
        with explained(encoding.text):
            found = formula_rows.evaluate(factor, inputs, states)
        states = found.states
        rows |= found.telling_rows()
    return _Scan(len(inputs), states, inputs.iloc[sorted(rows)], encoding._reading_other_rows(inputs, states))
