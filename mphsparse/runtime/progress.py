"""A progress bar that appears only on a terminal, and only once the work has taken a while."""

import sys
import time
from math import isfinite
from typing import Any

_DELAY = 1.0  # seconds; for shorter work a bar would only flicker


def _on_terminal() -> bool:
    """Whether standard error is a terminal. It can be None, or a stream that cannot tell."""
    return hasattr(sys.stderr, "isatty") and sys.stderr.isatty()


class Progress:
    """Counts steps. `show=None` shows the bar after a delay, where standard error is a terminal."""

    def __init__(self, title: str, show: bool | None = None, total: int | None = None) -> None:
        self._title = title
        self._total = total
        self._show = _on_terminal() if show is None else show
        self._due = time.monotonic() + (_DELAY if show is None else 0.0)
        self._steps = 0
        self._bar: Any = None  # made when it is due, so that short work does not import tqdm

    def __call__(self, error: float = float("nan")) -> None:
        """Count a step. `error` is the distance from convergence, in units of the tolerance."""
        self._steps += 1
        if self._bar is None and self._show and time.monotonic() >= self._due:
            from tqdm import tqdm

            self._bar = tqdm(desc=self._title, total=self._total, initial=self._steps - 1, leave=False, unit=" steps")
        if self._bar is not None:
            if isfinite(error):
                self._bar.set_postfix_str(f"error {error:.0e} x tolerance", refresh=False)
            self._bar.update()

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
