"""Data in memory or in the partitions of a Dask data frame, behind one interface."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from mphsparse.data.frames import as_pandas
from mphsparse.errors import DataError


def is_dask(frame: Any) -> bool:
    """Whether this is a Dask data frame."""
    return hasattr(frame, "__dask_graph__") and hasattr(frame, "columns")


@dataclass(frozen=True, eq=False)
class Partitions:
    """Objects that stay where they are. Remote ones are `dask.delayed`, which Dask recomputes if a worker is lost."""

    parts: list[Any]
    remote: bool = False

    @classmethod
    def of(cls, frame: Any) -> "Partitions":
        """The partitions of a data frame, as pandas frames."""
        return cls(frame.to_delayed(), True) if is_dask(frame) else cls([as_pandas(frame)])

    def __getstate__(self) -> dict[str, Any]:
        """Remote parts do not outlive their cluster, so a pickle leaves them out."""
        return {"parts": [] if self.remote else self.parts, "remote": self.remote}

    def _require_parts(self) -> None:
        if not self.parts:
            raise DataError(
                "This needs the data, which stayed on the Dask workers when the fit was pickled. Fit again."
            )

    def _delayed(self, function: Callable[..., Any], arguments: tuple[Any, ...], numbered: bool) -> list[Any]:
        from dask import delayed

        self._require_parts()
        call = delayed(_Call(function, arguments), traverse=False)  # opaque, so that Dask leaves the arguments whole
        return [call(part, number) if numbered else call(part) for number, part in enumerate(self.parts)]

    def map(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """`function(part, *arguments)` of each part, brought here."""
        if not self.remote:
            return [function(part, *arguments) for part in self.parts]
        from dask import compute

        return list(compute(*self._delayed(function, arguments, False)))

    def fetch(self) -> Iterator[Any]:
        """The parts themselves, brought here one at a time."""
        if not self.remote:
            return iter(self.parts)
        self._require_parts()
        return (part.compute() for part in self.parts)

    def derive(self, function: Callable[..., Any], *arguments: Any, numbered: bool = False) -> "Partitions":
        """As `map`, but the results stay beside their parts. If `numbered`, a part's number follows it."""
        if not self.remote:
            call = _Call(function, arguments)
            return Partitions(
                [call(part, number) if numbered else call(part) for number, part in enumerate(self.parts)]
            )
        from dask import persist

        return Partitions(list(persist(*self._delayed(function, arguments, numbered))), True)


class _Call:
    """A function with its last arguments bound. Dask names the task after it."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.function = function
        self.arguments = arguments
        self.__name__ = function.__name__

    def __call__(self, *first: Any) -> Any:
        return self.function(*first, *self.arguments)
