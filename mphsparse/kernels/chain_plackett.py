"""The transitions of a first-order chain with global logits and one global odds ratio, in closed form.

Cutting both waves of a pair gives a 2 x 2 table, whose corner is the root of Plackett's (1965) quadratic. A cell is the
difference of at most four such corners. Each is measured from the end of the scale that is nearer to the cell, so that
a small probability keeps its digits. `chain` describes places, cells and entries.

With K levels, the predictors 0..K - 2 of a place are its logits, and predictor K - 1 is the log odds ratio between it
and the place before. `odds` has their exponentials, (at least K, n_places).
"""

import numpy as np

from mphsparse.kernels.jit import inlined_kernel, vector_kernel
from mphsparse.runtime.arrays import Floats, Ints

# A tail of one wave: its probability, its complement, and its derivative by the logit of its cut.
Tail = tuple[float, float, float]
# A corner, and its derivatives by x (the earlier tail's logit), y (the later's) and the log odds ratio s, in the order
# value, x, y, s, xx, yy, xy, xs, ys, ss.
Corner = tuple[float, float, float, float, float, float, float, float, float, float]


@inlined_kernel
def _level(odds: Floats, t: int, level: int, n_levels: int) -> tuple[float, int, int]:
    """A level as an outer tail less an inner one: 1 for upper tails or -1 for lower, and their cuts (-1 for none)."""
    if level == 0:
        return -1.0, 0, -1
    if level == n_levels - 1:
        return 1.0, level - 1, -1
    if odds[level - 1, t] * odds[level, t] < 1.0:
        return 1.0, level - 1, level
    return -1.0, level, level - 1


@inlined_kernel
def _tail(odds: Floats, t: int, cut: int, side: float) -> Tail:
    """The tail on one side of a cut."""
    below = 1.0 / (1.0 + odds[cut, t])
    above = odds[cut, t] * below
    if side > 0.0:
        return above, below, above * below
    return below, above, -above * below


@inlined_kernel
def _bend(tail: Tail, side: float) -> float:
    """The second derivative of a tail."""
    return side * tail[2] * (tail[1] - tail[0])


@inlined_kernel
def _corner(earlier: Tail, x_side: float, later: Tail, y_side: float, psi: float) -> Corner:
    """The probability c of both tails, which solves (psi - 1) c^2 - (1 + (psi - 1)(x + y)) c + psi x y = 0."""
    x, not_x, dx = earlier
    y, not_y, dy = later
    m = psi - 1.0
    s = 1.0 + m * (x + y)
    if m > 0.0:  # each form of the discriminant has no negative term on its own side
        root = np.sqrt(1.0 + 2.0 * m * (x * not_y + y * not_x) + (m * (x - y)) ** 2)
    else:
        root = np.sqrt(s * s - 4.0 * psi * m * x * y)
    c = 2.0 * psi * x * y / (s + root) if s > 0.0 else (s - root) / (2.0 * m)

    # Differentiate the quadratic, whose derivative by c is minus the root. The letter p stands for psi.
    inverse = 1.0 / root
    c_x = (psi * (y - c) + c) * inverse
    c_y = (psi * (x - c) + c) * inverse
    c_p = (x - c) * (y - c) * inverse
    excess = 2.0 * c - x - y
    c_xx = 2.0 * m * c_x * (c_x - 1.0) * inverse
    c_yy = 2.0 * m * c_y * (c_y - 1.0) * inverse
    c_xy = (psi - m * (c_x + c_y - 2.0 * c_x * c_y)) * inverse
    c_xp = (y - c + excess * c_x + m * c_p * (2.0 * c_x - 1.0)) * inverse
    c_yp = (x - c + excess * c_y + m * c_p * (2.0 * c_y - 1.0)) * inverse
    c_pp = 2.0 * c_p * (excess + m * c_p) * inverse

    dp = x_side * y_side * psi  # tails on opposite sides have the inverse odds ratio
    return (
        c,
        c_x * dx,
        c_y * dy,
        c_p * dp,
        c_xx * dx * dx + c_x * _bend(earlier, x_side),
        c_yy * dy * dy + c_y * _bend(later, y_side),
        c_xy * dx * dy,
        c_xp * dx * dp,
        c_yp * dy * dp,
        (c_pp * psi + c_p) * psi,
    )


