"""Select variants and samples by name or place."""

import logging
import os
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from gdcdist._errors import InputError, preview, suggest, warn
from gdcdist._genotypes.source import as_slice
from gdcdist._genotypes.view import load_values, view_of
from gdcdist._genotypes.windows import follow_selection
from gdcdist._storage.failures import redact
from gdcdist._storage.location import Location, PathLike, StorageOptions
from gdcdist._tables.cells import tidy_text
from gdcdist._tables.contigs import Contigs
from gdcdist._tables.lists import read_sample_list, read_variant_list
from gdcdist._tables.sample_ids import REMOVED, SampleIds, match_samples, near_miss, positions
from gdcdist._tables.variant_names import match_sites
from gdcdist._text import as_text, text_column
from gdcdist._typing import Array, Column

logger = logging.getLogger("gdcdist")

Names = str | Iterable[str] | None
Lists = PathLike | Iterable[PathLike | Location] | None
_LIST_SUFFIX = re.compile(
    r"\.(txt|[ct]sv|xlsx|parquet|ids?|list|lst|snplist|in|out|keep|remove|exclude|irem|fam|psam"
    r"|sample|bim|pvar|gz|bgz|bz2|xz|zst|zip)$",
    re.IGNORECASE,
)
# A longer collection holds IDs, and looking for a file for each would be slow.
_MOST_FILES = 1000
_REGION = re.compile(r"(?P<contig>.+):(?P<first>\d[\d,]*)(?P<dash>-(?P<last>\d[\d,]*)?)?")


def select(
    ds: xr.Dataset,
    *,
    regions: Names = None,
    variants: Lists = None,
    exclude: Lists = None,
    keep: Lists = None,
    remove: Lists = None,
    storage_options: StorageOptions = None,
) -> xr.Dataset:
    """Select variants and samples, in the order in which the dataset has them.

    A scan of the selection reads only the chunks that hold it. Unlike ``isel``, this keeps the
    fast way of reading a store.

    Parameters
    ----------
    ds
        A dataset in sgkit's data model.
    regions
        One or more of ``"12"``, ``"12:1000-2000"``, ``"12:1000-"`` or ``"12:1000"``. Positions
        count from 1, and both ends are included.
    variants, exclude
        The variants to use and to leave out: values of ``variant_id``, ``contig:position`` or
        ``contig:position:ref:alt``, or the paths or URLs of files that list them. With
        ``regions`` too, a variant must satisfy both.
    keep, remove
        The samples to use and to leave out: values of ``sample_id``, or files that list them.
        Several files add up. A ``str`` that is one of the dataset's IDs is never a file. These
        two and the two above may also be masks, with a boolean for each sample or variant.
    storage_options
        Passed to fsspec for a URL.

    Returns
    -------
    xarray.Dataset

    Examples
    --------
    >>> import gdcdist
    >>> ds = gdcdist.simulate_cohort(100, 50, n_contigs=4)
    >>> gdcdist.select(ds, regions="2", remove=ds.sample_id.values[:5]).call_genotype.shape
    (25, 45, 2)
    """
    criteria = {"variants": (regions, variants, exclude), "samples": (None, keep, remove)}
    for dim, (places, wanted, unwanted) in criteria.items():
        if places is None and wanted is None and unwanted is None:
            continue
        chosen = np.ones(ds.sizes[dim], bool) if places is None else _in_regions(ds, _names(places))
        if wanted is not None:
            chosen &= _listed(ds, dim, wanted, storage_options, keeps=True)
        if unwanted is not None:
            chosen &= ~_listed(ds, dim, unwanted, storage_options, keeps=False)
        before, ds = ds, take(ds, dim, chosen)
        if dim == "samples" and "sample_id" in ds and not chosen.all():
            # So that a table's rows for them are not said to lack genotypes.
            removed = SampleIds.of(before).take(np.flatnonzero(~chosen))
            ds["sample_id"].encoding[REMOVED] = [
                *ds["sample_id"].encoding.get(REMOVED, ()),
                removed,
            ]
    return ds


def read_variable(ds: xr.Dataset, name: str) -> Array:
    if name not in ds.variables:
        raise InputError(f"This needs the variable {name}, which the dataset does not have.")
    return load_values(ds[name].data)


