"""From rare variants to a dataset with one variant for each gene and mask."""

from collections.abc import Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from gdcdist._choices import UNPHASED, check_choice
from gdcdist._digest import digest
from gdcdist._engine.graph import extract, map_numbers
from gdcdist._errors import InputError, suggest
from gdcdist._genes.annotations import read_annotations, read_masks
from gdcdist._genes.carriers import Reader
from gdcdist._genes.copies import CollapsingJob
from gdcdist._genes.members import find_members
from gdcdist._genes.store import FINGERPRINT, OF_SAMPLES, stored
from gdcdist._genotypes.encodings import HardCalls, Sites
from gdcdist._genotypes.recognition import read_directly
from gdcdist._genotypes.selection import read_variable, take
from gdcdist._genotypes.variable import find_genotypes
from gdcdist._genotypes.view import state_of, view_of
from gdcdist._results.formatting import site_columns
from gdcdist._results.layout import SITES
from gdcdist._results.outputs import GENE_COUNTS
from gdcdist._scan.settings import as_tuple, check_range
from gdcdist._storage.location import Location, PathLike, StorageOptions
from gdcdist._version import __version__

ALLELES = ("intact", "hit")
WITHOUT, ONLY = ":without:", ":only:"
_BLOCK_BYTES, _MOST_GENES, _MOST_LEFT_OUT = 2**26, 1000, 20


