"""The genes of a study: their scan under each trait's model, and what each hit rests on."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gdcdist._errors import quietly
from gdcdist._genes.collapse import ONLY, WITHOUT, collapse_genes, with_samples_of
from gdcdist._loci.table import main_test_of
from gdcdist._results.layout import Layout, significance_level
from gdcdist._results.leads import lead_variants
from gdcdist._results.streaming import read_column
from gdcdist._scan.gwas import gwas_gdc
from gdcdist._scan.scan_design import conditioning_variants
from gdcdist._scan.settings import as_tuple
from gdcdist._study.merging import side_by_side
from gdcdist._study.planner import Scan
from gdcdist._typing import Array

_OF_VARIANTS = (
    "dosage",
    "min_info",
    "min_call_rate",
    "pass_only",
    "min_hwe_p",
    "min_allele_frequency",
    "call_genotype",
)
_FEWEST_COPIES = 5
# In -log10 p: what a hit must keep without any one variant.
_KEPT = 2.0


def failed_variants(results: xr.Dataset, options: Mapping[str, Any]) -> Array:
    """Those that the study's filters of quality refuse for any trait, however rare they are."""
    is_failed = np.zeros(results.sizes["variants"], bool)
    for option, output in (("min_info", "info"), ("min_hwe_p", "hwe_p_value")):
        if least := options.get(option):
            is_failed |= (results[f"variant_gdc_{output}"] < least).any("traits").values
    return is_failed


def scan_genes(
    genes: xr.Dataset, scans: Sequence[Scan], fewest: float = _FEWEST_COPIES
) -> xr.Dataset:
    sites = {name: genes.variables[name] for name in Layout.of(scans[0].results).site_names(genes)}
    return side_by_side([_scanned(genes, scan, fewest) for scan in scans], {}).assign(sites)


def _scanned(genes: xr.Dataset, scan: Scan, fewest: float) -> xr.Dataset:
    options = {name: value for name, value in scan.plan.of_scan.items() if name not in _OF_VARIANTS}
    condition = options.pop("condition", ())
    if scan.fit is None:  # A fit brings them.
        is_read = isinstance(condition, xr.Dataset)
        options["condition"] = (
            condition if is_read else conditioning_variants(scan.ds, as_tuple(condition))
        )
    options["min_allele_count"] = min(options["min_allele_count"], fewest)
    options |= {"traits": scan.traits, "covariates": scan.covariates}
    with quietly():  # The variants' scan has given the same warnings.
        return gwas_gdc(
            with_samples_of(genes, scan.ds), **options, mixed_model=scan.fit, merge=False
        )


def gene_hits(
    results: xr.Dataset, scans: Sequence[Scan], collapsing: Mapping[str, Any]
) -> pd.DataFrame:
    """Each trait's threshold is 0.05 over the genes and masks that it tested."""
    tables = []
    for trait in Layout.of(results).traits:
        own, layout = main_test_of(results, trait)
        test = layout.tests[0]
        tested = (~np.isnan(read_column(own, layout, test.family + "neg_log10_p"))).sum()
        level = float(significance_level("windows", tested))
        with quietly():
            tables.append(
                lead_variants(own, threshold=level, b=test.b, test=test.name).assign(
                    threshold=level
                )
            )
    hits = pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)
    columns = ["key_variant", "p_value_without", "p_value_alone", "rests_on_one_variant"]
    if hits.empty:
        return hits.reindex(columns=[*hits.columns, *columns])
    with quietly():
        apart = collapse_genes(scans[0].ds, **collapsing, leave_one_out=hits["id"].tolist())
        found = scan_genes(apart, scans, 0).compute()
    rows = []
    for trait, name in zip(hits["trait"], hits["id"], strict=True):
        own, layout = main_test_of(found, trait)
        logs = np.nan_to_num(read_column(own, layout, layout.tests[0].family + "neg_log10_p"))
        by_name = dict(zip(found["variant_id"].values, logs, strict=True))
        labels = [key.removeprefix(name + ONLY) for key in by_name if key.startswith(name + ONLY)]
        # Without its only variant, a gene has nothing to test.
        without, key = min((by_name.get(name + WITHOUT + label, 0.0), label) for label in labels)
        rows.append(
            (
                key,
                10.0**-without,
                10.0 ** -by_name[name + ONLY + key],
                "yes" if without < _KEPT else "no",
            )
        )
    return hits.join(pd.DataFrame(rows, columns=columns))
