"""Which constraints are independent on the model.

Nonlinear constraints can imply each other and yet be independent elsewhere, so the rank is taken at a table that
satisfies them. Before the fit that is a table as even as can be, so that it is well conditioned. But a model can have
several branches, each with its own rank, so the rank is taken again at the fit. Here h are the constraints, mu the
margins, and G = dh/dmu.
"""

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from mphsparse.autodiff.program import Program
from mphsparse.errors import ModelError
from mphsparse.linalg.csr import Rows
from mphsparse.linalg.margin_operator import Columns
from mphsparse.linalg.normal_matrix import NormalMatrix, independent_rows, unit_scale
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.tables.structure.cell_space import Space

# The relative error in h of a table that satisfies the constraints. It is near rounding, since constraints that are
# dependent on the model look independent at any distance from it.
_ON_THE_MODEL = 1e-13

# A random table.
_MASS_RANGE = 0.5, 1.5  # times the mean: varied enough to be generic, and even enough to be well conditioned
_SHARE_BESIDE_DATA = 1e-3  # the weight of the random table where it only serves to make the data's margins positive

# The projection on the model starts from a mixture: mostly the even table, with enough of a random one to be generic.
_EVEN_SHARE = 0.7
_RANDOM_SHARE = 0.3
_MOST_PROJECTION_STEPS = 40  # it converges quadratically, so one that takes longer is unlikely to end
_LEAST_DAMPING = 1e-12  # on a unit diagonal, which lets dependent constraints be factorized
_DAMPING = 1e-3  # times the squared error: it shortens the first steps, and vanishes in the last
_MOST_FALL = 0.7  # of a margin in one step, relative to itself, so that it stays positive
# An undamped step meets nearly dependent constraints by heading for a singular point, where all of them vanish. So
# near one the damping starts high, and falls by this factor a step.
_CAUTIOUS_DAMPING = 1.0
_DAMPING_FALL = 0.3

# The rank near a fit is taken after this share of a random table is mixed in. More could reach another branch.
_OFF_A_SINGULAR_POINT = 3e-3
_OFF_THE_BOUNDARY = 0.03
_LEAST_INTERIOR_MARGIN = 1e-6  # of its size in the even table; a smaller one hides the other terms of its constraints


class Geometry(Enum):
    """What is known of the set of tables that satisfy the constraints."""

    REGULAR = auto()  # they are linear, or lose no rank at the even table, where ill-posed models do
    SINGULAR = auto()  # they lose rank at the even table; branches meet there, each with a maximum of its own
    UNKNOWN = auto()


class Rank(NamedTuple):
    """The rows of a largest independent set of the constraints, and what finding them has shown."""

    kept: Ints
    geometry: Geometry


class GenericPoint(NamedTuple):
    """Random masses on some cells, and mu, h and G."""

    mass: Floats
    mu: Floats
    h: Floats
    G: Rows


def relative_errors(h: Floats, G: Rows, mu: Floats) -> Floats:
    """|h| against the size of its terms, |G| |mu|."""
    return np.abs(h) / np.where(h == 0, 1.0, abs(G).dot(np.abs(mu)))


def generic_point(program: Program, space: Space, columns: Columns) -> GenericPoint:
    """A random table on the cells of `columns`. If the constraints are undefined there, mu is put near the data."""
    n_cells = columns.n_columns
    mass = np.random.default_rng(0).uniform(*_MASS_RANGE, n_cells) * space.counts.sum() / n_cells
    mu = columns.margins(mass)
    h, G = program.linearize(mu)

    defined = np.isfinite(h).all() and np.isfinite(G.data).all()
    if not defined:
        observed = space.layout.columns(space.codes).margins(space.counts)
        mu = observed + _SHARE_BESIDE_DATA * mu
        h, G = program.linearize(mu)
    return GenericPoint(mass, mu, h, G)