@inlined_kernel
def _no_corner() -> Corner:
    return 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0


@inlined_kernel
def _tails(odds: Floats, t: int, level: int, n_levels: int) -> tuple[float, int, int, Tail, Tail]:
    """The results of `_level`, and then the outer and the inner tail."""
    side, outer, inner = _level(odds, t, level, n_levels)
    inner_tail = _tail(odds, t, inner, side) if inner >= 0 else (0.0, 1.0, 0.0)
    return side, outer, inner, _tail(odds, t, outer, side), inner_tail


@inlined_kernel
def _corners(
    x_side: float, x0: Tail, x1: Tail, y_side: float, y0: Tail, y1: Tail, ratio: float
) -> tuple[Corner, Corner, Corner, Corner]:
    """Those of the tails (x0, y0), (x0, y1), (x1, y0) and (x1, y1), where 0 is the outer and 1 the inner."""
    psi = ratio if x_side == y_side else 1.0 / ratio
    return (
        _corner(x0, x_side, y0, y_side, psi),
        _corner(x0, x_side, y1, y_side, psi) if y1[0] > 0.0 else _no_corner(),
        _corner(x1, x_side, y0, y_side, psi) if x1[0] > 0.0 else _no_corner(),
        _corner(x1, x_side, y1, y_side, psi) if x1[0] > 0.0 and y1[0] > 0.0 else _no_corner(),
    )


@vector_kernel
def transitions(
    odds: Floats, n_levels: int, places: Ints, position: Ints, ptr: Ints, cells: Ints, out: Floats, gradient: Floats
) -> None:
    """The probability of each entry's later level, given its earlier one.

    Parameters
    ----------
    odds, n_levels, position, ptr, cells : read
    places : (any,), read
    out : (n_entries,), written at `places`
    gradient : (n_entries, 2, r), updated at `places`, or with no entries if it is not wanted
        The gradient of its log is added: by the predictors of the entry's place, and then of the place before.
    """
    ratio = n_levels - 1
    wanted = len(gradient) > 0
    for t in places:
        for e in range(ptr[t], ptr[t + 1]):
            earlier = cells[e] // n_levels
            y_side, k0, k1, y0, y1 = _tails(odds, t, cells[e] - earlier * n_levels, n_levels)
            if position[t] == 0:
                out[e] = y0[0] - y1[0]
                if wanted:
                    gradient[e, 0, k0] += y0[2] / out[e]
                    gradient[e, 0, max(k1, 0)] -= y1[2] / out[e]
                continue
            x_side, j0, j1, x0, x1 = _tails(odds, t - 1, earlier, n_levels)
            a, b, c, d = _corners(x_side, x0, x1, y_side, y0, y1, odds[ratio, t])
            p = a[0] - b[0] - c[0] + d[0]
            margin = x0[0] - x1[0]
            out[e] = p / margin
            if wanted:  # a tail that is not there adds zero to any cut
                gradient[e, 1, j0] += (a[1] - b[1]) / p - x0[2] / margin
                gradient[e, 1, max(j1, 0)] += (d[1] - c[1]) / p + x1[2] / margin
                gradient[e, 0, k0] += (a[2] - c[2]) / p
                gradient[e, 0, max(k1, 0)] += (d[2] - b[2]) / p
                gradient[e, 0, ratio] += (a[3] - b[3] - c[3] + d[3]) / p


@inlined_kernel
def _add_symmetric(bands: Floats, t: int, g: int, h: int, value: float) -> None:
    bands[0, t, g, h] += value
    bands[0, t, h, g] += value


@inlined_kernel
def _add_margin(
    t: int, side: float, k0: int, k1: int, outer: Tail, inner: Tail, weight: float, score: Floats, bands: Floats
) -> None:
    """Add the derivatives of `weight` times the log of one wave's probability of a level."""
    inverse = 1.0 / (outer[0] - inner[0])
    g0 = outer[2] * inverse
    g1 = -inner[2] * inverse
    score[k0, t] += weight * g0
    if k1 >= 0:
        score[k1, t] += weight * g1
    if bands.shape[1]:
        bands[0, t, k0, k0] += weight * (g0 * g0 - _bend(outer, side) * inverse)
        if k1 >= 0:
            bands[0, t, k1, k1] += weight * (g1 * g1 + _bend(inner, side) * inverse)
            _add_symmetric(bands, t, k0, k1, weight * g0 * g1)


