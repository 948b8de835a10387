"""The subjects of one partition, as arrays."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.data import cells
from mphsparse.data.formulas import Encoding
from mphsparse.data.frames import as_counts
from mphsparse.data.levels import MISSING, Variable, encode
from mphsparse.errors import DataError, listing
from mphsparse.runtime.arrays import Floats, Ints

WEIGHTS, CLUSTER = "(weights)", "(cluster)"  # the columns that hold what was passed as an array
ONE_ROW_EACH = "The sandwich for survey weights needs one row for each subject."
_LARGEST = 1e100  # of a covariate, so that sums of its squares are still numbers
_PROBE = 2000  # rows that are looked at to judge whether covariates repeat


@dataclass(frozen=True, eq=False)
class Subjects:
    """Units with covariates, each of which has the entries `ptr[i]:ptr[i + 1]`; without `ptr`, the one entry i.

    `columns` are arrays whose first axis runs over the units. An entry is an outcome and its weight (default one).
    """

    columns: tuple[Any, ...]
    outcomes: Ints
    weights: Floats | None = None
    ptr: Ints | None = None
    clusters: Any = None

    def __len__(self) -> int:
        return len(self.outcomes) if self.ptr is None else len(self.ptr) - 1

    def entries(self, start: int, stop: int) -> tuple[Ints, Ints, Floats]:
        """ptr, outcomes and weights of the units start..stop, as the kernels take them."""
        ptr = np.arange(start, stop + 1) if self.ptr is None else self.ptr[start : stop + 1]
        part = slice(ptr[0], ptr[-1])
        weights = np.ones(ptr[-1] - ptr[0]) if self.weights is None else np.array(self.weights[part], dtype=float)
        return ptr - ptr[0], self.outcomes[part].astype(np.int64), weights

    def merged(self, always: bool = False) -> "Subjects":
        """With equal covariate rows as one unit, if they seem to repeat."""
        if self.ptr is not None or not len(self) or any(column.ndim > 1 for column in self.columns):
            return self
        if not always and len(self) > _PROBE:
            probe = [column[:: len(self) // _PROBE][:_PROBE] for column in self.columns]
            if (
                any(len(pd.unique(column)) > 0.9 * _PROBE for column in probe)
                or _patterns(probe, _PROBE).max() > 0.9 * _PROBE
            ):
                return self
        unit = _patterns(self.columns, len(self))
        row, n_outcomes = np.empty(unit.max() + 1, np.int64), int(self.outcomes.max()) + 1
        row[unit] = np.arange(len(unit))
        keys, entry = np.unique(unit * n_outcomes + self.outcomes, return_inverse=True)
        ptr, weights = np.searchsorted(keys, np.arange(len(row) + 1) * n_outcomes), np.bincount(entry, self.weights)
        return Subjects(tuple(column[row] for column in self.columns), keys % n_outcomes, weights.astype(float), ptr)

    def thinned(self, step: int) -> "Subjects":
        """Every step-th unit, without a copy; all of them, if they are merged."""
        if self.ptr is not None:
            return self
        weights = None if self.weights is None else self.weights[::step]
        return Subjects(tuple(column[::step] for column in self.columns), self.outcomes[::step], weights)

    def fold(self, part: int, fold: int, n_folds: int, seed: int, held_out: bool, split: bool) -> "Subjects":
        """One fold of a cross-validation, or the rest. With `split` whole counts are divided; clusters never are."""
        rng = np.random.default_rng([seed, part])
        weights = np.ones(len(self.outcomes)) if self.weights is None else self.weights
        if self.clusters is not None:
            hashes = pd.util.hash_array(pd.util.hash_array(np.asarray(self.clusters)) + np.uint64(seed))
            hashes = hashes if self.ptr is None else hashes.repeat(np.diff(self.ptr))
            inside = weights * (hashes % np.uint64(n_folds) == fold)
        elif split and ((weights == np.round(weights)) & (weights < 2.0**62)).all():
            inside = rng.multinomial(weights.astype(np.int64), np.full(n_folds, 1 / n_folds))[:, fold].astype(float)
        else:
            inside = weights * (rng.integers(0, n_folds, len(weights)) == fold)
        return replace(self, weights=inside if held_out else weights - inside).merged()


def _patterns(columns: Sequence[Any], n: int) -> Ints:
    """A number for each distinct row of the columns."""
    coded = [pd.factorize(column) for column in columns]
    codes = np.array([codes for codes, _ in coded], dtype=np.int64).reshape(len(coded), n).T
    return cells.distinct(codes, [len(levels) for _, levels in coded])[1]


@dataclass(frozen=True, eq=False)
class Reader:
    """How a frame becomes subjects. `encodings` has one for each entry of the model, or None."""

    responses: tuple[Hashable, ...]
    encodings: tuple[Encoding | None, ...]
    weights: Hashable | None
    cluster: Hashable | None
    drop: bool
    keep_incomplete: bool

    @property
    def sources(self) -> list[Hashable]:
        """The columns that the covariates come from."""
        return list(dict.fromkeys(name for encoding in self.encodings if encoding for name in encoding.sources))

    def covariates(self, frame: Any) -> tuple[dict[Any, Floats], list[list[list[tuple[str, int]]]]]:
        """The distinct covariate columns, and for each entry and variant the names and places of its own."""
        found: dict[Any, Floats] = {}
        slots: list[list[list[tuple[str, int]]]] = []
        made: dict[tuple[int, int], dict[str, Any]] = {}
        for encoding in self.encodings:
            slots.append([])
            for variant in range(encoding.n_variants if encoding else 0):
                assert encoding is not None
                if (id(encoding), variant) not in made:
                    made[id(encoding), variant] = encoding.columns(frame, variant)
                own = []
                for name, column in made[id(encoding), variant].items():
                    plain = name in encoding.direct and name not in encoding.varying
                    key = (name,) if plain else (name, self.encodings.index(encoding), variant)
                    if column is not None:
                        found.setdefault(key, column)
                    own.append((name, 0 if column is None else list(found).index(key) + 1))
                slots[-1].append(own)
        for (name, *_), column in found.items():
            size = max(-float(column.min(initial=0)), float(column.max(initial=0)))
            if not np.isfinite(size):
                bad = np.flatnonzero(~np.isfinite(column))
                raise DataError(
                    f"The covariate {name!r} is NaN or infinite in {len(bad)} rows, such as {frame.index[bad[0]]!r}."
                )
            if size > _LARGEST:
                raise DataError(f"The covariate {name!r} reaches {size:.3g}, beyond {_LARGEST:g}. Rescale it.")
        return found, slots


def usable_rows(frame: Any, reader: Reader) -> tuple[Any, float]:
    """The rows that take part, and the weight of those left out for missing values."""
    others = [*reader.sources, *(name for name in (reader.cluster, reader.weights) if name is not None)]
    gaps = {name: frame[name].isna().to_numpy() for name in [*reader.responses, *others] if has_gaps(frame[name])}
    weights = None
    if reader.weights is not None:
        weights = as_counts(
            frame[reader.weights].astype(object).where(~gaps[reader.weights], 1)
            if reader.weights in gaps
            else frame[reader.weights],
            f"The weights in {reader.weights!r}",
        )
    if not gaps and (weights is None or weights.all()):
        return frame, 0.0
    idle = np.zeros(len(frame), bool) if weights is None else weights == 0
    unanswered = [gaps.get(name, np.zeros(len(frame), bool)) for name in reader.responses]
    allowed = np.all(unanswered, axis=0)
    if not reader.keep_incomplete and allowed.any():  # only rows that are wholly empty
        allowed &= frame.drop(columns=[WEIGHTS, CLUSTER], errors="ignore").isna().all(axis=1).to_numpy()
    faults = {
        name: gap & ~allowed & ~idle for name, gap in gaps.items() if name in others or not reader.keep_incomplete
    }
    if not reader.drop and (where := [f"{name!r} ({gap.sum()})" for name, gap in faults.items() if gap.any()]):
        kept = ", or keep_incomplete=True to use the responses that were given" * any(
            name in reader.responses for name in faults
        )
        raise DataError(f"Values are missing in {listing(where)}. Pass missing='drop' to leave those rows out{kept}.")
    dropped = np.any([allowed, *faults.values()], axis=0)
    return frame[~dropped & ~idle], float(dropped.sum() if weights is None else weights[dropped].sum())


def has_gaps(column: Any) -> bool:
    """Whether a pandas column has a missing value."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub":
        return column.dtype.kind == "f" and bool(np.isnan(np.min(column.to_numpy(), initial=0.0)))
    return bool(column.hasnans)


