"""Minimum discrimination information: the table nearest to the data in sum m log(m / y) that meets the constraints.

At that table log(m / y) = w, in the symbols of `solver.primal_dual`. The Newton equations for log m are then those of
the table solver, with W = m and c = m (w - log(m / y)).
"""

import numpy as np

from mphsparse.autodiff.program import Program
from mphsparse.errors import InfeasibleError
from mphsparse.linalg.margin_operator import Columns
from mphsparse.linalg.normal_matrix import independent_rows
from mphsparse.optimize.status import Status
from mphsparse.runtime.arrays import Floats
from mphsparse.tables.estimators.solution import Optimality, TableSolution
from mphsparse.tables.solver.lagrange_step import LagrangeSystem
from mphsparse.tables.solver.primal_dual_local import CONSTRAINT_TOLERANCE, SCORE_TOLERANCE
from mphsparse.tables.solver.retries import Settings
from mphsparse.tables.structure.constraint_rank import relative_errors
from mphsparse.tables.structure.equations import Equations

# Tried in turn, until d - shift |d| makes the problem concave. The last removes all the positive curvature.
_SHIFTS = 0.0, 0.01, 0.1, 1.0
# A count that has fallen to this share of its observed one is on its way to zero, which steps in log m never reach.
_COLLAPSE = 1e-100


def solve_discrimination(equations: Equations, settings: Settings) -> TableSolution:
    """Newton's method in log m on the occupied cells, since an empty cell stays empty.

    This estimator does not keep the strata totals by itself, so they must be among the rows of `equations`.
    """
    program = equations.program
    y = equations.table.counts.copy()
    columns = equations.layout.columns(equations.table.codes)
    _require_regular(program, columns, y)
    system = LagrangeSystem(columns, settings.backend)

    m = y
    multipliers = np.zeros(program.size)
    last_shift = 0.0
    history = []
    status = Status.ITERATION_LIMIT
    for n_steps in range(settings.max_iter + 1):
        # Evaluate the problem, and stop if the optimality conditions hold.
        mu = columns.margins(m)
        h, F, d, _ = program.expand(mu, multipliers)
        G = F.take(np.arange(program.size))
        gradient = columns.spread(G.transposed_dot(multipliers)) - np.log(m / y)
        constraint_error = float(relative_errors(h, G, mu).max(initial=0.0))
        stationarity = float(np.abs(gradient).max())
        error = max(constraint_error / CONSTRAINT_TOLERANCE, stationarity / SCORE_TOLERANCE)
        history.append(error)
        settings.progress(error)
        if error <= 1 or not program.size:
            status = Status.CONVERGED
            break
        if n_steps == settings.max_iter:
            break

        # Factorize the Newton equations.
        system.assemble(F, m)
        shift = _factorize(system, d)
        if shift is None or not np.isfinite(error) or (m / y).min() < _COLLAPSE:
            status = Status.STALLED
            break
        last_shift = shift

        # Step, by at most one in any log m.
        dm, dlambda = system.solve(m * gradient, h)
        length = 1.0 / max(1.0, np.abs(dm / m).max())
        m = m * np.exp(length * dm / m)
        multipliers = multipliers + length * dlambda

    optimality = Optimality(
        constraint_error=constraint_error,
        violation=stationarity,
        proved=True,
        duality_gap=None,
        is_maximum=status is Status.CONVERGED and last_shift == 0,
    )
    return TableSolution(
        equations=equations,
        fitted=m,
        margins=mu,
        multipliers=multipliers,
        optimality=optimality,
        status=status,
        n_iter=len(history) - 1,
        history=tuple(history),
        backend=system.name,
    )


def _require_regular(program: Program, columns: Columns, y: Floats) -> None:
    """Refuse constraints that are undefined or dependent on the occupied cells alone."""
    h, G = program.linearize(columns.margins(y))
    if not np.isfinite(h).all() or len(independent_rows(columns, G, np.ones(len(y)))) < program.size:
        raise InfeasibleError(
            "estimator='mdi' leaves the empty cells empty, and on the occupied ones the constraints are undefined or "
            "dependent. Use maximum likelihood."
        )


def _factorize(system: LagrangeSystem, d: Floats) -> float | None:
    """Factorize with the first shift of the curvature that works, and return it; None if none does."""
    for shift in _SHIFTS:
        if system.factorize(d - shift * np.abs(d)):
            return shift
    return None
