"""A cluster of processes on this machine."""

import logging
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dask
from distributed import Client

_SETTINGS = {
    # By default Dask gives up for good on a killed worker that takes 15 s to come back, as it can
    # on a busy machine.
    "distributed.deploy.lost-worker-timeout": "1h",
    # Without a dashboard nobody reads the profile.
    "distributed.worker.profile.enabled": False,
}


@contextmanager
def local_cluster(n_workers: int, threads_per_worker: int, **options: Any) -> Iterator[Client]:
    """Yield the client of a cluster that listens on loopback only."""
    with (
        dask.config.set(_SETTINGS),
        _start(
            n_workers=n_workers,
            threads_per_worker=threads_per_worker,
            host="127.0.0.1",
            # With None, Dask 2024.8 still serves HTTP, and on every interface.
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
            **options,
        ) as client,
    ):
        yield client


def _start(**options: Any) -> Client:
    """Ctrl-C goes to the workers too. They inherit to ignore it, and the client closes them."""
    if threading.current_thread() is not threading.main_thread():
        return Client(**options)
    before = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        return Client(**options)
    finally:
        signal.signal(signal.SIGINT, before)
