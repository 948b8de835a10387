"""Time each case beside its peer, in one run: `python -m bench.peers [case ...]`.

A peer that is not installed is reported and skipped. A peer's time covers its fitting call alone, not building its
matrices or starting R. Ours is the median of several runs, with compiled kernels loaded. The exit status is 1
if any answer of ours is wrong.
"""

import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
import scipy.sparse as sp

import mphsparse as mph
from bench import latent_markov_peers, panel_peers, release, survey_peers, tuned_peers
from bench.benchmarks import cases, tuned_cases
from bench.benchmarks.workloads import classes, panel, subjects
from bench.installed import NotInstalled
from bench.timing import WrongAnswer, timed, timed_case, value_of, warm_and_timed
from mphsparse.linalg.cholesky import SparseFactor, cholmod_module
from mphsparse.linalg.margin_operator import SparseColumns
from mphsparse.quantities.margin_layout import Layout
from mphsparse.runtime.threads import serial_blas


def run_r(package, frame, prepare, call, answer, repeats=1):
    """The median seconds of an R call on the data frame `d`, and the value of `answer` on its result `fit`."""
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", f"library({package})"], capture_output=True).returncode
    ):
        raise NotInstalled(f"the R package {package} is not installed")
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(Path(folder) / "d.csv", index=False)
        script = f"""
            suppressMessages(library({package})); d <- read.csv("d.csv"); {prepare}
            seconds <- c(); for (i in 1:{repeats}) seconds[i] <- system.time(fit <- {call})[["elapsed"]]
            cat("\\n", median(seconds), format({answer}, digits = 12))"""
        (Path(folder) / "run.R").write_text(script)
        output = subprocess.run(["Rscript", "run.R"], cwd=folder, capture_output=True, text=True, check=True).stdout
    return [float(word) for word in output.split()[-2:]]


@cache
def cmm(name):
    """cmm on all the cells of `body`, for 150 iterations; or on the observed cells alone of `panel20`."""
    if name == "panel20":
        frame, repeats, steps = panel(2000, 20, 5, drift=0.1).value_counts().reset_index(), 5, 1000
        prepare = "y <- d$count; at <- do.call(rbind, lapply(d[1:20], function(v) outer(1:5, v, '==') * 1))"
    else:
        frame, repeats, steps = cases.body_frame(), 1, 150
        margins = "as.list(1:7)" if name == "body" else "lapply(1:6, function(j) c(j, j + 1))"
        prepare = f"""y <- as.vector(xtabs(count ~ ., d[c(7:1, 8)])); at <- MarginalMatrix(1:7, {margins}, rep(5, 7))"""
    if name == "body_pairs":
        prepare += "; bt <- diff(diag(6)) %x% diff(diag(5)) %x% diff(diag(5))"
    else:
        prepare += "; bt <- diff(diag(nrow(at) / 5)) %x% diag(5)[1:4, ]"
    link, step = ("log", 0.3) if name == "body_pairs" else ("identity", 1)
    call = f"""MarginalModelFit(y, list(bt, "{link}", at), MaxSteps = {steps}, MaxError = 1e-6, MaxStepSize = {step},
        ShowSummary = FALSE, ShowProgress = FALSE)"""
    seconds, g2 = run_r("cmm", frame, prepare, call, "fit$LogLikelihoodRatio", repeats)
    return f"cmm, {'observed cells only' if name == 'panel20' else '150 iterations'}", seconds, g2


def count_factorizations(job):
    """How many sparse factorizations one run of a job makes."""
    with mock.patch.object(SparseFactor, "factorize", autospec=True, side_effect=SparseFactor.factorize) as factorize:
        job()
    return factorize.call_count


def bare_cholmod(scale=1.0):
    """One analysis of the system of `grid`, and as many factorizations as the fit makes."""
    if cholmod_module() is None:
        raise NotInstalled("scikit-sparse is not installed")
    factorizations = count_factorizations(cases.CASES["grid"].job(scale))
    counts, C = cases.grid_data(scale)
    N = sp.csc_matrix(C @ sp.diags_array(1 / counts.ravel()) @ C.T)

    def job():
        factor = cholmod_module().analyze(N)
        for _ in range(factorizations):
            factor.cholesky_inplace(N)

    with serial_blas():
        return f"CHOLMOD: one analysis, {factorizations} factorizations", timed(job, 6.0)[0], np.nan


class ScipyColumns(SparseColumns):
    """M as a SciPy matrix, with SciPy's products in place of the kernels."""

    def __init__(self, columns):
        super().__init__(columns.entries())
        self.transposed = columns.entries().to_scipy()
        self.M = self.transposed.T.tocsr()

    def margins(self, m):
        return self.M @ m

    def spread(self, w):
        return self.transposed @ w

    def gram(self, weights):
        return (self.M @ sp.diags_array(weights) @ self.transposed).toarray()


