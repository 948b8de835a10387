"""Fit a joint structure and its restrictions by maximum likelihood: compile them, find starts, and keep the best."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mphsparse.autodiff.program import Program
from mphsparse.autodiff.tape import Nodes, concatenate
from mphsparse.data.levels import Variable, require_answered
from mphsparse.data.sampling import Plan, Sampling, plan_for
from mphsparse.data.table import Table
from mphsparse.errors import DataError, ModelError
from mphsparse.linalg.cell_codes import all_cells
from mphsparse.models.base import Joined, Model
from mphsparse.models.compiled import Compiled, compile_in
from mphsparse.models.loglinear import LogLinear
from mphsparse.models.markov import CLASS, Markov
from mphsparse.optimize.multistart import Ending, Optima, keep_best, start_generator
from mphsparse.optimize.scale import unit_of
from mphsparse.optimize.status import Status
from mphsparse.quantities.context import Context
from mphsparse.quantities.margin_layout import Layout
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.tables.estimators.ml import SAME_OPTIMUM
from mphsparse.tables.estimators.ml_indirect import with_latent_variables
from mphsparse.tables.solver.retries import Settings
from mphsparse.tables.structured.coordinates import SpanCoordinates, coordinates_at
from mphsparse.tables.structured.evidence import Evidence
from mphsparse.tables.structured.joint import Joint
from mphsparse.tables.structured.margins import NetworkMargins
from mphsparse.tables.structured.solver import FIRST_TAU, Problem, Solution, maximize

# Each start is warmed by steps of EM, which know neither the restrictions nor a formula's ties, and cost little.
_WARMING_STEPS = 3
_WARMING_STEPS_IF_LATENT = 30
_MOST_WARMING_ROWS = 3000  # with latent variables a sample of this many rows tells the good starts from the bad
_FEW_PARAMETERS = 60  # up to which Newton's method is cheap enough to follow every start,
_MOST_FOLLOWED = 4  # and beyond which it follows only the best so many of those with latent variables
_MOST_RESTARTS = 3  # after saddles alone
_OWN_NOISE = 0.5  # of a random start's association in each node, beside one of 1 that all the nodes share
_BROKEN = 1e-8  # an inequality that is off by more than this share of its terms


@dataclass(frozen=True, eq=False)
class Posed:
    """A model on a table, as a `joint` structure and the `restrictions` on its margins.

    `table` has the latent variables, as missing answers. `totals` hold the sizes of fixed strata, if there are several.
    """

    structure: Markov | LogLinear
    table: Table
    n_manifest: int
    joint: Joint
    restrictions: Compiled
    plan: Plan
    totals: Nodes

    @cached_property
    def rows(self) -> Evidence:
        """The rows of the table."""
        return Evidence.of(self.joint.network, self.table.codes)

    @property
    def equalities(self) -> Ints:
        """The rows of the restrictions that are no inequalities."""
        return np.setdiff1d(np.arange(len(self.restrictions.constraints)), self.restrictions.inequalities)

    def program(self, rows: Nodes) -> Program:
        """Some nodes as a function of the margins. The total is a constant, which keeps probabilities linear."""
        layout = self.restrictions.layout
        return Program(rows, layout.size, (layout.margin(()).ravel(), np.array([self.table.total]), rows.tape.size))

    def problem(self, binding: Ints) -> Problem:
        """The problem in which those rows of the restrictions hold as equalities."""
        margins = NetworkMargins(self.joint.network, self.restrictions.layout, self.table.total)
        rows = concatenate([self.restrictions.constraints[binding], self.totals])
        return Problem(self.joint, self.rows, self.table.counts, margins, self.program(rows))


@dataclass(frozen=True, eq=False)
class StructuredSolution:
    """A fit, before inference. `binding` are the rows of the restrictions that hold as equalities."""

    posed: Posed
    binding: Ints
    solution: Solution
    optima: Optima = ()

    @cached_property
    def problem(self) -> Problem:
        """What was solved."""
        return self.posed.problem(self.binding)

    @property
    def n_constraints(self) -> int:
        """The rank of the binding restrictions, beyond that of the sampling plan."""
        return self.solution.rank - len(self.posed.totals)


def structure_of(model: Model, names: Sequence[object]) -> Markov | LogLinear | None:
    """The part of a model that is a structure for the whole table of these variables, if one is."""
    chains: list[Markov | LogLinear] = [part for part in model.parts if isinstance(part, Markov)]
    formulas: list[Markov | LogLinear] = [
        part for part in model.parts if isinstance(part, LogLinear) and part.is_for_all(names)
    ]
    return next(iter(chains + formulas), None)


def pose(table: Table, latent: tuple[Variable, ...], model: Model, sampling: Sampling) -> Posed:
    """Compile a model that has a structure for the whole table."""
    require_answered(table.variables)
    whole = model.prepare(with_latent_variables(table, latent) if latent else table)
    structure = structure_of(model, whole.names)
    assert structure is not None
    others = Joined(tuple(part for part in model.parts if part is not structure))
    restrictions = compile_in(context_for(whole), others)
    layout = restrictions.layout
    layout.margin(())
    joint = Joint.of(structure, whole, layout)

    plan = _plan_for(whole, sampling)
    totals = restrictions.constraints.tape.inputs(layout.margin(plan.axes).ravel()[1:]) - plan.totals[1:]
    posed = Posed(structure, whole, len(table.names), joint, restrictions, plan, totals)
    if not joint.possible.all():
        _require_possible(posed)
    return posed


def context_for(table: Table) -> Context:
    """A context in which the table only gives the variables."""
    return Context(table, Layout(table.variables), has_data=False)


def _plan_for(table: Table, sampling: Sampling) -> Plan:
    missing = table.codes >= np.array(table.shape)
    filled = (
        table if sampling.strata is None else Table.from_codes(table.variables, table.codes * ~missing, table.counts)
    )
    plan = plan_for(filled, sampling)
    if missing[:, plan.axes].any():
        raise DataError("The strata must be variables that are observed in every row.")
    if plan.labels is not None or not plan.fixed.all():
        raise ModelError("A structure that is fitted on its junction tree takes only fixed strata that are variables.")
    return plan


def _require_possible(posed: Posed) -> None:
    """Refuse a row that structural zeros rule out."""
    table = posed.table
    impossible = np.isneginf(posed.rows.sums(posed.joint.even, table.counts).logs)
    if impossible.any():
        codes = zip(table.variables, table.codes[impossible.argmax()], strict=True)
        answers = {variable.name: variable.levels[code] for variable, code in codes if code < len(variable)}
        raise DataError(f"The answers {answers} are a structural zero, but were observed.")


def solve(posed: Posed, settings: Settings, near: Floats | None = None) -> StructuredSolution:
    """The best fit from `settings.starts` starts; or the one from a distribution that is known to be `near`."""
    starts = _starts(posed, settings) if near is None else [_in_model(posed, _em_step(posed, near))]
    endings = [_ending(_solve_from(posed, p, settings)) for p in starts]

    # A start that treats the levels of an unseen wave alike stays at a saddle, which any random change will leave.
    for number in range(_MOST_RESTARTS):
        if any(ending.is_maximum for ending in endings) or not endings[0].feasible:
            break
        p = _shaken(posed, starts[0], start_generator(settings.seed, settings.starts + number))
        endings.append(_ending(_solve_from(posed, _in_model(posed, p), settings)))
    choice = keep_best(endings, lambda _: SAME_OPTIMUM * unit_of(posed.table.counts))
    return _by_falling_share(replace(choice.best, optima=choice.optima))


def _ending(found: StructuredSolution) -> Ending[StructuredSolution]:
    solution = found.solution
    return Ending(found, solution.loglik, feasible=solution.converged, is_maximum=solution.concave)


def _solve_from(posed: Posed, p: Floats, settings: Settings) -> StructuredSolution:
    """Solve from one start. Inequalities that are broken join the equalities, and those that pull are let go."""
    inequalities = posed.restrictions.inequalities
    active = inequalities[:0]
    tried = set()
    while True:
        binding = np.append(posed.equalities, active)
        problem = posed.problem(binding)
        solution = maximize(problem, p, settings.max_iter, settings.progress)
        if not len(inequalities) or not solution.converged:
            return StructuredSolution(posed, binding, solution)

        mu = problem.margins.at(solution.p).mu
        h, G = posed.program(posed.restrictions.constraints[inequalities]).linearize(mu)
        room = h / np.maximum(abs(G).dot(mu), 1.0)
        pressure = solution.multipliers[len(posed.equalities) : len(binding)]
        tried.add(tuple(active))
        if pressure.min(initial=0.0) < -_BROKEN * posed.table.total:
            active = np.delete(active, pressure.argmin())
        elif room.min() < -_BROKEN:
            active = np.union1d(active, inequalities[room < -_BROKEN])
        else:
            return StructuredSolution(posed, binding, solution)
        if tuple(active) in tried:  # then one at a time, which cannot cycle
            active = np.union1d(binding[len(posed.equalities) :], inequalities[[room.argmin()]])
        if tuple(active) in tried:
            return StructuredSolution(posed, binding, replace(solution, status=Status.STALLED, concave=False))


# Starts


def _starts(posed: Posed, settings: Settings) -> list[Floats]:
    """The distributions from which Newton's method sets out."""
    has_latent = posed.n_manifest < len(posed.table.names)
    if not has_latent:
        p = posed.joint.even
        for _ in range(_WARMING_STEPS if posed.table.incomplete else 1):
            p = _em_step(posed, p)
        is_concave = not posed.table.incomplete and not len(posed.restrictions.constraints)
        n_random = 0 if is_concave else settings.starts - 1
        shaken = [_shaken(posed, p, start_generator(settings.seed, start + 1)) for start in range(n_random)]
        return [_in_model(posed, start) for start in (p, *shaken)]

    sample = _some_rows(posed, start_generator(settings.seed, settings.starts))
    warmed = []
    for start in range(settings.starts):
        p = _shaken(posed, posed.joint.even, start_generator(settings.seed, start))
        for _ in range(_WARMING_STEPS_IF_LATENT):
            settings.progress(np.nan)
            p = _em_step(sample, p)
        warmed.append(_in_model(posed, _em_step(posed, p)))
    if posed.joint.n_params <= _FEW_PARAMETERS:
        return warmed
    return sorted(warmed, key=posed.problem(posed.equalities[:0]).loglik, reverse=True)[:_MOST_FOLLOWED]


