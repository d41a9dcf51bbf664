"""Zarr stores as sources."""

import itertools
import json
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from gdcdist._digest import digest
from gdcdist._errors import StorageError, preview, warn
from gdcdist._genotypes.source import ChunkPart, Contents, Source, Tile, as_slice, split_by_chunk
from gdcdist._scratch import scratch
from gdcdist._storage import blosc
from gdcdist._storage.location import Location, change_time
from gdcdist._storage.zarr_format import ArrayFormat, read_group
from gdcdist._sums.planes import Calls, ShuffledCalls
from gdcdist._typing import Array

Decoded = TypeVar("Decoded")


def open_zarr(location: Location, absent_chunks: Callable[[str], str]) -> Contents:
    """``absent_chunks`` tells, from an array's name, how to treat its absent chunks."""
    attrs, formats = read_group(location)
    sources = location.overlapped(
        lambda name: _open_array(location, name, formats[name], absent_chunks(name)), formats
    )
    return Contents(location, dict(zip(formats, sources, strict=True)), attrs)


def _open_array(location: Location, name: str, form: ArrayFormat, absent_chunks: str) -> Source:
    # xarray would take the fill value for "missing", and turn calls into floats.
    attrs = {key: value for key, value in form.attrs.items() if value is not None}
    fill_value = attrs.pop("_FillValue", form.document["fill_value"])
    if attrs.keys() & {"scale_factor", "add_offset"} and isinstance(fill_value, int):
        attrs["_FillValue"] = fill_value
    stamp = str(change_time(location.info(f"{name}/{form.metadata_key}") or {}))
    identity = digest(location.path, name, json.dumps(form.document), stamp, absent_chunks)
    grid = form.dims, form.shape, form.chunks, form.dtype
    return ZarrSource(location, name, *grid, attrs, identity, form, absent_chunks)


@dataclass(frozen=True, eq=False)
class ZarrSource(Source):
    format: ArrayFormat
    # "ignore", "warn" or "error".
    absent_chunks: str

    def read(self, indices: Sequence[Array]) -> Array:
        by_axis = [split_by_chunk(*pair) for pair in zip(indices, self.chunks, strict=True)]
        pieces = list(itertools.product(*by_axis))
        chunks = self._decoded(
            [[part.chunk for part in piece] for piece in pieces], self.format.decode
        )
        values = np.empty([len(index) for index in indices], self.dtype)
        for piece, chunk in zip(pieces, chunks, strict=True):
            target = tuple(part.target for part in piece)
            if chunk is None:
                values[target] = self.format.fill_value
                continue
            for axis, part in enumerate(piece):
                chunk = chunk[(slice(None),) * axis + (as_slice(part.within),)]
            if len(pieces) == 1:
                values = chunk
            else:
                values[target or ...] = chunk
        return values

    def tiles(self, rows: Array, samples: Array, *, packed: bool) -> Iterator[Tile]:
        if self.chunks[2:] != self.shape[2:]:  # A call's values are spread over several chunks.
            yield from super().tiles(rows, samples, packed=packed)
            return
        packed = packed and self.dtype == np.int8 and self.chunks[2:] == (2,)
        parts = split_by_chunk(samples, self.chunks[1])
        for down in split_by_chunk(rows, self.chunks[0]):
            indices = [(down.chunk, across.chunk, 0)[: len(self.shape)] for across in parts]
            decoded = self._decoded(indices, partial(self._decode_for_tile, packed))
            yield from map(partial(self._tile, down), parts, decoded)

    def changed_since(self, time: float, rows: Array) -> str | None:
        used = set((rows // self.chunks[0]).tolist())
        for key, changed in self.location.change_times(self.name).items():
            index = re.search(r"/(\d+)", key)
            if changed > time and index and int(index[1]) in used:
                return f"{self.location.name}/{key}"
        return None

    def _decode_for_tile(self, packed: bool, data: bytes) -> Array | tuple[Array, int]:
        if not self.format.is_plain_blosc:
            return self.format.decode(data)
        shuffled = blosc.decompress_shuffled(data, math.prod(self.chunks)) if packed else None
        return shuffled or blosc.decompress(data, scratch("chunk", self.chunks, self.dtype))

    def _tile(
        self, down: ChunkPart, across: ChunkPart, stored: Array | tuple[Array, int] | None
    ) -> Tile:
        width = int(across.within[-1]) + 1
        values: Array | Calls
        if isinstance(stored, tuple):
            values = ShuffledCalls(*stored, self.chunks[1], down.within, width)
        elif stored is None:
            shape = (len(down.within), width, math.prod(self.shape[2:]))
            values = np.full(shape, self.format.fill_value, self.dtype)
        else:
            values = np.atleast_3d(stored)[as_slice(down.within), :width]
        return Tile(values, down.target, across.target, across.within)

    def _decoded(
        self, chunks: Sequence[Sequence[int]], decode: Callable[[bytes], Decoded]
    ) -> Iterator[Decoded | None]:
        """Fetch and decode chunks in order; yield None for an absent one."""
        keys = [f"{self.name}/{self.format.chunk_key(chunk)}" for chunk in chunks]
        absent = []
        # A guess: calls compress about tenfold, and dosages hardly at all.
        size = math.prod(self.chunks) * self.dtype.itemsize
        fetched = self.location.read_many(keys, size // 10 if self.dtype == np.int8 else size)
        for key, data in zip(keys, fetched, strict=True):
            if data is None:
                absent.append(key)
            if absent and (self.absent_chunks == "error" or key == keys[-1]):
                self._report(absent)
            # Not kept in a variable, or its memory could not serve for the next chunk.
            yield None if data is None else self._decode(key, data, decode)

    def _decode(self, key: str, data: bytes, decode: Callable[[bytes], Decoded]) -> Decoded:
        try:
            return decode(data)
        except MemoryError:
            raise
        except Exception as error:
            raise StorageError(
                f"The chunk {self.location.name}/{key} is corrupt or truncated: {error}. "
                "Restore it, or write the store again."
            ) from None

    def _report(self, absent: Sequence[str]) -> None:
        found = f"Absent chunks in {self.location.name}: {preview(absent, 100)}."
        if self.absent_chunks == "error":
            raise StorageError(f"{found} The store may have lost data.")
        if self.absent_chunks == "warn":
            warn(
                f"{found} They read as {self.format.fill_value}, which is right if the writer left "
                'them out, and wrong if they were lost. absent_chunks="error" or "ignore" '
                "(--absent-chunks) settles it."
            )
