"""Genomic inflation."""

import math
from statistics import NormalDist

import numpy as np
import xarray as xr

from gdcdist._errors import warn
from gdcdist._results.choosing import choose
from gdcdist._typing import Array

_TOLERATED = 1.1
_FALSE_ALARMS = 0.001
# Fewer variants than this are a chosen few, of which half may well be associated.
FEWEST_TESTED = 50


def genomic_inflation(results: xr.Dataset) -> xr.DataArray:
    """Compute the genomic inflation factor of each trait and b, from the median p-value.

    The factor is the chi-square quantile (one degree of freedom) of the median p-value, divided
    by that of 0.5. The GDC statistic itself is not chi-square, so it plays no part.

    Parameters
    ----------
    results
        What ``gwas_gdc`` or ``load_results`` returned. Its p-values are computed and held in
        memory. Variants that were not tested are left out.

    Returns
    -------
    xarray.DataArray
        On ``traits``, and on ``b`` if the results have that dimension. NaN where nothing was
        tested, and for a scan with ``method="screen"``, whose median is only a bound.

    Examples
    --------
    >>> import gdcdist
    >>> results = gdcdist.gwas_gdc(gdcdist.simulate_cohort(5000, 200), traits="trait")
    >>> round(gdcdist.genomic_inflation(results).item(), 1)
    1.0
    """
    results, layout = choose(results, None, None)
    values = results[layout.prefix + "neg_log10_p"]
    if layout.has(results, "bound"):
        warn(
            "With method='screen' most p-values are bounds, so genomic inflation is unknown. "
            "Scan with method='exact' to measure it."
        )
        values = values.isel({layout.rows: slice(0)})
    factors = xr.apply_ufunc(
        inflation_of,
        values.compute(),
        input_core_dims=[[layout.rows]],
        vectorize=True,
        output_dtypes=[float],
        keep_attrs=False,
    )
    return xr.DataArray(factors, name="genomic_inflation")


def inflation_of(neg_log10_p: Array) -> float:
    tested = neg_log10_p[~np.isnan(neg_log10_p)]
    return inflation_at(float(np.median(tested))) if tested.size else math.nan


def inflation_at(median_neg_log10_p: float) -> float:
    tail = 10**-median_neg_log10_p / 2
    quantile = NormalDist().inv_cdf
    if math.isnan(tail):
        return math.nan
    return (quantile(tail) / quantile(0.25)) ** 2 if tail > 0 else math.inf


def is_strongly_inflated(factors: Array, tested: Array) -> Array:
    """Tell which factors chance would hardly give, even if all true ones were at the limit."""
    # The median of n uniform p-values is close to normal, with variance 1 / (4 (n + 2)).
    z = -NormalDist().inv_cdf(_FALSE_ALARMS / len(factors))
    lowest = 0.5 - z / (2 * np.sqrt(np.maximum(tested, FEWEST_TESTED) + 2))
    limits = [_TOLERATED * inflation_at(-math.log10(median)) for median in lowest]
    return np.asarray((tested >= FEWEST_TESTED) & (factors > limits))
