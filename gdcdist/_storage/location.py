"""Whole-object reads and writes through fsspec, with retries and without leaking credentials."""

import os
import random
import re
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

import fsspec
from fsspec.implementations.local import LocalFileSystem

from gdcdist._concurrency import in_order
from gdcdist._errors import InputError, StorageError

PathLike = str | os.PathLike[str]
StorageOptions = Mapping[str, Any] | None
Item = TypeVar("Item")
Result = TypeVar("Result")

OVERLAP = 12
_BYTES_AHEAD = 32 * 2**20
ATTEMPTS = 8
FIRST_DELAY = 0.1
_PERMANENT = (PermissionError, IsADirectoryError, ValueError, TypeError, NotImplementedError)
_PERMANENT_HTTP = (400, 401, 403)
_SECRET_OPTION = re.compile("key|secret|token|pass|credential|auth|cookie|connection_string", re.I)
_USER_INFO = re.compile(r"(?<=://)[^/@\s]+@")
_QUERY = re.compile(r"(://[^?\s]+)\?[^\s'\"]+")


def redact(text: str) -> str:
    """Remove the parts of URLs that can carry credentials: user, password and query."""
    return _QUERY.sub(r"\1", _USER_INFO.sub("", text))


class Location:
    """A file or folder, local or remote. Keys are relative to it; the empty key is itself."""

    def __init__(self, url: PathLike, storage_options: StorageOptions = None) -> None:
        self.name = redact(os.fspath(url)).rstrip("/")
        self._secrets = list(_secret_values(storage_options or {}))
        try:
            self._fs, path = fsspec.core.url_to_fs(os.fspath(url), **(storage_options or {}))
        except ImportError as error:
            raise InputError(
                f"Cannot open {self.name}: {error}. The extras gdcdist[s3] and gdcdist[gcs] "
                "install what S3 and Google Cloud Storage need."
            ) from None
        except (ValueError, TypeError, OSError) as error:
            raise InputError(f"Cannot open {self.name}: {self._describe(error)}") from None
        self.path: str = path.rstrip("/")
        self.is_local = isinstance(self._fs, LocalFileSystem)

    @property
    def identity(self) -> str:
        """Which place this is, however its path was spelt."""
        return os.path.realpath(self.path) if self.is_local else self.name

    def __repr__(self) -> str:
        return f"Location({self.name!r})"

    def read(self, key: str = "") -> bytes | None:
        """Return the object's bytes, or None only if the store says that it does not exist."""
        return self._unless_absent("read", key, self._fs.cat_file)

    def read_many(self, keys: Iterable[str], expected_size: int = 1) -> Iterator[bytes | None]:
        """Read objects in order. Remote requests run ahead, so that their latencies overlap."""
        largest = max(expected_size, 1)

        def window() -> int:
            return min(max(_BYTES_AHEAD // largest, 2), OVERLAP)

        for data in self.overlapped(self.read, keys, window):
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

    def info(self, key: str = "") -> dict[str, Any] | None:
        """Return fsspec's description of an object or folder, or None if it does not exist."""
        self._fs.invalidate_cache()
        return self._unless_absent("look up", key, self._fs.info)

    def children(self, key: str = "") -> list[str]:
        """Return the names directly inside a folder; none if it does not exist."""
        self._fs.invalidate_cache()
        paths = self._unless_absent("list", key, lambda path: self._fs.ls(path, detail=False))
        inside = (path.rstrip("/") for path in paths or [])
        return sorted({path.rsplit("/", 1)[-1] for path in inside if path != self._join(key)})

    def change_times(self, key: str) -> dict[str, float]:
        """Return when each object below a folder was last written, where the store says."""
        self._fs.invalidate_cache()
        found = self._unless_absent("list", key, lambda path: self._fs.find(path, detail=True))
        return {
            path.removeprefix(f"{self.path}/"): change_time(info)
            for path, info in (found or {}).items()
        }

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
            self._fs.pipe_file(path + suffix, b"")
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

    def remove(self, key: str = "") -> None:
        """Delete an object, or a folder with all that it holds."""
        self._fs.invalidate_cache()
        self._unless_absent("delete", key, lambda path: self._fs.rm(path, recursive=True))

    def _join(self, key: str) -> str:
        return f"{self.path}/{key}" if key else self.path

    def _unless_absent(self, verb: str, key: str, action: Callable[[str], Result]) -> Result | None:
        def guarded(path: str) -> Result | None:
            try:
                return action(path)
            except (FileNotFoundError, NotADirectoryError):
                return None

        return self._attempt(verb, key, guarded)

    def _attempt(self, verb: str, key: str, action: Callable[[str], Result]) -> Result:
        # Each back end has its own exceptions for 5xx, throttling and dropped connections, so
        # whatever is not known to be permanent is tried again.
        for attempt in range(1, ATTEMPTS + 1):
            try:
                return action(self._join(key))
            except Exception as error:
                reason = self._describe(error)
                if self.is_local or _is_permanent(error) or attempt == ATTEMPTS:
                    break
            time.sleep(FIRST_DELAY * 2 ** (attempt - 1) * random.uniform(0.5, 1.5))
        # Raised outside the handler, so that the original, which may quote a credential, is
        # not chained to it.
        where = f"{self.name}/{key}" if key else self.name
        tries = f" in {attempt} attempts" if attempt > 1 else ""
        raise StorageError(f"Could not {verb} {where}{tries}: {reason}")

    def _describe(self, error: Exception) -> str:
        text = redact(f"{type(error).__name__}: {error}")
        for secret in self._secrets:
            text = text.replace(secret, "***")
        return text


def change_time(info: Mapping[str, Any]) -> float:
    """Return the time of last change in fsspec's description of an object, or 0."""
    stamp = info.get("mtime") or info.get("LastModified") or 0.0
    return stamp.timestamp() if isinstance(stamp, datetime) else float(stamp)


def _is_permanent(error: Exception) -> bool:
    return (
        isinstance(error, (*_PERMANENT, FileNotFoundError))
        or getattr(error, "status", None) in _PERMANENT_HTTP
        or type(error).__name__ == "NoCredentialsError"
    )


def _secret_values(options: Mapping[str, Any], inside_secret: bool = False) -> Iterator[str]:
    for name, value in options.items():
        is_secret = inside_secret or bool(_SECRET_OPTION.search(str(name)))
        if isinstance(value, Mapping):
            yield from _secret_values(value, is_secret)
        elif is_secret and isinstance(value, str) and value:
            yield value
