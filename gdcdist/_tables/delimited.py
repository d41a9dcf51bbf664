"""Delimited text: pyarrow reads regular files, and the csv module those that it refuses."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from statistics import mode

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from gdcdist._errors import InputError
from gdcdist._tables.cells import Cells, gather_rows
from gdcdist._tables.header import Header, Row, find_header, is_comment, used_width
from gdcdist._typing import Column

_SEPARATORS = "\t;,| "
_ROWS_INSPECTED = 40
_MOST_COMMENTS = 5000


@dataclass(frozen=True)
class _Body:
    """The rows under the header."""

    source: str
    data: bytes
    separator: str
    header: Row
    lines_above: int

    def rows(self) -> Iterator[tuple[int, Row]]:
        """Yield the rows that are neither blank nor comments, with their line numbers."""
        lines = islice(io.BytesIO(self.data), self.lines_above, None)
        reader = csv.reader(
            map(bytes.decode, lines),
            delimiter=self.separator,
            skipinitialspace=self.separator != " ",
        )
        width, line = used_width(self.header), self.lines_above + 1
        try:
            for row in reader:
                last_line = self.lines_above + reader.line_num
                if last_line > line and self._swallows_rows(row):
                    raise csv.Error
                if used_width(row) and not (is_comment(row) and used_width(row) != width):
                    yield line, row
                line = last_line + 1
        except csv.Error:
            raise InputError(
                f"{self.source}, line {line}: a double quote is opened and not closed. "
                "Close it or remove it."
            ) from None

    def _swallows_rows(self, row: Row) -> bool:
        # A quoted note may run over several lines, but those do not look like rows.
        inner = (line for cell in row for line in cell.split("\n")[1:])
        return any(line.count(self.separator) >= used_width(self.header) - 1 for line in inner)

    def place(self, index: int) -> str:
        return f"line {next(islice(self.rows(), index, None))[0]}"


def read_delimited(data: bytes, source: str, id_column: str | None) -> Cells:
    """Split UTF-8 text into cells, finding its separator and its header."""
    lines = _first_lines(data)
    found: list[tuple[Header, str, Row]] = []
    for separator in _SEPARATORS:
        rows = [_split(line, separator) for line in lines]
        if header := find_header(rows, id_column):
            found.append((header, separator, rows[header.row]))
    if not found:
        raise InputError(
            f"{source} holds no table: it needs a header, a column of sample IDs and a column of "
            "values, separated by tabs, spaces, commas or semicolons."
        )
    header, separator, names = max(found, key=lambda f: (len(f[2]) > 1, f[0][:3]))
    return _read_body(_Body(source, data, separator, names, header.row + 1))


def read_headerless(data: bytes, source: str) -> Cells:
    """Split text at white space. The columns have empty names."""
    rows = (_split(line, " ") for line in _first_lines(data))
    width = next((len(row) for row in rows if row and not is_comment(row)), 0)
    if not width:
        raise InputError(f"{source} is empty.")
    cells = _read_body(_Body(source, data, " ", ["?"] * width, 0))
    return replace(cells, header=[""] * width)


def _first_lines(data: bytes) -> list[str]:
    lines: list[str] = []
    rows = 0
    for line in islice(io.BytesIO(data), _MOST_COMMENTS):
        lines.append(line.decode().rstrip("\n"))
        rows += bool(line.strip()) and not line.startswith(b"#")
        if rows == _ROWS_INSPECTED:
            break
    return lines


def _split(line: str, separator: str) -> Row:
    if separator == " ":
        line = " ".join(line.split())
        if line.startswith("# "):  # As NumPy writes a header; the mark is not a column.
            line = f"##{line[2:]}"
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]


def _read_body(body: _Body) -> Cells:
    columns = None
    # Single spaces come first: they are the quick case, and the only way to see empty cells.
    if body.separator != " " or (b"\t" not in body.data and _has_single_spaces(body)):
        columns = _read_regular(body)
    if columns is None and body.separator == " ":
        body = replace(body, data=_squeeze_spaces(body.data))
        columns = _read_regular(body)
    if columns is not None:
        return Cells(list(body.header[: len(columns)]), columns, body.place, body.separator)
    try:
        cells = gather_rows(body.header, body.rows(), body.source, "line")
    except InputError:
        # PLINK takes tabs and spaces alike, so files for it can mix them.
        if body.separator == "\t" and b"\t\t" not in body.data and b" " in body.data:
            with suppress(InputError):
                return _read_body(replace(body, separator=" "))
        raise
    return replace(cells, separator=body.separator)


def _has_single_spaces(body: _Body) -> bool:
    header = next(islice(io.BytesIO(body.data), max(body.lines_above - 1, 0), None))
    return b"  " not in header and not header.startswith(b" ") and body.lines_above > 0


def _squeeze_spaces(data: bytes) -> bytes:
    data = data.replace(b"\t", b" ")
    while b"  " in data:
        data = data.replace(b"  ", b" ")
    return data.replace(b"\n ", b"\n").replace(b" \n", b"\n").strip(b" ")


def _read_regular(body: _Body) -> list[Column] | None:
    """Return the same rows as `body.rows`, or None where that takes a closer look."""
    width = used_width(body.header)
    fields = mode([len(row) for _, row in islice(body.rows(), _ROWS_INSPECTED)] or [0])
    if fields < width or (fields > width and body.separator == " "):
        return None
    has_quotes = b'"' in body.data
    if has_quotes and body.separator != " " and re.search(rb'[\t;,|] +"', body.data):
        return None
    with suppress(pa.ArrowInvalid):
        columns = _parse(body, fields, has_quotes)
        overflows = any(pc.any(pc.not_equal(column, "")).as_py() for column in columns[width:])
        spans_lines = has_quotes and any(_any_contains(column, "\n") for column in columns)
        if not (overflows or spans_lines or _any_contains(columns[0], "#")):
            return _without_blank_rows(columns[:width])
    return None


def _parse(body: _Body, fields: int, has_quotes: bool) -> list[Column]:
    start = sum(map(len, islice(io.BytesIO(body.data), body.lines_above)))
    names = [str(index) for index in range(fields)]
    table = pyarrow.csv.read_csv(
        pa.py_buffer(body.data).slice(start),
        pyarrow.csv.ReadOptions(column_names=names, block_size=max(1 << 22, fields << 12)),
        pyarrow.csv.ParseOptions(delimiter=body.separator, newlines_in_values=has_quotes),
        pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()), check_utf8=False
        ),
    )
    return list(table.columns)


def _any_contains(column: Column, text: str) -> bool:
    return bool(pc.any(pc.match_substring(column, text)).as_py())


def _without_blank_rows(columns: list[Column]) -> list[Column]:
    blank = pa.scalar(True)
    for column in columns:
        blank = pc.and_(blank, pc.equal(pc.utf8_trim_whitespace(column), ""))
        if not pc.any(blank).as_py():
            return columns
    return [column.filter(pc.invert(blank)) for column in columns]
