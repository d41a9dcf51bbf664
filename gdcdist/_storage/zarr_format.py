"""Everything that differs between Zarr formats 2 and 3, and between versions of the library.

gdcdist fetches the bytes itself and leaves only their decoding to zarr. That way it can retry a
request, tell an absent chunk from a failed read, and name a damaged one. It also keeps clear of
Zarr 2.18 returning uninitialised memory for absent chunks of an array without a fill value.
"""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from typing import Any

import numcodecs
import numpy as np

from gdcdist._storage import blosc
from gdcdist._storage.location import Location
from gdcdist._typing import Array

DIMENSIONS = "_ARRAY_DIMENSIONS"


@dataclass(frozen=True)
class ArrayFormat:
    """An array's metadata document, in either format. Its chunks may lie inside shards."""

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
    def is_understood(self) -> bool:
        """Whether its chunks can be found without zarr."""
        return not self.is_version_3 or (
            self.document["chunk_grid"]["name"] == "regular"
            and self.document["chunk_key_encoding"]["name"] in ("default", "v2")
            and not self.document.get("storage_transformers")
        )

    @cached_property
    def chunks(self) -> tuple[int, ...]:
        return tuple(self._sharding["chunk_shape"]) if self._sharding else self._object_shape

    @cached_property
    def chunks_per_object(self) -> tuple[int, ...]:
        return tuple(
            outer // inner for outer, inner in zip(self._object_shape, self.chunks, strict=True)
        )

    @cached_property
    def shard_index(self) -> "tuple[ArrayFormat, int, bool] | None":
        """The format of a shard's table of offsets and lengths, its size, and if it comes last."""
        if not self._sharding:
            return None
        shape, codecs = [*self.chunks_per_object, 2], self._sharding["index_codecs"]
        document = _regrid(self.document, shape, codecs) | {"data_type": "uint64", "fill_value": 0}
        size = 8 * math.prod(shape) + 4 * sum(codec["name"] == "crc32c" for codec in codecs)
        is_last = self._sharding.get("index_location", "end") == "end"
        return ArrayFormat(document | {"dimension_names": None}, {}, ()), size, is_last

    @property
    def _object_shape(self) -> tuple[int, ...]:
        if not self.is_version_3:
            return tuple(self.document["chunks"])
        given = self.document["chunk_grid"].get("configuration", {}).get("chunk_shape")
        return tuple(given or (min(max(size, 1), 1000) for size in self.shape))

    @property
    def _sharding(self) -> Mapping[str, Any] | None:
        codecs = self.document.get("codecs", ())
        is_sharded = [codec["name"] for codec in codecs] == ["sharding_indexed"]
        return codecs[0]["configuration"] if is_sharded else None

    @cached_property
    def _of_chunk(self) -> Mapping[str, Any]:
        """The document of an array that is a single one of these chunks."""
        if not self.is_version_3:
            return {**self.document, "shape": self.chunks}
        return _regrid(self.document, self.chunks, (self._sharding or self.document)["codecs"])

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        stated = self.document.get("dtype")
        dtype = np.dtype(stated) if isinstance(stated, str) else self._open({}).dtype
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
    def is_only_blosc(self) -> bool:
        """Whether a chunk is nothing but a Blosc frame of native numbers in C order."""
        document = self._of_chunk
        if self.dtype.kind not in "biuf":
            return False
        if not self.is_version_3:
            is_unfiltered = document["order"] == "C" and not document["filters"]
            return self._ends_in_blosc and is_unfiltered and np.dtype(document["dtype"]).isnative
        first, *others = document["codecs"]
        endian = first.get("configuration", {}).get("endian", "little")
        is_unfiltered = first["name"] == "bytes" and len(others) == 1
        return self._ends_in_blosc and is_unfiltered and endian == "little"

    @property
    def _ends_in_blosc(self) -> bool:
        if self.is_version_3:
            return bool(self._of_chunk["codecs"][-1]["name"] == "blosc")
        return bool((self.document["compressor"] or {}).get("id") == "blosc")

    @property
    def is_text_in_blosc(self) -> bool:
        """With whole rows in a chunk, one after another."""
        is_text = not self.is_version_3 and self.document["filters"] == [{"id": "vlen-utf8"}]
        has_rows = self.document.get("order") == "C" and self.chunks[1:] == self.shape[1:]
        return is_text and has_rows and self._ends_in_blosc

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
        if self.is_only_blosc:
            return blosc.decompress(data, np.empty(self.chunks, self.dtype))
        if self._ends_in_blosc:
            blosc.read_header(data)
            if not self.is_version_3 and self.document["filters"] == [{"id": "vlen-utf8"}]:
                # Opening an array costs more than decoding a chunk of IDs or alleles.
                text = numcodecs.VLenUTF8().decode(numcodecs.Blosc().decode(data))
                return np.asarray(text).reshape(self.chunks, order=self.document["order"])
        first = ArrayFormat(self._of_chunk, {}, ()).chunk_key([0] * len(self.shape))
        objects: dict[str, Any] = {first: data}
        try:
            return np.asarray(self._open(objects)[...], self.dtype)
        finally:
            # zarr's arrays are in reference cycles, which would keep the bytes of many chunks.
            objects.clear()

    def _open(self, objects: dict[str, Any]) -> Any:
        """Open an array of this format, one chunk in size, that is stored in ``objects``."""
        zarr = _library()
        document = self._of_chunk
        objects[self.metadata_key] = json.dumps(document).encode()
        if library_is_version_2():
            return zarr.Array(zarr.storage.KVStore(objects), read_only=True)
        buffer = zarr.core.buffer.default_buffer_prototype().buffer
        objects.update({key: buffer.from_bytes(data) for key, data in objects.items()})
        store = zarr.storage.MemoryStore(objects)
        return zarr.open_array(store, mode="r", zarr_format=document["zarr_format"])


def _regrid(document: Mapping[str, Any], shape: Sequence[int], codecs: Any) -> dict[str, Any]:
    grid = {"name": "regular", "configuration": {"chunk_shape": shape}}
    keys = {"chunk_key_encoding": {"name": "default"}, "storage_transformers": []}
    return {**document, "shape": shape, "chunk_grid": grid, "codecs": codecs, **keys}


def open_with_zarr(location: Location, name: str) -> Any:
    zarr = _library()
    return zarr.open_array(
        zarr.storage.FsspecStore.from_mapper(location.mapper()), path=name, mode="r"
    )


def library_is_version_2() -> bool:
    return str(_library().__version__).startswith("2.")


def _library() -> Any:
    # Imported late: arrays as bio2zarr writes them are read without it.
    return import_module("zarr")
