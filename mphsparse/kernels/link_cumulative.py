"""Each subject's likelihood, score and information in closed form, for the global logits of one response.

That is logistic regression, and the proportional-odds model. Predictor j is the logit of S_j = P(y > j). With
F_j = 1 - S_j and f_j = S_j F_j, level c has the probability p_c = S_(c-1) - S_c. The results are those of
`link_sequential`, and the tuple `out` is described in `link_likelihood`.
"""

from mphsparse.kernels.jit import lean_kernel, lean_part
from mphsparse.kernels.link_likelihood import LANES, Out, filled, load, status_of
from mphsparse.kernels.vectors import Vector, absolute, exp, if_less, log, store
from mphsparse.runtime.arrays import Floats


@lean_part
def _is(levels: Vector, level: int) -> Vector:
    """One in the lanes that have the level, and zero in the others."""
    return if_less(absolute(levels - float(level)), 0.5, 1.0, filled(0.0))


@lean_kernel
def cumulative(predictors: Floats, levels: Floats, weights: Floats, scratch: Floats, status: Floats, out: Out) -> None:
    """Write the log-likelihood and the score of each subject of a chunk, and the information if `out` has room for it.

    Parameters
    ----------
    predictors : (n_cuts, n_padded), read
    levels, weights : (n_padded,), read
        Each subject's one answer, counted from zero, and its weight.
    scratch : (3 n_cuts + 1, LANES), scratch
    status : (n_padded,), written
    out : Out, written
    """
    loglik, score, information, _, _ = out
    r, n = predictors.shape
    observed = r * (r + 1) // 2  # the place of that information
    densities, balances, inverses = 0, r, 2 * r  # in the scratch: f_j, F_j - S_j and 1 / p_c

    for start in range(0, n, LANES):
        y = load(levels, start)
        weight = load(weights, start)

        # The probabilities, each as a difference on the side where its terms are smaller.
        above, below = filled(1.0), filled(0.0)  # S and F of the cut before
        of_answer = filled(0.0)
        least = filled(1.0)
        for j in range(r):
            eta = load(predictors, j * n + start)
            odds = exp(0.0 - absolute(eta))
            larger = 1.0 / (1.0 + odds)
            smaller = odds * larger
            S, F = if_less(eta, 0.0, smaller, larger), if_less(eta, 0.0, larger, smaller)
            p = if_less(above, F, above - S, F - below)
            store(scratch, (densities + j) * LANES, S * F)
            store(scratch, (balances + j) * LANES, F - S)
            store(scratch, (inverses + j) * LANES, 1.0 / p)
            of_answer += _is(y, j) * p
            least = if_less(least, p, least, p)
            above, below = S, F
        store(scratch, (inverses + r) * LANES, 1.0 / above)
        of_answer += _is(y, r) * above
        least = if_less(above, least, above, least)
        store(status, start, status_of(least, of_answer))
        store(loglik, start, weight * log(of_answer))

        # The derivatives. u_j is that of the log of the answer's probability.
        inverse_of_answer = 1.0 / of_answer
        last_f, last_u = filled(0.0), filled(0.0)
        for j in range(r):
            f = load(scratch, (densities + j) * LANES)
            u = f * (_is(y, j + 1) - _is(y, j)) * inverse_of_answer
            store(score, j * n + start, weight * u)
            if len(information):
                diagonal = j * (j + 3) // 2
                inverse = load(scratch, (inverses + j) * LANES)
                expected = weight * f * f * (inverse + load(scratch, (inverses + j + 1) * LANES))
                own = weight * u * (u - load(scratch, (balances + j) * LANES))
                store(information, diagonal * n + start, expected)
                store(information, (observed + diagonal) * n + start, expected if r == 1 else own)
                if j:
                    store(information, (diagonal - 1) * n + start, 0.0 - weight * f * last_f * inverse)
                    store(information, (observed + diagonal - 1) * n + start, weight * u * last_u)
                for pair in range(diagonal - j, diagonal - 1):
                    store(information, pair * n + start, filled(0.0))
                    store(information, (observed + pair) * n + start, filled(0.0))
            last_f, last_u = f, u
