"""The path by which release 0.1.0 offered `Formula` and `Margins`. New code takes both from `mphsparse`."""

from mphsparse.quantities.margins import Margins
from mphsparse.quantities.measure import Formula

__all__ = ["Formula", "Margins"]
