"""A piece of a result store: the rows that one task gathers from blocks, encodes and writes."""

import itertools
import json
import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numcodecs import Blosc

from gdcdist._engine.execution import BlockResult
from gdcdist._errors import StorageError
from gdcdist._genotypes.view import View
from gdcdist._results.store import read_attrs
from gdcdist._storage import absences
from gdcdist._storage.lease import Lease
from gdcdist._storage.zarr_format import ArrayFormat
from gdcdist._storage.zarr_writer import encode_chunk, new_array
from gdcdist._typing import Array

# So that an interruption loses little, and a million variants are under a thousand objects.
_PIECES = 24
_MOST_ROWS = 2**16
_MOST_BYTES = 2**27
# Traits share a chunk until it has this many rows times traits.
_VALUES_PER_CHUNK = 2**15
Objects = dict[str, bytes]


def rows_per_piece(block_sizes: tuple[int, ...], row_bytes: int) -> int:
    block = max(*block_sizes, 1)
    most = min(_MOST_ROWS, _MOST_BYTES // max(row_bytes, 1))
    return block * max(min(-(-sum(block_sizes) // (block * _PIECES)), most // block), 1)


def array_for(variable: xr.Variable, rows: Hashable, n_rows: int) -> ArrayFormat:
    sizes = (
        {rows: n_rows, "traits": max(_VALUES_PER_CHUNK // n_rows, 1)}
        if rows in variable.dims
        else {}
    )
    chunks = tuple(
        n_rows if dim == rows else max(min(sizes.get(dim, size), size), 1)
        for dim, size in variable.sizes.items()
    )
    fill_value = "NaN" if variable.dtype.kind == "f" else None
    grid = variable.dims, variable.shape, chunks, variable.dtype
    return new_array(
        *grid, level=1, shuffle=Blosc.SHUFFLE, fill_value=fill_value, attrs=variable.attrs
    )


@dataclass(frozen=True, eq=False)
class Pieces:
    """What every piece needs to know. Each worker gets it once."""

    # The variables that have rows. The last one's chunk shows that a piece is whole.
    arrays: Mapping[str, ArrayFormat]
    # The order in which blocks have theirs, and those that are only to be read.
    computed: list[str]
    views: Mapping[str, View]
    fingerprint: str
    count: int

    @property
    def marker(self) -> str:
        return list(self.arrays)[-1]

    def rows(self, piece: int) -> slice:
        array = self.arrays[self.marker]
        return slice(piece * array.chunks[0], min((piece + 1) * array.chunks[0], array.shape[0]))

    def absences_key(self, piece: int) -> str:
        return f"{self.marker}/.gdc-absent-{piece}"

    def keys(self, piece: int) -> dict[str, tuple[str, tuple[slice, ...]]]:
        """Return a piece's chunks, each with its variable and its part of the further axes."""
        keys = {}
        for name, array in self.arrays.items():
            counts = (
                math.ceil(n / size)
                for n, size in zip(array.shape[1:], array.chunks[1:], strict=True)
            )
            for index in itertools.product(*map(range, counts)):
                part = (
                    slice(at * size, (at + 1) * size)
                    for at, size in zip(index, array.chunks[1:], strict=True)
                )
                keys[f"{name}/{array.chunk_key((piece, *index))}"] = name, (slice(None), *part)
        return keys


def write_piece(
    piece: int,
    first_row: int,
    held: Mapping[str, Array],
    pieces: Pieces,
    lease: Lease,
    *blocks: BlockResult,
) -> tuple[absences.Absences, Objects | None]:
    """Write from here if the store is in reach. Otherwise return the objects, for the client."""
    rows = pieces.rows(piece)
    with absences.recording() as absent:
        values = {name: view[rows] for name, view in pieces.views.items()} | dict(held)
    for at, name in enumerate(pieces.computed):
        joined = np.concatenate([arrays[at] for arrays, _ in blocks])
        values[name] = joined[rows.start - first_row : rows.stop - first_row]
    for _, absent_in_block in blocks:
        absent |= absent_in_block
    objects = {pieces.absences_key(piece): json.dumps(sorted(absent)).encode()} if absent else {}
    for key, (name, part) in pieces.keys(piece).items():
        objects[key] = encode_chunk(pieces.arrays[name], values[name][part])
    try:
        put_piece(objects, lease, pieces.fingerprint)
    except StorageError:
        return absent, objects
    return absent, None


def put_piece(objects: Objects, lease: Lease, fingerprint: str) -> None:
    *chunks, last = objects.items()
    lease.check()
    put(lease, chunks)
    if (
        not lease.is_held()
        and (read_attrs(lease.location) or {}).get("gdc_fingerprint") != fingerprint
    ):
        # Another scan began meanwhile. Its store had better lack these chunks than hold ours.
        for key, _ in chunks:
            lease.location.remove(key)
        lease.check()
    put(lease, [last])


def put(lease: Lease, objects: Iterable[tuple[str, bytes]]) -> None:
    list(lease.location.overlapped(lambda item: lease.location.write(*item), objects))
