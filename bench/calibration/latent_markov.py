"""Print the size, power, coverage and bias of latent Markov fits, as the Markdown tables of docs/latent-markov.md."""

import argparse
import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from multiprocessing import get_context
from zlib import crc32

import numpy as np
import pandas as pd
from scipy.special import softmax

import mphsparse as mph
from bench.benchmarks.workloads import dropouts, panel
from bench.calibration.__main__ import cell, markdown, share
from bench.calibration.measure import heard, rates, rejects

REPLICATES = 500
_BATCH = 10  # replicates in a task of the pool
_POWER_SHARE = 4  # power needs less precision than size, and gets one in so many replicates
_STARTS = 2
_SLOPE = 0.5  # of x in the log odds of every move, where the chain has a covariate
HEADS = {
    "fit": ["true model", "replicates", "`test()`", "power", "sandwich", "observed"],
    "nested": ["true restriction", "replicates", "plain ratio", "it warns", "`test(against=)`", "`wald_test`"],
    "bias": ["estimate of the last wave's mean", "value", "bias", "share of the complete cases' bias", "names another"],
}


def made_long(items, **covariates):
    """From arrays of subjects x waves. The items are y1, y2, ..."""
    n, waves = items[0].shape
    columns = {"id": np.arange(n)[:, None], "wave": np.arange(waves), **covariates}
    columns |= {f"y{number}": answers for number, answers in enumerate(items, 1)}
    return pd.DataFrame({name: np.broadcast_to(value, (n, waves)).ravel() for name, value in columns.items()})


def categories(probabilities, rng):
    return (rng.random((len(probabilities), 1)) > probabilities.cumsum(axis=1)[:, :-1]).sum(axis=1)


@dataclass(frozen=True)
class Chain:
    """A latent Markov model. At each wave 2% leave, or `leave_at_top` after the highest answer, and 5% skip it.

    In the departure from it, the share `effect` of the subjects never leave their first state.
    """

    title: str
    n: int
    waves: int
    states: int
    levels: int
    effect: float
    items: int = 1
    leave_at_top: float | None = 0.15  # None for complete data
    has_covariate: bool = False
    homogeneous: bool = True

    @property
    def profiles(self):
        """States x levels: each state has its own stretch of the scale."""
        distances = np.linspace(0, 1, self.levels) - np.linspace(0, 1, self.states)[:, None]
        return softmax(-3.0 * (self.states - 1) * np.abs(distances), axis=1)

    @property
    def logits(self):
        """Of the moves against staying, which has the probability 0.8."""
        return np.log(0.25 / (self.states - 1)) * (1 - np.eye(self.states))

    def draw(self, rng, effect):
        x = rng.standard_normal((self.n, 1)) * self.has_covariate
        is_stayer = rng.random(self.n) < effect
        states = [rng.integers(self.states, size=self.n)]
        for _ in range(1, self.waves):
            logits = self.logits[states[-1]] + _SLOPE * x * (1 - np.eye(self.states))[states[-1]]
            states.append(np.where(is_stayer, states[-1], categories(softmax(logits, axis=1), rng)))
        of_places = self.profiles[np.column_stack(states).ravel()]
        items = [categories(of_places, rng).reshape(self.n, self.waves) + 1.0 for _ in range(self.items)]
        if self.leave_at_top is not None:
            first = dropouts(pd.DataFrame(items[0]), rng.integers(2**31), leave_at_top=self.leave_at_top)
            items = [np.where(first.isna(), np.nan, answers) for answers in items]
        return made_long(items, **({"x": x} if self.has_covariate else {}))

    def fit(self, frame):
        options = {"transition": "x" if self.has_covariate else "1", "homogeneous": self.homogeneous}
        return mph.latent_markov(frame, self.states, _STARTS, subject="id", time="wave", **options)

    def coverage(self, fit):
        """Of the slopes, if there are any; or else of the probabilities of staying and of the first item's answers."""
        frame = fit.estimate()
        if self.has_covariate:
            frame = frame[frame.index.str.endswith(":x")]
            truth = _SLOPE
        else:
            staying = frame[frame.index.str.match(r"(state\d+)\|\1")]
            frame = pd.concat([staying, frame[frame.index.str.startswith("y1=")]])
            truth = np.append(np.full(len(staying), 0.8), self.profiles)
        return float(((frame["lower"] <= truth) & (truth <= frame["upper"])).mean())  # without an interval, a miss

    def replicate(self, rng, under_null):
        fit, _ = heard(partial(self.fit, self.draw(rng, 0.0 if under_null else self.effect)))
        test, _ = heard(fit.test)
        if test is None:
            return {"failed": 1.0}
        found = {"failed": 0.0, "test": rejects(test.pvalue)}
        for kind in ("sandwich", "observed") if under_null else ():
            found[kind], _ = heard(partial(self.coverage, fit.with_covariance(kind)))
        return found

    def row(self, simulate):
        replicates = simulate(True)
        null = rates(replicates)
        power = cell(rates(simulate(False)), "test")
        coverage = [cell(null, "sandwich"), cell(null, "observed")]
        return "fit", [self.title, n_tested(replicates), cell(null, "test"), power, *coverage]


