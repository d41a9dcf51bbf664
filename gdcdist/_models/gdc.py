"""The GDC statistic and the eigenvalues of its null distribution."""

import numpy as np

from gdcdist._models.scores import Scores
from gdcdist._status import Status
from gdcdist._typing import Array, Floats

# Eigenvalues below this share of the features' variance are rounding error.
_NOISE = 1e-13
# Rounding must not carry a perfect fit past the largest value that the statistic can take.
BELOW_ONE = 1 - 2.0**-50


def gdc_statistics(scores: Scores, weights: Floats) -> dict[str, Array]:
    """Return the statistic, status and eigenvalues, on (sites, traits, b, ...)."""
    n_samples = np.maximum(scores.n_samples, 1)[:, None, None]
    spread = scores.variance @ weights.T
    eigenvalues = _eigenvalues(scores, weights)
    eigenvalues[eigenvalues <= _NOISE * spread[..., None]] = 0
    spare = (scores.n_samples - scores.n_covariates - 1)[:, None]
    eigenvalues *= np.arange(weights.shape[1]) < spare[..., None]
    rank = np.count_nonzero(eigenvalues, axis=2)

    reason = np.zeros(rank.shape, np.int8)
    # With equal eigenvalues in all the dimensions that are left, every trait gives the same k.
    is_flat = eigenvalues.sum(axis=2) >= spare * eigenvalues[..., 0] * (1 - 1e-6)
    reason[is_flat] = Status.TOO_FEW_SAMPLES
    reason[rank == 0] = Status.EXPLAINED_BY_COVARIATES
    reason[spread == 0] = Status.NO_VARIATION_AT_THIS_B
    status = np.where(scores.status[..., None], scores.status[..., None], reason[:, None])

    statistic = scores.score**2 @ weights.T
    if not scores.has_fixed_variance:
        statistic = np.minimum(statistic, BELOW_ONE * eigenvalues[:, None, :, 0])
    statistic[status != Status.TESTED] = np.nan
    return {
        "statistic": statistic,
        "status": status,
        "eigenvalue": (eigenvalues / n_samples)[:, None],
        "n": scores.n_samples[:, None],
        "n_covariates": scores.n_covariates[:, None],
    }


def _eigenvalues(scores: Scores, weights: Floats) -> Floats:
    """Of n K, on (sites, b, features), largest first."""
    gram = scores.gram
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
