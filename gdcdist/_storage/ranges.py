"""Ranges of one large file, in few requests."""

import io
from typing import Any

import numpy as np

from gdcdist._errors import StorageError
from gdcdist._scratch import scratch
from gdcdist._storage.location import Location
from gdcdist._typing import Array

# Reading across a gap of this size costs less than another request.
_GAP_ON_DISK, _GAP_IF_REMOTE = 2**15, 2**17
_LARGEST_REQUEST = 2**23


class RangedFile(io.RawIOBase):
    """A remote file for libraries that read file objects. Its requests are retried."""

    def __init__(self, file: Location) -> None:
        self._file, self._size, self._at = file, file.size(), 0
        self._start, self._held = 0, b""

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = offset + (0, self._at, self._size)[whence]
        return self._at

    def readinto(self, target: Any) -> int:
        stop = min(self._at + len(target), self._size)
        if not self._start <= self._at <= stop <= self._start + len(self._held):
            self._start, end = self._at, min(max(stop, self._at + _LARGEST_REQUEST), self._size)
            self._held = bytes(read_ranges(self._file, np.array([self._at]), np.array([end]))[0])
        data = self._held[self._at - self._start : stop - self._start]
        target[: len(data)], self._at = data, self._at + len(data)
        return len(data)


def read_ranges(file: Location, starts: Array, stops: Array) -> tuple[Array, Array]:
    """Return the bytes, and where each range begins in them. Ranges ascend and do not overlap."""
    gap = _GAP_ON_DISK if file.is_local else _GAP_IF_REMOTE
    is_first = np.r_[True, starts[1:] - stops[:-1] > gap]
    firsts, lasts = starts[is_first], stops[np.r_[is_first[1:], True]]
    edges = np.r_[0, np.cumsum(lasts - firsts)]
    data = scratch("ranges", (int(edges[-1]),), np.uint8)
    requests = [
        (first + at, data[edge + at : edge + min(at + _LARGEST_REQUEST, last - first)])
        for first, last, edge in zip(firsts.tolist(), lasts.tolist(), edges.tolist(), strict=False)
        for at in range(0, last - first, _LARGEST_REQUEST)
    ]
    sizes = file.overlapped(lambda request: file.read_into(request[1].data, request[0]), requests)
    for (start, target), size in zip(requests, sizes, strict=True):
        if size is None:
            raise file.out_of_sight("such file")
        if size != len(target):
            raise StorageError(
                f"{file} gave {size:,} bytes from {start:,}, not {len(target):,}. It has changed "
                "since it was opened, or its server does not serve ranges."
            )
    return data, starts + (edges[:-1] - firsts)[np.cumsum(is_first) - 1]