def subjects_of(frame: Any, reader: Reader, variables: Sequence[Variable]) -> Subjects:
    """An outcome numbers the responses in C order; with `keep_incomplete`, each has a last level for 'missing'."""
    outcomes = np.zeros(len(frame), np.int32)
    for variable in variables:
        codes = encode(variable.name, frame[variable.name], variable.levels)[1]
        outcomes *= len(variable) + reader.keep_incomplete
        outcomes += np.where(codes == MISSING, len(variable), codes) if reader.keep_incomplete else codes
    weights = None if reader.weights is None else frame[reader.weights].to_numpy(float)
    clusters = None if reader.cluster is None else frame[reader.cluster].to_numpy()
    return Subjects(tuple(reader.covariates(frame)[0].values()), outcomes, weights, None, clusters)


def _real(values: Any) -> Floats:
    if np.ma.is_masked(values) or np.iscomplexobj(values):
        raise TypeError("some values are masked or complex")
    return np.asarray(values.toarray() if hasattr(values, "toarray") else values, dtype=float)


def one_each(values: Any) -> Any:
    """An array in which every missing value is still missing: NumPy would unmask it, or make the text 'nan' of it."""
    if np.ma.isMaskedArray(values):
        return np.where(np.ma.getmaskarray(values), np.array(None), values.data)
    if isinstance(values, list | tuple):
        return pd.Series(values).to_numpy()
    return np.array(values)


