"""The cohorts' rows in one stretch of the genome, matched and turned to the same alleles."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from gdcdist._meta.cohort import CASE_COUNTS
from gdcdist._meta.consortium import Consortium
from gdcdist._meta.matching import Candidates, Decision, match, split_places
from gdcdist._meta.pieces import places_of
from gdcdist._models.meta import CohortScores, Roots
from gdcdist._results.outputs import GENOTYPE_COUNTS, SCORES
from gdcdist._typing import Array, Arrays, Floats


class Block:
    def __init__(self, consortium: Consortium, start: int, stop: int, *, with_ids: bool) -> None:
        self._consortium = consortium
        self._tables = [
            (cohort, table)
            for cohort in range(len(consortium.cohorts))
            for table in consortium.tables(
                cohort, start, stop, with_ids=with_ids or consortium.is_of_genes
            )
        ]
        self.is_empty = not self._tables
        if self.is_empty:
            return
        lengths = [len(table) for _, table in self._tables]
        place = np.concatenate([consortium.places(c, *places_of(t)) for c, t in self._tables])
        texts = [table["alleles"].combine_chunks() for _, table in self._tables]
        alleles = pa.chunked_array(texts).unify_dictionaries().combine_chunks()
        self._alleles: list[str] = alleles.dictionary.to_pylist()
        self._scores, self._genotypes = self.numbers(SCORES), self.numbers(GENOTYPE_COUNTS)
        n, variances = self._genotypes.sum(axis=0), self._scores[2:4]
        with np.errstate(divide="ignore", invalid="ignore"):
            frequency = (self._genotypes[1] / 2 + self._genotypes[2]) / n
        is_tested = np.isfinite(self._scores.sum(axis=0) + frequency) & (variances >= 0).all(axis=0)
        unplaced_id = np.zeros(len(place), int)
        if len(unplaced := np.flatnonzero((split_places(place)[1] < 1) | consortium.is_of_genes)):
            unplaced_id[unplaced] = 1 + pd.factorize(self.ids(unplaced), sort=True)[0]
        self.rows = Candidates(
            place,
            np.asarray(alleles.indices),
            unplaced_id,
            np.repeat([cohort for cohort, _ in self._tables], lengths),
            np.concatenate([self._traits_of(*pair) for pair in self._tables]),
            np.nan_to_num(self.numbers(["b"])[0]),
            is_tested & variances.any(axis=0),
            frequency,
            n,
        )
        self.matches = match(self.rows, self._alleles, consortium.least_gaps)
        self.n_variants = len(self.matches.reference)

    def numbers(self, names: Sequence[str]) -> Floats:
        """Return these columns as rows, with NaN where a cohort lacks one."""
        found, start = np.empty((len(names), sum(len(t) for _, t in self._tables))), 0
        for _, table in self._tables:
            known, part = table.column_names, found[:, start : start + len(table)]
            for row, name in zip(part, names, strict=True):
                row[:] = table[name].to_numpy() if name in known else np.nan
            start += len(table)
        return found

    def ids(self, rows: Array) -> Array:
        parts = [
            table["id"].combine_chunks()
            if "id" in table.column_names
            else pa.repeat(".", len(table))
            for _, table in self._tables
        ]
        return np.asarray(pa.chunked_array(parts).take(rows).to_numpy())

    def used(self, trait: int) -> Array:
        return np.flatnonzero((self.rows.trait == trait) & (self.matches.decision <= Decision.BOTH))

    def scores(self, rows: Array, trait_type: str) -> CohortScores:
        """Swapping the alleles turns x into 2 - x and keeps h, so it negates S1 and C12."""
        is_swapped = self.matches.decision[rows] & 1 > 0
        signs = 1.0 - 2 * is_swapped
        x, h, xx, hh, xh = self._scores.take(rows, axis=1)
        roots, genotypes = (
            Roots.of(np.array([xx, signs * xh, hh])),
            self._genotypes.take(rows, axis=1),
        )
        names = CASE_COUNTS.get(trait_type)
        cases = np.nan_to_num(self.numbers(names)[:, rows]) if names else genotypes[:0]
        return CohortScores(
            self.matches.variant[rows],
            self.rows.cohort[rows],
            roots,
            roots.whitened(np.array([signs * x, h])),
            np.where(is_swapped, genotypes[::-1], genotypes),
            np.where(is_swapped, cases[::-1], cases),
            np.nan_to_num(self.numbers(["info"])[0, rows], nan=1).clip(0.01, 1),
        )

    @cached_property
    def sites(self) -> Arrays:
        """A variant that its first cohort left without an ID takes that of a later one."""
        reference, variant = self.matches.reference, self.matches.variant
        ids = self.ids(reference)
        if (is_unnamed := (ids == ".") | (ids == "")).any():
            others = np.flatnonzero(is_unnamed[variant])[::-1]
            named = self.ids(others)
            is_named = (named != ".") & (named != "")
            ids[variant[others[is_named]]] = named[is_named]
        pairs = np.array([text.partition(",")[::2] for text in self._alleles], object)
        contig, position = split_places(self.rows.place[reference])
        alleles = pairs[self.rows.alleles[reference]]
        return {"contig": contig, "position": position, "id": ids, "allele": alleles}

    def _traits_of(self, cohort: int, table: Any) -> Array:
        own = [names[cohort] for names in self._consortium.traits.values()]
        traits = table["trait"].combine_chunks()
        numbers = [own.index(name) if name in own else -1 for name in traits.dictionary.to_pylist()]
        return np.take(numbers, np.asarray(traits.indices))
