"""Data in memory or in the partitions of a Dask data frame, behind one interface."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from mphsparse.data.frames import as_pandas, is_dask
from mphsparse.errors import DataError


@dataclass(frozen=True, eq=False)
class Partitions:
    """The parts of the data, or what was derived from each. They stay where they are, and functions go to them.

    Data in memory are one part. Dask is imported only for remote parts.
    """

    parts: list[Any]
    remote: bool = False  # whether the parts are `dask.delayed`, which Dask recomputes if a worker is lost

    @classmethod
    def of(cls, frame: Any) -> "Partitions":
        """The partitions of a data frame, as pandas frames."""
        if is_dask(frame):
            return cls(frame.to_delayed(), remote=True)
        return cls([as_pandas(frame)])

    def __getstate__(self) -> dict[str, Any]:
        """Remote parts do not outlive their cluster, so a pickle leaves them out."""
        return {"parts": [] if self.remote else self.parts, "remote": self.remote}

    def map(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """`function(part, *arguments)` of each part, brought here."""
        if not self.remote:
            return [function(part, *arguments) for part in self.parts]
        from dask import compute

        return list(compute(*self._tasks(_Call(function, arguments), numbered=False)))

    def derive(self, function: Callable[..., Any], *arguments: Any, numbered: bool = False) -> "Partitions":
        """`function(part, *arguments)` of each part, kept beside it. If `numbered`, a part's number follows it."""
        call = _Call(function, arguments)
        if not self.remote:
            return Partitions(self._call_on_each(call, numbered))
        from dask import persist

        return Partitions(list(persist(*self._tasks(call, numbered))), remote=True)

    def fetch(self) -> Iterator[Any]:
        """The parts themselves, brought here one at a time."""
        if not self.remote:
            return iter(self.parts)
        self._require_parts()
        return (part.compute() for part in self.parts)

    def _call_on_each(self, call: Callable[..., Any], numbered: bool) -> list[Any]:
        if numbered:
            return [call(part, number) for number, part in enumerate(self.parts)]
        return [call(part) for part in self.parts]

    def _tasks(self, call: "_Call", numbered: bool) -> list[Any]:
        """A Dask task for the call on each remote part."""
        from dask import delayed

        self._require_parts()
        opaque_call = delayed(call, traverse=False)  # so that Dask leaves the bound arguments whole
        return self._call_on_each(opaque_call, numbered)

    def _require_parts(self) -> None:
        if not self.parts:
            raise DataError(
                "This needs the data, which stayed on the Dask workers when the fit was pickled. Fit again."
            )


class _Call:
    """A function with its last arguments bound. Dask names the task after it."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.function = function
        self.arguments = arguments
        self.__name__ = function.__name__

    def __call__(self, *first: Any) -> Any:
        return self.function(*first, *self.arguments)
