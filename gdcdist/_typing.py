"""Short names for array types."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Arrays = dict[str, Array]
# A pyarrow array, chunked or not.
Column = Any
