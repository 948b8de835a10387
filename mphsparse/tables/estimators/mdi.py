"""Minimum discrimination information: the table nearest to the data in sum m log(m / y) that meets the constraints."""

from dataclasses import replace

import numpy as np

from mphsparse.errors import InfeasibleError
from mphsparse.linalg.normal_matrix import independent_rows
from mphsparse.optimize.status import Status
from mphsparse.tables.estimators.solution import Optimality, TableSolution
from mphsparse.tables.solver.lagrange_step import LagrangeSystem
from mphsparse.tables.solver.primal_dual_step import CONSTRAINT_TOLERANCE, SCORE_TOLERANCE
from mphsparse.tables.solver.retries import Settings
from mphsparse.tables.structure.constraint_rank import relative_errors
from mphsparse.tables.structure.equations import Equations


def solve_discrimination(equations: Equations, settings: Settings) -> TableSolution:
    """Newton's method in log m on the occupied cells, since an empty cell stays empty. The strata totals are rows."""
    table, program = equations.table, equations.program
    y, columns, u = table.counts.copy(), equations.layout.columns(table.codes), program.size
    h, G = program.linearize(columns.margins(y))
    if not np.isfinite(h).all() or len(independent_rows(columns, G, np.ones(len(y)))) < u:
        raise InfeasibleError(
            "estimator='mdi' leaves the empty cells empty, and on the occupied ones the constraints are undefined or "
            "dependent. Use maximum likelihood."
        )
    system, m, multipliers, history = LagrangeSystem(columns, settings.backend), y, np.zeros(u), []
    status, shift = Status.ITERATION_LIMIT, 0.0
    for _ in range(settings.max_iter):
        mu = columns.margins(m)
        h, F, d, _ = program.expand(mu, multipliers)
        G = F.take(np.arange(u))
        gradient = columns.spread(G.transposed_dot(multipliers)) - np.log(m / y)
        errors = float(relative_errors(h, G, mu).max(initial=0.0)), float(np.abs(gradient).max())
        history.append(max(errors[0] / CONSTRAINT_TOLERANCE, errors[1] / SCORE_TOLERANCE))
        settings.progress(history[-1])
        if history[-1] <= 1 or not u:
            status = Status.CONVERGED
            break
        system.assemble(F, m)
        found = next((s for s in (0.0, 0.01, 0.1, 1.0) if system.factorize(d - s * np.abs(d))), None)
        if found is None or not np.isfinite(history[-1]) or (m / y).min() < 1e-100:
            status = Status.STALLED
            break
        (dm, change), shift = system.solve(m * gradient, h), found
        length = 1.0 / max(1.0, np.abs(dm / m).max())
        m, multipliers = m * np.exp(length * dm / m), multipliers + length * change
    optimality = Optimality(*errors, True, None, status is Status.CONVERGED and not shift)
    solution = TableSolution(equations, m, mu, multipliers, optimality, status, len(history) - 1, tuple(history))
    return replace(solution, backend=system.name)