@dataclass(frozen=True)
class Nested:
    """A restriction that holds in `draw(rng)`, tested within two states with the options `wider`."""

    title: str
    draw: Callable
    wider: dict

    def replicate(self, rng, _):
        fit = partial(mph.latent_markov, self.draw(rng), 2, _STARTS, items="y1", subject="id", time="wave")
        small, _ = heard(fit)
        large, _ = heard(partial(fit, **self.wider))
        test, _ = heard(partial(small.test, against=large))
        if test is None:
            return {"failed": 1.0}
        plain, warned = heard(partial(small.compare, large))
        wald, _ = heard(partial(large.wald_test, "x"))
        found = {"failed": 0.0, "test": rejects(test.pvalue), "plain": rejects(plain.pvalue), "warns": float(warned)}
        return found | {"wald": rejects(None if wald is None else wald.pvalue)}

    def row(self, simulate):
        replicates = simulate(True)
        null = rates(replicates)
        plain = [cell(null, "plain"), share(null, "warns")]
        return "nested", [self.title, n_tested(replicates), *plain, cell(null, "test"), cell(null, "wald")]


def n_tested(replicates):
    return f"{int((replicates['failed'] == 0).sum()):,}"


def with_an_idle_covariate(frame, rng):
    return frame.assign(x=rng.standard_normal(frame["id"].max() + 1)[frame["id"]])


def person_effects(rng):
    """No chain: each subject has a trait. A tenth of the answers are missing completely at random."""
    answers = panel(500, 12, 4, seed=int(rng.integers(2**31))).to_numpy(float)
    return with_an_idle_covariate(made_long([np.where(rng.random(answers.shape) < 0.1, np.nan, answers)]), rng)


def restless_and_settled(rng):
    """No chain: half of the subjects never move, and the others often do."""
    return with_an_idle_covariate(replace(SCENARIOS["long"], n=500, leave_at_top=None).draw(rng, 0.5), rng)


