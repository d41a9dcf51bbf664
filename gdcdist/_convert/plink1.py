"""PLINK 1 file sets.

bio2zarr decodes the .bed file. Its readers of the other two are not used, because they shift the
columns of a .fam file that has more than six, lose the ID "NA" and expect a single separator.
"""

from collections.abc import Generator, Iterator
from pathlib import Path

from gdcdist._convert.formats import require
from gdcdist._convert.source import CALLS, Source, Variant, import_reader, read_samples
from gdcdist._errors import InputError

_MAGIC = b"\x6c\x1b\x01"
_BYTES_PER_READ = 1 << 20


def open_plink1(bed: Path) -> Source:
    bim = require(bed.with_suffix(".bim"))
    samples = read_samples(require(bed.with_suffix(".fam")), ".fam")
    variant_count = sum(1 for _ in _read_bim(bim))
    _check_bed(bed, variant_count, len(samples.ids))
    variants = _read_variants(bed, bim, variant_count, len(samples.ids))
    return Source(bed, samples, [CALLS], variants, variant_count)


def _read_variants(
    bed: Path, bim: Path, variant_count: int, sample_count: int
) -> Generator[Variant, None, None]:
    reader = import_reader("bio2zarr.plink", "PLINK 1").BedReader(bed, variant_count, sample_count)
    rows = reader.iter_decode(0, variant_count, buffer_size=_BYTES_PER_READ)
    for variant, calls in zip(_read_bim(bim), rows, strict=True):
        variant.calls[CALLS] = calls
        yield variant


def _read_bim(bim: Path) -> Iterator[Variant]:
    widths = set()
    with bim.open(encoding="utf-8-sig", errors="replace") as lines:
        for number, line in enumerate(lines, 1):
            if not line.strip() or line.startswith("#"):
                continue
            try:
                contig, name, *centimorgans, position, first, second = line.split()
                # The centimorgans may be left out, but then on every line.
                widths.add(len(centimorgans))
                if widths not in ({0}, {1}) or not float(position).is_integer():
                    raise ValueError
            except ValueError:
                raise InputError(
                    f"{bim}, line {number}: expected chromosome, ID, centimorgans, position and "
                    f"two alleles, but found {line.strip()[:80]!r}. Correct the line."
                ) from None
            # R writes 100000 as 1e+05. PLINK 2 and bio2zarr take the second allele as REF.
            yield Variant(contig, int(float(position)), name, [second, first], {})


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
