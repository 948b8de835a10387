"""Names for the arrays that the package passes around. They tell the reader the element type.

To the type checker they are alike, since NumPy's own annotations lose that type in `bincount` and in mixed arithmetic.
"""

from typing import Any, TypeAlias

import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[Any]
Ints = NDArray[Any]
Bools = NDArray[Any]
Matrix: TypeAlias = ArrayLike | sp.sparray | sp.spmatrix  # as a caller passes it: dense, or in any sparse format

TINY_DIVISOR = 1e-300  # stands in for a divisor of zero; near the least normal float, so that it changes no other
