"""Open genotype stores as lazy datasets."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from gdcdist._choices import ABSENT_CHUNKS, check_choice
from gdcdist._digest import digest
from gdcdist._errors import InputError, preview
from gdcdist._genotypes.source import Contents, Source, is_genotypes, read_whole
from gdcdist._genotypes.view import View
from gdcdist._genotypes.zarr_source import open_zarr
from gdcdist._storage.location import Location, PathLike, StorageOptions
from gdcdist._text import as_text
from gdcdist._typing import Array

# Small, and needed by every join and plot.
_READ_AT_ONCE = ("sample_id", "contig_id")


def load_dataset(
    store: PathLike | Sequence[PathLike],
    *,
    storage_options: StorageOptions = None,
    absent_chunks: str = "warn",
) -> xr.Dataset:
    """Open a Zarr store of genotypes, or several as one, without reading the genotypes.

    Parameters
    ----------
    store
        Path or fsspec URL of a store written by `convert`, bio2zarr or ``sgkit.save_dataset``.
        A list of stores with the same samples, such as one per chromosome, is joined along
        ``variants``.
    storage_options
        Passed to fsspec, for instance credentials or an endpoint.
    absent_chunks
        Zarr writers may leave out a chunk that is all zero, and a lost chunk looks the same.
        Reading an absent chunk of genotypes gives a warning that names it (``"warn"``), stops
        the scan (``"error"``) or passes silently (``"ignore"``).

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
    check_choice("absent_chunks", absent_chunks, ABSENT_CHUNKS)
    urls = [store] if isinstance(store, str | os.PathLike) else list(store)
    if not urls:
        raise InputError("The list of stores is empty.")

    def policy(name: str) -> str:
        return absent_chunks if is_genotypes(name) else "ignore"

    stores = [open_zarr(Location(url, storage_options), policy) for url in urls]
    return to_dataset(stores[0]) if len(stores) == 1 else _join(stores)


def to_dataset(contents: Contents) -> xr.Dataset:
    return _decode({name: _variable(s) for name, s in contents.sources.items()}, contents.attrs)


def _variable(first: Source, *others: Source) -> xr.Variable:
    """Make a variable of sources that follow one another along their first axis."""
    if not others and (first.name in _READ_AT_ONCE or first.dims in ((), (first.name,))):
        return xr.Variable(first.dims, read_whole(first), first.attrs)
    view = View.whole([first, *others], digest(*(s.identity for s in (first, *others))))
    return xr.Variable(first.dims, view.to_dask(), first.attrs)


def _names(contents: Contents, name: str) -> list[str]:
    if name not in contents.sources:
        raise InputError(
            f"{contents.location.name} has no {name}, so it cannot be joined to others."
        )
    return list(as_text(read_whole(contents.sources[name])))


@dataclass(frozen=True, eq=False)
class _Renumbered(Source):
    """The contigs of a store's variants, as the joined dataset numbers them."""

    source: Source
    numbers: Array

    @classmethod
    def of(cls, source: Source, numbers: Array) -> Source:
        own = {"dtype": numbers.dtype, "identity": digest(source.identity, numbers)}
        return cls(**source.description() | own, source=source, numbers=numbers)

    def read(self, indices: Sequence[Array]) -> Array:
        return np.asarray(self.numbers[self.source.read(indices)])


def _decode(variables: Mapping[str, xr.Variable], attrs: Mapping[str, Any]) -> xr.Dataset:
    ds = xr.Dataset(variables, attrs=attrs)
    ds = xr.decode_cf(ds, concat_characters=False, decode_times=False, decode_timedelta=False)
    if "contig_id" not in ds and "contigs" in attrs:  # as sgkit wrote it before 0.7
        ds["contig_id"] = ("contigs", np.array(attrs["contigs"], object))
    return ds


def _join(stores: Sequence[Contents]) -> xr.Dataset:
    first = stores[0]
    for store in stores[1:]:
        _check_same_samples(first, store)
    paths = [store.location.path for store in stores]
    if len(set(paths)) < len(paths):
        raise InputError("The same store is listed twice.")
    contigs = [_names(store, "contig_id") for store in stores]
    numbers = {name: i for i, name in enumerate(dict.fromkeys(sum(contigs, [])))}  # noqa: RUF017
    variables = {"contig_id": xr.Variable("contigs", np.array(list(numbers), object))}
    for name, source in first.sources.items():
        dims = source.dims
        if dims[:1] == ("samples",) and "contigs" not in dims:
            variables[name] = _variable(source)
        sources = [store.sources[name] for store in stores if name in store.sources]
        is_everywhere = [other.dims for other in sources] == [dims] * len(stores)
        # The filters of different stores need not correspond.
        if dims[:1] != ("variants",) or "filters" in dims or not is_everywhere:
            continue
        if name == "variant_contig":
            renumbered = [np.array([numbers[c] for c in own], np.int32) for own in contigs]
            sources = list(map(_Renumbered.of, sources, renumbered))
        variables[name] = _variable(*sources)
    return _decode(
        variables, {key: value for key, value in first.attrs.items() if key != "contigs"}
    )


def _check_same_samples(first: Contents, other: Contents) -> None:
    ours, theirs = (_names(store, "sample_id") for store in (first, other))
    if ours == theirs:
        return
    differing = sorted(set(ours) ^ set(theirs))
    cause = f"only one has {preview(differing)}" if differing else "their order differs"
    raise InputError(
        f"{first.location.name} and {other.location.name} do not hold the same samples: {cause}. "
        "Scan them one by one, or convert them again from the same list of samples."
    )
