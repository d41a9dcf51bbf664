"""One array of a Zarr store, read chunk by chunk."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from gdcdist._concurrency import warn_user
from gdcdist._errors import StorageError, preview
from gdcdist._io.storage import Location
from gdcdist._io.zarr_format import ArrayFormat
from gdcdist._typing import Array

Decoded = TypeVar("Decoded")


@dataclass(frozen=True, eq=False)
class StoredArray:
    location: Location
    name: str
    format: ArrayFormat
    # "ignore", "warn" or "error".
    absent_chunks: str = "ignore"
    # Maps stored values to the ones returned: contig numbers, when stores are joined.
    recoding: Array | None = None

    def read(self, indices: Sequence[Array]) -> Array:
        """Return the values at the product of ascending indices, one array for each axis."""
        by_axis = [split_by_chunk(*pair) for pair in zip(indices, self.format.chunks, strict=True)]
        pieces = list(itertools.product(*by_axis))
        chunks = self.decoded(
            [[part.chunk for part in piece] for piece in pieces], self.format.decode
        )
        values = np.empty([len(index) for index in indices], self.format.dtype)
        for piece, chunk in zip(pieces, chunks, strict=True):
            target = tuple(part.target for part in piece)
            if chunk is None:
                values[target] = self.format.fill_value
                continue
            for axis, part in enumerate(piece):
                chunk = chunk[(slice(None),) * axis + (as_slice(part.within),)]
            if len(pieces) == 1:
                values = chunk
            else:
                values[target or ...] = chunk
        return values if self.recoding is None else self.recoding[values]

    def decoded(
        self, chunks: Sequence[Sequence[int]], decode: Callable[[bytes], Decoded]
    ) -> Iterator[Decoded | None]:
        """Fetch and decode chunks in order; yield None for an absent one."""
        keys = [self.key(chunk) for chunk in chunks]
        absent = []
        # A guess: calls compress about tenfold, and dosages hardly at all.
        size = math.prod(self.format.chunks) * self.format.dtype.itemsize
        fetched = self.location.read_many(
            keys, size // 10 if self.format.dtype == np.int8 else size
        )
        for key, data in zip(keys, fetched, strict=True):
            if data is None:
                absent.append(key)
            if absent and (self.absent_chunks == "error" or key == keys[-1]):
                self._report(absent)
            try:
                chunk = None if data is None else decode(data)
            except MemoryError:
                raise
            except Exception as error:
                raise StorageError(
                    f"The chunk {self.location.name}/{key} is corrupt or truncated: {error}. "
                    "Restore it, or write the store again."
                ) from None
            yield chunk

    def key(self, chunk: Sequence[int]) -> str:
        return f"{self.name}/{self.format.chunk_key(chunk)}"

    def _report(self, absent: Sequence[str]) -> None:
        found = f"Absent chunks in {self.location.name}: {preview(absent, 100)}."
        if self.absent_chunks == "error":
            raise StorageError(f"{found} The store may have lost data.")
        if self.absent_chunks == "warn":
            warn_user(
                f"{found} They read as {self.format.fill_value}, which is right if the writer left "
                'them out, and wrong if they were lost. absent_chunks="error" or "ignore" '
                "(--absent-chunks) settles it."
            )


@dataclass(frozen=True)
class ChunkPart:
    """The indices that fall into one chunk, and where they go in the result."""

    chunk: int
    within: Array
    target: slice


def split_by_chunk(index: Array, chunk_size: int) -> list[ChunkPart]:
    chunks = index // chunk_size
    edges = [0, *(np.flatnonzero(np.diff(chunks)) + 1).tolist(), len(index)] if len(index) else []
    return [
        ChunkPart(int(chunks[start]), index[start:stop] % chunk_size, slice(start, stop))
        for start, stop in itertools.pairwise(edges)
    ]


def as_slice(index: Array) -> Any:
    """Return consecutive indices as a slice, which selects without copying."""
    is_run = len(index) > 0 and bool((np.diff(index) == 1).all())
    return slice(int(index[0]), int(index[-1]) + 1) if is_run else index
