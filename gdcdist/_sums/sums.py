"""The sums over samples from which every test follows, and how they add across chunks.

A biallelic site has two features: the ALT count and the heterozygote indicator. A site with
more alleles has these two for each allele, REF first.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gdcdist._typing import Array, Floats


class PanelChunk(NamedTuple):
    """Some samples of a chunk, with the columns to sum over them."""

    positions: Array
    columns: Floats
    # With missing="drop": how many leading columns are covariates. Otherwise None.
    n_covariates: int | None = None
    # What each sample counts for in every sum, if not 1.
    weights: Floats | None = None

    @classmethod
    def for_counting(cls, positions: Array) -> "PanelChunk":
        return cls(positions, np.empty((len(positions), 0)))

    @property
    def weighted_columns(self) -> Floats:
        return self.columns if self.weights is None else self.columns * self.weights[:, None]


def among(members: Array, samples: slice | Array) -> tuple[Array, slice | Array]:
    """Find a panel's ascending members among a tile's samples: where in the tile, and which."""
    if isinstance(samples, slice):
        inside = slice(*np.searchsorted(members, (samples.start, samples.stop)))
        return members[inside] - samples.start, inside
    positions = np.flatnonzero(np.isin(samples, members))
    return positions, np.searchsorted(members, samples[positions])


class PanelSums(NamedTuple):
    """With f = (1, features - origin), sums over one panel's called samples, per site."""

    gram: Floats  # f f'
    cross: Floats  # f columns'
    # Over the missing samples: covariates times columns, then the squared columns. Empty
    # unless missing calls are dropped.
    dropped: Floats


@dataclass(frozen=True)
class Sums:
    """Sums for sites of a block that have the same number of features.

    Dosages are taken from an ``origin`` near their mean, so that centring them later does not
    cancel digits. Sums of hard calls are exact integers, and their origin is zero.
    """

    rows: Array
    origin: Floats
    panels: list[PanelSums]

    @property
    def n_features(self) -> int:
        return int(self.origin.shape[1])

    def totals(self, panel: int) -> Floats:
        """Return the number of a panel's called samples, and the features' sums over them."""
        totals: Floats = self.panels[panel].gram[:, 0].copy()
        totals[:, 1:] += totals[:, :1] * self.origin
        return totals

    def take(self, sites: Array) -> "Sums":
        return Sums(self.rows[sites], self.origin[sites], self._each(lambda sums: sums[sites]))

    def placed_in(self, rows: Array) -> "Sums":
        """Extend to a sorted superset of the rows, with no samples at the new ones."""
        if len(rows) == len(self.rows):
            return self
        sites = np.searchsorted(rows, self.rows)

        def place(sums: Floats) -> Floats:
            placed = np.zeros((len(rows), *sums.shape[1:]))
            placed[sites] = sums
            return placed

        return Sums(rows, place(self.origin), self._each(place))

    def widened(self, n_features: int) -> "Sums":
        """Re-express with more alleles, none of which was seen."""
        if n_features == self.n_features:
            return self
        mapping = np.eye(n_features + 1, self.n_features + 1)
        if self.n_features == 2:
            mapping[1:5] = [[2, -1, 0], [0, 0, 1], [0, 1, 0], [0, 0, 1]]
        return self.mapped(mapping, self.origin @ mapping[1:, 1:].T)

    def mapped(self, mapping: Floats, origin: Floats) -> "Sums":
        """Replace f by ``mapping @ f``."""
        panels = [
            PanelSums(mapping @ gram @ mapping.swapaxes(-1, -2), mapping @ cross, dropped)
            for gram, cross, dropped in self.panels
        ]
        return Sums(self.rows, origin, panels)

    def __add__(self, other: "Sums") -> "Sums":
        rows = self.rows
        if not np.array_equal(rows, other.rows):
            rows = np.union1d(rows, other.rows)
        left, right = self.placed_in(rows), other.placed_in(rows)
        if not np.array_equal(left.origin, right.origin):
            has_calls = sum(panel.gram[:, 0, :1] for panel in left.panels) > 0
            origin = np.where(has_calls, left.origin, right.origin)
            left, right = left._moved_to(origin), right._moved_to(origin)
        panels = [
            PanelSums(*map(np.add, ours, theirs))
            for ours, theirs in zip(left.panels, right.panels, strict=True)
        ]
        return Sums(rows, left.origin, panels)

    def _moved_to(self, origin: Floats) -> "Sums":
        shift = self.origin - origin
        if not shift.any():
            return self
        mapping = np.tile(np.eye(self.n_features + 1), (len(origin), 1, 1))
        mapping[:, 1:, 0] = shift
        return self.mapped(mapping, origin)

    def _each(self, change: Callable[[Floats], Floats]) -> list[PanelSums]:
        return [PanelSums(*map(change, panel)) for panel in self.panels]


@dataclass
class BlockSums:
    """Sums for a block of variants, over the sample chunks added so far.

    A site's third allele may occur in some chunks only, so a site can be in several parts.
    """

    invalid: Array
    parts: dict[int, Sums] = field(default_factory=dict)

    def add(self, sums: Sums) -> None:
        if len(sums.rows):
            known = self.parts.get(sums.n_features)
            self.parts[sums.n_features] = sums if known is None else known + sums

    @classmethod
    def combine(cls, chunks: Iterable["BlockSums"]) -> "BlockSums":
        """Add sample chunks of the same variants, holding one at a time."""
        total = None
        for chunk in chunks:
            total = total or cls(np.zeros_like(chunk.invalid))
            total.invalid |= chunk.invalid
            for sums in chunk.parts.values():
                total.add(sums)
        assert total is not None
        return total

    @classmethod
    def stack(cls, pieces: Iterable["BlockSums"]) -> "BlockSums":
        """Join consecutive runs of variants."""
        total = cls(np.zeros(0, bool))
        for piece in pieces:
            for sums in piece.parts.values():
                total.add(Sums(sums.rows + len(total.invalid), sums.origin, sums.panels))
            total.invalid = np.concatenate([total.invalid, piece.invalid])
        return total

    def whole_sites(self) -> Iterator[Sums]:
        """Yield parts in which every site occurs once, with all of its samples."""
        if len(self.parts) == 1:
            yield from self.parts.values()
            return
        widest = np.zeros(len(self.invalid), int)
        for n_features, sums in sorted(self.parts.items()):
            widest[sums.rows] = n_features
        for n_features in np.unique(widest):
            pieces = [sums.take(widest[sums.rows] == n_features) for sums in self.parts.values()]
            first, *others = (sums.widened(n_features) for sums in pieces if len(sums.rows))
            yield sum(others, first)
