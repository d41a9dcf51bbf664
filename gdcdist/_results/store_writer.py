"""Write a result store chunk by chunk, and resume one that was interrupted.

The client writes what the workers return. So a store on the client's own disk works with any
cluster, and nothing goes on writing after the client has died.
"""

import logging
import re
import time
from collections.abc import Hashable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize
from numcodecs import Blosc

from gdcdist._concurrency import in_order
from gdcdist._digest import digest
from gdcdist._engine.execution import stored_views
from gdcdist._errors import InputError
from gdcdist._genotypes.source import is_genotypes
from gdcdist._genotypes.view import View
from gdcdist._results import store
from gdcdist._results.streaming import blocks_of
from gdcdist._storage.location import Location
from gdcdist._storage.zarr_format import ArrayFormat
from gdcdist._storage.zarr_writer import (
    GROUP,
    encode_chunk,
    new_array,
    write_document,
    write_metadata,
)
from gdcdist._typing import Array

logger = logging.getLogger("gdcdist")
Chunk = dict[Hashable, Array]
_CHUNKS_IN_FLIGHT = 4
_START_AGAIN = "Choose another path, or start again with overwrite=True (--overwrite)."


def check_replaceable(location: Location) -> dict[str, Any] | None:
    """Return the attributes of the result store there, if any; refuse anything else."""
    info = location.info()
    attrs = store.read_attrs(location) if info else None
    if info and attrs is None:
        names = [name for name in location.children() if not name.endswith(".partial")]
        if names or info["type"] != "directory":
            raise InputError(
                f"{location.name} exists and is not a result store, so it is never replaced. "
                "Choose another path."
            )
    return attrs


