"""The sums X'W X of a regression whose subjects have the predictors (B beta) z, by products of rows of z.

Predictors that share their slopes enter once, so a proportional-odds model costs little more than a logistic one. Only
lower triangles are summed, on blocks of subjects that stay in the first-level cache.
"""

import numpy as np

from mphsparse.kernels.jit import lean_kernel, lean_part
from mphsparse.kernels.vectors import absolute, aligned, any_less, in_whole_vectors, makers, store, total
from mphsparse.runtime.arrays import Floats, Ints

_LANES = 8  # with six sums at once, that fits the registers of AVX2 as well as those of AVX-512
_BLOCK = 256  # subjects
_ROUNDING = 1e-12  # relative
_load, _filled = makers(_LANES)

# Some rows of an array: the array, the place of the first one's first subject, the distance between two, and how many.
Rows = tuple[Floats, int, int, int]


@lean_kernel
def _add_products(
    left: Rows, right: Rows, weights: Floats, at: int, count: int, lower: bool, out: Floats, row: int, column: int
) -> None:
    """out[row + j, column + k] += the sum over `count` subjects of left[j] right[k] weights[at:].

    With `lower`, it is sure to do so only for k <= j. It takes two rows of the left and three of the right at a time.
    """
    A, a_start, a_step, n_left = left
    B, b_start, b_step, n_right = right
    for j in range(0, n_left, 2):
        a0 = a_start + j * a_step
        a1 = a_start + min(j + 1, n_left - 1) * a_step
        for k in range(0, min(j + 2, n_right) if lower else n_right, 3):
            b0 = b_start + k * b_step
            b1 = b_start + min(k + 1, n_right - 1) * b_step
            b2 = b_start + min(k + 2, n_right - 1) * b_step
            s00 = s01 = s02 = s10 = s11 = s12 = _filled(0.0)
            for i in range(0, count, _LANES):
                weight = _load(weights, at + i)
                first = weight * _load(A, a0 + i)
                second = weight * _load(A, a1 + i)
                other = _load(B, b0 + i)
                s00 = s00 + first * other
                s10 = s10 + second * other
                other = _load(B, b1 + i)
                s01 = s01 + first * other
                s11 = s11 + second * other
                other = _load(B, b2 + i)
                s02 = s02 + first * other
                s12 = s12 + second * other
            sums = total(s00), total(s01), total(s02), total(s10), total(s11), total(s12)
            for down in range(min(2, n_left - j)):
                for across in range(min(3, n_right - k)):
                    out[np.uint64(row + j + down), np.uint64(column + k + across)] += sums[3 * down + across]


@lean_part
def _add_row(target: Floats, row: int, source: Floats, at: int, count: int) -> None:
    for i in range(0, count, _LANES):
        store(target, row * _BLOCK + i, _load(target, row * _BLOCK + i) + _load(source, at + i))


@lean_kernel
def add_information(z: Floats, W: Floats, slopes: Ints, n_sets: int, room: Floats, out: Floats) -> None:
    """Add one information of a chunk, whose subjects are a multiple of `_LANES`.

    Parameters
    ----------
    z : (p, n_subjects), read
    W : (r (r + 1) / 2, n_subjects), read
    slopes : (r,), read
        Each predictor's set of slopes, or -1.
    n_sets : int
    room : ((r + n_sets) n_sets, _BLOCK), scratch
        W summed over the predictors of each set: on one side, and then on both.
    out : (size, size), updated in its lower triangle
        For the r constants, and then the p - 1 slopes of each set.
    """
    p, n = z.shape
    r = len(slopes)
    on_both_sides = r * n_sets
    for start in range(0, n, _BLOCK):
        count = min(_BLOCK, n - start)
        for i in range(0, room.size, _LANES):
            store(room, i, _filled(0.0))
        for g in range(r):
            for h in range(g + 1):
                at = (g * (g + 1) // 2 + h) * n + start
                line = _filled(0.0)
                for i in range(0, count, _LANES):
                    line = line + _load(W, at + i)
                out[g, h] += total(line)
                if slopes[h] >= 0:
                    _add_row(room, slopes[h] * r + g, W, at, count)
                if slopes[g] >= 0 and g != h:
                    _add_row(room, slopes[g] * r + h, W, at, count)

        covariates = z, n + start, n, p - 1
        for own in range(n_sets):
            row = r + own * (p - 1)
            by_constant = room, own * r * _BLOCK, _BLOCK, r
            _add_products(covariates, by_constant, z, start, count, False, out, row, 0)  # z[0] is one
            for g in range(r):
                if 0 <= slopes[g] <= own:
                    _add_row(room, on_both_sides + own * n_sets + slopes[g], room, (own * r + g) * _BLOCK, count)
            for other in range(own + 1):
                at = (on_both_sides + own * n_sets + other) * _BLOCK
                _add_products(covariates, covariates, room, at, count, True, out, row, r + other * (p - 1))


@lean_kernel
def _agree(a: Floats, b: Floats) -> bool:
    """Whether two arrays differ by no more than rounding."""
    for i in range(0, a.size, _LANES):
        own = _load(a, i)
        if any_less(_ROUNDING * absolute(own), absolute(own - _load(b, i))):
            return False
    return True


def new_room(r: int, n_sets: int) -> Floats:
    """The scratch of `add_information`."""
    return aligned((r + n_sets) * n_sets, _BLOCK, fill=None)


def new_sums(r: int, p: int, n_sets: int) -> Floats:
    """Zeros for two of its sums."""
    size = r + n_sets * (p - 1)
    return np.zeros((2, size, size))


def information(z: Floats, W: Floats, slopes: Ints) -> Floats:
    """2 x size x size: the expected and the observed information, as `add_information` has them.

    Only the lower triangle of each block of slopes by slopes is summed, since it is symmetric.
    `W` has the lower triangles of both on the predictors. With a canonical link they agree, and are summed once.
    """
    r = len(slopes)
    n_sets = int(slopes.max()) + 1
    out = new_sums(r, len(z), n_sets)
    room = new_room(r, n_sets)
    z = in_whole_vectors(z, _LANES)
    expected, observed = in_whole_vectors(W, _LANES).reshape(2, -1, z.shape[1])
    add_information(z, observed, slopes, n_sets, room, out[1])
    if _agree(expected, observed):
        out[0] = out[1]
    else:
        add_information(z, expected, slopes, n_sets, room, out[0])
    return out


def unfolded(sums: Floats, r: int, p: int) -> Floats:
    """The symmetric matrices, from the sums of `information`."""
    n_slopes = max(1, p - 1)
    block, place = np.divmod(np.arange(sums.shape[-1] - r), n_slopes)
    rows = r + block[:, None] * n_slopes + np.maximum.outer(place, place)
    columns = r + block * n_slopes + np.minimum.outer(place, place)
    whole = sums.copy()
    whole[..., r:, r:] = sums[..., rows, columns]
    return np.tril(whole) + np.swapaxes(np.tril(whole, -1), -1, -2)


def products(z: Floats) -> Floats:
    """z z', for a z whose first row is ones."""
    size = len(z)
    lower = np.zeros((size, size))
    z = in_whole_vectors(z, _LANES)
    add_information(z, z[:1], np.zeros(1, int), 1, new_room(1, 1), lower)
    return np.where(np.tri(size, dtype=bool), lower, lower.T)
