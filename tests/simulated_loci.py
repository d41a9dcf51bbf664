"""Loci with linkage disequilibrium, and traits whose dominance is real or fake.

``python -m tests.simulated_loci`` prints the table of docs/loci.md.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import gdcdist
from gdcdist._study import choices
from tests.cohorts import dataset

N_SAMPLES, N_VARIANTS = 4000, 80
REAL = ("recessive", "overdominant")
FAKES = ("additive neighbour", "scale", "outlier", "lost heterozygotes")


def haplotypes(rng, n, n_variants=N_VARIANTS, n_founders=120):
    """Each founder is a mosaic of earlier ones, and each sample of founders, as in Li and Stephens.

    A variant arises once, so frequencies and r² have the skewed spreads of real data.
    """

    def mosaics(pool, count, switches):
        is_switch = rng.random((count, pool.shape[1])) < switches / pool.shape[1]
        parents = rng.integers(len(pool), size=is_switch.shape)
        return pool[
            np.take_along_axis(parents, is_switch.cumsum(axis=1), 1), np.arange(pool.shape[1])
        ]

    width, weights = 3 * n_variants, 1 / np.arange(1, n_founders)
    origins = 1 + rng.choice(n_founders - 1, width, p=weights / weights.sum())
    founders = np.zeros((1, width), np.int8)
    for new in range(1, n_founders):
        founders = np.vstack([founders, mosaics(founders, 1, 8 / new) | (origins == new)])
    found = mosaics(founders, n, 0.3)
    common = np.argsort(abs(found.mean(axis=0) - 0.5) > 0.48, kind="stable")[:n_variants]
    return found[:, np.sort(common)].T


def locus(rng, kind, is_disease=False):
    """Return a dataset with the trait y, or None if the genotypes do not suit."""
    calls = haplotypes(rng, 2 * N_SAMPLES).reshape(N_VARIANTS, N_SAMPLES, 2)
    flipped = calls.mean(axis=(1, 2)) > 0.5
    calls[flipped] = 1 - calls[flipped]
    counts = calls.sum(axis=2)
    n_homozygotes = (counts == 2).sum(axis=1)
    low, high = {"outlier": (5, 12), "variance only": (5, 60)}.get(kind, (20, N_SAMPLES))
    if not len(suited := np.flatnonzero((n_homozygotes >= low) & (n_homozygotes <= high))):
        return None
    x, errors = counts[causal := rng.choice(suited)], rng.standard_normal(N_SAMPLES)
    code = {"recessive": x == 2, "overdominant": x == 1, "dominant": x > 0}.get(kind, x) * 1.0
    chi_square = rng.uniform(150, 600) if kind in FAKES else rng.uniform(30, 100)
    if kind == "additive neighbour":  # Two additive variants, which a third can tag together.
        linked = np.flatnonzero(abs(np.corrcoef(counts)[causal]) > 0.2)
        code = code + rng.choice([-1, 1]) * counts[rng.choice(linked)]
    if code.std() < 0.05:
        return None
    effect = (code - code.mean()) / code.std() * np.sqrt(chi_square / N_SAMPLES)
    y = effect + errors
    if is_disease:
        y = 1.0 * (rng.random(N_SAMPLES) < expit(-1.7 + effect / 0.36))
    elif kind == "scale":
        y = np.exp(1.5 * effect + 0.7 * errors)
    elif kind == "outlier":
        y = errors + 0.5 * effect * rng.integers(2)
        y[rng.choice(np.flatnonzero(x == 2))] += rng.uniform(15, 30)
    elif kind == "variance only":
        y = errors * np.where(x == 2, 5, 1)
    if kind == "lost heterozygotes":  # Without close proxies, the faulty assay is the lead.
        is_lost = (x == 1) & (rng.random(N_SAMPLES) < rng.uniform(0.05, 0.3))
        calls[causal, is_lost] = rng.integers(2, size=(is_lost.sum(), 1))
        calls = calls[(np.corrcoef(counts)[causal] ** 2 < 0.5) | (np.arange(N_VARIANTS) == causal)]
    return dataset(calls, y=y)


def verdicts(kind, count, is_disease=False, seed=0):
    """Return a row for each of so many loci with a hit, scanned with a study's safeguards."""
    rng, rows = np.random.default_rng(seed), []
    while len(rows) < count:
        if (ds := locus(rng, kind, is_disease)) is None:
            continue
        plan = choices.for_the_data(ds, None, [], {})
        choices.choose_kind(plan, ds, "y")
        choices.choose_safeguards(plan, ds, "y", [])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", gdcdist.GdcWarning)
            results = gdcdist.gwas_gdc(ds, traits="y", **plan.of_scan).compute()
            # A saddle point keeps an outlier from making a hit, so the check is tried without.
            if kind in ("outlier", "variance only"):
                results = gdcdist.gwas_gdc(ds, traits="y", omnibus=True).compute()
            loci = gdcdist.check_loci(results, ds)
        if len(loci):
            hits = results.variant_gdc_omnibus_p_value < 5e-8
            is_bent = bool((hits & (results.variant_gdc_dominance_p_value < 0.005)).any())
            # One non-additive signal is enough to mislead.
            is_called = (loci.verdict == "non-additive").any()
            rows.append(
                ("non-additive" if is_called else loci.verdict[0], is_bent, loci.reasons[0])
            )
    return pd.DataFrame(rows, columns=["verdict", "has_dominance", "reasons"])


if __name__ == "__main__":
    for is_disease in (False, True):
        kinds = [*REAL, "dominant", "additive", *FAKES, "variance only"]
        for kind in (
            k for k in kinds if not is_disease or k not in ("scale", "outlier", "variance only")
        ):
            found = verdicts(kind, int(sys.argv[1]) if sys.argv[1:] else 200, is_disease)
            shares = found.verdict.value_counts(normalize=True).round(3).to_dict()
            print(
                "disease" if is_disease else "quantity",
                kind,
                found.has_dominance.mean(),
                shares,
                flush=True,
            )
