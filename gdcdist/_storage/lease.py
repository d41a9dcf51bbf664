"""One writer at a time for a folder, on any storage that lists what has been written.

A writer puts a file of its own into the folder and then looks for those of others, so of two that
start together at least one sees the other. It rewrites the file as a sign of life. No clocks are
compared, and no conditional write is needed.
"""

import json
import os
import random
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import count

import psutil

from gdcdist._errors import InputError, StorageError
from gdcdist._storage.failures import DeniedError
from gdcdist._storage.location import Location

PREFIX = ".gdc-writer-"
SECONDS_BETWEEN_BEATS = 2.0
BEATS_UNTIL_DEAD = 10


@dataclass(frozen=True)
class Lease:
    location: Location
    key: str

    def is_held(self) -> bool:
        """False also where the folder is out of sight, as the client's disk is on a worker."""
        return bool(self.location.read(self.key))

    def check(self) -> None:
        if not self.is_held():
            raise StorageError(
                f"Another scan has taken over {self.location.name}, or it was removed."
            )


@contextmanager
def held(location: Location) -> Iterator[Lease]:
    lease = Lease(location, PREFIX + uuid.uuid4().hex)
    while True:
        _wait_for_others(lease)
        _beat(lease, 0)
        if not _others(lease):
            break
        _release(location, lease.key)
        time.sleep(random.uniform(0, 0.3))
    stop = threading.Event()

    def keep_beating() -> None:
        for number in count(1):
            # A failure to write shows in the writing of results too.
            with suppress(StorageError):
                if stop.wait(SECONDS_BETWEEN_BEATS) or not lease.is_held():
                    return
                _beat(lease, number)

    thread = threading.Thread(target=keep_beating, daemon=True)
    thread.start()
    try:
        yield lease
    finally:
        stop.set()
        thread.join()
        with suppress(StorageError):
            _release(location, lease.key)


def wait_until_free(location: Location) -> None:
    _wait_for_others(Lease(location, ""))


def _beat(lease: Lease, number: int) -> None:
    lease.location.write(lease.key, json.dumps([_machine(), os.getpid(), number]).encode())


def _machine() -> str:
    """Stands for the processes that can see each other, and does not give the host's name away."""
    namespace = os.readlink("/proc/self/ns/pid") if os.path.exists("/proc/self/ns/pid") else ""
    return uuid.uuid5(
        uuid.NAMESPACE_DNS, f"{socket.gethostname()} {uuid.getnode()} {namespace}"
    ).hex


def _others(lease: Lease) -> dict[str, bytes]:
    keys = [key for key in lease.location.children() if key.startswith(PREFIX) and key != lease.key]
    return {key: data for key in keys if (data := lease.location.read(key))}


def _wait_for_others(lease: Lease) -> None:
    """Return once others have left or are dead; refuse if one shows a sign of life."""
    first_seen: dict[str, tuple[bytes, float]] = {}
    while others := _others(lease):
        for key, data in others.items():
            earlier, since = first_seen.setdefault(key, (data, time.monotonic()))
            if data != earlier:
                raise InputError(
                    f"Another scan is writing {lease.location.name}. Let it finish, or choose "
                    "another path."
                )
            machine = pid = None
            with suppress(ValueError, TypeError):  # One that is damaged falls silent too.
                machine, pid, _ = json.loads(data)
            is_silent = time.monotonic() - since > BEATS_UNTIL_DEAD * SECONDS_BETWEEN_BEATS
            if is_silent or (machine == _machine() and not psutil.pid_exists(pid)):
                _release(lease.location, key)
        time.sleep(SECONDS_BETWEEN_BEATS / 10)


def _release(location: Location, key: str) -> None:
    try:
        location.remove(key)
    except DeniedError:  # Some buckets let users write but not delete.
        location.write(key, b"")
