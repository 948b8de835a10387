"""Time the cases of regression over waves beside their peers: `python -m bench.panel_peers [case ...]`.

binaryMM maximizes the same likelihood. geepack and multgee solve estimating equations for the same margins, so they
have no log-likelihood to show. R finds packages outside its own library through `R_LIBS`.
"""

import sys

import numpy as np

from bench import peers
from bench.benchmarks import panel_cases
from bench.benchmarks.panel_cases import ON_VISITS, ON_WAVE

FORMULA = f"y ~ {' + '.join(ON_WAVE)}"
FROM_ZERO = "d$y <- d$y - 1"


def binary_mm():
    call = f"mm({FORMULA}, t.formula = ~1, id = id, data = d)"
    return "binaryMM", *peers.run_r("binaryMM", panel_cases.chain_binary_data(1), FROM_ZERO, call, "fit$logLik")


def geepack():
    call = f"geeglm({FORMULA}, binomial, d, id = id, corstr = 'exchangeable')"
    frame = panel_cases.chain_binary30_data(1)
    return "geepack's exchangeable geeglm", *peers.run_r("geepack", frame, FROM_ZERO, call, "NaN")


def multgee():
    call = f"ordLORgee({FORMULA}, data = d, id = id, repeated = wave, LORstr = 'uniform')"
    return "multgee's uniform ordLORgee", *peers.run_r("multgee", panel_cases.chain_ordinal_data(1), "", call, "NaN")


def a_tenth_of_the_waves():
    job = panel_cases.panel_job(panel_cases.long_panel_data(1, waves=5), ON_VISITS)
    return "a tenth of the waves", peers.timed(job)[0], np.nan


PEERS = {
    "chain_binary": [binary_mm],
    "chain_binary30": [geepack],
    "chain_ordinal": [multgee],
    "long_panel": [lambda: peers.a_tenth("long_panel"), a_tenth_of_the_waves],
}

if __name__ == "__main__":
    peers.PEERS.update(PEERS)
    sys.exit(peers.main(sys.argv[1:] or PEERS))
