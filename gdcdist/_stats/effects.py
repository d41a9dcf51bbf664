"""Counts, effect sizes and the classical models. Several ALT alleles are pooled into one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gdcdist._stats.projection import EXPLAINED, Projection
from gdcdist._stats.statistic import BELOW_ONE
from gdcdist._status import Status
from gdcdist._typing import Array, Floats


@dataclass(frozen=True)
class _Fit:
    """Least squares for one coefficient, on (sites, traits)."""

    beta: Floats
    standard_error: Floats
    # The share of the residual sum of squares that the model explains.
    explained: Floats


def describe(projection: Projection) -> dict[str, Array]:
    """Return counts and effect sizes, on (sites, traits)."""
    pooled = _pooled(projection)
    n_called, (n_alt, n_het) = pooled.n_called[:, None], pooled.totals.T[..., None]
    additive = _fit_feature(pooled, np.array([1.0, 0.0]))
    dominance, slope = _fit_dominance(pooled, additive)
    is_valid = pooled.status != Status.INVALID_CALLS
    with np.errstate(divide="ignore", invalid="ignore"):
        return {
            "alt_frequency": np.where(is_valid, n_alt / (2 * n_called), np.nan),
            "n_hom_ref": np.maximum(n_called - (n_alt + n_het) / 2, 0),
            "n_het": np.maximum(n_het, 0),
            "n_hom_alt": np.maximum((n_alt - n_het) / 2, 0),
            "beta": additive.beta,
            "standard_error": additive.standard_error,
            "genotypic_beta": slope,
            "dominance": dominance.beta,
            "dominance_standard_error": dominance.standard_error,
            "heterozygous_effect": (slope + dominance.beta) / (2 * slope),
        }


def fit_models(projection: Projection, models: Sequence[float | None]) -> dict[str, Array]:
    """Fit each heterozygous effect h, or both features for None; on (sites, traits, models)."""
    pooled = _pooled(projection)
    fits, n_terms = [], []
    for h in models:
        if h is None:
            fit, terms = _fit_genotypic(pooled)
        else:
            fit, terms = (
                _fit_feature(pooled, np.array([0.5, h - 0.5])),
                np.ones(pooled.status.shape),
            )
        fits.append(fit)
        n_terms.append(terms)
    return {
        "model_beta": np.stack([fit.beta for fit in fits], axis=2),
        "model_standard_error": np.stack([fit.standard_error for fit in fits], axis=2),
        "model_explained": np.stack([fit.explained for fit in fits], axis=2),
        "model_terms": np.stack(n_terms, axis=2),
    }


def _pooled(projection: Projection) -> Projection:
    if projection.gram.shape[1] == 2:
        return projection
    # The pooled ALT count is 2 minus the REF count, whose features come first.
    sign = np.array([-1.0, 1.0])
    totals = projection.totals[:, :2] * sign
    totals[:, 0] += 2 * projection.n_called
    return replace(
        projection,
        totals=totals,
        variance=projection.variance[:, :2],
        gram=projection.gram[:, :2, :2] * np.outer(sign, sign),
        score=projection.score[..., :2] * sign,
    )


def _fit_feature(projection: Projection, mix: Floats) -> _Fit:
    squares = projection.gram @ mix @ mix
    return _solve(projection, projection.score @ mix, squares, projection.variance @ mix**2)


def _fit_dominance(projection: Projection, additive: _Fit) -> tuple[_Fit, Floats]:
    """Add the heterozygote indicator to the additive fit; also return the new additive slope."""
    gram = projection.gram
    overlap = gram[:, 0, 1] / np.where(gram[:, 0, 0] > 0, gram[:, 0, 0], np.nan)
    dominance = _solve(
        projection,
        projection.score[..., 1] - overlap[:, None] * projection.score[..., 0],
        gram[:, 1, 1] - overlap * gram[:, 0, 1],
        projection.variance[:, 1] + overlap**2 * projection.variance[:, 0],
        before=additive,
    )
    return dominance, additive.beta - overlap[:, None] * dominance.beta


def _fit_genotypic(projection: Projection) -> tuple[_Fit, Floats]:
    """With two genotype classes only one term is left, as in any analysis of variance."""
    additive, heterozygous = (_fit_feature(projection, mix) for mix in np.eye(2))
    both = _fit_dominance(projection, additive)[0].explained
    single = np.where(np.isnan(additive.explained), heterozygous.explained, additive.explained)
    nothing = np.full(both.shape, np.nan)
    fit = _Fit(nothing, nothing, np.where(np.isnan(both), single, both))
    return fit, np.where(np.isnan(both), 1.0, 2.0)


def _solve(
    projection: Projection,
    score: Floats,
    squares: Floats,
    variance: Floats,
    before: _Fit | None = None,
) -> _Fit:
    freedom = projection.n_samples - projection.n_covariates - (2 if before is None else 3)
    can_fit = ((squares > EXPLAINED * variance) & (freedom > 0))[:, None] & (projection.status == 0)
    squares = np.where(can_fit, squares[:, None], np.nan)
    explained = score**2 / squares + (0 if before is None else before.explained)
    explained = np.minimum(explained, BELOW_ONE)
    error = np.sqrt((1 - explained) / (squares * freedom[:, None]))
    return _Fit(score / squares * projection.length, error * projection.length, explained)
