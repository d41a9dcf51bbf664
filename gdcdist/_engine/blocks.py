"""Compute a dataset block by block, in bounded memory."""

import math
import sys
import threading
import warnings
from collections.abc import Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cached_property, partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from gdcdist._concurrency import in_order
from gdcdist._engine.execution import BlockResult, block_tasks, stored_views
from gdcdist._engine.runners import Runner, running
from gdcdist._genotypes.view import View, load_values, view_of
from gdcdist._storage import absences
from gdcdist._storage.location import OVERLAP
from gdcdist._typing import Array

_ROWS_IF_UNCHUNKED = 50_000
_BYTES_AHEAD = 2**26
_IMPORTING = threading.Lock()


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

    @property
    def lazy_arrays(self) -> list[da.Array]:
        return [variable.data for variable in self.computed.values()]

    @cached_property
    def views(self) -> list[View]:
        return stored_views(v.data for v in (self.read | self.computed).values() if v.chunks)

    @property
    def row_bytes(self) -> int:
        return sum(
            math.prod(v.shape[1:]) * v.dtype.itemsize for v in (self.read | self.computed).values()
        )

    @property
    def block_bytes(self) -> int:
        return self.row_bytes * max(self.sizes)

    def running(self) -> AbstractContextManager[Runner]:
        sources = (source for view in self.views for source in view.sources)
        return running(is_remote=any(not source.location.is_local for source in sources))

    def compute(self, indices: Sequence[int], *, progress: bool = False) -> Iterator[xr.Dataset]:
        """Yield these blocks, in memory. The others count as done."""
        total, absent = int(self.edges[-1]), {}
        done = total - sum(self.sizes[index] for index in indices)
        with (
            progress_bar(total, done, self.rows, progress) as bar,
            ThreadPoolExecutor(OVERLAP) as pool,
            self.running() as runner,
        ):
            computed: Iterator[BlockResult] = (([], {}) for _ in indices)
            if self.computed:
                futures = map(runner.submit, block_tasks(runner, self.lazy_arrays, indices))
                computed = in_order(futures, partial(runner.window, self.block_bytes))
            # Reading far ahead pays only where requests are slow, and blocks can be large.
            ahead = min(max(_BYTES_AHEAD // max(self.block_bytes, 1), 2), OVERLAP)
            read = in_order((pool.submit(self._read, index) for index in indices), ahead)
            for index, (stored, unread), (values, lacking) in zip(
                indices, read, computed, strict=True
            ):
                absent.update(unread | lacking)
                yield self._dataset(stored | dict(zip(self.computed, values, strict=True)))
                bar.update(self.sizes[index])
        absences.note(absent)

    def _read(self, index: int) -> tuple[dict[Hashable, Array], absences.Absences]:
        rows = slice(*self.edges[index : index + 2].tolist())
        with absences.recording() as absent:
            return {
                name: (view_of(v.data) or v.data)[rows] for name, v in self.read.items()
            }, absent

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


def is_watched() -> bool:
    return sys.stderr.isatty() or "ipykernel" in sys.modules


def progress_bar(total: int, done: int, unit: str, shown: bool) -> Any:
    return _bar(shown, total=total, initial=done, unit=f" {unit}", unit_scale=total >= 1000)


def counter(name: str, shown: bool) -> Any:
    """For steps whose number is not known beforehand."""
    return _bar(shown, desc=name, unit=" steps")


def _bar(shown: bool, **options: Any) -> Any:
    # Filters that two threads set and put back at once can stay for good.
    with _IMPORTING, warnings.catch_warnings():
        # In a notebook without widgets, tqdm warns and then draws a text bar, which is fine.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    interval = 0.2 if is_watched() else 30
    return tqdm(disable=not shown, mininterval=interval, maxinterval=60, **options)
