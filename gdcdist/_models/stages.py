"""The stages that take a block of sites from scores to named arrays."""

from collections.abc import Hashable, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from gdcdist import pvalues
from gdcdist._models.counts import genotype_counts
from gdcdist._models.effects import describe, fit_models
from gdcdist._models.gdc import gdc_statistics
from gdcdist._models.model import Stage, Tests
from gdcdist._models.scores import Scores, assemble, site_weights, two_allele_form
from gdcdist._typing import Arrays, Floats


def stages_for(tests: Tests) -> dict[str, Stage]:
    """Saddle-point p-values are large-sample ones, but for those that a second look refined."""
    is_limit = tests.method in ("asymptotic", "saddlepoint")
    found = {
        "statistics": Stage(partial(statistics, bs=tests.bs)),
        "p_values": Stage(partial(gdc_p_values, tests=tests), ("scores", "statistics")),
        "effects": Stage(effects),
    }
    if tests.method == "screen":
        found["bounds"] = Stage(dict, ("p_values",))
    if tests.combine:
        found["combined"] = Stage(partial(combined_test, bs=tests.bs), ("scores", "p_values"))
    if tests.classical:
        found["classical"] = Stage(
            partial(
                classical_models, models=tests.classical, is_limit=tests.method == "saddlepoint"
            )
        )
    if tests.min_genotype_count is not None:
        found["omnibus"] = Stage(
            partial(omnibus_test, fewest=tests.min_genotype_count, is_limit=is_limit),
            ("scores", "statistics", "p_values"),
        )
    return found


def statistics(block: Sequence[Scores], bs: Sequence[float]) -> Arrays:
    return assemble(block, lambda p: gdc_statistics(p, site_weights(bs, p.gram.shape[1])))


def effects(block: Sequence[Scores]) -> Arrays:
    return assemble(block, describe)


def gdc_p_values(block: Sequence[Scores], found: Arrays, tests: Tests) -> Arrays:
    method = "asymptotic" if tests.method == "saddlepoint" else tests.method
    keys = [("b", b) for b in tests.bs]
    return _refined(p_values(found, method, **tests.method_options), block, keys)


def _refined(tests: Arrays, block: Sequence[Scores], keys: Sequence[Hashable]) -> Arrays:
    if not any(scores.refined for scores in block):
        return tests
    strength = tests["neg_log10_p"].copy()
    for scores, (column, key) in product(block, enumerate(keys)):
        where = scores.rows[:, None], scores.traits, column
        strength[where] = scores.refine(key, strength[where])
    return tests | {"neg_log10_p": strength, "p_value": _p_value(strength)}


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


def classical_models(
    block: Sequence[Scores], models: Sequence[float | None], *, is_limit: bool
) -> Arrays:
    def fit(scores: Scores) -> Arrays:
        counts = {"n": scores.n_samples, "n_covariates": scores.n_covariates}
        return fit_models(scores, models) | {k: v[:, None] for k, v in counts.items()}

    fits = assemble(block, fit)
    # An F test is the GDC test of orthonormal features, whose eigenvalues are all one.
    eigenvalues = (fits["model_terms"][..., None] > np.arange(2)).astype(float)
    statistic = fits["model_explained"] * fits["n"][..., None]
    is_limit |= any(scores.has_fixed_variance for scores in block)
    cases = fits | {"statistic": statistic, "eigenvalue": eigenvalues}
    tests = p_values(cases, "asymptotic" if is_limit else "exact")
    tests = _refined(tests, block, [("model", h) for h in models])
    return fits | {f"model_{name}": values for name, values in tests.items()}


def combined_test(block: Sequence[Scores], tests: Arrays, bs: Sequence[float]) -> Arrays:
    """One p-value over all b: exact for two observed alleles, Bonferroni's bound for more."""
    from gdcdist.pvalues._combined import combined_neg_log10_p

    sites = assemble(block, _covariance)
    each = tests["neg_log10_p"]
    smallest, n_tests = np.fmax.reduce(each, axis=2), (~np.isnan(each)).sum(axis=2)
    combined = np.maximum(smallest - np.log10(np.maximum(n_tests, 1)), 0)
    exact = (n_tests > 1) & sites["is_whole"]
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


def _covariance(scores: Scores) -> Arrays:
    pair, is_whole = two_allele_form(scores)
    per_site = {
        "covariance": pair.gram / np.maximum(scores.n_samples, 1)[:, None, None],
        "is_whole": is_whole,
        "n": scores.n_samples,
        "q": scores.n_covariates,
    }
    return {name: values[:, None] for name, values in per_site.items()}


def omnibus_test(
    block: Sequence[Scores], found: Arrays, tests: Arrays, fewest: float, *, is_limit: bool
) -> Arrays:
    """One p-value from GDC and the genotypic test, where every genotype has enough samples."""
    from gdcdist.pvalues import _omnibus

    def describe_site(scores: Scores) -> Arrays:
        pair, is_whole = two_allele_form(scores)
        # The slack keeps a sum of dosages that is exactly at the threshold.
        is_filled = genotype_counts(pair.n_called, *pair.totals.T).min(axis=0) >= fewest - 1e-9
        return {"is_whole": is_whole[:, None, None], "is_filled": is_filled[:, None, None]}

    sites, own = assemble(block, describe_site), tests["neg_log10_p"]
    pairs = [two_allele_form(scores)[0] for scores in block]
    genotypic = classical_models(pairs, [None], is_limit=is_limit)
    level = _omnibus.level(own, genotypic["model_neg_log10_p"])
    first, second = found["eigenvalue"][..., 0], found["eigenvalue"][..., 1]
    is_joined = (
        sites["is_filled"] & (genotypic["model_terms"] == 2) & (second > 0) & (level == level)
    )
    strength, exact = np.where(is_joined, np.maximum(level, 0), own), is_joined & sites["is_whole"]
    nu = np.inf if is_limit else (found["n"] - found["n_covariates"] - 3)[..., None]
    strength[exact] = _omnibus.neg_log10_p(
        level[exact], second[exact] / first[exact], np.broadcast_to(nu, own.shape)[exact]
    )
    return {"omnibus_neg_log10_p": strength, "omnibus_p_value": _p_value(strength)}


def _p_value(neg_log10_p: Floats) -> Floats:
    with np.errstate(under="ignore"):
        return np.power(10.0, -neg_log10_p)