def collapse_genes(
    ds: xr.Dataset,
    annotations: PathLike | pd.DataFrame | None = None,
    *,
    masks: PathLike | Mapping[str, str | Sequence[str]] | None = None,
    set_list: PathLike | None = None,
    max_allele_frequency: float = 0.01,
    min_call_rate: float = 0.9,
    pass_only: bool = True,
    failed: Any = None,
    unphased: str = "cis",
    leave_one_out: str | Sequence[str] = (),
    out: PathLike | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
    progress: bool = True,
) -> xr.Dataset:
    """Count the copies of each gene that carry a rare qualifying allele, lazily.

    That count is a genotype, so `gwas_gdc` tests it under any model. With phase, two variants on
    opposite copies count 2, and on one copy 1.

    Parameters
    ----------
    ds
        A dataset in sgkit's data model. Without hard calls, its dosages are rounded.
    annotations
        Path or URL of regenie's annotation file, SAIGE's group file or a BED file. Or a DataFrame
        with the columns ``variant``, ``gene`` and ``annotation``.
    masks
        regenie's mask file, or a dictionary from each mask's name to its annotations. By default
        one mask, ``all``, has every listed variant.
    set_list
        regenie's set list. Only its genes and variants are then used.
    max_allele_frequency, min_call_rate
        An ALT allele qualifies only within these, among the dataset's samples.
    pass_only
        Whether variants with a FILTER other than PASS are kept from qualifying.
    failed
        True for each of the dataset's variants that failed other checks, and must not qualify.
    unphased
        Whether several heterozygous variants without phase lie on one copy, ``"cis"``, or on both,
        ``"trans"``.
    leave_one_out
        Names of the form GENE.MASK. The dataset then has only those, each also without and with
        only each of its 20 commonest variants. Their scan shows whether one variant explains a hit.
    out
        Path or URL of a store to write the dataset to now. It holds individual data.
    overwrite, storage_options, progress
        As in `write_results`. A store of the same genes and genotypes is used again.

    Returns
    -------
    xarray.Dataset
        With the samples' variables, ``call_genotype``, and ``variant_id`` as GENE.MASK. For each
        there are ``variant_n_qualifying`` alleles, and ``variant_n_homozygous``,
        ``variant_n_compound`` and ``variant_n_ambiguous`` samples. A scan's results have those
        counts too.

    Examples
    --------
    >>> import gdcdist, pandas as pd
    >>> ds = gdcdist.simulate_cohort(20, 1000, maf=0.004)
    >>> listed = pd.DataFrame({"variant": ds.variant_id, "gene": ["A", "B"] * 10})
    >>> genes = gdcdist.collapse_genes(ds, listed)
    >>> results = gdcdist.to_dataframe(gdcdist.gwas_gdc(genes, traits="trait"))
    >>> results["id"].tolist()
    ['A.all', 'B.all']
    """
    check_choice("unphased", unphased, UNPHASED)
    limits = (
        check_range("max_allele_frequency", max_allele_frequency, 0, 1),
        check_range("min_call_rate", min_call_rate, 0, 1),
    )

    def located(given: Any) -> Any:
        is_path = not isinstance(given, pd.DataFrame | Mapping | Location | None)
        return (
            Location(given, storage_options if "://" in str(given) else None) if is_path else given
        )

    listed = read_annotations(located(annotations), located(set_list))
    members = find_members(ds, listed, read_masks(located(masks)))
    is_failed = np.zeros(ds.sizes["variants"], bool) | (
        False if failed is None else np.asarray(failed, bool)
    )
    if pass_only and {"variant_filter", "filter_id"} <= {*ds.variables}:
        is_failed |= np.asarray(
            find_genotypes(ds, None, "call_genotype").without_failed(ds).columns["failed"]
        )
    members["allele"] *= ~is_failed[members["row"]]
    reader, names = _reader(ds)
    alleles = (
        read_variable(ds, "variant_allele") if (reader.encoding.max_alleles or 2) > 2 else None
    )
    n_alleles = (
        np.full(ds.sizes["variants"], 2)
        if alleles is None
        else Sites({"variant_allele": alleles}).n_alleles(128)
    )
    height = int(np.clip(_BLOCK_BYTES // (2 * ds.sizes["samples"]), 1, _MOST_GENES))

    def job_of(members: pd.DataFrame) -> CollapsingJob:
        rows, alts = members[["row", "allele"]].to_numpy(np.int64).T
        starts = np.flatnonzero(np.r_[True, np.diff(pd.factorize(members["name"])[0]) != 0, True])
        return CollapsingJob(
            reader,
            ds.sizes["samples"],
            rows.copy(),
            alts.copy(),
            starts,
            n_alleles[rows],
            height,
            *limits,
            unphased == "trans",
        )

    if hits := as_tuple(leave_one_out):
        members = pd.concat([_left_out(ds, members, name, job_of) for name in dict.fromkeys(hits)])
    job = job_of(members)
    genes = members.iloc[job.starts[:-1]]
    token = digest(
        *names, job.rows, job.alleles, job.starts, repr((limits, unphased, height, __version__))
    )
    collapsed = _dataset(ds, job, genes, token)
    if out is None:
        return collapsed
    labels = (repr(read_variable(ds, name).tolist()) for name in OF_SAMPLES if name in ds)
    places = genes[["contig", "position"]].to_numpy()
    fingerprint = digest(token, places, *genes["name"], *labels, *map(state_of, job.views))
    return stored(
        collapsed.assign_attrs({FINGERPRINT: fingerprint}), located(out), overwrite, progress
    )


def _reader(ds: xr.Dataset) -> tuple[Reader, list[str]]:
    """Also return the names of its arrays, which stand for their contents."""
    has_calls = "call_genotype" in ds
    genotypes = find_genotypes(
        ds, None if has_calls or "call_DS" not in ds else "call_DS", "call_genotype"
    )
    is_called = isinstance(genotypes.encoding, HardCalls)
    names = [n for n in ("call_genotype_phased", "call_HDS")[not is_called :] if n in ds]
    arrays = [genotypes.data]
    arrays += (
        read_directly(ds[n].transpose("variants", "samples", ...).chunk().data) for n in names[:1]
    )
    found = [view_of(array) or array for array in arrays]
    return Reader(found[0], genotypes.encoding, found[1] if names else None), [
        a.name for a in arrays
    ]


def _left_out(ds: xr.Dataset, members: pd.DataFrame, name: str, job_of: Any) -> pd.DataFrame:
    if (ours := members[members["name"] == name]).empty:
        raise InputError(
            f"There is no gene and mask {name!r}. {suggest(name, members['name'].unique())}"
        )
    counts = job_of(ours).qualifying(slice(None))[3]
    ours, counts = ours[counts > 0] if counts.any() else ours, counts[counts > 0]
    parts = [ours]
    for at in np.argsort(-counts, kind="stable")[:_MOST_LEFT_OUT]:
        is_it, label = np.arange(len(ours)) == at, _label(ds, *ours[["row", "allele"]].iloc[at])
        parts += [
            ours[~is_it].assign(name=name + WITHOUT + label),
            ours[is_it].assign(name=name + ONLY + label),
        ]
    return pd.concat(parts)


def _label(ds: xr.Dataset, row: int, allele: int) -> str:
    sites = ds[[name for name in {*SITES["variants"].values(), "contig_id"} if name in ds]]
    columns = site_columns(
        take(sites, "variants", np.arange(ds.sizes["variants"]) == row).compute(), "variants"
    )
    site = {name: column[0].as_py() for name, column in columns.items()}
    if site["id"] not in (".", "") and "," not in site["alt"]:
        return str(site["id"])
    return f"{site['contig']}:{site['position']}:{site['ref']}:{site['alt'].split(',')[allele - 1]}"


def _dataset(ds: xr.Dataset, job: CollapsingJob, genes: pd.DataFrame, token: str) -> xr.Dataset:
    (chunks,) = da.core.normalize_chunks(job.genes_per_block, (len(genes),))
    blocks = map_numbers(job, np.arange(len(chunks)), token)
    calls = extract(blocks, "calls", np.int8, chunks, (job.n_samples, 2), False)
    variables: dict[str, Any] = {
        "call_genotype": (("variants", "samples", "ploidy"), calls),
        "call_genotype_mask": (("variants", "samples", "ploidy"), calls < 0),
        "variant_id": ("variants", genes["name"].to_numpy(object)),
        "variant_contig": ("variants", genes["contig"].to_numpy(np.int32)),
        "variant_position": ("variants", genes["position"].to_numpy(np.int64)),
        "variant_allele": (
            ("variants", "alleles"),
            np.tile(np.array(ALLELES, object), (len(genes), 1)),
        ),
    }
    for name in GENE_COUNTS:
        variables[f"variant_{name}"] = (
            "variants",
            extract(blocks, name, np.int32, chunks, (), False),
        )
    return with_samples_of(xr.Dataset(variables), ds)


def with_samples_of(genes: xr.Dataset, ds: xr.Dataset) -> xr.Dataset:
    """Add all that a dataset says of its samples and contigs."""
    others = ds.drop_dims(["variants", "windows", "filters"], errors="ignore")
    return others.assign({n: v for n, v in genes.variables.items() if "variants" in v.dims})
