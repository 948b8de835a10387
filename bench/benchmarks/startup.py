"""What a newcomer waits for."""

import os
import statistics
import subprocess
import sys
import tempfile
import time


def first_and_second_run(repeats=3):
    """The median wall times of `python -m mphsparse` on an empty cache of kernels, and on the cache that it leaves."""

    def seconds(cache):
        start = time.perf_counter()
        environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
        subprocess.run([sys.executable, "-m", "mphsparse"], env=environment, capture_output=True, check=True)
        return time.perf_counter() - start

    pairs = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as cache:
            pairs.append((seconds(cache), seconds(cache)))
    return tuple(statistics.median(times) for times in zip(*pairs, strict=True))
