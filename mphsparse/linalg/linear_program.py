"""Linear programs that answer Ctrl-C."""

from math import prod
from typing import Any

from mphsparse.runtime.arrays import Floats
from mphsparse.runtime.workers import interruptibly

_STEPS_PER_ROW = 10  # of the simplex method, generously; each may touch the whole matrix


def linear_program(cost: Floats, **problem: Any) -> Any:
    """As `scipy.optimize.linprog`, whose solver HiGHS releases the GIL."""
    from scipy.optimize import linprog

    shapes = [problem[name].shape for name in ("A_eq", "A_ub") if problem.get(name) is not None]
    n_rows = sum(shape[0] for shape in shapes)
    work = _STEPS_PER_ROW * n_rows * sum(map(prod, shapes))
    return interruptibly(work, linprog, cost, **problem)
