"""Fit a model for a table that is seen only in sums of cells: with missing answers, or latent variables.

Each observed sum t is one more column of the table solver, with its count, under the linear constraint A m - t = 0.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from mphsparse.data import cells
from mphsparse.data.levels import Variable, require_answered
from mphsparse.data.sampling import Plan, Sampling, plan_for
from mphsparse.data.table import Table, rows_of
from mphsparse.errors import DataError, InfeasibleError, ModelError, TooLargeError
from mphsparse.linalg.csr import Rows
from mphsparse.linalg.margin_operator import SparseColumns, all_cells, code_type, flat_index
from mphsparse.models.base import Model
from mphsparse.models.compiled import compile_model
from mphsparse.models.restrictions import saturated
from mphsparse.optimize.multistart import Ending, keep_best, run_starts
from mphsparse.optimize.scale import RESOLUTION, unit_of
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.runtime.memory import count_text, require_memory
from mphsparse.tables.estimators.ml import SAME_OPTIMUM
from mphsparse.tables.solver.feasibility import why_infeasible
from mphsparse.tables.solver.problem import Point, Problem, Solution
from mphsparse.tables.solver.retries import Settings, binding_rows, cold_start, solve
from mphsparse.tables.structure.equations import Equations, equations_of

MOST_CELLS, MOST_LATENT_CELLS, MOST_SUMS = 2**20, 2048, 8000
_WARMING_STEPS = 4
# The least weight of a subject, as a share of the total, where no cell is seen alone. The zeros of a latent class
# multiply, and at a finer resolution their products are too small for the test of concavity.
_COARSE_RESOLUTION = 1e-3


@dataclass(frozen=True, eq=False)
class ObservedSums:
    """A model on the cells `codes`. Row j of A marks those that pattern j of `table` may be."""

    table: Table
    codes: Ints
    A: Any
    equations: Equations
    plan: Plan

    @cached_property
    def M(self) -> Any:
        """The model's margins."""
        return self.equations.layout.columns(self.codes).by_margin.to_scipy()

    @cached_property
    def seen(self) -> list[tuple[int, list[int]]]:
        """The largest margins that are observed, each as its stratum and its axes."""
        table, found = self.table, []
        strata, known = self.plan.strata(table.codes, table.shape), table.codes < np.array(table.shape)
        for stratum in np.unique(strata).tolist():
            masks = np.unique(known[strata == stratum], axis=0)
            while len(masks):
                largest = masks[masks.sum(axis=1).argmax()]
                found.append((stratum, np.flatnonzero(largest).tolist()))
                masks = masks[(masks & ~largest).any(axis=1)]
        return found

    @property
    def seen_whole(self) -> bool:
        """Whether each stratum has a row that shows every variable."""
        return all(len(axes) == len(self.table.shape) for _, axes in self.seen)

    def completed(self, m: Floats) -> Floats:
        """The observed counts, shared out in proportion to m."""
        return m * (self.table.counts / (self.A @ m) @ self.A)

    def loglik(self, m: Floats) -> float:
        """As `TableFit.loglik`."""
        n, fixed = self.plan.totals, self.plan.fixed
        return float(self.table.counts @ np.log(self.A @ m) - m.sum() + n[fixed] @ (1 - np.log(n[fixed])))

    def problem(self, m: Floats) -> tuple[Problem, Point]:
        """With a start at m. The costs are shifted along the constraints so that all are positive."""
        several, n = np.diff(self.A.indptr) > 1, self.table.counts
        A, y = self.A[np.flatnonzero(several)], n[~several] @ self.A[np.flatnonzero(~several)]
        M = sp.block_array([[self.M, None], [A, -sp.eye_array(A.shape[0])]], format="csr") if several.any() else self.M
        ratio = n[several] / (A @ m)
        share = 0.5 * ratio / (ratio @ A).max(initial=1e-300)
        constraints = self.equations.for_solver(A.shape[0])
        problem = Problem(
            SparseColumns(Rows.from_scipy(M.T)),
            np.append(y, n[several]),
            np.append(1 - share @ A, share),
            constraints,
            False,
            self.equations.bounded,
            RESOLUTION if y.any() else _COARSE_RESOLUTION,
        )
        z = np.where(y > 0, y / m, np.minimum(1.0, 0.03 * problem.unit / m))
        multipliers = np.append(np.zeros(constraints.size - len(ratio)), ratio - share)
        return problem, Point(np.append(m, A @ m), np.append(z, ratio), multipliers)

    def complete_fit(self, y: Floats, settings: Settings) -> Floats:
        """A rough fit of the model to positive counts in every cell."""
        columns = SparseColumns(Rows.from_scipy(self.M.T))
        problem = Problem(columns, y, np.ones(len(y)), self.equations.for_solver(), True, self.equations.bounded)
        return solve(problem, cold_start(problem), replace(settings, max_iter=40), None, tolerance_factor=1e4)[
            0
        ].point.m


