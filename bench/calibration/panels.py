"""Size, coverage and bias of regression over waves: `python -m bench.calibration.panels [scenario ...]`.

It prints the Markdown tables of docs/panel-regression.md. The answers are cuts of a normal score, which is the sum of a
person's own trait and of AR(1) noise. So they form no chain of any order, and no model here is the true one.
"""

import argparse
from dataclasses import dataclass
from functools import partial
from zlib import crc32

import numpy as np
import pandas as pd
from scipy.special import logit, ndtr

import mphsparse as mph
from bench.benchmarks.workloads import dropouts, panel
from bench.calibration.measure import heard, rates, rejects

WAVES = 6
SLOPES = {"time": 0.5, "age": 0.4, "arm": 0.0, "time:arm": 0.0}
KEYS = {"subject": "id", "time": "wave"}
RHO = 0.5  # of the noise
TRAIT = 0.4  # the person's share of the variance
SKIP = 0.1  # the chance of missing a wave, where answers are missing completely at random
LEAVE = 0.07  # and that of leaving, at each wave


@dataclass(frozen=True)
class Design:
    """A panel whose margins follow proportional odds with the `SLOPES`."""

    n: int
    levels: int
    complete: bool
    replicates: int = 500

    @property
    def title(self):
        return f"{self.levels} levels, n = {self.n:,}, {'complete' if self.complete else 'MCAR'}"

    def draw(self, rng):
        noise = rng.standard_normal((self.n, WAVES))
        for wave in range(1, WAVES):
            noise[:, wave] = RHO * noise[:, wave - 1] + np.sqrt(1 - RHO**2) * noise[:, wave]
        normal = np.sqrt(TRAIT) * rng.standard_normal((self.n, 1)) + np.sqrt(1 - TRAIT) * noise
        time = np.linspace(-0.5, 0.5, WAVES)
        age = rng.standard_normal((self.n, 1))
        score = logit(ndtr(normal)) + SLOPES["time"] * time + SLOPES["age"] * age
        y = np.searchsorted(logit(np.arange(1, self.levels) / self.levels), score).astype(float)
        if not self.complete:
            gone = np.logical_or.accumulate(rng.random((self.n, WAVES - 1)) < LEAVE, axis=1)
            y[:, 1:][gone | (rng.random(gone.shape) < SKIP)] = np.nan
        ids = np.arange(self.n)[:, None]
        columns = {"id": ids, "wave": np.arange(WAVES), "time": time, "age": age, "arm": ids % 2, "y": y}
        return pd.DataFrame({name: np.broadcast_to(value, y.shape).ravel() for name, value in columns.items()})


DESIGNS = {
    "binary30": Design(30, 2, complete=True),
    "binary30_mcar": Design(30, 2, complete=False),
    "ordinal30_mcar": Design(30, 4, complete=False),
    "ordinal100_mcar": Design(100, 4, complete=False, replicates=300),
    "binary1000_mcar": Design(1000, 2, complete=False),
    "ordinal1000": Design(1000, 4, complete=True),
    "ordinal1000_mcar": Design(1000, 4, complete=False, replicates=300),
}
SIZE_COLUMNS = ["observed", "wald", "against", "margins", "plain", "calibrated", "check"]
SIZE_HEAD = [
    "panel",
    "Wald, observed information",
    "`wald_test`",
    "`test(against=)`, 2 df",
    "`test()`",
    "plain intervals",
    "calibrated",
    "check finds dependence",
]


def pvalue_of(call):
    test, _ = heard(call)
    return None if test is None else test.pvalue


def replicate(name, number):
    """What one sample shows under a first-order chain. The slopes of `arm` are zero."""
    frame = DESIGNS[name].draw(np.random.default_rng([crc32(name.encode()), number]))
    fit, _ = heard(partial(mph.regress_panel, frame, "y ~ time * arm + age", **KEYS))
    narrow, _ = heard(partial(mph.regress_panel, frame, "y ~ time + age", **KEYS))
    if fit is None or narrow is None:
        return {"failed": 1.0}
    found = {
        "failed": 0.0,
        "observed": rejects(pvalue_of(partial(fit.with_covariance("observed").wald_test, "arm"))),
        "wald": rejects(pvalue_of(partial(fit.wald_test, "arm"))),
        "against": rejects(pvalue_of(partial(narrow.test, against=fit))),
        "margins": rejects(pvalue_of(fit.test)),
        "check": float("Try" in fit.notes.get("dependence", "")),
    }
    truth = pd.Series({name: SLOPES[term] for name in fit.params.index if (term := name.partition(":")[2]) in SLOPES})
    for column, calibrated in ("plain", False), ("calibrated", True):
        ends, _ = heard(partial(fit.conf_int, calibrated=calibrated))
        found[column] = float(truth.between(*ends.loc[truth.index].to_numpy().T).mean())
    return found


