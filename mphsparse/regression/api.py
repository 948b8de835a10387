"""The entry points of the regression family: read the subjects, solve, and wrap the solution."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, TypeAlias, get_args, overload

import scipy.sparse as sp
from numpy.typing import ArrayLike

from mphsparse.data.codebook import Codebook, FrameWithMetadata, Metadata, MissingValues, frame_and_metadata
from mphsparse.data.frames import Frame, Names, as_names
from mphsparse.data.table import Counts, Table, as_table
from mphsparse.data.tabulate import CLUSTER, WEIGHTS, Levels, Missing, RowRules, levels_by_name
from mphsparse.errors import DataError, ModelError, listing, require_choice
from mphsparse.models.design_matrix import as_sparse
from mphsparse.models.matrix_builders import hierarchical_terms
from mphsparse.models.matrix_model import MatrixModel
from mphsparse.quantities.interactions import interaction
from mphsparse.quantities.logit_kinds import Kind, kinds_for
from mphsparse.regression.array_reader import design_arrays, in_order_of, subjects_from_arrays
from mphsparse.regression.frame_reader import Reader, as_column, read_frame
from mphsparse.regression.inverse_link import require_few_cells
from mphsparse.regression.lasso_fit import LassoFit
from mphsparse.regression.lasso_path import Lasso
from mphsparse.regression.predictors import entries_of
from mphsparse.regression.regression_fit import RegressionFit
from mphsparse.regression.sample import ONE_ROW_EACH, CovType
from mphsparse.regression.task import task_of_arrays, task_of_frame
from mphsparse.runtime.arrays import Matrix
from mphsparse.runtime.threads import serial_and_quiet

WeightType: TypeAlias = Literal["frequency", "survey"]
Column: TypeAlias = Hashable | ArrayLike  # the name of one, or its values
RegressionModel: TypeAlias = Mapping[
    Any, object
]  # to a str or a Predictor; a dict of both is inferred as one of objects


@overload
def regress(
    data: Frame | FrameWithMetadata | Table,
    model: RegressionModel,
    weights: Column | None = ...,
    *,
    count: Hashable | None = ...,
    levels: Levels = ...,
    others: Literal["zero", "constant"] = ...,
    weight_type: WeightType = ...,
    cluster: Column | None = ...,
    cov_type: CovType | None = ...,
    missing: Missing = ...,
    keep_incomplete: bool = ...,
    penalty: None = ...,
    max_iter: int = ...,
    progress: bool | None = ...,
    missing_values: MissingValues = ...,
    metadata: Metadata = ...,
) -> RegressionFit: ...


@overload
def regress(
    data: Frame | FrameWithMetadata | Table,
    model: RegressionModel,
    weights: Column | None = ...,
    *,
    count: Hashable | None = ...,
    levels: Levels = ...,
    others: Literal["zero", "constant"] = ...,
    weight_type: WeightType = ...,
    cluster: Column | None = ...,
    cov_type: CovType | None = ...,
    missing: Missing = ...,
    keep_incomplete: bool = ...,
    penalty: Lasso,
    max_iter: int = ...,
    progress: bool | None = ...,
    missing_values: MissingValues = ...,
    metadata: Metadata = ...,
) -> LassoFit: ...


@serial_and_quiet
def regress(
    data: Frame | FrameWithMetadata | Table,
    model: RegressionModel,
    weights: Column | None = None,
    *,
    count: Hashable | None = None,
    levels: Levels = None,
    others: Literal["zero", "constant"] = "zero",
    weight_type: WeightType = "frequency",
    cluster: Column | None = None,
    cov_type: CovType | None = None,
    missing: Missing = "error",
    keep_incomplete: bool = False,
    penalty: Lasso | None = None,
    max_iter: int = 200,
    progress: bool | None = None,
    missing_values: MissingValues = None,
    metadata: Metadata = None,
) -> RegressionFit:
    """Regress marginal logits and interactions of categorical responses on covariates, by maximum likelihood.

    Parameters
    ----------
    data : data frame, dict of columns, or Table
        One row a subject, unless there are counts. A frame may be of pandas, Polars, Arrow or Dask.
    model : dict
        Maps `logits`, `log_odds_ratios` and `interaction`, or tuples of them, to formulas such as "age + C(region)".
        A plain formula gives each entry its own coefficients; wrap it in `shared` or `own` to share some. A term
        `offset(x)` has the coefficient one.
    weights : name or array, optional
        A column, or one value a row; a Series is matched by its index. A missing weight is a missing value of its row.
    count : name, optional
        A column of frequencies, as in `Table.from_frame`, in place of `weights`. None may be missing.
    levels : dict or list, optional
        The order of the levels of responses, and of covariates, which it makes categorical. Categories of a column
        that nobody gave are left out, unless they are listed here.
    others : {"zero", "constant"}, default "zero"
        Whether the interactions that the model does not name are zero, or free constants.
    weight_type : {"frequency", "survey"}, default "frequency"
        Whether a weight counts subjects, or is the sampling weight of the one subject in its row.
    cluster : name or array, optional
        A column, or one value a row, that groups the rows for a cluster-robust covariance.
    cov_type : {"expected", "observed", "sandwich", "cluster"}, optional
        By default "cluster" with clusters, else "sandwich" with survey weights, else "observed" with incomplete
        responses, else "expected".
    missing : {"error", "drop", "keep"}, default "error"
        Whether a row with a missing value is an error or is left out. "keep" uses the responses that a subject did
        give, as missing at random, and leaves out the rows that lack a covariate.
    keep_incomplete : bool, default False
        Use incomplete responses as "keep" does, while `missing` still decides about missing covariates.
    penalty : Lasso, optional
        An L1 penalty on the coefficients.
    max_iter : int, default 200
        The most steps of one solve.
    progress : bool, optional
        Whether to show a progress bar. By default a long fit shows one on a terminal.
    missing_values : value, list or dict, optional
        Codes that stand for no answer, such as -9 or "Refused": for all responses and covariates, or a dict by column.
        `missing` decides what becomes of their rows.
    metadata : pyreadstat metadata, optional
        The value labels, their order and the missing codes of an SPSS or Stata file. The data may also be the pair
        that pyreadstat returns.

    Returns
    -------
    RegressionFit or LassoFit
        The latter with a `penalty`.

    Raises
    ------
    ModelError
        If the covariates are collinear.
    SeparationError
        If they predict some outcome perfectly, so that no maximum exists.

    Examples
    --------
    >>> import mphsparse as mph
    >>> rows = {"x": [0, 0, 1, 1], "y": [0, 1, 0, 1], "n": [30, 10, 10, 30]}
    >>> fit = mph.regress(rows, {mph.logits("y"): "x"}, count="n")
    >>> fit.params.round(3).tolist()  # log(10 / 30), and the log odds ratio log(9)
    [-1.099, 2.197]
    """
    require_choice("weight_type", weight_type, get_args(WeightType))
    survey = weight_type == "survey"
    responses, entries = entries_of(model, others)
    if count is not None and (weights is not None or survey):
        raise DataError("count= is a column of frequencies. Pass neither weights= nor weight_type='survey' with it.")

    table = data if isinstance(data, Table) else None
    if table is None:
        frame, metadata = frame_and_metadata(data, metadata)
        variables = None
    else:
        if weights is not None or count is not None or levels is not None:
            raise DataError("A Table has its own counts and levels. Pass no weights=, count= or levels= with it.")
        if missing_values is not None or metadata is not None:
            raise DataError("missing_values= and metadata= go with a data frame. Pass them to Table.from_frame.")
        if survey and cluster is None:
            raise DataError(f"{ONE_ROW_EACH} Pass the data frame, not a Table.")
        variables = [table.variables[axis] for axis in table.axes(responses)]
        frame = table.to_frame(WEIGHTS)
        count = WEIGHTS

    frame, weights = as_column(frame, weights, "weights", WEIGHTS)
    frame, count = as_column(frame, count, "count", WEIGHTS)
    frame, cluster = as_column(frame, cluster, "cluster", CLUSTER)
    if weights is None:
        rules = RowRules(responses, missing, count, keep_incomplete=keep_incomplete)
    else:
        rules = RowRules(responses, missing, weights, required=[weights], keep_incomplete=keep_incomplete)
    columns = list(frame.columns)
    reader = Reader.of(rules, entries, cluster, columns)
    declared = levels_by_name(levels, responses, columns)
    measured = [*responses, *reader.sources]
    codebook = Codebook.of(frame, measured, missing_values, metadata, declared, auxiliary=[rules.weight, cluster])
    read = read_frame(frame, replace(reader, codebook=codebook), entries, declared, variables)
    return task_of_frame(read, entries, survey, table).solve(cov_type, penalty, max_iter, progress)


@overload
def regress_arrays(
    y: ArrayLike,
    M: Matrix | None,
    C: Matrix | None,
    X: Matrix,
    weights: ArrayLike | None = ...,
    *,
    offset: ArrayLike | None = ...,
    names: Names | None = ...,
    weight_type: WeightType = ...,
    cluster: ArrayLike | None = ...,
    cov_type: CovType | None = ...,
    penalty: None = ...,
    max_iter: int = ...,
    progress: bool | None = ...,
) -> RegressionFit: ...


@overload
def regress_arrays(
    y: ArrayLike,
    M: Matrix | None,
    C: Matrix | None,
    X: Matrix,
    weights: ArrayLike | None = ...,
    *,
    offset: ArrayLike | None = ...,
    names: Names | None = ...,
    weight_type: WeightType = ...,
    cluster: ArrayLike | None = ...,
    cov_type: CovType | None = ...,
    penalty: Lasso,
    max_iter: int = ...,
    progress: bool | None = ...,
) -> LassoFit: ...


@serial_and_quiet
def regress_arrays(
    y: ArrayLike,
    M: Matrix | None,
    C: Matrix | None,
    X: Matrix,
    weights: ArrayLike | None = None,
    *,
    offset: ArrayLike | None = None,
    names: Names | None = None,
    weight_type: WeightType = "frequency",
    cluster: ArrayLike | None = None,
    cov_type: CovType | None = None,
    penalty: Lasso | None = None,
    max_iter: int = 200,
    progress: bool | None = None,
) -> RegressionFit:
    """Fit C log(M pi_i) = X_i beta + offset_i by maximum likelihood, where pi_i is subject i's distribution on t cells.

    Parameters
    ----------
    y : array of shape (n,) or (n, t)
        The cell number of each subject, from 0, or a row of counts.
    M, C : matrix or None
        A complete parameterization of the cells, such as `marginal_parameterization` gives. None is the identity.
    X : array of shape (n, t - 1, q) or (n (t - 1), q)
        Each subject's design matrix.
    weights : array of shape (n,), optional
        The weight of each row.
    offset : array of shape (n, t - 1), optional
        A known part of each predictor.
    names : list, optional
        The names of the q parameters. By default x0, x1, ...
    weight_type : {"frequency", "survey"}, default "frequency"
        Whether a weight counts subjects, or is the sampling weight of the one subject in its row.
    cluster : array of shape (n,), optional
        Groups the rows for a cluster-robust covariance.
    cov_type : {"expected", "observed", "sandwich", "cluster"}, optional
        By default "cluster" with clusters, else "sandwich" with survey weights, else "expected".
    penalty : Lasso, optional
        An L1 penalty. It falls on every parameter, unless it has weights.
    max_iter : int, default 200
        The most steps of one solve.
    progress : bool, optional
        Whether to show a progress bar. By default a long fit shows one on a terminal.

    Returns
    -------
    RegressionFit or LassoFit
        The latter with a `penalty`. Its `predict` takes X, or (X, offset).

    Examples
    --------
    >>> import mphsparse as mph
    >>> counts = [[30, 10], [10, 30]]
    >>> fit = mph.regress_arrays(counts, M=None, C=[[-1, 1]], X=[[1, 0], [1, 1]])
    >>> fit.params.round(3).tolist()  # log(10 / 30), and the log odds ratio log(9)
    [-1.099, 2.197]
    """
    require_choice("weight_type", weight_type, get_args(WeightType))
    survey = weight_type == "survey"
    link = _checked_link(M, C)
    n_cells = link.M.shape[1]
    require_few_cells(n_cells)
    X, offset, weights, cluster = in_order_of(y, X=X, offset=offset, weights=weights, cluster=cluster)
    columns = design_arrays(X, offset, n_cells)
    subjects, row_map = subjects_from_arrays(y, columns, weights, cluster, n_cells, survey)

    n_parameters = columns[0].shape[2]
    labels = [f"x{j}" for j in range(n_parameters)] if names is None else as_names(names)
    if len(labels) != n_parameters or len(set(map(str, labels))) != n_parameters:
        raise ModelError(
            f"The {n_parameters} columns of X need as many distinct names, not {listing(map(repr, labels))}."
        )
    task = task_of_arrays(subjects, row_map, link, labels, survey, has_offset=offset is not None)
    return task.solve(cov_type, penalty, max_iter, progress)


def _checked_link(M: Matrix | None, C: Matrix | None) -> MatrixModel:
    """M and C as checked sparse matrices, with an identity for None."""
    if M is None and C is None:
        raise ModelError("C is needed: the logs of the probabilities are not a parameterization.")
    if M is None:
        M = sp.eye_array(as_sparse(C, "C").shape[1])
    if C is None:
        C = sp.eye_array(as_sparse(M, "M").shape[0])
    return MatrixModel(M, C)


def lasso(
    table: Counts,
    penalty: Lasso | None = None,
    *,
    margins: Sequence[Names] | None = None,
    kind: Kind | Sequence[Kind] = "baseline",
) -> LassoFit:
    """Select the interactions of a plain table, by an L1 penalty on its marginal log-linear parameters.

    Parameters
    ----------
    table : Table or array of counts
        At most 1,024 cells.
    penalty : Lasso, optional
        By default a path of strengths on the interactions, of which BIC chooses one.
    margins : list of lists of names, optional
        Each interaction is defined in the first of these that holds it, else in the whole table. So `margins=[]` is
        log-linear. By default each is defined in its own margin.
    kind : str or list of str, default "baseline"
        The kind of logit, as in `logits`: one for all variables, or one each.

    Returns
    -------
    LassoFit
        The fit at the chosen strength, and the path.

    Examples
    --------
    >>> import mphsparse as mph
    >>> fit = mph.lasso([[21, 39], [39, 81]])  # nearly independent
    >>> fit.n_params, float(fit.params.iloc[-1])
    (2, 0.0)
    """
    table = as_table(table)
    require_few_cells(table.n_cells)
    names = table.names
    kinds = kinds_for(kind, len(names))
    homes = hierarchical_terms(len(names), None if margins is None else [table.axes(margin) for margin in margins])
    quantities = [
        interaction([names[a] for a in term], margin=[names[a] for a in margin], kind=[kinds[a] for a in term])
        for term, margin in homes.items()
    ]
    return regress(table, dict.fromkeys(quantities, "1"), penalty=Lasso() if penalty is None else penalty)
