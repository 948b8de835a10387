"""One pandas frame as each kind of frame that is read, and the three entry points that read one."""

import dask.dataframe as dd
import polars as pl
import pyarrow as pa
import pytest

import mphsparse as mph

KINDS = {
    "pandas": lambda frame: frame,
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow-backed": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "polars": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
    "dask": lambda frame: dd.from_pandas(frame, npartitions=3),
    "dict": lambda frame: {name: frame[name].array for name in frame},
}
every_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)

# Each reads the columns a and b as answers.
READERS = {
    "table": lambda data, **options: mph.Table.from_frame(data, ["a", "b"], **options),
    "regress": lambda data, **options: mph.regress(data, {mph.logits("a"): "1", mph.logits("b"): "1"}, **options),
    "latent": lambda data, **options: mph.latent_class(data, 1, starts=1, variables=["a", "b"], **options),
}
every_reader = pytest.mark.parametrize("read", READERS.values(), ids=READERS)


def estimates(table, quantity):
    """The sample values of a quantity."""
    return mph.fit(table, mph.saturated()).estimate(quantity)["estimate"].to_numpy()
