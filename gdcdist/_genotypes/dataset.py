"""Open genotype stores and files as lazy datasets."""

import os
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from gdcdist._choices import ABSENT_CHUNKS, check_choice
from gdcdist._digest import digest
from gdcdist._errors import InputError
from gdcdist._genotypes.completion import completed
from gdcdist._genotypes.formats import FORMATS, bgen_options, detect_format, locate, open_format
from gdcdist._genotypes.source import Contents, Mask, Source, read_whole
from gdcdist._genotypes.view import View
from gdcdist._genotypes.zarr_store import open_zarr
from gdcdist._storage.location import Location, PathLike, StorageOptions
from gdcdist._storage.zarr_group import as_list, store_location
from gdcdist._tables.contigs import check_autosomes

# Small, and needed by every join and plot.
_READ_AT_ONCE = ("sample_id", "sample_family_id", "sample_sex", "contig_id")


def load_dataset(
    store: PathLike | Sequence[PathLike] | Any,
    *,
    storage_options: StorageOptions = None,
    absent_chunks: str | None = None,
    autosomes: int | None = None,
    sample_file: PathLike | None = None,
    ref_allele: str | None = None,
) -> xr.Dataset:
    """Open a file or Zarr store of genotypes, or several as one, without reading the genotypes.

    Parameters
    ----------
    store
        Path or fsspec URL of a .bed or .bgen file, or path of a .pgen file. Or of a store written
        by `convert`, bio2zarr or ``sgkit.save_dataset``, which may be a .zip file; or an fsspec
        mapper or a zarr store. A VCF has to be converted first.
        A list of these, such as one per chromosome, is joined along ``variants``, on the samples
        that all of them have.
    storage_options
        Passed to fsspec, for instance credentials or an endpoint.
    absent_chunks
        Zarr writers may leave out a chunk that is all zero, and a lost chunk looks the same.
        Reading an absent chunk gives a warning that names it (``"warn"``), stops the scan
        (``"error"``) or passes silently (``"ignore"``). The default is ``"error"`` for a store
        that `convert` wrote or that has checksums, and otherwise ``"warn"``.
    autosomes
        How many autosomes the species has, if contigs have PLINK's numbers and it is not human.
        The next four numbers are X, Y, XY and MT. It is kept as ``attrs["autosomes"]``.
    sample_file, ref_allele
        For BGEN, as in `convert`.

    Returns
    -------
    xarray.Dataset
        In sgkit's data model, backed by Dask.

    Examples
    --------
    >>> import tempfile
    >>> import gdcdist
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = gdcdist.simulate_cohort(20, 50).to_zarr(folder, zarr_format=2)
    ...     gdcdist.load_dataset(folder).call_genotype.shape
    (20, 50, 2)
    """
    if absent_chunks is not None:
        check_choice("absent_chunks", absent_chunks, ABSENT_CHUNKS)
    urls = as_list(store)
    if not urls:
        raise InputError("The list of stores is empty.")

    kinds = [_format_of(url, storage_options) for url in urls]
    for_bgen = bgen_options(
        "BGEN" if "BGEN" in kinds else kinds[0],
        "the input",
        sample_file,
        ref_allele,
        storage_options,
    )
    stores = [
        _open_file(kind, url, storage_options, for_bgen if kind == "BGEN" else {})
        if kind
        else completed(open_zarr(store_location(url, storage_options), absent_chunks))
        for url, kind in zip(urls, kinds, strict=True)
    ]
    ds = to_dataset(stores[0]) if len(stores) == 1 else _join(stores)
    return ds if autosomes is None else ds.assign_attrs(autosomes=check_autosomes(autosomes))


def _format_of(url: Any, storage_options: StorageOptions) -> str | None:
    """Return None for a store, whatever it is called."""
    kind = detect_format(url) if isinstance(url, str | os.PathLike) else None
    if kind and "://" in os.fspath(url):
        folder = Location(url, storage_options)
        if any(folder.info(key, denied_means_absent=True) for key in (".zgroup", "zarr.json")):
            return None
    return kind


def _open_file(
    kind: str, url: PathLike, storage_options: StorageOptions, options: Mapping[str, Any]
) -> Contents:
    if not FORMATS[kind].is_scanned:
        name = Location(url, storage_options).name
        raise InputError(
            f"{name} is a {kind} file, not a Zarr store, and can only be read from its start. "
            f"Convert it once, then scan the store: gdcdist convert {shlex.quote(name)} "
            "cohort.vcz. PLINK and BGEN files are scanned as they are."
        )
    kind, file = locate(url, storage_options)
    if not (file.is_local or FORMATS[kind].is_read_remotely):
        raise InputError(f"{file} is a {kind} file, which is read from disk only. Copy it there.")
    contents = open_format(kind, file, **options)
    if (calls := contents.sources.get("call_genotype")) is None:
        return contents
    return replace(contents, sources={**contents.sources, "call_genotype_mask": Mask.of(calls)})


def to_dataset(contents: Contents) -> xr.Dataset:
    return _decode({name: _variable(s) for name, s in contents.sources.items()}, contents.attrs)


def _variable(first: Source, *others: Source) -> xr.Variable:
    """Make a variable of sources that follow one another along their first axis."""
    if not others and (first.name in _READ_AT_ONCE or first.dims in ((), (first.name,))):
        return xr.Variable(first.dims, read_whole(first), first.attrs)
    view = View.whole([first, *others], digest(*(s.identity for s in (first, *others))))
    attrs = {key: first.attrs[key] for key in first.attrs if all(key in s.attrs for s in others)}
    return xr.Variable(first.dims, view.to_dask(), attrs)


def _decode(variables: Mapping[str, xr.Variable], attrs: Mapping[str, Any]) -> xr.Dataset:
    ds = xr.Dataset(variables, attrs=attrs)
    ds = xr.decode_cf(ds, concat_characters=False, decode_times=False, decode_timedelta=False)
    if "contig_id" not in ds and "contigs" in attrs:  # as sgkit wrote it before 0.7
        ds["contig_id"] = ("contigs", np.array(attrs["contigs"], object))
    return ds


def _join(stores: Sequence[Contents]) -> xr.Dataset:
    from gdcdist._genotypes.joining import join

    parts, labels = join(stores)
    variables = {name: _variable(*sources) for name, sources in parts.items()}
    for name, values in labels.items():
        variables[name] = xr.Variable(f"{name.removesuffix('_id')}s", values)
    return _decode(variables, {k: v for k, v in stores[0].attrs.items() if k != "contigs"})
