"""The result store: its format, and opening it.

Format 1 is a Zarr group in format 2, whatever version of zarr is installed. The arrays'
metadata is written last. Until then any Zarr reader sees an empty group, whose attributes say
that the scan is unfinished.
"""

import json
from collections.abc import Mapping
from typing import Any

import numcodecs
import numpy as np
import xarray as xr

from gdcdist._errors import InputError
from gdcdist._io.dataset import Store
from gdcdist._io.storage import Location, PathLike, StorageOptions
from gdcdist._io.text import as_text
from gdcdist._io.zarr_format import DIMENSIONS
from gdcdist._results.tables import TABLE_SUFFIXES, read_table
from gdcdist._typing import Array

FORMAT_VERSION = 1
COMPLETE = "complete"
UNFINISHED = "unfinished: run the same scan again to resume it"
_COMPRESSOR = {"id": "blosc", "cname": "zstd", "clevel": 1, "shuffle": 1, "blocksize": 0}


def load_results(path: PathLike, *, storage_options: StorageOptions = None) -> xr.Dataset:
    """Open what `write_results` or ``gdcdist scan`` wrote.

    Parameters
    ----------
    path
        Path or fsspec URL of a result store, which is opened lazily, or of a table of single
        variants, which is read into memory.
    storage_options
        Passed to fsspec.

    Returns
    -------
    xarray.Dataset
        The results, with each variant's contig, position, ID and alleles. For a store,
        ``attrs["gdc_provenance"]`` holds the version, settings and sample counts as JSON.

    Raises
    ------
    InputError
        If the scan that wrote the store has not finished.

    Examples
    --------
    >>> import tempfile
    >>> import gdcdist
    >>> results = gdcdist.gwas_gdc(gdcdist.simulate_cohort(20, 50), traits="trait")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     gdcdist.write_results(results, f"{folder}/scan.zarr", progress=False)
    ...     gdcdist.load_results(f"{folder}/scan.zarr").variant_gdc_p_value.values.shape
    (20, 1)
    """
    location = Location(path, storage_options)
    if location.name.lower().endswith(TABLE_SUFFIXES):
        return read_table(location)
    attrs = read_attrs(location)
    if attrs is None:
        there = "is not a result store of gdcdist" if location.info() else "does not exist"
        raise InputError(f"{location.name} {there}.")
    if attrs["gdc_format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{location.name} has result format {attrs['gdc_format_version']}, and this gdcdist "
            f"reads up to {FORMAT_VERSION}. Upgrade it."
        )
    if attrs["gdc_state"] != COMPLETE:
        raise InputError(f"{location.name} is {UNFINISHED}.")
    # Every chunk of a result is written, so an absent one was lost.
    return Store.open(location, lambda name: "error").to_dataset()


def read_attrs(location: Location) -> dict[str, Any] | None:
    """Return the attributes of a result store, or None if there is none."""
    try:
        attrs = json.loads(location.read(".zattrs") or "{}")
    except ValueError:
        return None
    return dict(attrs) if "gdc_format_version" in attrs else None


def to_json(document: Mapping[str, Any]) -> bytes:
    return json.dumps(document, indent=1, default=lambda value: value.tolist()).encode()


def array_documents(variable: xr.Variable, chunks: tuple[int, ...]) -> dict[str, dict[str, Any]]:
    is_text = variable.dtype.kind in "OSUT"
    array = {
        "zarr_format": 2,
        "shape": variable.shape,
        "chunks": chunks,
        "dtype": "|O" if is_text else variable.dtype.str,
        # With a fill value, xarray would read integers as floats.
        "fill_value": "NaN" if variable.dtype.kind == "f" else None,
        "order": "C",
        "filters": [{"id": "vlen-utf8"}] if is_text else None,
        "compressor": _COMPRESSOR,
    }
    return {".zarray": array, ".zattrs": {DIMENSIONS: variable.dims, **variable.attrs}}


def chunk_name(index: int, ndim: int) -> str:
    return ".".join([str(index), *"0" * (ndim - 1)])


def encode_chunk(values: Array, chunks: tuple[int, ...]) -> bytes:
    is_text = values.dtype.kind in "OSUT"
    chunk = np.full(chunks, "", object) if is_text else np.zeros(chunks, values.dtype)
    chunk[tuple(map(slice, values.shape))] = as_text(values) if is_text else values
    data = numcodecs.VLenUTF8().encode(chunk) if is_text else chunk.reshape(-1)
    return bytes(numcodecs.get_codec(dict(_COMPRESSOR)).encode(data))
