"""Effect sizes and the classical models, from the score S and its covariance C.

A model that codes the genotypes (0, h, 1), as at the end of the paper's section 3.1, has the one
term m'U with m = (1/2, h - 1/2). Its estimate and chi-square are

    beta = m'S / m'Cm,    chi2 = (m'S)^2 / m'Cm.

Both features together have the effects C^-1 S, of which the second is the dominance deviation, and
chi2 = S'C^-1 S. For a quantity this is least squares: the model explains the share
chi2 / (n - q - 1) of r'r, and the standard error takes the variance that is left. Otherwise it is
one Newton step from no effect. Several ALT alleles are pooled into one. The test of dominance is
that of its estimate over its standard error, which for a quantity has n - q - 3 degrees of freedom.

Manual: docs/extensions.md, "Classical models".
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gdcdist import pvalues
from gdcdist._models.gdc import BELOW_ONE
from gdcdist._models.scores import EXPLAINED, Scores
from gdcdist._typing import Arrays, Floats

# With a name, the key in `Scores.refined` of an effect that is taken from the diploid sex alone.
DIPLOID = "diploid"
JOINT_EFFECTS = ("genotypic_beta", "dominance", "dominance_standard_error")
DOMINANCE_P = "dominance_neg_log10_p"


class _Estimate(NamedTuple):
    """Of a model's last term, on (sites, traits). NaN where that cannot be fitted."""

    beta: Floats
    standard_error: Floats
    # Of all the model's terms.
    chi_square: Floats


def model_term(h: float) -> Floats:
    """Return m, the code (0, h, 1) as a sum of the two features."""
    return np.array([0.5, h - 0.5])


def effect_sizes(scores: Scores) -> Arrays:
    """Return the additive effect, and those of both features together, on (sites, traits)."""
    pooled = scores.with_alts_pooled()
    additive = _fit_term(pooled, np.array([1.0, 0.0]))
    dominance, slope = _fit_dominance(pooled, additive)
    found = {
        "beta": additive.beta,
        "standard_error": additive.standard_error,
        "genotypic_beta": slope,
        "dominance": dominance.beta,
        "dominance_standard_error": dominance.standard_error,
        DOMINANCE_P: _dominance_test(pooled, dominance),
    }
    found = {name: scores.refine(name, values) for name, values in found.items()}
    found = {name: scores.refined.get((DIPLOID, name), values) for name, values in found.items()}
    slope = found["genotypic_beta"]
    with np.errstate(divide="ignore", invalid="ignore", under="ignore"):
        found["dominance_p_value"] = 10.0 ** -found[DOMINANCE_P]
        return found | {"heterozygous_effect": (slope + found["dominance"]) / (2 * slope)}


def score_and_covariance(scores: Scores) -> Arrays:
    """Return S and C, which is all that a meta-analysis needs, on (sites, traits)."""
    pooled = scores.with_alts_pooled()
    covariance = pooled.information[:, None] / pooled.scale[..., None, None] ** 2
    found = {
        "score_count": pooled.score[..., 0],
        "score_het": pooled.score[..., 1],
        "variance_count": covariance[..., 0, 0],
        "variance_het": covariance[..., 1, 1],
        "covariance": covariance[..., 0, 1],
    }
    return {name: np.where(scores.status, np.nan, values) for name, values in found.items()}


def fit_models(scores: Scores, models: Sequence[float | None]) -> Arrays:
    """Fit each heterozygous effect h, or both features for None; on (sites, traits, models)."""
    pooled, fits = scores.with_alts_pooled(), []
    for h in models:
        if h is None:
            fit, n_terms = _fit_genotypic(pooled)
        else:
            fit, n_terms = _fit_term(pooled, model_term(h)), np.ones(pooled.status.shape)
        fits.append(
            {
                "model_beta": scores.refine(("beta", h), fit.beta),
                "model_standard_error": scores.refine(("standard_error", h), fit.standard_error),
                "model_statistic": fit.chi_square * scores.to_paper[:, None],
                "model_terms": n_terms,
            }
        )
    return {name: np.stack([fit[name] for fit in fits], axis=2) for name in fits[0]}


def _fit_term(scores: Scores, term: Floats) -> _Estimate:
    information = scores.information @ term @ term
    return _solve(scores, scores.standardised @ term, information, scores.unadjusted @ term**2)


def _fit_dominance(scores: Scores, additive: _Estimate) -> tuple[_Estimate, Floats]:
    """Add what x leaves of h to the additive fit. Also return the new slope of x."""
    (xx, xh), (_, hh) = np.moveaxis(scores.information, 0, 2)
    overlap, score = xh / np.where(xx > 0, xx, np.nan), scores.standardised
    dominance = _solve(
        scores,
        score[..., 1] - overlap[:, None] * score[..., 0],
        hh - overlap * xh,
        scores.unadjusted[:, 1] + overlap**2 * scores.unadjusted[:, 0],
        before=additive,
    )
    return dominance, additive.beta - overlap[:, None] * dominance.beta


def _dominance_test(scores: Scores, dominance: _Estimate) -> Floats:
    squares = (dominance.beta / dominance.standard_error) ** 2
    found, tested = np.full(squares.shape, np.nan), ~np.isnan(squares)
    n, q = (
        np.broadcast_to(v[:, None], tested.shape)[tested]
        for v in (scores.n_samples, scores.n_covariates)
    )
    if scores.is_scale_estimated:
        # The paper's k of one feature, with x among the covariates.
        statistic = n * np.minimum(squares[tested] / (squares[tested] + n - q - 3), BELOW_ONE)
        found[tested] = pvalues.neg_log10_p(statistic, [1.0], n, q + 1)
    else:
        found[tested] = pvalues.neg_log10_p(squares[tested], [1.0], n, method="asymptotic")
    return found


def _fit_genotypic(scores: Scores) -> tuple[_Estimate, Floats]:
    """With two genotype classes only one term is left, as in any analysis of variance."""
    additive, heterozygous = (_fit_term(scores, term) for term in np.eye(2))
    both = _fit_dominance(scores, additive)[0].chi_square
    single = np.where(np.isnan(additive.chi_square), heterozygous.chi_square, additive.chi_square)
    nothing = np.full(both.shape, np.nan)
    fit = _Estimate(nothing, nothing, np.where(np.isnan(both), single, both))
    return fit, np.where(np.isnan(both), 1.0, 2.0)


def _solve(
    scores: Scores,
    score: Floats,
    information: Floats,
    unadjusted: Floats,
    before: _Estimate | None = None,
) -> _Estimate:
    """Fit one term, from its standardised score. It is orthogonal to the term ``before``."""
    freedom = scores.freedom[:, None]
    left = freedom - (1 if before is None else 2)
    can_fit = (information > EXPLAINED * unadjusted)[:, None] & (left > 0) & (scores.status == 0)
    information = np.where(can_fit, information[:, None], np.nan)
    chi_square = score**2 / information + (0 if before is None else before.chi_square)
    variance = 1 / information
    if scores.is_scale_estimated:
        chi_square = np.minimum(chi_square, BELOW_ONE * freedom)
        variance *= (freedom - chi_square) / left
    return _Estimate(score / information * scores.scale, variance**0.5 * scores.scale, chi_square)
