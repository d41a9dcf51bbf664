"""Everything that differs between Zarr formats 2 and 3, and between versions of the library.

gdcdist fetches the bytes itself and leaves only their decoding to zarr. That way it can retry a
request, tell an absent chunk from a failed read, and name a damaged one. It also keeps clear of
Zarr 2.18 returning uninitialised memory for absent chunks of an array without a fill value.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from typing import Any

import numcodecs
import numpy as np

from gdcdist._errors import InputError, StorageError
from gdcdist._storage import blosc
from gdcdist._storage.location import Location
from gdcdist._typing import Array

DIMENSIONS = "_ARRAY_DIMENSIONS"


@dataclass(frozen=True)
class ArrayFormat:
    """An array's metadata document, in either format. A shard counts as one chunk."""

    document: Mapping[str, Any]
    attrs: Mapping[str, Any]
    dims: tuple[str, ...]

    def __getstate__(self) -> dict[str, Any]:
        return {"document": self.document, "attrs": self.attrs, "dims": self.dims}

    @property
    def is_version_3(self) -> bool:
        return bool(self.document["zarr_format"] == 3)

    @property
    def metadata_key(self) -> str:
        return "zarr.json" if self.is_version_3 else ".zarray"

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.document["shape"])

    @property
    def chunks(self) -> tuple[int, ...]:
        if self.is_version_3:
            return tuple(self.document["chunk_grid"]["configuration"]["chunk_shape"])
        return tuple(self.document["chunks"])

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        dtype = self._open({}).dtype if self.is_version_3 else np.dtype(self.document["dtype"])
        # Older xarray and Dask cannot hold NumPy's variable-width strings.
        return np.dtype(object) if dtype.kind == "T" else dtype.newbyteorder("=")

    @cached_property
    def fill_value(self) -> Any:
        """What an absent chunk holds: zero or empty text, unless the array says otherwise."""
        stated = self.document["fill_value"]
        if self.dtype.kind == "O":
            return stated if isinstance(stated, str) else ""
        return np.zeros((), self.dtype)[()] if stated is None else self._open({}).fill_value

    @cached_property
    def is_plain_blosc(self) -> bool:
        """Whether a chunk is nothing but a Blosc frame of native numbers in C order."""
        document = self.document
        if self.dtype.kind not in "biuf":
            return False
        if not self.is_version_3:
            is_plain = document["order"] == "C" and not document["filters"]
            return self._ends_in_blosc and is_plain and np.dtype(document["dtype"]).isnative
        first, *others = document["codecs"]
        endian = first.get("configuration", {}).get("endian", "little")
        return self._ends_in_blosc and (first["name"], endian, len(others)) == (
            "bytes",
            "little",
            1,
        )

    @property
    def _ends_in_blosc(self) -> bool:
        if self.is_version_3:
            return bool(self.document["codecs"][-1]["name"] == "blosc")
        return bool((self.document["compressor"] or {}).get("id") == "blosc")

    def chunk_key(self, index: Sequence[int]) -> str:
        parts = [str(i) for i in index]
        if not self.is_version_3:
            return str(self.document.get("dimension_separator") or ".").join(parts or "0")
        encoding = self.document["chunk_key_encoding"]
        is_default = encoding["name"] == "default"
        separator = encoding.get("configuration", {}).get("separator", "/" if is_default else ".")
        return str(separator).join(["c", *parts] if is_default else parts or "0")

    def decode(self, data: bytes) -> Array:
        """Return a whole chunk, with the padding that it has at the array's edges."""
        if self.is_plain_blosc:
            return blosc.decompress(data, np.empty(self.chunks, self.dtype))
        if self._ends_in_blosc:
            blosc.read_header(data)
            if not self.is_version_3 and self.document["filters"] == [{"id": "vlen-utf8"}]:
                # Opening an array costs more than decoding a chunk of IDs or alleles.
                text = numcodecs.VLenUTF8().decode(numcodecs.Blosc().decode(data))
                return np.asarray(text).reshape(self.chunks, order=self.document["order"])
        first = self.chunk_key([0] * len(self.shape))
        objects: dict[str, Any] = {first: data}
        try:
            return np.asarray(self._open(objects)[...], self.dtype)
        finally:
            # zarr's arrays are in reference cycles, which would keep the bytes of many chunks.
            objects.clear()

    def _open(self, objects: dict[str, Any]) -> Any:
        """Open an array of this format, one chunk in size, that is stored in ``objects``."""
        zarr = _library()
        document = {**self.document, "shape": self.chunks}
        objects[self.metadata_key] = json.dumps(document).encode()
        if _library_is_version_2():
            return zarr.Array(zarr.storage.KVStore(objects), read_only=True)
        buffer = zarr.core.buffer.default_buffer_prototype().buffer
        objects.update({key: buffer.from_bytes(data) for key, data in objects.items()})
        store = zarr.storage.MemoryStore(objects)
        return zarr.open_array(store, mode="r", zarr_format=document["zarr_format"])


