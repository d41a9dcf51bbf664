"""The experiments of the simulation study.

An experiment is a number of independent batches, each with genotypes and traits of its own.
Tests within a batch depend on each other, so intervals use the spread between batches.
"""

import logging
import multiprocessing
import os
import time
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from unittest import mock

import dask
import dask.array as da
import numpy as np
import pandas as pd
from max3 import max3_rejects
from scipy import stats

import gdcdist
from gdcdist import pvalues

SEED = 2407
# The study asserts at most 60 intervals. All hold together with probability 99%.
CONFIDENCE = 1 - 0.01 / 60
QUICK = os.environ.get("GDCDIST_STUDY") == "quick"
# Unless glibc keeps freed memory, page faults take as long as the arithmetic.
_WORKER_ENVIRONMENT = {
    "MALLOC_TRIM_THRESHOLD_": str(2**30),
    "MALLOC_MMAP_THRESHOLD_": str(2**29),
    "OPENBLAS_NUM_THREADS": "1",
}


def size(full, quick):
    return quick if QUICK else full


def run(batch, batches, **settings):
    """Run ``batch(rng, **settings)`` many times. The seeds follow from the arguments alone."""
    name = zlib.crc32(f"{batch.__name__} {sorted(settings.items())}".encode())
    generators = np.random.default_rng([SEED, name]).spawn(batches)
    with mock.patch.dict(os.environ, _WORKER_ENVIRONMENT):
        tables = list(_workers().map(partial(batch, **settings), generators))
    scalars = {key: value for key, value in settings.items() if np.isscalar(value)}
    return pd.concat(tables, ignore_index=True).assign(**scalars)


@cache
def _workers():
    context = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(min(os.cpu_count(), 8), context, initializer=_start_worker)


def stop_workers():
    _workers().shutdown()
    _workers.cache_clear()


def _start_worker():
    dask.config.set(scheduler="synchronous")
    # The study breaks these assumptions on purpose.
    warnings.filterwarnings("ignore", "(?s).*(is strongly skewed|not Gaussian)", gdcdist.GdcWarning)
    logging.getLogger("gdcdist").setLevel(logging.ERROR)


def rates(batches, by):
    """Pool batches into rejection rates, each with an interval at `CONFIDENCE`."""
    rows = [
        (*key, *_rate(group["rejected"].to_numpy(), group["tests"].to_numpy()))
        for key, group in batches.groupby(by, sort=False)
    ]
    columns = [*by, "tests", "rejected", "rate", "low", "high", "design_effect"]
    return pd.DataFrame(rows, columns=columns)


def _rate(rejected, tests):
    """Clopper and Pearson's interval, for as many independent tests as would vary as much."""
    total, count, freedom = tests.sum(), rejected.sum(), len(tests) - 1
    rate, tail = count / total, (1 - CONFIDENCE) / 2
    between = ((rejected - rate * tests) ** 2).sum() * len(tests) / freedom
    effect = between / (count * (1 - rate)) if 0 < count < total else 1.0
    # The spread is itself an estimate, hence t. Dependence cannot make the variance smaller.
    widening = max(1, effect * (stats.t.isf(tail, freedom) / stats.norm.isf(tail)) ** 2)
    hits, misses = count / widening, (total - count) / widening
    low = stats.beta.ppf(tail, hits, misses + 1) if hits else 0.0
    high = stats.beta.isf(tail, hits + 1, misses) if misses else 1.0
    return total, count, rate, low, high, effect


def _cohort(rng, n_variants, n, maf, block=125):
    seed = int(rng.integers(2**62))
    ds = gdcdist.simulate_cohort(n_variants, n, maf=maf, seed=seed, chunks=(block, n))
    return ds[["call_genotype", "variant_allele"]]


def _scan(ds, traits, **options):
    ds = ds.assign(y=(("samples", "replicate"), traits))
    return gdcdist.gwas_gdc(ds, traits="y", merge=False, **options)


def _allele_counts(ds):
    return ds["call_genotype"].values.sum(axis=2)


def _rejections(
    ds, traits, alphas, b=(2, 3, 4), combine=False, max3=False, omnibus=False, **options
):
    """Return whether each test rejects, as ``{(test, alpha): (variants, traits)}``."""
    options |= {"combine": combine, "omnibus": omnibus}
    results = _scan(ds, traits, b=list(b), models="genotypic", **options)
    wanted = (
        ["p_value", "model_p_value"]
        + ["combined_p_value"] * combine
        + ["omnibus_p_value"] * omnibus
    )
    gdc, anova, *others = dask.compute(*(results[f"variant_gdc_{w}"].data for w in wanted))
    p = {f"b = {value}": gdc[..., i] for i, value in enumerate(b)} | {"ANOVA": anova[..., 0]}
    if combine:
        p |= {"combined": others[0], "smallest p": np.fmin.reduce(gdc, axis=2)}
    if omnibus:
        p["omnibus"] = others[-1][..., b.index(3)]
    found = {(test, alpha): p[test] <= alpha for test in p for alpha in alphas}
    if max3:
        rejects = max3_rejects(_allele_counts(ds), traits, alphas)
        found |= {("MAX3", alpha): each for alpha, each in zip(alphas, rejects, strict=True)}
    return found


def _counted(rejections):
    rows = [(*key, found.size, found.sum()) for key, found in rejections.items()]
    return pd.DataFrame(rows, columns=["test", "alpha", "tests", "rejected"])


