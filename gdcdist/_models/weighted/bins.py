"""A site's samples, merged into bins of like adjusted features V and like fitted mean mu.

The score's cumulant function is the sum of K_i(t'V_i) over the samples. With n_j samples of mean
V_j in bin j, it is taken as

    sum over bins of n_j K_j(t'V_j)  +  t'R t / 2,

where R is the covariance that V has within the bins, a thousandth of the whole or less. The saddle
point then costs the same for any number of samples. The coordinates have variance one, and bins are
narrow near zero and widen in proportion beyond one. SPAtest's fast form likewise takes the many
samples that matter little as one Gaussian term.

Manual: docs/saddle-point.md, "Bins".
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gdcdist._jit import kernel
from gdcdist._models.weighted.cumulants import evaluate
from gdcdist._typing import Array, Floats

# A bin's row holds these sums over its samples, and its key.
COUNT, PARAMETER, FIRST, SECOND, FIRST_FIRST, FIRST_SECOND, SECOND_SECOND, KEY = range(8)
NO_BINS = np.zeros((0, 8))
_HASH = np.uint64(0x9E3779B97F4A7C15)
_ONE = np.uint64(1)
_BITS_OF_ONE = np.float32(1).view(np.int32)
_FIRST_SLOTS = 1024
_BASE_STEPS = 3
# So many samples' coordinates stay in the first-level cache.
_RUN = 1024


class Sites(NamedTuple):
    """Coordinates are scaled so that each site's score has variance one in each."""

    kind: int
    table: Floats
    # Rows of the bins' counts, parameters, and two coordinates; and each site's range of them.
    bins: Floats
    spans: Array
    # R, on (sites, 2, 2).
    within: Floats
    total_weight: Floats
    # On (sites, 4). The sum of the called samples' residuals, which is 0 if all are called. And the
    # tilt of the intercept alone that gives that sum: its size, its rate and its factor on K''.
    base: Floats

    def take(self, sites: Array) -> "Sites":
        return Sites(*self[:3], *(values[sites] for values in self[3:]))