SCENARIOS = {
    "short": Chain("2 states, 3^5, n = 300, dropouts", 300, 5, 2, 3, 0.5),
    "binary": Chain("2 states, 2^6, n = 500, dropouts", 500, 6, 2, 2, 0.5),
    "complete": Chain("3 states, 5^8, n = 1,000, complete", 1000, 8, 3, 5, 0.3, leave_at_top=None),
    "long": Chain("2 states, 4^20, n = 200, dropouts", 200, 20, 2, 4, 0.3, leave_at_top=0.08),
    "waves100": Chain("2 states, 5^100, n = 100, dropouts", 100, 100, 2, 5, 0.2, leave_at_top=0.02),
    "items": Chain("3 states, 4 items of 3 levels, 6 waves, n = 400, dropouts", 400, 6, 3, 3, 0.5, items=4),
    "changing": Chain("2 states by wave, 4^6, n = 1,000, dropouts", 1000, 6, 2, 4, 0.4, homogeneous=False),
    "covariate": Chain("2 states with a covariate, 4^10, n = 500, dropouts", 500, 10, 2, 4, 0.4, has_covariate=True),
    "fixed": Nested(
        "fixed transitions; the chain is true, 4^6, n = 1,000, dropouts",
        lambda rng: SCENARIOS["changing"].draw(rng, 0.0),
        {"homogeneous": False},
    ),
    "traits": Nested("no effect of x; person effects, 4^12, n = 500", person_effects, {"transition": "x"}),
    "stayers": Nested("no effect of x; half never move, 4^20, n = 500", restless_and_settled, {"transition": "x"}),
}


def replicate(name, under_null, number):
    """What one sample shows. Its seed depends on the scenario's name and on its number alone."""
    return SCENARIOS[name].replicate(np.random.default_rng([crc32(name.encode()), under_null, number]), under_null)


def simulate(name, count, map_over, under_null):
    """One row a replicate. `map_over` may be that of a process pool."""
    count = count if under_null else max(2, count // _POWER_SHARE)
    return pd.DataFrame(list(map_over(partial(replicate, name, under_null), range(count))))


def bias_rows(n, most_states):
    """One large panel with person effects and a drift, in which those who last gave the top answer leave more often."""
    whole = panel(n, 20, 3, drift=0.1)
    left = dropouts(whole, skip=0)
    truth = whole.iloc[:, -1].mean()
    of_complete_cases = left.iloc[:, -1].mean() - truth  # nobody returns, so an independence fit is the same

    def row(title, value, advised=""):
        return [title, f"{value:.3f}", f"{value - truth:.3f}", f"{(value - truth) / of_complete_cases:z.0%}", advised]

    yield row("before anyone leaves", truth)
    yield row("complete cases, or independence", truth + of_complete_cases)
    for states in range(2, most_states + 1):
        frame = made_long([left.to_numpy()])
        fit, _ = heard(partial(mph.latent_markov, frame, states, 1, subject="id", time="wave"))
        mean, _ = heard(partial(fit.estimate, mph.mean("y1", given="wave")))
        yield row(f"{states} states", mean["estimate"].iloc[-1], "yes" if "dependence" in fit.notes else "no")


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m bench.calibration.latent_markov", description=__doc__)
    parser.add_argument("scenarios", nargs="*", help=f"by default all: {', '.join(SCENARIOS)}, bias")
    parser.add_argument("--replicates", type=int, default=REPLICATES)
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    options = parser.parse_args(arguments)
    unknown = set(options.scenarios) - {*SCENARIOS, "bias"}
    if unknown:
        parser.error(f"there is no scenario {', '.join(sorted(unknown))}")

    tables = {title: [] for title in HEADS}
    with ProcessPoolExecutor(options.processes, get_context("spawn"), mph.set_num_threads, (1,)) as pool:
        map_over = map if options.processes == 1 else partial(pool.map, chunksize=_BATCH)
        for name in options.scenarios or [*SCENARIOS, "bias"]:
            if name == "bias":
                rows = (("bias", row) for row in bias_rows(40_000, most_states=7))
            else:
                rows = [SCENARIOS[name].row(partial(simulate, name, options.replicates, map_over))]
            for title, row in rows:
                tables[title].append(row)
                print(f"{title:9}{markdown(row)}", flush=True)
    for title, head in HEADS.items():
        print(f"\n{title.capitalize()}\n", markdown(head), "|---" * len(head) + "|", sep="\n")
        print(*map(markdown, tables[title]), sep="\n")


if __name__ == "__main__":
    main()
