"""Time a case. This needs only the public names of the package, so it also runs on earlier commits."""

import statistics
import time

import mphsparse as mph
from bench.benchmarks import cases, tuned_cases  # noqa: F401  (which registers its cases)


class WrongAnswer(Exception):
    pass


def timed(job, budget=3.0):
    """The median time of up to 21 runs, and the last result."""
    times = []
    while not times or (sum(times) < budget and len(times) < 21):
        start = time.perf_counter()
        result = job()
        times.append(time.perf_counter() - start)
    return statistics.median(times), result


def timed_case(name, scale=1.0, budget=3.0):
    """`timed`, for a case whose answer must be right."""
    seconds, fit = timed(cases.CASES[name].job(scale), budget)
    if not cases.CASES[name].answer(fit, scale):
        raise WrongAnswer(f"{name} at {scale:g} times its size")
    return seconds, fit


def warm_and_timed(name):
    """The same at the usual size, once the compiled kernels are loaded."""
    cases.warm_up(name)
    return timed_case(name, budget=6.0)


def value_of(fit):
    """The figure by which two answers are compared."""
    return fit.g2 if isinstance(fit, mph.TableFit) else fit.loglik
