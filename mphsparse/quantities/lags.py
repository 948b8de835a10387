"""The name of a response at an earlier wave."""

from collections.abc import Hashable
from dataclasses import dataclass

from mphsparse.errors import ModelError, require_count


@dataclass(frozen=True, repr=False)
class Lag:
    """The response `name`, so many `waves` earlier."""

    name: Hashable
    waves: int

    def __repr__(self) -> str:
        return f"lag({self.name})" if self.waves == 1 else f"lag({self.name}, {self.waves})"


def lag(name: Hashable, waves: int = 1) -> Hashable:
    """Name a response at an earlier wave, in a regression on long data.

    Parameters
    ----------
    name : hashable
        The column of the response.
    waves : int, default 1
        How many waves earlier.

    Returns
    -------
    hashable
        A name for use in quantities: in the model of `regress` with `subject=` and `time=`, and in `estimate` and
        `predict` of its result.

    Examples
    --------
    >>> import mphsparse as mph
    >>> long = {"id": [1, 1, 2, 2, 3, 3, 4, 4], "wave": [1, 2] * 4, "y": [0, 0, 0, 1, 1, 0, 1, 1]}
    >>> long["n"] = [30, 30, 10, 10, 10, 10, 30, 30]
    >>> model = {mph.logits("y"): "1", mph.log_odds_ratios(mph.lag("y"), "y"): "1"}
    >>> fit = mph.regress(long, model, subject="id", time="wave", count="n")
    >>> round(float(fit.params["log_or(lag(y)=1/0, y=1/0):Intercept"]), 4)  # log(30 * 30 / (10 * 10))
    2.1972
    """
    require_count("waves", waves)
    if not isinstance(name, Hashable):
        raise ModelError(f"lag() takes the name of one response, not {name!r}.")
    return shifted(name, int(waves))


def shifted(name: Hashable, waves: int) -> Hashable:
    """The name of a variable so many more waves earlier, which may be none."""
    total = lag_of(name) + waves
    return Lag(response_of(name), total) if total else response_of(name)


def lag_of(name: Hashable) -> int:
    """How many waves earlier a variable is."""
    return name.waves if isinstance(name, Lag) else 0


def response_of(name: Hashable) -> Hashable:
    """The column behind a variable."""
    return name.name if isinstance(name, Lag) else name
