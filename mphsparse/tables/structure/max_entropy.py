"""The one rule by which mass is spread over empty cells: maximum entropy, given its fitted margins.

The result is a list of cells. Where the rule would fill more than `_MOST_CELLS` of them, a fixed sample of those
cells stands in, with exactly the same margins.
"""

from collections.abc import Sequence

import numpy as np

from mphsparse.data import cells
from mphsparse.linalg.csr import Rows
from mphsparse.linalg.margin_operator import Columns, code_type, flat_index
from mphsparse.linalg.normal_matrix import NormalMatrix, unit_scale
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.tables.structure.junction_tree import Clique

_MOST_CELLS = 4000


def extend(
    codes: Ints, mass: Floats, shape: Sequence[int], cliques: Sequence[Clique], tables: Sequence[Floats]
) -> tuple[Ints, Floats]:
    """Set the new variables of each clique in turn, independently of the earlier ones given its separator."""
    rng = np.random.default_rng(0)
    codes = codes.astype(code_type(shape), order="F")
    for clique, table in zip(cliques, tables, strict=True):
        sizes = [shape[axis] for axis in clique.new]
        rows = Rows.from_scipy(table.reshape(-1, int(np.prod(sizes))))
        state = flat_index(codes, shape, clique.separator)
        totals = np.bincount(np.repeat(np.arange(len(rows)), rows.lengths), rows.data, len(rows))
        shares = rows.data / np.repeat(totals, rows.lengths)
        if rows.lengths[state].sum() <= _MOST_CELLS or rows.lengths.max() == 1:
            indptr, entry = rows.positions(state)
            source = np.repeat(np.arange(len(state)), np.diff(indptr))
            mass = mass[source] * shares[entry]
        else:
            source, entry, mass = _allot(state, mass, rows, shares, rng)
        if len(source) != len(codes) or (source != np.arange(len(source))).any():
            codes = cells.take(codes, source)
        for axis, levels in zip(clique.new, np.unravel_index(rows.indices[entry], sizes), strict=True):
            codes[:, axis] = levels
    return codes, mass


def _allot(
    state: Ints, mass: Floats, rows: Rows, shares: Floats, rng: np.random.Generator
) -> tuple[Ints, Ints, Floats]:
    """Lay each state's cells in random order along [state, state + 1], and cut them where its shares end."""
    order = rng.permutation(np.flatnonzero(rows.lengths[state]))
    order = order[np.argsort(state[order], kind="stable")]
    totals = np.bincount(state[order], mass[order], len(rows))
    owner = np.repeat(np.arange(len(rows)), rows.lengths)
    entries = np.flatnonzero(totals[owner])
    cell_ends, share_ends = np.cumsum(mass[order] / totals[state[order]]), np.cumsum(shares[entries])
    ends = np.sort(np.concatenate([cell_ends, share_ends]))
    widths = np.diff(ends, prepend=0.0)
    real = widths > 1e-11  # the others lie between two roundings of one point
    middle = (ends - widths / 2)[real]
    source = order[np.minimum(np.searchsorted(cell_ends, middle), len(order) - 1)]
    entry = entries[np.minimum(np.searchsorted(share_ends, middle), len(entries) - 1)]
    same = state[source] == owner[entry]
    return source[same], entry[same], (widths[real] * totals[state[source]])[same]


@np.errstate(all="ignore")
def most_entropy(columns: Columns, mass: Floats) -> Floats:
    """The masses of greatest entropy with the same margins: the Poisson log-linear fit to `mass`, with design M'."""
    target = columns.margins(mass)
    used = np.flatnonzero(columns.magnitudes(mass))
    if not len(used):
        return mass
    F = Rows.regular(used[:, None], columns.n_margins)
    normal, size, m = NormalMatrix(columns, F), columns.magnitudes(mass)[used], mass
    ridge = np.full(len(used), 1e-12)  # margins that share a total are dependent
    for iteration in range(60):
        if not normal.factorize(unit_scale(normal.assemble(F, m)), ridge):
            break
        if iteration == 0:  # onto the log-linear family
            step = columns.spread(F.transposed_dot(normal.solve(columns.margins(m * np.log(m))[used]))) - np.log(m)
            m = m * np.exp(step)
        else:
            step = columns.spread(F.transposed_dot(normal.solve((target - columns.margins(m))[used])))
            m = m * np.exp(step * min(1.0, 2.0 / max(step.max(), 1e-300)))
        if (np.abs(columns.margins(m) - target)[used] <= 1e-11 * size).all():
            return m
    return mass  # as optimal as any other spread