@vector_kernel
def terms(
    odds: Floats,
    n_levels: int,
    position: Ints,
    ptr: Ints,
    cells: Ints,
    weights: Floats,
    out: Floats,
    score: Floats,
    bands: Floats,
) -> None:
    """The transition of each entry, and the derivatives of the weighted sum of their logs.

    Parameters
    ----------
    odds, n_levels, position, ptr, cells : read
    weights : (n_entries,), read
    out : (n_entries,), written
        The transitions, but one where the weight is zero.
    score : (r, n_places), updated
    bands : (2, n_places, r, r), updated, or with no places if it is not wanted
        Entry (d, t, g, h) gains minus the derivative by predictor g of place t and predictor h of place t - d.
    """
    s = n_levels - 1
    for t in range(len(position)):
        for e in range(ptr[t], ptr[t + 1]):
            w = weights[e]
            if w == 0.0:
                out[e] = 1.0
                continue
            earlier = cells[e] // n_levels
            y_side, k0, k1, y0, y1 = _tails(odds, t, cells[e] - earlier * n_levels, n_levels)
            if position[t] == 0:
                out[e] = y0[0] - y1[0]
                _add_margin(t, y_side, k0, k1, y0, y1, w, score, bands)
                continue
            x_side, j0, j1, x0, x1 = _tails(odds, t - 1, earlier, n_levels)
            a, b, c, d = _corners(x_side, x0, x1, y_side, y0, y1, odds[s, t])
            p = a[0] - b[0] - c[0] + d[0]
            out[e] = p / (x0[0] - x1[0])
            _add_margin(t - 1, x_side, j0, j1, x0, x1, -w, score, bands)

            # The gradient of log p. Minus its second derivative is the outer product, less that of p over p.
            v = 1.0 / p
            gx0 = (a[1] - b[1]) * v
            gx1 = (d[1] - c[1]) * v
            gy0 = (a[2] - c[2]) * v
            gy1 = (d[2] - b[2]) * v
            gs = (a[3] - b[3] - c[3] + d[3]) * v
            score[j0, t - 1] += w * gx0
            score[k0, t] += w * gy0
            score[s, t] += w * gs
            if j1 >= 0:
                score[j1, t - 1] += w * gx1
            if k1 >= 0:
                score[k1, t] += w * gy1
            if not bands.shape[1]:
                continue

            bands[0, t - 1, j0, j0] += w * (gx0 * gx0 - (a[4] - b[4]) * v)
            bands[0, t, k0, k0] += w * (gy0 * gy0 - (a[5] - c[5]) * v)
            bands[0, t, s, s] += w * (gs * gs - (a[9] - b[9] - c[9] + d[9]) * v)
            _add_symmetric(bands, t, s, k0, w * (gs * gy0 - (a[8] - c[8]) * v))
            bands[1, t, k0, j0] += w * (gy0 * gx0 - a[6] * v)
            bands[1, t, s, j0] += w * (gs * gx0 - (a[7] - b[7]) * v)
            if j1 >= 0:
                bands[0, t - 1, j1, j1] += w * (gx1 * gx1 - (d[4] - c[4]) * v)
                _add_symmetric(bands, t - 1, j0, j1, w * gx0 * gx1)
                bands[1, t, k0, j1] += w * (gy0 * gx1 + c[6] * v)
                bands[1, t, s, j1] += w * (gs * gx1 - (d[7] - c[7]) * v)
            if k1 >= 0:
                bands[0, t, k1, k1] += w * (gy1 * gy1 - (d[5] - b[5]) * v)
                _add_symmetric(bands, t, k0, k1, w * gy0 * gy1)
                _add_symmetric(bands, t, s, k1, w * (gs * gy1 - (d[8] - b[8]) * v))
                bands[1, t, k1, j0] += w * (gy1 * gx0 + b[6] * v)
            if j1 >= 0 and k1 >= 0:
                bands[1, t, k1, j1] += w * (gy1 * gx1 - d[6] * v)
