"""Select variants and samples by name or place."""

import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import xarray as xr

from gdcdist._errors import InputError, preview, suggest, warn
from gdcdist._genotypes.source import as_slice
from gdcdist._genotypes.view import load_values, view_of
from gdcdist._tables.cells import tidy_text
from gdcdist._tables.contigs import Contigs
from gdcdist._tables.sample_ids import SampleIds, match_samples, positions
from gdcdist._text import as_text, text_column
from gdcdist._typing import Array, Column

Names = str | Iterable[str] | None
_REGION = re.compile(r"(?P<contig>.+):(?P<first>\d[\d,]*)(?P<dash>-(?P<last>\d[\d,]*)?)?")


def select(
    ds: xr.Dataset,
    *,
    regions: Names = None,
    variants: Names = None,
    keep: Names = None,
    remove: Names = None,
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
    variants
        Values of ``variant_id``. With ``regions`` too, a variant must satisfy both.
    keep, remove
        Values of ``sample_id``.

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
    if regions is not None or variants is not None:
        chosen = np.ones(ds.sizes["variants"], bool)
        if regions is not None:
            chosen &= _in_regions(ds, _names(regions))
        if variants is not None:
            chosen &= _listed_variants(ds, variants)
        ds = _take(ds, "variants", chosen)
    if keep is not None or remove is not None:
        chosen = np.ones(ds.sizes["samples"], bool)
        if keep is not None:
            chosen &= _listed_samples(ds, keep)
        if remove is not None:
            chosen &= ~_listed_samples(ds, remove)
        ds = _take(ds, "samples", chosen)
    return ds


def read_variable(ds: xr.Dataset, name: str) -> Array:
    if name not in ds.variables:
        raise InputError(f"This needs the variable {name}, which the dataset does not have.")
    return load_values(ds[name].data)


def find_variant(ds: xr.Dataset, names: Iterable[str]) -> list[int]:
    """Return the index of the one variant that each ID, or each contig:position, names."""
    ids = as_text(read_variable(ds, "variant_id")) if "variant_id" in ds else np.array([], object)
    indices = []
    for name in names:
        found = np.flatnonzero(ids == name)
        if len(found) == 0 and re.fullmatch(r".+:\d+", name):
            found = np.flatnonzero(_in_regions(ds, [name]))
        if len(found) != 1:
            raise InputError(
                f"{name!r} names {len(found)} variants of the dataset, not one. Give a variant_id, "
                f"such as {preview(ids[:1])}, or contig:position."
            )
        indices.append(int(found[0]))
    return indices


def _listed_variants(ds: xr.Dataset, names: Names) -> Array:
    ids = text_column(read_variable(ds, "variant_id"))
    return _listed(ids, pa.array(_names(names), pa.string()), "variant_id")


def _listed_samples(ds: xr.Dataset, names: Names) -> Array:
    given = names if isinstance(names, SampleIds) else SampleIds(tidy_text(pa.array(_names(names))))
    _, ids, wanted = match_samples(SampleIds.of(ds), given, "the list")
    return _listed(ids, wanted, "sample_id")


def _listed(ids: Column, wanted: Column, variable: str) -> Array:
    """Return which IDs are wanted, and warn of wanted ones that are unknown."""
    wanted = wanted.unique()
    if unknown := sorted(wanted.filter(positions(wanted, ids) < 0).to_pylist()):
        warn(
            f"{len(unknown):,} of the {len(wanted):,} listed IDs are not in {variable}: "
            f"{preview(unknown)}. Its IDs look like {preview(ids[:3].to_pylist())}."
        )
    return positions(ids, wanted) >= 0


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


def _take(ds: xr.Dataset, dim: str, chosen: Array) -> xr.Dataset:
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
    # Windows count variants by their place, which changes.
    others = ds.drop_vars(selected).drop_dims(
        "windows" if dim == "variants" else [], errors="ignore"
    )
    return others.isel({dim: as_slice(index)}, missing_dims="ignore").assign(selected)