def read_group(location: Location) -> tuple[dict[str, Any], dict[str, ArrayFormat]]:
    """Return a group's attributes, and those of its arrays that have named dimensions."""
    top = _documents(location, [".zgroup", ".zattrs", ".zmetadata", "zarr.json"])
    if not top:
        there = "is not a Zarr store" if location.info() else "does not exist"
        raise InputError(f"{location.name} {there}. `gdcdist convert` makes one from VCF or PLINK.")
    if "zarr.json" in top:
        return top["zarr.json"].get("attributes", {}), _version_3_arrays(location, top["zarr.json"])
    documents = top.get(".zmetadata", {}).get("metadata", {})
    # Consolidated metadata saves requests, but can be out of date. On disk, reading is free.
    if location.is_local or not documents:
        names = [name for name in location.children() if not name.startswith(".")]
        if "wip" in names:
            raise InputError(f"{location.name} is an unfinished conversion. Convert it again.")
        keys = [f"{name}/{kind}" for name in names for kind in (".zarray", ".zattrs")]
        documents = _documents(location, keys)
    arrays = {}
    for key, document in documents.items():
        name, _, kind = key.partition("/")
        attrs = dict(documents.get(f"{name}/.zattrs", {}))
        if kind == ".zarray" and DIMENSIONS in attrs:
            dims = tuple(attrs.pop(DIMENSIONS))
            arrays[name] = ArrayFormat(document, attrs, dims)
    return top.get(".zattrs", {}), arrays


def _version_3_arrays(location: Location, group: Mapping[str, Any]) -> dict[str, ArrayFormat]:
    if _library_is_version_2():
        raise InputError(
            f"{location.name} is in Zarr format 3, which the installed zarr 2 "
            "cannot read. Use an environment with zarr 3 (sgkit 0.10 does not allow it), or "
            "write the store in format 2."
        )
    keys = [f"{name}/zarr.json" for name in location.children() if name != "zarr.json"]
    arrays = {}
    for key, document in _documents(location, keys).items():
        attrs = dict(document.get("attributes", {}))
        dims = attrs.pop(DIMENSIONS, document.get("dimension_names") or ())
        if document["node_type"] == "array" and len(dims) == len(document["shape"]):
            arrays[key.partition("/")[0]] = ArrayFormat(document, attrs, tuple(dims))
    return arrays


def _documents(location: Location, keys: Sequence[str]) -> dict[str, Any]:
    documents = {}
    for key, data in zip(keys, location.read_many(keys), strict=True):
        if data is not None:
            try:
                documents[key] = json.loads(data)
            except ValueError as error:
                raise StorageError(f"{location.name}/{key} is damaged: {error}") from None
    return documents


def _library_is_version_2() -> bool:
    return str(_library().__version__).startswith("2.")


def _library() -> Any:
    # Imported late: arrays as bio2zarr writes them are read without it.
    return import_module("zarr")
