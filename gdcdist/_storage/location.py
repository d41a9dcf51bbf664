"""Reads and writes through fsspec, with retries and without leaking credentials."""

import copy
import inspect
import os
import posixpath
import random
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from functools import cached_property, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

from fsspec.implementations.cached import CachingFileSystem
from fsspec.implementations.local import LocalFileSystem

from gdcdist._concurrency import in_order
from gdcdist._digest import digest
from gdcdist._errors import InputError, StorageError
from gdcdist._storage.failures import (
    DeniedError,
    failure_behind,
    is_denied,
    is_permanent,
    redact,
    secret_values,
    split_query,
)
from gdcdist._storage.file_systems import change_time, describe_place, find_place

PathLike = str | os.PathLike[str]
StorageOptions = Mapping[str, Any] | None
Item = TypeVar("Item")
Result = TypeVar("Result")

OVERLAP = 12
_BYTES_AHEAD = 32 * 2**20
ATTEMPTS = 8
FIRST_DELAY = 0.1
_ONE_AT_A_TIME = threading.RLock()


def _stat(path: str) -> dict[str, Any]:
    """Unlike a listing, this follows links."""
    found = os.stat(path)
    return {"mtime": found.st_mtime, "size": found.st_size}


class Location:
    """A file or folder, local or remote. Keys are relative to it; the empty key is itself."""

    def __init__(self, where: Any, storage_options: StorageOptions = None) -> None:
        """``where`` is a path, a URL, an fsspec mapper or a zarr store."""
        is_text = isinstance(where, str | os.PathLike)
        self.name = redact(os.fspath(where)).rstrip("/") if is_text else "the store"
        self._secrets = list(secret_values(storage_options or {}))
        try:
            self._fs, path, url = find_place(where, storage_options or {})
        except ImportError as error:
            raise InputError(
                f"Cannot open {self.name}: {error}. The extras gdcdist[s3] and gdcdist[gcs] "
                "install what S3 and Google Cloud Storage need."
            ) from None
        except Exception as error:
            raise InputError(f"Cannot open {self.name}: {self._describe(error)}") from None
        self._secrets += secret_values(self._fs.storage_options)
        self.name = redact(url).rstrip("/")
        path, self._query = split_query(path)
        self.path: str = path.rstrip("/")
        self.is_local = isinstance(self._fs, LocalFileSystem)
        self.is_archive = hasattr(self._fs, "of")
        # Left to itself, s3fs asks for an object's size before it gets it.
        options = inspect.signature(getattr(self._fs, "_cat_file", self._fs.cat_file)).parameters
        self._read_options = {"max_concurrency": 1} if "max_concurrency" in options else {}

    @cached_property
    def identity(self) -> str:
        """Which place this is, however it was spelt or reached."""
        return digest(self._attempt("look up", "", lambda _: describe_place(self._fs, self.path)))

    def __repr__(self) -> str:
        return f"Location({self.name!r})"

    def __str__(self) -> str:
        return self.name

    def with_suffix(self, suffix: str) -> "Location":
        """The file beside this one that has another last suffix."""
        other = copy.copy(self)
        vars(other).pop("identity", None)
        other.path, other.name = (
            posixpath.splitext(text)[0] + suffix for text in (self.path, self.name)
        )
        return other

    def is_file(self) -> bool:
        return (self.info() or {}).get("type") == "file"

    def size(self) -> int:
        if (size := (self.info() or {}).get("size")) is None:
            raise StorageError(f"{self.name} is gone, or its server does not tell its size.")
        return int(size)

    @contextmanager
    def ranged(self) -> Iterator[Callable[[int, int], bytes]]:
        """Yield a function that reads a range of this file, for many small reads."""
        if not self.is_local:
            yield lambda start, stop: self.read("", start, stop) or b""
            return
        with self._attempt("read", "", lambda path: open(path, "rb", buffering=0)) as file:

            def read(start: int, stop: int) -> bytes:
                file.seek(start)
                return file.read(stop - start)

            yield read

    def read_into(self, target: memoryview, start: int) -> int | None:
        """Fill memory from this file. Return how many bytes came, or None if it does not exist."""

        def from_disk(path: str) -> int:
            with open(path, "rb") as file:
                file.seek(start)
                return file.readinto(target)

        if self.is_local:
            return self._unless_absent("read", "", from_disk)
        data = self.read("", start, start + len(target))
        if data is not None and len(data) == len(target):
            target[:] = data
        return None if data is None else len(data)

    def mapper(self) -> Any:
        return self._fs.get_mapper(self.path)

    def read(self, key: str = "", start: int | None = None, end: int | None = None) -> bytes | None:
        """Return the object's bytes, or None only if the store says that it does not exist."""
        span = {} if start is None else {"start": start, "end": end}
        data: bytes | None = self._unless_absent(
            "read", key, partial(self._fs.cat_file, **span, **self._read_options)
        )
        # An HTTP server may ignore a range, and send the whole file (RFC 9110, 14.2).
        return data[start:end] if data and end and len(data) > end - (start or 0) else data

    def out_of_sight(self, key: str) -> StorageError:
        """The error for an object that was there when its store was opened."""
        return StorageError(
            f"{self.name} is gone, or cannot be seen from {socket.gethostname()}: there is no "
            f"{key}. Every worker must see a store at the same path or URL."
        )

    def window_for(self, size: int) -> int:
        """How many requests of this many bytes to have under way."""
        return min(max(_BYTES_AHEAD // max(size, 1), 2), OVERLAP)

    def read_many(self, keys: Iterable[str], expected_size: int = 1) -> Iterator[bytes | None]:
        """Read objects in order. Remote requests run ahead, so that their latencies overlap."""
        largest = expected_size
        for data in self.overlapped(self.read, keys, lambda: self.window_for(largest)):  # noqa: B023
            largest = max(largest, len(data or b""))
            yield data

    def overlapped(
        self,
        request: Callable[[Item], Result],
        items: Iterable[Item],
        window: int | Callable[[], int] = OVERLAP,
    ) -> Iterator[Result]:
        """Map a function that makes requests to this location over items, in order."""
        if self.is_local:
            yield from map(request, items)
            return
        with ThreadPoolExecutor(OVERLAP) as pool:
            yield from in_order((pool.submit(request, item) for item in items), window)

    def info(self, key: str = "", *, denied_means_absent: bool = False) -> dict[str, Any] | None:
        """Return fsspec's description of an object or folder, or None if it does not exist."""
        self._fs.invalidate_cache()
        with suppress(DeniedError if denied_means_absent else ()):  # type: ignore[arg-type]
            return self._unless_absent("look up", key, self._fs.info)
        return None

    def children(self, key: str = "") -> list[str]:
        """Return the names directly inside a folder; none if it does not exist."""
        self._fs.invalidate_cache()
        paths = self._unless_absent("list", key, lambda path: self._fs.ls(path, detail=False))
        inside = (path.rstrip("/") for path in paths or [])
        return sorted({path.rsplit("/", 1)[-1] for path in inside if path != self._join(key)})

    def files(self, key: str = "", **options: bool) -> dict[str, dict[str, Any]]:
        """Describe every object below a folder, under its key."""
        self._fs.invalidate_cache()
        found = (
            self._unless_absent("list", key, partial(self._fs.find, detail=True, **options)) or {}
        )
        return {path.removeprefix(f"{self.path}/"): info for path, info in found.items()}

    def infos(self, folder: str, keys: Iterable[str]) -> dict[str, dict[str, Any] | None]:
        """Describe many objects of a folder: from a listing, or where that has no times, singly."""
        keys, listed = list(keys), {}
        if self.is_local:
            return {key: self._unless_absent("look up", key, _stat) for key in keys}
        with suppress(DeniedError):
            listed = self.files(folder) if keys else {}
        if listed and all(change_time(info) is not None for info in listed.values()):
            return {key: listed.get(key) for key in keys}
        return dict(zip(keys, self.overlapped(self.info, keys), strict=True))

    def write(self, key: str, data: bytes) -> None:
        """Write an object so that it appears whole or not at all."""

        def put(path: str) -> None:
            if not self.is_local:
                self._fs.pipe_file(path, data)
                return
            with self.staged(key) as scratch:
                scratch.write_bytes(data)

        self._attempt("write", key, put)

    def probe(self) -> None:
        """Fail now if this cannot be written, by writing a neighbour and deleting it."""
        suffix = f".{uuid.uuid4().hex[:8]}.partial"

        def try_out(path: str) -> None:
            if self.is_local:
                Path(path).parent.mkdir(parents=True, exist_ok=True)
            self._fs.pipe_file(path + suffix, b"A full disk can still hold an empty file.")
            # Some buckets let users write but not delete.
            with suppress(PermissionError):
                self._fs.rm_file(path + suffix)

        self._attempt("write", "", try_out)

    @contextmanager
    def staged(self, key: str = "") -> Iterator[Path]:
        """Yield a local path to write, which becomes the object if the block ends normally."""
        if not self.is_local:
            with TemporaryDirectory() as folder:
                scratch = Path(folder, "upload")
                yield scratch
                self._attempt("write", key, lambda path: self._fs.put_file(str(scratch), path))
            return
        target = Path(self._join(key))
        scratch = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            yield scratch
            scratch.replace(target)
        finally:
            with suppress(OSError):
                scratch.unlink()

    def remove(self, key: str) -> None:
        """Delete an object, or a folder with all that it holds.

        Except on disk, fsspec's ``rm`` takes ``[``, ``*`` and ``?`` for a pattern, and on S3 it
        hides a refusal. So the objects are listed, and deleted one by one.
        """
        if self.is_local:
            self._unless_absent("delete", key, partial(self._fs.rm, recursive=True))
            return
        # Some stores list by prefix, which would take in the neighbours.
        below = {
            k: i for k, i in self.files(key, withdirs=True).items() if f"{k}/".startswith(f"{key}/")
        }
        folders = sorted(
            (k for k, info in below.items() if info["type"] == "directory"), reverse=True
        )
        delete = partial(self._unless_absent, "delete", action=self._fs.rm_file)
        list(self.overlapped(delete, below.keys() - folders))
        for folder in folders:
            # Only some remote systems have real folders.
            with suppress(OSError, ValueError, NotImplementedError):
                self._fs.rmdir(self._join(folder))

    def _join(self, key: str) -> str:
        return "/".join(filter(None, (self.path, key)))

    def _unless_absent(self, verb: str, key: str, action: Callable[[str], Result]) -> Result | None:
        def guarded(path: str) -> Result | None:
            try:
                return action(path)
            except (FileNotFoundError, NotADirectoryError) as error:
                if cause := failure_behind(error):
                    raise cause from None
                return None
            except KeyError:
                if self.is_archive:  # Older versions of fsspec let zipfile's error through.
                    return None
                raise

        return self._attempt(verb, key, guarded)

    def _attempt(self, verb: str, key: str, action: Callable[[str], Result]) -> Result:
        for attempt in range(1, ATTEMPTS + 1):
            try:
                # fsspec's caches lose track of their files when threads share them.
                with _ONE_AT_A_TIME if isinstance(self._fs, CachingFileSystem) else nullcontext():
                    return action(self._join(key) + self._query)
            except Exception as error:
                reason, kind = (
                    self._describe(error),
                    DeniedError if is_denied(error) else StorageError,
                )
                if self.is_local or is_permanent(error) or attempt == ATTEMPTS:
                    break
            time.sleep(FIRST_DELAY * 2 ** (attempt - 1) * random.uniform(0.5, 1.5))
        # Raised outside the handler, so that the original, which may quote a credential, is
        # not chained to it.
        where = f"{self.name}/{key}" if key else self.name
        tries = f" in {attempt} attempts" if attempt > 1 else ""
        raise kind(f"Could not {verb} {where}{tries}: {reason}")

    def _describe(self, error: Exception) -> str:
        text = redact(f"{type(error).__name__}: {error}")
        for secret in self._secrets:
            text = text.replace(secret, "***")
        return text


def require(*alternatives: Location) -> Location:
    """Return the first of the files that exists."""
    # A bucket that may not be listed denies access to the alternatives that it lacks.
    denials = []
    for file in alternatives:
        try:
            if file.is_file():
                return file
        except DeniedError as denial:
            denials.append(denial)
    raise (
        denials[0]
        if denials
        else InputError(f"The file {alternatives[0]} is needed and does not exist.")
    )
