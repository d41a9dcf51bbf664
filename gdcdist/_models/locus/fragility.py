"""Whether a hit rests on one sample, or on a spread that differs between the genotypes.

A score is a sum of v_i r_i, where v is the adjusted ALT count, or for dominance what that leaves of
the heterozygote indicator. The most influential sample has the largest term. If each genotype g has
a variance s_g^2 of its own, the score's variance is Σ_g c_g s_g^2, with c_g the sum of w v^2 over
it. That is Welch's test, with Satterthwaite's degrees of freedom, as in R's t.test:

    (Σ c_g s_g^2)^2 / Σ (c_g s_g^2)^2 / (n_g - 1).

Manual: docs/loci.md, "Dominance".
"""

import numpy as np

from gdcdist import pvalues
from gdcdist._models.basis import orthonormalise
from gdcdist._models.deviates import normal_deviate
from gdcdist._models.locus.conditional import LocusModel
from gdcdist._typing import Array, Floats


def _contrasts(model: LocusModel, variant: Array) -> tuple[Floats, Floats]:
    """Return the two v, and the residuals, where the samples have equal weight."""
    roots = np.sqrt(model.null.weights)
    return orthonormalise((roots * model.adjusted(variant)).T, 1e-5)[0].T, model.residuals / roots


def most_influential(model: LocusModel, variant: Array) -> int:
    """On dominance; or with two genotypes, on the additive effect."""
    contrasts, residuals = _contrasts(model, variant)
    terms = contrasts[int(contrasts[1].any())] * residuals
    return int((terms * np.sign(terms.sum())).argmax())


def with_unequal_spread(
    model: LocusModel, variant: Array, neg_log10_p: Floats
) -> tuple[Floats, Floats]:
    """From the additive and the dominance test to their robust forms, and the variances' ratios."""
    contrasts, residuals = _contrasts(model, variant)
    is_called = ~np.isnan(variant[0])
    genotypes, errors = (
        np.rint(variant[0, is_called]).astype(int),
        (residuals - contrasts @ residuals @ contrasts)[is_called],
    )
    counts, squares = np.bincount(genotypes, minlength=3), np.bincount(genotypes, errors**2, 3)
    freedom, pooled = np.maximum(counts - 1, 1), squares.sum() / max(len(errors) - 3, 1)
    # One sample tells nothing of a spread.
    spreads = np.where(counts > 1, squares / freedom / pooled, 1)
    terms = np.array([np.bincount(genotypes, v[is_called] ** 2, 3) for v in contrasts]) * spreads
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = terms.sum(axis=1)
        degrees = np.maximum(np.nan_to_num(ratios**2 / (terms**2 / freedom).sum(axis=1)).round(), 2)
        squared = normal_deviate(neg_log10_p) ** 2 / ratios
    # A t test is the paper's k with one eigenvalue.
    statistic = (degrees + 2) * squared / (squared + degrees)
    return np.asarray(pvalues.neg_log10_p(statistic, [1.0], degrees.astype(int) + 2)), ratios
