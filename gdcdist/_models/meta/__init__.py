"""Meta-analysis: the scores of independent cohorts add up, and so do their covariances.

    S = Σ S_c,    C = Σ C_c,    heterogeneity = Σ S_c' C_c^+ S_c - S' C^+ S.

The heterogeneity is Cochran's Q for two effects. Its degrees of freedom are the cohorts' ranks,
summed, less that of C. All tests then follow from S and C as in a scan, for large samples.

Manual: docs/meta-analysis.md, "The method".
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from gdcdist._models.counts import Counts
from gdcdist._models.scores import Scores
from gdcdist._typing import Array, Floats

# Below this share of its variance, what x leaves of h is the rounding of a table's ten digits.
_ROUNDING = 1e-7


class Roots(NamedTuple):
    """L, with L L' = C. A coordinate that does not vary has zeros."""

    first: Floats
    overlap: Floats
    second: Floats

    @classmethod
    def of(cls, covariance: Floats) -> "Roots":
        """``covariance`` has the rows C11, C12 and C22."""
        first = np.sqrt(covariance[0])
        overlap = divided(covariance[1], first)
        left = covariance[2] - overlap**2
        return cls(first, overlap, np.sqrt(np.where(left > _ROUNDING * covariance[2], left, 0)))

    @property
    def covariance(self) -> Floats:
        return np.array(
            [self.first**2, self.first * self.overlap, self.overlap**2 + self.second**2]
        )

    @property
    def rank(self) -> Array:
        return np.asarray(1 * (self.first > 0) + (self.second > 0))

    def whitened(self, score: Floats) -> Floats:
        """Return the z of the additive effect and of dominance."""
        additive = divided(score[0], self.first)
        return np.array([additive, divided(score[1] - self.overlap * additive, self.second)])

    def times(self, z: Floats) -> Floats:
        return np.array([self.first * z[0], self.overlap * z[0] + self.second * z[1]])


class CohortScores(NamedTuple):
    """One trait's results, with a column for each variant in each cohort that tested it."""

    variant: Array
    cohort: Array
    # S_c = L z. Both are on (2, columns), and the counts on (3, columns).
    roots: Roots
    z: Floats
    genotypes: Floats
    cases: Floats
    # INFO, which is 1 for hard calls.
    quality: Floats

    def take(self, columns: Array) -> "CohortScores":
        return CohortScores(
            self.variant[columns],
            self.cohort[columns],
            Roots(*(values[columns] for values in self.roots)),
            self.z[:, columns],
            self.genotypes[:, columns],
            self.cases[:, columns],
            self.quality[columns],
        )

    def summed(self, values: Array, n_variants: int) -> Floats:
        """Add rows of values over the cohorts."""
        return np.array([np.bincount(self.variant, row, n_variants) for row in values], float)


def divided(values: Floats, by: Floats) -> Floats:
    """0 where there is nothing to divide by."""
    return np.asarray(values / np.where(by > 0, by, np.inf))


def pooled_scores(cohorts: CohortScores, trait: int, status: Array) -> Scores:
    """``status`` is for the variants that no cohort tested."""
    length = len(status)
    score = cohorts.summed(cohorts.roots.times(cohorts.z), length)
    covariance = cohorts.summed(cohorts.roots.covariance, length)
    genotypes = cohorts.summed(cohorts.genotypes, length)
    n, unused = genotypes.sum(axis=0).round(), np.zeros((length, 3))
    totals = np.column_stack([genotypes[1] + 2 * genotypes[2], genotypes[1]])
    return Scores(
        rows=np.arange(length),
        traits=np.array([trait]),
        counts=Counts(n, n, totals, covariance[::2].T, unused, unused),
        n_samples=n.astype(int),
        n_covariates=np.zeros(length, int),
        total_weight=n,
        score=score.T[:, None],
        information=covariance[[0, 1, 1, 2]].T.reshape(-1, 2, 2),
        scale=np.ones((length, 1)),
        is_scale_estimated=False,
        status=np.where(n > 0, 0, status).astype(np.int8)[:, None],
    )


def heterogeneity_p_value(cohorts: CohortScores, pooled: Scores) -> Floats:
    apart, ranks = cohorts.summed(
        np.array([np.square(cohorts.z).sum(axis=0), cohorts.roots.rank]), len(pooled.rows)
    )
    roots = Roots.of(pooled.information.reshape(-1, 4).T[[0, 1, 3]])
    together = np.square(roots.whitened(pooled.score[:, 0].T)).sum(axis=0)
    freedom = np.where(ranks > roots.rank, ranks - roots.rank, np.nan)
    return np.asarray(chdtrc(freedom, np.maximum(apart - together, 0)))
