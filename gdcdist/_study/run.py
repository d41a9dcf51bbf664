"""The steps of a study, each of which is a public function."""

import json
import logging
import os
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import pandas as pd
import xarray as xr

from gdcdist._errors import (
    InputError,
    quietly,
    recording_warnings,
    suggest,
    warn,
)
from gdcdist._genes.collapse import collapse_genes
from gdcdist._genes.store import NOTHING_QUALIFIES
from gdcdist._loci.annotation import read_genes
from gdcdist._loci.table import REGIONS, check_loci, main_test_of
from gdcdist._report import write_report
from gdcdist._report.traits import measure_inflation, warnings_of
from gdcdist._results.layout import GENOME_WIDE, Layout, neg_log10_threshold
from gdcdist._results.leads import check_window
from gdcdist._results.loci import WINDOW
from gdcdist._results.store import load_results, read_attrs
from gdcdist._results.tables import frame_rows, write_rows
from gdcdist._results.write import check_destination, write_results
from gdcdist._scan.components import components_table
from gdcdist._scan.gwas import gwas_gdc
from gdcdist._scan.markers import with_array
from gdcdist._scan.settings import as_tuple
from gdcdist._storage import lease
from gdcdist._storage.checkpoint import Checkpoint
from gdcdist._storage.location import Location, PathLike, StorageOptions
from gdcdist._storage.ownership import check_overwrite
from gdcdist._study import choices
from gdcdist._study.genes import failed_variants, gene_hits, scan_genes
from gdcdist._study.merging import side_by_side
from gdcdist._study.outcome import Study
from gdcdist._study.planner import Planner, Scan

logger = logging.getLogger("gdcdist")
_OF_GENES = ("annotations", "masks", "set_list", "max_allele_frequency", "unphased")


