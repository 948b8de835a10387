"""Print the size, power and coverage of every scenario, as the Markdown tables of docs/calibration.md."""

import argparse
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import mphsparse as mph
from bench.calibration.measure import OTHER_METHODS, rates, simulate
from bench.calibration.scenarios import COSTLY, SCENARIOS

_BATCH = 10  # replicates in a task of the pool
_NAMED_SHARE = 0.1  # of the samples, from which a method is listed
_SIZES = 0.035, 0.065  # between which a method holds its size
HEADS = {
    "size": ["null", "replicates", "G²", "Wald", "these warn", "`test()`", "it warns", "its method"],
    "power": ["departure from", "G²", "`test()`", "best other that holds its size"],
    "coverage": ["null", "plain", "it warns", "calibrated", "it warns"],
}


def cell(found, column):
    """A rate with its Monte Carlo error."""
    if column not in found.index:
        return ""
    rate, se = found.loc[column]
    return f"{rate:.3f} ± {se:.3f}"


def share(found, column):
    return f"{found.loc[column, 'rate']:.0%}"


def methods_used(replicates):
    shares = replicates["method"].value_counts(normalize=True)
    return ", ".join(shares.index[shares >= _NAMED_SHARE])


def best_other(null, departure):
    """The most powerful of the other methods whose size is within the band."""
    tried = [method for method in ("g2", "wald", *OTHER_METHODS) if method in null.index and method in departure.index]
    valid = [method for method in tried if _SIZES[0] <= null.loc[method, "rate"] <= _SIZES[1]]
    if not valid:
        return ""
    best = departure.loc[valid, "rate"].idxmax()
    return f"{cell(departure, best)} ({best})"


def rows_of(name, most, map_over):
    """The scenario's row in each table."""
    scenario = SCENARIOS[name]
    replicates = simulate(name, True, min(most, scenario.replicates), map_over)
    null = rates(replicates)
    n_tested = f"{int((replicates['failed'] == 0).sum()):,}"
    classical = [cell(null, "g2"), cell(null, "wald"), share(null, "p warns")]
    default = [cell(null, "test"), share(null, "test warns"), methods_used(replicates)]
    rows = {"size": [scenario.title, n_tested, *classical, *default]}
    if scenario.effect is not None:
        departure = rates(simulate(name, False, min(most, COSTLY), map_over))
        rows["power"] = [scenario.title, cell(departure, "g2"), cell(departure, "test"), best_other(null, departure)]
    if scenario.intervals is not None:
        plain = [cell(null, "plain"), share(null, "plain warns")]
        rows["coverage"] = [scenario.title, *plain, cell(null, "calibrated"), share(null, "calibrated warns")]
    return rows


def markdown(cells):
    return f"| {' | '.join(cells)} |"


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m bench.calibration", description=__doc__)
    parser.add_argument("scenarios", nargs="*", help=f"by default all: {', '.join(SCENARIOS)}")
    parser.add_argument("--replicates", type=int, default=10**9, help="at most so many for each")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    options = parser.parse_args(arguments)
    unknown = set(options.scenarios) - set(SCENARIOS)
    if unknown:
        parser.error(f"there is no scenario {', '.join(sorted(unknown))}")

    tables = {title: [] for title in HEADS}
    with ProcessPoolExecutor(options.processes, get_context("spawn"), mph.set_num_threads, (1,)) as pool:
        map_over = map if options.processes == 1 else partial(pool.map, chunksize=_BATCH)
        for name in options.scenarios or SCENARIOS:
            for title, row in rows_of(name, options.replicates, map_over).items():
                tables[title].append(row)
                print(f"{title:9}{markdown(row)}", flush=True)
    for title, head in HEADS.items():
        print(f"\n{title.capitalize()}\n", markdown(head), "|---" * len(head) + "|", sep="\n")
        print(*map(markdown, tables[title]), sep="\n")


if __name__ == "__main__":
    main()
