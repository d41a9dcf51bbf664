"""Zarr format 2 arrays that grow a chunk at a time, with bio2zarr's codecs.

The chunks are written without the zarr package, whose versions differ in their interfaces and in
which chunks they leave out, and which needs the shape before the data.
"""

import json
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numcodecs import Blosc, VLenUTF8

from gdcdist._typing import Array


class ChunkedArray:
    """An array whose shape is settled last. All its chunks have the shape of those written."""

    def __init__(self, store: Path, name: str, dimensions: Iterable[str], dtype: str) -> None:
        self.name, self.dimensions, self.dtype = name, list(dimensions), np.dtype(dtype)
        self.chunks: tuple[int, ...] = ()
        self._folder = store / name
        self._folder.mkdir()
        self._filter = VLenUTF8() if self.dtype == object else None
        level, shuffle = 7, Blosc.BITSHUFFLE if self.dtype.itemsize == 1 else Blosc.SHUFFLE
        if self.dtype.kind == "f":
            # Dosages take few distinct values, which shuffling hides, and are slow to pack hard.
            level, shuffle = 3, Blosc.NOSHUFFLE
        self._compressor = Blosc(cname="zstd", clevel=level, shuffle=shuffle)

    def write(self, index: tuple[int, ...], values: Array) -> None:
        self.chunks = values.shape
        values = np.ascontiguousarray(values, self.dtype)
        data = values if self._filter is None else self._filter.encode(values)
        self._path(index).write_bytes(self._compressor.encode(data))

    def read_text(self, index: tuple[int, ...]) -> Array:
        """Return a chunk of text, flattened."""
        return np.asarray(
            VLenUTF8().decode(self._compressor.decode(self._path(index).read_bytes()))
        )

    def remove(self) -> None:
        shutil.rmtree(self._folder)

    def metadata(self, sizes: Mapping[str, int]) -> dict[str, Any]:
        description = {
            "zarr_format": 2,
            "shape": [sizes[dimension] for dimension in self.dimensions],
            "chunks": list(self.chunks),
            "dtype": self.dtype.str,
            # With a fill value, xarray would turn the calls into floats.
            "fill_value": None,
            "order": "C",
            "filters": None if self._filter is None else [self._filter.get_config()],
            "compressor": self._compressor.get_config(),
            "dimension_separator": ".",
        }
        return {
            f"{self.name}/.zarray": description,
            f"{self.name}/.zattrs": {"_ARRAY_DIMENSIONS": self.dimensions},
        }

    def _path(self, index: tuple[int, ...]) -> Path:
        padded = (*index, *[0] * (len(self.dimensions) - len(index)))
        return self._folder / ".".join(map(str, padded))


def write_metadata(
    store: Path, arrays: Iterable[ChunkedArray], sizes: Mapping[str, int], attributes: object
) -> None:
    """Write what makes a folder of chunks a store."""
    documents = {key: value for array in arrays for key, value in array.metadata(sizes).items()}
    documents |= {".zattrs": attributes, ".zgroup": {"zarr_format": 2}}
    consolidated = {"zarr_consolidated_format": 1, "metadata": documents}
    for key, document in {**documents, ".zmetadata": consolidated}.items():
        (store / key).write_text(json.dumps(document, indent=2))
