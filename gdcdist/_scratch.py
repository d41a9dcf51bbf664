"""Large temporary arrays that a thread uses again for every chunk.

Fresh memory costs as much in page faults as the arithmetic does, above all on Dask's workers,
which hand it back to the system at once.
"""

import math
import threading
import weakref

import numpy as np
from numpy.typing import DTypeLike

from gdcdist._typing import Array

# A larger buffer is not kept, since the thread would hold it for good.
_LARGEST = 2**27
_kept = threading.local()


def scratch(purpose: str, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return an uninitialised array.

    It has the memory of this thread's last one for the purpose only if nothing refers to that any
    more. So to hold on to an array is safe, and costs an allocation.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory, last_loan = getattr(_kept, purpose, (bytearray(), lambda: None))
    if len(memory) < size or last_loan() is not None:
        memory = np.empty(size, np.uint8).data
    # Every view of the loan keeps it alive, because its own base is not an array.
    loan = np.frombuffer(memory, np.uint8, size)
    if size <= _LARGEST:
        setattr(_kept, purpose, (memory, weakref.ref(loan)))
    return loan.view(dtype).reshape(shape)
