"""The transitions of a first-order chain with global logits and one global odds ratio, in closed form.

A level is an *outer* tail of its wave less an *inner* one. The tails are measured from the end of the scale that is
nearer to the level, so that a small probability keeps its digits. The probability of a tail of each of two waves is a
*corner*, which is the root of Plackett's (1965) quadratic, and a cell is the difference of four corners. A subject's
first wave follows one whose only level has probability one. `chain` describes places, cells and entries.

With K levels, the predictors 0..K - 2 of a place are its logits, and predictor K - 1 is the log odds ratio between it
and the place before. `odds` has their exponentials, (at least K - 1, n_places). Entries are taken `_LANES` at a time,
in loops without branches, so that those vectorize.
"""

import numpy as np

from mphsparse.kernels.jit import inlined_kernel, kernel, vector_kernel
from mphsparse.runtime.arrays import Floats, Ints

_LANES = 64  # more would leave the first cache

# An entry depends on five predictors: the logits of the earlier wave's outer and inner tail, those of the later wave's,
# and the log odds ratio.
_X0 = 0
_X1 = 1
_Y0 = 2
_Y1 = 3
_S = 4
_N = 5

# For each of those and each lane: the predictor's number within its place; its odds; and for a tail its side, which is
# 1 for an upper, -1 for a lower, and 0 for one that the level lacks. Such a tail has derivatives of zero.
Lanes = tuple[Ints, Floats, Floats]

# The rows of a tail: its probability, its complement, and its first and second derivative by its logit.
_P = 0
_Q = 1
_SLOPE = 2
_BEND = 3

# The rows of a corner: its value, and its derivatives by the earlier logit x, the later y, and the log odds ratio s.
_C = 0
_C_X = 1
_C_Y = 2
_C_S = 3
_C_XX = 4
_C_YY = 5
_C_XY = 6
_C_XS = 7
_C_YS = 8
_C_SS = 9

# The four corners: of both outer tails, of the earlier outer and the later inner, the reverse, and both inner tails.
_OO = 0
_OI = 1
_IO = 2
_II = 3


@kernel
def _listed(ptr: Ints, places: Ints, weights: Floats) -> tuple[Ints, Ints]:
    """The entries of some places, and the place of each. If there are `weights`, those that have none are left out."""
    entries = np.empty(ptr[-1], np.uint64)
    owners = np.empty(ptr[-1], np.uint64)
    count = np.uint64(0)
    for t in places:
        for e in range(np.uint64(ptr[t]), np.uint64(ptr[t + 1])):
            entries[count] = e
            owners[count] = t
            count += np.uint64(len(weights) == 0 or weights[e] != 0.0)
    return entries[:count], owners[:count]


@inlined_kernel
def _choose_tails(odds: Floats, places: Ints, levels: Ints, n_levels: int, outer: int, lanes: Lanes) -> None:
    """Fill the rows `outer` and `outer` + 1 of the lanes, for the `levels` of one wave at its `places`."""
    rows, given, sides = lanes
    for lane in range(_LANES if n_levels == 2 else 0):
        given[outer, lane] = odds[0, places[lane]]
        sides[outer, lane] = 2.0 * levels[lane] - 1.0
    for lane in range(0 if n_levels == 2 else _LANES):
        level = levels[lane]
        below = np.uint64(max(level - 1, 0))
        above = np.uint64(min(level, n_levels - 2))
        odds_below = odds[below, places[lane]]
        odds_above = odds[above, places[lane]]
        is_upper = (level > 0) & ((level == n_levels - 1) | (odds_below * odds_above < 1.0))
        rows[outer, lane] = below if is_upper else above
        rows[outer + 1, lane] = above if is_upper else below
        given[outer, lane] = odds_below if is_upper else odds_above
        given[outer + 1, lane] = odds_above if is_upper else odds_below
        sides[outer, lane] = 2.0 * is_upper - 1.0
        sides[outer + 1, lane] = (2.0 * is_upper - 1.0) * (below != above)


