"""What an interrupted scan has finished, and whether that still holds."""

import json
import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from gdcdist._engine.blocks import Blocks
from gdcdist._engine.execution import keeps_rows
from gdcdist._errors import InputError
from gdcdist._genotypes.source import Source
from gdcdist._results.pieces import Pieces
from gdcdist._storage.absences import Absences
from gdcdist._storage.location import Location
from gdcdist._storage.zarr_writer import write_document
from gdcdist._typing import Array

_START_AGAIN = "Choose another path, or start again with overwrite=True (--overwrite)."


def refuse_another_scan(
    location: Location, found: Mapping[str, Any], ours: Mapping[str, Any]
) -> None:
    if found.get("gdc_fingerprint") == ours["gdc_fingerprint"]:
        return
    old, new = (json.loads(attrs.get("gdc_provenance", "{}")) for attrs in (found, ours))
    other = "other data or settings"
    if old.get("version") != new.get("version"):
        other = f"other code, gdcdist {old.get('version')}"
    elif old.get("settings") == new.get("settings"):
        other = "other genotypes, traits or covariates"
    raise InputError(f"{location.name} holds a scan of {other}. {_START_AGAIN}")


class Progress:
    def __init__(self, location: Location, pieces: Pieces, blocks: Blocks) -> None:
        self._location, self._pieces, self._views = location, pieces, blocks.views
        self._keeps_rows = keeps_rows(blocks.lazy_arrays)
        self._key = f"{pieces.marker}/.gdc-sources"
        self._sources: dict[str, Source] = {
            part.identity: part
            for view in self._views
            for source in view.sources
            for part in source.parts
        }
        self.finished: set[int] = set()
        # Those that the finished pieces were computed with.
        self.absent: Absences = {}

    def whole_pieces(self, files: Collection[str]) -> list[int]:
        return [
            p
            for p in range(self._pieces.count)
            if all(key in files for key in self._pieces.keys(p))
        ]

    def record_sources(self) -> None:
        """Note the state of the inputs, which the finished pieces have been found to agree with."""
        if any(not source.location.is_local for source in self._sources.values()):
            time.sleep(1)  # Servers give dates in whole seconds. A later edit must get a later one.
        snapshots = {part.identity: part.snapshot(rows) for part, rows in self._read_for(None)}
        write_document(self._location, self._key, snapshots)

    def recall(self) -> None:
        """Find the finished pieces. Refuse inputs edited under them; repairs are welcome."""
        files = self._location.files()
        whole = self.whole_pieces(files)
        keys = {
            p: key
            for p in range(self._pieces.count)
            if (key := self._pieces.absences_key(p)) in files
        }
        records = self._location.read_many(keys.values())
        absent = {
            p: list(map(tuple, json.loads(r or "[]"))) for p, r in zip(keys, records, strict=True)
        }
        restored = self._existing([chunk for chunks in absent.values() for chunk in chunks])
        self.finished = {piece for piece in whole if restored.isdisjoint(absent.get(piece, ()))}
        self.absent = {chunk: False for piece in self.finished for chunk in absent.get(piece, ())}
        if self.finished:
            self._check_unchanged()
        for piece in keys.keys() - self.finished:
            # The last chunk goes first: without its record, the piece would pass for sound.
            self._location.remove(list(self._pieces.keys(piece))[-1])
            self._location.remove(keys[piece])

    def _existing(self, chunks: Sequence[tuple[str, ...]]) -> set[tuple[str, ...]]:
        found: set[tuple[str, ...]] = set()
        for source in self._sources.values():
            store = source.location
            keys = [
                key
                for name, key in chunks
                if name == store.name and key.startswith(f"{source.name}/")
            ]
            found |= {
                (store.name, key) for key, info in store.infos(source.name, keys).items() if info
            }
        return found

    def _check_unchanged(self) -> None:
        snapshots = json.loads(self._location.read(self._key) or "{}")
        for part, rows in self._read_for(self.finished if self._keeps_rows else None):
            is_recorded = part.identity in snapshots
            changed = (
                part.changed_since(snapshots[part.identity], rows) if is_recorded else part.name
            )
            if changed:
                raise InputError(
                    f"{changed} has changed since {self._location.name} was begun. {_START_AGAIN}"
                )

    def _read_for(self, pieces: Collection[int] | None) -> Iterator[tuple[Source, Array]]:
        """Yield each source with the rows of it that these pieces, or all, may be computed from."""
        result = self._pieces.arrays[self._pieces.marker]
        found: dict[str, list[Array]] = {}
        for view in self._views:
            rows = np.arange(view.shape[0])
            if pieces and (view.sources[0].dims[0], len(rows)) == (result.dims[0], result.shape[0]):
                rows = np.concatenate([rows[self._pieces.rows(piece)] for piece in sorted(pieces)])
            for source, source_rows, _ in view.segments(rows):
                for part in source.parts:
                    # One row of each chunk stands for the others.
                    is_first = np.r_[True, np.diff(source_rows // part.chunks[0]) != 0]
                    found.setdefault(part.identity, []).append(source_rows[is_first])
        return ((self._sources[name], np.concatenate(rows)) for name, rows in found.items())
