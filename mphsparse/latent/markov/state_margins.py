"""How many subjects a fitted chain expects to make each move at each wave, with the derivative of that.

The subjects' covariates are held fixed, and their answers are not used. So those who left count at every wave, as long
as their covariates are known.
"""

from math import prod
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mphsparse.inference.linearized import blocks_of_units
from mphsparse.kernels.hidden_chain_scores import NO_PLACE
from mphsparse.latent.markov.likelihood import ChainLikelihood
from mphsparse.latent.markov.recursions import Part
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.runtime.memory import require_memory
from mphsparse.runtime.threads import run

NO_STRATUM = -1
_BLOCKS_AT_ONCE = 8  # on the threads, each with sums of its own
_COPIES = 3 + _BLOCKS_AT_ONCE  # of the slopes, in the sums and in what callers make of them


class MoveCounts(NamedTuple):
    """At the first wave everybody comes from the first origin."""

    counts: Floats  # strata x waves x origins x states
    slopes: Floats  # the same, with a last axis over `places`
    places: Ints  # in x: the parameters of the chain

    def by_x(self, slopes: Floats, size: int) -> sp.csr_array:
        """Some slopes as a derivative by all of x, with one row for each of their other entries."""
        spreading = sp.eye_array(size, format="csr")[self.places]
        return sp.csr_array(slopes.reshape(prod(slopes.shape[:-1]), len(self.places))) @ spreading


def move_counts(
    likelihood: ChainLikelihood, x: Floats, strata: Ints | None = None, n_strata: int = 1, *, with_slopes: bool = True
) -> MoveCounts:
    """`strata` has the stratum of each history, or `NO_STRATUM`. By default there is one."""
    recursions = likelihood.recursions
    histories = likelihood.histories
    n_states = likelihood.model.n_states
    places = np.sort(np.concatenate([part.moves.parameters for part in recursions.parts]))
    if not with_slopes:
        places = places[:0]
    shape = n_strata, recursions.n_waves, n_states, n_states, 1 + len(places)  # the last axis begins with the count
    require_memory(8 * _COPIES * prod(shape), "The margins of these waves", "Use smaller margins.")

    table = recursions.moves(x)
    if strata is None:
        strata = np.zeros(len(histories.rows), int)
    sizes = np.bincount(likelihood.sequences.groups, likelihood.counts, len(strata)) * (strata != NO_STRATUM)

    def of_block(block: slice) -> Floats:
        n_histories = block.stop - block.start
        members = sp.csr_array(
            (sizes[block], (np.maximum(strata[block], 0), np.arange(n_histories))), (n_strata, n_histories)
        )
        sums = np.zeros(shape)
        before = np.zeros((n_histories, 1, shape[-1]))  # the probability of each origin, with its slopes
        before[:, :, 0] = 1.0
        for wave in range(recursions.n_waves):
            part = recursions.parts[min(wave, 1)]
            joint = _moved(before, part, part.of(table), histories.rows[block, wave], places)
            joint[~histories.known[block, wave]] = 0.0
            sums[:, wave, : joint.shape[1]] = (members @ joint.reshape(n_histories, -1)).reshape(-1, *joint.shape[1:])
            before = joint.sum(axis=1)
        return sums

    blocks = list(blocks_of_units(len(strata), n_states**2 * shape[-1]))
    sums = np.zeros(shape)
    for first in range(0, len(blocks), _BLOCKS_AT_ONCE):
        batch = blocks[first : first + _BLOCKS_AT_ONCE]
        sums += sum(run(of_block, batch, work=(batch[-1].stop - batch[0].start) * sums[0].size))
    return MoveCounts(sums[..., 0], sums[..., 1:], places)


def _moved(before: Floats, part: Part, table: Floats, rows: Ints, places: Ints) -> Floats:
    """Histories x origins x states x (1 + slopes), by the product rule. The known rows are all of one period."""
    joint = before[:, :, None, :] * table[:, :, rows].transpose(2, 0, 1)[..., None]
    if not len(places):
        return joint
    own_places = part.moves.places[part.design.period[rows.max()]]
    for origin, state in np.argwhere(own_places != NO_PLACE).tolist():
        slopes = part.moves.slopes(part.design, table, rows, origin, state)
        first = 1 + np.searchsorted(places, own_places[origin, state])
        joint[:, origin, :, first : first + slopes.shape[2]] += before[:, origin, :1, None] * slopes
    return joint


def conditional(counts: Floats, slopes: Floats) -> tuple[Floats, Floats]:
    """Counts as shares of their last axis, and the slopes of those. `slopes` has one more axis."""
    totals = counts.sum(axis=-1, keepdims=True)
    shares = counts / totals
    return shares, (slopes - shares[..., None] * slopes.sum(axis=-2, keepdims=True)) / totals[..., None]
