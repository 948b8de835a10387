"""Symmetry of two variables with many levels. It has a parameter for every other cell, so all its algebra is sparse."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from mphsparse.linalg.csr import Rows
from mphsparse.models.base import numbered
from mphsparse.models.block import Block, ClosedForm
from mphsparse.quantities.context import Context
from mphsparse.runtime.arrays import Floats


def symmetry_block(
    context: Context, axes: list[int], given: list[int], design: Callable[[], tuple[Any, Sequence[Any]]]
) -> Block:
    """Each log count above the diagonal equals its mirror image. `design` is that of the log-linear model."""
    n_levels = context.table.shape[axes[0]]
    eta = context.counts(axes, given).ravel().log()
    places = np.arange(len(eta)).reshape(-1, n_levels, n_levels)
    rows, columns = np.triu_indices(n_levels, 1)
    pairs = np.stack([places[:, rows, columns], places[:, columns, rows]], axis=-1).reshape(-1, 2)
    return Block(
        eta=eta,
        labels=partial(numbered, "log count", len(eta)),
        contrasts=Rows.regular(pairs, len(eta), np.tile([1.0, -1.0], len(pairs))),
        design=design,
        left_inverse=partial(_to_parameters, len(places), n_levels),
        closed_form=ClosedForm(context.layout.margin([*given, *axes]).reshape(places.shape), _symmetric_fit),
    )


def _symmetric_fit(observed: Floats) -> tuple[Floats, Floats]:
    """For groups x levels x levels: the mean of each cell and its mirror image, and the multipliers."""
    fitted = (observed + observed.transpose(0, 2, 1)) / 2
    rows, columns = np.triu_indices(observed.shape[1], 1)
    return fitted, (fitted - observed)[:, rows, columns].ravel()


def _to_parameters(n_groups: int, n_levels: int) -> sp.csr_array:
    """(X'X)^-1 X'. The intercept is the first log count, and any other parameter its pair's mean less that."""
    high, low = np.tril_indices(n_levels)  # the order of the parameters
    n_pairs = len(high)
    cells = np.column_stack([low * n_levels + high, high * n_levels + low, np.zeros(n_pairs, int)])
    weights = np.tile([0.5, 0.5, -1.0], (n_pairs, 1))
    weights[0, 2] = 0.0
    places = np.repeat(np.arange(n_pairs), 3), cells.ravel()
    of_one_group = sp.csr_array((weights.ravel(), places), shape=(n_pairs, n_levels**2))
    return sp.kron(sp.eye_array(n_groups), of_one_group, format="csr")