def on_scipy_products():
    columns = Layout.columns
    with mock.patch.object(Layout, "columns", lambda *arguments: ScipyColumns(columns(*arguments))):
        seconds, fit = timed_case("panel100")
    return "the same iteration on scipy.sparse products", seconds, fit.g2


def a_tenth(name):
    return "a tenth of the size", timed_case(name, 0.1)[0], np.nan


def vgam():
    call = f"vglm(cbind(y1, y2) ~ {cases.covariates(5)}, binom2.or(zero = NULL), data = d)"
    return "VGAM binom2.or", *run_r("VGAM", subjects(100_000, 2, 2, 5), "d[6:7] <- d[6:7] - 1", call, "logLik(fit)")


def loglin():
    prepare, call = (
        "y <- table(d); terms <- combn(12, 2, simplify = FALSE)",
        "loglin(y, terms, eps = 0.01, iter = 1000, print = FALSE)",
    )
    return "R's loglin", *run_r("stats", panel(2000, 20, 3).iloc[:, :12], prepare, call, "fit$lrt")


def polca():
    prepare = "set.seed(1); f <- as.formula(paste0('cbind(', paste(names(d), collapse = ','), ') ~ 1'))"
    return "poLCA", *run_r(
        "poLCA", classes(50_000, 30, 3, 5), prepare, "poLCA(f, d, 5, verbose = FALSE, tol = 1e-6)", "fit$llik"
    )


def on_one_thread(name):
    mph.set_num_threads(1)
    try:
        return "one thread", timed_case(name, budget=6.0)[0], np.nan
    finally:
        mph.set_num_threads(None)


PEERS = {
    "body": [lambda: cmm("body")],
    "body_matrix": [lambda: cmm("body")],
    "body_pairs": [lambda: cmm("body_pairs")],
    "grid": [bare_cholmod],
    "strata": [lambda: a_tenth("strata")],
    "panel20": [lambda: cmm("panel20")],
    "panel100": [on_scipy_products],
    "loglinear": [loglin],
    "pairs24": [lambda: release.on_commit("pairs24")],
    "classes": [lambda: tuned_peers.stepmix(cases.classes_data(1), timed), polca],
    "classes20": [lambda: release.on_commit("classes20")],
    "classes77": [lambda: tuned_peers.stepmix(tuned_cases.classes77_data(1), timed)],
    "logistic": [lambda: tuned_peers.scikit_learn(timed), lambda: tuned_peers.glum(timed)],
    "ordinal": [lambda: tuned_peers.clm(run_r)],
    "binary8": [lambda: release.on_commit("binary8")],
    "bivariate": [vgam],
    "mobility": [lambda: a_tenth("mobility"), lambda: on_one_thread("mobility")],
    "chain_binary": [lambda: panel_peers.binary_mm(run_r)],
    "chain_binary30": [lambda: panel_peers.geepack(run_r)],
    "chain_ordinal": [lambda: panel_peers.multgee(run_r)],
    "long_panel": [lambda: a_tenth("long_panel"), lambda: panel_peers.a_tenth_of_the_waves(timed)],
    "chain_table": [lambda: ("panel100", timed_case("panel100", budget=3.0)[0], np.nan)],
    "latent_markov": [lambda: latent_markov_peers.lmest(run_r)],
    "survey_logistic": [lambda: survey_peers.svyglm(run_r)],
    "survey_independence": [lambda: survey_peers.svychisq(run_r)],
}


def compare(name, peers):
    """Print the times of a case and its peers. A wrong answer is not timed against them."""
    seconds, fit = warm_and_timed(name)
    what = "G2" if isinstance(fit, mph.TableFit) else "log-likelihood"
    print(f"{name}: {seconds:.4g} s, {fit.n_iter} iterations, {what} {value_of(fit):.6f} (right)", flush=True)
    for peer in peers:
        try:
            label, other, answer = peer()
        except NotInstalled as reason:
            print(f"    a peer is skipped, as {reason}")
            continue
        ratio = f"{other / seconds:.4g}x ours" if other > seconds else f"ours is {seconds / other:.3g}x"
        print(
            f"    {label}: {other:.4g} s, {ratio}" + ("" if np.isnan(answer) else f", {what} {answer:.6f}"), flush=True
        )


def main(names, peers=PEERS):
    """Compare the cases, and return the exit status."""
    unknown = [name for name in names if name not in cases.CASES]
    if unknown:
        print(f"There is no case {', '.join(unknown)}. The cases are {', '.join(cases.CASES)}.")
        return 2
    status = 0
    for name in names:
        try:
            compare(name, peers.get(name, []))
        except cases.DataMissing as reason:
            print(f"    {name}: skipped, as {reason}")
        except WrongAnswer as what:
            print(f"{what}: WRONG")
            status = 1
    return status


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or cases.CASES))
