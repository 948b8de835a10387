"""Choose among the ends of many starts."""

from collections.abc import Iterable


def distinct_optima(values: Iterable[float], tolerance: float) -> tuple[tuple[float, int], ...]:
    """Sorted values, with those that are near the one before merged and counted."""
    optima: list[tuple[float, int]] = []
    for value in values:
        if optima and abs(value - optima[-1][0]) <= tolerance:
            optima[-1] = optima[-1][0], optima[-1][1] + 1
        else:
            optima.append((value, 1))
    return tuple(optima)
