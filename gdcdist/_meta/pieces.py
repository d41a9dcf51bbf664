"""A cohort's results in pieces, any of which a task can read by itself.

A store is read where it is. A table can only be read from its start, so its columns are copied
once.
"""

import io
import shutil
import tempfile
import threading
import uuid
import weakref
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gdcdist._errors import StorageError
from gdcdist._genotypes.view import View
from gdcdist._meta.text import read_text
from gdcdist._storage.location import Location
from gdcdist._typing import Array

# From contigs' names, the rows' codes of those, and their positions, to the rows that are wanted.
Choice = Callable[[Sequence[str], Array, Array], Array]
# By contig: every so many positions in ascending order, and the last.
Marks = dict[str, Array]
ROWS_PER_MARK = 1024
_HELD_BYTES = 2**25


def marks_of(contigs: Sequence[str], codes: Array, positions: Array) -> Marks:
    found = {contigs[code]: np.sort(positions[codes == code]) for code in np.unique(codes)}
    return {name: np.append(own[::ROWS_PER_MARK], own[-1]) for name, own in found.items()}


def places_of(table: pa.Table) -> tuple[list[str], Array, Array]:
    contigs = table["contig"].combine_chunks()
    return (
        contigs.dictionary.to_pylist(),
        np.asarray(contigs.indices),
        np.asarray(table["position"]),
    )


def in_short(table: pa.Table) -> pa.Table:
    """From a table's columns to a piece's: one of alleles, codes for text, and nothing empty."""
    columns = {name: table[name].combine_chunks() for name in table.column_names}
    if "ref" in columns:
        columns["alleles"] = pc.binary_join_element_wise(
            columns.pop("ref"), columns.pop("alt"), ","
        )
    columns["position"] = columns["position"].fill_null(0)
    for name in ("contig", "trait", "alleles"):
        columns[name] = columns[name].dictionary_encode()
    return pa.table({name: c for name, c in columns.items() if c.null_count < len(c)})


@dataclass(frozen=True, eq=False)
class StoredPiece:
    # By the names of variables, and of outputs. The outputs are on (variants, traits, ...).
    sites: Mapping[str, View]
    outputs: Mapping[str, View]
    contigs: list[str]
    traits: Sequence[str]
    rows: slice

    def marks(self) -> Marks:
        return marks_of(*self._places())

    def read(self, choose: Choice, traits: Sequence[str], *, with_ids: bool) -> list[pa.Table]:
        _, codes, positions = places = self._places()
        if not len(chosen := np.flatnonzero(choose(*places))):
            return []
        # A range is read without copies.
        within = slice(chosen[0], chosen[-1] + 1)
        rows = slice(self.rows.start + within.start, self.rows.start + within.stop)
        columns = {
            "contig": pa.DictionaryArray.from_arrays(codes[within], self.contigs),
            "position": positions[within].astype(np.int64),
            "alleles": read_text(self.sites["variant_allele"], rows).dictionary_encode(),
        }
        if "variant_id" in self.sites and (with_ids or (positions[chosen] < 1).any()):
            columns["id"] = read_text(self.sites["variant_id"], rows)
        tables, zeros = [], np.zeros(rows.stop - rows.start, np.int8)
        for at, trait in enumerate(self.traits):
            if trait in traits:
                values = {n: v[(rows, at, 0)[: v.ndim]] for n, v in self.outputs.items()}
                named = {"trait": pa.DictionaryArray.from_arrays(zeros, [trait])}
                tables.append(pa.table(columns | named | values))
        return [t if len(chosen) == len(t) else t.take(chosen - chosen[0]) for t in tables]

    def _places(self) -> tuple[list[str], Array, Array]:
        codes, positions = (self.sites[f"variant_{n}"][self.rows] for n in ("contig", "position"))
        # The last name is that of an unknown contig.
        return self.contigs, codes.astype(np.int32) % len(self.contigs), positions


@dataclass(frozen=True, eq=False)
class StagedPiece:
    # In Arrow's format: the bytes, or their key in a folder.
    content: bytes | str
    folder: Location | None

    def read(self, choose: Choice, traits: Sequence[str], *, with_ids: bool) -> list[pa.Table]:
        data = self.folder.read(str(self.content)) if self.folder else self.content
        if data is None:
            raise StorageError(
                f"The copy of a table in {self.folder} is gone, or a worker cannot see it. Give a "
                "folder or URL that all workers reach as staging= (--staging)."
            )
        options = pa.ipc.IpcReadOptions(use_threads=False)
        table = pa.ipc.open_stream(data, options=options).read_all()
        names = table["trait"].combine_chunks()
        is_wanted = np.isin(names.dictionary.to_pylist(), traits)[np.asarray(names.indices)]
        is_wanted &= choose(*places_of(table))
        return [table if is_wanted.all() else table.filter(is_wanted)] if is_wanted.any() else []


Piece = StoredPiece | StagedPiece


class Staging:
    """Holds the first pieces in memory and the rest in a folder, for as long as it lives."""

    def __init__(self, parent: str | None, storage_options: Any) -> None:
        self._parent, self._options = parent, storage_options
        self._folder: Location | None = None
        self._held, self._lock = 0, threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker's copy owns no folder."""
        return Staging, (None, None)

    def keep(self, table: pa.Table) -> tuple[StagedPiece, Marks]:
        options, file = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False), io.BytesIO()
        with pa.ipc.new_stream(file, table.schema, options=options) as writer:
            writer.write(table)
        data, marks = file.getvalue(), marks_of(*places_of(table))
        with self._lock:
            self._held += len(data)
            if self._held <= _HELD_BYTES:
                return StagedPiece(data, None), marks
            folder = self._folder = self._folder or self._new_folder()
        folder.write(key := uuid.uuid4().hex, data)
        return StagedPiece(key, folder), marks

    def _new_folder(self) -> Location:
        parent = self._parent or tempfile.gettempdir()
        options = self._options if "://" in parent else None
        folder = Location(f"{parent.rstrip('/')}/gdcdist-{uuid.uuid4().hex}", options)
        weakref.finalize(self, _remove, folder)
        return folder


def _remove(folder: Location) -> None:
    if folder.is_local:
        shutil.rmtree(folder.path, ignore_errors=True)
        return
    with suppress(OSError, RuntimeError):  # At exit, the loop for requests may have ended.
        for key in folder.children():
            folder.remove(key)
