"""What the formats share that hold one variant after another: PLINK, BGEN and VCF.

Such a format needs a `Decoder`, and a function that reads its samples and sites and hands all
three to `file_contents`.
"""

import importlib
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from gdcdist._digest import digest
from gdcdist._errors import InputError, warn
from gdcdist._genotypes.completion import COMPLETED
from gdcdist._genotypes.formats.sites import (
    ColumnSource,
    Samples,
    count_alleles,
    sample_variables,
    site_variables,
)
from gdcdist._genotypes.source import CHUNKS, Contents, Source, Tile, split_by_chunk
from gdcdist._storage.file_systems import version_of
from gdcdist._storage.location import Location
from gdcdist._typing import Array, Arrays

CALLS, DOSAGES, PROBABILITIES = "call_genotype", "call_DS", "call_GP"
MISSING = -1
# The bits of VCF Zarr's missing and padding floats, which are two NaNs.
_MISSING_FLOAT, _PADDING_FLOAT = 0x7F800001, 0x7F800002
MOST_ALLELES = 128  # Calls are int8.
# Every variant is as wide as the widest, and probabilities grow with the square of this.
MOST_DOSAGE_ALLELES = 4
# Variants are decoded this many bytes at a time, for all samples.
SLAB_BYTES = 1 << 22

POLYPLOID = "have calls that are neither haploid nor diploid, which are stored as missing"
_TOO_MANY_ALLELES = f"have more than {MOST_ALLELES} alleles, and their calls are stored as missing"
_TOO_WIDE_FOR_DOSAGES = (
    f"have more than {MOST_DOSAGE_ALLELES} alleles, and their dosages and probabilities are stored "
    "as missing. To test those, split the variants first, for instance with `bcftools norm -m-`"
)
_DIMENSION_OF = {
    "variant": "variants",
    "sample": "samples",
    "contig": "contigs",
    "filter": "filters",
}
_LAST_DIMENSION = {"variant_allele": "alleles", "variant_filter": "filters"}

# How many variants each remark applies to.
Remarks = Counter[str]
Variants = Generator[Arrays, None, None]


@dataclass(frozen=True, eq=False)
class Decoder(ABC):
    """Reads a file's genotypes. It is sent to workers, so it holds no open handle."""

    path: Path
    n_samples: int

    @abstractmethod
    def variants(self, rows: Iterable[int], remarks: Remarks) -> Variants:
        """Yield ascending variants, as arrays on (samples, values). An absent one is missing."""


def file_contents(
    decoder: Decoder, samples: Samples, sites: pa.Table, arrays: Sequence[str]
) -> Contents:
    """Describe a file that has these of `CALLS`, `DOSAGES` and `PROBABILITIES`."""
    columns = sample_variables(samples, decoder.path)
    if not len(sites):
        raise InputError(f"{decoder.path} has no variants.")
    if not arrays:
        raise InputError(
            f"{decoder.path} has no genotypes: hard calls (GT), dosages (DS, HDS) or "
            "probabilities (GP)."
        )
    columns |= site_variables(sites)
    n_alleles = count_alleles(sites)
    report(decoder, Counter({_TOO_MANY_ALLELES: int((n_alleles > MOST_ALLELES).sum())}))
    widest = int(n_alleles[n_alleles <= MOST_DOSAGE_ALLELES].max(initial=2))
    sizes = {dim: len(columns.get(f"{prefix}_id", ())) for prefix, dim in _DIMENSION_OF.items()}
    sizes |= {"alleles": int(n_alleles.max(initial=2)), "ploidy": 2, "alt_alleles": widest - 1}
    sizes["genotypes"] = widest * (widest + 1) // 2
    location = Location(decoder.path)
    stamp = (location.identity, version_of(location.info() or {}), repr(decoder))

    def described(name: str, dims: tuple[str, ...], dtype: Any) -> dict[str, Any]:
        shape = tuple(sizes[dim] for dim in dims)
        chunks = tuple(min(CHUNKS.get(dim, sizes[dim]), sizes[dim]) for dim in dims)
        grid = {"dims": dims, "shape": shape, "chunks": chunks, "dtype": np.dtype(dtype)}
        attrs = {COMPLETED: 1} if name in (DOSAGES, PROBABILITIES) else {}
        return dict(
            location=location, name=name, **grid, attrs=attrs, identity=digest(*stamp, name)
        )

    sources: list[Source] = []
    for name, column in columns.items():
        dims: tuple[str, ...] = (_DIMENSION_OF[name.partition("_")[0]],)
        dims += (_LAST_DIMENSION[name],) if name in _LAST_DIMENSION else ()
        kind = getattr(column.type, "value_type", column.type)
        dtype = kind.to_pandas_dtype() if pa.types.is_primitive(kind) else object
        sources.append(ColumnSource(**described(name, dims, dtype), column=column))
    for name in arrays:
        last = {CALLS: "ploidy", DOSAGES: "alt_alleles", PROBABILITIES: "genotypes"}[name]
        dims = ("variants", "samples", last)[: 3 if sizes[last] > 1 else 2]
        sources.append(
            FileSource(**described(name, dims, "i1" if name == CALLS else "f4"), decoder=decoder)
        )
    return Contents(location, {source.name: source for source in sources}, {})


