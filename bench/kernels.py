"""The main kernels on one core, against what this machine allows: `python -m bench.kernels`.

The limits are measured too: the rate of streaming memory, of adding into a table in the first-level cache, and of GEMM.
"""

from unittest import mock

import numba
import numpy as np

import mphsparse as mph
from bench.benchmarks import cases
from bench.benchmarks.workloads import classes, panel
from bench.timing import timed
from mphsparse.kernels import primal_dual
from mphsparse.models.compiled import compile_model
from mphsparse.regression import likelihood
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
    report(
        "latent class E-step", rate(lambda: own.expect(fit._x), 2 * 5 * own._packing.rows.size), updates, "updates/ns"
    )

    with mock.patch.object(
        likelihood.RegressionLikelihood, "chunk", autospec=True, side_effect=likelihood.RegressionLikelihood.chunk
    ) as chunk:
        cases.CASES["mobility"].job(0.1)()
    model, subjects, _, _, beta, *_ = next(
        call.args for call in chunk.call_args_list[::-1] if call.args[5] == "information"
    )
    flops = len(subjects) * len(beta) * (len(beta) + 1)  # of one triangle of X'WX
    report("regression pass", rate(lambda: likelihood.sums_of(subjects, model, beta, 0.0), 2 * flops), gemm, "Gflop/s")


if __name__ == "__main__":
    mph.set_num_threads(1)
    with serial_blas():
        main()
