"""The peers of the cases of regression over waves. `run_r` and `timed` are those of `bench.peers`.

binaryMM maximizes the same likelihood. geepack and multgee solve estimating equations for the same margins, so they
have no log-likelihood to show. R finds packages outside its own library through `R_LIBS`.
"""

import numpy as np

from bench.benchmarks import panel_cases
from bench.benchmarks.panel_cases import ON_VISITS, ON_WAVE

FORMULA = f"y ~ {' + '.join(ON_WAVE)}"
FROM_ZERO = "d$y <- d$y - 1"


def binary_mm(run_r):
    call = f"mm({FORMULA}, t.formula = ~1, id = id, data = d)"
    return "binaryMM", *run_r("binaryMM", panel_cases.chain_binary_data(1), FROM_ZERO, call, "fit$logLik")


def geepack(run_r):
    call = f"geeglm({FORMULA}, binomial, d, id = id, corstr = 'exchangeable')"
    frame = panel_cases.chain_binary30_data(1)
    return "geepack's exchangeable geeglm", *run_r("geepack", frame, FROM_ZERO, call, "NaN")


def multgee(run_r):
    call = f"ordLORgee({FORMULA}, data = d, id = id, repeated = wave, LORstr = 'uniform')"
    return "multgee's uniform ordLORgee", *run_r("multgee", panel_cases.chain_ordinal_data(1), "", call, "NaN")


def a_tenth_of_the_waves(timed):
    job = panel_cases.panel_job(panel_cases.long_panel_data(1, waves=5), ON_VISITS)
    return "a tenth of the waves", timed(job)[0], np.nan
