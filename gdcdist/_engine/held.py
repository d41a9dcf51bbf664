"""Data that stay with the workers, or in this process, for many rounds of computation."""

import operator
import warnings
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import chain
from typing import Any

import dask.array as da
import numpy as np
from dask.base import compute, persist
from dask.callbacks import Callback
from dask.delayed import delayed

from gdcdist._concurrency import active_client, single_threaded_blas
from gdcdist._engine.blocks import progress_bar

_ADDED_AT_ONCE = 8


class HeldLists:
    """Blocks that are lists, joined into parts. A worker that dies has its parts made again."""

    def __init__(self, blocks: da.Array, n_parts: int, progress: bool) -> None:
        groups = np.array_split(blocks.to_delayed(optimize_graph=False), n_parts)
        parts = [delayed(_joined)(*group) for group in groups if len(group)]
        keys = {part.key for part in parts}
        with progress_bar(len(parts), 0, "parts of the markers", progress) as bar:
            if (client := active_client()) is None:
                with Callback(posttask=lambda key, *_: bar.update(key in keys)):
                    self._parts = persist(*parts)
                return
            from distributed import as_completed

            self._parts = persist(*parts)
            for _ in as_completed(client.futures_of(self._parts)):
                bar.update()

    def sum(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call the function with each part and the arguments, and add up the results in order."""
        # In the graph, unlike scattered data, it waits for workers and outlives them.
        call = delayed(_Box((function, arguments)), traverse=False)
        terms: Sequence[Any] = [delayed(_apply)(call, part) for part in self._parts]
        while len(terms) > 1:
            starts = range(0, len(terms), _ADDED_AT_ONCE)
            terms = [delayed(_added)(*terms[at : at + _ADDED_AT_ONCE]) for at in starts]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return compute(terms[0], optimize_graph=False)[0].value


class _Box:
    """Dask would look through a bare tuple or list for tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _joined(*blocks: list[Any]) -> _Box:
    return _Box(list(chain.from_iterable(blocks)))


def _apply(call: _Box, part: _Box) -> _Box:
    function, arguments = call.value
    with single_threaded_blas():
        return _Box(function(part.value, *arguments))


def _added(*terms: _Box) -> _Box:
    return _Box(reduce(operator.add, (term.value for term in terms)))
