"""The one rule by which mass is spread over empty cells: maximum entropy, given its fitted margins.

The likelihood depends on that mass through its margins alone, but standard errors depend on the spread. The result is a
list of cells. Where the rule would fill more than `_MOST_CELLS` of them, a fixed sample of those cells stands in, with
exactly the same margins.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mphsparse.data import cells
from mphsparse.linalg.cell_codes import code_type, flat_index
from mphsparse.linalg.csr import Rows
from mphsparse.linalg.margin_operator import Columns
from mphsparse.linalg.normal_matrix import NormalMatrix, unit_scale
from mphsparse.runtime.arrays import TINY_DIVISOR, Floats, Ints
from mphsparse.tables.structure.junction_tree import Clique

_MOST_CELLS = 4000  # a longer list follows the rule more closely, and slows every standard error
_LEAST_WIDTH = 1e-11  # a narrower piece of a cell lies between two roundings of one point

# The log-linear fit of `most_entropy`.
_MARGIN_TOLERANCE = 1e-11  # relative; below the solver's tolerance, so that the constraints still hold
_RIDGE = 1e-12  # on a unit diagonal, since margins that share a total are dependent
_MOST_LOG_RISE = 2.0  # of a mass in one step, beyond which exp is far from its linearization
_MOST_ITERATIONS = 60  # enough for a mass that must vanish, and falls by a factor of about e in each


class _Pieces(NamedTuple):
    """Cells, cut up among the levels of some new variables. Each array has one element a piece."""

    source: Ints  # the cell that it is part of
    entry: Ints  # the non-zero entry of the clique's table that gives it its new levels
    mass: Floats


def extend(
    codes: Ints, mass: Floats, shape: Sequence[int], cliques: Sequence[Clique], tables: Sequence[Floats]
) -> tuple[Ints, Floats]:
    """Set the new variables of each clique in turn, independently of the earlier ones given its separator.

    `codes` and `mass` are the cells to begin with, and each clique's table gives the proportions of its new variables.
    The result is the longer list of cells, and their masses.
    """
    rng = np.random.default_rng(0)
    codes = codes.astype(code_type(shape), order="F")
    for clique, table in zip(cliques, tables, strict=True):
        # The table has one row for each state of the separator, and one column for each setting of the new variables.
        new_sizes = [shape[axis] for axis in clique.new]
        rows = Rows.from_scipy(table.reshape(-1, int(np.prod(new_sizes))))
        shares = _shares_within_rows(rows)
        state = flat_index(codes, shape, clique.separator)

        few_enough = rows.lengths[state].sum() <= _MOST_CELLS or rows.lengths.max() == 1
        pieces = _cut_fully(state, mass, rows, shares) if few_enough else _cut_sparingly(state, mass, rows, shares, rng)

        # The slivers that are left out would add up over many cliques, so the other pieces make up for them.
        mass = pieces.mass if few_enough else pieces.mass * (mass.sum() / pieces.mass.sum())
        if not np.array_equal(pieces.source, np.arange(len(codes))):
            codes = cells.take(codes, pieces.source)
        new_levels = np.unravel_index(rows.indices[pieces.entry], new_sizes)
        for axis, levels in zip(clique.new, new_levels, strict=True):
            codes[:, axis] = levels
    return codes, mass


def _row_of_entries(rows: Rows) -> Ints:
    """The row that each entry is in."""
    return np.repeat(np.arange(len(rows)), rows.lengths)


def _shares_within_rows(rows: Rows) -> Floats:
    """Each entry, divided by the total of its row."""
    totals = np.bincount(_row_of_entries(rows), rows.data, len(rows))
    return rows.data / np.repeat(totals, rows.lengths)


def _cut_fully(state: Ints, mass: Floats, rows: Rows, shares: Floats) -> _Pieces:
    """Share out each cell among all the entries in the row of its state."""
    indptr, entry = rows.positions(state)
    source = np.repeat(np.arange(len(state)), np.diff(indptr))
    return _Pieces(source, entry, mass[source] * shares[entry])


def _cut_sparingly(state: Ints, mass: Floats, rows: Rows, shares: Floats, rng: np.random.Generator) -> _Pieces:
    """Give each entry its share with few cuts, so that the pieces number about the cells plus the entries.

    Each state takes an interval of length one. Its cells are laid along it in random order, and so are its entries, in
    their own order. A piece is a stretch in which neither the cell nor the entry changes.
    """
    order = rng.permutation(np.flatnonzero(rows.lengths[state]))
    order = order[np.argsort(state[order], kind="stable")]
    state_mass = np.bincount(state[order], mass[order], len(rows))
    cell_ends = np.cumsum(mass[order] / state_mass[state[order]])

    entry_state = _row_of_entries(rows)
    entries = np.flatnonzero(state_mass[entry_state])
    entry_ends = np.cumsum(shares[entries])

    ends = np.sort(np.concatenate([cell_ends, entry_ends]))
    widths = np.diff(ends, prepend=0.0)
    is_piece = widths > _LEAST_WIDTH
    middles = (ends - widths / 2)[is_piece]
    source = order[np.minimum(np.searchsorted(cell_ends, middles), len(order) - 1)]
    entry = entries[np.minimum(np.searchsorted(entry_ends, middles), len(entries) - 1)]
    piece_mass = widths[is_piece] * state_mass[state[source]]

    # Rounding can leave a sliver between two states, with its cell in one and its entry in the other.
    matched = state[source] == entry_state[entry]
    return _Pieces(source[matched], entry[matched], piece_mass[matched])


@np.errstate(all="ignore")
def most_entropy(columns: Columns, mass: Floats) -> Floats:
    """The masses of greatest entropy with the same margins: the Poisson log-linear fit to `mass`, with design M'.

    If that fit fails, `mass` is returned as it is. It has the same likelihood as any other spread.
    """
    magnitudes = columns.magnitudes(mass)
    used = np.flatnonzero(magnitudes)
    if not len(used):
        return mass
    target = columns.margins(mass)[used]
    tolerance = _MARGIN_TOLERANCE * magnitudes[used]

    selection = Rows.regular(used[:, None], columns.n_margins)
    normal = NormalMatrix(columns, selection)
    ridge = np.full(len(used), _RIDGE)

    def regress(right: Floats) -> Floats:
        """X (X' diag(m) X)^-1 right, for the design X and the m that were last factorized."""
        return columns.spread(selection.transposed_dot(normal.solve(right)))

    m = mass
    residual = None
    for _ in range(_MOST_ITERATIONS):
        if not normal.factorize(unit_scale(normal.assemble(selection, m)), ridge):
            break
        if residual is None:  # the first step goes onto the log-linear family, by least squares on log m
            log_m = np.log(m)
            step = regress(columns.margins(m * log_m)[used]) - log_m
        else:  # the others are Newton's, within it
            step = regress(residual)
            step *= min(1.0, _MOST_LOG_RISE / max(step.max(), TINY_DIVISOR))
        m = m * np.exp(step)

        residual = target - columns.margins(m)[used]
        if (np.abs(residual) <= tolerance).all():
            return m
    return mass
