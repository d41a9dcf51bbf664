"""Count the copies of a gene that carry a qualifying allele: 0, 1 or 2.

Manual: docs/genes.md, "The rules".
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from gdcdist._errors import InputError
from gdcdist._genes.carriers import Carriers, Reader
from gdcdist._genotypes.view import View
from gdcdist._jit import kernel
from gdcdist._results.outputs import GENE_COUNTS
from gdcdist._typing import Array, Arrays

_ROWS_AT_ONCE = 4096
# What a sample's calls in one gene have shown so far.
_FIRST, _SECOND, _UNKNOWN, _SEVERAL, _HOMOZYGOUS = 1, 2, 4, 8, 16
# What it is in the end. The last three are columns of `GENE_COUNTS`.
_ONE_COPY, _TWICE_THE_SAME, _COMPOUND, _AMBIGUOUS = range(4)


@dataclass(frozen=True, eq=False)
class CollapsingJob:
    reader: Reader
    n_samples: int
    # Every gene's candidates, as rows of the dataset and numbers of ALT alleles; and where each
    # starts.
    rows: Array
    alleles: Array  # 0 for a variant that failed a check
    starts: Array
    # How many alleles each candidate's site has.
    n_alleles: Array
    genes_per_block: int
    max_frequency: float
    min_call_rate: float
    are_unphased_in_trans: bool

    @property
    def views(self) -> list[View]:
        return [a for a in (self.reader.genotypes, self.reader.phase) if isinstance(a, View)]

    def block(self, number: int) -> Arrays:
        first = number * self.genes_per_block
        last = min(first + self.genes_per_block, len(self.starts) - 1)
        calls = np.zeros((last - first, self.n_samples, 2), np.int8)
        counts = np.zeros((last - first, len(GENE_COUNTS)), np.int32)
        for start, stop in self._batches(first, last):
            part = slice(start - first, stop - first)
            self._collapse(self.starts[start : stop + 1], calls[part], counts[part])
        return {"calls": calls} | dict(zip(GENE_COUNTS, counts.T, strict=True))

    def qualifying(self, members: slice) -> tuple[Array, Carriers, Array, Array]:
        """Return the rows and their calls; and each member's site, and its allele count or 0."""
        rows, sites = np.unique(self.rows[members], return_inverse=True)
        found = self.reader.carriers(rows, 2 * self.n_samples * self.max_frequency)
        n_alleles = np.zeros(len(rows), int)
        n_alleles[sites] = self.n_alleles[members]
        for site in found.site[np.maximum(*found.alleles.T) >= n_alleles[found.site]][:1]:
            raise InputError(f"The variant at index {rows[site]} has calls that name no allele.")
        # The first column counts the missing alleles.
        width = int(n_alleles.max()) + 1
        keys = found.site[:, None] * width + found.alleles + 1
        totals = np.bincount(keys.ravel(), minlength=len(rows) * width).reshape(-1, width)
        n_called = self.n_samples - totals[sites, 0] // 2
        counts = totals[sites, self.alleles[members] + 1]
        is_kept = (counts <= 2 * n_called * self.max_frequency) & (
            n_called >= self.min_call_rate * self.n_samples
        )
        return rows, found, sites, counts * (is_kept & (self.alleles[members] > 0))

    def _batches(self, first: int, last: int) -> Iterator[tuple[int, int]]:
        """A gene is never split, however many variants it has."""
        rows, start = set[int](), first
        for gene in range(first, last):
            rows.update(self.rows[self.starts[gene] : self.starts[gene + 1]].tolist())
            if len(rows) >= _ROWS_AT_ONCE or gene == last - 1:
                yield start, gene + 1
                rows, start = set(), gene + 1

    def _collapse(self, starts: Array, calls: Array, counts: Array) -> None:
        members = slice(starts[0], starts[-1])
        rows, found, sites, allele_counts = self.qualifying(members)
        of_members = starts - starts[0], sites, self.alleles[members] * (allele_counts > 0)
        edges = np.searchsorted(found.site, np.arange(len(rows) + 1))
        is_phased, is_needed = np.zeros((2, len(found.site)), bool)
        of_calls = edges, found.sample, found.alleles, is_phased
        count = partial(_count_copies, *of_members, *of_calls, self.are_unphased_in_trans)
        count(calls, counts, is_needed)
        # Phase is read only for the samples that it decides on.
        if len(needed := np.flatnonzero(is_needed)) and self.reader.phase is not None:
            found.alleles[needed], is_phased[needed] = self.reader.phased(rows, found, needed)
            count(calls, counts, is_needed)


@kernel()
def _count_copies(
    starts: Array,
    sites: Array,
    qualifying: Array,
    edges: Array,
    samples: Array,
    alleles: Array,
    is_phased: Array,
    are_in_trans: bool,
    calls: Array,
    counts: Array,
    is_needed: Array,
) -> None:
    """A member that does not qualify has the allele 0. Ambiguous calls are marked as needed."""
    states, n_missing = np.zeros(calls.shape[1], np.uint8), np.zeros(calls.shape[1], np.int32)
    for gene in range(len(starts) - 1):
        members = starts[gene] + np.flatnonzero(qualifying[starts[gene] : starts[gene + 1]])
        for member in members:
            for at in range(edges[sites[member]], edges[sites[member] + 1]):
                sample, first, second = samples[at], alleles[at, 0], alleles[at, 1]
                is_first = first == qualifying[member]
                n_missing[sample] += first < 0
                if not is_first and second != qualifying[member]:
                    continue
                shown = _UNKNOWN
                if first == second:
                    shown = _HOMOZYGOUS
                elif is_phased[at]:
                    shown = _FIRST if is_first else _SECOND
                # The two alleles of one site are on different copies, with or without phase.
                if first > 0 and second > 0 and first != second:
                    for other in members:
                        if sites[other] == sites[member] and qualifying[other] == (
                            second if is_first else first
                        ):
                            shown = _FIRST | _SECOND
                states[sample] |= shown | (_SEVERAL if states[sample] else 0)
        for member in members:
            for at in range(edges[sites[member]], edges[sites[member] + 1]):
                if alleles[at, 0] >= 0 and _kind(states[samples[at]]) == _AMBIGUOUS:
                    is_needed[at] = True
        counts[gene], counts[gene, 0] = 0, len(members)
        for member in members:
            for sample in samples[edges[sites[member]] : edges[sites[member] + 1]]:
                if states[sample]:
                    kind = _kind(states[sample])
                    counts[gene, kind] += kind != _ONE_COPY
                    has_two = are_in_trans if kind == _AMBIGUOUS else kind != _ONE_COPY
                    calls[gene, sample, 0], calls[gene, sample, 1] = has_two, 1
                elif n_missing[sample] == len(members):
                    calls[gene, sample] = -1
                states[sample] = n_missing[sample] = 0


@kernel()
def _kind(state: int) -> int:
    if state & _HOMOZYGOUS:
        return _TWICE_THE_SAME
    if state & _FIRST and state & _SECOND:
        return _COMPOUND
    return _AMBIGUOUS if state & _UNKNOWN and state & _SEVERAL else _ONE_COPY