def simulate(name, count):
    """One row a replicate."""
    return pd.DataFrame([replicate(name, number) for number in range(count)])


def size_row(name, most):
    found = rates(simulate(name, min(most, DESIGNS[name].replicates)))["rate"]
    failures = f" ({found['failed']:.1%} not fitted)" if found["failed"] else ""
    return [DESIGNS[name].title + failures, *(f"{found[column]:.3f}" for column in SIZE_COLUMNS)]


# Dropout that depends on the last answer


@dataclass(frozen=True)
class Attrition:
    """The last wave's mean answer, when those who last gave the top answer are four times as likely to leave."""

    waves: int
    levels: int
    trait: float
    n: int = 4000
    replicates: int = 5

    @property
    def title(self):
        return f"{self.levels} levels, {self.waves} waves, trait {self.trait:g}"


ATTRITIONS = {
    "dropout20": Attrition(20, 3, 0.5),
    "dropout8": Attrition(8, 5, 0.5),
    "dropout_binary": Attrition(12, 2, 0.5),
    "dropout_no_trait": Attrition(12, 3, 0.0, replicates=20),
}
MODELS = {
    "independence": {"order": 0},
    "order 1": {"order": 1},
    "order 2": {"order": 2},
    "order 1, person effect": {"person_effect": True},
}
BIAS_HEAD = ["panel", "complete cases", *MODELS, "the model that `summary()` leads to"]


def last_mean(fit):
    margins = fit.wave_margins()["estimate"].unstack()
    return float(margins.iloc[-1] @ margins.columns)


def errors(attrition, number):
    """Of each estimate, from the sample's own mean before anybody left. The waves have free slopes."""
    whole = panel(attrition.n, attrition.waves, attrition.levels, seed=number, drift=0.1, trait=attrition.trait)
    wide = dropouts(whole, seed=1000 + number, skip=0).set_axis(range(attrition.waves), axis=1)
    long = wide.reset_index(names="id").melt("id", var_name="wave", value_name="y").astype({"wave": int})
    fit_of = partial(mph.regress_panel, long, "y ~ C(wave)", **KEYS)
    fits = {title: heard(partial(fit_of, **options))[0] for title, options in MODELS.items()}
    means = {"complete cases": wide.dropna().iloc[:, -1].mean()} | {
        title: last_mean(fit) for title, fit in fits.items()
    }

    advice = fits["order 1"].notes["dependence"]
    advised = "order 1, person effect" if "person_effect" in advice else "order 2" if "order=2" in advice else "order 1"
    return pd.Series({**means, "advised": means[advised]}) - whole.iloc[:, -1].mean()


def bias_row(name, most):
    attrition = ATTRITIONS[name]
    found = rates(pd.DataFrame([errors(attrition, number) for number in range(min(most, attrition.replicates))]))
    return [attrition.title, *(f"{bias:.3f} ± {se:.3f}" for bias, se in found.to_numpy())]


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m bench.calibration.panels", description=__doc__)
    parser.add_argument("scenarios", nargs="*", help=f"by default all: {', '.join([*DESIGNS, *ATTRITIONS])}")
    parser.add_argument("--replicates", type=int, default=10**9, help="at most so many for each")
    options = parser.parse_args(arguments)
    unknown = set(options.scenarios) - {*DESIGNS, *ATTRITIONS}
    if unknown:
        parser.error(f"there is no scenario {', '.join(sorted(unknown))}")
    for head, scenarios, row_of in (SIZE_HEAD, DESIGNS, size_row), (BIAS_HEAD, ATTRITIONS, bias_row):
        chosen = [name for name in scenarios if name in (options.scenarios or scenarios)]
        if chosen:
            print(f"\n| {' | '.join(head)} |\n{'|---' * len(head)}|")
        for name in chosen:
            print(f"| {' | '.join(row_of(name, options.replicates))} |", flush=True)


if __name__ == "__main__":
    main()