@dataclass(frozen=True, eq=False)
class FileSource(Source):
    decoder: Decoder

    def read(self, indices: Sequence[Array]) -> Array:
        rows, places = np.unique(indices[0], return_inverse=True)
        values = np.empty([len(rows), *map(len, indices[1:])], self.dtype)
        for where, (slab,) in read_slabs([self], rows):
            values[where] = slab[np.ix_(np.arange(len(slab)), *indices[1:])]
        return values[places]

    def tiles(self, rows: Array, samples: Array, *, packed: bool) -> Iterator[Tile]:
        for where, (slab,) in read_slabs([self], rows):
            yield Tile(np.atleast_3d(slab), where, slice(0, len(samples)), samples)


def read_slabs(sources: Sequence[FileSource], rows: Array) -> Iterator[tuple[slice, list[Array]]]:
    """Decode ascending rows once for several variables of a file, a few rows at a time.

    Yields which of the rows they are, and each variable's values. A slab lies within one chunk.
    """
    decoder = sources[0].decoder
    remarks: Remarks = Counter()
    row_bytes = sum(int(np.prod(s.shape[1:])) * s.dtype.itemsize for s in sources)
    height = max(SLAB_BYTES // row_bytes, 1)
    with closing(decoder.variants(map(int, rows), remarks)) as variants:
        for part in split_by_chunk(rows, sources[0].chunks[0]):
            for start in range(part.target.start, part.target.stop, height):
                stop = min(start + height, part.target.stop)
                yield slice(start, stop), _next_slab(sources, variants, stop - start)
    report(decoder, remarks)


def _next_slab(sources: Sequence[FileSource], variants: Variants, height: int) -> list[Array]:
    slabs = [np.empty((height, *source.shape[1:]), source.dtype) for source in sources]
    for row, variant in zip(range(height), variants, strict=False):
        for source, slab in zip(sources, slabs, strict=True):
            _place(variant.get(source.name), np.atleast_3d(slab)[row])
    return slabs


def _place(values: Array | None, row: Array) -> None:
    if row.dtype.kind != "f":
        row[:] = MISSING if values is None else values
    elif values is None:
        row.view(np.uint32)[:] = _MISSING_FLOAT
    else:
        row[:, : values.shape[1]] = values
        bits = row.view(np.uint32)
        np.copyto(bits[:, : values.shape[1]], _MISSING_FLOAT, where=np.isnan(values))
        bits[:, values.shape[1] :] = _PADDING_FLOAT


def fits_dosages(n_alleles: Any) -> Any:
    return (n_alleles >= 2) & (n_alleles <= MOST_DOSAGE_ALLELES)


def report_lost_dosages(decoder: Decoder, n_alleles: Array) -> None:
    """Warn of the variants that have dosages, and too many alleles to keep them."""
    report(decoder, Counter({_TOO_WIDE_FOR_DOSAGES: int((n_alleles > MOST_DOSAGE_ALLELES).sum())}))


def report(decoder: Decoder, remarks: Remarks) -> None:
    for remark, count in (+remarks).items():
        warn(f"{count:,} variants of {decoder.path} {remark}.")


def import_reader(package: str, format_name: str) -> Any:
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise InputError(
            f"Reading {format_name} needs the package {package}, which cannot be imported "
            f"({error}). Install it with `pip install {package}`."
        ) from None


def damaged(path: Path, detail: object) -> InputError:
    return InputError(
        f"Cannot read {path}: {str(detail).strip().rstrip('.')}. Copy or export the file again."
    )