@dataclass(frozen=True, eq=False)
class IndirectSolution:
    """`generic` is some positive table, which satisfies the model unless the table is `seen_whole`. `optima` are
    (log-likelihood, how often reached)."""

    sums: ObservedSums
    problem: Problem
    solution: Solution
    generic: Floats
    optima: tuple[tuple[float, int], ...] = ()

    @property
    def near(self) -> Floats:
        """The fitted counts, just short of any zeros."""
        return self.solution.point.m[: len(self.sums.codes)]

    @property
    def fitted(self) -> Floats:
        """The fitted counts."""
        return self.problem.in_the_limit(self.solution.point)[: len(self.near)]

    @property
    def loglik(self) -> float:
        """The log-likelihood."""
        return self.sums.loglik(self.near)

    @property
    def binding(self) -> Ints:
        """The model's constraints that hold as equalities, by their place among the problem's."""
        return np.append(
            np.arange(len(self.sums.equations.kept)),
            self.problem.bounded[binding_rows(self.problem, self.solution.point)],
        )


def _membership(table: Table) -> Any:
    """A, on all the cells."""
    shape, absent = table.shape, table.codes == np.array(table.shape)
    strides, sizes = np.array([prod(shape[axis + 1 :]) for axis in range(len(shape))]), np.where(absent, shape, 1)
    lengths, first = sizes.prod(axis=1), (table.codes * ~absent) @ strides
    require_memory(100 * int(lengths.sum()), "A list of the cells that each incomplete row may be")
    if (sums := int((lengths > 1).sum())) > MOST_SUMS:
        raise TooLargeError(f"The table has {sums:,} distinct incomplete rows; the limit is {MOST_SUMS:,}.")
    offsets = {own: all_cells(own) @ strides for own in set(map(tuple, sizes.tolist()))}
    indices = np.concatenate([start + offsets[tuple(own)] for start, own in zip(first, sizes.tolist(), strict=True)])
    return sp.csr_array(
        (np.ones(len(indices)), indices, np.append(0, lengths.cumsum())), shape=(len(first), prod(shape))
    )


def _sums(table: Table, model: Model, sampling: Sampling, guess: Floats | None = None) -> ObservedSums:
    """Compile the model on the counts as `guess` shares them out."""
    codes, A = all_cells(table.shape), _membership(table)

    def completed(m: Floats) -> Table:
        return Table.from_codes(table.variables, codes, m * (table.counts / (A @ m) @ A))

    guess = np.ones(len(codes)) if guess is None else guess
    compiled = compile_model(completed(guess), model, may_span=False)
    if zeros := compiled.layout.zeros:
        allowed = compiled.layout.columns(codes).by_margin.to_scipy()[zeros].sum(axis=0) == 0
        codes, A = cells.take(codes, np.flatnonzero(allowed)), A[:, np.flatnonzero(allowed)]
        if (impossible := np.diff(A.indptr) == 0).any():
            answers = zip(table.variables, table.codes[impossible.argmax()], strict=True)
            row = {variable.name: variable.levels[code] for variable, code in answers if code < len(variable)}
            raise DataError(f"The answers {row} are a structural zero, but were observed.")
        compiled = compile_model(completed(guess[allowed]), model, may_span=False)
    plan = plan_for(compiled.table, sampling)
    unseen = set(np.flatnonzero(table.codes.max(axis=0) == table.shape).tolist())
    if plan.labels is not None or unseen & set(plan.axes):
        raise DataError("The strata must be variables that are observed in every row.")
    compiled.layout.whole = True
    equations = equations_of(compiled, plan)[0]
    if unseen & (compiled.context.given or set()):
        equations = replace(equations, frozen=None)
    return ObservedSums(table, codes, A, equations, plan)