def run_study(
    ds: xr.Dataset,
    *,
    traits: Hashable | Sequence[Hashable],
    covariates: Hashable | Sequence[Hashable] = (),
    out: PathLike,
    genes: PathLike | None = None,
    trait_type: str | Mapping[str, str] | None = None,
    events: Hashable | Sequence[Hashable] | Mapping[str, str] = (),
    array: xr.Dataset | None = None,
    markers: Any = None,
    threshold: float = GENOME_WIDE,
    window: int = WINDOW,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
    progress: bool = True,
    **options: Any,
) -> Study:
    """Go from genotypes and traits to checked loci and a report, choosing the safeguards.

    The steps are `add_principal_components`, `fit_mixed_model`, `gwas_gdc` with the omnibus,
    `check_loci` and `write_report`. They run on the active ``distributed.Client``, if there is one.
    A second call goes on from what the first has finished.

    Parameters
    ----------
    ds
        A dataset in sgkit's data model, with the traits and covariates.
    traits, covariates
        As in `gwas_gdc`. The traits may be of different kinds. One that cannot be analysed is left
        out, with a warning.
    out
        Path or URL of a folder for ``results.zarr``, ``loci.tsv`` and ``report.html``. Its folder
        ``private`` gets all that holds samples' IDs or values.
    genes, threshold, window
        As in `check_loci`.
    trait_type
        The kind of all traits, or a dictionary with that of some. By default the values tell.
    events
        For survival, a dictionary from each such trait to its events. Or a list, if all are such.
    array
        A dataset of the whole genome to choose markers from, if `ds` is imputed or a part.
    markers
        The very markers, as in `fit_mixed_model`.
    overwrite
        Replace the results of a study with other data or options.
    storage_options
        Passed to fsspec for `out` and `genes`.
    progress
        Show progress bars.
    **options
        Choices that the study is not to make: ``pcs`` and ``pc_products`` (numbers);
        ``mixed_model``, ``dominance`` and ``sex_covariate`` (True or False); and options of
        `gwas_gdc`, such as ``method``, ``unequal_variance``, ``dosage`` or ``min_allele_count``.
        To test genes too, give ``annotations``, ``masks``, ``set_list``, ``max_allele_frequency``
        or ``unphased``, as in `collapse_genes`.

    Returns
    -------
    Study

    Examples
    --------
    >>> import gdcdist, tempfile
    >>> ds = gdcdist.simulate_cohort(1200, 500, maf=0.3, n_contigs=4, effects={20: (0.2, 4)})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     study = gdcdist.run_study(ds, traits="trait", out=folder, progress=False)
    >>> study.loci[["id", "verdict"]]
          id       verdict
    0  var20  non-additive
    """
    neg_log10_threshold(threshold)
    check_window(window)
    collapse = {n: options.pop(n) for n in _OF_GENES if n in options}
    known = {*choices.OF_STUDY, *(gwas_gdc.__kwdefaults__ or ())} - {"merge", "loco"}
    for name in options.keys() - known:
        raise InputError(f"run_study has no option {name!r}. {suggest(name, known)}")
    remote = storage_options if "://" in str(out) else None
    folder = os.fspath(out).rstrip("/")
    store, table, report, private = (
        Location(f"{folder}/{name}", remote)
        for name in ("results.zarr", "loci.tsv", "report.html", "private")
    )
    check_destination(store, overwrite)
    for derived in (table, report):
        check_overwrite(derived, overwrite=overwrite or store.info() is not None)
    annotation, steps = read_genes(genes, storage_options), Checkpoint(private)
    with lease.held(private), recording_warnings() as said:
        n_given = ds.sizes["samples"]
        if array is not None and markers is None:
            ds, markers = with_array(ds, array)
        collapse |= {"storage_options": storage_options} if collapse else {}
        gene_results = hits = None
        if collapse:
            collapse_genes(ds, **collapse)  # A mistake in its files should show at once.
        planner = Planner(
            ds, as_tuple(covariates), options, markers=markers, checkpoint=steps, progress=progress
        )
        scans = planner.scans(as_tuple(traits), trait_type, events)
        record = planner.record(scans, said) | {"untyped": n_given - ds.sizes["samples"]}
        logger.info(
            "\n".join(
                [
                    "The study has chosen:",
                    *_choice_lines(record),
                    "As commands:",
                    *record["commands"],
                ]
            )
        )
        sites = {name: ds.variables[name] for name in Layout.of(scans[0].results).site_names(ds)}
        merged = side_by_side([scan.results for scan in scans], record).assign(sites)
        for name in ("loci.tsv", "genes.tsv", "report.html") if overwrite else ():
            Location(folder, remote).remove(name)
        write_results(
            merged,
            f"{folder}/results.zarr",
            overwrite=overwrite,
            storage_options=remote,
            progress=progress,
        )
        steps.discard_unused()
        for number, scan in enumerate(s for s in scans if s.plan.options["pcs"]):
            name = f"components{f'-{number + 1}' if number else ''}.tsv"
            write_rows(
                frame_rows(components_table(scan.ds)), Location(f"{folder}/private/{name}", remote)
            )
        results = load_results(f"{folder}/results.zarr", storage_options=remote)
        logger.info("Checking the loci.")
        loci = _checked(results, scans, threshold=threshold, window=window, genes=annotation)
        write_rows(frame_rows(loci), table)
        if not collapse and overwrite and read_attrs(Location(f"{folder}/genes.zarr", remote)):
            Location(folder, remote).remove("genes.zarr")
        if collapse:
            logger.info("Testing the genes.")
            chosen = scans[0].plan.options
            collapse |= {n: chosen[n] for n in ("min_call_rate", "pass_only") if n in chosen}
            collapse["failed"] = failed_variants(results, chosen)
            with quietly(logs=True):
                kept = f"{folder}/private/genes.vcz"
                collapsed = collapse_genes(
                    ds, **collapse, out=kept, overwrite=True, progress=progress
                )
            if not collapsed["variant_n_qualifying"].values.any():
                warn(NOTHING_QUALIFIES)
            path = f"{folder}/genes.zarr"
            # That scan is short, and other masks need not cost the variants' scan.
            write_results(
                scan_genes(collapsed, scans),
                path,
                overwrite=True,
                storage_options=remote,
                progress=progress,
            )
            gene_results = load_results(path, storage_options=remote)
            hits = gene_hits(gene_results, scans, collapse)
            write_rows(frame_rows(hits), Location(f"{folder}/genes.tsv", remote))
        write_report(
            results,
            f"{folder}/report.html",
            loci=loci,
            gene_results=gene_results,
            gene_hits=hits,
            overwrite=True,
            storage_options=remote,
        )
    inflation = {
        name: measure_inflation(*main_test_of(results, name)) for name in Layout.of(results).traits
    }
    warnings = warnings_of(results, inflation)
    for message in warnings:
        if message.startswith("Strong inflation"):
            warn(message)
    return Study(
        results,
        loci,
        warnings,
        pd.DataFrame(record["choices"]),
        record["commands"],
        planner.skipped,
        gene_results,
        hits,
    )


def _choice_lines(record: Mapping[str, Any]) -> Iterator[str]:
    return (f"  {row['choice']}, for {row['traits']}. {row['reason']}" for row in record["choices"])


def _checked(results: xr.Dataset, scans: Sequence[Scan], **options: Any) -> pd.DataFrame:
    with quietly():  # The scans have given their warnings.
        tables = [
            check_loci(
                results.sel(traits=scan.traits),
                scan.ds,
                mixed_model=scan.fit,
                condition=condition,
                **options,
            )
            for scan in scans
            for given in [scan.plan.options.get("condition")]
            for condition in [given if isinstance(given, xr.Dataset) else None]
        ]
    regions = [json.loads(table.attrs.pop(REGIONS)) for table in tables]
    loci = pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)
    signals = {trait: found for region in regions for trait, found in region["signals"].items()}
    loci.attrs[REGIONS] = json.dumps(regions[0] | {"signals": signals})
    return loci
