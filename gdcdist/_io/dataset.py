"""Open genotype stores as lazy datasets."""

import json
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from gdcdist._errors import InputError, preview
from gdcdist._io.storage import Location, PathLike, StorageOptions, change_time
from gdcdist._io.stored_array import StoredArray
from gdcdist._io.text import as_text
from gdcdist._io.view import View, digest
from gdcdist._io.zarr_format import ArrayFormat, read_group
from gdcdist._typing import Array

_ABSENT_CHUNKS = ("warn", "error", "ignore")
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
    if absent_chunks not in _ABSENT_CHUNKS:
        raise InputError(f"absent_chunks must be {preview(_ABSENT_CHUNKS)}, not {absent_chunks!r}.")
    urls = [store] if isinstance(store, str | os.PathLike) else list(store)
    if not urls:
        raise InputError("The list of stores is empty.")

    def policy(name: str) -> str:
        return absent_chunks if is_genotypes(name) else "ignore"

    stores = [Store.open(Location(url, storage_options), policy) for url in urls]
    return stores[0].to_dataset() if len(stores) == 1 else _join(stores)


@dataclass(frozen=True)
class Store:
    location: Location
    attrs: dict[str, Any]
    arrays: dict[str, StoredArray]
    tokens: dict[str, str]

    @classmethod
    def open(cls, location: Location, absent_chunks: Callable[[str], str]) -> "Store":
        """``absent_chunks`` tells, from an array's name, how to treat its absent chunks."""
        attrs, formats = read_group(location)
        arrays = {
            name: StoredArray(location, name, form, absent_chunks(name))
            for name, form in formats.items()
        }
        tokens = dict(zip(arrays, location.overlapped(_token, arrays.values()), strict=True))
        return cls(location, attrs, arrays, tokens)

    def to_dataset(self) -> xr.Dataset:
        return _decode({name: self.variable(name) for name in self.arrays}, self.attrs)

    def variable(self, name: str) -> xr.Variable:
        array = self.arrays[name]
        if name in _READ_AT_ONCE or array.format.dims in ((), (name,)):
            return _variable(array.format, self.values(name))
        return _variable(array.format, View.whole([array], self.tokens[name]).to_dask())

    def values(self, name: str) -> Array:
        if name not in self.arrays:
            raise InputError(
                f"{self.location.name} has no {name}, so it cannot be joined to others."
            )
        array = self.arrays[name]
        return array.read([np.arange(size) for size in array.format.shape])


def is_genotypes(name: str) -> bool:
    return name.startswith("call_") and not name.endswith(("_mask", "_phased", "_fill"))


def _token(array: StoredArray) -> str:
    """Name an array so that Dask, and a resumed scan, notice when it is written anew."""
    info = array.location.info(f"{array.name}/{array.format.metadata_key}") or {}
    stamp = str(change_time(info))
    document = json.dumps(array.format.document)
    return digest(array.location.path, array.name, document, stamp, array.absent_chunks)


def _variable(form: ArrayFormat, data: Any) -> xr.Variable:
    # xarray would take the fill value for "missing", and turn calls into floats.
    attrs = {key: value for key, value in form.attrs.items() if value is not None}
    fill_value = attrs.pop("_FillValue", form.document["fill_value"])
    if attrs.keys() & {"scale_factor", "add_offset"} and isinstance(fill_value, int):
        attrs["_FillValue"] = fill_value
    return xr.Variable(form.dims, data, attrs)


def _decode(variables: Mapping[str, xr.Variable], attrs: Mapping[str, Any]) -> xr.Dataset:
    ds = xr.Dataset(variables, attrs=attrs)
    ds = xr.decode_cf(ds, concat_characters=False, decode_times=False, decode_timedelta=False)
    if "contig_id" not in ds and "contigs" in attrs:  # as sgkit wrote it before 0.7
        ds["contig_id"] = ("contigs", np.array(attrs["contigs"], object))
    return ds


def _join(stores: Sequence[Store]) -> xr.Dataset:
    first = stores[0]
    for store in stores[1:]:
        _check_same_samples(first, store)
    paths = [store.location.path for store in stores]
    if len(set(paths)) < len(paths):
        raise InputError("The same store is listed twice.")
    contigs = [as_text(store.values("contig_id")).tolist() for store in stores]
    numbers = {name: i for i, name in enumerate(dict.fromkeys(sum(contigs, [])))}  # noqa: RUF017
    variables = {"contig_id": xr.Variable("contigs", np.array(list(numbers), object))}
    for name, array in first.arrays.items():
        dims = array.format.dims
        if dims[:1] == ("samples",) and "contigs" not in dims:
            variables[name] = first.variable(name)
        arrays = [store.arrays[name] for store in stores if name in store.arrays]
        is_everywhere = [other.format.dims for other in arrays] == [dims] * len(stores)
        # The filters of different stores need not correspond.
        if dims[:1] != ("variants",) or "filters" in dims or not is_everywhere:
            continue
        if name == "variant_contig":
            recodings = [np.array([numbers[c] for c in own], np.int32) for own in contigs]
            arrays = [replace(a, recoding=r) for a, r in zip(arrays, recodings, strict=True)]
        view = View.whole(arrays, digest(*(store.tokens[name] for store in stores)))
        variables[name] = _variable(array.format, view.to_dask())
    return _decode(
        variables, {key: value for key, value in first.attrs.items() if key != "contigs"}
    )


def _check_same_samples(first: Store, other: Store) -> None:
    ours, theirs = (as_text(store.values("sample_id")).tolist() for store in (first, other))
    if ours == theirs:
        return
    differing = sorted(set(ours) ^ set(theirs))
    cause = f"only one has {preview(differing)}" if differing else "their order differs"
    raise InputError(
        f"{first.location.name} and {other.location.name} do not hold the same samples: {cause}. "
        "Scan them one by one, or convert them again from the same list of samples."
    )
