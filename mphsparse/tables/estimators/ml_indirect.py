"""Fit a model for a table that is seen only in sums of cells: with missing answers, or latent variables.

Each row of the observed table has a count n, and is the sum t of the cells that it may be: t = A m. The log-likelihood
is n'log t - 1'm. A row of one cell gives that cell its count. A row of several is one more column of the table solver,
with its count, under the linear constraint A m - t = 0. `solver.primal_dual` defines the solver's symbols.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from mphsparse.data import cells
from mphsparse.data.levels import Variable, code_shape, require_answered
from mphsparse.data.sampling import Plan, Sampling, plan_for
from mphsparse.data.table import Table
from mphsparse.errors import DataError, ModelError, TooLargeError
from mphsparse.linalg.cell_codes import all_cells, code_type, flat_index
from mphsparse.linalg.csr import Rows
from mphsparse.linalg.margin_operator import SparseColumns
from mphsparse.models.base import Model
from mphsparse.models.compiled import Compiled, compile_model
from mphsparse.models.restrictions import saturated
from mphsparse.optimize.multistart import Ending, keep_best, run_starts
from mphsparse.optimize.scale import RESOLUTION, unit_of
from mphsparse.optimize.status import Status
from mphsparse.runtime.arrays import TINY_DIVISOR, Floats, Ints
from mphsparse.runtime.memory import count_text
from mphsparse.tables.estimators.all_rows import number_of_starts, raise_if_contradictory, solve_with_all_rows
from mphsparse.tables.estimators.ml import SAME_OPTIMUM
from mphsparse.tables.solver.problem import Point, Problem, Solution
from mphsparse.tables.solver.retries import Settings, cold_start, solve
from mphsparse.tables.solver.slack import binding_rows
from mphsparse.tables.structure.cell_space import Space
from mphsparse.tables.structure.constraint_rank import Geometry
from mphsparse.tables.structure.equations import Equations, equations_of
from mphsparse.tables.structure.incomplete_rows import WAYS_OUT, membership, require_possible
from mphsparse.tables.structure.seen_margins import SeenMargin, seen_margins

_MOST_CELLS = 2**20  # with missing answers, since all the cells are listed
MOST_LATENT_CELLS = 2048  # far fewer with latent variables, which take many starts, each with nonlinear constraints

# The least weight of a subject, as a share of the total, where no cell is seen alone. The zeros of a latent class
# multiply, and at a finer resolution their products are too small for the test of concavity.
_COARSE_RESOLUTION = 1e-3
_MOST_MOVED_COST = 0.5  # of a cell's cost, to the sums that hold it: half, so that neither is left near zero
_START_TAU = 0.03  # the most subjects that m z starts at in a cell without a count: small, since the start is warm

# The starts. A rough fit is only a start for the next, so more accuracy or more of them would mostly cost time.
_WARMING_STEPS = 4
_ROUGH_ITERATIONS = 40
_ROUGH = 1e4  # times the solver's tolerances
# A start must be positive. More of these keeps it off the boundary, and blurs what it had found.
_SHARING_FLOOR = 1e-3  # of the mean, added to the table by which counts are shared out
_ADDED_SUBJECTS = 0.1  # added to every cell afterwards,
_MOST_ADDED_SHARE = 0.05  # or this share of the mean count if that is less
_GENERIC_FACTORS = 0.5, 2  # the range of the random factors that take a fit to a table with no special structure


@dataclass(frozen=True, eq=False)
class ObservedSums:
    """A model on the cells `codes`, and the sums of those cells that were observed.

    `table` has the observed rows, with the latent variables as missing answers. Row j of `A` marks the cells that its
    row j may be. `equations`, `space` and `plan` belong to a completed table, with the counts shared out among
    the cells.
    """

    table: Table
    codes: Ints
    A: sp.csr_array
    equations: Equations
    space: Space
    plan: Plan

    @cached_property
    def M(self) -> sp.csr_array:
        """The matrix that takes the cells to the model's margins."""
        return self.equations.layout.columns(self.codes).by_margin.to_scipy()

    @cached_property
    def seen(self) -> list[SeenMargin]:
        """The largest margins that are observed."""
        shape = self.table.shape
        row_strata = self.plan.strata(self.table.codes, shape)
        return seen_margins(self.table, row_strata, self.codes, self.plan.strata(self.codes, shape))

    @property
    def seen_whole(self) -> bool:
        """Whether any cell might be seen alone."""
        return all(len(margin.axes) == len(self.table.shape) for margin in self.seen)

    def completed(self, m: Floats) -> Floats:
        """The observed counts, shared out among the cells in proportion to m."""
        return _shared_out(self.table.counts, self.A, m)

    def loglik(self, m: Floats) -> float:
        """The log-likelihood of the table m without its factorials: multinomial in fixed strata, else Poisson."""
        fixed_totals = self.plan.totals[self.plan.fixed]
        poisson = self.table.counts @ np.log(self.A @ m) - m.sum()
        return float(poisson + fixed_totals @ (1 - np.log(fixed_totals)))

    def problem(self, m: Floats, rows: Equations) -> tuple[Problem, Point]:
        """The solver's problem, whose columns are the cells and then the sums of several; and a start at m."""
        is_sum = np.diff(self.A.indptr) > 1
        cell_counts = self.table.counts[~is_sum] @ self.A[np.flatnonzero(~is_sum)]
        sum_counts = self.table.counts[is_sum]
        A = self.A[np.flatnonzero(is_sum)]
        n_sums = len(sum_counts)

        # The entries A m - t come after the margins, as links that must be zero.
        M = sp.block_array([[self.M, None], [A, -sp.eye_array(n_sums)]], format="csr") if n_sums else self.M

        # A sum has no cost of its own, but the solver's starts need positive costs. Where t = A m, moving cost from the
        # cells to their sums leaves the objective as it is.
        t = A @ m
        sum_z = sum_counts / t
        sum_cost = _MOST_MOVED_COST * sum_z / (sum_z @ A).max(initial=TINY_DIVISOR)
        problem = Problem.of(
            rows,
            columns=SparseColumns(Rows.from_scipy(M.T)),
            counts=np.append(cell_counts, sum_counts),
            cost=np.append(1 - sum_cost @ A, sum_cost),
            n_links=n_sums,
        )
        problem = replace(problem, resolution=RESOLUTION if cell_counts.any() else _COARSE_RESOLUTION)

        # The start has m z = y wherever there is a count, and z = cost - w in the sums.
        cell_z = np.where(cell_counts > 0, cell_counts / m, np.minimum(1.0, _START_TAU * problem.unit / m))
        multipliers = np.append(np.zeros(problem.constraints.size - n_sums), sum_z - sum_cost)
        return problem, Point(np.append(m, t), np.append(cell_z, sum_z), multipliers)

    def complete_fit(self, y: Floats, settings: Settings) -> Floats:
        """A rough fit of the model to positive counts in every cell."""
        equations = self.equations
        if equations.geometry is Geometry.SINGULAR:
            equations = equations.with_all_rows()
        problem = Problem.of(equations, SparseColumns(Rows.from_scipy(self.M.T)), y, listed=True)
        brief = replace(settings, max_iter=_ROUGH_ITERATIONS)
        solution, _ = solve(problem, cold_start(problem), brief, rng=None, tolerance_factor=_ROUGH)
        return solution.point.m


