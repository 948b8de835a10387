"""The text and HTML of a summary."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.runtime.labels import one_line
from mphsparse.runtime.memory import count_text

_WIDTH = 78  # characters, unless a table needs more
_GAP = "   "  # between the two columns of facts
_MOST_ROWS = 100  # of parameters
_LARGEST_PLAIN = 1e9  # beyond it a number is written with an exponent
Rows = Sequence[Sequence[str]]
Fact = tuple[str, str]  # a label and its text


@dataclass(frozen=True, repr=False)
class Summary:
    """A title, facts as (label, text), tables whose first row is their header, and notes. Print it."""

    title: str
    facts: Sequence[Fact]
    tables: Sequence[Rows]
    notes: Sequence[str]

    def _on_single_lines(self) -> "Summary":
        """With the control characters in its labels spelt out."""
        return Summary(
            title=one_line(self.title),
            facts=[(one_line(label), one_line(text)) for label, text in self.facts],
            tables=[[list(map(one_line, row)) for row in table] for table in self.tables],
            notes=list(map(one_line, self.notes)),
        )

    def as_text(self) -> str:
        """For a terminal."""
        return self._on_single_lines()._text()

    def as_html(self) -> str:
        """For a notebook. Labels are escaped."""
        return self._on_single_lines()._html()

    def _text(self) -> str:
        column_widths = [[max(map(len, column)) + 2 for column in zip(*table, strict=True)] for table in self.tables]
        width = max([_WIDTH, *map(sum, column_widths)])
        lines = [self.title.center(width).rstrip(), "=" * width, *_fact_lines(self.facts, width)]
        for table, sizes in zip(self.tables, column_widths, strict=True):
            lines += _table_lines(table, sizes, width)
        lines.append("=" * width)
        for number, note in enumerate(self.notes, 1):
            lines += textwrap.wrap(f"[{number}] {note}", width, subsequent_indent="    ")
        return "\n".join(lines)

    def _html(self) -> str:
        def row(cells: Sequence[str], tag: str = "td") -> str:
            rest = "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells[1:])
            return f'<tr><th style="text-align:left">{escape(cells[0])}</th>{rest}</tr>'

        parts = [f"<table><caption>{escape(self.title)}</caption>{''.join(map(row, self.facts))}</table>"]
        parts += [f"<table>{row(table[0], 'th')}{''.join(map(row, table[1:]))}</table>" for table in self.tables]
        parts += [f"<p>[{number}] {escape(note)}</p>" for number, note in enumerate(self.notes, 1)]
        return '<div class="tex2jax_ignore mathjax_ignore">' + "\n".join(parts) + "</div>"

    __str__ = __repr__ = as_text
    _repr_html_ = as_html


def _fact_lines(facts: Sequence[Fact], width: int) -> list[str]:
    """Long facts first, each on lines of its own, and then the others in two columns."""
    half = (width - len(_GAP)) // 2
    lines = []
    cells = []
    for label, text in facts:
        if len(f"{label}: {text}") > half:
            lines += textwrap.wrap(f"{label}: {text}", width, subsequent_indent="    ")
        else:
            cells.append(f"{label}:{text:>{half - len(label) - 1}}")
    middle = (len(cells) + 1) // 2
    pairs = zip_longest(cells[:middle], cells[middle:], fillvalue="")
    return lines + [f"{left}{_GAP}{right}".rstrip() for left, right in pairs]


def _table_lines(table: Rows, sizes: list[int], width: int) -> list[str]:
    """The columns of numbers share the spare width."""
    spare = (width - sum(sizes)) // (len(sizes) - 1)
    number_sizes = [size + spare for size in sizes[1:]]
    label_size = width - sum(number_sizes)
    header, *body = (row[0].ljust(label_size) + "".join(map(str.rjust, row[1:], number_sizes)) for row in table)
    return ["=" * width, header, "-" * width, *(row.rstrip() for row in body)]


def number(value: float, digits: int = 4) -> str:
    """A number for a summary."""
    if isinstance(value, int):
        return count_text(value)
    shows_two_digits = 10.0**-digits * 10 <= abs(value) < _LARGEST_PLAIN
    plain = value == 0 or not np.isfinite(value) or shows_two_digits
    return f"{value:.{digits}f}" if plain else f"{value:.{digits - 1}e}"


def count(value: float) -> str:
    """A count, which may be fractional."""
    return count_text(int(value)) if float(value).is_integer() else f"{value:,.6g}"


def parameter_rows(frame: pd.DataFrame, alpha: float, ratio: str = "z") -> Rows:
    """The table of `Parameters.params_frame`, cut short if it is long. `ratio` heads its column z."""
    rows = [["", "coef", "std err", ratio, f"P>|{ratio}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]]
    for name, row in frame.head(_MOST_ROWS).iterrows():
        numbers = [number(row[key]) for key in ("estimate", "se", "lower", "upper")]
        rows.append([str(name), *numbers[:2], f"{row['z']:.3f}", f"{row['pvalue']:.3f}", *numbers[2:]])
    if len(frame) > _MOST_ROWS:
        rows.append([f"... {len(frame) - _MOST_ROWS:,} more", *[""] * 6])
    return rows


def test_rows(tests: Sequence[tuple[str, Any]]) -> Rows:
    """The table of named tests. A p-value that does not exist, or cannot be trusted, is left blank."""
    rows = [["", "statistic", "df", "p-value"]]
    for name, test in tests:
        degrees: list[Any] = [df for df in (test.df, getattr(test, "df_denominator", None)) if not pd.isna(df)]
        df_text = ", ".join(number(int(df)) if df == int(df) else f"{df:.1f}" for df in degrees)
        rows.append([name, number(test.statistic), df_text, "" if np.isnan(test.pvalue) else number(test.pvalue)])
    return rows
