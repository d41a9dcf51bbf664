"""Where a scan runs: on threads, on local processes or on a cluster."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import click
import dask
import pyarrow as pa
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

from gdcdist._cli.options import options_for
from gdcdist._engine.runners import THREADS_PER_CORE_IF_REMOTE
from gdcdist._errors import InputError
from gdcdist._storage.failures import redact


@contextmanager
def limited_to(threads: int | None) -> Iterator[None]:
    """Hold Dask, Arrow and BLAS to a number of threads."""
    with ExitStack() as stack:
        if threads is not None:
            stack.callback(pa.set_cpu_count, pa.cpu_count())
            pa.set_cpu_count(threads)
            stack.enter_context(dask.config.set(num_workers=threads))
            stack.enter_context(threadpool_limits(threads))
        yield


@contextmanager
def cluster_of(arguments: Mapping[str, Any]) -> Iterator[None]:
    scheduler, workers, threads = (arguments[name] for name in ("scheduler", "workers", "threads"))
    is_remote = options_for(arguments, arguments["stores"][0]) is not None
    if scheduler and workers:
        raise click.UsageError("Give --scheduler or --workers, not both.")
    if not (scheduler or workers):
        yield
        return
    from distributed import Client, KilledWorker

    from gdcdist._engine.cluster import local_cluster

    if workers:
        threads = threads or CPU_COUNT * (THREADS_PER_CORE_IF_REMOTE if is_remote else 1)
        client: Any = local_cluster(workers, max(threads // workers, 1))
    else:
        try:
            client = Client(scheduler)
        except (OSError, ValueError) as error:
            address = redact(str(scheduler))
            raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        try:
            yield
        except KilledWorker:
            raise click.ClickException(
                "Workers kept dying on one block, probably for lack of memory. Give them more, "
                "or scan fewer traits at once. A scan to .zarr resumes where it stopped."
            ) from None
