"""Variants arrive one at a time, and leave as chunks."""

import io
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO

import numpy as np

from gdcdist._convert.arrays import ChunkedArray
from gdcdist._convert.source import CALLS, DOSAGES, MISSING, PROBABILITIES, Source, Variant
from gdcdist._typing import Array

# A row of chunks that is larger than this waits on disk.
MOST_BUFFERED_BYTES = 1 << 27
_LAYOUTS = {
    CALLS: ("i1", "ploidy", MISSING),
    DOSAGES: ("<f4", "alt_alleles", np.nan),
    PROBABILITIES: ("<f4", "genotypes", np.nan),
}


def call_sizes(source: Source) -> dict[str, int]:
    """Return the sizes of the dimensions that the arrays of calls have besides variants."""
    alleles = source.dosage_alleles
    return {
        "samples": len(source.samples.ids),
        "ploidy": 2,
        "alt_alleles": alleles - 1,
        "genotypes": alleles * (alleles + 1) // 2,
    }


class CallWriter:
    """Collects one row of chunks of an array on variants and samples."""

    def __init__(
        self, store: Path, name: str, sizes: dict[str, int], chunks: tuple[int, int]
    ) -> None:
        dtype, last, self._missing = _LAYOUTS[name]
        extra = [last] if sizes[last] > 1 else []
        dimensions, sample_count = ["variants", "samples", *extra], sizes["samples"]
        self.array = ChunkedArray(store, name, dimensions, dtype)
        self.mask = ChunkedArray(store, f"{name}_mask", dimensions, "?") if name == CALLS else None
        self.has_data = False
        self._height, self._rows = chunks[0], 0
        width = min(chunks[1], sample_count)
        shape = (-(-sample_count // width), width, *(sizes[dimension] for dimension in extra))
        self._pieces = np.full(shape, self._missing, dtype)
        self._row = self._pieces.reshape(-1, sizes[last])[:sample_count]
        fits = self._pieces.nbytes * self._height <= MOST_BUFFERED_BYTES
        # Beside the store, since the system's temporary folder is often small or in memory.
        self._buffer: IO[bytes] = io.BytesIO() if fits else TemporaryFile(dir=store)  # noqa: SIM115

    @property
    def arrays(self) -> list[ChunkedArray]:
        return [self.array] if self.mask is None else [self.array, self.mask]

    def append(self, values: Array | None) -> None:
        width = 0 if values is None else values.shape[1]
        self._row[:, width:] = self._missing
        if values is not None:
            self._row[:, :width] = values
            self.has_data = True
        for column, piece in enumerate(self._pieces):
            self._buffer.seek((column * self._height + self._rows) * piece.nbytes)
            self._buffer.write(piece.data)
        self._rows += 1

    def take_chunks(self, height: int) -> Iterator[Array]:
        """Yield the collected chunks from left to right, padded to a number of variants."""
        rows, self._rows = self._rows, 0
        for column, piece in enumerate(self._pieces):
            chunk = np.empty((height, *piece.shape), piece.dtype)
            chunk[rows:] = self._missing
            self._buffer.seek(column * self._height * piece.nbytes)
            self._buffer.readinto(chunk[:rows].data)  # type: ignore[attr-defined]
            yield chunk

    def write(self, index: tuple[int, int], chunk: Array) -> None:
        self.array.write(index, chunk)
        if self.mask is not None:
            self.mask.write(index, chunk < 0)

    def close(self) -> None:
        self._buffer.close()


class SiteWriter:
    """Writes the arrays that describe the variants."""

    def __init__(self, store: Path) -> None:
        self.contigs: dict[str, int] = {}
        self.count = 0
        self.allele_count = 2
        self._allele_widths: list[int] = []
        self._alleles = ChunkedArray(store, "variant_allele", ["variants", "alleles"], "O")
        dtypes = {"contig": "<i4", "position": "<i4", "id": "O", "id_mask": "?"}
        self._columns = [
            ChunkedArray(store, f"variant_{name}", ["variants"], dtype)
            for name, dtype in dtypes.items()
        ]
        self.arrays = [*self._columns, self._alleles]

    def write(self, variants: list[Variant], height: int) -> None:
        index = (len(self._allele_widths),)
        rows = [
            (self.contigs.setdefault(v.contig, len(self.contigs)), v.position, v.id, v.id == ".")
            for v in variants
        ]
        rows += [(0, 0, "", True)] * (height - len(rows))
        for array, values in zip(self._columns, zip(*rows, strict=True), strict=True):
            array.write(index, np.array(values, array.dtype))
        self.allele_count = max(self.allele_count, *(len(v.alleles) for v in variants))
        alleles = np.full((height, self.allele_count), "", object)
        for row, variant in zip(alleles, variants, strict=False):
            row[: len(variant.alleles)] = variant.alleles
        self._alleles.write(index, alleles)
        self._allele_widths.append(self.allele_count)
        self.count += len(variants)

    def widen_alleles(self) -> None:
        """Pad the chunks that were written before the variant with the most alleles was seen."""
        for index, width in enumerate(self._allele_widths):
            if width < self.allele_count:
                narrow = self._alleles.read_text((index,)).reshape(-1, width)
                padding = np.full((len(narrow), self.allele_count - width), "", object)
                self._alleles.write((index,), np.hstack([narrow, padding]))
