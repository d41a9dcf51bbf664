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

from gdcdist._concurrency import in_order
from gdcdist._errors import InputError
from gdcdist._io.dataset import is_genotypes
from gdcdist._io.storage import Location
from gdcdist._io.view import View, digest
from gdcdist._results import store
from gdcdist._results.blocks import Blocks
from gdcdist._results.execution import stored_views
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
        self.location, self.blocks = location, Blocks(results)
        self.by_row = self.blocks.read | self.blocks.computed
        self.n_rows, self.chunk_size = int(self.blocks.edges[-1]), max(*self.blocks.sizes, 1)
        # This variable's chunk is written after the others', to show that all are there.
        self.marker = max(self.by_row, key=str)
        self.views = stored_views(v.data for v in self.by_row.values() if v.chunks)
        variables = self.blocks.fixed | self.by_row
        names = [f"{name} {_identity(variable)}" for name, variable in variables.items()]
        self.attrs = {
            "gdc_format_version": store.FORMAT_VERSION,
            "gdc_state": store.UNFINISHED,
            "gdc_provenance": results.attrs.get("gdc_provenance", "{}"),
            "gdc_fingerprint": digest(*sorted(names), str(self.chunk_size)),
            "gdc_started": time.time(),
        }

    def write(self, *, overwrite: bool, progress: bool) -> None:
        if any(a.location.path == self.location.path for v in self.views for a in v.arrays):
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
            self.location.write(".zattrs", store.to_json(self.attrs | {"gdc_fingerprint": ""}))
        for name in sorted(old, key=lambda name: name != ".zmetadata"):
            self.location.remove(name)
        self.location.write(".zattrs", store.to_json(self.attrs))
        self.location.write(".zgroup", store.to_json({"zarr_format": 2}))

    def _finished_chunks(self, found: dict[str, Any]) -> list[int]:
        if found["gdc_fingerprint"] != self.attrs["gdc_fingerprint"]:
            is_same = found["gdc_provenance"] == self.attrs["gdc_provenance"]
            other = "other genotypes, traits or covariates" if is_same else "other data or settings"
            raise InputError(f"{self.location.name} holds a scan of {other}. {_START_AGAIN}")
        names = self.location.children(str(self.marker))
        finished = [int(name.split(".")[0]) for name in names if re.fullmatch(r"\d+(\.0)*", name)]
        for view in self.views:
            if is_genotypes(view.arrays[0].name):
                self._check_unchanged(view, finished, found["gdc_started"])
        return finished

    def _check_unchanged(self, view: View, finished: list[int], started: float) -> None:
        """Refuse genotypes edited under a finished block. Repairs elsewhere are welcome."""
        rows = np.arange(view.shape[0])
        if len(rows) == self.n_rows:
            rows = rows[np.isin(rows // self.chunk_size, finished)]
        for array, own_rows, _ in view.segments(rows):
            used = set((own_rows // array.format.chunks[0]).tolist())
            for key, changed in array.location.change_times(array.name).items():
                index = re.search(r"/(\d+)", key)
                if changed > started and index and int(index[1]) in used:
                    raise InputError(
                        f"{array.location.name}/{key} has changed since {self.location.name} was "
                        f"begun. {_START_AGAIN}"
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
        documents: dict[str, Any] = {".zgroup": {"zarr_format": 2}}
        for name, variable in (self.blocks.fixed | self.by_row).items():
            own = store.array_documents(variable, self._chunk_shape(name))
            documents |= {f"{name}/{kind}": document for kind, document in own.items()}
        self._put((key, store.to_json(document)) for key, document in documents.items())
        attrs = self.attrs | {"gdc_state": store.COMPLETE}
        coords = self.blocks.results.coords
        # After .sel(b=3) the coordinate is no dimension, so xarray must be told of it.
        if scalars := [str(name) for name in coords if name not in coords.dims]:
            attrs["coordinates"] = " ".join(scalars)
        consolidated = {"zarr_consolidated_format": 1, "metadata": documents | {".zattrs": attrs}}
        self.location.write(".zmetadata", store.to_json(consolidated))
        self.location.write(".zattrs", store.to_json(attrs))

    def _chunk_shape(self, name: Hashable) -> tuple[int, ...]:
        if name in self.by_row:
            return (self.chunk_size, *self.by_row[name].shape[1:])
        return tuple(max(size, 1) for size in self.blocks.fixed[name].shape)

    def _encode(self, name: Hashable, index: int, values: Array) -> tuple[str, bytes]:
        key = f"{name}/{store.chunk_name(index, values.ndim)}"
        return key, store.encode_chunk(values, self._chunk_shape(name))

    def _put(self, objects: Iterable[tuple[str, bytes]]) -> None:
        for _ in self.location.overlapped(lambda item: self.location.write(*item), objects):
            pass


def _identity(variable: xr.Variable) -> str:
    """A Dask array's name stands for its whole computation: data, selection and settings."""
    return str(variable.data.name if variable.chunks else tokenize(variable.values))
