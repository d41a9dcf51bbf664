"""Compute a dataset block by block, in bounded memory."""

import sys
import warnings
from collections.abc import Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from gdcdist._concurrency import in_order
from gdcdist._engine.execution import compute_blocks
from gdcdist._genotypes.view import load_values, view_of
from gdcdist._storage.location import OVERLAP
from gdcdist._typing import Array

_ROWS_IF_UNCHUNKED = 50_000


class Blocks:
    """A dataset, cut along ``rows`` as the first of the ``leading`` variables that has chunks."""

    def __init__(self, results: xr.Dataset, rows: str, leading: Sequence[Hashable]) -> None:
        self.results, self.rows = results, rows
        length = results.sizes[self.rows]
        chunked = [results[name] for name in leading if results[name].chunks]
        self.sizes: tuple[int, ...] = (
            chunked[0].chunksizes[self.rows]
            if chunked
            else da.core.normalize_chunks(_ROWS_IF_UNCHUNKED, (length,))[0]
        )
        self.edges = np.cumsum([0, *self.sizes])
        self.fixed: dict[Hashable, xr.Variable] = {}
        # Variables that only need reading are read here, ahead of time. In a task, each would
        # add a request's latency.
        self.read: dict[Hashable, xr.Variable] = {}
        self.computed: dict[Hashable, xr.Variable] = {}
        for name, variable in self.results.variables.items():
            if self.rows not in variable.dims:
                self.fixed[name] = variable.copy(data=load_values(variable.data))
                continue
            if variable.dims[0] != self.rows:
                variable = variable.transpose(self.rows, ...)
            if variable.chunks is None or view_of(variable.data):
                self.read[name] = variable
            else:
                whole = dict.fromkeys(variable.dims, -1)
                self.computed[name] = variable.chunk(whole | {self.rows: self.sizes})

    def compute(self, indices: Sequence[int], *, progress: bool = False) -> Iterator[xr.Dataset]:
        """Yield these blocks, in memory. The others count as done."""
        total = int(self.edges[-1])
        arrays = [variable.data for variable in self.computed.values()]
        computed: Any = compute_blocks(arrays, indices) if arrays else ([] for _ in indices)
        done = total - sum(self.sizes[index] for index in indices)
        with (
            _progress_bar(total, done, self.rows, progress) as bar,
            ThreadPoolExecutor(OVERLAP) as pool,
            closing(computed),
        ):
            read = in_order((pool.submit(self._read, index) for index in indices), OVERLAP)
            for index, stored, values in zip(indices, read, computed, strict=True):
                yield self._dataset(stored | dict(zip(self.computed, values, strict=True)))
                bar.update(self.sizes[index])

    def _read(self, index: int) -> dict[Hashable, Array]:
        rows = slice(*self.edges[index : index + 2].tolist())
        return {name: (view_of(v.data) or v.data)[rows] for name, v in self.read.items()}

    def _dataset(self, values: dict[Hashable, Array]) -> xr.Dataset:
        lazy = self.read | self.computed
        variables = {
            name: self.fixed[name]
            if name in self.fixed
            else xr.Variable(lazy[name].dims, values[name], lazy[name].attrs, fastpath=True)
            for name in self.results.variables
        }
        coords = {name: variables.pop(name) for name in self.results.coords}
        return xr.Dataset(variables, coords, self.results.attrs)


def _progress_bar(total: int, done: int, unit: str, shown: bool) -> Any:
    with warnings.catch_warnings():
        # In a notebook without widgets, tqdm warns and then draws a text bar, which is fine.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    is_watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    return tqdm(
        total=total,
        initial=done,
        unit=f" {unit}",
        unit_scale=True,
        disable=not shown,
        mininterval=0.2 if is_watched else 30,
        maxinterval=60,
    )
