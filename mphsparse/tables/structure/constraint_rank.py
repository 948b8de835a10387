"""Which constraints are independent on the model.

Nonlinear constraints can imply each other and yet be independent elsewhere, so the rank is taken at a table that
satisfies them, and that is as even as can be, so that it is well conditioned.
"""

from collections.abc import Callable

import numpy as np

from mphsparse.autodiff.program import Program
from mphsparse.errors import ModelError
from mphsparse.linalg.csr import Rows
from mphsparse.linalg.margin_operator import Columns
from mphsparse.linalg.normal_matrix import NormalMatrix, independent_rows, unit_scale
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.tables.structure.cell_space import Space

_ON_THE_MODEL = 1e-13  # of the size of a constraint's terms


def relative_errors(h: Floats, G: Rows, mu: Floats) -> Floats:
    """|h| against the size of its terms."""
    return np.abs(h) / np.where(h == 0, 1.0, abs(G).dot(np.abs(mu)))


def generic_point(program: Program, space: Space, codes: Ints, columns: Columns) -> tuple[Floats, Floats, Floats, Rows]:
    """Random masses on the cells, and mu, h and G there; near the data, if the constraints are undefined elsewhere."""
    mass = np.random.default_rng(0).uniform(0.5, 1.5, len(codes)) * space.counts.sum() / len(codes)
    mu = columns.margins(mass)
    h, G = program.linearize(mu)
    if not (np.isfinite(h).all() and np.isfinite(G.data).all()):
        mu = space.layout.columns(space.codes).margins(space.counts) + 1e-3 * mu
        h, G = program.linearize(mu)
    return mass, mu, h, G


def independent(program: Program, space: Space, curved: Callable[[], bool], describe: Callable[[int], str]) -> Ints:
    """A largest independent set of the constraints. `curved` says whether they are in effect nonlinear."""
    (codes, columns), even = space.basis, space.even()
    h, G = program.linearize(even)
    if relative_errors(h, G, even).max() < _ON_THE_MODEL and np.isfinite(G.data).all():
        kept = independent_rows(columns, G, np.ones(len(codes)))
        if len(kept) == program.size or program.linear:
            return kept
    mass, mu, h, G = generic_point(program, space, codes, columns)
    if (bad := ~np.isfinite(h + G.dot(np.ones(G.width)))).any():
        zeros = ", or it takes the log of a structural zero" * bool(space.layout.zeros)
        raise ModelError(f"The model is undefined on these data: {describe(int(bad.argmax()))} is not finite{zeros}.")
    kept = independent_rows(columns, G, mass)
    if len(kept) > 1 and curved() and (there := _projected(program, kept, columns, mass, 0.7 * even + 0.3 * mu)):
        return kept[independent_rows(columns, there, mass)]
    return kept


def _projected(program: Program, rows: Ints, columns: Columns, weights: Floats, mu: Floats) -> Rows | None:
    """G at a solution near mu, by Levenberg-Marquardt, which copes with dependent constraints; None if it fails."""
    normal = None
    for _ in range(40):
        h, G = program.linearize(mu)
        h, G = h[rows], G.take(rows)
        if not (error := relative_errors(h, G, mu).max()) >= _ON_THE_MODEL:
            return G if error < _ON_THE_MODEL else None
        normal = normal or NormalMatrix(columns, G)
        if not normal.factorize(
            unit_scale(normal.assemble(G, weights)), np.full(len(h), 1e-12 + 1e-3 * min(error, 1.0) ** 2)
        ):
            return None
        step = columns.margins(weights * columns.spread(G.transposed_dot(normal.solve(-h))))
        mu = mu + step / max(1.0, np.max(-step / np.where(mu > 0, mu, np.inf)) / 0.7)
    return None