@dataclass(frozen=True, eq=False)
class IndirectSolution:
    """A fit to observed sums, before inference. `problem` has the rows of `solved`, and `sums` those that count."""

    sums: ObservedSums
    solved: Equations
    problem: Problem
    solution: Solution
    generic: Floats  # some positive table at which to take ranks; it satisfies the model unless `sums.seen_whole`
    optima: tuple[tuple[float, int], ...] = ()  # the log-likelihood of each maximum, and how many starts reached it

    @property
    def near(self) -> Floats:
        """The fitted counts of the cells, just short of any zeros."""
        return self.solution.point.m[: len(self.sums.codes)]

    @property
    def status(self) -> Status:
        """How the solve ended."""
        return self.solution.status

    @property
    def margins(self) -> Floats:
        """The model's margins, just short of any zeros."""
        return self.sums.M @ self.near

    @property
    def fitted(self) -> Floats:
        """The fitted counts of the cells, with the vanishing ones at zero."""
        return self.problem.in_the_limit(self.solution.point)[: len(self.sums.codes)]

    @property
    def loglik(self) -> float:
        """The log-likelihood."""
        return self.sums.loglik(self.near)

    @property
    def binding(self) -> Ints:
        """The independent rows of the model that hold as equalities."""
        equations = self.sums.equations
        binds = binding_rows(self.problem, self.solution.point)
        return np.append(equations.kept, equations.compiled.inequalities[binds])


