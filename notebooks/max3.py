"""A rank-based MAX3, to compare with. It is not part of gdcdist."""

import numpy as np
from scipy import special, stats

# The scores of the three genotypes, in the order in which their directions lie in the plane.
_RECESSIVE_ADDITIVE_DOMINANT = np.array([[0, 0, 1], [0, 0.5, 1], [0, 1, 1]])


def max3_rejects(genotypes, traits, alphas):
    """Test (variants, samples) against (samples, traits). Return (alphas, variants, traits).

    The statistic is the largest of three linear rank statistics, each divided by its standard
    deviation under permutation. The p-value is that of their normal limit.
    """
    n = len(traits)
    scores = _unit(_RECESSIVE_ADDITIVE_DOMINANT[:, genotypes])
    # Without one of the homozygotes, its model has no variance and adds no test.
    scores = np.where(np.isnan(scores), scores[1], scores)
    ranks = np.empty(traits.shape[::-1])
    np.put_along_axis(ranks, traits.T.argsort(axis=1), _unit(np.arange(n)), axis=1)
    largest = abs(scores @ ranks.T).max(axis=0) * np.sqrt(n - 1)

    # The three statistics are projections of one normal vector in the plane, so the test accepts
    # inside a hexagon. What lies beyond each of its corners is a value of Owen's T.
    angles = np.arccos(np.clip((scores[:2] * scores[1:]).sum(axis=2), -1, 1))
    slopes = np.tan(np.vstack([angles, np.pi - angles.sum(axis=0)]) / 2)
    p = np.ones_like(largest)
    rows, columns = np.nonzero(largest >= stats.norm.isf(max(alphas) / 2))
    p[rows, columns] = 4 * special.owens_t(largest[rows, columns], slopes[:, rows]).sum(axis=0)
    return p <= np.reshape(alphas, (-1, 1, 1))


def _unit(values):
    centred = values - values.mean(axis=-1, keepdims=True)
    with np.errstate(invalid="ignore"):
        return centred / np.linalg.norm(centred, axis=-1, keepdims=True)
