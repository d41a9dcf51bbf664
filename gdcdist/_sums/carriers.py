"""List the few calls of rare variants that are not homozygous for REF, from their bit planes."""

import numpy as np

from gdcdist._jit import kernel
from gdcdist._sums.intrinsics import count_ones, lowest_one
from gdcdist._sums.planes import Calls, interleaved, pack_bits
from gdcdist._typing import Array


def calls_with_an_alt(
    calls: Calls, columns: Array, counts: Array, most: float
) -> tuple[Array, Array, Array]:
    """Return their sites, their places among the columns, and their alleles. Missing ones too.

    The ALT alleles of biallelic sites are added to the counts. A site above the most is left out.
    """
    planes, has_other = calls.pack()
    places = np.full(64 * planes.shape[2], -1)
    places[interleaved(columns)] = np.arange(len(columns))
    site, bit = _listed(planes, pack_bits(places >= 0), has_other, counts, most)
    at = places[bit]
    if len(others := np.flatnonzero(has_other)):
        which, more = np.nonzero(calls.take(others)[:, columns].any(axis=2))
        site, at = np.r_[site, others[which]], np.r_[at, more]
    return site, at, calls.at(site, columns[at])


@kernel()
def _listed(
    planes: Array, wanted: Array, is_skipped: Array, counts: Array, most: float
) -> tuple[Array, Array]:
    lengths = np.zeros(len(planes), np.int64)
    for site in range(len(planes)):
        if is_skipped[site] or counts[site] > most:
            continue
        missing = homozygous = heterozygous = 0
        for word in range(np.uint64(len(wanted))):
            missing += count_ones(planes[site, 0, word] & wanted[word])
            homozygous += count_ones(planes[site, 1, word] & wanted[word])
            heterozygous += count_ones(planes[site, 2, word] & wanted[word])
        counts[site] += 2 * homozygous + heterozygous
        lengths[site] = missing + homozygous + heterozygous if counts[site] <= most else 0
    bits, done = np.empty(lengths.sum(), np.int64), 0
    for site in range(len(planes)):
        for word in range(len(wanted) if lengths[site] else 0):
            left = (planes[site, 0, word] | planes[site, 1, word] | planes[site, 2, word]) & wanted[
                word
            ]
            while left:
                bits[done] = 64 * word + lowest_one(left)
                left, done = left & (left - np.uint64(1)), done + 1
    return np.repeat(np.arange(len(planes)), lengths), bits
