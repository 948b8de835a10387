"""Ctrl-C during a long call, and fits at the end of a program."""

import signal
import subprocess
import sys
import threading

import numpy as np
import pytest

from mphsparse.runtime import threads as pool
from mphsparse.runtime import workers

PATIENCE = 60  # seconds; only so that a fault fails a test rather than hang it


@pytest.fixture
def press_ctrl_c():
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
    signal.signal(signal.SIGINT, previous)


def python(script):
    return subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=10 * PATIENCE)


def test_only_a_long_call_leaves_the_main_thread():
    assert workers.interruptibly(1000, threading.current_thread) is threading.main_thread()
    assert workers.interruptibly(1e12, threading.current_thread) is not threading.main_thread()


def test_a_long_call_keeps_its_errors_and_the_error_state():
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        workers.interruptibly(1e12, np.log, np.zeros(1))


@pytest.mark.parametrize("n_threads", [1, 2])
def test_ctrl_c_does_not_wait_for_a_long_task_and_ends_it_at_its_next_step(press_ctrl_c, threads, n_threads):
    threads(n_threads)
    together = threading.Barrier(n_threads, action=press_ctrl_c, timeout=PATIENCE)
    answered = threading.Event()
    ended = threading.Semaphore(0)
    steps = []

    def task(_):
        try:
            together.wait()
            steps.append(answered.wait(PATIENCE))
            pool.run(steps.append, ["a further step"], 0)
        finally:
            ended.release()

    with pytest.raises(KeyboardInterrupt):
        pool.run(task, range(5), 1e12)
    assert pool.run(abs, [-1, -2], 1e12) == [1, 2]  # the abandoned tasks hold up nothing
    answered.set()
    assert all(ended.acquire(timeout=PATIENCE) for _ in range(n_threads))
    assert steps == [True] * n_threads


def test_the_caller_does_the_work_where_no_thread_can_start(monkeypatch, threads):
    def refuse(_):
        raise RuntimeError("can't create new thread at interpreter shutdown")

    threads(3)
    monkeypatch.setattr(workers, "_pool", workers._Pool())
    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert pool.run(abs, [-1, -2, -3], 1e12) == [1, 2, 3]


INTERRUPTED = """
import signal, threading, time
from mphsparse.runtime.workers import interruptibly
signal.signal(signal.SIGINT, signal.default_int_handler)
def call(seconds):
    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
    time.sleep(seconds)
    print("finished")
"""


def test_ctrl_c_ends_a_script_without_waiting():
    ended = python(INTERRUPTED + f"interruptibly(1e12, call, {PATIENCE})")
    assert (ended.returncode, ended.stdout) == (-signal.SIGINT, "")


def test_a_normal_exit_waits_for_the_abandoned_call():
    ended = python(INTERRUPTED + "try: interruptibly(1e12, call, 1)\nexcept KeyboardInterrupt: pass")
    assert (ended.returncode, ended.stdout) == (0, "finished\n")


def test_fits_after_the_main_thread_and_at_exit():
    ended = python("""
import atexit, threading, mphsparse as mph
mph.set_num_threads(2)
frame = mph.datasets.simulated_panel(30_000, 24, 3)
def fit():
    print(mph.fit(mph.Table.from_frame(frame), mph.marginal_homogeneity(list(frame))).df)
atexit.register(fit)
threading.Thread(target=lambda: (threading.main_thread().join(), fit())).start()
""")
    assert (ended.stdout.split(), ended.stderr) == ([str(23 * 2)] * 2, "")
