"""Large temporary arrays that a thread uses again for every chunk.

Fresh memory costs as much in page faults as the arithmetic does, above all on Dask's workers,
which hand it back to the system at once.
"""

import math
import threading

import numpy as np
from numpy.typing import DTypeLike

from gdcdist._typing import Array

# A larger buffer is not kept, since the thread would hold it for good.
_LARGEST = 2**27
_buffers = threading.local()


def scratch(purpose: str, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return an uninitialised array, valid until this thread asks again for the same purpose."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    buffer: Array | None = getattr(_buffers, purpose, None)
    if buffer is None or len(buffer) < size:
        buffer = np.empty(size, np.uint8)
        setattr(_buffers, purpose, buffer if size <= _LARGEST else None)
    return buffer[:size].view(dtype).reshape(shape)
