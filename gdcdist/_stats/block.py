"""The stages that take a block of sites from projections to named arrays."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gdcdist import pvalues
from gdcdist._stats.effects import describe, fit_models
from gdcdist._stats.projection import Projection
from gdcdist._stats.statistic import gdc_statistics, site_weights
from gdcdist._typing import Array, Floats

Arrays = dict[str, Array]


def statistics(projections: Sequence[Projection], bs: Sequence[float]) -> Arrays:
    return assemble(projections, lambda p: gdc_statistics(p, site_weights(bs, p.gram.shape[1])))


def effects(projections: Sequence[Projection]) -> Arrays:
    return assemble(projections, describe)


def p_values(tests: Arrays, method: str = "exact", **options: float) -> Arrays:
    """Evaluate the tests that have a statistic."""
    shape = tests["statistic"].shape
    tested = ~np.isnan(tests["statistic"])
    counts = (np.broadcast_to(tests[name][..., None], shape) for name in ("n", "n_covariates"))
    cases = [values[tested] for values in (tests["statistic"], tests["eigenvalue"], *counts)]
    neg_log10_p, bound = np.full(shape, np.nan), np.zeros(shape, np.int8)
    if method == "screen":
        neg_log10_p[tested], bound[tested] = pvalues.screen(*cases, **options)
    else:
        digits = {name: int(value) for name, value in options.items()}
        neg_log10_p[tested] = pvalues.neg_log10_p(*cases, method=method, **digits)
    return {"neg_log10_p": neg_log10_p, "p_value": _p_value(neg_log10_p), "bound": bound}


def classical_models(projections: Sequence[Projection], models: Sequence[float | None]) -> Arrays:
    def fit(projection: Projection) -> Arrays:
        counts = {"n": projection.n_samples, "n_covariates": projection.n_covariates}
        return fit_models(projection, models) | {k: v[:, None] for k, v in counts.items()}

    fits = assemble(projections, fit)
    # An F test is the GDC test of orthonormal features, whose eigenvalues are all one.
    eigenvalues = (fits["model_terms"][..., None] > np.arange(2)).astype(float)
    statistic = fits["model_explained"] * fits["n"][..., None]
    tests = p_values(fits | {"statistic": statistic, "eigenvalue": eigenvalues})
    return fits | {f"model_{name}": values for name, values in tests.items()}


def combined_test(projections: Sequence[Projection], tests: Arrays, bs: Sequence[float]) -> Arrays:
    """One p-value over all b: exact for two observed alleles, Bonferroni's bound for more."""
    from gdcdist._pvalues.combined import combined_neg_log10_p

    sites = assemble(projections, _two_allele_form)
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


def _two_allele_form(projection: Projection) -> Arrays:
    """K of the most variable allele's features, which is the site's K if it has two alleles."""
    spread = projection.variance[:, ::2] + projection.variance[:, 1::2]
    pair = 2 * spread.argmax(axis=1)[:, None] + np.arange(2)
    gram = projection.gram[np.arange(len(pair))[:, None, None], pair[:, :, None], pair[:, None, :]]
    per_site = {
        "covariance": gram / np.maximum(projection.n_samples, 1)[:, None, None],
        "n_alleles": np.count_nonzero(spread, axis=1),
        "n": projection.n_samples,
        "q": projection.n_covariates,
    }
    return {name: values[:, None] for name, values in per_site.items()}


def _p_value(neg_log10_p: Floats) -> Floats:
    with np.errstate(under="ignore"):
        return np.power(10.0, -neg_log10_p)


def assemble(projections: Sequence[Projection], compute: Callable[[Projection], Arrays]) -> Arrays:
    """Lay each projection's results into arrays on (sites, traits, ...), padded with zeros."""
    parts = [compute(projection) for projection in projections]
    n_sites = max(projection.rows.max() for projection in projections) + 1
    n_traits = max(projection.traits.max() for projection in projections) + 1
    arrays = {}
    for name, first in parts[0].items():
        further = map(max, zip(*(part[name].shape[2:] for part in parts), strict=True))
        values = arrays[name] = np.zeros((n_sites, n_traits, *further), first.dtype)
        if len(parts) == 1:
            values[:] = first
            continue
        for projection, part in zip(projections, parts, strict=True):
            where: Any = (
                projection.rows[:, None],
                projection.traits,
                *map(slice, part[name].shape[2:]),
            )
            values[where] = part[name]
    return arrays
