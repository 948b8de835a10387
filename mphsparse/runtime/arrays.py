"""Names for the arrays that the package passes around. They tell the reader the element type.

To the type checker they are alike, since NumPy's own annotations lose that type in `bincount` and in mixed arithmetic.
"""

from typing import Any

from numpy.typing import NDArray

Floats = NDArray[Any]
Ints = NDArray[Any]
Bools = NDArray[Any]
