"""The entry points of the regression family: read the subjects, solve, and wrap the solution."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast, get_args, overload

import scipy.sparse as sp
from numpy.typing import ArrayLike

from mphsparse.data import table_weights
from mphsparse.data.codebook import FrameWithMetadata, frame_and_metadata
from mphsparse.data.frames import Frame, Names, as_names
from mphsparse.data.table import Counts, Table, as_table, rows_of
from mphsparse.data.tabulate import WEIGHTS
from mphsparse.errors import DataError, ModelError, listing, require_choice
from mphsparse.models.design_matrix import as_sparse
from mphsparse.models.matrix_builders import hierarchical_terms
from mphsparse.models.matrix_model import MatrixModel
from mphsparse.quantities.interactions import interaction
from mphsparse.quantities.logit_kinds import Kind, kinds_for
from mphsparse.regression.array_reader import design_arrays, in_order_of, subjects_from_arrays
from mphsparse.regression.frame_reader import read_frame
from mphsparse.regression.inverse_link import require_few_cells
from mphsparse.regression.lasso_fit import LassoFit
from mphsparse.regression.lasso_path import Lasso
from mphsparse.regression.options import Options, RegressionModel, WeightType
from mphsparse.regression.predictors import entries_of
from mphsparse.regression.regression_fit import RegressionFit
from mphsparse.regression.sample import ONE_ROW_EACH, CovType, on_sample_scale
from mphsparse.regression.task import task_of_arrays, task_of_frame
from mphsparse.runtime.arrays import Matrix
from mphsparse.runtime.threads import serial_and_quiet


def regress_wide(data: Frame | FrameWithMetadata | Table, model: RegressionModel, options: Options) -> RegressionFit:
    """`regress` for data with one row a subject."""
    responses, entries = entries_of(model, options.others)
    table = table_weights.on_sample_scale(data) if isinstance(data, Table) else None
    if table is None:
        frame, metadata = frame_and_metadata(data, options.metadata)
        frame, options, survey = replace(options, metadata=metadata).read_design(frame)
        variables = None
    else:
        _require_plain(options, table)
        variables = [table.variables[axis] for axis in table.axes(responses)]
        frame = table.to_frame(WEIGHTS)
        options = replace(options, count=WEIGHTS, design=table.design)
        survey = rows_of(table).survey

    frame, reader, declared = options.reader_of(frame, responses, entries)
    read = read_frame(frame, reader, entries, declared, variables)
    if survey is not None and table is None:
        read = on_sample_scale(read)
    return options.solve(task_of_frame(read, entries, options.survey, table), survey)


def _require_plain(options: Options, table: Table) -> None:
    """Refuse the options that do not go with a `Table`."""
    if options.design is not None:
        raise DataError("design= goes with a data frame. Pass it to Table.from_frame.")
    if table.design is not None and (options.cluster is not None or options.penalty is not None):
        raise DataError("A Table with a survey design takes no cluster= or penalty. Pass regress() the data frame.")
    if options.weights is not None or options.count is not None or options.levels is not None:
        raise DataError("A Table has its own counts and levels. Pass no weights=, count= or levels= with it.")
    if options.missing_values is not None or options.metadata is not None:
        raise DataError("missing_values= and metadata= go with a data frame. Pass them to Table.from_frame.")
    if options.survey and options.cluster is None:
        raise DataError(f"{ONE_ROW_EACH} Pass the data frame, not a Table.")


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


@serial_and_quiet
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
    options = Options(penalty=Lasso() if penalty is None else penalty)
    return cast(LassoFit, regress_wide(table, dict.fromkeys(quantities, "1"), options))