def _solved(sums: ObservedSums, m: Floats, settings: Settings) -> IndirectSolution:
    problem, start = sums.problem(m)
    return IndirectSolution(sums, problem, solve(problem, start, settings, None)[0], m)


def _eased(sums: ObservedSums, m: Floats) -> Floats:
    """Counts shared out by m, and a little in every cell."""
    y = sums.completed(m + 1e-3 * m.mean())
    return y + min(0.1 * unit_of(sums.table.counts), 0.05 * y.mean())


def _random_start(sums: ObservedSums, n_manifest: int, settings: Settings, rng: np.random.Generator) -> Floats:
    """Tie each variable to each latent one at random, and take a few steps of functional iteration."""
    shape, logs = sums.table.shape, np.zeros(len(sums.codes))
    for latent in range(n_manifest, len(shape)) or [0]:
        for axis in range(len(shape)):
            logs += rng.standard_normal(shape[axis] * shape[latent])[flat_index(sums.codes, shape, [axis, latent])]
    m = np.exp(logs - logs.max())
    for _ in range(_WARMING_STEPS):
        m = sums.complete_fit(_eased(sums, m), settings)
    return m


def solve_indirect(
    table: Table, latent: tuple[Variable, ...], model: Model, sampling: Sampling, settings: Settings
) -> tuple[IndirectSolution, IndirectSolution]:
    """The best fit of the model, and that of the saturated model for the observed variables."""
    require_answered(table.variables)
    codes = np.column_stack([table.codes, np.tile([len(v) for v in latent], (len(table.codes), 1))])
    variables = (*table.variables, *latent)
    whole = model.prepare(
        Table.from_codes(
            variables, codes.astype(code_type([len(v) + 1 for v in variables])), table.counts, rows=rows_of(table)
        )
    )
    if whole.n_cells > (most := MOST_LATENT_CELLS if latent else MOST_CELLS):
        raise TooLargeError(
            f"With {'latent variables' if latent else 'missing answers'} the cells are listed: there are "
            f"{count_text(whole.n_cells)}, and the limit is {most:,}. Use fewer variables, or "
            f"{'latent_class()' if latent else 'table.complete()'}."
        )
    plain = _sums(whole.margin(table.names), saturated(), sampling)
    free = _solved(plain, _eased(plain, np.ones(len(plain.codes))), settings)
    sums = _sums(whole, model, sampling, None if latent else free.near)

    def solve_from(start: int, rng: np.random.Generator) -> Ending[IndirectSolution]:
        if latent or start:
            m = _random_start(sums, len(table.names), settings, rng)
        else:
            m = _eased(sums, free.near[flat_index(sums.codes, whole.shape, range(len(whole.shape)))])
        found = _solved(sums, m, settings)
        return Ending(
            found,
            found.loglik,
            feasible=found.solution.converged,
            is_maximum=found.solution.converged and found.solution.concave,
            convex=found.problem.constraints.linear,
        )

    endings = run_starts(solve_from, settings.starts, settings.seed)
    choice = keep_best(endings, lambda loglik: SAME_OPTIMUM * max(1.0, free.loglik - loglik))
    best = choice.best
    if not best.solution.converged and (reason := why_infeasible(best.problem, best.solution, True)):
        raise InfeasibleError(f"The constraints are contradictory: {reason}.")
    if best.solution.converged and len(wrong := sums.equations.violated(sums.M @ best.near)):
        raise InfeasibleError(
            f"The constraints are contradictory: {sums.equations.describe(int(wrong[0]))} cannot hold with the others."
        )
    if not np.isfinite(best.loglik):
        raise ModelError("The likelihood was not finite from any start.")
    if not latent and not sums.seen_whole:
        noise = np.random.default_rng(0).uniform(0.5, 2, len(best.near))
        best = replace(best, generic=sums.complete_fit(noise * (best.near + best.near.mean()), settings))
    return replace(best, optima=choice.optima), free
