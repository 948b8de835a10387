"""The cache of machine code, and running without the compiler."""

import ast
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import mphsparse as mph

PACKAGE = Path(mph.__file__).parent


def python(script, cwd=None, **variables):
    command = [sys.executable, "-W", "error", "-c", script]
    ended = subprocess.run(command, capture_output=True, text=True, cwd=cwd, env={**os.environ, **variables})
    assert ended.returncode == 0, ended.stderr
    return json.loads(ended.stdout)


def test_a_change_in_another_file_renews_the_machine_code(tmp_path):
    kernels = shutil.copytree(PACKAGE, tmp_path / "mphsparse", ignore=shutil.ignore_patterns("__pycache__")) / "kernels"
    header = "from mphsparse.kernels.jit import kernel\n"
    (kernels / "outer.py").write_text(
        header + "from .inner import SHIFT, helper\n@kernel\ndef outer(x):\n    return helper(x) + SHIFT\n"
    )

    def value_and_hits(factor, shift):
        (kernels / "inner.py").write_text(
            header + f"SHIFT = {shift}\n@kernel\ndef helper(x):\n    return {factor} * x\n"
        )
        script = "from mphsparse.kernels.outer import outer; print([outer(10), len(outer.stats.cache_hits)])"
        return python(script, tmp_path, PYTHONDONTWRITEBYTECODE="1", NUMBA_CACHE_DIR=str(tmp_path / "cache"))

    assert value_and_hits(2, 1) == [21, 0]
    assert value_and_hits(2, 1) == [21, 1]
    assert value_and_hits(3, 1) == [31, 0]
    assert value_and_hits(3, 5) == [35, 0]
    assert len(list(tmp_path.rglob("outer.outer*.nbc"))) == 1


def test_kernels_take_nothing_from_outside_the_key_of_their_cache():
    outside = set()
    for file in (PACKAGE / "kernels").glob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom | ast.Import):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                outside |= {prefix + alias.name for alias in node.names}
    outside = {name for name in outside if name.startswith("mphsparse") and not name.startswith("mphsparse.kernels")}
    assert outside == {f"mphsparse.runtime.arrays.{annotation}" for annotation in ("Bools", "Floats", "Ints")}


def test_every_family_runs_without_the_compiler():
    script = """
import numpy as np, mphsparse as mph
frame = mph.datasets.simulated_panel(150, 4, 2)
a, b, *_ = names = list(frame)
frame["x"] = np.linspace(-1, 1, 150)
square = mph.fit([[20, 5], [8, 30]], mph.marginal_homogeneity([0, 1]))
wide = mph.Table.from_frame(mph.datasets.simulated_panel(60, 14, 2))
panel = mph.fit(wide, mph.marginal_homogeneity(wide.names))
classes = mph.latent_class(frame[names], 2, starts=2)
model = {mph.logits(a): "x", mph.logits(b): "x", mph.log_odds_ratios(a, b): "1"}
regression = mph.regress(frame, model)
lasso = mph.regress(frame, model, penalty=mph.Lasso(0.5))
logistic = mph.regress(frame, {mph.logits(a): "x"})
found = [*logistic.bse, square.g2, panel.g2, classes.loglik, np.nansum(classes.bse), *regression.bse, *lasso.params]
print([float(number) for number in found])
"""
    script = "import warnings, mphsparse; warnings.simplefilter('ignore', mphsparse.MphWarning)" + script
    assert python(script, NUMBA_DISABLE_JIT="1") == pytest.approx(python(script), rel=1e-5, abs=1e-8)


def test_a_small_first_fit_compiles_little_and_gives_the_same_bits(tmp_path):
    script = """
import mphsparse as mph
from mphsparse.kernels import jit, tape
jit._MOST_SECONDS_IN_PYTHON = {seconds}
counts = [[20, 5, 0], [8, 30, 4], [1, 6, 11]]
fits = [mph.fit(counts, mph.equal(own(0), own(1))) for own in (mph.logits, mph.entropy, mph.variance)]
print([len(tape.gradients.signatures), [[fit.g2, *fit.fitted.counts.tolist()] for fit in fits]])
"""
    in_python, compiled, from_disk = (
        python(script.format(seconds=seconds), NUMBA_CACHE_DIR=str(tmp_path)) for seconds in (1e9, 0, 1e9)
    )
    assert [in_python[0], compiled[0], from_disk[0]] == [0, 1, 1]
    assert in_python[1] == compiled[1] == from_disk[1]


def test_the_machine_code_of_a_narrower_processor_gives_the_same(tmp_path):
    script = """
import mphsparse as mph
frame = mph.datasets.simulated_panel(700, 4, 3)
classes = mph.latent_class(frame, 2, starts=1)
ordinal = mph.regress(frame, {mph.logits("y1", "global"): mph.shared("y2 + y3")})
print([float(number) for number in (classes.loglik, *ordinal.params, *ordinal.bse)])
"""
    generic = python(script, NUMBA_CPU_NAME="generic", NUMBA_CACHE_DIR=str(tmp_path))
    assert generic == pytest.approx(python(script), rel=1e-10)


def test_a_first_fit_that_needs_the_slow_kernel_has_the_right_likelihood(tmp_path):
    """That kernel reorders sums, and shares its helpers with one that must not."""
    script = """
import numpy as np, mphsparse as mph
x = np.append(np.linspace(-2, 2, 199), 40)
y = (x + np.random.default_rng(0).logistic(size=200) > 0).astype(int)
fit = mph.regress({"x": x, "y": y}, {mph.logits("y"): "x"})
eta = fit.params.iloc[0] + fit.params.iloc[1] * x
print([float(fit.loglik), float(y @ eta - np.logaddexp(0, eta).sum())])
"""
    found, expected = python(script, NUMBA_CACHE_DIR=str(tmp_path))
    assert found == pytest.approx(expected, rel=1e-12)
