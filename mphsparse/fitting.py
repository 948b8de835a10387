"""`fit`: compile a model, solve it, and wrap the solution."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

from mphsparse.data.levels import latent_variables
from mphsparse.data.sampling import Sampling, plan_for
from mphsparse.data.table import Table, as_table
from mphsparse.errors import ModelError, require_choice, require_count
from mphsparse.latent.multistart import Search, search
from mphsparse.latent.product_fit import ProductFit
from mphsparse.latent.product_model import ProductModel
from mphsparse.linalg.cholesky import check_backend
from mphsparse.models.base import Model
from mphsparse.models.compiled import compile_model, require_model
from mphsparse.results.base import emit_warnings
from mphsparse.runtime.progress import Progress
from mphsparse.runtime.threads import serial_and_quiet
from mphsparse.tables.api import METHODS
from mphsparse.tables.estimators.mdi import solve_discrimination
from mphsparse.tables.estimators.ml import consistent, solve_table, unrestricted
from mphsparse.tables.estimators.ml_indirect import solve_indirect
from mphsparse.tables.estimators.routes import ROUTES
from mphsparse.tables.results.indirect_fit import IndirectFit
from mphsparse.tables.results.least_squares_fit import LeastSquaresFit
from mphsparse.tables.results.table_fit import TableFit
from mphsparse.tables.results.table_notes import warnings_on
from mphsparse.tables.solver.retries import Settings
from mphsparse.tables.structure.equations import equations_of


@serial_and_quiet
def fit(
    table: Any, model: Model | ProductModel, sampling: Sampling | None = None, method: str = "aitchison-silvey", *,
    estimator: str = "ml", latent: Mapping[Hashable, int] | None = None, route: str = "auto", backend: str = "auto",
    starts: int | None = None, seed: int = 0, max_iter: int = 500, proof_budget: int = 10**9,
    progress: bool | None = None,
) -> Any:  # fmt: skip
    """Fit a model to a `Table` or an array of counts, by maximum likelihood.

    `method` is "aitchison-silvey" or "regression"; they give the same fit, a `TableFit`. `estimator` is "ml", "mdi"
    for minimum discrimination information, or "wls" for weighted least squares, which gives a `LeastSquaresFit`.

    `latent` adds unobserved variables that the model can name, such as {"U": 2}. With those, or with missing answers in
    the table, the result is an `IndirectFit`. A `ProductModel` gives a `ProductFit`; its `method` is "hybrid" (the
    default), "em", "newton" or "scoring". The other options seldom matter:

    - `route`: "listed", "junction-tree" or "working-set", in place of the one that costs least.
    - `backend`: "lapack", "cholmod" or "superlu", in place of the one that suits the system.
    - `starts`, `seed`: with nonlinear constraints, the number of starts. The first is the data, and the rest random.
      The default is 1, or with latent variables or a product model, 20.
    - `max_iter`: the most iterations of one solve.
    - `proof_budget`: the most nodes of a branch and bound proof on a working set.
    - `progress`: whether to show a progress bar. By default a long fit shows one on a terminal.

    The iteration ends when the constraints hold to 1e-10 and the likelihood equations to 1e-9, both relative, and
    the empty cells cost less than 1e-9 in log-likelihood.
    """
    if starts is None:
        starts = 20 if latent is not None or isinstance(model, ProductModel) else 1
    if isinstance(model, ProductModel):
        if sampling is not None or latent is not None or (estimator, route, backend) != ("ml", "auto", "auto"):
            raise ModelError("A product model takes no sampling=, latent=, estimator=, route= or backend=.")
        options = Search(starts, seed, "hybrid" if method == METHODS[0] else method, max_iter)
        with Progress("starts", progress) as bar:
            product = ProductFit(search(model.likelihood(table), options, model.start, bar), options)
        emit_warnings(product.warnings())
        return product
    require_choice("method", method, METHODS)
    require_choice("estimator", estimator, ("ml", "wls", "mdi"))
    require_choice("route", route, ROUTES)
    check_backend(backend)
    for name, value, least in (
        ("starts", starts, 1),
        ("seed", seed, 0),
        ("max_iter", max_iter, 1),
        ("proof_budget", proof_budget, 0),
    ):
        require_count(name, value, least)
    table, settings = as_table(table), Settings(method, route, backend, max_iter, proof_budget, starts, seed, estimator)
    if latent is not None or table.incomplete:
        return _fit_indirect(table, require_model(model), sampling, latent, settings, progress)
    compiled = compile_model(table, model)
    plan, sampling = plan_for(compiled.table, sampling), sampling or Sampling()
    if estimator != "ml":
        if len(compiled.inequalities):
            raise ModelError(f"estimator={estimator!r} takes no inequalities. Use maximum likelihood.")
        equations, space = equations_of(compiled.as_constraints(), plan, all_totals=True)
        if estimator == "wls":
            return LeastSquaresFit(model, sampling, unrestricted(equations, space), plan, settings)
    with Progress("fit", progress) as bar:
        shown = replace(settings, progress=bar)
        solution = (
            solve_table(compiled, plan, shown)
            if estimator == "ml"
            else consistent(solve_discrimination(equations, shown))
        )
    result = TableFit(model, sampling, solution, plan, settings)
    emit_warnings(warnings_on(result))
    return result


def _fit_indirect(
    table: Table, model: Model, sampling: Any, latent: Any, settings: Settings, progress: bool | None
) -> IndirectFit:
    if settings.estimator != "ml" or settings.route not in ("auto", "listed") or settings.method != METHODS[0]:
        raise ModelError(
            "With missing answers or latent variables, method=, estimator= and route= must be the defaults."
        )
    hidden = () if latent is None else latent_variables(latent, table.names)
    with Progress("fit", progress) as bar:
        result = IndirectFit(
            model, table, *solve_indirect(table, hidden, model, sampling, replace(settings, progress=bar))
        )
    emit_warnings(result.warnings())
    return result