def design_arrays(X: Any, offset: Any, n_cells: int, n_parameters: int | None = None) -> tuple[Floats, Floats]:
    """A caller's X as subjects x (cells - 1) x parameters, and the offsets as subjects x (cells - 1)."""
    try:
        X, offsets = _real(X), _real(0.0 if offset is None else offset)
        X = X.reshape(-1, n_cells - 1, X.shape[1]) if X.ndim == 2 else X
        stacked = offsets.size == X[..., :1].size and offsets.shape[1:] in ((), (1,))
        offsets = np.broadcast_to(offsets.reshape(X.shape[:2]) if stacked else offsets, X.shape[:2])
    except (TypeError, ValueError, IndexError) as error:
        raise DataError(
            f"X must be subjects x {n_cells - 1} x parameters, and offset subjects x {n_cells - 1}: {error}."
        ) from None
    if X.ndim != 3 or X.shape[1] != n_cells - 1 or X.shape[2] != (n_parameters or max(1, X.shape[2])):
        raise DataError(
            f"X has the shape {X.shape}; expected subjects x {n_cells - 1} x {n_parameters or 'parameters'}."
        )
    if not np.isfinite(X.sum() + offsets.sum()):
        raise DataError("X or offset holds NaN or an infinite value.")
    return X, offsets


def subjects_from_arrays(
    y: Any, columns: tuple[Floats, Floats], weights: Any, clusters: Any, n_cells: int, survey: bool
) -> Subjects:
    """From a cell number, or a row of counts, for each matrix X_i."""
    y, n = as_counts(y, "The responses y"), len(columns[0])
    weights = np.ones(n) if weights is None else as_counts(weights, "The weights")
    clusters = None if clusters is None else one_each(clusters)
    if (
        y.shape not in ((n,), (n, n_cells))
        or weights.shape != (n,)
        or (clusters is not None and clusters.shape != (n,))
    ):
        raise DataError(
            f"X has {n} subjects, so y must be {n} or {n} x {n_cells}, and weights and cluster {n}; y is {y.shape}."
        )
    if clusters is not None and pd.isna(clusters).any():
        raise DataError("A value of cluster is missing.")
    if survey and clusters is None and y.ndim == 2 and not (np.isin(y, (0, 1)).all() and y.sum(axis=1).max() <= 1):
        raise DataError(f"{ONE_ROW_EACH} Pass cell numbers as y, not counts.")
    if y.ndim == 1 and ((y != np.round(y)) | (y >= n_cells)).any():
        raise DataError(f"y must hold cell numbers from 0 to {n_cells - 1}.")
    unit, outcomes = (
        np.nonzero(y * weights[:, None]) if y.ndim == 2 else (np.flatnonzero(weights), y[weights > 0].astype(int))
    )
    if not len(unit):
        raise DataError("No subject has a positive weight.")
    counts = weights[unit] * (y[unit, outcomes] if y.ndim == 2 else 1.0)
    used, starts = np.unique(unit, return_index=True)
    if len(used) < n:
        columns, clusters = (columns[0][used], columns[1][used]), None if clusters is None else clusters[used]
    return Subjects(
        columns, outcomes, counts, np.append(starts, len(unit)) if len(used) < len(unit) else None, clusters
    )