def find_variant(ds: xr.Dataset, names: Iterable[str]) -> list[int]:
    """Return the index of the one variant that each ID or contig:position[:ref:alt] names."""
    ids, names = _variant_ids(ds), list(names)
    distinct = list(dict.fromkeys(names))
    pairs = _match_variants(ds, ids, pa.array(distinct, pa.string()))
    indices = []
    for name in names:
        found = pairs["variant"][pairs["name"] == distinct.index(name)]
        if len(found) != 1:
            raise InputError(
                f"{name!r} names {len(found)} variants of the dataset, not one. Give a variant_id, "
                f"such as {preview(ids[:1])}, contig:position or contig:position:ref:alt."
            )
        indices.append(int(found.iloc[0]))
    return indices


def _variant_ids(ds: xr.Dataset) -> Column:
    return text_column(read_variable(ds, "variant_id") if "variant_id" in ds else np.array([], str))


def _match_variants(ds: xr.Dataset, ids: Column, names: Column) -> pd.DataFrame:
    """Pair the indices of distinct names and of the variants that they name. An ID wins."""
    by_id = positions(ids, names)
    variants = np.flatnonzero(by_id >= 0)
    pairs = pd.DataFrame({"name": by_id[variants], "variant": variants})
    left = np.setdiff1d(np.arange(len(names)), pairs["name"])
    if not len(left) or not {"contig_id", "variant_contig", "variant_position"} <= set(
        ds.variables
    ):
        return pairs
    others = dict(zip(left.tolist(), names.take(left).to_pylist(), strict=True))
    by_site = match_sites(others, Contigs.of(ds), lambda name: read_variable(ds, name))
    return pd.concat([pairs, by_site])


def _listed(ds: xr.Dataset, dim: str, given: Any, options: StorageOptions, *, keeps: bool) -> Array:
    """Return which samples or variants are in any of the lists."""
    if (mask := _as_mask(given, dim, ds.sizes[dim])) is not None:
        return mask
    ids = SampleIds.of(ds).individuals if dim == "samples" else _variant_ids(ds)
    names, files = _names_and_files(given, ids, options)
    listed = np.zeros(ds.sizes[dim], bool)
    lists: list[list[str] | Location] = [names, *files] if names else [*files]
    for listing in lists:
        source = listing.name if isinstance(listing, Location) else "the list"
        if dim == "samples":
            found, count = _find_samples(ds, listing, source)
        else:
            found, count = _find_variants(ds, ids, listing, source)
        if keeps and not count:
            raise InputError(f"{source} lists no IDs, so it would leave no {dim}.")
        verb = "keeps" if keeps else "removes"
        subject = source if isinstance(listing, Location) else "The list"
        logger.info(f"{subject} {verb} {found.sum():,} of {len(found):,} {dim}.")
        listed |= found
    return listed


def _as_mask(given: Any, dim: str, size: int) -> Array | None:
    """Booleans would otherwise pass for the IDs 0 and 1."""
    if not (hasattr(given, "__array__") or isinstance(given, list | tuple)):
        return None
    values = np.asarray(given if hasattr(given, "__array__") else np.array(given, object))
    if not values.size or pd.api.types.infer_dtype(values.ravel()) != "boolean":
        return None
    if values.shape != (size,) or getattr(given, "dims", (dim,)) != (dim,) or pd.isna(values).any():
        raise InputError(f"A mask needs True or False for each of the {size:,} {dim}, in order.")
    return values.astype(bool)


def _find_samples(ds: xr.Dataset, listing: list[str] | Location, source: str) -> tuple[Array, int]:
    """Return which samples a list names, and its length."""
    samples = SampleIds.of(ds)
    if isinstance(listing, Location):
        given = read_sample_list(listing, samples)
    else:
        given = SampleIds(tidy_text(pa.array(listing)))
    rows, ids, wanted = match_samples(samples, given, source)
    wanted = wanted.drop_null().unique()
    unknown = wanted.filter(positions(wanted, ids) < 0)
    cause = near_miss(ids.filter(rows < 0), unknown) if len(unknown) else None
    _report_unknown(unknown, len(wanted), ids, "sample_id", source, cause)
    return rows >= 0, len(given.individuals)


def _find_variants(
    ds: xr.Dataset, ids: Column, listing: list[str] | Location, source: str
) -> tuple[Array, int]:
    given = read_variant_list(listing, ids) if isinstance(listing, Location) else pa.array(listing)
    names = given.unique()
    pairs = _match_variants(ds, ids, names)
    unknown = names.filter(~np.isin(np.arange(len(names)), pairs["name"]))
    _report_unknown(unknown, len(names), ids, "variant_id", source)
    return np.isin(np.arange(ds.sizes["variants"]), pairs["variant"]), len(names)


