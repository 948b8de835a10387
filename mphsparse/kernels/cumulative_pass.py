"""A whole pass of a logistic or proportional-odds regression, on blocks of subjects that stay in the cache.

It joins `columns`, `link_cumulative` and `design_sums`. Each of those takes so little time that calling them one by one
would keep the threads waiting for the GIL.
"""

import numpy as np

from mphsparse.kernels import design_sums
from mphsparse.kernels.columns import read_shifted
from mphsparse.kernels.jit import lean_kernel
from mphsparse.kernels.link_cumulative import cumulative
from mphsparse.kernels.link_likelihood import LANES, SOLVED, Out, filled, load
from mphsparse.kernels.vectors import aligned, any_less, store, total
from mphsparse.runtime.arrays import Floats, Ints

_BLOCK = 512  # subjects

# For one block: z, the predictors, the levels, the weights and the status; then the scratch of `cumulative` and that of
# `design_sums.add_information`.
Room = tuple[Floats, Floats, Floats, Floats, Floats, Floats, Floats]


def sums(
    addresses: Ints, shift: Floats, coefficients: Floats, slopes: Ints, levels: Ints, weights: Floats, information: bool
) -> tuple[float, Floats, Floats]:
    """The log-likelihood, the score on the `coefficients`, and the informations as `design_sums.information` has them.

    The log-likelihood is NaN if the closed form cannot vouch for some subject. Without `information` those are zero.
    The other arguments are those of `_add_sums`.
    """
    r, p = coefficients.shape
    n_sets = int(slopes.max()) + 1
    own_levels, own_weights, status, loglik = aligned(4, _BLOCK, fill=None)
    z, predictors, score, W = (aligned(rows, _BLOCK, fill=None) for rows in (p, r, r, information * r * (r + 1)))
    scratch = aligned(3 * r + 1, LANES, fill=None), design_sums.new_room(r, n_sets)
    room = z, predictors, own_levels, own_weights, status, *scratch
    out = loglik, score, W, np.empty((0, _BLOCK)), np.empty((0, 0, _BLOCK))

    total_score = np.zeros((r, p))
    informations = design_sums.new_sums(r, p, n_sets)
    found = _add_sums(
        addresses, shift, coefficients, slopes, n_sets, levels, weights, room, out, total_score, informations
    )
    if r == 1:  # the link is canonical
        informations[0] = informations[1]
    return found, total_score, informations


@lean_kernel
def _add_sums(
    addresses: Ints,
    shift: Floats,
    coefficients: Floats,
    slopes: Ints,
    n_sets: int,
    levels: Ints,
    weights: Floats,
    room: Room,
    out: Out,
    total_score: Floats,
    informations: Floats,
) -> float:
    """Add up the score and the informations, and return the log-likelihood or NaN.

    Parameters
    ----------
    addresses, shift : (p - 1,), read
        Of the covariates, as `read_shifted` takes them.
    coefficients : (r, p), read
        A subject's predictors are these times its z.
    slopes : (r,), read
    n_sets : int
        As `design_sums.add_information` takes them.
    levels : (n_subjects,), read
    weights : (n_subjects,), read
        It is empty if all are one.
    room, out : scratch
        The informations are left out if `out` has no room for them.
    total_score : (r, p), updated
    informations : (2, size, size), updated
        The expected, which is left out if r is one, and the observed.
    """
    z, predictors, own_levels, own_weights, status, link_scratch, sums_scratch = room
    logliks, score, W, _, _ = out
    r, p = coefficients.shape
    n_pairs = len(W) // 2
    loglik = filled(0.0)

    for start in range(0, len(levels), _BLOCK):
        count = min(_BLOCK, len(levels) - start)
        read_shifted(addresses, shift, start, count, z)
        for i in range(count):
            own_levels[i] = levels[np.uint64(start + i)]
            own_weights[i] = weights[np.uint64(start + i)] if len(weights) else 1.0
        for i in range(count, _BLOCK):  # the first subject again, without weight
            own_levels[i] = own_levels[0]
            own_weights[i] = 0.0
            for k in range(p):
                z[k, i] = z[k, 0]

        for g in range(r):
            for i in range(0, _BLOCK, LANES):
                eta = filled(0.0)
                for k in range(p):
                    eta += coefficients[g, k] * load(z, k * _BLOCK + i)
                store(predictors, g * _BLOCK + i, eta)

        cumulative(predictors, own_levels, own_weights, link_scratch, status, out)
        for i in range(0, _BLOCK, LANES):
            if any_less(float(SOLVED), load(status, i)):
                return np.nan
            loglik += load(logliks, i)

        for g in range(r):
            for k in range(p):
                line = filled(0.0)
                for i in range(0, _BLOCK, LANES):
                    line += load(score, g * _BLOCK + i) * load(z, k * _BLOCK + i)
                total_score[g, k] += total(line)
        for which in range(1 if r == 1 else 0, 2 if n_pairs else 0):
            triangle = W[which * n_pairs : (which + 1) * n_pairs]
            design_sums.add_information(z, triangle, slopes, n_sets, sums_scratch, informations[which])
    return total(loglik)