@inlined_kernel
def _fill_tails(lanes: Lanes, has_past: Floats, step: int, tails: Floats, ratios: Floats) -> None:
    """Write every `step`-th of the four `tails`; and in `ratios` their odds ratio and its derivative by its log."""
    _, given, sides = lanes
    for k in range(0, 4, step):
        for lane in range(_LANES):
            side = sides[k, lane] * (has_past[lane] if k < _Y0 else 1.0)
            below = 1.0 / (1.0 + given[k, lane])
            above = given[k, lane] * below
            absent = 1.0 if k == _X0 else 0.0
            p = above if side > 0.0 else (below if side < 0.0 else absent)
            q = below if side > 0.0 else (above if side < 0.0 else 1.0 - absent)
            tails[k, _P, lane] = p
            tails[k, _Q, lane] = q
            tails[k, _SLOPE, lane] = side * p * q
            tails[k, _BEND, lane] = p * q * (q - p)

    for lane in range(_LANES):
        sign = sides[_X0, lane] * sides[_Y0, lane] * has_past[lane]
        psi = given[_S, lane] if sign > 0.0 else (1.0 / given[_S, lane] if sign < 0.0 else 1.0)
        ratios[0, lane] = psi
        ratios[1, lane] = sign * psi


@inlined_kernel
def _corner(x: float, not_x: float, y: float, not_y: float, psi: float) -> tuple[float, float]:
    """The root c of (psi - 1) c^2 - (1 + (psi - 1)(x + y)) c + psi x y, and that of its discriminant."""
    m = psi - 1.0
    s = 1.0 + m * (x + y)
    # Each form of the discriminant, and of the root, is used where none of its terms cancel.
    if_positive = 1.0 + 2.0 * m * (x * not_y + y * not_x) + (m * (x - y)) ** 2
    root = np.sqrt(if_positive if m > 0.0 else s * s - 4.0 * psi * m * x * y)
    numerator = 2.0 * psi * x * y if s > 0.0 else s - root
    return numerator / (s + root if s > 0.0 else 2.0 * m), root


@inlined_kernel
def _fill_corners(tails: Floats, ratios: Floats, n_levels: int, derivatives: bool, corners: Floats) -> None:
    """Write the `corners`, with their derivatives if those are wanted. Two levels have only the first."""
    for k in range(4 if n_levels > 2 else 1):
        i = _X0 + k // 2
        j = _Y0 + k % 2
        for lane in range(0 if derivatives else _LANES):
            c, _ = _corner(
                tails[i, _P, lane], tails[i, _Q, lane], tails[j, _P, lane], tails[j, _Q, lane], ratios[0, lane]
            )
            corners[k, _C, lane] = c
        for lane in range(_LANES if derivatives else 0):
            x = tails[i, _P, lane]
            y = tails[j, _P, lane]
            dx = tails[i, _SLOPE, lane]
            dy = tails[j, _SLOPE, lane]
            bend_x = tails[i, _BEND, lane]
            bend_y = tails[j, _BEND, lane]
            psi = ratios[0, lane]
            dp = ratios[1, lane]
            c, root = _corner(x, tails[i, _Q, lane], y, tails[j, _Q, lane], psi)

            # Differentiate the quadratic, whose derivative by c is minus the root. The letter p stands for psi.
            m = psi - 1.0
            inverse = 1.0 / root
            excess = 2.0 * c - x - y
            c_x = (psi * (y - c) + c) * inverse
            c_y = (psi * (x - c) + c) * inverse
            c_p = (x - c) * (y - c) * inverse
            corners[k, _C, lane] = c
            corners[k, _C_X, lane] = c_x * dx
            corners[k, _C_Y, lane] = c_y * dy
            corners[k, _C_S, lane] = c_p * dp
            corners[k, _C_XX, lane] = 2.0 * m * c_x * (c_x - 1.0) * inverse * dx * dx + c_x * bend_x
            corners[k, _C_YY, lane] = 2.0 * m * c_y * (c_y - 1.0) * inverse * dy * dy + c_y * bend_y
            corners[k, _C_XY, lane] = (psi - m * (c_x + c_y - 2.0 * c_x * c_y)) * inverse * dx * dy
            corners[k, _C_XS, lane] = (y - c + excess * c_x + m * c_p * (2.0 * c_x - 1.0)) * inverse * dx * dp
            corners[k, _C_YS, lane] = (x - c + excess * c_y + m * c_p * (2.0 * c_y - 1.0)) * inverse * dy * dp
            corners[k, _C_SS, lane] = 2.0 * c_p * (excess + m * c_p) * inverse * dp * dp + c_p * abs(dp)


