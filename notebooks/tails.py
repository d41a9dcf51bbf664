"""The level far in the tail, for diseases, survival and skewed traits.

Counting would take millions of variants for each rate. Instead the genotypes are drawn leaning
towards the trait, so that a good part is significant, and each variant is weighted by how much
likelier it is under the null hypothesis, where genotypes depend on the confounder alone. This
importance sampling is unbiased for any leaning.
"""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special, stats

import gdcdist

_DIRECTIONS = 16


def _trait(rng, kind, share, confounder):
    """Return the variables, the scan's options, and roughly the residuals."""
    n = len(confounder)
    if kind == "lognormal":
        errors = rng.lognormal(size=n)
        return {"y": confounder + errors}, {}, errors - errors.mean()
    shifts = np.linspace(-9, 9, 2000)
    means = special.expit(shifts[:, None] + confounder[:2000]).mean(axis=1)
    odds = np.exp(np.interp(share, means, shifts) + confounder)
    time, censoring = rng.exponential(1 / odds), rng.exponential(size=n)
    event, time = 1.0 * (time < censoring), np.minimum(time, censoring)
    if kind == "binary":
        return {"y": event}, {"trait_type": "binary"}, event - odds / (1 + odds)
    options = {"trait_type": "survival", "events": "event"}
    return {"y": time, "event": event}, options, event - odds * time


def _leanings(chances, residuals, divergence):
    """Return tilts of the three genotypes in all directions, at this divergence from the null."""
    mean = chances.mean(axis=0)
    angles = np.arange(_DIRECTIONS) * 2 * np.pi / _DIRECTIONS
    terms = np.array([[1, 1, 1], [0, 1, 2], [0, 1, 0]]).T * np.sqrt(mean)[:, None]
    plane = np.linalg.qr(terms).Q[:, 1:] / np.sqrt(mean)[:, None]
    tilts = [np.zeros(3)]
    for direction in np.c_[np.cos(angles), np.sin(angles)] @ plane.T / np.linalg.norm(residuals):
        low, high = 1e-3, 100
        for _ in range(10):
            size = np.sqrt(low * high)
            tilted, log_norms = _tilted(chances, residuals, size * direction)
            is_short = size * residuals @ tilted @ direction - log_norms.sum() < divergence
            low, high = (size, high) if is_short else (low, size)
        tilts.append(low * direction)
    # Rare variants reach significance along the additive axis alone, so that gets half the draws.
    return np.array(tilts + tilts[1 :: _DIRECTIONS // 2] * (_DIRECTIONS // 2))


def _tilted(chances, residuals, tilt):
    exponents = np.outer(residuals, tilt)
    largest = np.maximum(np.maximum(exponents[:, 0], exponents[:, 1]), exponents[:, 2])
    tilted = chances * np.exp(exponents - largest[:, None])
    totals = tilted @ np.ones(3)
    return tilted / totals[:, None], np.log(totals) + largest


def weighted_rejections(rng, *, kind, share, n, maf, each, alpha):
    """One trait, and `each` variants for every leaning."""
    confounder = rng.standard_normal(n)
    variables, options, residuals = _trait(rng, kind, share, confounder)
    # Linear in the confounder, as the adjustment assumes.
    frequency = maf * (1 + 0.25 * confounder).clip(0, 2)
    chances = stats.binom.pmf(np.arange(3), 2, frequency[:, None])
    tilts = _leanings(chances, residuals, -np.log(alpha) - 2)
    counts, scores, log_norms = [], [], []
    for tilt in tilts:
        tilted, own = _tilted(chances, residuals, tilt)
        draws = rng.random((each, n), np.float32)
        counts.append((draws < 1 - tilted[:, 0]).astype(np.int8) + (draws < tilted[:, 2]))
        scores.append(np.transpose([(counts[-1] == code) @ residuals for code in range(3)]))
        log_norms.append(own.sum())
    counts = np.concatenate(counts)
    ratios = np.concatenate(scores) @ tilts.T - log_norms
    weights = np.exp(np.log(len(tilts)) - special.logsumexp(ratios, axis=1))

    calls = np.stack([counts > 0, counts > 1], axis=2).view(np.int8)
    ds = xr.Dataset(
        {name: ("samples", own) for name, own in (variables | {"z": confounder}).items()}
    )
    ds["call_genotype"] = ("variants", "samples", "ploidy"), calls
    options |= {"traits": "y", "covariates": "z", "omnibus": True, "method": "saddlepoint"}
    results = gdcdist.gwas_gdc(ds, merge=False, **options).squeeze("traits").compute()
    cases = results.variant_gdc_statistic, results.variant_gdc_eigenvalue, n
    found = {
        "GDC": results.variant_gdc_p_value.values,
        "omnibus": results.variant_gdc_omnibus_p_value.values,
        "GDC, large-sample": 10 ** -gdcdist.pvalues.neg_log10_p(*cases, method="asymptotic"),
    }
    rows = [(test, (weights * (p <= alpha)).mean() / alpha) for test, p in found.items()]
    return pd.DataFrame(rows, columns=["test", "ratio"])
