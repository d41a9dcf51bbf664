"""Effect sizes and the classical models. Several ALT alleles are pooled into one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gdcdist._models.gdc import BELOW_ONE
from gdcdist._models.scores import EXPLAINED, Scores, pool_alt_alleles
from gdcdist._typing import Array, Floats


@dataclass(frozen=True)
class _Estimate:
    """Least squares for one coefficient, on (sites, traits)."""

    beta: Floats
    standard_error: Floats
    # The share of the residual sum of squares that the model explains.
    explained: Floats


def mix_of(h: float) -> Floats:
    """Return the code (0, h, 1) as a sum of the two features."""
    return np.array([0.5, h - 0.5])


def describe(scores: Scores) -> dict[str, Array]:
    """Return effect sizes, on (sites, traits)."""
    pooled = pool_alt_alleles(scores)
    additive = _fit_feature(pooled, np.array([1.0, 0.0]))
    dominance, slope = _fit_dominance(pooled, additive)
    found = {
        "beta": additive.beta,
        "standard_error": additive.standard_error,
        "genotypic_beta": slope,
        "dominance": dominance.beta,
        "dominance_standard_error": dominance.standard_error,
    }
    found = {name: scores.refine(name, values) for name, values in found.items()}
    slope = found["genotypic_beta"]
    with np.errstate(divide="ignore", invalid="ignore"):
        return found | {"heterozygous_effect": (slope + found["dominance"]) / (2 * slope)}


def fit_models(scores: Scores, models: Sequence[float | None]) -> dict[str, Array]:
    """Fit each heterozygous effect h, or both features for None; on (sites, traits, models)."""
    pooled = pool_alt_alleles(scores)
    fits = []
    for h in models:
        fit, terms = (
            _fit_genotypic(pooled)
            if h is None
            else (_fit_feature(pooled, mix_of(h)), np.ones(pooled.status.shape))
        )
        fits.append(
            {
                "model_beta": scores.refine(("beta", h), fit.beta),
                "model_standard_error": scores.refine(("standard_error", h), fit.standard_error),
                "model_explained": fit.explained,
                "model_terms": terms,
            }
        )
    return {name: np.stack([fit[name] for fit in fits], axis=2) for name in fits[0]}


def _fit_feature(scores: Scores, mix: Floats) -> _Estimate:
    squares = scores.gram @ mix @ mix
    return _solve(scores, scores.score @ mix, squares, scores.variance @ mix**2)


def _fit_dominance(scores: Scores, additive: _Estimate) -> tuple[_Estimate, Floats]:
    """Add the heterozygote indicator to the additive fit; also return the new additive slope."""
    gram = scores.gram
    overlap = gram[:, 0, 1] / np.where(gram[:, 0, 0] > 0, gram[:, 0, 0], np.nan)
    dominance = _solve(
        scores,
        scores.score[..., 1] - overlap[:, None] * scores.score[..., 0],
        gram[:, 1, 1] - overlap * gram[:, 0, 1],
        scores.variance[:, 1] + overlap**2 * scores.variance[:, 0],
        before=additive,
    )
    return dominance, additive.beta - overlap[:, None] * dominance.beta


def _fit_genotypic(scores: Scores) -> tuple[_Estimate, Floats]:
    """With two genotype classes only one term is left, as in any analysis of variance."""
    additive, heterozygous = (_fit_feature(scores, mix) for mix in np.eye(2))
    both = _fit_dominance(scores, additive)[0].explained
    single = np.where(np.isnan(additive.explained), heterozygous.explained, additive.explained)
    nothing = np.full(both.shape, np.nan)
    fit = _Estimate(nothing, nothing, np.where(np.isnan(both), single, both))
    return fit, np.where(np.isnan(both), 1.0, 2.0)


def _solve(
    scores: Scores,
    score: Floats,
    squares: Floats,
    variance: Floats,
    before: _Estimate | None = None,
) -> _Estimate:
    freedom = scores.n_samples - scores.n_covariates - (2 if before is None else 3)
    can_fit = ((squares > EXPLAINED * variance) & (freedom > 0))[:, None] & (scores.status == 0)
    squares = np.where(can_fit, squares[:, None], np.nan)
    explained = score**2 / squares + (0 if before is None else before.explained)
    if scores.has_fixed_variance:
        error = (squares * scores.n_samples[:, None]) ** -0.5
    else:
        explained = np.minimum(explained, BELOW_ONE)
        error = np.sqrt((1 - explained) / (squares * freedom[:, None]))
    return _Estimate(score / squares * scores.length, error * scores.length, explained)
