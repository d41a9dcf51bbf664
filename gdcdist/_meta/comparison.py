"""The cohorts of a meta-analysis side by side, at a few variants."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gdcdist._errors import InputError, quietly
from gdcdist._genotypes.selection import find_variant
from gdcdist._loci.table import leads_by_distance, main_test_of
from gdcdist._meta.analysis import surveyed
from gdcdist._meta.block import Block
from gdcdist._meta.consortium import Consortium
from gdcdist._meta.matching import CONTIG_STEP
from gdcdist._meta.pooling import PoolingJob
from gdcdist._models.model import Tests
from gdcdist._models.stages import evaluate, stages_for, stages_of_counts
from gdcdist._results.choosing import choose
from gdcdist._results.formatting import SMALLEST_P, site_columns
from gdcdist._results.layout import provenance
from gdcdist._results.outputs import GENOTYPE_COUNTS
from gdcdist._results.streaming import held_or_stored
from gdcdist._scan.settings import as_tuple
from gdcdist._status import Status
from gdcdist._storage.location import StorageOptions

POOLED = "all"
_SITE = ["trait", "id", "contig", "position", "ref", "alt"]
_NUMBERS = [
    *("n", "alt_frequency", *GENOTYPE_COUNTS, "beta", "standard_error"),
    *("genotypic_beta", "genotypic_standard_error", "dominance", "dominance_standard_error"),
    *("p_value", "p_value_without"),
]


def compare_cohorts(
    results: xr.Dataset,
    cohorts: Mapping[str, Any] | Sequence[Any],
    *,
    variants: str | Sequence[str] | None = None,
    trait: str | None = None,
    b: float | None = None,
    storage_options: StorageOptions = None,
) -> pd.DataFrame:
    """Give each cohort's effects at a meta-analysis's leads, and the p-value without that cohort.

    Parameters
    ----------
    results
        What `meta_analysis` returned, or `load_results` opened of it.
    cohorts, storage_options
        As they were given to `meta_analysis`.
    variants
        IDs or ``contig:position[:ref:alt]``, in place of the lead variants.
    trait, b
        Limit the table to one trait. Of several values of b other than 4, choose one.

    Returns
    -------
    pandas.DataFrame
        For each variant, a row for each cohort that has it, and one for ``"all"``. ``p_value`` is
        the omnibus in that cohort alone, and ``p_value_without`` in all others.
        `plots.forest` draws it.

    Examples
    --------
    >>> import gdcdist
    >>> ds = gdcdist.simulate_cohort(100, 2000, maf=0.3, effects={7: (0.8, 0)})
    >>> halves = ds.isel(samples=slice(1000)), ds.isel(samples=slice(1000, None))
    >>> scans = [gdcdist.gwas_gdc(half, traits="trait") for half in halves]
    >>> gdcdist.compare_cohorts(gdcdist.meta_analysis(scans), scans)[["id", "cohort", "n"]]
         id   cohort     n
    0  var7  cohort1  1000
    1  var7  cohort2  1000
    2  var7      all  2000
    """
    results, layout = choose(results, trait, b, prefer="variants")
    if not layout.has(results, "n_cohorts"):
        raise InputError("compare_cohorts needs the results of meta_analysis.")
    results, record = held_or_stored(results), provenance(results)
    with quietly():  # The meta-analysis has given the warnings.
        consortium = _reopened(cohorts, record, storage_options)
        leads = leads_by_distance(results) if variants is None else None
    fewest = record.get("settings", {}).get("min_genotype_count", 5)
    tests = Tests(
        [main_test_of(results, layout.traits[0])[1].tests[0].b],
        "saddlepoint",
        min_genotype_count=fewest,
    )
    if leads is None:
        rows = np.unique(find_variant(results, as_tuple(variants)))
        named = site_columns(
            results[layout.site_names(results)].isel(variants=rows).compute(), "variants"
        )
        leads = pd.concat(
            pd.DataFrame(named).assign(trait=name, variant=rows) for name in layout.traits
        )
    job = PoolingJob.of(consortium, tests)
    stored = results[layout.prefix + "beta"].isel(variants=leads["variant"].to_numpy())
    betas = layout.cube(stored.variable.compute())[:, :, 0]
    tables = []
    for site, of_traits in zip(leads[_SITE].to_dict("records"), betas, strict=True):
        for table in _compared(job, site):
            if not np.isclose(
                table["beta"].iloc[-1], of_traits[layout.traits.index(site["trait"])], 1e-3, 0, True
            ):
                raise InputError(
                    f"These cohorts give another result for {site['id']!r}. Give those of the "
                    "meta-analysis, and its store, since a TSV does not record how they were "
                    "matched."
                )
            tables.append(table)
    return (
        pd.concat(tables, ignore_index=True)
        if tables
        else pd.DataFrame(columns=[*_SITE, "cohort", *_NUMBERS])
    )


def _reopened(cohorts: Any, record: Mapping[str, Any], options: StorageOptions) -> Consortium:
    """A TSV does not record how the cohorts were matched, so then the defaults apply."""
    consortium = Consortium.open(cohorts, None, None, options, False, record.get("cohorts"))
    if "cohorts" not in record:
        return surveyed(consortium, False, False)[0]
    gaps = [cohort["least_gap"] for cohort in record["cohorts"]]
    return replace(consortium, least_gaps=None if None in gaps else np.array(gaps))


def _compared(job: PoolingJob, site: dict[str, Any]) -> Iterator[pd.DataFrame]:
    consortium = job.consortium
    is_known = site["contig"] in consortium.contigs and site["trait"] in consortium.traits
    place = (
        consortium.contigs.index(site["contig"]) * CONTIG_STEP + site["position"] if is_known else 0
    )
    # A gene may lie anywhere on its contig.
    reach = CONTIG_STEP // 4 * consortium.is_of_genes * is_known
    block = Block(consortium, place - reach, place + reach + is_known, with_ids=True)
    named = (
        []
        if block.is_empty
        else list(zip(block.sites["id"], *block.sites["allele"].T, strict=True))
    )
    if (wanted := (site["id"], site["ref"], site["alt"])) not in named:
        raise InputError(
            f"The cohorts lack {site['id']!r}. Give those of the meta-analysis, in its order."
        )
    trait = list(consortium.traits).index(site["trait"])
    used = block.used(trait)
    each = block.scores(
        used[block.matches.variant[used] == named.index(wanted)], job.errors[trait].trait_type
    )
    if not (count := len(each.cohort)):
        return
    # Each cohort alone, all of them, and all but each, are pooled as if they were so many variants.
    groups, members = np.nonzero(np.vstack([np.eye(count), np.ones(count), 1 - np.eye(count)]))
    scores = job.pooled(
        each.take(members)._replace(variant=groups),
        trait,
        np.full(2 * count + 1, Status.ALL_MISSING),
    )
    stages = {"counts": stages_of_counts(None)["counts"]} | stages_for(job.tests)
    found = evaluate([replace(scores, traits=np.zeros(1, int))], stages)
    table = pd.DataFrame(
        {name: values.reshape(len(values), -1)[:, 0] for name, values in found.items()}
    )
    p = np.maximum(table["omnibus_p_value"].to_numpy(), SMALLEST_P)
    # C^-1 has the diagonal C22 and C11, over the determinant.
    yield table[: count + 1].assign(
        **site,
        cohort=[*(consortium.names[at] for at in each.cohort), POOLED],
        genotypic_standard_error=np.sqrt(table["variance_het"] / table["variance_count"])
        * table["dominance_standard_error"],
        p_value=p[: count + 1],
        p_value_without=[*p[count + 1 :], np.nan],
    )[[*_SITE, "cohort", *_NUMBERS]]
