"""Genomic inflation."""

import math
from statistics import NormalDist

import numpy as np
import xarray as xr

from gdcdist._errors import warn
from gdcdist._results.layout import Layout
from gdcdist._typing import Array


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
    layout = Layout.of(results)
    values = layout.keep(results, ["neg_log10_p"], sites=False)[layout.prefix + "neg_log10_p"]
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
    return (quantile(tail) / quantile(0.25)) ** 2 if tail > 0 else math.inf
