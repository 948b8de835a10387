"""The text and HTML of a summary."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.runtime.memory import count_text

_WIDTH = 78
_MOST_ROWS = 100
Rows = Sequence[Sequence[str]]


@dataclass(frozen=True, repr=False)
class Summary:
    """A title, facts as (label, text), tables whose first row is their header, and notes. Print it."""

    title: str
    facts: Sequence[tuple[str, str]]
    tables: Sequence[Rows]
    notes: Sequence[str]

    def as_text(self) -> str:
        """For a terminal."""
        widths = [[max(map(len, column)) + 2 for column in zip(*table, strict=True)] for table in self.tables]
        width = max([_WIDTH, *map(sum, widths)])
        half = (width - 3) // 2
        lines = [self.title.center(width).rstrip(), "=" * width]
        short = [fact for fact in self.facts if len(fact[0]) + len(fact[1]) + 2 <= half]
        for label, text in (fact for fact in self.facts if fact not in short):
            lines += textwrap.wrap(f"{label}: {text}", width, subsequent_indent="    ")
        cells = [f"{label}:{text:>{half - len(label) - 1}}" for label, text in short]
        middle = (len(cells) + 1) // 2
        lines += [f"{a}   {b}".rstrip() for a, b in zip_longest(cells[:middle], cells[middle:], fillvalue="")]
        for table, sizes in zip(self.tables, widths, strict=True):
            sizes = [sizes[0], *(size + (width - sum(sizes)) // (len(sizes) - 1) for size in sizes[1:])]
            first = width - sum(sizes[1:])
            rows = [row[0].ljust(first) + "".join(map(str.rjust, row[1:], sizes[1:])) for row in table]
            lines += ["=" * width, rows[0], "-" * width, *(row.rstrip() for row in rows[1:])]
        lines.append("=" * width)
        for number, note in enumerate(self.notes, 1):
            lines += textwrap.wrap(f"[{number}] {note}", width, subsequent_indent="    ")
        return "\n".join(lines)

    def as_html(self) -> str:
        """For a notebook. Labels are escaped."""

        def row(cells: Sequence[str], tag: str = "td") -> str:
            rest = "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells[1:])
            return f'<tr><th style="text-align:left">{escape(cells[0])}</th>{rest}</tr>'

        parts = [f"<table><caption>{escape(self.title)}</caption>{''.join(map(row, self.facts))}</table>"]
        parts += [f"<table>{row(table[0], 'th')}{''.join(map(row, table[1:]))}</table>" for table in self.tables]
        parts += [f"<p>[{number}] {escape(note)}</p>" for number, note in enumerate(self.notes, 1)]
        return '<div class="tex2jax_ignore mathjax_ignore">' + "\n".join(parts) + "</div>"

    __str__ = __repr__ = as_text
    _repr_html_ = as_html


def number(value: float, digits: int = 4) -> str:
    """A number for a summary."""
    if isinstance(value, int):
        return count_text(value)
    plain = value == 0 or not np.isfinite(value) or 10.0**-digits * 10 <= abs(value) < 1e9
    return f"{value:.{digits}f}" if plain else f"{value:.{digits - 1}e}"


def count(value: float) -> str:
    """A count, which may be fractional."""
    return count_text(int(value)) if float(value).is_integer() else f"{value:,.6g}"


def parameter_rows(frame: Any, alpha: float) -> Rows:
    """The table of `Parameters.params_frame`, cut short if it is long."""
    rows = [["", "coef", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]]
    for name, row in frame.head(_MOST_ROWS).iterrows():
        numbers = [number(row[key]) for key in ("estimate", "se", "lower", "upper")]
        rows.append([str(name), *numbers[:2], f"{row['z']:.3f}", f"{row['pvalue']:.3f}", *numbers[2:]])
    if len(frame) > _MOST_ROWS:
        rows.append([f"... {len(frame) - _MOST_ROWS:,} more", *[""] * 6])
    return rows


def test_rows(tests: Sequence[tuple[str, Any]]) -> Rows:
    """The table of named tests."""
    body = [
        [name, number(test.statistic), "" if pd.isna(test.df) else number(int(test.df)), number(test.pvalue)]
        for name, test in tests
    ]
    return [["", "statistic", "df", "p-value"], *body]