def _report_unknown(
    unknown: Column, total: int, ids: Column, variable: str, source: str, cause: str | None = None
) -> None:
    if len(unknown):
        warn(
            f"In {source}, {len(unknown):,} of the {total:,} listed IDs are not in {variable}: "
            f"{preview(sorted(unknown.to_pylist()))}. Its IDs look like {preview(ids[:3])}."
            + (f" Some differ only in {cause}." if cause else "")
        )


def _names_and_files(
    given: Any, ids: Column, options: StorageOptions
) -> tuple[list[str], list[Location]]:
    is_one = isinstance(given, str | os.PathLike | Location)
    items = [given] if is_one else list(getattr(given, "values", given))
    paths: list[PathLike | Location]
    paths = [item for item in items if isinstance(item, os.PathLike | Location)]
    names = _names([item for item in items if not isinstance(item, os.PathLike | Location)])
    if 0 < len(names) <= _MOST_FILES:
        known = set(ids.filter(positions(ids, pa.array(names)) >= 0).to_pylist())
        unknown = [name for name in names if name not in known]
        found = [name for name in unknown if "://" in name or _is_file(name)]
        paths += found
        names = [name for name in names if name not in found]
        # Among many IDs, a slash is more likely part of one, as in 1:500_A/T.
        expects_path = bool(paths) or len(items) == 1
        for name in unknown:
            has_slash = expects_path and re.search(r"[/\\]", name)
            if name not in found and (has_slash or _LIST_SUFFIX.search(name)):
                raise InputError(f"{redact(name)} does not exist, and is no ID of the dataset.")
    return names, [
        path
        if isinstance(path, Location)
        else Location(path, options if "://" in str(path) else None)
        for path in paths
    ]


def _is_file(name: str) -> bool:
    path = os.path.expanduser(name)
    return os.path.exists(path) and not os.path.isdir(path)  # A pipe will do.


def _names(names: Names) -> list[str]:
    items = [names] if isinstance(names, str) else getattr(names, "values", names)
    return list(as_text(np.array(list(items), object)))  # type: ignore[arg-type]


def _in_regions(ds: xr.Dataset, regions: list[str]) -> Array:
    contigs = Contigs.of(ds)
    ranges = [_parse_region(region, contigs) for region in regions]
    contig, position = read_variable(ds, "variant_contig"), read_variable(ds, "variant_position")
    inside = np.zeros(len(contig), bool)
    for number, first, last in ranges:
        inside |= (
            np.isin(contig, np.flatnonzero(contigs.first_alike == number))
            & (position >= first)
            & (position <= last)
        )
    return inside


def _parse_region(region: str, contigs: Contigs) -> tuple[int, float, float]:
    # A contig's own name may hold a colon.
    match = None if region in contigs.names else _REGION.fullmatch(region)
    name = match["contig"] if match else region
    number = contigs.find(name)
    if number is None:
        raise InputError(
            f"The region {region!r} names no contig of the dataset; write it as 12 or "
            f"12:1000-2000. {suggest(name, contigs.names)}"
        )
    if match is None:
        return number, -np.inf, np.inf
    first = float(match["first"].replace(",", ""))
    last = float((match["last"] or "inf").replace(",", "")) if match["dash"] else first
    if last < first:
        raise InputError(f"The region {region!r} ends before it starts.")
    return number, first, last


def take(ds: xr.Dataset, dim: str, chosen: Array) -> xr.Dataset:
    index = np.flatnonzero(chosen)
    if len(index) == 0:
        raise InputError(f"The selection leaves no {dim}.")
    if len(index) == len(chosen):
        return ds
    selected = {}
    for name, variable in ds.data_vars.items():
        view = view_of(variable.data)
        if view is not None and dim in variable.dims[:2]:
            view = view.take_rows(index) if dim == variable.dims[0] else view.take_columns(index)
            selected[name] = xr.Variable(variable.dims, view.to_dask(), variable.attrs)
    others = ds.drop_vars(selected)
    others = follow_selection(others, index) if dim == "variants" else others
    return others.isel({dim: as_slice(index)}, missing_dims="ignore").assign(selected)
