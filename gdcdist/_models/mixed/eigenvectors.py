"""The leading eigenvectors of a relationship matrix, by the block Lanczos method."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gdcdist._models.mixed.markers import Markers
from gdcdist._sums.marker_bytes import WIDTH
from gdcdist._typing import Array, Floats

# A vector is found when its angle to the true one is known to be below this.
_ANGLE = 0.01


class Eigenvectors(NamedTuple):
    values: Floats
    # Rows of length one.
    vectors: Floats
    is_found: Array


def leading(
    markers: Markers,
    kind: int,
    count: int,
    most_steps: int,
    generator: np.random.Generator,
    tick: Callable[[], object],
) -> Eigenvectors:
    n, weights = markers.n_samples, np.eye(4)[kind]
    width = -(-count // WIDTH) * WIDTH
    if n <= width * most_steps:
        values, vectors = np.linalg.eigh(markers.times(np.eye(n), weights))
        return Eigenvectors(values[::-1][:count], vectors.T[::-1][:count], np.ones(count, bool))
    basis = np.empty((width * most_steps, n), np.float32)
    small = np.zeros((len(basis), len(basis)))
    block = generator.standard_normal((width, n))
    for stop in range(width, len(basis) + 1, width):
        # Twice, since a block that has run out of new directions holds only rounding errors.
        for _ in range(2):
            block = np.linalg.qr(block.T)[0].T.astype(np.float32)
            block -= (block @ basis[: stop - width].T) @ basis[: stop - width]
        basis[stop - width : stop] = np.linalg.qr(block.T)[0].T
        block = markers.times(basis[stop - width : stop].astype(float), weights).astype(np.float32)
        small[stop - width : stop, :stop] = overlaps = block @ basis[:stop].T
        block -= overlaps @ basis[:stop]
        values, mixes = (own[..., ::-1] for own in np.linalg.eigh(small[:stop, :stop]))
        misses = np.linalg.norm(mixes[-width:, :count].T.astype(np.float32) @ block, axis=1)
        gaps = abs(np.diff(values, prepend=np.inf, append=values[-1]))
        is_found = misses <= _ANGLE * np.minimum(gaps[:-1], gaps[1:])[:count]
        tick()
        if is_found.all():
            break
    vectors = mixes[:, :count].T.astype(np.float32) @ basis[:stop]
    return Eigenvectors(values[:count], vectors.astype(float), is_found)