class StoreWriter:
    def __init__(self, results: xr.Dataset, location: Location) -> None:
        self.location, self.blocks = location, blocks_of(results)
        self.by_row = self.blocks.read | self.blocks.computed
        self.n_rows, self.chunk_size = int(self.blocks.edges[-1]), max(*self.blocks.sizes, 1)
        # This variable's chunk is written after the others', to show that all are there.
        self.marker = max(self.by_row, key=str)
        self.views = stored_views(v.data for v in self.by_row.values() if v.chunks)
        variables = self.blocks.fixed | self.by_row
        self.arrays = {str(name): self._array_for(variable) for name, variable in variables.items()}
        names = [f"{name} {_identity(variable)}" for name, variable in variables.items()]
        self.attrs = {
            "gdc_format_version": store.FORMAT_VERSION,
            "gdc_state": store.UNFINISHED,
            "gdc_provenance": self.blocks.results.attrs.get("gdc_provenance", "{}"),
            "gdc_fingerprint": digest(*sorted(names), str(self.chunk_size)),
            "gdc_started": time.time(),
        }

    def write(self, *, overwrite: bool, progress: bool) -> None:
        if any(s.location.path == self.location.path for v in self.views for s in v.sources):
            raise InputError(f"The results are read from {self.location.name}. Write elsewhere.")
        found = check_replaceable(self.location)
        wanted = np.ones(-(-self.n_rows // self.chunk_size), bool)
        if found is None or overwrite:
            self._start()
        else:
            wanted[self._finished_chunks(found)] = False
            self.attrs["gdc_started"] = found["gdc_started"]
            logger.info(
                "%s already holds %d of %d blocks.", self.location.name, sum(~wanted), len(wanted)
            )
            if found["gdc_state"] == store.COMPLETE and not wanted.any():
                return
        with ThreadPoolExecutor(_CHUNKS_IN_FLIGHT) as pool:
            writes = (pool.submit(self._write_chunk, *c) for c in self._chunks(wanted, progress))
            for _ in in_order(writes, _CHUNKS_IN_FLIGHT):
                pass
        self._finish()

    def _start(self) -> None:
        # Until the old content is gone, the store is unfinished and matches no scan.
        old = [name for name in self.location.children() if name != ".zattrs"]
        if old:
            write_document(self.location, ".zattrs", self.attrs | {"gdc_fingerprint": ""})
        for name in sorted(old, key=lambda name: name != ".zmetadata"):
            self.location.remove(name)
        write_document(self.location, ".zattrs", self.attrs)
        write_document(self.location, ".zgroup", GROUP)

    def _finished_chunks(self, found: dict[str, Any]) -> list[int]:
        if found["gdc_fingerprint"] != self.attrs["gdc_fingerprint"]:
            is_same = found["gdc_provenance"] == self.attrs["gdc_provenance"]
            other = "other genotypes, traits or covariates" if is_same else "other data or settings"
            raise InputError(f"{self.location.name} holds a scan of {other}. {_START_AGAIN}")
        names = self.location.children(str(self.marker))
        finished = [int(name.split(".")[0]) for name in names if re.fullmatch(r"\d+(\.0)*", name)]
        for view in self.views:
            if is_genotypes(view.sources[0].name):
                self._check_unchanged(view, finished, found["gdc_started"])
        return finished

    def _check_unchanged(self, view: View, finished: list[int], started: float) -> None:
        """Refuse genotypes edited under a finished block. Repairs elsewhere are welcome."""
        rows = np.arange(view.shape[0])
        if len(rows) == self.n_rows:
            rows = rows[np.isin(rows // self.chunk_size, finished)]
        for source, own_rows, _ in view.segments(rows):
            if changed := source.changed_since(started, own_rows):
                raise InputError(
                    f"{changed} has changed since {self.location.name} was begun. {_START_AGAIN}"
                )

    def _chunks(self, wanted: Array, progress: bool) -> Iterator[tuple[int, Chunk]]:
        """Cut the blocks, whose sizes can vary, into the equal chunks that Zarr needs."""
        edges, size = self.blocks.edges.tolist(), self.chunk_size
        spans = [range(a // size, -(-b // size)) for a, b in pairwise(edges)]
        needed = [block for block, span in enumerate(spans) if wanted[span].any()]
        pieces: list[Chunk] = []
        for block, values in zip(
            needed, self.blocks.compute(needed, progress=progress), strict=True
        ):
            for chunk in filter(wanted.__getitem__, spans[block]):
                stop = min((chunk + 1) * size, self.n_rows)
                rows = slice(max(chunk * size - edges[block], 0), stop - edges[block])
                pieces.append({name: values.variables[name].data[rows] for name in self.by_row})
                if stop <= edges[block + 1] and edges[block] < stop:
                    yield chunk, {n: np.concatenate([p[n] for p in pieces]) for n in self.by_row}
                    pieces = []

    def _write_chunk(self, index: int, chunk: Chunk) -> None:
        objects = {name: self._encode(name, index, values) for name, values in chunk.items()}
        marker = objects.pop(self.marker)
        self._put(objects.values())
        self._put([marker])

    def _finish(self) -> None:
        self._put(self._encode(name, 0, v.data) for name, v in self.blocks.fixed.items())
        attrs = self.attrs | {"gdc_state": store.COMPLETE}
        coords = self.blocks.results.coords
        # After .sel(b=3) the coordinate is no dimension, so xarray must be told of it.
        if scalars := [str(name) for name in coords if name not in coords.dims]:
            attrs["coordinates"] = " ".join(scalars)
        write_metadata(self.location, self.arrays, attrs)

    def _array_for(self, variable: xr.Variable) -> ArrayFormat:
        chunks = tuple(
            self.chunk_size if dim == self.blocks.rows else max(size, 1)
            for dim, size in variable.sizes.items()
        )
        fill_value = "NaN" if variable.dtype.kind == "f" else None
        grid = variable.dims, variable.shape, chunks, variable.dtype
        return new_array(
            *grid, level=1, shuffle=Blosc.SHUFFLE, fill_value=fill_value, attrs=variable.attrs
        )

    def _encode(self, name: Hashable, index: int, values: Array) -> tuple[str, bytes]:
        array = self.arrays[str(name)]
        key = array.chunk_key([index, *[0] * values.ndim][: values.ndim])
        return f"{name}/{key}", encode_chunk(array, values)

    def _put(self, objects: Iterable[tuple[str, bytes]]) -> None:
        for _ in self.location.overlapped(lambda item: self.location.write(*item), objects):
            pass


def _identity(variable: xr.Variable) -> str:
    """A Dask array's name stands for its whole computation: data, selection and settings."""
    return str(variable.data.name if variable.chunks else tokenize(variable.values))