def solve_indirect(
    table: Table, latent: tuple[Variable, ...], model: Model, sampling: Sampling, settings: Settings
) -> tuple[IndirectSolution, IndirectSolution]:
    """The best fit of the model, and that of the saturated model for the observed variables."""
    require_answered(table.variables)
    whole = model.prepare(with_latent_variables(table, latent))
    _require_few_cells(whole, has_latent=bool(latent))

    # The saturated fit is the baseline of G2. Without latent variables it is also the first start.
    manifest = _observed_sums(whole.margin(table.names), saturated(), sampling)
    even_start = _positive_counts(manifest, np.ones(len(manifest.codes)))
    saturated_fit = _fit_from(manifest, even_start, settings)
    observed = _observed_sums(whole, model, sampling, guess=None if latent else saturated_fit.near)

    def solve_from(start: int, rng: np.random.Generator) -> Ending[IndirectSolution]:
        if start == 0 and not latent:
            allowed = flat_index(observed.codes, whole.shape, range(len(whole.shape)))
            m = _positive_counts(observed, saturated_fit.near[allowed])
        else:
            m = _random_start(observed, len(table.names), settings, rng)
        return _ending(_fit_from(observed, m, settings, may_raise=start == 0))

    endings = run_starts(solve_from, number_of_starts(observed.equations, settings), settings.seed)
    choice = keep_best(endings, lambda loglik: SAME_OPTIMUM * max(1.0, saturated_fit.loglik - loglik))
    best = replace(choice.best, optima=choice.optima)
    if not np.isfinite(best.loglik):
        raise ModelError("The likelihood was not finite from any start.")
    if best.solution.converged:
        at_fit = observed.equations.with_rank_at(best.margins, observed.space, best.solved)
        best = replace(best, sums=replace(observed, equations=at_fit))

    # The first start does not satisfy the model, as a random one roughly does.
    if not latent and not observed.seen_whole:
        best = replace(best, generic=_generic_table(best, settings))
    return best, saturated_fit


def with_latent_variables(table: Table, latent: tuple[Variable, ...]) -> Table:
    """The table with the latent variables added, each missing in every row."""
    variables = (*table.variables, *latent)
    missing = np.tile([len(variable) for variable in latent], (len(table.codes), 1))
    dtype = code_type(code_shape(variables))
    codes = np.column_stack([table.codes, missing]).astype(dtype)
    return Table.from_codes(variables, codes, table.counts)


def _require_few_cells(table: Table, has_latent: bool) -> None:
    """Refuse a table whose cells are too many to list."""
    most = MOST_LATENT_CELLS if has_latent else _MOST_CELLS
    if table.n_cells > most:
        cause = "latent variables" if has_latent else "missing answers"
        way_out = "Use fewer variables, or latent_class()." if has_latent else WAYS_OUT
        raise TooLargeError(
            f"With {cause} the cells are listed: there are {count_text(table.n_cells)}, and the limit is {most:,}. "
            f"{way_out}"
        )


def _shared_out(counts: Floats, A: sp.csr_array, m: Floats) -> Floats:
    """Each row's count, shared out among the cells that it may be in proportion to m, and summed in each cell."""
    return m * (counts / (A @ m) @ A)