def in_fours(values: Floats, dtype: type) -> Array:
    """Pad the first axis with zeros, as `add_samples` needs it of the covariates."""
    padded = np.zeros((-(-len(values) // 4) * 4, *values.shape[1:]), dtype)
    padded[: len(values)] = values
    return padded


def bits_of_resolution(n_samples: int) -> int:
    """Return the bits of a coordinate that tell bins apart. Few samples can afford more."""
    return 3 if n_samples > 20_000 else 5


@kernel()
def add_samples(
    earlier: Floats,
    features: Floats,
    centre: Floats,
    whitening: Floats,
    slopes: Floats,
    basis: Array,
    levels: Array,
    parameters: Floats,
    bits: int,
) -> Floats:
    """Return the bins with these samples in them, but for those whose count is NaN.

    ``slopes`` are the whitened features' on (covariates, 2), and ``basis`` is on (covariates,
    samples).
    """
    first, second = np.empty(features.shape[1]), np.empty(features.shape[1])
    (a, _), (b, c), (mean_count, mean_het) = whitening[0], whitening[1], centre
    for start in range(0, len(first), _RUN):
        run = slice(start, start + _RUN)
        one, other, counts, hets = first[run], second[run], features[0, run], features[1, run]
        for i in range(len(one)):
            count, het = counts[i] - mean_count, hets[i] - mean_het
            one[i], other[i] = a * count, b * count + c * het
        for row in range(0, len(basis), 4):
            _subtract(one, other, slopes[row : row + 4], basis[row : row + 4], start)
    keys = np.empty(len(first), np.int64)
    for i in range(len(keys)):
        codes = _code(first[i], bits) << 12 | _code(second[i], bits)
        keys[i] = np.int64(levels[i]) << 24 | codes

    size, done, bins = len(earlier), 0, earlier
    while done < len(keys):
        # Room for as many again, in a table that stays at most an eighth full.
        n_slots = _FIRST_SLOTS
        while n_slots < 16 * size:
            n_slots *= 2
        bins, filled = np.zeros((n_slots // 8, 8)), bins[:size]
        bins[:size] = filled
        size, done = _scatter(bins, size, done, keys, first, second, parameters)
    return bins[:size].copy()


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
    bins: Floats,
    size: int,
    done: int,
    keys: Array,
    first: Floats,
    second: Floats,
    parameters: Floats,
) -> tuple[int, int]:
    """Go on until the bins are full. Return how many there are, and how many samples are done."""
    slots, known = np.full(8 * len(bins), -1, np.int32), np.empty(len(bins), np.int64)
    mask, shift = np.uint64(len(slots) - 1), np.uint64(36)
    for row in range(size):
        known[row] = bins[row, KEY]
        slot = (np.uint64(known[row]) * _HASH >> shift) & mask
        while slots[slot] >= 0:
            slot = (slot + _ONE) & mask
        slots[slot] = row
    for i in range(np.uint64(done), np.uint64(len(keys))):
        if np.isnan(first[i]):
            continue
        slot = (np.uint64(keys[i]) * _HASH >> shift) & mask
        while slots[slot] >= 0 and known[np.uint64(slots[slot])] != keys[i]:
            slot = (slot + _ONE) & mask
        if slots[slot] < 0:
            if size == len(bins):
                return size, np.int64(i)  # type: ignore[return-value]
            slots[slot], known[size], bins[size, KEY] = size, keys[i], keys[i]
            size += 1
        at, one, other = np.uint64(slots[slot]), first[i], second[i]
        bins[at, COUNT] += 1
        bins[at, PARAMETER] += parameters[i]
        bins[at, FIRST] += one
        bins[at, SECOND] += other
        bins[at, FIRST_FIRST] += one * one
        bins[at, FIRST_SECOND] += one * other
        bins[at, SECOND_SECOND] += other * other
    return size, len(keys)


def binned_sites(
    sums: Sequence[Floats], kind: int, table: Floats, total_weight: Floats, residual_sum: Floats
) -> Sites:
    edges = np.cumsum([0, *map(len, sums)])
    spans, n = np.column_stack([edges[:-1], edges[1:]]), len(sums)
    bins, within, base = np.empty((4, edges[-1])), np.zeros((n, 2, 2)), np.empty((n, 4))
    base[:, 0] = residual_sum
    sites = Sites(kind, table, bins, spans, within, total_weight, base)
    _fill_sites(np.concatenate([NO_BINS, *sums]), sites)
    return sites


@kernel()
def _fill_sites(sums: Floats, sites: Sites) -> None:
    kind, table, bins = sites.kind, sites.table, sites.bins
    for at, (start, stop) in enumerate(sites.spans):
        total_weight, within = sites.total_weight[at], sites.within[at]
        scale, residual_sum = total_weight**-0.5, sites.base[at, 0]
        for i in range(start, stop):
            row, count = sums[i], sums[i, COUNT]
            one, other = row[FIRST] / count, row[SECOND] / count
            bins[0, i], bins[1, i] = count, row[PARAMETER] / count
            bins[2, i], bins[3, i] = one * scale, other * scale
            share = evaluate(kind, bins[1, i], table, 0.0)[2] / total_weight
            within[0, 0] += share * (row[FIRST_FIRST] - count * one * one)
            within[0, 1] += share * (row[FIRST_SECOND] - count * one * other)
            within[1, 1] += share * (row[SECOND_SECOND] - count * other * other)
        within[1, 0] = within[0, 1]
        tilt, rate, factor, untilted = 0.0, 0.0, 1.0, 0.0
        # The tilt is small, since a site with a large one has its null model fitted again.
        for step in range(_BASE_STEPS if residual_sum else 0):
            rate, gradient, curvature = tilt * residual_sum, residual_sum, 0.0
            for i in range(start, stop):
                value, slope, variance, _ = evaluate(kind, bins[1, i], table, tilt)
                rate, gradient = rate - bins[0, i] * value, gradient - bins[0, i] * slope
                curvature += bins[0, i] * variance
            untilted = curvature if step == 0 else untilted
            tilt, factor = tilt + gradient / curvature, curvature / untilted
            rate += gradient * gradient / curvature / 2
        sites.base[at, 1], sites.base[at, 2], sites.base[at, 3] = tilt, rate, factor