@inlined_kernel
def _combine(
    tails: Floats, corners: Floats, derivatives: bool, values: Floats, gradient: Floats, curvature: Floats
) -> None:
    """Write the transitions; and if wanted the gradient of their logs, and the lower triangle of their information."""
    for lane in range(0 if derivatives else _LANES):
        cell = corners[_OO, _C, lane] - corners[_OI, _C, lane] - corners[_IO, _C, lane] + corners[_II, _C, lane]
        values[lane] = cell / (tails[_X0, _P, lane] - tails[_X1, _P, lane])
    for lane in range(_LANES if derivatives else 0):
        cell = corners[_OO, _C, lane] - corners[_OI, _C, lane] - corners[_IO, _C, lane] + corners[_II, _C, lane]
        v = 1.0 / cell
        u = 1.0 / (tails[_X0, _P, lane] - tails[_X1, _P, lane])
        values[lane] = cell * u

        # The gradients of the logs of the cell, and of the earlier level.
        x0 = (corners[_OO, _C_X, lane] - corners[_OI, _C_X, lane]) * v
        x1 = (corners[_II, _C_X, lane] - corners[_IO, _C_X, lane]) * v
        y0 = (corners[_OO, _C_Y, lane] - corners[_IO, _C_Y, lane]) * v
        y1 = (corners[_II, _C_Y, lane] - corners[_OI, _C_Y, lane]) * v
        s = (
            corners[_OO, _C_S, lane] - corners[_OI, _C_S, lane] - corners[_IO, _C_S, lane] + corners[_II, _C_S, lane]
        ) * v
        m0 = tails[_X0, _SLOPE, lane] * u
        m1 = -tails[_X1, _SLOPE, lane] * u
        gradient[_X0, lane] = x0 - m0
        gradient[_X1, lane] = x1 - m1
        gradient[_Y0, lane] = y0
        gradient[_Y1, lane] = y1
        gradient[_S, lane] = s

        # Minus the second derivative of a log is the square of its gradient, less the second derivative over the value.
        of_level = m0 * m0 - tails[_X0, _BEND, lane] * u
        curvature[_X0, _X0, lane] = x0 * x0 - (corners[_OO, _C_XX, lane] - corners[_OI, _C_XX, lane]) * v - of_level
        of_level = m1 * m1 + tails[_X1, _BEND, lane] * u
        curvature[_X1, _X1, lane] = x1 * x1 - (corners[_II, _C_XX, lane] - corners[_IO, _C_XX, lane]) * v - of_level
        curvature[_X1, _X0, lane] = x1 * x0 - m1 * m0
        curvature[_Y0, _X0, lane] = y0 * x0 - corners[_OO, _C_XY, lane] * v
        curvature[_Y0, _X1, lane] = y0 * x1 + corners[_IO, _C_XY, lane] * v
        curvature[_Y0, _Y0, lane] = y0 * y0 - (corners[_OO, _C_YY, lane] - corners[_IO, _C_YY, lane]) * v
        curvature[_Y1, _X0, lane] = y1 * x0 + corners[_OI, _C_XY, lane] * v
        curvature[_Y1, _X1, lane] = y1 * x1 - corners[_II, _C_XY, lane] * v
        curvature[_Y1, _Y0, lane] = y1 * y0
        curvature[_Y1, _Y1, lane] = y1 * y1 - (corners[_II, _C_YY, lane] - corners[_OI, _C_YY, lane]) * v
        curvature[_S, _X0, lane] = s * x0 - (corners[_OO, _C_XS, lane] - corners[_OI, _C_XS, lane]) * v
        curvature[_S, _X1, lane] = s * x1 - (corners[_II, _C_XS, lane] - corners[_IO, _C_XS, lane]) * v
        curvature[_S, _Y0, lane] = s * y0 - (corners[_OO, _C_YS, lane] - corners[_IO, _C_YS, lane]) * v
        curvature[_S, _Y1, lane] = s * y1 - (corners[_II, _C_YS, lane] - corners[_OI, _C_YS, lane]) * v
        twice = (
            corners[_OO, _C_SS, lane]
            - corners[_OI, _C_SS, lane]
            - corners[_IO, _C_SS, lane]
            + corners[_II, _C_SS, lane]
        )
        curvature[_S, _S, lane] = s * s - twice * v


