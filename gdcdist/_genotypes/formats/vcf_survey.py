"""A first pass through a VCF or BCF file, which reads the sites and checks the shape of each line.

htslib accepts some broken lines in part and crashes on others, and does not say which line it was.
"""

import logging
import os
import re
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa

from gdcdist._errors import warn
from gdcdist._genotypes.formats.genotype_file import damaged
from gdcdist._genotypes.formats.sites import Site, site_table
from gdcdist._genotypes.formats.vcf_text import (
    BGZF_END,
    FIXED_COLUMNS,
    UNPACKING_ERRORS,
    is_bgzf,
    open_unpacked,
    simple_calls,
)
from gdcdist._typing import Array, Arrays

logger = logging.getLogger("gdcdist")

# A record's number in the file, its site and its FORMAT keys, with SIMPLE for a simple line.
Records = Iterator[tuple[int, Site, Sequence[str]]]
# No key can hold a colon.
SIMPLE = ":simple"
# A line with calls such as |0|1, as VCF 4.4 allows.
PREFIXED = ":prefixed"
WITH_PHASE = ":phased"


@dataclass(frozen=True, eq=False)
class Lines:
    """Where each variant is: its line, or in a BCF file its record, counted from 1."""

    numbers: Array
    # Lines above the first record; none in a BCF file.
    header: int

    def records_through(self, row: int) -> int:
        return int(self.numbers[row]) - self.header

    def place(self, row: int) -> str:
        return f"{'line' if self.header else 'record'} {self.numbers[row]:,}"


def check_end(path: Path) -> None:
    """Refuse a BGZF file cut between two blocks, about which htslib only warns."""
    with path.open("rb") as file:
        start = file.read(len(BGZF_END))
        file.seek(-len(start), os.SEEK_END)
        if is_bgzf(start) and file.read() != BGZF_END:
            raise damaged(path, "it is truncated, for it lacks the end-of-file block")


def survey(path: Path, reader: Any, keys: Sequence[str]) -> tuple[pa.Table, Arrays, Lines]:
    """Return the sites, which of them have each FORMAT key, and their places."""
    logger.info(f"Reading the variants of {path}.")
    numbers, flags = array("q"), bytearray()

    def noted(records: Records) -> Iterator[Site]:
        for number, site, present in records:
            numbers.append(number)
            flags.extend(key in present for key in keys)
            yield site

    try:
        with open_unpacked(path) as file:
            is_binary = file.read(3) == b"BCF"
            header = 0 if is_binary else _skip_header(file)
            n_samples = len(reader.samples)
            records = (
                _binary_records(path, reader)
                if is_binary
                else _text_records(path, file, header, n_samples)
            )
            sites = site_table(noted(records))
    except UNPACKING_ERRORS as error:
        raise damaged(path, error) from None
    has_key = np.frombuffer(flags, bool).reshape(-1, len(keys)).T
    return sites, dict(zip(keys, has_key, strict=True)), Lines(np.array(numbers), header)


def _skip_header(file: IO[bytes]) -> int:
    return next(number for number, line in enumerate(file, 1) if line.startswith(b"#CHROM"))


def _text_records(path: Path, file: IO[bytes], header: int, n_samples: int) -> Records:
    for number, line in enumerate(file, header + 1):
        if line.isspace():
            continue
        *fixed, calls = line.split(b"\t", FIXED_COLUMNS)
        is_simple = fixed[FIXED_COLUMNS - 1 :] == [b"GT"]
        if is_simple:
            n_alleles = 1 if fixed[4] == b"." else 2 + fixed[4].count(b",")
            is_simple = simple_calls(calls, n_samples, n_alleles) is not None
        n_fields = len(fixed) + (n_samples if is_simple else 1 + calls.rstrip().count(b"\t"))
        if n_samples and n_fields != FIXED_COLUMNS + n_samples:
            problem = f"has {n_fields:,} fields, and the header {FIXED_COLUMNS + n_samples:,}"
            raise damaged(path, f"line {number:,} {problem}")
        if not n_samples:
            return
        contig, position, name, ref, alt, _, failed, _, keys = (
            f.decode(errors="replace") for f in fixed
        )
        if not line.endswith(b"\n"):
            _check_unended_line(path, number, keys, calls)
        if not (contig and position.isdecimal() and int(position) < 2**62):
            raise damaged(path, f"line {number:,} has the place {contig!r}:{position!r}")
        alleles = [ref] if alt == "." else [ref, *alt.split(",")]
        present = [keys, SIMPLE] if is_simple else keys.split(":")
        if not is_simple and (b"\t|" in line or b"\t/" in line):
            present.append(PREFIXED)
        present += [WITH_PHASE] * (b"|" in calls)
        yield number, Site(contig, int(position), name or ".", alleles, failed or "."), present


def _check_unended_line(path: Path, number: int, keys: str, calls: bytes) -> None:
    """Editors leave a whole last line without its end. Then the last sample is like some other."""
    *others, last = calls.replace(b"|", b"/").split(b"\t")
    shape, *shapes = (re.sub(rb"[^/:,]+", b"0", field) for field in (last, *others))
    is_odd = bool(others) and (
        shape not in shapes
        or (len({*map(len, others)}) == 1 < len(others) and len(last) < len(others[0]))
    )
    if last[-1:] in b"/:," or (is_odd and last != b"./." and (keys, shape) != ("GT", b"0/0")):
        raise damaged(path, f"line {number:,} seems cut short. If it is whole, give it a line end")
    if keys != "GT":
        warn(f"Line {number:,} of {path} has no line end. If the file was cut, copy it again.")


def _binary_records(path: Path, reader: Any) -> Records:
    number, has_phase = 0, False
    try:
        for number, record in enumerate(reader, 1):
            alleles, failed = [record.REF, *record.ALT], ";".join(record.FILTERS) or "."
            site = Site(record.CHROM, record.POS, record.ID or ".", alleles, failed)
            # htslib calls a haploid sample phased.
            calls = (
                record.genotype.array()
                if "GT" in record.FORMAT and not has_phase
                else np.zeros((0, 3))
            )
            has_phase |= calls.shape[1] > 2 and bool(calls[calls[:, 1] >= 0, -1].any())
            yield number, site, [*record.FORMAT, *[WITH_PHASE] * has_phase]
    except Exception as error:  # cyvcf2 raises the base class.
        raise damaged(path, f"record {number + 1:,} is malformed or cut short ({error})") from None
