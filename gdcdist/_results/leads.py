"""The lead variant of each locus, and the genetic model that fits it best."""

from numbers import Real

import numpy as np
import pandas as pd
import xarray as xr

from gdcdist._errors import InputError
from gdcdist._results.formatting import site_columns
from gdcdist._results.layout import (
    GENOME_WIDE,
    Layout,
    choose,
    neg_log10_threshold,
    require_variants,
)
from gdcdist._results.loci import WINDOW, find_loci
from gdcdist._results.streaming import iter_blocks
from gdcdist._typing import Array

_SHOWN = [
    "p_value",
    "neg_log10_p",
    "alt_frequency",
    "beta",
    "standard_error",
    "heterozygous_effect",
]
_JOINT_FIT = ["n", "genotypic_beta", "dominance", "dominance_standard_error"]
# Two-sided 1%: the evidence that a simpler model must face before it is given up.
_CLEAR = 2.576


def lead_variants(
    results: xr.Dataset,
    *,
    threshold: float = GENOME_WIDE,
    window: int = WINDOW,
    trait: str | None = None,
    b: float | None = None,
) -> pd.DataFrame:
    """List the strongest variant of each locus, with the genetic model that fits it best.

    Parameters
    ----------
    results
        What ``gwas_gdc`` or ``load_results`` returned. It is computed once, block by block.
    threshold
        Variants with a p-value at or below this are significant.
    window
        A locus ends where the next significant variant is more than this many base pairs away.
        A variant of unknown position is a locus by itself.
    trait, b
        Limit the table to one trait or one b. Loci are found for each trait and b separately.

    Returns
    -------
    pandas.DataFrame
        One row per trait, b and locus, strongest first within each trait and b. ``model``
        describes the ALT allele: "additive" unless dominance is significant at 1% and
        "dominant" or "recessive" fits better; "overdominant" or "underdominant" if
        heterozygotes lie above or below both homozygotes, each at 1%; "undetermined" with only
        two genotype classes. ``variant`` is the index along ``variants``.

    Examples
    --------
    >>> import gdcdist
    >>> ds = gdcdist.simulate_cohort(500, 2000, maf=0.4, effects={20: (1, 0), 300: (-0.6, 1)})
    >>> gdcdist.lead_variants(gdcdist.gwas_gdc(ds, traits="trait"))[["id", "model"]]
           id      model
    0  var300   dominant
    1   var20  recessive
    """
    cutoff = neg_log10_threshold(threshold)
    if not isinstance(window, Real) or not float(window) >= 0:
        raise InputError(f"window must be a number of base pairs, at least 0, not {window!r}.")
    results, layout = choose(results, trait, b)
    require_variants(layout, "lead_variants")
    shown = _SHOWN + (["bound"] if layout.has(results, "bound") else [])
    hits = _hits(results, layout, shown + _JOINT_FIT, cutoff)
    # One code for each trait, b and contig keeps their loci apart.
    group = hits.groupby(["cell", "contig"]).ngroup().to_numpy()
    position = hits["position"].to_numpy()
    loci = find_loci(group, position, hits["neg_log10_p"].to_numpy(), window)
    leads = hits.iloc[loci.lead].assign(
        model=_best_models,
        n_significant=loci.size,
        locus_start=loci.start,
        locus_end=loci.end,
    )
    leads = leads.sort_values(["cell", "neg_log10_p", "variant"], ascending=[True, False, True])
    leads["trait"] = np.array(layout.traits, object)[leads["cell"] // len(layout.b)]
    leads["b"] = np.array(layout.b)[leads["cell"] % len(layout.b)]
    columns = ["trait", "b", "contig", "position", "id", "ref", "alt", *shown, "model"]
    columns += ["n_significant", "locus_start", "locus_end", "variant"]
    return leads[columns].reset_index(drop=True)


def _hits(results: xr.Dataset, layout: Layout, outputs: list[str], cutoff: float) -> pd.DataFrame:
    def table(block: xr.Dataset, row: Array, cell: Array, offset: int) -> pd.DataFrame:
        sites = site_columns(block.isel(variants=row), "variants")
        sites["position"] = sites["position"].fill_null(0)
        return pd.DataFrame(
            {name: column.to_numpy(zero_copy_only=False) for name, column in sites.items()}
            | {name: layout.matrix(block, name)[row, cell] for name in outputs}
            | {"cell": cell, "variant": offset + row}
        )

    results = layout.keep(results, outputs)
    tables: list[pd.DataFrame] = []
    offset = 0
    blocks = iter_blocks(results) if results.sizes["variants"] else [results.compute()]
    for block in blocks:
        row, cell = np.nonzero(layout.matrix(block, "neg_log10_p") >= cutoff)
        if row.size or not tables:
            tables.append(table(block, row, cell, offset))
        offset += block.sizes["variants"]
    return pd.concat([found for found in tables if len(found)] or tables, ignore_index=True)


def _best_models(fit: pd.DataFrame) -> Array:
    """Compare the steps from each homozygote to the heterozygote with their standard errors."""
    slope, dominance = fit["genotypic_beta"], fit["dominance"]
    dominance_error = fit["dominance_standard_error"]
    z_dominance = dominance / dominance_error
    # The additive estimate is independent of the dominance estimate, and equals
    # slope + overlap * dominance. That gives the covariance of the joint fit.
    overlap = (fit["beta"] - slope) / dominance
    # The additive fit's residual variance includes what dominance explains.
    freedom = fit["n"] - 3
    variance = fit["standard_error"] ** 2 * (freedom + 1) / (freedom + z_dominance**2)
    above_ref = (dominance + slope) / (variance + ((1 - overlap) * dominance_error) ** 2) ** 0.5
    above_alt = (dominance - slope) / (variance + ((1 + overlap) * dominance_error) ** 2) ** 0.5
    misfit = np.minimum(abs(above_ref), abs(above_alt))
    rules = {
        "undetermined": z_dominance.isna(),
        "additive": abs(z_dominance) < _CLEAR,
        "overdominant": (above_ref > _CLEAR) & (above_alt > _CLEAR),
        "underdominant": (above_ref < -_CLEAR) & (above_alt < -_CLEAR),
        "recessive": (misfit < abs(z_dominance)) & (abs(above_ref) == misfit),
        "dominant": misfit < abs(z_dominance),
    }
    return np.select(list(rules.values()), list(rules), "additive")
