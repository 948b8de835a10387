"""Run the examples of the manual: `python -m docs.tools.examples [page ...]` rewrites their output and their figures.

A page's ```python blocks run in order, in one namespace. What a block prints stands after it in a ```text block. An
image under figures/ that follows the block, or its output, is the pyplot figure that the block drew.
"""

import contextlib
import io
import math
import re
import sys
import warnings
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pandas as pd

import mphsparse as mph

ROOT = Path(__file__).resolve().parents[2]
EXAMPLE = re.compile(
    r"```python\n(?P<code>.*?)```\n"
    r"(?:\n```text\n(?P<output>.*?)```\n)?"
    r"(?P<image>\n!\[[^\]]*\]\((?P<figure>(?:docs/)?figures/[\w-]+\.svg)\)\n)?",
    re.DOTALL,
)
NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)")
# What differs between processors, or between versions of pandas, and says nothing of the result.
INCIDENTAL = re.compile(r"\d+ iterations|(?<=this maximum:) +\d+|dtype: \w+|[-=]{10,}")
RELATIVE_TOLERANCE = 1e-3
NEGLIGIBLE = 1e-6  # errors of convergence lie below it, and move with the rounding

# A fixed salt and no date give the same file in each run.
FIGURE_STYLE = {"figure.figsize": (7.5, 3.8), "figure.constrained_layout.use": True, "svg.hashsalt": "mphsparse"}
FRAME_STYLE = ("display.width", 110, "display.max_columns", 20, "display.max_colwidth", 70)


def pages() -> list[Path]:
    """The README and the pages of the manual."""
    return [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run(page: Path, *, draw: bool = False) -> Iterator[tuple[re.Match[str], str]]:
    """Each example of a page, with what it prints now. With `draw`, the page's figures are saved too."""
    matplotlib.use("agg")
    namespace = {"__name__": "__main__"}
    for example in EXAMPLE.finditer(page.read_text(encoding="utf-8")):
        with matplotlib.rc_context(FIGURE_STYLE), pd.option_context(*FRAME_STYLE):
            printed = _printed_by(example["code"], page.name, namespace)
            if example["figure"] and not plt.get_fignums():
                raise ValueError(f"{page.name}: the example before {example['figure']} draws no pyplot figure.")
            if example["figure"] and draw:
                plt.savefig(page.parent / example["figure"], metadata={"Date": None, "Creator": None})
            plt.close("all")
        yield example, printed


def _printed_by(code: str, name: str, namespace: dict[str, str]) -> str:
    """The standard output of some code, with the warnings of the library where they occur."""
    output = io.StringIO()
    with contextlib.redirect_stdout(output), warnings.catch_warnings():
        warnings.simplefilter("always", mph.MphWarning)
        warnings.showwarning = lambda message, category, *_: print(f"{category.__name__}: {message}")
        exec(compile(code, name, "exec"), namespace)
    return "".join(line.rstrip() + "\n" for line in output.getvalue().splitlines())


def agree(shown: str, printed: str) -> bool:
    """Whether two outputs have the same words, and the same numbers up to rounding."""
    first, second = (NUMBER.split(INCIDENTAL.sub("", text)) for text in (shown, printed))
    same_words = [text.split() for text in first[::2]] == [text.split() for text in second[::2]]
    return same_words and all(map(_same_number, first[1::2], second[1::2]))


def _same_number(shown: str, printed: str) -> bool:
    if shown.lstrip("-").isdigit():
        return shown == printed
    last_digit = 10.0 ** int(Decimal(shown).as_tuple().exponent)
    # A last digit may round either way, unless it is nearly all that is shown, as in a count of 30.0.
    slack = 1.5 * last_digit if last_digit < 0.05 else 0
    return math.isclose(float(shown), float(printed), rel_tol=RELATIVE_TOLERANCE, abs_tol=max(slack, NEGLIGIBLE))


def update(page: Path) -> None:
    """Save a page's figures, and rewrite each output that no longer agrees with a run."""
    text = page.read_text(encoding="utf-8")
    for example, printed in reversed(list(run(page, draw=True))):  # from the end, so that the positions hold
        if agree(example["output"] or "", printed):
            continue
        output = f"\n```text\n{printed}```\n" if printed else ""
        new = f"```python\n{example['code']}```\n{output}{example['image'] or ''}"
        text = text[: example.start()] + new + text[example.end() :]
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for chosen in map(Path, sys.argv[1:] or pages()):
        update(chosen)
