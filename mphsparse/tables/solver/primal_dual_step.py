"""One step of the table solver. `primal_dual` defines the symbols and states the Newton equations.

`factorize` prepares those equations at a point. Then `linear_step` or `curved_step` solves them for one or more targets
and chooses how far to go.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mphsparse.kernels import primal_dual as kernels
from mphsparse.optimize.line_search import SUFFICIENT_GAIN, backtrack
from mphsparse.runtime.arrays import TINY_DIVISOR, Floats
from mphsparse.tables.solver.lagrange_step import System
from mphsparse.tables.solver.primal_dual_local import Local, Setup
from mphsparse.tables.solver.problem import Point

# Factorizing.
_PROXIMAL = 1e-8  # added to z in W = m / z: it bounds the condition number, and leaves the solution as it is
_FLAT = 1e-3  # a shift of the curvature up to this size is rounding along a ridge, not a saddle
_SHIFT_GROWTH = 5  # between trials: a larger factor saves factorizations, and overshoots the least shift by more
_LEAST_SHIFT = _FLAT / _SHIFT_GROWTH**2  # so that the trials of `is_concave` pass through `_FLAT`
_LEAST_LOG_CELL_Z = 0.1  # keeps W positive and bounded in a cell that is stepped in log m

# The limits on any step.
_TO_BOUNDARY = 0.99  # of the way to where an m or a z is zero: going closer gains more now, and cramps the next step
_NEARLY_FULL = 0.9  # a step longer than this shows that the linearization is good
_MOST_LOG_CELL_STEP = 5.0  # in log m, beyond which exp is far from its linearization

# With linear constraints.
_CENTERING_POWER = 3  # Mehrotra's: tau falls by the cube of the factor that the predictor achieves
_MISLED_SHARE = 0.5  # a correction has misled if it leaves less than this share of the predictor's length,
_AMPLE_LENGTH = 0.2  # or of this length, if that is less
_RECENTERING = 0.5  # the share of the present tau that is then aimed at, to get away from the boundary
_LEAST_CLEARANCE = 1e-4  # of the way to the boundary, which even the last steps leave

# With nonlinear constraints. Faster falls of tau and looser limits save iterations, and risk a jam at the boundary.
_LONG_STEP = 0.5  # tau is lowered only after a step of at least this length,
_NEARLY_FEASIBLE = 0.01  # and with careful steps, only once the constraints hold to this relative error
_TAU_FALL = 0.3  # the factor by which it is lowered,
_FAST_TAU_FALL = 0.03  # and the factor after a nearly full step, unless steps are careful
_MOST_LOG_FALL = 0.75  # the most that the argument of a log may fall in a step, relative to itself,
_MOST_LOG_RISE = 1.0  # and the most that it may rise
_AMPLE_REACH = 2  # where the logs would allow this multiple of a step, only the bounds on m and z are in its way
_MOST_CONSTRAINT_ERROR = 0.3  # the relative error up to which a fast step may break the constraints
_MOST_TRIALS = 30  # of a length; the last is 2e-9 of the first, and as good as no step

# The merit function of careful steps.
_PENALTY_FACTOR = 1.1  # times |lambda|: a penalty must exceed that for the maximum to be a minimum of the merit
_PENALTY_CREDIT = 0.9  # the share of the fall in the penalties that may offset a loss of likelihood
_PENALTY_RAISE = 2  # times the shortfall, where that is not enough: the step then descends with room to spare
_MERIT_ROUNDING = 1e-14  # of the size of the merit's terms, a rise that may be rounding


@dataclass(frozen=True)
class Newton:
    """The Newton equations at a point, factorized with d - shift |d| for d.

    The factor lives in `system`, so this is good only until that system is assembled again.
    """

    setup: Setup
    point: Point
    local: Local
    system: System
    W: Floats
    shift: float


@dataclass(frozen=True)
class _Direction:
    """A solution of the Newton equations, and the longest fractions of it that keep m and z safely positive."""

    dm: Floats
    dz: Floats
    dlambda: Floats
    primal_length: float  # for m
    dual_length: float  # for z

    @property
    def length(self) -> float:
        """The longest fraction that suits both m and z."""
        return min(self.primal_length, self.dual_length)


def factorize(
    setup: Setup,
    system: System,
    point: Point,
    local: Local,
    last_shift: float,
    damping: float,
    proximal: float = _PROXIMAL,
) -> Newton | None:
    """Factorize with about the least shift that makes the problem concave along the constraints; None if none does.

    Without concavity a Newton step can head for a saddle. A shift of one removes all the positive curvature.
    """
    F = local.F
    d = local.d
    z = point.z
    if len(setup.log_cells):
        # The curvature of these cells moves from their rows of E into W.
        n_constraints = setup.problem.constraints.size
        other_rows = setup.log_cells.other_rows
        z = _z_with_log_curvature(setup, point, local)
        F = F.take(other_rows)
        d = d[other_rows[n_constraints:] - n_constraints]

    W = point.m / (z + proximal)
    system.assemble(F, W)

    damping_by_row = _damping_by_row(setup, point, local, damping) if setup.problem.n_dependent else None

    shift = 0.0
    while not system.factorize(d - shift * np.abs(d), damping_by_row):
        if shift == 1.0 or not len(d):
            return None
        shift = _next_shift(shift, last_shift)
    return Newton(setup, point, local, system, W, shift)


def _damping_by_row(setup: Setup, point: Point, local: Local, damping: float) -> Floats:
    """`damping` times about the variance of each dependent constraint.

    That is taken at the counts m. At the weights W it would be huge wherever an empty cell holds mass.
    """
    problem = setup.problem
    variances = local.F.with_data(local.F.data**2).dot(problem.columns.magnitudes(point.m))
    return np.pad(damping * variances[: problem.n_dependent], (0, problem.constraints.size - problem.n_dependent))


def _next_shift(failed: float, last_shift: float) -> float:
    """The shift to try after one that `failed`. The trials begin a little below what the last iteration needed."""
    if failed == 0:
        return max(_LEAST_SHIFT, last_shift / _SHIFT_GROWTH)
    return min(1.0, _SHIFT_GROWTH * failed)


def _z_with_log_curvature(setup: Setup, point: Point, local: Local) -> Floats:
    """z, but in the cells that are stepped in log m the value that makes m z their observed information in log m."""
    cells = setup.log_cells.cells
    coefficients = -(local.d * local.logged**2)[setup.log_cells.rows]  # the a of each term a log m of lambda'h
    paid_by_logs = np.bincount(cells, coefficients, len(point.z))[cells] / point.m[cells]  # their part of w
    z = point.z.copy()
    z[cells] = np.maximum((setup.problem.cost - local.w)[cells] + paid_by_logs, _LEAST_LOG_CELL_Z)
    return z


def is_concave(setup: Setup, system: System, point: Point, local: Local, last_shift: float, damping: float) -> bool:
    """Whether the observed information along the constraints is positive semidefinite, to `_FLAT`."""
    if last_shift <= _FLAT:
        return True
    newton = factorize(setup, system, point, local, last_shift=0.0, damping=damping, proximal=_FLAT)
    return newton is not None and newton.shift <= _FLAT


def _direction(newton: Newton, tau: float, predictor: _Direction | None = None, weight: float = 1.0) -> _Direction:
    """Solve the Newton equations for the target m z = y or tau.

    They leave out the product dm dz. Given a `predictor`, `weight` times its product is taken off the target.
    """
    problem = newton.setup.problem
    point = newton.point
    W = newton.W

    # Without a predictor the kernel still needs two arrays. Any will do, at a weight of zero.
    second_order = (W, W, 0.0) if predictor is None else (predictor.dm, predictor.dz, weight)
    target, c, dz = np.empty((3, len(W)))
    kernels.aim(problem.counts, tau, problem.cost, point.m, newton.local.w, W, *second_order, target, c)
    dm, dlambda = newton.system.solve(c, newton.local.h)

    # A cell that is stepped in log m cannot reach zero, and its z is set from its m afterwards. So it has a limit of
    # its own, and is shown to the kernel as standing still.
    additive_dm = dm
    log_cell_strain = 0.0
    cells = newton.setup.log_cells.cells
    if len(cells):
        log_cell_strain = np.abs(dm[cells] / point.m[cells]).max() / _MOST_LOG_CELL_STEP
        additive_dm = dm.copy()
        additive_dm[cells] = 0.0
        target[cells] = (point.m * point.z)[cells]

    # A relative fall of f reaches zero at the length 1 / f. No length exceeds one.
    m_fall, z_fall = kernels.complete(target, point.m, point.z, additive_dm, dz)
    return _Direction(
        dm=dm,
        dz=dz,
        dlambda=dlambda,
        primal_length=_TO_BOUNDARY / max(log_cell_strain, m_fall, _TO_BOUNDARY),
        dual_length=_TO_BOUNDARY / max(z_fall, _TO_BOUNDARY),
    )


def linear_step(newton: Newton) -> Point:
    """The next point under linear constraints, by Mehrotra's predictor and corrector.

    The predictor aims at tau = 0. How far it gets sets tau for the corrector, which is the step that is taken.
    """
    point = newton.point
    present_tau = newton.local.tau

    predictor = _direction(newton, tau=0.0)
    tau = _mehrotra_tau(newton, predictor)
    step = _direction(newton, tau, predictor)

    correction_misled = step.length < _MISLED_SHARE * min(predictor.length, _AMPLE_LENGTH)
    if correction_misled:
        step = _direction(newton, max(tau, _RECENTERING * present_tau))

    tau_ratio = tau / (present_tau or 1.0)
    primal_length = _stretched(step.primal_length, tau_ratio)
    dual_length = _stretched(step.dual_length, tau_ratio)
    return Point(
        m=kernels.moved(point.m, step.dm, primal_length),
        z=kernels.moved(point.z, step.dz, dual_length),
        multipliers=point.multipliers + dual_length * step.dlambda,
    )


def _mehrotra_tau(newton: Newton, predictor: _Direction) -> float:
    """The tau to aim at: the lower the predictor would take m z in the empty columns, the lower it is."""
    setup = newton.setup
    if not setup.n_empty:
        return 0.0
    total_mz = kernels.complementarity_after(
        setup.problem.counts,
        newton.point.m,
        newton.point.z,
        predictor.dm,
        predictor.dz,
        predictor.primal_length,
        predictor.dual_length,
    )
    present_tau = newton.local.tau
    predicted_tau = total_mz / setup.n_empty
    return max(setup.least_tau, present_tau * min(1.0, predicted_tau / present_tau) ** _CENTERING_POWER)


def _stretched(length: float, tau_ratio: float) -> float:
    """Let a nearly full step go closer to the boundary, the faster tau is falling.

    At a fixed share of the way, a vanishing m could fall by no more than a fixed factor in each of the last steps.
    """
    if length > _NEARLY_FULL:
        clearance = max(_LEAST_CLEARANCE, tau_ratio**0.5)
        stretch = max(1.0, (1 - clearance) / _TO_BOUNDARY)
        return min(1.0, length * stretch)
    return length


def lower_tau(tau: float, local: Local, last_length: float, careful: bool, least_tau: float) -> float:
    """The tau for the next `curved_step`. It falls only when the last step came near its own target."""
    step_was_short = last_length < _LONG_STEP
    far_from_feasible = local.constraint_error > _NEARLY_FEASIBLE
    if step_was_short or (careful and far_from_feasible):
        return tau
    fall = _FAST_TAU_FALL if last_length > _NEARLY_FULL and not careful else _TAU_FALL
    return max(least_tau, min(tau, local.tau * fall))


def curved_step(newton: Newton, tau: float, careful: bool) -> tuple[Point, float]:
    """The next point under nonlinear constraints, and the length of the step to it.

    The step must be short enough for the constraints' linearization. It is first cut so that no log changes much. Then
    a careful step is halved until it lowers a merit function, and a fast one only until the constraints roughly hold.
    """
    point = newton.point
    y = newton.setup.problem.counts
    target = np.where(y > 0, y, tau)

    step, length = _curved_direction(newton, tau, careful)
    all_curvature_is_of_logs = np.isfinite(newton.local.logged).all()
    if careful:
        m, length = _lower_the_merit(newton, step, length, target)
    elif all_curvature_is_of_logs:  # then the limit on the logs is enough
        m = _moved_counts(newton, step, length)
    else:
        m, length = _stay_near_the_constraints(newton, step, length)

    z = kernels.moved(point.z, step.dz, step.dual_length)
    cells = newton.setup.log_cells.cells
    z[cells] = target[cells] / m[cells]
    return Point(m, z, point.multipliers + length * step.dlambda), min(length, step.dual_length)


def _curved_direction(newton: Newton, tau: float, careful: bool) -> tuple[_Direction, float]:
    """The direction, corrected to second order where that helps, and the length that m and the logs allow."""
    step = _direction(newton, tau)
    reach = _log_reach(newton, step)

    only_bounds_in_the_way = reach > _AMPLE_REACH and step.length < 1
    if only_bounds_in_the_way and not careful and not len(newton.setup.log_cells):
        # The shorter the step, the less its product dm dz is to be trusted.
        corrected = _direction(newton, tau, predictor=step, weight=step.length**0.5)
        if corrected.length > step.length:
            step = corrected
            reach = _log_reach(newton, corrected)
    return step, min(step.primal_length, reach)


def _log_reach(newton: Newton, step: _Direction) -> float:
    """The multiple of a step at which the argument of some log has changed as much as it may."""
    problem = newton.setup.problem
    local = newton.local
    exempt_rows = newton.setup.log_cells.rows
    if len(exempt_rows) == len(local.d):
        return np.inf
    dmu = problem.columns.margins(step.dm)
    relative_change = local.F.dot(dmu)[problem.constraints.size :] / local.logged
    relative_change[exempt_rows] = 0.0
    return 1.0 / max(TINY_DIVISOR, -relative_change.min() / _MOST_LOG_FALL, relative_change.max() / _MOST_LOG_RISE)


def _moved_counts(newton: Newton, step: _Direction, length: float) -> Floats:
    """m after a step of that length."""
    old = newton.point.m
    cells = newton.setup.log_cells.cells
    m = kernels.moved(old, step.dm, length)
    m[cells] = old[cells] * np.exp(length * step.dm[cells] / old[cells])
    return m


class _Trial(NamedTuple):
    """m after a trial step, and |h| there."""

    m: Floats
    violation: Floats


def _try_length(newton: Newton, step: _Direction, length: float) -> _Trial:
    """Take a trial step, and evaluate the constraints."""
    problem = newton.setup.problem
    m = _moved_counts(newton, step, length)
    return _Trial(m, np.abs(problem.constraints.values(problem.columns.margins(m))))


def _stay_near_the_constraints(newton: Newton, step: _Direction, length: float) -> tuple[Floats, float]:
    """Halve the length until the constraints hold roughly, or no worse than before. Return m and that length."""
    local = newton.local
    most_error = max(_MOST_CONSTRAINT_ERROR, local.constraint_error)

    def near_enough(_length: float, trial: _Trial) -> bool:
        return bool(np.max(trial.violation / local.size) <= most_error)

    found = backtrack(lambda tried: _try_length(newton, step, tried), near_enough, length, _MOST_TRIALS)
    return found.trial.m, found.length


def _lower_the_merit(newton: Newton, step: _Direction, length: float, target: Floats) -> tuple[Floats, float]:
    """Halve the length until the merit, cost'm - target'log m + penalty'|h|, falls enough. Return m and that length."""
    problem = newton.setup.problem
    old = newton.point.m
    old_violation = np.abs(newton.local.h)
    penalty, slope = _penalty_and_slope(newton, step, target)
    rounding = _MERIT_ROUNDING * (penalty @ newton.local.size + problem.counts.sum())

    def falls_enough(tried: float, trial: _Trial) -> bool:
        change = trial.m - old
        likelihood_lost = problem.cost @ change - target @ np.log1p(change / old)
        rise = likelihood_lost + penalty @ (trial.violation - old_violation)
        return bool(rise <= SUFFICIENT_GAIN * tried * slope + rounding)

    found = backtrack(lambda tried: _try_length(newton, step, tried), falls_enough, length, _MOST_TRIALS)
    return found.trial.m, found.length


def _penalty_and_slope(newton: Newton, step: _Direction, target: Floats) -> tuple[Floats, float]:
    """Penalties on |h| under which the step descends on the merit function, and the slope of that descent."""
    point = newton.point
    size = newton.local.size
    violation = np.abs(newton.local.h)
    penalty = _PENALTY_FACTOR * np.abs(point.multipliers + step.dlambda)

    # A full step takes the linearized h to zero, so the penalties fall with the slope penalty'|h|.
    loss_slope = float((newton.setup.problem.cost - target / point.m) @ step.dm)
    shortfall = loss_slope - _PENALTY_CREDIT * float(penalty @ violation)
    if shortfall > 0 and violation.any():
        penalty = penalty + _PENALTY_RAISE * shortfall / float((violation / size).sum()) / size
    return penalty, min(0.0, loss_slope - float(penalty @ violation))
