"""IDs and names as text."""

import numpy as np

from gdcdist._typing import Array


def as_text(values: Array) -> Array:
    """Return an object array of str, whether the values are str, bytes or numbers."""
    items = np.asarray(values).ravel().tolist()
    if set(map(type, items)) != {str}:
        items = [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in items]
    return np.array(items, object).reshape(np.shape(values))
