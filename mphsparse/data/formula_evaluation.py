"""Evaluate the terms of `parse_terms` on a frame.

This is the one place that extends formulaic. It imports that at once, so import it where it is used.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.materializers import PandasMaterializer
from formulaic.materializers.types import FactorValues

from mphsparse.data.formula_parsing import code_name
from mphsparse.data.formula_terms import READING, Factor, Term
from mphsparse.errors import DataError


def new_spec(terms: Iterable[Term], **options: Any) -> ModelSpec:
    """formulaic's specification of the columns of some terms, before it has seen data."""
    return ModelSpec(SimpleFormula(list(terms)), **options)


class _Field:
    """A level as the key of its column. formulaic drops a key that is text and begins with two underscores."""

    def __init__(self, level: Any) -> None:
        self.text = format(level)

    def __str__(self) -> str:
        return self.text


class Evaluator(PandasMaterializer):
    """formulaic's materializer, which runs each factor's `Reading` and gives every level its column."""

    INTERFACE_EXPLICIT_OVERRIDES = False  # or else formulaic wants a decorator on each method

    @classmethod
    def of(cls, frame: pd.DataFrame, functions: Mapping[str, Any]) -> "Evaluator":
        """For one evaluation on a frame, whose columns have the names that the caller gave them."""
        columns = {code_name(name): column for name, column in frame.items()}
        return cls(pd.DataFrame(columns, frame.index, copy=False), context=functions)

    def factor_values(self, factor: Factor, states: dict[str, Any]) -> tuple[Any, bool]:
        """One factor before any dummies are made, and whether it is categorical. `states` gains what it learns."""
        spec = new_spec([], na_action="ignore", transform_state=states)
        found = self._evaluate_factor(factor, spec, set())
        values = found.values
        while isinstance(values, FactorValues):
            values = values.__wrapped__
        return values, found.metadata.kind.value == "categorical"

    def _lookup(self, name: str) -> Any:
        return super()._lookup(code_name(name))

    def _evaluate(self, expr: str, metadata: Any, spec: ModelSpec) -> Any:
        return super()._evaluate(metadata[READING].code, {}, spec)

    def _flatten_encoded_evaled_factor(self, name: str, values: Any) -> Any:
        metadata = getattr(values, "__formulaic_metadata__", None)
        if isinstance(values, dict) and metadata is not None:
            columns = {_Field(level): column for level, column in values.items()}
            for text, n_levels in Counter(map(str, columns)).items():
                if n_levels > 1:  # as 1 and "1" are; the later column would replace the earlier
                    raise DataError(f"{name} has {n_levels} levels that are written {text!r}. Rename or merge them.")
            values = FactorValues(columns, metadata=metadata)
        return super()._flatten_encoded_evaled_factor(name, values)
