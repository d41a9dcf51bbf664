"""Counter-based random numbers for the simulator: a value depends on its seed and indices alone."""

from typing import Any

import numpy as np

from gdcdist._jit import kernel
from gdcdist._typing import Array, Floats

_FREQUENCY, _ALLELES, _MISSING, _SAMPLE, _FIRST_NORMAL = range(5)
_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)


def _mix(bits: Any) -> Any:
    """SplitMix64's output function, in which every input bit reaches every output bit."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


_compiled_mix = kernel(inline="always")(_mix)


def _keys(seed: int, stream: int, indices: Array) -> Array:
    key = np.array([seed], np.uint64)
    for counter in (np.array([0]), np.array([stream]), indices):
        key = _mix(key + (counter + 1).astype(np.uint64) * _GOLDEN_RATIO)
    return key


def uniform(seed: int, indices: Array, stream: int = _FREQUENCY) -> Floats:
    """Return one number in the open interval (0, 1) for each index."""
    numbers: Array = ((_keys(seed, stream, indices) >> np.uint64(12)) + 0.5) / 2.0**52
    return numbers


def normal(seed: int, column: int, indices: Array) -> Floats:
    """Return one standard normal number for each index, by the Box-Muller transform."""
    stream = _FIRST_NORMAL + 2 * column
    radius = np.sqrt(-2 * np.log(uniform(seed, indices, stream)))
    numbers: Floats = radius * np.cos(2 * np.pi * uniform(seed, indices, stream + 1))
    return numbers


def exponentials(seed: int, indices: Array) -> Floats:
    """Return two rows of standard exponential numbers, from the streams of the trait's noise."""
    return -np.log([uniform(seed, indices, _FIRST_NORMAL + row) for row in range(2)])


def calls(
    seed: int, variants: Array, samples: Array, frequency: Floats, missing_rate: float
) -> Array:
    """Return diploid calls on (variants, samples, ploidy), with -1 where they are missing."""
    out = np.empty((len(variants), 2 * len(samples)), np.int8)
    sample_keys = _keys(seed, _SAMPLE, samples)
    limits = np.round(frequency * 2.0**32).astype(np.uint64)
    _draw_alleles(_keys(seed, _ALLELES, variants), sample_keys, limits, out)
    if missing_rate > 0:
        limit = np.uint64(round(missing_rate * 2**32))
        _blank_calls(_keys(seed, _MISSING, variants), sample_keys, limit, out.view(np.int16))
    return out.reshape(len(variants), len(samples), 2)


@kernel()
def _draw_alleles(variant_keys: Array, sample_keys: Array, limits: Array, out: Array) -> None:
    for variant in range(len(variant_keys)):
        key, limit, row = variant_keys[variant], limits[variant], out[variant]
        for sample in range(len(sample_keys)):
            # Each half of the hash decides one allele.
            bits = _compiled_mix(key ^ sample_keys[sample])
            row[2 * sample] = (bits >> np.uint64(32)) < limit
            row[2 * sample + 1] = (bits & np.uint64(0xFFFFFFFF)) < limit


@kernel()
def _blank_calls(variant_keys: Array, sample_keys: Array, limit: np.uint64, pairs: Array) -> None:
    for variant in range(len(variant_keys)):
        key, row = variant_keys[variant], pairs[variant]
        for sample in range(len(sample_keys)):
            is_missing = (_compiled_mix(key ^ sample_keys[sample]) >> np.uint64(32)) < limit
            row[sample] |= -np.int16(is_missing)
