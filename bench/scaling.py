"""Time and peak memory against size, each point in its own process: `python -m bench.scaling [figure.svg]`."""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor

from matplotlib import rc_context
from matplotlib.figure import Figure

from bench.benchmarks import cases
from bench.timing import WrongAnswer, timed

NAMES = "grid", "strata", "panel20", "panel100", "chain20", "pairs12", "loglinear", "bivariate", "mobility", "classes"
SCALES = 0.1, 1, 10


def measure(name, scale):
    """Seconds, and the megabytes of the whole process, with its data."""
    cases.warm_up(name)
    seconds, fit = timed(cases.CASES[name].job(scale), 1.0)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024  # before the check adds its own
    if not cases.CASES[name].answer(fit, scale):
        raise WrongAnswer(f"{name} at {scale:g} times its size")
    return seconds, megabytes


def draw(results, path):
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    for column, (ax, label) in enumerate(zip(figure.subplots(1, 2), ["seconds", "peak memory, MB"], strict=True)):
        for name, points in results.items():
            ax.loglog(SCALES, [point[column] for point in points], "o-", label=name, markersize=4)
        ax.set(xlabel="size, as a multiple of the usual", ylabel=label)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    with rc_context({"svg.fonttype": "none"}):
        figure.savefig(path, metadata={"Date": None})


if __name__ == "__main__":
    results = {}
    for name in NAMES:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
            results[name] = list(pool.map(measure, [name] * len(SCALES), SCALES))
        print(
            name,
            *(f"{s:g}x: {t:.3g} s, {mb:.0f} MB;" for s, (t, mb) in zip(SCALES, results[name], strict=True)),
            flush=True,
        )
    for path in sys.argv[1:]:
        draw(results, path)
