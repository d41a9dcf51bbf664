"""The lead variant of each locus, and the genetic model that fits it best."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd
import xarray as xr

from gdcdist._errors import InputError
from gdcdist._results.choosing import choose, one_scan, require_variants
from gdcdist._results.formatting import site_columns
from gdcdist._results.genetic_model import EFFECTS, JOINT_FIT, best_models, is_by_sex
from gdcdist._results.layout import GENOME_WIDE, PLACES, Layout, neg_log10_threshold
from gdcdist._results.loci import WINDOW, find_loci
from gdcdist._results.outputs import GENE_COUNTS, QUALITY
from gdcdist._results.scan_tests import GDC
from gdcdist._results.streaming import is_stored, iter_variables
from gdcdist._results.validity import repeat_warnings
from gdcdist._typing import Array

# What it takes to judge a hit, if the results have it.
_EVIDENCE: tuple[str, ...] = (
    *QUALITY,
    "n_hom_ref",
    "n_het",
    "n_hom_alt",
    "dominance",
    "dominance_standard_error",
)
_EVIDENCE += ("n_cohorts", "direction", "heterogeneity_p_value", *GENE_COUNTS)
LEAD_OUTPUTS = tuple(dict.fromkeys([*EFFECTS, *JOINT_FIT, "bound", *_EVIDENCE]))


def lead_variants(
    results: xr.Dataset,
    *,
    threshold: float = GENOME_WIDE,
    window: int = WINDOW,
    trait: str | None = None,
    b: float | None = None,
    test: str | None = None,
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
        Limit the table to one trait, or to one b. Loci are found for each trait and test
        separately. If the scan has the omnibus test, that takes the place of GDC.
    test
        Limit it to ``"gdc"``, ``"omnibus"``, ``"combined"`` or one of the scan's ``models``; or
        ask for ``"additive"`` or ``"dominance"``.

    Returns
    -------
    pandas.DataFrame
        One row per trait, test and locus, strongest first within each trait and test. ``model``
        describes the ALT allele: "additive" if heterozygotes clearly lie between the homozygotes;
        "dominant" or "recessive" if dominance is significant at 1% and that fits better;
        "overdominant" or "underdominant" if heterozygotes lie above or below both homozygotes,
        each at 1%; and otherwise "undetermined". ``variant`` is the index along ``variants``.
        If the scan has other tests than GDC, a column ``test`` says whose p-value a row has, and
        their ``b`` is NaN. The last columns help to judge a hit: ``hwe_p_value``, ``info``, the
        genotype counts, and ``dominance`` with its standard error.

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
    check_window(window)
    results = one_scan(results, "variants")
    has_only_b = all(each.name == GDC for each in Layout.of(results).tests)
    results, layout = choose(results, trait, b, test)
    require_variants(layout, "lead_variants")
    repeat_warnings(results, layout.traits)
    has_only_b &= test in (None, GDC)
    if layout.main_test != GDC:  # It finds what GDC does, which would all be listed twice.
        layout = replace(layout, tests=tuple(each for each in layout.tests if each.name != GDC))
    leads = _leads(results, layout, _outputs(results, layout), cutoff, window)
    leads = leads.sort_values(["series", "neg_log10_p", "variant"], ascending=[True, False, True])
    return as_lead_table(results, layout, leads, names_test=not has_only_b)


def check_window(window: int) -> int:
    if not isinstance(window, Real) or not float(window) >= 0:
        raise InputError(f"window must be a number of base pairs, at least 0, not {window!r}.")
    return int(min(window, 2**40))


def _outputs(results: xr.Dataset, layout: Layout) -> list[str]:
    optional = (name for name in ("bound", *_EVIDENCE) if layout.has(results, name))
    return list(dict.fromkeys([*EFFECTS, *JOINT_FIT, *optional]))


def as_lead_table(
    results: xr.Dataset, layout: Layout, leads: pd.DataFrame, *, names_test: bool
) -> pd.DataFrame:
    """From what `with_details` gives, and the loci's sizes and ends, to the public columns."""
    bound = ["bound"] if layout.has(results, "bound") else []
    evidence = [name for name in _EVIDENCE if layout.has(results, name)]
    traits, tests = np.divmod(leads["series"].to_numpy(), len(layout.tests))
    leads = leads.assign(
        model=best_models(leads, is_by_sex(results, leads["contig"])),
        trait=np.array(layout.traits, object)[traits],
        b=np.array([each.b for each in layout.tests])[tests],
        test=np.array([each.name for each in layout.tests], object)[tests],
    )
    if bound:
        is_screened = np.array([layout.is_screened(results, each) for each in layout.tests])
        leads["bound"] = leads["bound"].where(is_screened[tests], 0)
    columns = ["trait", "b", "contig", "position", "id", "ref", "alt", "p_value", "neg_log10_p"]
    columns += [*EFFECTS, *bound, "model", "n_significant", "locus_start", "locus_end", "variant"]
    return leads[columns + (["test"] if names_test else []) + evidence].reset_index(drop=True)


