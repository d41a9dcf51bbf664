"""PLINK 1 file sets.

bio2zarr's readers are not used, because they shift the columns of a .fam file that has more than
six, lose the ID "NA" and expect a single separator.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gdcdist._errors import InputError, warn
from gdcdist._genotypes.formats import companion
from gdcdist._genotypes.formats.genotype_file import (
    CALLS,
    MISSING,
    Decoder,
    Remarks,
    Variants,
    file_contents,
)
from gdcdist._genotypes.formats.sites import read_samples
from gdcdist._genotypes.formats.variant_files import read_variants
from gdcdist._genotypes.source import Contents

_CHECKED_VARIANTS = 1000
_MAGIC = b"\x6c\x1b\x01"
_CALL_OF_CODE = np.array([[1, 1], [MISSING, MISSING], [0, 1], [0, 0]], np.int8)
# A byte holds four calls, which become the eight bytes of one word.
_CALLS_OF_BYTE = (
    _CALL_OF_CODE[(np.arange(256)[:, None] >> [0, 2, 4, 6]) & 3].ravel().view(np.uint64)
)


def open_file(bed: Path) -> Contents:
    bim, samples = companion(bed, ".bim"), read_samples(companion(bed, ".fam"), ".fam")
    sites = read_variants(bim)
    _check_bed(bed, len(sites), samples.size)
    return file_contents(_BedDecoder(bed, samples.size), samples, sites, [CALLS])


@dataclass(frozen=True, eq=False)
class _BedDecoder(Decoder):
    def variants(self, rows: Iterable[int], remarks: Remarks) -> Variants:
        size = (self.n_samples + 3) // 4
        with self.path.open("rb") as file:
            for row in rows:
                file.seek(len(_MAGIC) + row * size)
                calls = _CALLS_OF_BYTE.take(np.frombuffer(file.read(size), np.uint8, size))
                yield {CALLS: calls.view(np.int8).reshape(-1, 2)[: self.n_samples]}


def _check_bed(bed: Path, variant_count: int, sample_count: int) -> None:
    with bed.open("rb") as file:
        if file.read(len(_MAGIC)) != _MAGIC:
            raise InputError(
                f"{bed} is not a variant-major PLINK .bed file. If it is an old sample-major one, "
                "rewrite it with `plink2 --make-bed`."
            )
    expected = len(_MAGIC) + variant_count * ((sample_count + 3) // 4)
    if (size := bed.stat().st_size) != expected:
        raise InputError(
            f"{bed} has {size:,} bytes, but {variant_count:,} variants and {sample_count:,} "
            f"samples take {expected:,}. It is truncated, or the .bim or .fam file belongs to "
            "other data; copy the three files again."
        )
    # Up to three samples too few take as many bytes, but their calls show in the padding.
    if used := sample_count % 4:
        rows = np.memmap(bed, np.uint8, "r", len(_MAGIC), (variant_count, sample_count // 4 + 1))
        if len(np.unique(rows[:_CHECKED_VARIANTS, -1] >> 2 * used)) > 1:
            warn(
                f"{bed} has calls beyond the {sample_count:,} samples of its .fam file. If that "
                "lost a line, the samples after it have the wrong genotypes."
            )
