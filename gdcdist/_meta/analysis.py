"""The meta-analysis of cohorts' scans."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np
import xarray as xr

from gdcdist._digest import digest
from gdcdist._engine.graph import extract, map_numbers, map_stages
from gdcdist._errors import concerning, recording_validity, warn_of_validity
from gdcdist._meta import mistakes
from gdcdist._meta.consortium import Consortium
from gdcdist._meta.matching import LEAST_DISTANCE
from gdcdist._meta.pooling import PoolingJob, shapes_of
from gdcdist._meta.survey import COUNTED, Survey, survey
from gdcdist._models.model import Stage
from gdcdist._models.stages import stages_for, stages_of_counts
from gdcdist._models.weighted import residuals
from gdcdist._results.outputs import OUTPUTS
from gdcdist._results.validity import with_warnings
from gdcdist._scan.gwas import check_options
from gdcdist._scan.results import lazy_results
from gdcdist._storage.location import PathLike, StorageOptions
from gdcdist._version import __version__

_NOUNS = {"binary": "cases", "survival": "events"}
_SITES = {"contig": "int32", "position": "int64", "id": object, "allele": object}


def meta_analysis(
    cohorts: Mapping[str, Any] | Sequence[Any],
    *,
    traits: str | Sequence[str] | Mapping[str, Any] | None = None,
    b: float | Sequence[float] = 3.0,
    models: str | float | Sequence[str | float] = (),
    min_genotype_count: float = 5,
    same_strand: bool = False,
    staging: PathLike | None = None,
    storage_options: StorageOptions = None,
    progress: bool = False,
) -> xr.Dataset:
    """Pool the scans of independent cohorts, and keep their non-additive signal.

    The cohorts are read and checked at the call, on the active ``distributed.Client`` if there is
    one. The tests are lazy. Samples that are in several cohorts are not allowed for.

    Parameters
    ----------
    cohorts
        A dictionary from names to results, or a list of results. Each is the path or URL of a store
        or table, or a dataset; or a list of those, such as one for each chromosome.
    traits
        Those to pool. By default all that several cohorts have, or the only one of each. Where the
        names differ, give a dictionary from cohorts to their names. The results take its first.
    b, models, min_genotype_count
        As in `gwas_gdc`. They need not be those of the cohorts' scans.
    same_strand
        Trust that the cohorts' strands agree. Otherwise an A/T or C/G variant is turned by its
        frequency, and a cohort's row is left out where that is not clear.
    staging
        A folder or URL for a temporary copy of large tables, which a cluster's workers must reach.
        By default it is the temporary folder of this machine. Sorted stores need none.
    storage_options
        Passed to fsspec for the URLs.
    progress
        Show progress bars while the cohorts are read.

    Returns
    -------
    xarray.Dataset
        As `gwas_gdc` with the omnibus returns it, for all variants of any cohort. It also has
        ``variant_gdc_n_cohorts``, ``variant_gdc_direction`` and
        ``variant_gdc_heterogeneity_p_value``.

    Raises
    ------
    InputError
        For a cohort without scores, on another genome build, of another kind of trait, or given
        twice.

    Examples
    --------
    >>> import gdcdist
    >>> ds = gdcdist.simulate_cohort(100, 2000, maf=0.3, effects={7: (0.8, 0)})
    >>> halves = ds.isel(samples=slice(1000)), ds.isel(samples=slice(1000, None))
    >>> results = gdcdist.meta_analysis([gdcdist.gwas_gdc(half, traits="trait") for half in halves])
    >>> gdcdist.lead_variants(results)[["id", "model", "direction"]]
         id      model direction
    0  var7  recessive        ++
    """
    chosen = {"b": b, "models": models, "min_genotype_count": min_genotype_count}
    settings = check_options(chosen | {"omnibus": True, "method": "saddlepoint"})
    with recording_validity() as warnings:
        consortium = Consortium.open(cohorts, traits, staging, storage_options, progress)
        consortium, found = surveyed(consortium, same_strand, progress)
        record = _checked(consortium, found)
    of_tests = {name: settings.record()[name] for name in (*chosen, "omnibus")}
    record["settings"] |= of_tests | {"same_strand": bool(same_strand)}
    job, provenance = PoolingJob.of(consortium, settings.tests), json.dumps(record)
    token = digest(provenance, found.token, *(errors.tables.round(6) for errors in job.errors))
    pooled = map_numbers(job, np.flatnonzero(found.sizes), token)
    counts = {"counts": stages_of_counts(None)["counts"]}
    scores = map_stages(pooled, {"pooled": Stage(itemgetter("scores"))})["pooled"]
    nouns = [_NOUNS.get(errors.trait_type, "meta") for errors in job.errors]
    stages = map_stages(scores, counts | stages_for(settings.tests))
    stages |= dict.fromkeys(
        ["meta", "hardy_weinberg", "imputation", *nouns, *["genes"] * consortium.is_of_genes],
        pooled,
    )
    chunks = tuple(found.sizes[found.sizes > 0].tolist())
    results = lazy_results(
        "variants",
        chunks,
        {output: stages[output.stage] for output in OUTPUTS.values() if output.stage in stages},
        {
            "traits": list(consortium.traits),
            "b": settings.b,
            "eigenvalues": range(2),
            "models": settings.models,
        },
        with_warnings(provenance, warnings),
    )
    for name, dtype in _SITES.items():
        shape = (2,) if name == "allele" else ()
        data = extract(pooled, name, dtype, chunks, shape, False)
        results[f"variant_{name}"] = ("variants", "alleles")[: data.ndim], data
    return results.assign(contig_id=("contigs", np.array(consortium.contigs, object)))


def surveyed(
    consortium: Consortium, same_strand: bool, progress: bool
) -> tuple[Consortium, Survey]:
    """Cohorts whose frequencies turn out to differ are matched again, with more care."""
    gaps = None if same_strand else np.full(len(consortium.cohorts), 2 * LEAST_DISTANCE)
    found = survey(consortium := replace(consortium, least_gaps=gaps), progress)
    mistakes.check_places(consortium, found)
    if gaps is not None and ((wider := mistakes.least_gaps(found)) > gaps).any():
        found = survey(consortium := replace(consortium, least_gaps=wider), progress)
    return consortium, found


def _checked(consortium: Consortium, found: Survey) -> dict[str, Any]:
    """Warn of mistakes, and return the provenance."""
    traits, (samples, cases) = list(consortium.traits), found.most.round().astype(int)
    inflation = [mistakes.check_trait(consortium, found, at) for at in range(len(traits))]
    cohorts = []
    for at, cohort in enumerate(consortium.cohorts):
        described = {}
        for number, (trait, names) in enumerate(consortium.traits.items()):
            if (name := names[at]) is None:
                continue
            for warning in concerning(cohort.warnings, [name]):
                warn_of_validity(f"Cohort {cohort.name!r}: {warning['message']}", [trait])
            if cohort.shapes.get(name) == "":
                warn_of_validity(
                    f"The table of cohort {cohort.name!r} has lost the rows with the shape of its "
                    "residuals, so it gets no saddle point. Ask for the whole table.",
                    [trait],
                )
            described[trait] = {
                "name": name,
                "samples": int(samples[number, at]),
                "cases": int(cases[number, at]),
                "inflation": inflation[number].get(cohort.name),
            }
        rows = dict(zip(COUNTED, found.counts[at].tolist(), strict=True))
        gap = None if consortium.least_gaps is None else float(consortium.least_gaps[at])
        cohorts.append({"name": cohort.name, "traits": described, "rows": rows, "least_gap": gap})
    shapes = {
        trait: residuals.added(filter(None, shapes_of(consortium, trait).values()))
        for trait in traits
    }
    kinds = {trait: consortium.trait_type(trait) for trait in traits}
    own = [
        {
            "traits": [trait],
            "trait_type": kinds[trait],
            "method": "saddlepoint" if shapes[trait] or kinds[trait] in _NOUNS else "asymptotic",
        }
        for trait in traits
    ]
    settings = {key: value for key, value in own[0].items() if all(s[key] == value for s in own)}
    return {
        "version": __version__,
        "settings": settings | {"traits": traits},
        "samples": dict(zip(traits, samples.sum(axis=1).tolist(), strict=True)),
        "cases": {t: n for t, n in zip(traits, cases.sum(axis=1).tolist(), strict=True) if n},
        "cohorts": cohorts,
        "residuals": {trait: text for trait, text in shapes.items() if text},
    } | (
        {}
        if {"trait_type", "method"} <= settings.keys()
        else {"scans": [{"settings": s} for s in own]}
    )
