"""The stages that take a block of sites from scores to named arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gdcdist import pvalues
from gdcdist._models.linear.effects import describe, fit_models
from gdcdist._models.linear.gdc import gdc_statistics
from gdcdist._models.scores import Scores, assemble, site_weights
from gdcdist._typing import Arrays, Floats


def statistics(block: Sequence[Scores], bs: Sequence[float]) -> Arrays:
    return assemble(block, lambda p: gdc_statistics(p, site_weights(bs, p.gram.shape[1])))


def effects(block: Sequence[Scores]) -> Arrays:
    return assemble(block, describe)


def p_values(tests: Arrays, method: str = "exact", **options: Any) -> Arrays:
    """Evaluate the tests that have a statistic."""
    shape = tests["statistic"].shape
    tested = ~np.isnan(tests["statistic"])
    counts = (np.broadcast_to(tests[name][..., None], shape) for name in ("n", "n_covariates"))
    cases = [values[tested] for values in (tests["statistic"], tests["eigenvalue"], *counts)]
    neg_log10_p, bound = np.full(shape, np.nan), np.zeros(shape, np.int8)
    if method == "screen":
        neg_log10_p[tested], bound[tested] = pvalues.screen(*cases, **options)
    else:
        neg_log10_p[tested] = pvalues.neg_log10_p(*cases, method=method, **options)
    return {"neg_log10_p": neg_log10_p, "p_value": _p_value(neg_log10_p), "bound": bound}


def classical_models(block: Sequence[Scores], models: Sequence[float | None]) -> Arrays:
    def fit(scores: Scores) -> Arrays:
        counts = {"n": scores.n_samples, "n_covariates": scores.n_covariates}
        return fit_models(scores, models) | {k: v[:, None] for k, v in counts.items()}

    fits = assemble(block, fit)
    # An F test is the GDC test of orthonormal features, whose eigenvalues are all one.
    eigenvalues = (fits["model_terms"][..., None] > np.arange(2)).astype(float)
    statistic = fits["model_explained"] * fits["n"][..., None]
    tests = p_values(fits | {"statistic": statistic, "eigenvalue": eigenvalues})
    return fits | {f"model_{name}": values for name, values in tests.items()}


def combined_test(block: Sequence[Scores], tests: Arrays, bs: Sequence[float]) -> Arrays:
    """One p-value over all b: exact for two observed alleles, Bonferroni's bound for more."""
    from gdcdist.pvalues._combined import combined_neg_log10_p

    sites = assemble(block, _two_allele_form)
    each = tests["neg_log10_p"]
    smallest, n_tests = np.fmax.reduce(each, axis=2), (~np.isnan(each)).sum(axis=2)
    combined = np.maximum(smallest - np.log10(np.maximum(n_tests, 1)), 0)
    exact = (n_tests > 1) & (sites["n_alleles"] <= 2)
    combined[exact] = combined_neg_log10_p(
        sites["covariance"][exact],
        np.array(bs),
        smallest[exact],
        sites["n"][exact],
        sites["q"][exact],
    )
    # Where the tests coincide, as with two genotype classes, rounding must not pick the b.
    is_best = each >= smallest[..., None] * (1 - 1e-9)
    return {
        "combined_neg_log10_p": combined,
        "combined_p_value": _p_value(combined),
        "best_b": np.where(n_tests > 0, np.where(is_best, bs, -1).max(axis=2), np.nan),
    }


def _two_allele_form(scores: Scores) -> Arrays:
    """K of the most variable allele's features, which is the site's K if it has two alleles."""
    spread = scores.variance[:, ::2] + scores.variance[:, 1::2]
    pair = 2 * spread.argmax(axis=1)[:, None] + np.arange(2)
    gram = scores.gram[np.arange(len(pair))[:, None, None], pair[:, :, None], pair[:, None, :]]
    per_site = {
        "covariance": gram / np.maximum(scores.n_samples, 1)[:, None, None],
        "n_alleles": np.count_nonzero(spread, axis=1),
        "n": scores.n_samples,
        "q": scores.n_covariates,
    }
    return {name: values[:, None] for name, values in per_site.items()}


def _p_value(neg_log10_p: Floats) -> Floats:
    with np.errstate(under="ignore"):
        return np.power(10.0, -neg_log10_p)
