"""Genotype counts, and the filters on them, which are the same for every model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gdcdist._models.quality import hwe_p_value, info
from gdcdist._models.scores import Scores, assemble, pool_alt_alleles
from gdcdist._status import Status
from gdcdist._typing import Array, Arrays, Floats


@dataclass(frozen=True)
class Filters:
    min_allele_count: float = 0
    min_allele_frequency: float = 0
    min_call_rate: float = 0
    min_hwe_p: float = 0
    min_info: float = 0

    def apply(self, scores: Scores, invalid: Array, failed: Array, measure: str | None) -> Scores:
        """Give a status to sites that are invalid, failed their FILTER or miss a threshold."""
        counts, n_alleles = scores.totals[:, ::2], 2 * scores.n_called
        major = counts.max(axis=1)
        minor = np.minimum(major, n_alleles - major) if counts.shape[1] == 1 else n_alleles - major
        least = np.maximum(self.min_allele_count, self.min_allele_frequency * n_alleles)
        reason = np.zeros(len(minor), np.int8)
        if self.min_hwe_p:
            reason[hwe_p_value(scores) < self.min_hwe_p] = Status.HARDY_WEINBERG
        if self.min_info:
            reason[info(scores, measure) < self.min_info] = Status.LOW_INFO
        # The slack keeps a frequency that is exactly at its threshold.
        reason[np.maximum(minor, 0) < least * (1 - 1e-12)] = Status.RARE_ALLELE
        reason[scores.call_rate < self.min_call_rate] = Status.LOW_CALL_RATE
        reason[failed[scores.rows]] = Status.FAILED_FILTER
        status = np.where(scores.status, scores.status, reason[:, None])
        status[invalid[scores.rows]] = Status.INVALID_CALLS
        return replace(scores, status=status)


def counts(block: Sequence[Scores]) -> Arrays:
    return assemble(block, _counts)


def case_counts(block: Sequence[Scores], noun: str) -> Arrays:
    def count(scores: Scores) -> Arrays:
        totals = np.zeros((len(scores.rows), 3)) if scores.cases is None else scores.cases
        return _named(noun, genotype_counts(*totals.T))

    return assemble(block, count)


def genotype_counts(n_called: Floats, n_alt: Floats, n_het: Floats) -> Floats:
    """On (3, sites). Of dosages they are the expected counts."""
    return np.maximum([n_called - (n_alt + n_het) / 2, n_het, (n_alt - n_het) / 2], 0)


def _named(prefix: str, counts: Floats) -> Arrays:
    classes = ("hom_ref", "het", "hom_alt")
    return {f"{prefix}_{name}": own[:, None] for name, own in zip(classes, counts, strict=True)}


def _counts(scores: Scores) -> Arrays:
    pooled = pool_alt_alleles(scores)
    with np.errstate(divide="ignore", invalid="ignore"):
        frequency = pooled.totals[:, :1] / (2 * pooled.n_called[:, None])
    return {
        "alt_frequency": np.where(pooled.status != Status.INVALID_CALLS, frequency, np.nan),
        **_named("n", genotype_counts(pooled.n_called, *pooled.totals.T)),
    }
