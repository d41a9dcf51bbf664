"""Signs of faulty genotypes: departure from Hardy-Weinberg equilibrium, and imputation INFO."""

import math
from collections.abc import Sequence

import numpy as np

from gdcdist._jit import kernel
from gdcdist._models.scores import Scores, assemble, pool_alt_alleles
from gdcdist._status import Status
from gdcdist._typing import Arrays, Floats

# Probabilities whose logarithms are this close are equal; lgamma is not much better.
_TIE = 1e-7


def hardy_weinberg(block: Sequence[Scores]) -> Arrays:
    return assemble(block, lambda scores: {"hwe_p_value": _if_valid(scores, hwe_p_value(scores))})


def imputation(block: Sequence[Scores], measure: str | None) -> Arrays:
    return assemble(block, lambda scores: {"info": _if_valid(scores, info(scores, measure))})


def _if_valid(scores: Scores, values: Floats) -> Floats:
    return np.where(scores.status == Status.INVALID_CALLS, np.nan, values[:, None])


def hwe_p_value(scores: Scores) -> Floats:
    """The exact test's mid-p among the diploid samples. Expected counts are rounded."""
    n_called, n_first, n_het = _diploid_totals(scores).T
    # Of two alleles either may be counted, and of more the first is REF.
    counts = np.rint([(n_first - n_het) / 2, n_het, n_called - (n_first + n_het) / 2])
    out = np.empty(len(n_called))
    _fill_mid_p(np.ascontiguousarray(np.maximum(counts, 0).T), out)
    return out


def info(scores: Scores, measure: str | None) -> Floats:
    """IMPUTE's INFO of "probabilities", MaCH's r² of "dosages", and NaN of hard calls."""
    if measure is None:
        return np.full(len(scores.rows), np.nan)
    pooled = pool_alt_alleles(scores)
    n, (n_alt, n_het), spread = pooled.n_called, pooled.totals.T, pooled.variance[:, 0]
    # A haploid genotype of 0 or 2 has twice the variance.
    n_haploid = np.nan_to_num(n - _diploid_totals(scores)[:, 0])
    with np.errstate(divide="ignore", invalid="ignore"):
        frequency = n_alt / (2 * n)
        expected = 2 * frequency * (1 - frequency) * (n + n_haploid)
        expected[~(expected > 1e-9)] = np.nan
        if measure == "dosages":
            return np.asarray(spread / expected)
        # The expected square of a genotype is twice its mean, less its chance of being 1.
        return np.asarray(1 - (2 * n_alt - n_het - spread - n_alt**2 / n) / expected)


def _diploid_totals(scores: Scores) -> Floats:
    if scores.diploid is not None:
        return scores.diploid
    return np.column_stack([scores.n_called, scores.totals[:, :2]])


@kernel()
def _log_chance(het: float, rare: float, common: float) -> float:
    """Of this many heterozygotes, given the counts of both alleles, up to a constant."""
    ways = math.lgamma((rare - het) / 2 + 1) + math.lgamma((common - het) / 2 + 1)
    return het * math.log(2.0) - math.lgamma(het + 1) - ways


@kernel()
def _tail(het: float, step: float, rare: float, common: float) -> float:
    """Sum the chances from ``het`` outwards, relative to its own."""
    total = term = 1.0
    while 0 <= het + step <= rare and term > 1e-17 * total:
        if step > 0:
            term *= (rare - het) * (common - het) / ((het + 1) * (het + 2))
        else:
            term *= het * (het - 1) / ((rare - het + 2) * (common - het + 2))
        het += step
        total += term
    return total


@kernel()
def _fill_mid_p(counts: Floats, out: Floats) -> None:
    for site in range(len(out)):
        one, het, other = counts[site, 0], counts[site, 1], counts[site, 2]
        n = one + het + other
        if not n > 0:
            out[site] = math.nan
            continue
        rare, common = 2 * min(one, other) + het, 2 * max(one, other) + het
        # The chance rises to a mode and falls, so those no larger than ours are two tails.
        parity = rare % 2
        mode = max(parity + 2 * np.ceil(((rare * common - 2) / (2 * n + 3) - parity) / 2), parity)
        step = 2.0 if het > mode else -2.0
        own = _log_chance(het, rare, common)
        total = _tail(het, step, rare, common) - 0.5
        near = mode if het != mode else mode - step
        far = (parity if step > 0 else rare) - step
        while near != far:
            middle = near - step * ((near - far) / step // 2)
            if _log_chance(middle, rare, common) > own + _TIE:
                near = middle - step
            else:
                far = middle
        if 0 <= near <= rare:
            gap = _log_chance(near, rare, common) - own
            total += math.exp(gap) * _tail(near, -step, rare, common) - 0.5 * (gap > -_TIE)
        all_ways = math.lgamma(2 * n + 1) - math.lgamma(rare + 1) - math.lgamma(common + 1)
        out[site] = min(math.exp(own + math.lgamma(n + 1) - all_ways) * total, 1.0)
