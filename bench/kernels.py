"""The main kernels on one core, against what this machine allows: `python -m bench.kernels`.

The limits are measured too: the rate of streaming memory, of adding into a table in the first-level cache, and of GEMM.
"""

from functools import partial

import numba
import numpy as np

import mphsparse as mph
from bench.benchmarks import cases
from bench.benchmarks.workloads import classes, panel
from bench.timing import timed
from mphsparse.kernels import primal_dual
from mphsparse.models.compiled import compile_model
from mphsparse.runtime.threads import serial_blas


@numba.njit
def add_into(table, places, repeats):
    for _ in range(repeats):
        for place in places:
            table[place] += 1.0


def rate(job, work):
    job()
    return work / timed(job, 1.0)[0] / 1e9


def report(name, reached, limit, unit):
    print(f"{name}: {reached:.3g} of {limit:.3g} {unit}, {reached / limit:.0%}")


def main():
    rng = np.random.default_rng(0)
    arrays, square = list(rng.random((9, 4_000_000))), rng.random((1500, 1500))
    places = np.tile(rng.permutation(256), 16).astype(np.uint16)
    stream = rate(lambda: np.add(*arrays[:3]), 3 * arrays[0].nbytes)
    updates = rate(lambda: add_into(np.zeros(256), places, 1000), 1000 * len(places))
    gemm = rate(lambda: square @ square, 2 * len(square) ** 3)

    y, cost, m, w, W, dm, dz, target, c = arrays
    report(
        "cell updates",
        rate(lambda: primal_dual.aim(y, 0.1, cost, m, w, W, dm, dz, 1.0, target, c), 9 * y.nbytes),
        stream,
        "GB/s",
    )

    table = mph.Table.from_frame(panel(100_000, 100, 5))
    columns = compile_model(table, mph.marginal_homogeneity(table.names)).layout.columns(table.codes)
    groups, n = columns._packing.states.shape
    report("M m", rate(lambda: columns.margins(m[:n]), groups * n), updates, "updates/ns")
    report("M'w", rate(lambda: columns.spread(w[: columns.n_margins]), groups * n), updates, "updates/ns")
    report("M D M'", rate(lambda: columns.gram(m[:n]), groups * (groups + 1) / 2 * n), updates, "updates/ns")

    fit = mph.latent_class(classes(50_000, 30, 3, 5), 5, starts=1)
    own = fit._likelihood
    look_ups = 2 * own._packing.rows.size  # each of all the classes at once
    report("latent class E-step", rate(lambda: own.expect(fit._x), look_ups), updates, "updates/ns")

    for name, scale in ("logistic", 1.0), ("ordinal", 1.0), ("mobility", 0.1):
        fit = cases.CASES[name].job(scale)()
        flops = fit.nobs * fit.n_params * (fit.n_params + 1)  # of one triangle of X'WX
        n_informations = 1 if name == "logistic" else 2  # the expected and the observed, unless they agree
        one_pass = partial(fit._problem.sums, fit._gamma)
        report(f"regression pass, {name}", rate(one_pass, n_informations * flops), gemm, "Gflop/s")
        if name == "logistic":
            report("the same, by what it reads", rate(one_pass, 8 * fit.nobs * (fit.n_params - 1)), stream, "GB/s")


if __name__ == "__main__":
    mph.set_num_threads(1)
    with serial_blas():
        main()
