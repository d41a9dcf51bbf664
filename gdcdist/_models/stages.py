"""The stages that take a block's scores to named arrays: counts, effects and p-values.

They see `Scores` alone, and neither genotypes nor the model, so they serve every model alike. The
p-value of k is that of the paper's Theorem 5.4, or for large samples of Theorem 5.3, and comes from
`gdcdist.pvalues`. A classical model's F test is the same with eigenvalues of 1. Where the scores
bring a saddle-point p-value, that takes its place.

Manual: docs/method.md, "P-values".
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from gdcdist import pvalues
from gdcdist._models.counts import Counts, genotype_counts
from gdcdist._models.effects import effect_sizes, fit_models, score_and_covariance
from gdcdist._models.gdc import feature_weights, gdc_statistics
from gdcdist._models.model import Stage, Tests
from gdcdist._models.quality import hwe_p_value, imputation_info
from gdcdist._models.scores import Scores, assemble
from gdcdist._status import Status
from gdcdist._typing import Arrays, Floats


def stages_for(tests: Tests, case_noun: str | None = None) -> dict[str, Stage]:
    """``case_noun`` is "cases" or "events" for a trait that has those."""
    is_limit = tests.method in ("asymptotic", "saddlepoint")
    found = {
        "statistics": Stage(partial(statistics, bs=tests.bs)),
        "p_values": Stage(partial(gdc_p_values, tests=tests), ("scores", "statistics")),
        "effects": _each(effect_sizes),
        "additive": Stage(partial(additive_test, is_limit=is_limit)),
        "covariance": _each(score_and_covariance),
    }
    if tests.method == "screen":
        found["bounds"] = Stage(dict, ("p_values",))
    if tests.combine:
        found["combined"] = Stage(partial(combined_test, bs=tests.bs), ("scores", "p_values"))
    if tests.classical:
        options = {"models": tests.classical, "is_limit": tests.method == "saddlepoint"}
        found["classical"] = Stage(partial(classical_models, **options))  # type: ignore[arg-type]
    if tests.min_genotype_count is not None:
        found["omnibus"] = Stage(
            partial(omnibus_test, fewest=tests.min_genotype_count, is_limit=is_limit),
            ("scores", "statistics", "p_values"),
        )
    if case_noun:
        found[case_noun] = _each(_case_counts, case_noun)
    return found


def stages_of_counts(measure: str | None) -> dict[str, Stage]:
    """``measure`` is what imputation quality is measured on."""
    return {
        "counts": _each(_genotype_counts),
        "hardy_weinberg": _each(_of_counts, "hwe_p_value", hwe_p_value),
        "imputation": _each(_of_counts, "info", partial(imputation_info, measure=measure)),
    }


def evaluate(block: Sequence[Scores], stages: Mapping[str, Stage]) -> Arrays:
    """Run the stages here and now, and return all that they give."""
    found: dict[str, Any] = {"scores": block}
    for name, (function, inputs) in stages.items():
        found[name] = function(*map(found.get, inputs))
    # Later stages have working arrays under the names of earlier ones' outputs.
    return {name: v for stage in reversed(list(stages)) for name, v in found[stage].items()}


def _each(function: Callable[..., Arrays], *arguments: Any) -> Stage:
    return Stage(partial(assemble, compute=partial(function, *arguments)))


def _of_counts(name: str, function: Callable[[Counts], Floats], scores: Scores) -> Arrays:
    values = function(scores.counts)[:, None]
    return {name: np.where(scores.status == Status.INVALID_CALLS, np.nan, values)}


def _genotype_counts(scores: Scores) -> Arrays:
    pooled = scores.counts.with_alts_pooled()
    with np.errstate(divide="ignore", invalid="ignore"):
        frequency = pooled.totals[:, 0] / (2 * pooled.n_called)
    return _of_counts("alt_frequency", lambda _: frequency, scores) | _named("n", pooled.genotypes)


def _case_counts(noun: str, scores: Scores) -> Arrays:
    return _named(noun, genotype_counts(*scores.counts.cases.T))


def _named(prefix: str, counts: Floats) -> Arrays:
    names = (f"{prefix}_{genotype}" for genotype in ("hom_ref", "het", "hom_alt"))
    return dict(zip(names, counts[..., None], strict=True))


def statistics(block: Sequence[Scores], bs: Sequence[float]) -> Arrays:
    return assemble(
        block, lambda part: gdc_statistics(part, feature_weights(bs, part.score.shape[2]))
    )


def gdc_p_values(block: Sequence[Scores], found: Arrays, tests: Tests) -> Arrays:
    method = "asymptotic" if tests.method == "saddlepoint" else tests.method
    keys = [("b", b) for b in tests.bs]
    return _refined(p_values(found, method, **tests.method_options), block, keys)


def _refined(tests: Arrays, block: Sequence[Scores], keys: Sequence[Hashable]) -> Arrays:
    if not any(scores.refined for scores in block):
        return tests
    neg_log10_p = tests["neg_log10_p"].copy()
    for scores, (column, key) in product(block, enumerate(keys)):
        where = scores.rows[:, None], scores.traits, column
        neg_log10_p[where] = scores.refine(key, neg_log10_p[where])
    return tests | _both_scales(neg_log10_p)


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
    return _both_scales(neg_log10_p) | {"bound": bound}


def classical_models(
    block: Sequence[Scores], models: Sequence[float | None], *, is_limit: bool
) -> Arrays:
    def fit(scores: Scores) -> Arrays:
        sizes = {"n": scores.n_samples[:, None], "n_covariates": scores.n_covariates[:, None]}
        return fit_models(scores, models) | sizes

    fits = assemble(block, fit)
    eigenvalues = (fits["model_terms"][..., None] > np.arange(2)).astype(float)
    is_limit |= not all(scores.is_scale_estimated for scores in block)
    cases = fits | {"statistic": fits["model_statistic"], "eigenvalue": eigenvalues}
    tests = p_values(cases, "asymptotic" if is_limit else "exact")
    tests = _refined(tests, block, [("model", h) for h in models])
    return fits | {f"model_{name}": values for name, values in tests.items()}


def additive_test(block: Sequence[Scores], *, is_limit: bool) -> Arrays:
    found = classical_models(block, [0.5], is_limit=is_limit)
    return _both_scales(found["model_neg_log10_p"], "additive_")


def combined_test(block: Sequence[Scores], tests: Arrays, bs: Sequence[float]) -> Arrays:
    """One p-value over all b: exact for two observed alleles, Bonferroni's bound for more.

    Manual: docs/extensions.md, "One p-value over several b".
    """
    from gdcdist.pvalues._combined import combined_neg_log10_p

    def describe_site(scores: Scores) -> Arrays:
        pair, is_biallelic = scores.of_one_allele()
        return {
            "covariance": (pair.information / np.maximum(pair.n_samples, 1)[:, None, None])[
                :, None
            ],
            "is_biallelic": is_biallelic[:, None],
            "n": scores.n_samples[:, None],
            "q": scores.n_covariates[:, None],
        }

    sites, each = assemble(block, describe_site), tests["neg_log10_p"]
    best, n_tests = np.fmax.reduce(each, axis=2), (~np.isnan(each)).sum(axis=2)
    combined = np.maximum(best - np.log10(np.maximum(n_tests, 1)), 0)
    exact = (n_tests > 1) & sites["is_biallelic"]
    combined[exact] = combined_neg_log10_p(
        sites["covariance"][exact], np.array(bs), best[exact], sites["n"][exact], sites["q"][exact]
    )
    # Where the tests coincide, as with two genotype classes, rounding must not pick the b.
    is_best = each >= best[..., None] * (1 - 1e-9)
    best_b = np.where(n_tests > 0, np.where(is_best, bs, -1).max(axis=2), np.nan)
    return _both_scales(combined, "combined_") | {"best_b": best_b}


def omnibus_test(
    block: Sequence[Scores], found: Arrays, tests: Arrays, fewest: float, *, is_limit: bool
) -> Arrays:
    """One p-value from GDC and the genotypic test, where every genotype has enough samples.

    Manual: docs/extensions.md, "The omnibus test".
    """
    from gdcdist.pvalues import _omnibus

    def describe_site(scores: Scores) -> Arrays:
        pair, is_biallelic = scores.of_one_allele()
        # The slack keeps a sum of dosages that is exactly at the threshold.
        has_enough = pair.counts.genotypes.min(axis=0) >= fewest - 1e-9
        return {
            "is_biallelic": is_biallelic[:, None, None],
            "has_enough": has_enough[:, None, None],
        }

    sites, gdc = assemble(block, describe_site), tests["neg_log10_p"]
    pairs = [scores.of_one_allele()[0] for scores in block]
    genotypic = classical_models(pairs, [None], is_limit=is_limit)
    level = _omnibus.level(gdc, genotypic["model_neg_log10_p"])
    first, second = found["eigenvalue"][..., 0], found["eigenvalue"][..., 1]
    is_joined = sites["has_enough"] & (genotypic["model_terms"] == 2) & (second > 0)
    is_joined &= ~np.isnan(level)
    omnibus, exact = (
        np.where(is_joined, np.maximum(level, 0), gdc),
        is_joined & sites["is_biallelic"],
    )
    nu = np.inf if is_limit else (found["n"] - found["n_covariates"] - 3)[..., None]
    omnibus[exact] = _omnibus.neg_log10_p(
        level[exact], second[exact] / first[exact], np.broadcast_to(nu, gdc.shape)[exact]
    )
    return _both_scales(omnibus, "omnibus_")


def _both_scales(neg_log10_p: Floats, prefix: str = "") -> Arrays:
    with np.errstate(under="ignore"):
        return {f"{prefix}neg_log10_p": neg_log10_p, f"{prefix}p_value": 10.0**-neg_log10_p}
