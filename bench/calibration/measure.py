"""The replicates of one scenario, and the rates that they give."""

import warnings
from functools import partial
from zlib import crc32

import numpy as np
import pandas as pd

import mphsparse as mph
from bench.calibration.scenarios import SCENARIOS

LEVEL = 0.05
OTHER_METHODS = ("box", "hotelling", "pearson")  # which need no refit, and are tried beside the default


def heard(call):
    """The result of a call, or None if it is refused; and whether it issued a `CalibrationWarning`."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = call()
        except mph.MphError:
            result = None
    return result, any(issubclass(warning.category, mph.CalibrationWarning) for warning in caught)


def rejects(pvalue):
    """One or zero; NaN without a p-value."""
    return np.nan if pvalue is None or np.isnan(pvalue) else float(pvalue <= LEVEL)


def replicate(name, under_null, number):
    """What one sample shows. Its seed depends on the scenario's name and on its number alone."""
    scenario = SCENARIOS[name]
    rng = np.random.default_rng([crc32(name.encode()), under_null, number])
    frame = scenario.draw(rng, 0.0 if under_null else scenario.effect)
    fit, _ = heard(partial(scenario.fit, frame))
    if fit is None:
        return {"failed": 1.0}
    wider = None if scenario.wider is None else heard(partial(scenario.wider, frame))[0]

    test, test_warned = heard(partial(fit.test, against=wider, seed=number))
    found = {"failed": float(test is None), "test warns": float(test_warned)}
    if test is not None:
        found |= {"test": rejects(test.pvalue), "method": test.method}
    if scenario.draws is not None:
        pvalue, warned = heard(lambda: fit.bootstrap(scenario.draws, number).pvalues["g2"])
        found |= {"test": rejects(pvalue), "test warns": float(warned), "method": "`bootstrap`"}
    for method in OTHER_METHODS:
        other, _ = heard(partial(fit.test, method, against=wider))
        found[method] = rejects(None if other is None else other.pvalue)
    found |= classical_tests(fit, wider)
    if under_null and scenario.intervals is not None:
        found |= coverage(scenario, fit if wider is None or scenario.covers_null else wider)
    return found


def classical_tests(fit, wider):
    """The tests that a user would read without `test()`, and whether reading them warns."""
    if isinstance(fit, mph.SurveyFit):
        return design_tests(fit, wider)
    if isinstance(wider, mph.TableFit | mph.StructuredFit):
        ratio, warned = heard(partial(fit.compare, wider))
        return {"g2": rejects(None if ratio is None else ratio.pvalue), "p warns": float(warned)}
    if wider is not None:
        wald, warned = heard(partial(wider.wald_test, "x"))
        return {"wald": rejects(None if wald is None else wald.pvalue), "p warns": float(warned)}
    if isinstance(fit, mph.StructuredFit):  # its G2 needs a free fit, which such a table does not have
        return {"p warns": 1.0}
    pvalue, warned = heard(lambda: fit.pvalue)
    found = {"g2": rejects(pvalue), "p warns": float(warned)}
    if hasattr(type(fit), "tests"):
        found["wald"] = rejects(heard(lambda: fit.tests.loc["wald", "pvalue"])[0])
    return found


def design_tests(fit, wider):
    """Under a design, the second-order test as it was published stands in the place of G2, and Wald's is adjusted."""
    published, warned = heard(partial(fit.test, "rao-scott-2", against=wider))
    wald, _ = heard(partial(fit.test, "adjusted-wald", against=wider))
    pvalues = {"g2": published and published.pvalue, "wald": wald and wald.pvalue}
    return {column: rejects(pvalue) for column, pvalue in pvalues.items()} | {"p warns": float(warned)}


def coverage(scenario, fit):
    """The share of the intervals that hold the truth. One that does not exist has missed."""
    found = {}
    for column, calibrated in (("plain", False), ("calibrated", True)):
        frame, warned = heard(partial(scenario.intervals, fit, calibrated))
        found[f"{column} warns"] = float(warned)
        if frame is not None and np.size(scenario.truth) in (1, len(frame)):  # a rare level may not have been chosen
            found[column] = float(((frame["lower"] <= scenario.truth) & (scenario.truth <= frame["upper"])).mean())
    return found


def simulate(name, under_null, count, map_over=map):
    """One row a replicate. `map_over` may be that of a process pool."""
    return pd.DataFrame(list(map_over(partial(replicate, name, under_null), range(count))))


def rates(replicates):
    """The mean of each column and its Monte Carlo standard error."""
    numbers = replicates.select_dtypes("number")
    return pd.DataFrame({"rate": numbers.mean(), "se": numbers.sem()}).dropna()
