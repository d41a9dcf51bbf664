"""The .bim and .pvar files of PLINK: Arrow reads regular ones, and Python those that it refuses."""

import io
from collections.abc import Iterable, Iterator
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from itertools import takewhile
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from gdcdist._errors import InputError
from gdcdist._genotypes.formats.genotype_file import damaged
from gdcdist._genotypes.formats.sites import SCHEMA, Site, site_table
from gdcdist._storage.location import Location
from gdcdist._tables.content import Content, Text

_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"\x28\xb5\x2f\xfd": "zstd", b"BZh": "bz2"}
_NEEDED = ("CHROM", "POS", "ID", "REF", "ALT")
# PLINK 2 and bio2zarr take the second allele as REF. The centimorgans may be left out.
_BIM = ["CHROM", "ID", "CM", "POS", "ALT", "REF"]


class _Columns(NamedTuple):
    names: list[str]
    lines_above: int
    separator: str


def read_variants(path: Location) -> pa.Table:
    """Return the sites as `site_table` does."""
    try:
        with suppress(pa.ArrowInvalid), _open(path) as lines:
            return _read_regular(path, _find_columns(lines, path))
        text = Text(Content(path))
        columns = _find_columns(map(bytes.decode, text.lines()), path)
        return site_table(_read_lines(map(bytes.decode, text.lines()), columns, path))
    except OSError as error:
        if error.errno is not None:
            raise
        raise damaged(path, error) from None


def _stream(path: Location) -> pa.NativeFile:
    start = path.read("", 0, 4 if path.is_local else None) or b""
    compression = next(
        (name for magic, name in _COMPRESSIONS.items() if start.startswith(magic)), None
    )
    return pa.input_stream(path.path if path.is_local else pa.py_buffer(start), compression)


def _open(path: Location) -> IO[str]:
    return io.TextIOWrapper(_stream(path), encoding="utf-8-sig", errors="replace")


def _find_columns(lines: Iterable[str], path: Location) -> _Columns:
    for number, line in enumerate(lines):
        separator = "\t" if "\t" in line else " "
        if line.startswith("#CHROM"):
            names = line[1:].split()
            if absent := [name for name in _NEEDED if name not in names]:
                raise InputError(f"The header of {path} lacks {' and '.join(absent)}.")
            return _Columns(names, number + 1, separator)
        if line.strip() and not line.startswith("#"):
            has_centimorgans = len(line.split()) != len(_NEEDED)
            return _Columns([n for n in _BIM if has_centimorgans or n != "CM"], number, separator)
    return _Columns(_BIM, 0, "\t")


def _read_regular(path: Location, columns: _Columns) -> pa.Table:
    """Raises ArrowInvalid for whatever takes a closer look."""
    types = {name: pa.string() for name in (*_NEEDED, "FILTER") if name in columns.names}
    with _stream(path) as stream:
        table = pyarrow.csv.open_csv(
            stream,
            pyarrow.csv.ReadOptions(column_names=columns.names, skip_rows=columns.lines_above),
            pyarrow.csv.ParseOptions(delimiter=columns.separator, quote_char=False),
            pyarrow.csv.ConvertOptions(column_types=types, include_columns=list(types)),
        ).read_all()
    is_odd = any(pc.any(pc.starts_with(table["CHROM"], mark)).as_py() for mark in '#"')
    is_odd = is_odd or pc.any(pc.starts_with(table["REF"], '"')).as_py()
    if is_odd or not all(_are_words(table[name]) for name in types):
        raise pa.ArrowInvalid
    alleles = pc.binary_join_element_wise(table["REF"], table["ALT"], ",")
    alleles = pc.if_else(pc.equal(table["ALT"], "."), table["REF"], alleles)
    filters = table["FILTER"] if "FILTER" in types else pa.repeat(".", len(table))
    values = [table["CHROM"], table["POS"], table["ID"], pc.split_pattern(alleles, ","), filters]
    return pa.table(values, names=SCHEMA.names).cast(SCHEMA)


def _are_words(column: pa.ChunkedArray) -> bool:
    lengths = np.asarray(pc.binary_length(pc.ascii_trim_whitespace(column)))
    return bool(lengths.all() and (lengths == np.asarray(pc.binary_length(column))).all())


def _read_lines(lines: Iterable[str], columns: _Columns, path: Location) -> Iterator[Site]:
    # INFO may hold spaces, and is not needed. PLINK ignores what follows the last column.
    names = list(takewhile(lambda name: name != "INFO", columns.names))
    for number, line in enumerate(lines, 1):
        if not line.strip() or line.startswith("#"):
            continue
        try:
            # R writes text in quotes, unless it is told not to.
            words = (word.strip('"') for word in line.split()[: len(names)])
            fields = dict(zip(names, words, strict="INFO" not in columns.names))
            position = Decimal(fields["POS"])  # R writes 100000 as 1e+05.
            if position != int(position) or abs(position) >= 2**62:
                raise ValueError
            # An ID with a space would shift the centimorgans to POS, and the position to ALT.
            if (
                len(line.split()) > len(names)
                and fields["ALT"].isdecimal()
                and len(fields["ALT"]) > 1
            ):
                raise ValueError
            alleles = [fields["REF"], *([] if fields["ALT"] == "." else fields["ALT"].split(","))]
        except (ValueError, KeyError, InvalidOperation, OverflowError):
            raise InputError(
                f"{path}, line {number}: expected {' '.join(names)}, but found "
                f"{line.strip()[:80]!r}. Correct the line."
            ) from None
        yield Site(fields["CHROM"], int(position), fields["ID"], alleles, fields.get("FILTER", "."))
