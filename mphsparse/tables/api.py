"""The entry points of the table family: compile a model, solve it, and wrap the solution."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Literal, TypeAlias, cast, get_args

from mphsparse.data.levels import latent_variables
from mphsparse.data.sampling import Sampling, plan_for
from mphsparse.data.table import Counts, Table, as_table
from mphsparse.data.table_weights import on_sample_scale
from mphsparse.errors import ModelError, require_choice, require_count
from mphsparse.linalg.cholesky import check_backend
from mphsparse.models.base import Model
from mphsparse.models.compiled import compile_model, require_model
from mphsparse.results.notes import emit_warnings
from mphsparse.runtime.arrays import Floats
from mphsparse.runtime.progress import Progress
from mphsparse.runtime.threads import serial_and_quiet
from mphsparse.tables.estimators import textbook
from mphsparse.tables.estimators.mdi import solve_discrimination
from mphsparse.tables.estimators.ml import consistent, solve_table, unrestricted
from mphsparse.tables.estimators.routes import ROUTES
from mphsparse.tables.inference.indirect_refits import IndirectRefitter
from mphsparse.tables.results.available_case_fit import AvailableCaseFit
from mphsparse.tables.results.indirect_fit import IndirectFit
from mphsparse.tables.results.least_squares_fit import LeastSquaresFit
from mphsparse.tables.results.table_fit import TableFit
from mphsparse.tables.solver.retries import Settings
from mphsparse.tables.structure.available_model import AvailableModel
from mphsparse.tables.structure.equations import equations_of
from mphsparse.tables.structured import api as structured
from mphsparse.tables.structured.fit import StructuredFit
from mphsparse.tables.survey import api as survey

Method: TypeAlias = Literal["aitchison-silvey", "regression"]
Estimator: TypeAlias = Literal["ml", "wls", "mdi"]
Route: TypeAlias = Literal["auto", "listed", "junction-tree", "working-set"]
Backend: TypeAlias = Literal["auto", "lapack", "cholmod", "superlu"]


def fit_table(
    counts: Counts,
    model: Model,
    sampling: Sampling | None,
    latent: Mapping[Hashable, int] | None,
    settings: Settings,
    progress: bool | None,
) -> TableFit | LeastSquaresFit | IndirectFit | StructuredFit:
    """Check the options of `mphsparse.fit`, fit by the estimator that they and the data call for, and warn."""
    _check(settings)
    table = on_sample_scale(as_table(counts))
    if table.design is not None and sampling is not None:
        raise ModelError("The table's survey design says how it was sampled, so leave out sampling=.")
    latent = structured.with_classes(require_model(model), latent)
    result = _fit(table, model, sampling, latent, settings, progress)
    if table.design is not None:
        refit = partial(_fit, model=model, sampling=None, latent=latent, settings=settings, progress=False)
        result = survey.under_design(result, table, refit)
    emit_warnings(result.warnings())
    return result


def _fit(
    table: Table,
    model: Model,
    sampling: Sampling | None,
    latent: Mapping[Hashable, int] | None,
    settings: Settings,
    progress: bool | None,
) -> TableFit | LeastSquaresFit | IndirectFit | StructuredFit:
    if structured.is_wanted(table, model, latent, settings):
        return structured.fit(table, model, sampling, latent, settings, progress)
    if table.incomplete and latent is None and settings.estimator == "wls":
        return _fit_available(table, model, sampling or Sampling(), settings)
    if latent is not None or table.incomplete:
        return _fit_indirect(table, model, sampling, latent, settings, progress)
    return _fit_complete(table, model, sampling, settings, progress)


def _check(settings: Settings) -> None:
    require_choice("method", settings.method, get_args(Method))
    require_choice("estimator", settings.estimator, get_args(Estimator))
    require_choice("route", settings.route, ROUTES)
    check_backend(settings.backend)
    require_count("starts", settings.starts)
    require_count("seed", settings.seed, least=0)
    require_count("max_iter", settings.max_iter)
    require_count("proof_budget", settings.proof_budget, least=0)


def _fit_complete(
    table: Table, model: Model, sampling: Sampling | None, settings: Settings, progress: bool | None
) -> TableFit | LeastSquaresFit:
    compiled = compile_model(table, model)
    plan = plan_for(compiled.table, sampling)
    sampling = sampling or Sampling()
    if settings.estimator == "ml":
        with Progress("fit", progress) as bar:
            solution = solve_table(compiled, plan, replace(settings, progress=bar))
        return TableFit(model, sampling, solution, plan, settings)

    if len(compiled.inequalities):
        raise ModelError(f"estimator={settings.estimator!r} takes no inequalities. Use maximum likelihood.")
    equations, space = equations_of(compiled.as_constraints(), plan, all_totals=True)
    if settings.estimator == "wls":
        return LeastSquaresFit(model, sampling, unrestricted(equations, space), plan, settings)
    with Progress("fit", progress) as bar:
        solution = consistent(solve_discrimination(equations, replace(settings, progress=bar)), space)
    return TableFit(model, sampling, solution, plan, settings)


def _fit_available(table: Table, model: Model, sampling: Sampling, settings: Settings) -> LeastSquaresFit:
    compiled = AvailableModel.of(table, model, sampling)
    fit = AvailableCaseFit(model, sampling, compiled)
    complete = compiled.complete
    if complete is not None and complete.has_dropped_rows:  # only a table on the model shows that they hold too
        solve_table(complete.compiled, plan_for(complete.table, sampling), settings)
    return cast(LeastSquaresFit, fit)


def _fit_indirect(
    table: Table,
    model: Model,
    sampling: Sampling | None,
    latent: Mapping[Hashable, int] | None,
    settings: Settings,
    progress: bool | None,
) -> IndirectFit:
    require_model(model)
    are_defaults = settings.estimator == "ml" and settings.method == "aitchison-silvey"
    if not are_defaults or settings.route not in ("auto", "listed"):
        raise ModelError(
            "With missing answers or latent variables, method=, estimator= and route= must be the defaults. "
            "Without latent variables, estimator='wls' serves too."
        )
    hidden = () if latent is None else latent_variables(latent, table.names)
    refitter = IndirectRefitter(model, sampling or Sampling(), hidden, settings)
    with Progress("fit", progress) as bar:
        pair = replace(refitter, settings=replace(settings, progress=bar)).solve(table)
    return IndirectFit(model, table, pair.found, pair.free, refitter)


@serial_and_quiet
def textbook_iterates(
    table: Counts,
    model: Model,
    sampling: Sampling | None = None,
    method: Method = "aitchison-silvey",
    *,
    steps: int = 5,
) -> Floats:
    """Run the papers' own undamped iterations, for study. `fit` is safer, as it damps its steps.

    Parameters
    ----------
    table : Table or array of counts
        At most 3,000 cells. Empty cells start at 0.5.
    model : Model
        A model without inequalities or structural zeros.
    sampling : Sampling, optional
        The sampling plan. By default one multinomial.
    method : {"aitchison-silvey", "regression"}, default "aitchison-silvey"
        The first is Lang (1996), eq. 7.4. The second is Evans and Forcina (2013): eqs. 3 and 4 for a complete
        parameterization with an X, and otherwise their section 3.5.
    steps : int, default 5
        The number of steps.

    Returns
    -------
    ndarray of shape (steps + 1, cells)
        The fitted counts in C order: first the data, and then those after each step.

    Examples
    --------
    >>> import mphsparse as mph
    >>> iterates = mph.textbook_iterates([[20, 5], [15, 60]], mph.marginal_homogeneity([0, 1]), steps=8)
    >>> iterates[-1].round(3).tolist()
    [20.0, 10.0, 10.0, 60.0]
    """
    require_choice("method", method, get_args(Method))
    require_count("steps", steps, 0)
    compiled = compile_model(as_table(table), model).as_constraints()
    plan = plan_for(compiled.table, sampling)
    equations, _ = equations_of(compiled, plan)
    return textbook.iterates(equations, plan, method == "regression", steps)