def before_the_fit(program: Program, space: Space, curved: Callable[[], bool], describe: Callable[[int], str]) -> Rank:
    """The rank at some table of the model.

    `curved` says whether the constraints are in effect nonlinear; it is a function since finding out takes time.
    `describe` names a row, for an error message.
    """
    codes, columns = space.basis

    # Many models hold at the even table. But it is a special one, where nonlinear constraints can lose rank.
    even = space.even()
    h, G = program.linearize(even)
    holds_at_even = relative_errors(h, G, even).max() < _ON_THE_MODEL and np.isfinite(G.data).all()
    rank_at_even = None
    if holds_at_even:
        kept = independent_rows(columns, G, np.ones(len(codes)))
        if len(kept) == program.size or program.linear:
            return Rank(kept, Geometry.REGULAR)
        rank_at_even = len(kept)

    # Drop the constraints that are dependent everywhere.
    point = generic_point(program, space, columns)
    _require_finite(point, space, describe)
    kept = independent_rows(columns, point.G, point.mass)
    if len(kept) == rank_at_even or not curved():
        return Rank(kept, Geometry.REGULAR)

    # Drop those that are dependent on the model alone.
    if len(kept) > 1:
        start = _EVEN_SHARE * even + _RANDOM_SHARE * point.mu
        on_model = _independent_on_the_model(program, columns, start, cautious=rank_at_even is not None)
        kept = kept if on_model is None else on_model
    is_singular = rank_at_even is not None and rank_at_even < len(kept)
    return Rank(kept, Geometry.SINGULAR if is_singular else Geometry.UNKNOWN)


def at_the_fit(program: Program, space: Space, mu: Floats, expected: int) -> Ints | None:
    """The rows of a largest independent set at the margins mu of a fit; None if that cannot be told.

    A fit may lie on a singular point, or on the boundary, where the rank says nothing of the model. So unless it is at
    least the `expected` one, it is taken again a little way off, on the same branch.
    """
    columns = space.basis.columns
    even = space.even()
    on_boundary = (np.abs(mu) < _LEAST_INTERIOR_MARGIN * np.abs(even)).any()
    here = None
    if not on_boundary:
        _, G = program.linearize(mu)
        here = independent_rows(columns, G, cell_weights(columns, mu)) if np.isfinite(G.data).all() else None
        if here is not None and len(here) >= expected:
            return here

    share = _OFF_THE_BOUNDARY if on_boundary else _OFF_A_SINGULAR_POINT
    start = (1 - share) * mu + share * generic_point(program, space, columns).mu
    nearby = _independent_on_the_model(program, columns, start, cautious=True)
    if nearby is None or (here is not None and len(here) >= len(nearby)):
        return here
    return nearby


def _require_finite(point: GenericPoint, space: Space, describe: Callable[[int], str]) -> None:
    """Refuse a constraint whose value or derivative is not finite."""
    row_sums = point.G.dot(np.ones(point.G.width))
    undefined = ~np.isfinite(point.h + row_sums)
    if undefined.any():
        constraint = describe(int(undefined.argmax()))
        other_cause = ", or it takes the log of a structural zero" if space.layout.zeros else ""
        raise ModelError(f"The model is undefined on these data: {constraint} is not finite{other_cause}.")


def cell_weights(columns: Columns, mu: Floats) -> Floats:
    """For each cell, about the least of its margins. It stands for the cell's count, which mu does not give."""
    inverse_sizes = 1 / np.where(mu != 0, np.abs(mu), np.inf)
    sums = abs(columns.by_margin).transposed_dot(inverse_sizes)
    return 1 / np.where(sums > 0, sums, np.inf)


def _independent_on_the_model(program: Program, columns: Columns, mu: Floats, cautious: bool) -> Ints | None:
    """The independent rows at margins near mu that satisfy all the constraints; None if none are found.

    The search is by Levenberg-Marquardt, which copes with dependent constraints. It moves the cells of `columns`.
    """
    normal = None
    extra_damping = _CAUTIOUS_DAMPING if cautious else 0.0
    for _ in range(_MOST_PROJECTION_STEPS):
        h, G = program.linearize(mu)
        error = relative_errors(h, G, mu).max()
        if not np.isfinite(error):
            return None
        weights = cell_weights(columns, mu)
        if normal is None:
            normal = NormalMatrix(columns, G)
        if error < _ON_THE_MODEL:
            return np.flatnonzero(normal.invert(G, weights))

        scale = unit_scale(normal.assemble(G, weights))
        damping = _LEAST_DAMPING + _DAMPING * min(error, 1.0) ** 2 + extra_damping
        if not normal.factorize(scale, np.full(len(h), damping)):
            return None
        extra_damping *= _DAMPING_FALL

        dm = weights * columns.spread(G.transposed_dot(normal.solve(-h)))
        dmu = columns.margins(dm)
        largest_fall = np.max(-dmu / np.where(mu > 0, mu, np.inf))
        mu = mu + dmu / max(1.0, largest_fall / _MOST_FALL)
    return None
