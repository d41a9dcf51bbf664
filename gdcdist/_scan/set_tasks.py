"""What a task of the scan of sets does. A block is a batch of sets, with all their variants."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gdcdist._scan.encodings import Dosages, HardCalls, Sites
from gdcdist._stats import block
from gdcdist._stats.null_model import Group, NullModel
from gdcdist._stats.set_test import VariantSet, set_sums, variant_rows
from gdcdist._status import Status
from gdcdist._sums.sums import Sums
from gdcdist._typing import Array, Floats

# A batch takes sets until it has this many variants, or this many pairs within its sets.
_BATCH_VARIANTS = 1000
_BATCH_PAIRS = 250_000
_BATCH_SETS = 1000
_SAMPLES_AT_A_TIME = 2000


@dataclass(frozen=True, eq=False)
class Batch:
    # Indices into the dataset; never empty, since a block of genotypes cannot be.
    variants: Array
    # For each set, its positions in ``variants``, or why it is not tested.
    members: list[Array | Status]


def make_batches(sets: Sequence[Array | range], max_variants: int) -> list[Batch]:
    """Group consecutive sets, so that their genotypes are read together."""
    groups: list[list[Array | Status]] = [[]]
    variants: set[int] = set()
    n_pairs = 0
    for indices in sets:
        if not 0 < len(indices) <= max_variants:
            groups[-1].append(Status.SET_TOO_LARGE if len(indices) else Status.EMPTY_SET)
            continue
        members = np.asarray(indices)
        variants.update(members.tolist())
        n_pairs += len(members) ** 2
        is_full = len(variants) > _BATCH_VARIANTS or n_pairs > _BATCH_PAIRS
        if groups[-1] and (is_full or len(groups[-1]) >= _BATCH_SETS):
            groups.append([])
            variants, n_pairs = set(members.tolist()), len(members) ** 2
        groups[-1].append(members)
    return [_batch(group) for group in groups]


def _batch(sets: list[Array | Status]) -> Batch:
    tested = [own for own in sets if not isinstance(own, Status)]
    variants = np.unique(np.concatenate(tested)) if tested else np.zeros(1, int)
    return Batch(
        variants, [s if isinstance(s, Status) else np.searchsorted(variants, s) for s in sets]
    )


@dataclass(frozen=True, eq=False)
class BatchSums:
    by_set: dict[int, Sums]
    invalid: Array

    def __add__(self, other: "BatchSums") -> "BatchSums":
        by_set = {index: sums + other.by_set[index] for index, sums in self.by_set.items()}
        return BatchSums(by_set, self.invalid | other.invalid)


@dataclass(frozen=True, eq=False)
class SetJob:
    encoding: HardCalls | Dosages
    model: NullModel
    batches: Sequence[Batch]
    bs: Sequence[float]

    def sum_chunk(self, chunk: Array, sites: Sites, first_sample: int) -> BatchSums:
        starts = range(0, chunk.shape[1], _SAMPLES_AT_A_TIME)
        tiles = (
            self._sum_tile(chunk[:, start : start + starts.step], sites, first_sample + start)
            for start in starts
        )
        return sum(tiles, next(tiles))

    def finish(self, chunks: list[BatchSums], sites: Sites) -> block.Arrays:
        total, members = sum(chunks[1:], chunks[0]), self._members(sites)
        shape = (len(members), self.model.n_traits, len(self.bs))
        results: block.Arrays = {
            name: np.full(shape, np.nan) for name in ("statistic", "p_value", "neg_log10_p")
        }
        results["status"] = np.zeros(shape, np.int8)
        results["n"] = np.tile(self.model.sample_counts(), (len(members), 1))
        n_alleles = self.encoding.n_alleles(sites)
        n_features = np.where(n_alleles > 2, 2 * n_alleles, 2)
        for index, rows in enumerate(members):
            if isinstance(rows, Status) or total.invalid[rows].any():
                results["status"][index] = (
                    rows if isinstance(rows, Status) else Status.INVALID_CALLS
                )
                continue
            weights = sites.columns["weight"][rows] if "weight" in sites.columns else None
            variant_set = VariantSet(n_features[rows], weights, sites.offsets[rows[0]])
            for group in self.model.groups:
                own = self._test(variant_set, total.by_set[index], group)
                for name in ("statistic", "status", "p_value", "neg_log10_p"):
                    results[name][index, group.traits] = own[name][0]
        return results

    def _test(self, variant_set: VariantSet, sums: Sums, group: Group) -> block.Arrays:
        tests = variant_set.test(sums, self.model, group, self.bs)
        shape = tests["statistic"].shape
        tests["eigenvalue"] = np.broadcast_to(
            tests["eigenvalue"], (*shape, tests["eigenvalue"].shape[3])
        )
        return tests | block.p_values(tests)

    def _members(self, sites: Sites) -> list[Array | Status]:
        return self.batches[int(sites.columns["batch"][0])].members

    def _sum_tile(self, tile: Array, sites: Sites, first_sample: int) -> BatchSums:
        n_alleles = self.encoding.n_alleles(sites)
        by_variant: dict[int, Floats] = {}
        for count in np.unique(n_alleles).tolist():
            rows = np.flatnonzero(n_alleles == count)
            features = self.encoding.features(tile, sites, count, rows)
            by_variant.update(zip(rows.tolist(), variant_rows(features), strict=True))
        stop = first_sample + tile.shape[1]
        offsets = sites.offsets
        panels = {at: self.model.chunk(first_sample, stop, [at]) for at in np.unique(offsets)}
        by_set = {
            index: set_sums(np.concatenate([by_variant[r] for r in rows]), panels[offsets[rows[0]]])
            for index, rows in enumerate(self._members(sites))
            if not isinstance(rows, Status)
        }
        return BatchSums(by_set, self.encoding.invalid(tile, sites))
