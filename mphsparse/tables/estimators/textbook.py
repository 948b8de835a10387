"""The two algorithms exactly as the papers print them, with no safeguard. Proposition 1 says that they agree."""

import numpy as np

from mphsparse.autodiff.program import Program
from mphsparse.data.sampling import Plan
from mphsparse.errors import ModelError, TooLargeError
from mphsparse.linalg.margin_operator import all_cells
from mphsparse.runtime.arrays import Floats
from mphsparse.tables.solver.lagrange_step import LagrangeSystem
from mphsparse.tables.solver.null_space_step import MOST_CELLS, RegressionSystem
from mphsparse.tables.structure.equations import Equations


def iterates(equations: Equations, plan: Plan, regression: bool, steps: int) -> Floats:
    """m at the start and after each step. Steps are taken in log m, and fixed strata are then rescaled."""
    table, blocks = equations.table, equations.compiled.blocks
    if len(equations.compiled.inequalities) or equations.layout.zeros:
        raise ModelError("The textbook iterations know neither inequalities nor structural zeros.")
    if table.n_cells > MOST_CELLS:
        raise TooLargeError(f"The textbook iterations take at most {MOST_CELLS:,} cells.")
    codes, y = all_cells(table.shape), table.to_array().ravel()
    columns, strata = equations.layout.columns(codes), plan.strata(codes, table.shape)
    system = RegressionSystem(columns) if regression else LagrangeSystem(columns)
    design = blocks[0].design if regression and len(blocks) == 1 and equations.homogeneous else None
    complete = design is not None and len(blocks[0].eta) + len(plan.totals) == len(y)

    def rescaled(m: Floats) -> Floats:
        return m * np.where(plan.fixed, plan.totals / np.bincount(strata, m), 1.0)[strata]

    found = [rescaled(np.where(y > 0, y, 0.5))]
    for _ in range(steps):
        m = found[-1]
        if design is not None and complete:
            eta, J = Program(blocks[0].eta, equations.layout.size).linearize(columns.margins(m))
            jacobian = (J.to_scipy() @ columns.by_margin.to_scipy()).toarray() * m
            step = _complete_step(y, m, strata, eta, jacobian, design()[0].toarray())
        elif equations.df:
            h, G = equations.program.linearize(columns.margins(m))
            system.assemble(G, m)
            if not np.isfinite(h).all() or not system.factorize(np.zeros(0)):
                raise ModelError("The textbook iteration broke down. Use fit(), which damps its steps.")
            step = system.solve(y - m, h)[0] / m
        else:
            step = y / m - 1
        found.append(rescaled(m * np.exp(step)))
    return np.array(found)


def _complete_step(y: Floats, m: Floats, strata: np.ndarray, eta: Floats, jacobian: Floats, X: Floats) -> Floats:
    """Evans and Forcina (2013), eqs. 3 and 4, with beta_0 = 0. The logs of the strata totals complete eta, and are
    free."""
    Z = np.eye(strata.max() + 1)[strata]
    try:
        R = np.linalg.inv(np.vstack([jacobian, Z.T * m / (m @ Z)[:, None]]))
    except np.linalg.LinAlgError:
        raise ModelError("eta has as many entries as a complete parameterization, but it is not one.") from None
    X = np.block([[X, np.zeros((len(X), Z.shape[1]))], [np.zeros((Z.shape[1], X.shape[1])), np.eye(Z.shape[1])]])
    gamma, score, information = np.append(eta, np.zeros(Z.shape[1])), R.T @ (y - m), R.T @ (m[:, None] * R)
    beta = np.linalg.solve(X.T @ information @ X, X.T @ (information @ gamma + score))
    return R @ (X @ beta - gamma)
