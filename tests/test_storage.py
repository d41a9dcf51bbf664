"""Retries and redaction, on a file system that fails on demand."""

import threading

import fsspec
import pytest
from fsspec.implementations.memory import MemoryFileSystem

from gdcdist import StorageError
from gdcdist._storage.location import Location


class Faulty(MemoryFileSystem):
    protocol = "faulty"
    cachable = False

    def cat_file(self, path, **_):
        return self.storage_options["answer"](path)


@pytest.fixture
def waits(monkeypatch):
    fsspec.register_implementation("faulty", Faulty, clobber=True)
    delays = []
    monkeypatch.setattr("gdcdist._storage.location.time.sleep", delays.append)
    return delays


def failing(error, times):
    errors = [error] * times

    def answer(path):
        if errors:
            raise errors.pop()
        return b"data"

    return answer


@pytest.mark.parametrize("error", [OSError("503"), ConnectionResetError(), RuntimeError("payload")])
def test_transient_errors_are_retried_with_growing_delays(error, waits):
    assert Location("faulty://x", {"answer": failing(error, 5)}).read("0") == b"data"
    assert len(waits) == 5
    assert waits[4] > waits[2] > waits[0]


def test_only_not_found_means_absent(waits):
    assert Location("faulty://x", {"answer": failing(FileNotFoundError(), 1)}).read() is None
    with pytest.raises(StorageError, match="PermissionError"):
        Location("faulty://x", {"answer": failing(PermissionError(), 1)}).read()
    assert waits == []
    with pytest.raises(StorageError, match="x/0 in 8 attempts"):
        Location("faulty://x", {"answer": failing(OSError(), 99)}).read("0")


def test_credentials_stay_out_of_messages(waits):
    error = PermissionError("hunter2 refused at faulty://me:pw1@x/0?signature=pw2")
    options = {"answer": failing(error, 1), "client_kwargs": {"aws_secret_access_key": "hunter2"}}
    location = Location("faulty://me:pw1@x?token=pw3", options)
    with pytest.raises(StorageError) as caught:
        location.read()
    assert caught.value.__context__ is None
    for secret in ("hunter2", "pw1", "pw2", "pw3"):
        assert secret not in f"{caught.value} {location!r}"


def test_remote_reads_overlap_and_keep_their_order(waits):
    together = threading.Barrier(4, timeout=20)

    def answer(path):
        together.wait()
        return path[-1].encode()

    location = Location("faulty://x", {"answer": answer})
    assert b"".join(location.read_many("01234567")) == b"01234567"


def with_attribute(**attributes):
    return type("LibraryError", (Exception,), attributes)()


@pytest.mark.parametrize(
    "error",
    [
        OSError("Forbidden: b/o/x\nno access"),
        with_attribute(status_code=403),
        with_attribute(code=401),
    ],
    ids=["gcsfs", "adlfs", "gcsfs without credentials"],
)
def test_a_refusal_is_not_retried(error, waits):
    with pytest.raises(StorageError):
        Location("faulty://x", {"answer": failing(error, 1)}).read()
    assert waits == []
    assert Location("faulty://x", {"answer": failing(with_attribute(status_code=503), 1)}).read()
