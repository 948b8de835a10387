"""The peers of the cases of survey designs. `run_r` is that of `bench.peers`. `svydesign` is not in a peer's time."""

from bench.benchmarks.cases import covariates
from bench.benchmarks.survey_cases import N_COVARIATES, survey_data

DESIGN = "s <- svydesign(~psu, strata = ~stratum, weights = ~w, data = d)"


def svyglm(run_r):
    call = f"svyglm(y ~ {covariates(N_COVARIATES)}, s, family = quasibinomial)"
    return "survey's svyglm", *run_r("survey", survey_data(1), DESIGN, call, "NaN")


def svychisq(run_r):
    return "survey's svychisq", *run_r("survey", survey_data(1), DESIGN, "svychisq(~y1 + y2, s)", "NaN")
