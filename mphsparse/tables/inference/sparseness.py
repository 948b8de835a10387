"""Whether a table has enough subjects for the classical inference of its model.

Every measure here is taken at the fit, where the model holds. The thresholds are those at which the simulations of
`bench/calibration` leave the bands of 3.5% to 6.5% for a size, and of 93% to 97% for a coverage.
"""

from functools import cached_property
from math import prod

import numpy as np

from mphsparse.autodiff.program import Program
from mphsparse.data import cells
from mphsparse.linalg.cell_codes import all_cells
from mphsparse.runtime.arrays import Floats
from mphsparse.tables.estimators.solution import TableSolution
from mphsparse.tables.inference.estimands import TableInference
from mphsparse.tables.structure.equations import Equations

# Half the sum of the subjects' squared leverages is about what they add to the mean of G2 (Bartlett's correction).
# This is the most that it may be, in standard deviations of G2.
_MOST_SHIFT = 0.08
# Once the multipliers would pay more than one for a count in some empty cell, the fit puts mass there, and G2 falls.
_MOST_REACH = 0.9
_DRAWS_OF_MULTIPLIERS = 4
# The weights of the constraints are estimated, which adds about twice the mean leverage to the variance of an estimate.
# Beyond the same bound a test rests on so few subjects that their discreteness shows, as in McNemar's on 13 pairs.
_MOST_LEVERAGE = 0.075
CELLS_PER_CONSTRAINT = 4  # with no more than this many, nonlinear constraints are a model for the cells themselves
_CANCELLED = 1e-9  # of the largest coefficient: rounding
_MOST_SCANNED = 2**14  # cells that are listed to find the largest payment; beyond that each margin's largest is summed
_LEVERAGE_WORK = 2e7  # operations for the leverages, beyond which a sample of the cells serves
_FEWEST_SAMPLED = 300


def fitted_cells(solution: TableSolution) -> Floats:
    """The positive fitted counts of the table over the variables that the model involves."""
    support = solution.support
    layout = solution.equations.layout
    if solution.joint is not None or layout.used_shape == layout.shape:
        return support.fitted
    used = np.flatnonzero(np.array(layout.used_shape) > 1)
    return cells.merge(support.codes[:, used], support.fitted, [layout.shape[axis] for axis in used]).counts


def leverage_doubt(squared_leverages: float, df: int, n_subjects: float, strictness: float) -> str | None:
    """A doubt, if single subjects weigh too much. `strictness` is 1 for G2, 2 for Wald's test, 0 for intervals."""
    if not df:
        return None
    shift = squared_leverages / 2 / np.sqrt(2 * df)
    if strictness * shift <= _MOST_SHIFT and squared_leverages / df <= _MOST_LEVERAGE:
        return None
    constraints = "the constraint" if df == 1 else f"each of the {df:,} constraints"
    return f"too few of the {n_subjects:,.6g} subjects inform {constraints}"


def are_contrasts(equations: Equations) -> bool:
    """Whether a subject who always gives the same answer has no score. The others' are then about symmetric."""
    layout = equations.layout
    shape = np.array(layout.used_shape)
    if equations.span is not None or not equations.for_solver().linear or not layout.named:
        return False
    steady = np.minimum(np.arange(shape.max())[:, None], shape - 1).astype(equations.table.codes.dtype)
    columns = layout.columns(np.asfortranarray(steady)).entries().to_scipy()
    program = Program(equations.model_rows, layout.size)
    _, G = program.linearize(columns.sum(axis=0))  # their table meets such constraints
    G = G.to_scipy()
    return bool(abs(G @ columns.T).max() <= _CANCELLED * abs(G).max())


