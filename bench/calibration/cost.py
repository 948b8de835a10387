"""The time of `test()` beside that of its fit: `python -m bench.calibration.cost [case ...]`."""

import sys
from statistics import median
from time import perf_counter

from bench.benchmarks import cases

_BUDGET = 4.0  # seconds for a case, after which no further round begins


def one_round(job):
    """The seconds of a fit and of its test, and the test's method. A fit keeps its test, so a round fits anew."""
    start = perf_counter()
    fit = job()
    fitted = perf_counter()
    method = fit.test().method
    return fitted - start, perf_counter() - fitted, method


def main(names):
    for name in names or cases.TESTED:
        cases.warm_up(name).test()
        job = cases.CASES[name].job()
        start = perf_counter()
        rounds = []
        while perf_counter() - start < _BUDGET:
            rounds.append(one_round(job))
        fits, tests, methods = zip(*rounds, strict=True)
        print(f"| {name} | {methods[0]} | {median(tests):.2g} s | {median(tests) / median(fits):.2g} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
