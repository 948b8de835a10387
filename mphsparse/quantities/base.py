"""What every quantity is built from, gathered for the packages above this one."""

from mphsparse.quantities.algebra import Quantity, Stacked, as_quantities, as_quantity
from mphsparse.quantities.arguments import as_numbers
from mphsparse.quantities.margins import Margins
from mphsparse.quantities.measure import Formula, Measure

__all__ = ["Formula", "Margins", "Measure", "Quantity", "Stacked", "as_numbers", "as_quantities", "as_quantity"]