class Sparseness:
    """The measures of one fit. Each is computed when first asked for."""

    def __init__(self, inference: TableInference) -> None:
        self._inference = inference
        self._solution = inference.solution
        self._equations = inference.equations

    @cached_property
    def is_linear(self) -> bool:
        """Whether the constraints are linear in the probabilities."""
        return self._equations.span is None and self._equations.for_solver().linear

    @cached_property
    def is_cell_model(self) -> bool:
        """Whether the model is one for the cells, as a log-linear model is, rather than for a few margins."""
        if self._equations.span is not None:
            return True
        n_cells = prod(self._equations.layout.used_shape)
        return not self.is_linear and n_cells <= CELLS_PER_CONSTRAINT * self._equations.df

    @cached_property
    def are_contrasts(self) -> bool:
        """Whether the constraints are linear contrasts of a subject's answers."""
        return are_contrasts(self._equations)

    @cached_property
    def df(self) -> int:
        """The rank of the constraints on the cells of positive fitted count. The others no subject can inform."""
        equations = self._equations
        joint = self._solution.joint
        if joint is not None and equations.span is not None:
            n_lost_parameters = len(equations.span.A) - len(joint.free)
            return max(0, equations.df - len(joint.vanishing) + n_lost_parameters)
        if not equations.df or not self._has_vanishing_cells:
            return equations.df
        return max(0, int(self._inference.base.delta.normal.independent.sum()) - equations.n_totals)

    @property
    def _has_vanishing_cells(self) -> bool:
        return len(fitted_cells(self._solution)) < prod(self._equations.layout.used_shape)

    def test_doubt(self, strictness: float = 1.0) -> str | None:
        """Why G2 of a marginal model may be far from chi-squared. Wald's statistic is off by twice as much."""
        if not self.df:
            return None
        too_few = leverage_doubt(self._squared_leverages, self.df, self._inference.table.total, strictness)
        if too_few is not None:
            return too_few
        if self._reach > _MOST_REACH:
            return "the table is so sparse that the fit can meet the constraints by moving mass to empty cells"
        return None

    @property
    def interval_doubt(self) -> str | None:
        """Why the standard errors of the fit may be too small, or its estimates biased."""
        if self.is_cell_model or not self.df:
            return None
        return leverage_doubt(self._squared_leverages, self.df, self._inference.table.total, strictness=0.0)

    @cached_property
    def _squared_leverages(self) -> float:
        """The expected sum over the subjects of (u'(G S G')^-1 u)^2, for their scores u."""
        margins = self._inference.base
        delta = margins.delta
        n_sampled = max(_FEWEST_SAMPLED, int(_LEVERAGE_WORK / len(delta.G) ** 2))
        if len(delta.m) <= n_sampled or not delta.columns.dense:
            chosen = np.arange(len(delta.m))
            weights = delta.m
        else:  # evenly spaced along the fitted mass
            places = (np.arange(n_sampled) + 0.5) / n_sampled * delta.m.sum()
            chosen, repeats = np.unique(np.searchsorted(np.cumsum(delta.m), places), return_counts=True)
            weights = repeats * delta.m.sum() / n_sampled
        codes = cells.take(self._solution.support.codes, chosen)
        G = delta.G.widened(margins.layout.size).to_scipy().T
        scores = margins.layout.columns(codes).entries().to_scipy() @ (G.toarray() if delta.columns.dense else G)
        return float(weights @ delta.normal.matrix.quadratic_forms(scores) ** 2)

    @cached_property
    def _reach(self) -> float:
        """The mean of the most that the multipliers pay for a count in any cell, over draws of them under the model."""
        margins = self._inference.base
        delta = margins.delta
        layout = margins.layout
        n_cells = prod(layout.used_shape)
        if len(fitted_cells(self._solution)) == n_cells and not self._solution.empty_total:
            return 0.0
        every_cell = None
        if n_cells <= _MOST_SCANNED or not layout.named:
            every_cell = layout.columns(all_cells(layout.used_shape))

        rng = np.random.default_rng(0)
        G = delta.G.widened(layout.size)
        largest = []
        for _ in range(_DRAWS_OF_MULTIPLIERS):
            noise = delta.columns.margins(np.sqrt(delta.m) * rng.standard_normal(len(delta.m)))
            payments = G.transposed_dot(delta.normal.matrix.solve(G.dot(noise)))
            payments[margins.exact == 0] = 0.0  # a margin that the fit leaves empty has a free multiplier
            if every_cell is None:
                largest.append(np.maximum.reduceat(payments, list(layout.offsets.values())).sum())
            else:
                largest.append(every_cell.spread(payments).max())
        return float(np.mean(largest))
