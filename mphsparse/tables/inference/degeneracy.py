"""Whether the free joint distribution of a table with missing answers has too few subjects to be estimated.

An incomplete row that agrees with no complete one is *unmatched*. Maximum likelihood then completes it from the few
other incomplete rows that it overlaps, which weakens every association. The thresholds are from simulations of 3 to 10
items with 2 to 5 levels, 50 to 1,000 subjects, and 1% to 30% of the answers missing completely at random. Below them
the bias of Cronbach's alpha stayed within 0.2 standard errors; above them it was mostly 0.2 to 0.4.
"""

import numpy as np

from mphsparse.optimize.scale import unit_of
from mphsparse.tables.estimators.ml_indirect import IndirectSolution

_MOST_UNMATCHED_SHARE = 0.08
_MOST_UNMATCHED_ROOTS = 2.5  # times the root of the subjects: the standard error shrinks with them, and the bias not
_FEWEST_UNMATCHED = 5  # subjects; in a tiny sample one or two reach any share
# With fewer subjects a cell than this, the free fit can place the incomplete rows so as to meet any constraints at no
# cost, and G2 falls far below its df.
LEAST_SUBJECTS_A_CELL = 0.5


def unmatched_count(free: IndirectSolution) -> float:
    """The count of the unmatched rows, among those that might have been seen complete."""
    sums = free.sums
    complete_counts = free.problem.counts[: len(sums.codes)]
    is_incomplete = np.diff(sums.A.indptr) > 1
    may_be_complete = np.zeros(len(sums.codes))
    for members, axes in sums.seen:
        may_be_complete[members] += len(axes) == len(sums.table.shape)
    is_unmatched = is_incomplete & (sums.A @ complete_counts == 0) & (sums.A @ may_be_complete > 0)
    return float(sums.table.counts @ is_unmatched)


def why_degenerate(free: IndirectSolution) -> str | None:
    """The sign that estimates from a free joint distribution are biased, if there is one."""
    table = free.sums.table
    unit = unit_of(table.counts)
    n_subjects = table.total / unit
    if not free.problem.counts[: len(free.sums.codes)].any():  # nobody is complete, which may be by design
        is_sparse = _FEWEST_UNMATCHED <= n_subjects < LEAST_SUBJECTS_A_CELL * table.n_cells
        return f"no row is complete, and the {table.n_cells:,} cells outnumber the subjects" if is_sparse else None
    unmatched = unmatched_count(free) / unit
    most = min(_MOST_UNMATCHED_SHARE * n_subjects, _MOST_UNMATCHED_ROOTS * np.sqrt(n_subjects))
    if unmatched < max(most, _FEWEST_UNMATCHED):
        return None
    return f"{unmatched / n_subjects:.0%} of the subjects have incomplete answers that agree with no complete row"
