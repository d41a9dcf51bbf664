"""The scan of sets of variants."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import dask.array as da
import numpy as np
import xarray as xr

from gdcdist._digest import digest
from gdcdist._engine.graph import reduce_over_samples
from gdcdist._errors import InputError, suggest
from gdcdist._genotypes.selection import read_variable
from gdcdist._models.quality import Filters
from gdcdist._results.layout import PREFIXES
from gdcdist._results.outputs import OUTPUTS
from gdcdist._scan.genes import gene_sets
from gdcdist._scan.results import lazy_results, merge_with_input
from gdcdist._scan.set_job import SetJob, make_batches
from gdcdist._scan.settings import SetSettings, as_tuple
from gdcdist._scan.setup import set_up
from gdcdist._scan.variant_job import VariantJob
from gdcdist._storage.location import Location, PathLike, StorageOptions
from gdcdist._typing import Array, Floats


def gwas_gdc_sets(
    ds: xr.Dataset,
    *,
    traits: Hashable | Sequence[Hashable],
    covariates: Hashable | Sequence[Hashable] = (),
    trait_type: str = "quantitative",
    b: float | Sequence[float] = 3.0,
    weights: Hashable | None = None,
    genes: PathLike | Sequence[PathLike] | None = None,
    max_variants: int = 500,
    dosage: Hashable | None = None,
    call_genotype: Hashable = "call_genotype",
    condition: str | Sequence[str] | xr.Dataset = (),
    loco: Hashable | None = None,
    inverse_normal: bool = False,
    sex: Hashable | None = None,
    pass_only: bool = False,
    storage_options: StorageOptions = None,
    merge: bool = True,
    unequal_variance: bool = False,
) -> xr.Dataset:
    """Test sets of variants jointly, lazily. At b = 4 this is SKAT with an exact p-value.

    Sets may overlap and cross chunks. A missing call takes its mean given the covariates.

    Parameters
    ----------
    ds
        A dataset in sgkit's data model. Unless `genes` is given, its ``window_start`` and
        ``window_stop``, as ``sgkit.window_by_position`` adds them, define the sets.
    traits, covariates, b
        As in `gwas_gdc`.
    trait_type
        Only ``"quantitative"`` traits can be tested in sets.
    weights
        What each variant's features are multiplied by: the name of a variable on ``variants``;
        ``"beta"`` for the Beta(1, 25) density of the minor allele frequency among the trait's
        samples; or None for equal weights.
    genes
        Path or URL of a BED file, or a list of them. Each interval is a set, and keeps its name
        as ``window_name``.
    max_variants
        Larger sets get a status and no p-value. Time and memory grow with the square of the size.
    dosage, call_genotype, condition, loco, inverse_normal, unequal_variance, sex, merge
        As in `gwas_gdc`.
    pass_only
        Leave variants out of the sets that have a FILTER other than PASS.
    storage_options
        Passed to fsspec for `genes`.

    Returns
    -------
    xarray.Dataset
        Dask-backed variables on ``(windows, traits)``, named ``window_gdc_`` followed by
        ``p_value``, ``neg_log10_p``, ``statistic``, ``status`` and ``n``; and
        ``window_gdc_n_variants``.

    Examples
    --------
    >>> import gdcdist
    >>> ds = gdcdist.simulate_cohort(30, 1000, maf=0.3, effects={12: (0.5, 1), 17: (0.5, 1)})
    >>> ds = ds.assign(window_start=("windows", [0, 10, 20]), window_stop=("windows", [10, 20, 30]))
    >>> p = gdcdist.gwas_gdc_sets(ds, traits="trait").window_gdc_p_value
    >>> (p.values[:, 0] < 1e-6).tolist()
    [False, True, False]
    """
    settings = SetSettings.of(locals())
    setup = set_up(ds, settings, condition)
    sets: Sequence[Array | range]
    described: dict[str, Array] = {}
    if not as_tuple(genes):
        sets = _windows(ds)
    else:
        files = [
            gene_sets(ds, Location(path, storage_options if "://" in str(path) else None))
            for path in as_tuple(genes)
        ]
        sets = [indices for found, _ in files for indices in found]
        described = {
            name: np.concatenate([columns[name] for _, columns in files]) for name in files[0][1]
        }
        ds = ds.drop_dims("windows", errors="ignore")
    if "failed" in setup.genotypes.columns:
        failed = np.asarray(setup.genotypes.columns["failed"])
        sets = [np.asarray(indices, int)[~failed[indices]] for indices in sets]
    if "variant_contig" in setup.genotypes.columns:
        contig = read_variable(ds, "variant_contig")
        setup.fit.check_sets(np.unique(contig[indices]) for indices in sets)

    batches = make_batches(sets, settings.max_variants)
    sizes = tuple(len(batch.variants) for batch in batches)
    index = np.concatenate([batch.variants for batch in batches])
    genotypes = setup.genotypes.take(index, sizes)
    columns = {"batch": np.repeat(np.arange(len(batches)), sizes)}
    if (given := _weights(ds, weights)) is not None:
        columns["weight"] = given[index]
    lazy = {name: da.from_array(values, chunks=(sizes,)) for name, values in columns.items()}
    genotypes = replace(genotypes, columns=genotypes.columns | lazy)

    n_variants = np.array([len(indices) for indices in sets], np.int64)
    members = [np.asarray(rows, np.int64).ravel() for batch in batches for rows in batch.members]
    token = digest(setup.token, n_variants, np.concatenate(members))
    job = SetJob(VariantJob(genotypes.encoding, setup.fit, Filters()), batches, settings.bs)
    tests = reduce_over_samples(genotypes, job, token)
    results = lazy_results(
        "windows",
        tuple(len(batch.members) for batch in batches),
        {output: tests for output in OUTPUTS.values() if output.of_sets},
        {"traits": setup.trait_names, "b": settings.b},
        setup.provenance,
    )
    described["window_gdc_n_variants"] = n_variants
    results = results.assign({name: ("windows", values) for name, values in described.items()})
    return merge_with_input(ds, results, PREFIXES["windows"]) if merge else results


def _windows(ds: xr.Dataset) -> list[range]:
    if "window_start" not in ds or "window_stop" not in ds or ds["window_start"].size == 0:
        raise InputError(
            "The dataset has no windows. Add window_start and window_stop, for instance with "
            "sgkit.window_by_position, or give a BED file as genes=."
        )
    starts, stops = read_variable(ds, "window_start"), read_variable(ds, "window_stop")
    for window in np.flatnonzero((starts < 0) | (stops < starts) | (stops > ds.sizes["variants"])):
        raise InputError(
            f"Window {window} runs from {starts[window]} to {stops[window]}, which is no range of "
            f"the {ds.sizes['variants']:,} variants. Make windows after selecting variants."
        )
    return list(map(range, starts.tolist(), stops.tolist()))


def _weights(ds: xr.Dataset, name: Hashable | None) -> Floats | None:
    """Return each variant's weight, or None if it follows from the allele frequency."""
    if name is None:
        return np.ones(ds.sizes["variants"])
    known = [other for other in ds.variables if ds[other].dims == ("variants",)]
    if name not in known:
        if name == "beta":
            return None
        raise InputError(f"No variable {name!r} on variants. {suggest(name, ['beta', *known])}")
    values = read_variable(ds, str(name))
    if values.dtype.kind not in "biuf" or not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(f"The weights {name!r} must be finite numbers that are not negative.")
    return values.astype(float)