def _some_rows(posed: Posed, rng: np.random.Generator) -> Posed:
    """The same, for a random sample of the rows if they are many."""
    table = posed.table
    if len(table.counts) <= _MOST_WARMING_ROWS:
        return posed
    counts = rng.multinomial(_MOST_WARMING_ROWS, table.counts / table.total).astype(float)
    return replace(posed, table=Table.from_codes(table.variables, table.codes, counts))


def _em_step(posed: Posed, p: Floats) -> Floats:
    """The shares of the counts that the rows are expected to have under p, with the first barrier."""
    counts = posed.table.counts
    expected = posed.rows.sums(p, counts).counts
    return posed.joint.network.shares(expected + FIRST_TAU * unit_of(counts) * posed.joint.possible)


def _shaken(posed: Posed, p: Floats, rng: np.random.Generator) -> Floats:
    """p, with a random association of each node's variable with each latent one; or if none, with its state."""
    potentials = np.log(p)
    n_levels = max(posed.table.shape)
    shared = rng.standard_normal((n_levels, n_levels))
    for node in posed.joint.network.nodes:
        grid = all_cells(node.shape)
        table = node.table(potentials)
        is_latent = np.array(node.axes) >= posed.n_manifest
        pairs = [(j, k) for j in np.flatnonzero(is_latent) for k in range(len(node.axes)) if j != k]
        pairs = [pair for pair in pairs if len(node.axes) - 1 in pair]
        for j, k in pairs:
            noise = shared + _OWN_NOISE * rng.standard_normal(shared.shape)
            table += noise[grid[:, j], grid[:, k]].reshape(table.shape)
        if not pairs:
            table += _OWN_NOISE * rng.standard_normal(table.shape)
    return posed.joint.network.shares(np.exp(potentials))


def _in_model(posed: Posed, p: Floats) -> Floats:
    """A distribution of the joint structure that is near p."""
    coordinates = coordinates_at(posed.joint, p, posed.table.total, FIRST_TAU * unit_of(posed.table.counts))
    return coordinates.nearest_in_model() if isinstance(coordinates, SpanCoordinates) else p


def _by_falling_share(found: StructuredSolution) -> StructuredSolution:
    """Number the classes of a mixture from the largest down, unless a restriction tells them apart."""
    posed = found.posed
    if not isinstance(posed.structure, Markov) or not posed.structure.latent:
        return found
    (axis,) = posed.table.axes(CLASS)
    if any(axis in block for block in posed.restrictions.layout.blocks):
        return found
    network = posed.joint.network
    solution = found.solution
    order = np.argsort(-network.summing([(axis,)]) @ network.probabilities(solution.p), kind="stable")
    p, vanishing = (network.relabelled(values, axis, order) for values in (solution.p, solution.vanishing))
    return replace(found, solution=replace(solution, p=p, vanishing=vanishing))
