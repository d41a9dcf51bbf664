"""Cohorts' results without an effect, drawn as counts so that millions of variants are quick.

``python -m tests.simulated_cohorts`` prints the table of docs/meta-analysis.md.
"""

import sys
import warnings

import numpy as np
import xarray as xr

import gdcdist

FREQUENCIES = (0.002, 0.015, 0.05, 0.3)
# Each cohort is a list of the samples and cases in each level of a covariate.
DESIGNS = {
    "ten of 10,000 at 1:200": [[(10_000, 50)]] * 10,
    "the same with a strong covariate": [[(7000, 7), (2500, 18), (500, 25)]] * 10,
    "100,000 at 1:300, and three of 1,000 at 1:1": [[(100_000, 333)], *[[(1000, 500)]] * 3],
    "the same with a strong covariate ": [
        [(80_000, 83), (20_000, 250)],
        *[[(500, 100), (500, 400)]] * 3,
    ],
}
FEATURES = np.array([[0, 1, 2], [0, 1, 0]])


def results_of(score, covariance, genotypes, cases=None, **changed):
    """Return one trait's results as a scan has them. The arrays have the variants first."""
    n, counts = len(score), {"n": genotypes} | ({} if cases is None else {"cases": cases})
    outputs = {"neg_log10_p": np.zeros(n), "score_count": score[:, 0], "score_het": score[:, 1]}
    outputs |= {"variance_count": covariance[:, 0, 0], "variance_het": covariance[:, 1, 1]}
    outputs |= {"covariance": covariance[:, 0, 1]}
    for noun, values in counts.items():
        outputs |= zip(
            (f"{noun}_{g}" for g in ("hom_ref", "het", "hom_alt")), values.T, strict=True
        )
    variables = {
        f"variant_gdc_{k}": (("variants", "traits"), v[:, None]) for k, v in outputs.items()
    }
    sites = {
        "contig_id": ("contigs", ["1"]),
        "variant_contig": ("variants", np.zeros(n, int)),
        "variant_position": ("variants", 1000 * np.arange(1, n + 1)),
        "variant_allele": (("variants", "alleles"), np.tile(np.array(["A", "C"], object), (n, 1))),
    }
    return xr.Dataset(variables | sites | changed, {"traits": ["y"]})


def null_disease(rng, levels, frequencies):
    """The score test of logistic regression, with the covariate as a category."""
    p, totals = frequencies[:, None], [0, 0, 0, 0]
    chances = np.hstack([(1 - p) ** 2, 2 * p * (1 - p), p**2])
    for n, n_cases in levels:
        cases, risk = rng.multinomial(n_cases, chances), n_cases / n
        genotypes = cases + rng.multinomial(n - n_cases, chances)
        centred = FEATURES - (genotypes @ FEATURES.T / n)[..., None]
        covariance = risk * (1 - risk) * (centred * genotypes[:, None]) @ centred.swapaxes(1, 2)
        own = (cases - risk * genotypes) @ FEATURES.T, covariance, genotypes, cases
        totals = [total + part for total, part in zip(totals, own, strict=True)]
    return results_of(*totals)


def rates(design, frequency, n_variants, level, seed=0):
    """Return the rejection rates over the level: of GDC and the omnibus, and of dominance."""
    rng, frequencies = np.random.default_rng(seed), np.full(n_variants, frequency)
    cohorts = [null_disease(rng, levels, frequencies) for levels in design]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gdcdist.GdcWarning)
        results = gdcdist.meta_analysis(cohorts)
    names = [f"variant_gdc_{test}p_value" for test in ("", "omnibus_", "dominance_")]
    return [(p.values < level).mean() / level for p in results[names].compute().values()]


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 10**6
    for name, design in DESIGNS.items():
        for seed, frequency in enumerate(FREQUENCIES):
            found = rates(design, frequency, count, 1e-4, seed)
            print(f"| {name.strip()} | {frequency} |", *(f"{r:.2f} |" for r in found), flush=True)