def _leads(
    results: xr.Dataset, layout: Layout, outputs: list[str], cutoff: float, window: int
) -> pd.DataFrame:
    """A series is one test of one trait, numbered as the columns of `Layout.neg_log10_p`."""
    tested = layout.names(results, layout.of_each_test())
    details = layout.names(results, layout.of_each_test("p_value") + outputs)
    details += layout.site_names(results)
    # A store is asked for the details of the leads alone. A scan would have to run again.
    is_deferred = is_stored(results, layout)
    places = [name for name in (*PLACES["variants"], "contig_id") if name in results.variables]
    found: list[pd.DataFrame] = []
    names = tested + (places if is_deferred else details)
    for first, block in iter_variables(results, "variants", names):
        values = layout.neg_log10_p(block)
        row, series = np.nonzero(values >= cutoff)
        if row.size or not found:
            hit = {"variant": first + row, "series": series, "neg_log10_p": values[row, series]}
            more = {} if is_deferred else _values(block, layout, outputs, row, series)
            found.append(pd.DataFrame(hit | _sites(block, row) | more))
    hits = pd.concat([frame for frame in found if len(frame)] or found, ignore_index=True)
    # One code for each trait, test and contig keeps their loci apart.
    # Each gene and mask stands by itself.
    apart = "variant" if layout.has(results, GENE_COUNTS[0]) else "contig"
    group = hits.groupby(["series", apart]).ngroup().to_numpy()
    loci = find_loci(group, hits["position"].to_numpy(), hits["neg_log10_p"].to_numpy(), window)
    leads = hits.iloc[loci.lead].assign(
        n_significant=loci.size, locus_start=loci.start, locus_end=loci.end
    )
    return with_details(results, layout, leads) if is_deferred else leads


def with_details(
    results: xr.Dataset, layout: Layout, leads: pd.DataFrame, more: Sequence[str] = ()
) -> pd.DataFrame:
    """Add the sites and outputs of the rows' ``variant`` and ``series``, in the same order."""
    outputs = [*_outputs(results, layout), *more]
    details = layout.names(results, layout.of_each_test("p_value") + outputs) + layout.site_names(
        results
    )
    # Without leads, a block of no rows still gives the columns their types.
    source = results if len(leads) else results.isel(variants=slice(0))
    found = []
    for first, block in iter_variables(source, "variants", details, leads["variant"].to_numpy()):
        part = leads[leads["variant"].between(first, first + block.sizes["variants"] - 1)]
        row, series = part["variant"].to_numpy() - first, part["series"].to_numpy()
        found.append(
            part.assign(**_sites(block, row), **_values(block, layout, outputs, row, series))
        )
    return pd.concat(found).loc[leads.index]


def _sites(block: xr.Dataset, row: Array) -> dict[str, Array]:
    sites = site_columns(block.isel(variants=row), "variants")
    sites["position"] = sites["position"].fill_null(0)
    return {name: column.to_numpy(zero_copy_only=False) for name, column in sites.items()}


def _values(
    block: xr.Dataset, layout: Layout, outputs: list[str], row: Array, series: Array
) -> dict[str, Array]:
    trait, test = np.divmod(series, len(layout.tests))

    def gathered(names: list[str]) -> Array:
        pairs = zip(names, layout.tests, strict=True)
        by_test = np.array([layout.of_test(block, name, each)[row, trait] for name, each in pairs])
        return np.asarray(by_test[test, np.arange(len(row))])

    p_value = gathered([each.family + "p_value" for each in layout.tests])
    return {"p_value": p_value} | {name: gathered([name] * len(layout.tests)) for name in outputs}