@vector_kernel
def transitions(
    odds: Floats,
    n_levels: int,
    places: Ints,
    position: Ints,
    ptr: Ints,
    cells: Ints,
    weights: Floats,
    out: Floats,
    slopes: Floats,
    score: Floats,
    bands: Floats,
) -> None:
    """The transitions of the entries of some places, and whichever derivatives of their logs have room.

    Parameters
    ----------
    odds, n_levels, ptr, cells : read
    places : (any,), read
    position : (n_places,), read
        0 for a place that follows no other, and else 1.
    weights : (n_entries,), read, or empty without a `score`
        Entries of zero weight are passed over.
    out : (n_entries,), written for those entries
    slopes : (n_entries, order + 1, r), updated, or empty
        Each entry's gradient: by the predictors of its place, and then of the place before.
    score : (r, n_places), updated, or empty
        The weighted sum of the gradients.
    bands : (order + 1, r, r, n_places), updated, or empty
        The weighted sum of the informations, as `chain.band_products` takes it.
    """
    rows = np.zeros((_N, _LANES), np.uint64)
    given = np.ones((_N, _LANES))
    lanes = (rows, given, np.zeros((4, _LANES)))
    owner = np.empty(_LANES, np.uint64)
    before = np.empty(_LANES, np.uint64)  # the place before, or the entry's own if it has none
    earlier = np.empty(_LANES, np.int64)
    later = np.empty(_LANES, np.int64)
    has_past = np.empty(_LANES)
    weight = np.empty(_LANES)
    tails = np.zeros((4, 4, _LANES))
    ratios = np.empty((2, _LANES))
    corners = np.zeros((4, 10, _LANES))
    values = np.empty(_LANES)
    gradient = np.empty((_N, _LANES))
    curvature = np.empty((_N, _N, _LANES))

    step = 1 if n_levels > 2 else 2  # two levels have no inner tails
    derivatives = slopes.size > 0 or score.size > 0
    entries, owners = _listed(ptr, places, weights)
    for start in range(0, len(entries), _LANES):
        count = min(_LANES, len(entries) - start)
        for lane in range(_LANES):
            at = np.uint64(start + min(lane, count - 1))  # the spare lanes repeat the last entry
            t = owners[at]
            owner[lane] = t
            before[lane] = t - np.uint64(position[t])
            has_past[lane] = position[t]
            earlier[lane] = np.uint32(cells[entries[at]]) // np.uint32(n_levels)
            later[lane] = cells[entries[at]] - earlier[lane] * n_levels
            weight[lane] = weights[entries[at]] if len(weights) else 1.0
            rows[_S, lane] = position[t] * (n_levels - 1)
            given[_S, lane] = odds[rows[_S, lane], t]
        _choose_tails(odds, before, earlier, n_levels, _X0, lanes)
        _choose_tails(odds, owner, later, n_levels, _Y0, lanes)
        _fill_tails(lanes, has_past, step, tails, ratios)
        _fill_corners(tails, ratios, n_levels, derivatives, corners)
        _combine(tails, corners, derivatives, values, gradient, curvature)

        for lane in range(count):
            out[entries[np.uint64(start + lane)]] = values[lane]
        for g in range(0, _N if derivatives else 0, step):
            place = before if g < _Y0 else owner
            for lane in range(count if slopes.size else 0):
                slopes[entries[start + lane], owner[lane] - place[lane], rows[g, lane]] += gradient[g, lane]
            for lane in range(count if score.size else 0):
                score[rows[g, lane], place[lane]] += weight[lane] * gradient[g, lane]
            for h in range(0, g + 1 if bands.size else 0, step):
                share = 0.5 if h == g else 1.0
                other = before if h < _Y0 else owner
                for lane in range(count):
                    value = share * weight[lane] * curvature[g, h, lane]
                    bands[place[lane] - other[lane], rows[g, lane], rows[h, lane], place[lane]] += value
