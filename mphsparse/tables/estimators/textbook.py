"""The two algorithms exactly as the papers print them, with no safeguard.

They are the Aitchison-Silvey iteration of Lang (1996), eq. 7.4, and the regression algorithm of Evans and Forcina
(2013), whose Proposition 1 says that they agree.
"""

import numpy as np
import scipy.linalg

from mphsparse.autodiff.program import Program
from mphsparse.data.sampling import Plan
from mphsparse.errors import ModelError, TooLargeError
from mphsparse.linalg.cell_codes import all_cells
from mphsparse.linalg.margin_operator import Columns
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.tables.solver.lagrange_step import LagrangeSystem, System
from mphsparse.tables.solver.null_space_step import MOST_CELLS, RegressionSystem
from mphsparse.tables.structure.equations import Equations

_EMPTY_START = 0.5  # the count at which an empty cell starts, since the steps are in log m


def iterates(equations: Equations, plan: Plan, regression: bool, steps: int) -> Floats:
    """m at the start and after each step, one row each. Steps are in log m, and fixed strata are then rescaled."""
    table = equations.table
    if len(equations.compiled.inequalities) or equations.layout.zeros:
        raise ModelError("The textbook iterations know neither inequalities nor structural zeros.")
    if table.n_cells > MOST_CELLS:
        raise TooLargeError(f"The textbook iterations take at most {MOST_CELLS:,} cells.")

    codes = all_cells(table.shape)
    y = table.to_array().ravel()
    columns = equations.layout.columns(codes)
    strata = plan.strata(codes, table.shape)
    system = RegressionSystem(columns) if regression else LagrangeSystem(columns)
    in_parameters = regression and _is_complete_parameterization(equations, plan)

    def rescaled(m: Floats) -> Floats:
        factors = np.where(plan.fixed, plan.totals / np.bincount(strata, m), 1.0)
        return m * factors[strata]

    found = [rescaled(np.where(y > 0, y, _EMPTY_START))]
    for _ in range(steps):
        m = found[-1]
        if in_parameters:
            step = _step_in_parameters(equations, columns, strata, y, m)
        elif equations.df:
            step = _step_under_constraints(equations.program, columns, system, y, m)
        else:
            step = y / m - 1
        found.append(rescaled(m * np.exp(step)))
    return np.array(found)


def _is_complete_parameterization(equations: Equations, plan: Plan) -> bool:
    """Whether the model is one eta = X beta, and eta and the strata totals are together as many as the cells."""
    blocks = equations.compiled.blocks
    if len(blocks) != 1 or blocks[0].design is None or not equations.homogeneous:
        return False
    return len(blocks[0].eta) + len(plan.totals) == equations.table.n_cells


def _step_under_constraints(program: Program, columns: Columns, system: System, y: Floats, m: Floats) -> Floats:
    """The scoring step in log m: the Newton equations of the table solver, with W = m and no curvature."""
    h, G = program.linearize(columns.margins(m))
    system.assemble(G, m)
    if not np.isfinite(h).all() or not system.factorize(d=np.zeros(0)):
        raise ModelError("The textbook iteration broke down. Use fit(), which damps its steps.")
    dm, _ = system.solve(y - m, h)
    return dm / m


def _step_in_parameters(equations: Equations, columns: Columns, strata: Ints, y: Floats, m: Floats) -> Floats:
    """The step in log m of Evans and Forcina (2013), eqs. 3 and 4, with beta_0 = 0.

    The logs of the strata totals complete eta, and are free: each gets a column of X to itself.
    """
    block = equations.compiled.blocks[0]
    assert block.design is not None
    eta, eta_by_margins = Program(block.eta, equations.layout.size).linearize(columns.margins(m))
    eta_by_log_m = (eta_by_margins.to_scipy() @ columns.by_margin.to_scipy()).toarray() * m
    design = block.design()[0].toarray()

    # R is the derivative of log m with respect to the completed eta.
    n_strata = strata.max() + 1
    Z = np.eye(n_strata)[strata]
    log_totals_by_log_m = Z.T * m / (m @ Z)[:, None]
    try:
        R = np.linalg.inv(np.vstack([eta_by_log_m, log_totals_by_log_m]))
    except np.linalg.LinAlgError:
        raise ModelError("eta has as many entries as a complete parameterization, but it is not one.") from None

    X = scipy.linalg.block_diag(design, np.eye(n_strata))
    gamma = np.append(eta, np.zeros(n_strata))
    score = R.T @ (y - m)
    information = R.T @ (m[:, None] * R)
    beta = np.linalg.solve(X.T @ information @ X, X.T @ (information @ gamma + score))
    return R @ (X @ beta - gamma)
