"""The caller's description of how a sample was drawn."""

from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from numbers import Real
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from mphsparse.data.frames import Names
from mphsparse.errors import DataError, require_choice, require_count

Lonely: TypeAlias = Literal["error", "remove", "certainty", "adjust", "average"]
ReplicateType: TypeAlias = Literal["jk1", "jkn", "brr", "fay", "bootstrap"]
Centre: TypeAlias = Literal["full", "mean"]

_SHOWN_REPLICATES = 3


@dataclass(frozen=True, repr=False)
class SurveyDesign:
    """How a sample was drawn, by the names of the columns that say so. Pass it as `design=`.

    Estimates then maximize the weighted likelihood. Their standard errors, intervals and tests come from the variation
    between the clusters within the strata, or between the replicates.

    Attributes
    ----------
    weights : name, optional
        The sampling weight of each row. By default all are equal, or follow from `population`.
    strata : name or list of names, optional
        The strata of the first stage. Several columns are crossed.
    cluster : name or list of names, optional
        The sampling unit of each stage, the first stage first. A label is read within its stratum, and within its
        cluster of the stage before. By default each row, or each subject of long data, was drawn by itself.
    population : name, number, or list of them, optional
        For each stage, the number of units from which its sample was drawn. Without it a stage is taken as drawn with
        replacement, and the later ones add no variance. One entry more than `cluster` has is for the rows. So with
        `cluster="school"`, `population=["n_schools", "n_pupils"]` names the number of schools in each row's stratum,
        and the number of pupils in its school.
    lonely : {"error", "remove", "certainty", "adjust", "average"}, default "error"
        What a stratum with one cluster adds to the variance. "remove" and "certainty" add nothing, "adjust" the square
        of its total, and "average" the mean of the other strata.
    domain : name, optional
        A Boolean column that marks the rows to analyse. The others stay in the design with weight zero, so use this
        rather than a subset of the data frame.
    replicates : list of names, optional
        Columns of replicate weights. Each replaces `weights`, and is no multiplier of it.
    replicate_type : {"jk1", "jkn", "brr", "fay", "bootstrap"}, optional
        How the replicates were made, which gives the factor of each one's squared deviation. The jackknives also read
        `population`, and "jkn" reads `strata`.
    rho : float, optional
        For "fay", the share of its weight that a cluster keeps when it is left out.
    scales : float or list of float, optional
        The factor of each replicate's squared deviation, in place of that of `replicate_type`. It is 4 / 80 for the 80
        successive differences of the American Community Survey.
    centre : {"full", "mean"}, default "full"
        Whether the replicates deviate from the estimate of the full sample, or from their own mean.
    df : int, optional
        The degrees of freedom of the design. By default they are the clusters less the strata, among those that have
        a row which takes part; or the rank of the replicate weights less one.

    Examples
    --------
    >>> import mphsparse as mph
    >>> rows = {"y": [0, 1, 1, 1, 0, 1], "w": [1, 1, 2, 2, 3, 3], "school": [1, 1, 2, 2, 3, 3]}
    >>> design = mph.SurveyDesign(weights="w", cluster="school")
    >>> fit = mph.fit(mph.Table.from_frame(rows, design=design), mph.saturated())
    >>> fit.estimate(mph.mean("y"))[["estimate", "se"]].round(4).to_numpy().tolist(), fit.design_df
    ([[0.6667, 0.1735]], 2)
    """

    weights: Hashable | None = None
    strata: Names | None = None
    cluster: Names | None = None
    population: Names | float | None = None
    lonely: Lonely = "error"
    domain: Hashable | None = None
    _: KW_ONLY
    replicates: Sequence[Hashable] | None = None
    replicate_type: ReplicateType | None = None
    rho: float | None = None
    scales: float | Sequence[float] | None = None
    centre: Centre = "full"
    df: int | None = None

    def __post_init__(self) -> None:
        for name in ("weights", "domain"):
            if not isinstance(getattr(self, name), Hashable) or isinstance(getattr(self, name), pd.Series):
                raise DataError(f"{name}= of a SurveyDesign is the name of a column. Add the values to the data frame.")
        for name in ("strata", "cluster", "population", "replicates", "scales"):
            object.__setattr__(self, name, _frozen(getattr(self, name), name))
        require_choice("lonely", self.lonely, get_args(Lonely))
        require_choice("centre", self.centre, get_args(Centre))
        if self.df is not None:
            require_count("df", self.df)
        if self.replicates is None:
            self._check_stages()
        else:
            self._check_replicates()

    def _check_stages(self) -> None:
        if any(option is not None for option in (self.replicate_type, self.rho, self.scales)):
            raise DataError("replicate_type=, rho= and scales= go with replicates=, the columns of replicate weights.")
        n_stages = len(listed(self.cluster))
        if len(listed(self.population)) > n_stages + 1:
            raise DataError(
                f"population= has {len(listed(self.population))} stages, but cluster= has {n_stages}. "
                "Give one count for each stage, and at most one more for the rows."
            )

    def _check_replicates(self) -> None:
        n_replicates = len(listed(self.replicates))
        if n_replicates < 2 or len(set(listed(self.replicates))) < n_replicates:
            raise DataError("replicates= is a list of two or more different columns of replicate weights.")
        if self.weights is None:
            raise DataError("Replicate weights need weights=, the column of the full sample's weights.")
        if self.scales is None or self.replicate_type is not None:
            require_choice("replicate_type", self.replicate_type, get_args(ReplicateType))
        if (self.replicate_type == "fay") != (self.rho is not None):
            raise DataError("rho= goes with replicate_type='fay', which needs it. The data's documentation gives it.")
        if self.rho is not None and not (isinstance(self.rho, Real) and 0 <= self.rho < 1):
            raise DataError(f"rho must be at least 0 and less than 1, not {self.rho!r}.")
        scales = listed(self.scales)
        are_positive = all(isinstance(scale, Real) and 0 < float(scale) < np.inf for scale in scales)
        if not are_positive or len(scales) not in (0, 1, n_replicates):
            raise DataError(f"scales= is one positive number, or one for each of the {n_replicates} replicates.")

        is_jackknife = self.replicate_type in ("jk1", "jkn") and self.scales is None
        reads = {"cluster": False, "strata": is_jackknife and self.replicate_type == "jkn", "population": is_jackknife}
        for name, is_read in reads.items():
            if getattr(self, name) is not None and not is_read:
                raise DataError(f"These replicate weights already describe the design, so leave out {name}=.")
        if len(listed(self.population)) > 1:
            raise DataError("With replicate weights, population= has the one count of the first stage.")

    def __repr__(self) -> str:
        given = {own.name: getattr(self, own.name) for own in fields(self) if getattr(self, own.name) != own.default}
        texts = {name: repr(list(value) if isinstance(value, tuple) else value) for name, value in given.items()}
        for name in ("replicates", "scales"):
            values = listed(given.get(name))
            if len(values) > _SHOWN_REPLICATES:
                texts[name] = f"[{values[0]!r}, ..., {values[-1]!r}]"
        return f"SurveyDesign({', '.join(f'{name}={text}' for name, text in texts.items())})"


def _frozen(value: Any, argument: str) -> Any:
    """Several names as a tuple, so that a later change to the caller's list changes no design."""
    if isinstance(value, pd.Series | pd.DataFrame) and argument != "scales":
        raise DataError(f"{argument}= of a SurveyDesign takes the names of columns, not their values.")
    if isinstance(value, str) or not hasattr(value, "__iter__"):
        return value
    names = tuple(value.tolist() if isinstance(value, np.ndarray | pd.Index | pd.Series) else value)
    if not all(isinstance(name, Hashable) for name in names):
        raise DataError(f"{argument}= of a SurveyDesign takes the names of columns, not their values.")
    return names


def listed(value: Any) -> list[Any]:
    """An argument of a design that may be absent, one thing or several, as a list."""
    if value is None:
        return []
    return list(value) if isinstance(value, tuple) else [value]
