"""Progress, interruption, threads and forks."""

import io
import math
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from threadpoolctl import threadpool_info

import mphsparse as mph
from bench.benchmarks.workloads import panel
from mphsparse import __main__
from mphsparse.runtime import progress
from mphsparse.runtime import threads as pool


def large_g2(seed=1):
    table = mph.Table.from_frame(panel(20_000, 30, 3, seed))
    return mph.fit(table, mph.marginal_homogeneity(table.names)).g2


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(("stream", "shown"), [(Terminal, True), (io.StringIO, False)])
def test_the_progress_bar_is_for_terminals(monkeypatch, vision, stream, shown):
    monkeypatch.setattr(progress, "_DELAY", 0.0)
    monkeypatch.setattr(sys, "stderr", stream())
    mph.fit(vision, mph.marginal_homogeneity(vision.names))
    assert ("fit" in sys.stderr.getvalue()) == shown


def test_ctrl_c_ends_a_fit():
    script = (
        "import itertools, mphsparse as mph\n"
        "table = mph.Table.from_frame(mph.datasets.simulated_panel(1000, 30, 2))\n"
        "model = mph.equal([mph.log_odds_ratios(*pair) for pair in itertools.combinations(table.names, 2)])\n"
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "mph.fit(table, model, progress=True)\n"
    )
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE) as process:
        process.stderr.read(1)  # the bar has appeared
        process.send_signal(signal.SIGINT)
        assert b"KeyboardInterrupt" in process.stderr.read()


def test_fits_in_several_threads():
    with ThreadPoolExecutor(3) as workers:
        assert list(workers.map(large_g2, range(3))) == [large_g2(seed) for seed in range(3)]


def test_a_fit_after_a_fork():
    before = large_g2()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # Python 3.12 warns of a fork with threads
        with multiprocessing.get_context("fork").Pool(1) as workers:
            assert workers.apply_async(large_g2).get(120) == before


def test_the_readme_command(capsys):
    __main__.main()
    printed = capsys.readouterr().out
    assert "200.6365" in printed
    assert "mean(y_7)" in printed


def python(script, **options):
    return subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True, **options).stdout


def test_a_fit_from_an_install_with_no_writable_folder(tmp_path):
    """A file stands where each cache folder would be made, which stops root too."""
    package = shutil.copytree(
        Path(mph.__file__).parent, tmp_path / "mphsparse", ignore=shutil.ignore_patterns("__pycache__")
    )
    (package / "kernels" / "__pycache__").touch()
    (tmp_path / "home").touch()
    environment = {"HOME": str(tmp_path / "home"), "PYTHONDONTWRITEBYTECODE": "1"}
    script = "import mphsparse as mph; print(mph.__file__, mph.latent_class({'a': [1, 2]}, 1).loglik)"
    file, loglik = python(script, cwd=tmp_path, env=environment).split()
    assert (Path(file).parent, float(loglik)) == (package, pytest.approx(-2 * math.log(2)))
    assert not list(tmp_path.rglob("*.nbi"))


def test_requests_beyond_a_memory_cap_are_refused():
    script = """
import itertools, resource, mphsparse as mph
resource.setrlimit(resource.RLIMIT_AS, (3 * 2**30, 3 * 2**30))
frame = mph.datasets.simulated_panel(300, 17, 3)
table, names = mph.Table.from_frame(frame), list(frame)
for request in (
    lambda: mph.fit(table, mph.loglinear(" + ".join(names)), route="listed"),
    lambda: mph.marginal_matrix(table.shape, [[0], [1]]),
    lambda: mph.fit(table, mph.zero(mph.interaction(*names))),
    lambda: mph.fit(table, mph.marginal_homogeneity(names), method="regression"),
    lambda: mph.fit(table, mph.saturated(), latent={"U": 2}),
    lambda: mph.fit(table, mph.partly_classified(table)),
    lambda: mph.fit(table.margin(names[:9]), mph.saturated()).cov("fitted"),
    lambda: mph.latent_class(table, 10**6),
    lambda: mph.regress(frame, {mph.logits(name): "1" for name in names}),
):
    try:
        request()
    except mph.TooLargeError:
        print("refused")
"""
    assert (
        python(script, env={**os.environ, "OPENBLAS_NUM_THREADS": "1", "MPHSPARSE_NUM_THREADS": "1"}).split()
        == ["refused"] * 9
    )


def test_importing_leaves_the_heavy_libraries_alone():
    loaded = python("import sys, mphsparse; print(*sys.modules)").split()
    assert "mphsparse" in loaded
    assert not {
        "formulaic",
        "matplotlib",
        "dask",
        "narwhals",
        "tqdm",
        "scipy.optimize",
        "scipy.stats",
        "sksparse",
    } & set(loaded)


def test_tasks_keep_their_order_nest_and_raise(threads):
    threads(3)
    assert pool.run(lambda n: sum(pool.run(abs, range(n), 1e9)), range(50), 1e9) == [
        n * (n - 1) // 2 for n in range(50)
    ]
    with pytest.raises(ZeroDivisionError):
        pool.run(lambda n: 1 / n, range(-20, 20), 1e9)


def test_blas_is_limited_from_any_thread_and_restored():
    def counts():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    def limited():
        with pool.serial_blas():
            return counts()

    before = counts()
    with ThreadPoolExecutor(1) as worker:
        assert [limited(), worker.submit(limited).result(), limited(), counts()] == [{1}, {1}, {1}, before]
