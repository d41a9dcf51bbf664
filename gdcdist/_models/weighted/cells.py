"""A site's samples, merged into cells of like adjusted genotype and like null distribution.

The saddle point then costs the same for any number of samples. Coordinates have variance one. Cells
are narrow near zero and widen in proportion beyond one, and what varies within them, a thousandth
of the variance or less, is kept as a Gaussian term.
"""

from typing import NamedTuple

import numpy as np

from gdcdist._jit import kernel
from gdcdist._models.weighted.cumulants import cumulants
from gdcdist._typing import Array, Floats

# A cell's row holds these sums over its samples, and its key.
COUNT, EXPECTED, FIRST, SECOND, FIRST_FIRST, FIRST_SECOND, SECOND_SECOND, KEY = range(8)
NO_CELLS = np.zeros((0, 8))
_HASH = np.uint64(0x9E3779B97F4A7C15)
_ONE = np.uint64(1)
_BITS_OF_ONE = np.float32(1).view(np.int32)
_FIRST_SLOTS = 1024
# So many samples' coordinates stay in the first-level cache.
_RUN = 1024


class Site(NamedTuple):
    """Coordinates are scaled so that the score has variance one in each."""

    kind: int
    table: Floats
    # Rows of the cells' counts, expected values, and two coordinates.
    cells: Floats
    # The covariance of what varies within cells.
    rest: Floats
    total_weight: float


def in_fours(values: Floats, dtype: type) -> Array:
    """Pad the first axis with zeros, as `add_samples` needs it of the covariates."""
    padded = np.zeros((-(-len(values) // 4) * 4, *values.shape[1:]), dtype)
    padded[: len(values)] = values
    return padded


def fineness(n_samples: int) -> int:
    """Return the bits of a coordinate that tell cells apart. Few samples can afford more."""
    return 3 if n_samples > 20_000 else 5


@kernel()
def add_samples(
    earlier: Floats,
    features: Floats,
    means: Floats,
    whitening: Floats,
    slopes: Floats,
    basis: Array,
    levels: Array,
    expected: Floats,
    bits: int,
) -> Floats:
    """Return the cells with these samples in them.

    ``slopes`` are the whitened features' on (covariates, 2), and ``basis`` is on (covariates,
    samples).
    """
    first, second = np.empty(features.shape[1]), np.empty(features.shape[1])
    (a, _), (b, c), (mean_count, mean_het) = whitening[0], whitening[1], means
    for start in range(0, len(first), _RUN):
        run = slice(start, start + _RUN)
        one, other, counts, hets = first[run], second[run], features[0, run], features[1, run]
        for i in range(len(one)):
            count, het = counts[i] - mean_count, hets[i] - mean_het
            count, het = (count, het) if count == count else (0.0, 0.0)
            one[i], other[i] = a * count, b * count + c * het
        for row in range(0, len(basis), 4):
            _subtract(one, other, slopes[row : row + 4], basis[row : row + 4], start)
    keys = np.empty(len(first), np.int64)
    for i in range(len(keys)):
        codes = _code(first[i], bits) << 12 | _code(second[i], bits)
        keys[i] = np.int64(levels[i]) << 24 | codes

    size, done, cells = len(earlier), 0, earlier
    while done < len(keys):
        # Room for as many again, in a table that stays at most an eighth full.
        n_slots = _FIRST_SLOTS
        while n_slots < 16 * size:
            n_slots *= 2
        cells, filled = np.zeros((n_slots // 8, 8)), cells[:size]
        cells[:size] = filled
        size, done = _scatter(cells, size, done, keys, first, second, expected)
    return cells[:size].copy()


@kernel(fastmath={"contract"})
def _subtract(one: Floats, other: Floats, slopes: Floats, rows: Array, start: int) -> None:
    """Four rows at a time, or storing the sums would take longer than adding them."""
    (a, b, c, d), (e, f, g, h) = slopes[:, 0], slopes[:, 1]
    p, q, r, s = rows[0, start:], rows[1, start:], rows[2, start:], rows[3, start:]
    for i in range(len(one)):
        w, x, y, z = np.float64(p[i]), np.float64(q[i]), np.float64(r[i]), np.float64(s[i])
        one[i] -= a * w + b * x + c * y + d * z
        other[i] -= e * w + f * x + g * y + h * z


@kernel(inline="always")
def _code(coordinate: float, bits: int) -> int:
    """A float's leading bits are just such a grid."""
    steps = int(np.float32(abs(coordinate) + 1).view(np.int32) - _BITS_OF_ONE) >> (23 - bits)
    return 2 * min(steps, 2047) + (coordinate < 0)


@kernel()
def _scatter(
    cells: Floats,
    size: int,
    done: int,
    keys: Array,
    first: Floats,
    second: Floats,
    expected: Floats,
) -> tuple[int, int]:
    """Go on until the cells are full. Return how many there are, and how many samples are done."""
    slots, known = np.full(8 * len(cells), -1, np.int32), np.empty(len(cells), np.int64)
    mask, shift = np.uint64(len(slots) - 1), np.uint64(36)
    for row in range(size):
        known[row] = cells[row, KEY]
        slot = (np.uint64(known[row]) * _HASH >> shift) & mask
        while slots[slot] >= 0:
            slot = (slot + _ONE) & mask
        slots[slot] = row
    for i in range(np.uint64(done), np.uint64(len(keys))):
        slot = (np.uint64(keys[i]) * _HASH >> shift) & mask
        while slots[slot] >= 0 and known[np.uint64(slots[slot])] != keys[i]:
            slot = (slot + _ONE) & mask
        if slots[slot] < 0:
            if size == len(cells):
                return size, np.int64(i)  # type: ignore[return-value]
            slots[slot], known[size], cells[size, KEY] = size, keys[i], keys[i]
            size += 1
        at, one, other = np.uint64(slots[slot]), first[i], second[i]
        cells[at, COUNT] += 1
        cells[at, EXPECTED] += expected[i]
        cells[at, FIRST] += one
        cells[at, SECOND] += other
        cells[at, FIRST_FIRST] += one * one
        cells[at, FIRST_SECOND] += one * other
        cells[at, SECOND_SECOND] += other * other
    return size, len(keys)


@kernel()
def describe_cells(sums: Floats, kind: int, table: Floats, total_weight: float) -> Site:
    cells, rest, scale = np.empty((4, len(sums))), np.zeros((2, 2)), total_weight**-0.5
    for i in range(len(sums)):
        own, count = sums[i], sums[i, COUNT]
        one, other = own[FIRST] / count, own[SECOND] / count
        cells[0, i], cells[1, i] = count, own[EXPECTED] / count
        cells[2, i], cells[3, i] = one * scale, other * scale
        share = cumulants(kind, cells[1, i], table, 0.0)[2] / total_weight
        rest[0, 0] += share * (own[FIRST_FIRST] - count * one * one)
        rest[0, 1] += share * (own[FIRST_SECOND] - count * one * other)
        rest[1, 1] += share * (own[SECOND_SECOND] - count * other * other)
    rest[1, 0] = rest[0, 1]
    return Site(kind, table, cells, rest, total_weight)
