"""A caller's function of the parameters of a fit, with its standard errors by the delta method."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mphsparse.autodiff.differences import jacobian_at
from mphsparse.data.frames import Names, as_names, locate
from mphsparse.errors import ModelError
from mphsparse.inference.linearized import Linearized, combined
from mphsparse.runtime.arrays import Bools, Floats
from mphsparse.runtime.memory import require_memory

OfParams = Callable[..., ArrayLike | Mapping[Any, float]]

_BYTES_PER_DERIVATIVE = 32  # a float, with room for three copies


class _NamedVector(np.ndarray):
    """The parameters as an array that also takes their names. What is computed from it has positions alone."""

    _places: Mapping[Hashable, int] = MappingProxyType({})
    _numbers_are_names = False

    @property
    def iloc(self) -> Floats:
        """By position, so that one function serves `fit.params` too."""
        return self.view(np.ndarray)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, list) and key and all(map(self._is_name, key)):
            return self.iloc[[self._place(name) for name in key]]
        return self.iloc[self._place(key) if self._is_name(key) else key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.iloc)

    def _is_name(self, key: Any) -> bool:
        if isinstance(key, int | np.integer):
            return self._numbers_are_names and not isinstance(key, bool)
        if isinstance(key, tuple):
            return not any(isinstance(part, slice | np.ndarray | list) for part in key) and key in self._places
        return isinstance(key, str)

    def _place(self, name: Hashable) -> int:
        if not self._places:
            raise ModelError(f"Only the vector of parameters itself takes a name. Pick {name!r} before computing.")
        if name in self._places:
            return self._places[name]
        return locate(name, list(self._places), "parameter", ModelError)


class FunctionAtFit(NamedTuple):
    """`derivative` is values x parameters. Its row is zero for a value that is `undefined`, or has no derivative."""

    labels: list[Any]
    values: Floats
    derivative: Floats
    undefined: Bools


@dataclass(frozen=True, eq=False)
class ParameterFunction:
    """What `of_params` returns."""

    function: OfParams
    labels: Sequence[Any] | None = None

    def at(self, names: Sequence[Any], x: Floats, variances: Floats) -> FunctionAtFit:
        """Linearize it at the parameters x. Their variances set the steps of the differences."""
        places = {name: place for place, name in enumerate(names)}
        numbers_are_names = any(isinstance(name, int | np.integer) and name != place for name, place in places.items())

        def call(point: Floats) -> Any:
            vector = point.copy().view(_NamedVector)  # the caller's code may write to its argument
            vector._places = places
            vector._numbers_are_names = numbers_are_names
            with np.errstate(all="ignore"):
                return self.function(vector)

        returned = call(x)
        values = _as_values(returned)
        labels = self._labels_of(returned, len(values))
        what = f"The derivative of {len(values):,} values"
        require_memory(_BYTES_PER_DERIVATIVE * len(values) * len(x), what, "Ask for fewer at a time.")

        def nearby(point: Floats) -> Floats:
            try:
                returned = call(point)
            except (ValueError, ArithmeticError):  # as from math.log, where NumPy's gives NaN
                return np.full(len(values), np.nan)
            found = _as_values(returned)
            if len(found) != len(values):
                raise ModelError(f"The function returned {len(values)} values at first, and then {len(found)}.")
            return found

        scales = np.fmax(np.abs(x), np.sqrt(np.abs(variances)))
        scales[scales == 0] = 1.0
        scales[variances == 0] = 0.0  # the model fixes such a parameter
        derivative = jacobian_at(nearby, x, scales)
        undefined = ~np.isfinite(values) | ~np.isfinite(derivative).all(axis=1)
        derivative[undefined] = 0.0
        return FunctionAtFit(labels, values, derivative, undefined)

    def _labels_of(self, returned: Any, n_values: int) -> list[Any]:
        if self.labels is not None:
            if len(self.labels) != n_values:
                raise ModelError(f"The function returns {n_values} values, but has {len(self.labels)} labels.")
            return list(self.labels)
        if isinstance(returned, Mapping | pd.Series):
            return list(returned.keys())
        name = getattr(self.function, "__name__", "f").replace("<lambda>", "f")
        return [name] if n_values == 1 else [f"{name}[{position}]" for position in range(n_values)]


def _as_values(returned: Any) -> Floats:
    numbers = list(returned.values()) if isinstance(returned, Mapping) else returned
    try:
        values = np.asarray(numbers).astype(float, casting="same_kind").ravel()
    except (TypeError, ValueError):
        values = np.zeros(0)
    if not len(values):
        raise ModelError(f"The function must return a real number, or a list or dict of them, not {returned!r}.")
    return values


def of_params(function: OfParams, *, labels: Names | None = None) -> ParameterFunction:
    """Mark a function as one of the parameters of a fit, for `estimate`, `wald_test` and `influence`.

    A regression, a product model and a latent class model also take the bare function. A fit of a table does not,
    since there a bare function is one of the expected counts.

    Parameters
    ----------
    function : callable
        It takes the vector of `params`: a NumPy array that can also be indexed by their names. If the names are
        integers, an integer is a name, as in pandas. It returns a number, or a list, array or dict of numbers. It
        must be smooth near the estimates, since it is differentiated numerically.
    labels : list of hashable, default None
        A label for each value. By default they are the keys of a dict, or else come from the function's name.

    Returns
    -------
    ParameterFunction
        An object that those methods take in place of a quantity.

    Raises
    ------
    ModelError
        If `function` is not callable.

    Examples
    --------
    >>> import mphsparse as mph
    >>> fit = mph.fit([84, 16], mph.gene_frequencies({"dark": ["AA", "Aa"], "light": "aa"}))
    >>> carriers = mph.of_params(lambda p: 2 * p["A"] * p["a"], labels=["carriers"])
    >>> fit.estimate(carriers)["estimate"].round(4).to_dict()
    {'carriers': 0.48}
    """
    if not callable(function):
        raise ModelError(f"of_params() takes a function of the vector of parameters, not {function!r}.")
    return ParameterFunction(function, None if labels is None else as_names(labels))


@dataclass(frozen=True, eq=False)
class FunctionEstimates(Linearized):
    """A function of `parameters`. It varies as its tangent does, which is a linear function of them."""

    parameters: Linearized
    found: FunctionAtFit
    tangent: Linearized
    function: ParameterFunction | None  # None once it has been mapped

    @classmethod
    def of(cls, function: ParameterFunction, parameters: Linearized) -> "FunctionEstimates":
        """At the estimates of the parameters."""
        found = function.at(parameters.labels, parameters.values, parameters.variances())
        return cls(parameters, found, parameters.mapped(found.derivative), function)

    @property
    def labels(self) -> Sequence[Any]:
        return self.found.labels

    @property
    def values(self) -> Floats:
        return self.found.values

    @cached_property
    def _mask(self) -> Floats:
        """NaN for each value without a derivative, and one for the others."""
        return np.where(self.found.undefined, np.nan, 1.0)

    def variances(self) -> Floats:
        return self.tangent.variances() * self._mask

    def covariance(self) -> Floats:
        return self.tangent.covariance() * np.outer(self._mask, self._mask)

    def root(self) -> Floats:
        return self.tangent.root() * self._mask[:, None]

    def influence(self) -> Iterator[Floats]:
        return (block * self._mask for block in self.tangent.influence())

    def mapped(self, matrix: Floats) -> "FunctionEstimates":
        found = FunctionAtFit(
            labels=list(range(len(matrix))),
            values=combined(matrix, self.values),
            derivative=matrix @ self.found.derivative,
            undefined=np.abs(matrix) @ self.found.undefined > 0,
        )
        return FunctionEstimates(self.parameters, found, self.tangent.mapped(matrix), None)

    @property
    def doubt(self) -> str | None:
        return self.tangent.doubt

    @property
    def lasting_doubt(self) -> str | None:
        return self.tangent.lasting_doubt

    @property
    def plain_df(self) -> float:
        return self.tangent.plain_df

    def calibrated(self) -> Linearized:
        parameters = self.parameters.calibrated()
        if self.function is None or np.array_equal(parameters.values, self.parameters.values, equal_nan=True):
            return replace(self, tangent=self.tangent.calibrated())
        return self.of(self.function, parameters)

    def error_df(self) -> Floats:
        return self.tangent.error_df()

    def joint_df(self) -> float:
        return self.tangent.joint_df()
