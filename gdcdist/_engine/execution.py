"""Compute a graph's blocks in order, as one task each, on threads or on the active cluster.

Handing Dask a whole biobank's graph overloads its scheduler. Here the scheduler sees a bounded
number of tasks, and a block's chunks and partial sums never leave the task that reads them.
"""

import time
import uuid
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import islice
from typing import Any

import dask
import dask.array as da
from dask.core import literal
from dask.highlevelgraph import HighLevelGraph
from dask.local import get_sync
from dask.optimization import cull
from dask.system import CPU_COUNT

from gdcdist._concurrency import active_client, in_order
from gdcdist._engine.graph import SHARED
from gdcdist._genotypes.view import View, views_in
from gdcdist._typing import Array

# Cutting blocks out of a high-level graph has a fixed cost, which this many of them share.
_BLOCKS_PER_CUT = 32
# While one thread waits for its first chunk, another can use the core.
THREADS_PER_CORE_IF_REMOTE = 3
_TASKS_PER_THREAD = 4
_SECONDS_BETWEEN_COUNTS = 5


@dataclass(frozen=True, eq=False)
class _Opaque:
    """Keeps Dask from looking inside an argument for keys and tasks."""

    content: Any


def compute_blocks(arrays: Sequence[da.Array], blocks: Iterable[int]) -> Iterator[list[Array]]:
    """Yield, for each index, that block of every array. Only their first axis is chunked."""
    tasks = _block_graphs(arrays, blocks)
    client = active_client()
    if client is not None:
        yield from _on_cluster(client, tasks)
        return
    n_threads = _local_threads(stored_views(arrays))
    with ThreadPoolExecutor(n_threads) as pool:
        futures = (pool.submit(_run, _Opaque(task), []) for task in tasks)
        yield from in_order(futures, _TASKS_PER_THREAD * n_threads)


def stored_views(arrays: Iterable[da.Array]) -> list[View]:
    """Return the parts of stores that the arrays are computed from."""
    layers = {name: layer for array in arrays for name, layer in array.dask.layers.items()}
    return list(views_in(layer.get(name) for name, layer in layers.items() if _is_shared(name)))


def _is_shared(key: object) -> bool:
    return isinstance(key, str) and key.startswith((SHARED, "original-"))


def _local_threads(views: Sequence[View]) -> int:
    if dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded"):
        return 1
    is_remote = any(not source.location.is_local for view in views for source in view.sources)
    per_core = THREADS_PER_CORE_IF_REMOTE if is_remote else 1
    return int(dask.config.get("num_workers", None) or CPU_COUNT * per_core)


def _block_graphs(
    arrays: Sequence[da.Array], blocks: Iterable[int]
) -> Iterator[tuple[dict[Any, Any], list[Any]]]:
    graph = HighLevelGraph.merge(*(array.dask for array in arrays))
    remaining = iter(blocks)
    while cut := list(islice(remaining, _BLOCKS_PER_CUT)):
        keys = [[(a.name, block, *[0] * (a.ndim - 1)) for a in arrays] for block in cut]
        tasks = graph.cull({key for own in keys for key in own}).to_dict()
        for own in keys:
            yield cull(tasks, own)[0], own


def _run(task: _Opaque, shared_keys: Sequence[_Opaque], *shared: Any) -> list[Array]:
    graph, keys = task.content
    given = (item.content if isinstance(item, _Opaque) else (literal(item),) for item in shared)
    graph = graph | dict(zip((key.content for key in shared_keys), given, strict=True))
    # No callbacks: a progress bar that the user has registered would start anew for each block.
    return list(get_sync(graph, keys, callbacks=[]))


def _keep(value: _Opaque) -> _Opaque:
    return value


def _on_cluster(
    client: Any, tasks: Iterable[tuple[Mapping[Any, Any], list[Any]]]
) -> Iterator[list[Array]]:
    from distributed import Future

    run = uuid.uuid4().hex
    sent: dict[Any, Any] = {}

    def send_once(key: Any, value: Any) -> Any:
        if isinstance(value, Future):
            return value
        if key not in sent:
            # A task, unlike scattered data, comes back if the workers that held it die.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                sent[key] = client.submit(_keep, _Opaque(value), key=f"{SHARED}{len(sent)}{run}")
        return sent[key]

    def submit(number: int, graph: Mapping[Any, Any], keys: list[Any]) -> Any:
        shared = [
            key for key, value in graph.items() if _is_shared(key) or isinstance(value, Future)
        ]
        own = {key: value for key, value in graph.items() if key not in shared}
        return client.submit(
            _run,
            _Opaque((own, keys)),
            [_Opaque(key) for key in shared],
            *(send_once(key, graph[key]) for key in shared),
            key=(f"gdc-block-{run}", number),
        )

    futures = (submit(number, *task) for number, task in enumerate(tasks))
    yield from in_order(futures, _ClusterWindow(client))


class _ClusterWindow:
    """How many tasks to have under way. It follows the cluster as that grows or shrinks."""

    def __init__(self, client: Any) -> None:
        self._client, self._size, self._counted = client, 0, -float("inf")

    def __call__(self) -> int:
        if time.monotonic() - self._counted > _SECONDS_BETWEEN_COUNTS:
            self._size = _TASKS_PER_THREAD * max(sum(self._client.nthreads().values()), 2)
            self._counted = time.monotonic()
        return self._size
