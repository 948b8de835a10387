"""Time a case on an earlier commit, beside the work tree: `python -m bench.release [--commit C] case ...`.

The commit's package is unpacked under `.asv/`, where its compiled kernels stay. It runs in a process of its own, on the
work tree's cases and checks.
"""

import argparse
import io
import os
import subprocess
import sys
import tarfile
from pathlib import Path

from bench.installed import NotInstalled

RELEASE = "3569c58"
_ROOT = Path(__file__).resolve().parents[1]

# The current folder comes first on the path, so a script imports the unpacked package.
_ON_THE_COMMIT = "import os, mphsparse; assert os.path.samefile(os.path.dirname(mphsparse.__path__[0]), os.curdir)"


def _git(*arguments):
    try:
        return subprocess.run(["git", *arguments], cwd=_ROOT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        raise NotInstalled(f"`git {' '.join(arguments)}` fails in this checkout") from None


def unpacked(commit):
    """The folder that holds the package of that commit."""
    folder = _ROOT / ".asv" / "commits" / _git("rev-parse", "--verify", f"{commit}^{{commit}}").decode().strip()
    if not (folder / "mphsparse").exists():
        with tarfile.open(fileobj=io.BytesIO(_git("archive", commit, "mphsparse"))) as archive:
            archive.extractall(folder)
    return folder


def output_of(script, commit):
    """What some Python prints, with the package of that commit."""
    command = [sys.executable, "-c", f"{_ON_THE_COMMIT}; {script}"]
    environment = {**os.environ, "PYTHONPATH": str(_ROOT)}
    return subprocess.run(command, cwd=unpacked(commit), env=environment, stdout=subprocess.PIPE, check=True).stdout


def on_commit(name, commit=RELEASE):
    """As a peer: its label, its seconds and its answer."""
    script = f"from bench.timing import *; seconds, fit = warm_and_timed({name!r}); print(seconds, value_of(fit))"
    seconds, answer = map(float, output_of(script, commit).split()[-2:])
    return f"mphsparse at {commit}", seconds, answer


def main(arguments=None):
    from bench import peers

    parser = argparse.ArgumentParser(prog="python -m bench.release", description=__doc__)
    parser.add_argument("cases", nargs="+")
    parser.add_argument("--commit", default=RELEASE)
    options = parser.parse_args(arguments)
    return peers.main(
        options.cases, {name: [lambda own=name: on_commit(own, options.commit)] for name in options.cases}
    )


if __name__ == "__main__":
    sys.exit(main())
