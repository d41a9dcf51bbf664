"""Calls as a .bed file has them: two bits each, which already are two planes."""

from dataclasses import dataclass

import numpy as np

from gdcdist._jit import kernel
from gdcdist._scratch import scratch
from gdcdist._sums.planes import split_pairs
from gdcdist._typing import Array

_CALL_OF_CODE = np.array([[1, 1], [-1, -1], [0, 1], [0, 0]], np.int8)
# A byte holds four calls, which become the eight bytes of one word.
_CALLS_OF_BYTE = (
    _CALL_OF_CODE[(np.arange(256)[:, None] >> [0, 2, 4, 6]) & 3].ravel().view(np.uint64)
)


@dataclass(frozen=True)
class BedCalls:
    data: Array
    # The byte at which each site begins.
    starts: Array
    n_samples: int

    def strip(self, start: int, stop: int) -> "BedCalls":
        """Some consecutive samples. The first one's number is a multiple of 4."""
        return BedCalls(self.data, self.starts + start // 4, min(stop, self.n_samples) - start)

    def pack(self) -> tuple[Array, Array]:
        planes = scratch("planes", (len(self.starts), 3, -(-self.n_samples // 64)), np.uint64)
        _fill_planes(self.data, self.starts, self.n_samples, planes)
        return planes, np.zeros(len(planes), bool)

    def take(self, sites: Array | slice) -> Array:
        starts = self.starts[sites]
        words = scratch("calls", (len(starts), -(-self.n_samples // 4)), np.uint64)
        _expand(self.data, starts, _CALLS_OF_BYTE, words)
        return words.view(np.int8).reshape(len(starts), -1, 2)[:, : self.n_samples]

    def at(self, sites: Array, samples: Array) -> Array:
        codes = self.data[self.starts[sites] + (samples >> 2)] >> 2 * (samples & 3) & 3
        return np.asarray(_CALL_OF_CODE.take(codes, axis=0))


@kernel()
def pack_counts(counts: Array, out: Array) -> None:
    """Write .bed bytes from int8 counts of ALT, four in a word. Missing is -9, or 3 modulo 4."""
    for i in range(len(out)):
        word = counts[i] & np.uint32(0x03030303)
        codes = np.uint8(word | word >> 6 | word >> 12 | word >> 18)
        out[i] = ~(codes ^ ((codes >> 1) & 0x55))


@kernel()
def _expand(data: Array, starts: Array, table: Array, words: Array) -> None:
    for site in range(len(starts)):
        row, out = data[starts[site] :], words[site]
        for i in range(len(out)):
            out[i] = table[row[i]]


@kernel()
def _fill_planes(data: Array, starts: Array, n_samples: int, planes: Array) -> None:
    n_words, n_bytes = planes.shape[2], (n_samples + 3) // 4
    # One row, moved to start on a word. Past its end all bits are set, which is homozygous REF.
    words = np.full(2 * n_words, ~np.uint64(0))
    aligned = words.view(np.uint8)
    padding = np.uint8(0xFF << 2 * ((n_samples - 1) % 4 + 1))
    for site in range(len(starts)):
        row, out = data[starts[site] :], planes[site]
        for i in range(n_bytes):
            aligned[i] = row[i]
        aligned[n_bytes - 1] |= padding
        for word in range(np.uint64(n_words)):
            low, high = split_pairs(words[word + word], words[word + word + np.uint64(1)])
            out[0, word] = low & ~high
            out[1, word] = ~(low | high)
            out[2, word] = high & ~low