def _observed_sums(table: Table, model: Model, sampling: Sampling, guess: Floats | None = None) -> ObservedSums:
    """Compile the model on the counts as `guess` shares them out; by default, evenly."""
    codes = all_cells(table.shape)
    A = membership(table)
    if guess is None:
        guess = np.ones(len(codes))
    compiled = _compile_completed(model, table, codes, _shared_out(table.counts, A, guess))

    # Only the compiled model tells which cells are structural zeros. They must get no share, so compile it again.
    if compiled.layout.zeros:
        allowed = _allowed_cells(compiled, codes)
        codes = cells.take(codes, allowed)
        A = A[:, allowed]
        require_possible(table, A)
        compiled = _compile_completed(model, table, codes, _shared_out(table.counts, A, guess[allowed]))

    plan = plan_for(compiled.table, sampling)
    sometimes_missing = set(np.flatnonzero(table.codes.max(axis=0) >= table.shape).tolist())
    if plan.labels is not None or sometimes_missing & set(plan.axes):
        raise DataError("The strata must be variables that are observed in every row.")

    compiled.layout.whole = True  # the sums involve every variable, even if the model does not
    equations, space = equations_of(compiled, plan)
    if sometimes_missing & (compiled.context.given or set()):  # then the totals of the groups are not observed
        equations = replace(equations, frozen=None)
    return ObservedSums(table, codes, A, equations, space, plan)


def _compile_completed(model: Model, table: Table, codes: Ints, counts: Floats) -> Compiled:
    """The model in constraint form, on a complete table of the same variables."""
    return compile_model(Table.from_codes(table.variables, codes, counts), model, may_span=False)


def _allowed_cells(compiled: Compiled, codes: Ints) -> Ints:
    """The places of those cells that lie in none of the model's structural zeros."""
    M = compiled.layout.columns(codes).by_margin.to_scipy()
    return np.flatnonzero(M[compiled.layout.zeros].sum(axis=0) == 0)


def _fit_from(observed: ObservedSums, m: Floats, settings: Settings, may_raise: bool = False) -> IndirectSolution:
    """Solve from the positive table m. If that fails and it `may_raise`, look for a contradiction."""
    equations = observed.equations

    def solve_rows(rows: Equations) -> IndirectSolution:
        problem, start = observed.problem(m, rows)
        solution, _ = solve(problem, start, settings, rng=None)
        return IndirectSolution(observed, rows, problem, solution, generic=m)

    def diagnose(failed: IndirectSolution) -> None:
        if may_raise:
            violated = equations.violated(failed.margins) if failed.solution.converged else np.zeros(0, int)
            problem, _ = observed.problem(m, equations.with_all_rows())
            raise_if_contradictory(equations, problem, every_cell=True, violated=violated)

    return solve_with_all_rows(equations, solve_rows, diagnose)


def _ending(fit: IndirectSolution) -> Ending[IndirectSolution]:
    """The end of one start, whose height is its log-likelihood."""
    return Ending(
        fit,
        height=fit.loglik,
        feasible=fit.solution.converged,
        is_maximum=fit.solution.converged and fit.solution.concave,
        convex=fit.problem.constraints.linear,
    )


def _positive_counts(observed: ObservedSums, m: Floats) -> Floats:
    """The counts as m shares them out, and a little in every cell."""
    y = observed.completed(m + _SHARING_FLOOR * m.mean())
    return y + min(_ADDED_SUBJECTS * unit_of(observed.table.counts), _MOST_ADDED_SHARE * y.mean())


def _random_start(observed: ObservedSums, n_manifest: int, settings: Settings, rng: np.random.Generator) -> Floats:
    """Tie each variable to each latent one at random, and take a few steps of functional iteration (EM).

    The latent variables are those after the first `n_manifest`. If there is none, the first variable stands in.
    """
    shape = observed.table.shape
    hubs = range(n_manifest, len(shape)) or [0]
    log_m = np.zeros(len(observed.codes))
    for hub in hubs:
        for axis in range(len(shape)):
            association = rng.standard_normal(shape[axis] * shape[hub])
            log_m += association[flat_index(observed.codes, shape, [axis, hub])]

    m = np.exp(log_m - log_m.max())
    for _ in range(_WARMING_STEPS):
        m = observed.complete_fit(_positive_counts(observed, m), settings)
    return m


def _generic_table(fit: IndirectSolution, settings: Settings) -> Floats:
    """A positive table that satisfies the model, at some random distance from the fit."""
    factors = np.random.default_rng(0).uniform(*_GENERIC_FACTORS, len(fit.near))
    return fit.sums.complete_fit(factors * (fit.near + fit.near.mean()), settings)