def null_p_values(rng, *, n, maf, variants, traits, alphas, **tests):
    """Compute every p-value of null variants against Gaussian traits."""
    ds = _cohort(rng, variants, n, maf)
    return _counted(_rejections(ds, rng.standard_normal((n, traits)), alphas, **tests))


def null_statistics(rng, *, n, maf, variants, traits, alphas, b, skewed=False, **options):
    """Compare each null statistic with its variant's critical value. No p-value is computed."""
    errors = rng.lognormal(size=(n, traits)) if skewed else rng.standard_normal((n, traits))
    results = _scan(_cohort(rng, variants, n, maf), errors, b=list(b), **options)

    def count(statistic, eigenvalues):
        # Traits without missing values share their eigenvalues.
        critical = pvalues.critical_value(np.reshape(alphas, (-1, 1, 1)), eigenvalues[:, 0], n)
        tested = np.isfinite(statistic[:, 0]).sum(axis=0) * traits
        rejected = [
            [np.count_nonzero(statistic[..., j] > level[:, j, None]) for j in range(len(b))]
            for level in critical
        ]
        return np.array([[tested, *rejected]])

    statistic, eigenvalues = results.variant_gdc_statistic, results.variant_gdc_eigenvalue
    counts = da.blockwise(
        count,
        "vab",
        *(statistic.data, "vtb", eigenvalues.data, "vtbe"),
        new_axes={"a": len(alphas) + 1},
        adjust_chunks={"v": 1},
        concatenate=True,
        meta=np.empty((0, 0, 0), int),
    )
    tested, *rejected = counts.compute().sum(axis=0)
    rows = [
        (f"b = {value}", alpha, tested[j], rejected[i][j])
        for i, alpha in enumerate(alphas)
        for j, value in enumerate(b)
    ]
    return pd.DataFrame(rows, columns=["test", "alpha", "tests", "rejected"])


def unequal_variance(rng, *, n, maf, traits, sd_ratio, alphas, **options):
    """The means are equal, but the homozygotes' standard deviations are in `sd_ratio`."""
    ds = _cohort(rng, 1, n, maf)
    spread = sd_ratio ** (_allele_counts(ds).T / 2)
    return _counted(_rejections(ds, spread * rng.standard_normal((n, traits)), alphas, **options))


def effect_size(maf, h, explained):
    """Return the beta at which a variant explains this share of the trait, for errors of SD 1."""
    shares = np.array([(1 - maf) ** 2, 2 * maf * (1 - maf), maf**2])
    means = np.stack(np.broadcast_arrays(0, h, 1), axis=-1)
    return np.sqrt(explained / (1 - explained) / (means**2 @ shares - (means @ shares) ** 2))


def power(rng, *, n, maf, hs, traits, alpha, explained=None, **tests):
    """One causal variant, and `traits` traits for each h. The default effect is the paper's."""
    ds = _cohort(rng, 1, n, maf)
    x, h = _allele_counts(ds).T, np.repeat(hs, traits)
    beta, sigma = (1, 5) if explained is None else (effect_size(maf, h, explained), 1)
    y = beta * (h * (x == 1) + (x == 2)) + sigma * rng.standard_normal((n, len(h)))
    rows = [
        (test, value, traits, count)
        for (test, _), found in _rejections(ds, y, [alpha], **tests).items()
        for value, count in zip(hs, found.reshape(len(hs), traits).sum(axis=1), strict=True)
    ]
    return pd.DataFrame(rows, columns=["test", "h", "tests", "rejected"])


def _cpu_seconds(function, repeats=3):
    def once():
        start = time.process_time()
        function()
        return time.process_time() - start

    return min(once() for _ in range(repeats))


def _timings(n, variants, sampled):
    ds = gdcdist.simulate_cohort(variants, n, maf=0.5, seed=SEED)
    ds = ds[["call_genotype", "variant_allele", "trait"]].persist()

    def scan(**options):
        return gdcdist.gwas_gdc(ds, traits="trait", merge=False, **options).squeeze("traits")

    def whole(**options):
        return _cpu_seconds(lambda: scan(**options).variant_gdc_p_value.values)

    results = scan()[["variant_gdc_statistic", "variant_gdc_eigenvalue"]].compute()
    k, eigenvalues = results.variant_gdc_statistic.values, results.variant_gdc_eigenvalue.values
    survivors = pvalues.screen(k, eigenvalues, n).bound == pvalues.Bound.EXACT

    def alone(method, rows=slice(None), repeats=3):
        evaluate = partial(pvalues.neg_log10_p, k[rows], eigenvalues[rows], n, method=method)
        return _cpu_seconds(evaluate, repeats)

    alone("appell", slice(1), 1)  # Imports mpmath, which is not to be timed.
    return {
        ("whole scan", "additive, b = 4"): whole(b=4),
        ("whole scan", "b = 3, exact"): whole(),
        ("whole scan", "b = 3, screened"): whole(method="screen"),
        ("p-values alone", "exact"): alone("exact"),
        ("p-values alone", "screened"): alone("screen"),
        ("p-values alone", "Appell, extrapolated"): alone("appell", slice(sampled), 1)
        * (variants / sampled),
        ("p-values alone", "Appell, screened"): alone("screen") + alone("appell", survivors, 1),
    }


def timings(sample_sizes, variants, sampled):
    """CPU seconds for genotypes in memory. The Appell form is timed on `sampled` variants."""
    with dask.config.set(scheduler="synchronous"):
        return pd.DataFrame({f"n = {n:,}": _timings(n, variants, sampled) for n in sample_sizes})
