"""Names for data, which are the same in any process."""

import hashlib

import numpy as np

from gdcdist._typing import Array


def digest(*parts: str | Array) -> str:
    hashed = hashlib.sha256()
    for part in parts:
        data = (
            part.encode() if isinstance(part, str) else np.ascontiguousarray(part).reshape(-1).data
        )
        hashed.update(f"{np.shape(part)}{len(data)}".encode())
        hashed.update(data)
    return hashed.hexdigest()[:32]
