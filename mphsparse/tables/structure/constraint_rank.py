"""Which constraints are independent on the model.

Nonlinear constraints can imply each other and yet be independent elsewhere, so the rank is taken at a table that
satisfies them, and that is as even as can be, so that it is well conditioned. Here h are the constraints, mu the
margins, and G = dh/dmu.
"""

from collections.abc import Callable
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


def independent(program: Program, space: Space, curved: Callable[[], bool], describe: Callable[[int], str]) -> Ints:
    """The rows of a largest independent set of the constraints.

    `curved` says whether they are in effect nonlinear; it is a function since finding out takes time. `describe` names
    a row, for an error message.
    """
    codes, columns = space.basis

    # Many models hold at the even table. But it is a special one, where nonlinear constraints can lose rank.
    even = space.even()
    h, G = program.linearize(even)
    holds_at_even = relative_errors(h, G, even).max() < _ON_THE_MODEL and np.isfinite(G.data).all()
    if holds_at_even:
        kept = independent_rows(columns, G, np.ones(len(codes)))
        if len(kept) == program.size or program.linear:
            return kept

    # Drop the constraints that are dependent everywhere.
    point = generic_point(program, space, columns)
    _require_finite(point, space, describe)
    kept = independent_rows(columns, point.G, point.mass)
    if len(kept) <= 1 or not curved():
        return kept

    # Drop those that are dependent on the model alone.
    start = _EVEN_SHARE * even + _RANDOM_SHARE * point.mu
    G_on_model = _jacobian_on_the_model(program, kept, columns, point.mass, start)
    if G_on_model is None:
        return kept
    return kept[independent_rows(columns, G_on_model, point.mass)]


def _require_finite(point: GenericPoint, space: Space, describe: Callable[[int], str]) -> None:
    """Refuse a constraint whose value or derivative is not finite."""
    row_sums = point.G.dot(np.ones(point.G.width))
    undefined = ~np.isfinite(point.h + row_sums)
    if undefined.any():
        constraint = describe(int(undefined.argmax()))
        other_cause = ", or it takes the log of a structural zero" if space.layout.zeros else ""
        raise ModelError(f"The model is undefined on these data: {constraint} is not finite{other_cause}.")


def _jacobian_on_the_model(program: Program, rows: Ints, columns: Columns, weights: Floats, mu: Floats) -> Rows | None:
    """Those `rows` of G, at margins near mu that satisfy them; None if none are found.

    The search is by Levenberg-Marquardt, which copes with dependent constraints. It moves the cells of `columns` in
    proportion to their `weights`.
    """
    normal = None
    for _ in range(_MOST_PROJECTION_STEPS):
        h, G = program.linearize(mu)
        h = h[rows]
        G = G.take(rows)
        error = relative_errors(h, G, mu).max()
        if np.isnan(error):
            return None
        if error < _ON_THE_MODEL:
            return G

        if normal is None:
            normal = NormalMatrix(columns, G)
        scale = unit_scale(normal.assemble(G, weights))
        damping = _LEAST_DAMPING + _DAMPING * min(error, 1.0) ** 2
        if not normal.factorize(scale, np.full(len(h), damping)):
            return None

        dm = weights * columns.spread(G.transposed_dot(normal.solve(-h)))
        dmu = columns.margins(dm)
        largest_fall = np.max(-dmu / np.where(mu > 0, mu, np.inf))
        mu = mu + dmu / max(1.0, largest_fall / _MOST_FALL)
    return None
