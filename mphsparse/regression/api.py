"""`regress`, `regress_arrays` and `lasso`: read the subjects, solve, and wrap the solution."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from itertools import starmap
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from mphsparse.data.formulas import Encoding
from mphsparse.data.frames import as_names, as_pandas, locate
from mphsparse.data.levels import Variable, distinct_values, variables_from
from mphsparse.data.partitions import Partitions, is_dask
from mphsparse.data.table import Table, as_table
from mphsparse.data.tabulate import Levels, levels_by_name
from mphsparse.errors import DataError, ModelError, listing, require_choice, require_count
from mphsparse.linalg.csr import Rows
from mphsparse.models.design_matrix import as_sparse
from mphsparse.models.matrix_builders import hierarchical_terms
from mphsparse.models.matrix_model import MatrixModel
from mphsparse.quantities.interactions import interaction
from mphsparse.quantities.logit_kinds import kinds_for
from mphsparse.regression import solver
from mphsparse.regression import subjects as reading
from mphsparse.regression.inverse_link import inverse_link, require_few_cells
from mphsparse.regression.lasso_fit import LassoFit
from mphsparse.regression.lasso_path import Lasso, solve_path
from mphsparse.regression.likelihood import Likelihood
from mphsparse.regression.prediction import Forecaster
from mphsparse.regression.predictors import coefficients_of, entries_of, link_matrices
from mphsparse.regression.regression_fit import RegressionFit, Sample
from mphsparse.regression.subject_design import ArrayDesign, FormulaDesign
from mphsparse.regression.subjects import CLUSTER, ONE_ROW_EACH, WEIGHTS, Reader, Subjects
from mphsparse.results.base import emit_warnings
from mphsparse.runtime.arrays import Floats
from mphsparse.runtime.memory import require_memory
from mphsparse.runtime.progress import Progress
from mphsparse.runtime.threads import serial_and_quiet


@serial_and_quiet
def regress(
    data: Any, model: Mapping[Any, Any], weights: Any = None, *, levels: Levels = None, others: str = "zero",
    weight_type: str = "frequency", cluster: Any = None, cov_type: str | None = None, missing: str = "error",
    keep_incomplete: bool = False, penalty: Lasso | None = None, max_iter: int = 200, progress: bool | None = None,
) -> Any:  # fmt: skip
    """Regress marginal log-linear parameters of categorical responses on covariates, by maximum likelihood.

    `data` is a data frame (pandas, Polars, Arrow or Dask), a dict of columns, or a `Table`. `model` maps `logits`,
    `log_odds_ratios` and `interaction`, or tuples of them, to formulas; see `shared` and `own`. A term `offset(x)` has
    coefficient one. Interactions that are not named are zero, or with `others="constant"` free constants.

    - `weights`, `cluster`: a column, or one value a row. `weight_type` is "frequency" or "survey".
    - `levels`: the order of the levels of responses, and of covariates, which it makes categorical. Categories of a
      column that nobody gave are left out.
    - `cov_type`: "expected", "observed", "sandwich" or "cluster". The default is the last that the data call for.
    - `missing="drop"` leaves out rows with missing values. `keep_incomplete=True` lets a subject with only some
      responses contribute their likelihood, which is valid if they are missing at random.
    - `penalty`: a `Lasso`, which makes the result a `LassoFit` in place of a `RegressionFit`.
    """
    require_choice("weight_type", weight_type, ("frequency", "survey"))
    require_choice("missing", missing, ("error", "drop"))
    responses, entries = entries_of(model, others)
    if isinstance(data, Table):
        if weights is not None or levels is not None:
            raise DataError("A Table has its own counts and levels. Pass neither weights= nor levels= with it.")
        if weight_type == "survey" and cluster is None:
            raise DataError(f"{ONE_ROW_EACH} Pass the data frame, not a Table.")
        known_variables = [data.variables[axis] for axis in data.axes(responses)]
        data, weights = data.to_frame(WEIGHTS), WEIGHTS
    else:
        known_variables, data = None, data if is_dask(data) else as_pandas(data)
    data, weights = _as_column(data, weights, WEIGHTS)
    data, cluster = _as_column(data, cluster, CLUSTER)
    columns = list(data.columns)
    for name in responses:
        locate(name, columns, "column")
    parsed: dict[Any, Encoding] = {}
    keys = [e.predictor and (e.predictor.formula, id(e) if e.predictor.varying else 0) for e in entries]
    for key, entry in zip(keys, entries, strict=True):
        if entry.predictor and key not in parsed:
            parsed[key] = Encoding.parse(
                entry.predictor.formula, entry.predictor.varying, len(entry.quantities), columns
            )
    reader = Reader(
        tuple(responses), tuple(map(parsed.get, keys)), weights, cluster, missing == "drop", keep_incomplete
    )
    if both := [name for name in responses if name in reader.sources]:
        raise ModelError(f"{both[0]!r} is a response, so it cannot also be a covariate.")

    usable = Partitions.of(data).derive(reading.usable_rows, reader)
    frames, n_dropped = usable.derive(_first), sum(usable.map(_second))
    if not (heads := [head for head in frames.map(_head) if len(head)]):
        raise DataError("No row has both a positive weight and all the values that the model needs.")
    declared = levels_by_name(levels, responses, columns)
    given = frames.map(distinct_values, responses)
    variables, unused = _in_use(known_variables or variables_from(given, responses, declared), given, declared)
    parsed = {key: encoding.fitted(frames, heads[0], declared) for key, encoding in parsed.items()}
    reader = replace(reader, encodings=tuple(map(parsed.get, keys)))
    M, C, labels = link_matrices(variables, entries)
    rows = frames.derive(reading.subjects_of, reader, variables)

    example, slots = reader.covariates(heads[0])
    slots = [own * (len(entry.quantities) // max(1, len(own))) for own, entry in zip(slots, entries, strict=True)]
    layout = coefficients_of(entries, labels, slots, len(example) + 1)
    _require_room(*layout.B.shape)
    B = layout.B.toarray().reshape(*layout.offsets.shape, -1)
    design = FormulaDesign.of(
        B, layout.offsets, np.array([np.median(column) for column in example.values()], dtype=float)
    )
    factors = [
        sp.vstack([sp.eye_array(len(v)), sp.csr_array(np.ones((int(keep_incomplete), len(v))))]) for v in variables
    ]
    outcomes = Rows.from_scipy(reduce(lambda A, B: sp.kron(A, B, format="csr"), factors))
    sample = _sample(
        rows,
        outcomes,
        n_dropped=n_dropped,
        survey=weight_type == "survey",
        clustered=cluster is not None,
        unused=unused,
    )
    tables = _starting_tables(sample, outcomes, variables)
    likelihood = Likelihood(inverse_link(M, C, tables[0]), layout.group, design, outcomes)
    forecaster = Forecaster(tuple(variables), reader, layout.columns)
    return _solve(
        likelihood, sample, forecaster, layout.names, layout.penalized, tables, cov_type, penalty, max_iter, progress
    )


@serial_and_quiet
def regress_arrays(
    y: Any, M: Any, C: Any, X: Any, weights: Any = None, *, offset: Any = None, names: Sequence[Any] | None = None,
    weight_type: str = "frequency", cluster: Any = None, cov_type: str | None = None, penalty: Lasso | None = None,
    max_iter: int = 200, progress: bool | None = None,
) -> Any:  # fmt: skip
    """Fit C log(M pi_i) = X_i beta + offset_i, where M and C give a complete parameterization of t cells.

    `y` has one cell number (from 0) for each of n subjects, or n x t counts. `X` is n x (t - 1) x q, or those matrices
    stacked; `offset` is n x (t - 1). The other options are those of `regress`. A `Lasso` penalizes every parameter
    unless it has weights.
    """
    require_choice("weight_type", weight_type, ("frequency", "survey"))
    if M is None and C is None:
        raise ModelError("C is needed: the logs of the probabilities are not a parameterization.")
    M = sp.eye_array(as_sparse(C, "C").shape[1]) if M is None else M
    checked = MatrixModel(M, sp.eye_array(as_sparse(M, "M").shape[0]) if C is None else C)
    t = checked.M.shape[1]
    require_few_cells(t)
    subjects = reading.subjects_from_arrays(
        y, reading.design_arrays(X, offset, t), weights, cluster, t, weight_type == "survey"
    )
    q = subjects.columns[0].shape[2]
    names = [f"x{j}" for j in range(q)] if names is None else as_names(names)
    if len(names) != q or len(set(map(str, names))) != q:
        raise ModelError(f"The {q} columns of X need as many distinct names, not {listing(map(repr, names))}.")
    _require_room(t - 1, q)
    outcomes, cell = Rows.from_scipy(sp.eye_array(t)), Variable("cell", tuple(range(t)))
    sample = _sample(Partitions([subjects]), outcomes, survey=weight_type == "survey", clustered=cluster is not None)
    tables = _starting_tables(sample, outcomes, None)
    design = ArrayDesign(t - 1, np.eye(q))
    likelihood = Likelihood(inverse_link(checked.M, checked.C, tables[0]), np.arange(t - 1), design, outcomes)
    forecaster = Forecaster((cell,), None, offset=offset is not None)
    return _solve(likelihood, sample, forecaster, names, np.ones(q), tables, cov_type, penalty, max_iter, progress)


def lasso(table: Any, penalty: Lasso | None = None, *, margins: Any = None, kind: Any = "baseline") -> LassoFit:
    """The lasso on the marginal log-linear parameters eta of a plain table. By default its interactions are penalized.

    `margins` (lists of variables) and `kind` are as in `marginal_parameterization`. `margins=[]` is log-linear.
    """
    table = as_table(table)
    require_few_cells(table.n_cells)
    kinds, names = kinds_for(kind, len(table.names)), table.names
    homes = hierarchical_terms(len(names), None if margins is None else [table.axes(margin) for margin in margins])

    def quantity(term: Sequence[int], margin: Sequence[int]) -> Any:
        return interaction([names[a] for a in term], margin=[names[a] for a in margin], kind=[kinds[a] for a in term])

    return regress(
        table, dict.fromkeys(starmap(quantity, homes.items()), "1"), penalty=Lasso() if penalty is None else penalty
    )


def _as_column(frame: Any, values: Any, name: str) -> tuple[Any, Hashable | None]:
    """The frame, with a new column if `values` is not the name of one; and that name."""
    if values is None or isinstance(values, str) or not hasattr(values, "__len__") or _is_label(values, frame):
        return frame, None if values is None else frame.columns[locate(values, list(frame.columns), "column")]
    if is_dask(frame) or (array := reading.one_each(values)).shape != (len(frame),):
        raise DataError(
            f"{name[1:-1]}= must name a column{'' if is_dask(frame) else f', or have {len(frame)} values'}."
        )
    if isinstance(values, pd.Series) and not values.index.equals(frame.index):
        raise DataError(f"The index of {name[1:-1]}= is not that of the data. Align it, or pass an array.")
    return frame.assign(**{name: array}), name


def _is_label(values: Any, frame: Any) -> bool:
    return isinstance(values, tuple) and values in list(frame.columns)


def _in_use(
    variables: Sequence[Variable], given: list[list[Any]], declared: Mapping[Any, Any]
) -> tuple[list[Variable], str]:
    """The responses without the categories that nobody gave, unless `levels=` states them; and a list of those."""
    kept, unused = [], list[str]()
    for variable, parts in zip(variables, zip(*given, strict=True), strict=True):
        seen = {level for part in parts for level in part.tolist()}
        levels = tuple(level for level in variable.levels if level in seen or variable.name in declared)
        if len(levels) < 2:
            fault = "all gave the same answer" if levels else "there is no answer"
            raise DataError(f"For the response {variable.name!r}, {fault}. Each needs two or more levels.")
        unused += [f"{variable.name}={level!r}" for level in variable.levels if level not in levels]
        kept.append(replace(variable, levels=levels))
    return kept, listing(unused)


def _require_room(n_rows: int, q: int) -> None:
    """The design and the informations are dense."""
    require_memory(64 * (n_rows + q) ** 2, f"A regression with {q:,} parameters", "Share slopes, or merge levels.")


def _first(pair: Any) -> Any:
    return pair[0]


def _second(pair: Any) -> Any:
    return pair[1]


def _head(frame: Any) -> Any:
    return frame.iloc[:: max(1, len(frame) // 20)][:21]


def _totals(subjects: Subjects, n_outcomes: int) -> Floats:
    return np.bincount(subjects.outcomes, subjects.weights, n_outcomes).astype(float)


def _sample(rows: Partitions, outcomes: Rows, **facts: Any) -> Sample:
    totals = np.sum(rows.map(_totals, len(outcomes)), axis=0)
    return Sample(rows, totals, n_incomplete=float(totals[outcomes.lengths > 1].sum()), **facts)


def _starting_tables(sample: Sample, outcomes: Rows, variables: Sequence[Variable] | None) -> list[Floats]:
    """The pooled table, its independence table, and the uniform one. No response may have a level that nobody gave."""
    pooled = outcomes.transposed_dot(sample.outcomes / outcomes.lengths)
    uniform = np.full(len(pooled), 1 / len(pooled))
    tables = [pooled / pooled.sum() + uniform * min(0.5, len(pooled) / max(1.0, pooled.sum()))]
    if variables is not None:
        shape = [len(variable) for variable in variables]
        given = sample.outcomes.reshape([n + (len(outcomes) > len(pooled)) for n in shape])
        margins = [given.sum(axis=tuple(a for a in range(len(shape)) if a != axis))[:n] for axis, n in enumerate(shape)]
        for variable, margin in zip(variables, margins, strict=True):
            if not margin.all():
                raise DataError(
                    f"For the response {variable.name!r}, nobody gave {variable.levels[margin.argmin()]!r}. Leave it "
                    "out of levels=."
                )
        tables.append(reduce(np.multiply.outer, [margin / margin.sum() for margin in margins]).ravel())
    return [*tables, uniform]


def _solve(
    likelihood: Likelihood, sample: Sample, forecaster: Forecaster, names: Sequence[Any], penalized: Floats,
    tables: list[Floats], cov_type: str | None, penalty: Lasso | None, max_iter: int, progress: bool | None,
) -> RegressionFit:  # fmt: skip
    require_count("max_iter", max_iter)
    cov_type, total = sample.cov_type(cov_type), float(sample.outcomes.sum())
    if penalty is not None and not isinstance(penalty, Lasso):
        raise ModelError(f"penalty= must be a Lasso, such as Lasso({penalty!r}).")
    weights = np.zeros(len(names)) if penalty is None else penalty.weights_for(names, penalized)
    lightest = min(sample.rows.map(_least_weight))
    problem = solver.whitened(likelihood, sample.rows.derive(Subjects.merged), names, lightest, total, weights > 0)
    with Progress("regress", progress) as bar:
        if penalty is None:
            estimate = solver.maximize(problem, solver.rough_estimate(problem, tables), max_iter, bar)
            result = RegressionFit(cov_type, problem, estimate, sample, forecaster)
        else:
            path = solve_path(problem, sample.rows, tables, penalty, weights, max_iter, bar, sample.survey)
            result = LassoFit(cov_type, problem, path.estimates[path.chosen], sample, forecaster, path)
    emit_warnings(result._warnings())
    return result


def _least_weight(subjects: Subjects) -> float:
    return float(
        np.min(np.ones(min(1, len(subjects))) if subjects.weights is None else subjects.weights, initial=np.inf)
    )
