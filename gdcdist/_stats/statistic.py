"""The GDC statistic and the eigenvalues of its null distribution."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gdcdist._stats.projection import Projection
from gdcdist._status import Status
from gdcdist._typing import Array, Floats

# Eigenvalues below this share of the features' variance are rounding error.
_NOISE = 1e-13
# Rounding must not carry a perfect fit past the largest value that the statistic can take.
BELOW_ONE = 1 - 2.0**-50


@dataclass(frozen=True)
class Filters:
    min_allele_count: float = 0
    min_allele_frequency: float = 0
    min_call_rate: float = 0

    def apply(self, projection: Projection, invalid: Array) -> Projection:
        """Give a status to the sites that are invalid or fall below a threshold."""
        counts, n_alleles = projection.totals[:, ::2], 2 * projection.n_called
        major = counts.max(axis=1)
        minor = np.minimum(major, n_alleles - major) if counts.shape[1] == 1 else n_alleles - major
        least = np.maximum(self.min_allele_count, self.min_allele_frequency * n_alleles)
        reason = np.zeros(len(minor), np.int8)
        # The slack keeps a frequency that is exactly at its threshold.
        reason[np.maximum(minor, 0) < least * (1 - 1e-12)] = Status.RARE_ALLELE
        reason[projection.call_rate < self.min_call_rate] = Status.LOW_CALL_RATE
        status = np.where(projection.status, projection.status, reason[:, None])
        status[invalid[projection.rows]] = Status.INVALID_CALLS
        return replace(projection, status=status)


def site_weights(bs: Sequence[float], n_features: int) -> Floats:
    """Return the squared weights of a site's features, on (b, features)."""
    pair = np.array([[b / 2, (4 - b) / 2] for b in bs])
    return pair if n_features == 2 else np.tile(pair / 2, n_features // 2)


def gdc_statistics(projection: Projection, weights: Floats) -> dict[str, Array]:
    """Return the statistic, status and eigenvalues, on (sites, traits, b, ...)."""
    n_samples = np.maximum(projection.n_samples, 1)[:, None, None]
    spread = projection.variance @ weights.T
    eigenvalues = _eigenvalues(projection, weights)
    eigenvalues[eigenvalues <= _NOISE * spread[..., None]] = 0
    spare = (projection.n_samples - projection.n_covariates - 1)[:, None]
    eigenvalues *= np.arange(weights.shape[1]) < spare[..., None]
    rank = np.count_nonzero(eigenvalues, axis=2)

    reason = np.zeros(rank.shape, np.int8)
    # With equal eigenvalues in all the dimensions that are left, every trait gives the same k.
    is_flat = eigenvalues.sum(axis=2) >= spare * eigenvalues[..., 0] * (1 - 1e-6)
    reason[is_flat] = Status.TOO_FEW_SAMPLES
    reason[rank == 0] = Status.EXPLAINED_BY_COVARIATES
    reason[spread == 0] = Status.NO_VARIATION_AT_THIS_B
    status = np.where(projection.status[..., None], projection.status[..., None], reason[:, None])

    statistic = np.minimum(projection.score**2 @ weights.T, BELOW_ONE * eigenvalues[:, None, :, 0])
    statistic[status != Status.TESTED] = np.nan
    return {
        "statistic": statistic,
        "status": status,
        "eigenvalue": (eigenvalues / n_samples)[:, None],
        "n": projection.n_samples[:, None],
        "n_covariates": projection.n_covariates[:, None],
    }


def _eigenvalues(projection: Projection, weights: Floats) -> Floats:
    """Of n K, on (sites, b, features), largest first."""
    gram = projection.gram
    if gram.shape[1] > 2:
        roots = np.sqrt(weights)
        values = [np.linalg.eigvalsh(gram * np.outer(root, root)) for root in roots]
        return np.stack(values, axis=1)[..., ::-1]
    additive, heterozygous = gram[:, :1, 0] * weights[:, 0], gram[:, 1:, 1] * weights[:, 1]
    product = weights.prod(axis=1)
    gap = np.sqrt((additive - heterozygous) ** 2 + 4 * gram[:, :1, 1] ** 2 * product)
    larger = (additive + heterozygous + gap) / 2
    # From the determinant, since trace minus gap would cancel when the second is small.
    determinant = (gram[:, :1, 0] * gram[:, 1:, 1] - gram[:, :1, 1] ** 2) * product
    return np.stack([larger, determinant / np.where(larger > 0, larger, 1)], axis=2)
