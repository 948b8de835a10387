"""The benchmark cases of regression over waves. Importing this module adds them to `cases.CASES`."""

from functools import partial

import numpy as np

import mphsparse as mph

from .cases import case, loglik_is, on_data
from .panel_checks import is_the_chain_maximum
from .workloads import subjects, visits

ON_WAVE = ["wave", "x1", "x2", "x3"]
ON_VISITS = ["time", "arm", "age", "dose", "time:arm"]
NAMES = ["chain_binary", "chain_binary30", "chain_ordinal", "long_panel"]


def made_long(n, waves, levels):
    """`subjects` with three covariates, and its responses as the waves 1, 2, ..."""
    wide = subjects(n, waves, levels, 3)
    long = wide[["x1", "x2", "x3"]].iloc[np.arange(n).repeat(waves)].reset_index(names="id")
    return long.assign(wave=np.tile(np.arange(1, waves + 1), n), y=wide.filter(regex="^y").to_numpy().ravel())


def panel_job(frame, covariates):
    def run():
        fit = mph.regress_panel(frame, f"y ~ {' + '.join(covariates)}", subject="id", time="wave")
        _ = fit.bse
        return fit

    return run


def chain_maximum(data, covariates):
    return on_data(partial(is_the_chain_maximum, covariates=covariates), data)


def chain_binary_data(scale):
    return made_long(round(5000 * scale), 10, 2)


@case(chain_maximum(chain_binary_data, ON_WAVE), loglik_is(-33741.9404))
def chain_binary(scale):
    return panel_job(chain_binary_data(scale), ON_WAVE)


def chain_binary30_data(scale):
    return made_long(round(30_000 * scale), 10, 2)


@case(chain_maximum(chain_binary30_data, ON_WAVE))
def chain_binary30(scale):
    return panel_job(chain_binary30_data(scale), ON_WAVE)


def chain_ordinal_data(scale):
    return made_long(round(5000 * scale), 5, 4)


@case(chain_maximum(chain_ordinal_data, ON_WAVE))
def chain_ordinal(scale):
    return panel_job(chain_ordinal_data(scale), ON_WAVE)


def long_panel_data(scale, waves=50):
    return visits(round(100_000 * scale), waves, 5)


@case(chain_maximum(long_panel_data, ON_VISITS))
def long_panel(scale):
    return panel_job(long_panel_data(scale), ON_VISITS)
