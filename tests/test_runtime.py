"""Progress, interruption, threads and forks."""

import io
import multiprocessing
import signal
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

import mphsparse as mph
from bench.benchmarks import cases
from bench.benchmarks.workloads import panel
from mphsparse import __main__, progress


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
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(large_g2, range(3))) == [large_g2(seed) for seed in range(3)]


def test_a_fit_after_a_fork():
    before = large_g2()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # Python 3.12 warns of a fork with threads
        with multiprocessing.get_context("fork").Pool(1) as pool:
            assert pool.apply_async(large_g2).get(120) == before


def test_the_readme_command(capsys):
    __main__.main()
    assert "200.6365" in capsys.readouterr().out


@pytest.mark.parametrize("name", cases.CASES)
def test_each_benchmark_runs_at_a_small_size(name):
    try:
        job = cases.CASES[name].job(0.03)
    except NotImplementedError as reason:
        pytest.skip(str(reason))
    assert job().converged
