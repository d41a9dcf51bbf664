"""Delimited text: pyarrow reads regular files, and the csv module those that it refuses."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice
from statistics import mode

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from gdcdist._errors import InputError
from gdcdist._tables.cells import HEAD_ROWS, Cells, NumberedRows, gather_rows
from gdcdist._tables.content import Text
from gdcdist._tables.header import Layout, LayoutFinder, Row, is_comment, used_width
from gdcdist._tables.numbers import contains
from gdcdist._typing import Column

_SEPARATORS = "\t;,| "
_ROWS_INSPECTED = 200
_MOST_COMMENTS = 5000


@dataclass(frozen=True)
class _Body:
    """The rows under the header."""

    text: Text
    separator: str
    width: int
    lines_above: int
    # Whether any run of spaces and tabs is one separator.
    is_squeezed: bool = False
    ignores_extra: bool = False

    def blocks(self) -> Iterator[bytes]:
        left = self.lines_above
        for block in self.text.blocks():
            above = [len(line) for line in islice(io.BytesIO(block), left)]
            left -= len(above)
            if rest := block[sum(above) :]:
                yield _squeeze_spaces(rest) if self.is_squeezed else rest

    def rows(self) -> Iterator[tuple[int, Row]]:
        """Yield the rows that are neither blank nor comments, with their line numbers."""
        lines = chain.from_iterable(map(io.BytesIO, self.blocks()))
        reader = csv.reader(
            map(bytes.decode, lines),
            delimiter=self.separator,
            skipinitialspace=self.separator != " ",
        )
        width, line = self.width, self.lines_above + 1
        try:
            for row in reader:
                last_line = self.lines_above + reader.line_num
                if last_line > line and self._swallows_rows(row):
                    raise csv.Error
                if used_width(row) and not (is_comment(row) and used_width(row) != width):
                    yield line, row[:width] if self.ignores_extra else row
                line = last_line + 1
        except csv.Error:
            raise InputError(
                f"{self.text.name}, line {line}: a double quote is opened and not closed. "
                "Close it or remove it."
            ) from None

    def _swallows_rows(self, row: Row) -> bool:
        # A quoted note may run over several lines, but those do not look like rows.
        inner = (line for cell in row for line in cell.split("\n")[1:])
        return any(line.count(self.separator) >= self.width - 1 for line in inner)

    def place(self, index: int) -> str:
        return f"line {next(islice(self.rows(), index, None))[0]}"

    def head(self) -> list[Column]:
        rows = [row for _, row in islice(self.rows(), HEAD_ROWS) if len(row) >= self.width]
        return [pa.array([row[at] for row in rows], pa.string()) for at in range(self.width)]


def read_delimited(
    text: Text, find_layout: LayoutFinder, single_spaces: bool, ignores_extra: bool
) -> Cells | None:
    """Split text into cells, finding its separator and its header.

    With `single_spaces`, two spaces in a row enclose an empty cell, and never line up columns.
    """
    lines, split = _first_lines(text), partial(_split, single_spaces=single_spaces)
    layouts = {mark: find_layout([split(line, mark) for line in lines]) for mark in _SEPARATORS}
    found = [(layout, mark) for mark, layout in layouts.items() if layout]
    best = max(found, key=lambda pair: pair[0].rank, default=None)
    return best and _cells(text, *best, single_spaces, ignores_extra)


def read_headerless(text: Text) -> Cells:
    """Split text at white space. The columns have empty names."""
    rows = (_split(line, " ") for line in _first_lines(text))
    width = next((len(row) for row in rows if row and not is_comment(row)), 0)
    if not width:
        raise InputError(f"{text.name} is empty.")
    return _cells(text, Layout((), [""] * width, 0), " ")


def _cells(
    text: Text,
    layout: Layout,
    separator: str,
    single_spaces: bool = False,
    ignores_extra: bool = False,
) -> Cells:
    body = _Body(text, separator, len(layout.names), layout.first_row, ignores_extra=ignores_extra)
    # Single spaces come first: they are the quick case, and the only way to see empty cells.
    has_header = any(layout.names) and layout.first_row
    if separator == " " and not single_spaces and not (has_header and _has_single_spaces(body)):
        body = replace(body, is_squeezed=True)
    if text.is_short:
        body, columns = _read_body(body, range(body.width))
        return Cells.of(layout.names, columns, place=body.place, separator=body.separator)

    def read(wanted: Sequence[int]) -> list[Column]:
        nonlocal body
        body, columns = _read_body(body, wanted)
        return columns

    return Cells(list(layout.names), read, lambda: body.head(), lambda i: body.place(i), separator)


def _first_lines(text: Text) -> list[str]:
    lines: list[str] = []
    rows = 0
    for line in islice(text.lines(), _MOST_COMMENTS):
        lines.append(line.decode().rstrip("\n"))
        rows += bool(line.strip()) and not line.startswith(b"#")
        if rows == _ROWS_INSPECTED:
            break
    return lines


def _split(line: str, separator: str, single_spaces: bool = False) -> Row:
    if separator == " " and not single_spaces:
        line = " ".join(line.split())
        if line.startswith("# "):  # As NumPy writes a header; the mark is not a column.
            line = f"##{line[2:]}"
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=separator != " "))
    except csv.Error:
        return [line]


def _read_body(body: _Body, wanted: Sequence[int]) -> tuple[_Body, list[Column]]:
    """Return some columns, and the way of splitting that gave them."""
    if (columns := _read_regular(body, wanted)) is not None:
        return body, columns
    squeezed = replace(body, separator=" ", is_squeezed=True)
    if body.separator == " " and not body.is_squeezed:
        return _read_body(squeezed, wanted)
    try:
        rows = _refuse_lost_separators(body)
        return body, gather_rows(rows, body.width, wanted, body.text.name, "line")
    except InputError:
        # PLINK takes tabs and spaces alike, so files for it can mix them.
        if body.separator == "\t" and not any(b"\t\t" in block for block in body.blocks()):
            with suppress(InputError):
                return _read_body(squeezed, wanted)
        raise


def _refuse_lost_separators(body: _Body) -> NumberedRows:
    """Where rows end in a separator, one that lost another seems only to lack its last value."""
    counts: Counter[int] = Counter()
    first_lines: dict[int, int] = {}
    for line, row in body.rows():
        fields = 0 if row[-1].strip() else len(row)
        counts[fields] += 1
        first_lines.setdefault(fields, line)
        yield line, row
    others = counts.pop(0, 0)
    if len(counts) > 1 and counts[max(counts)] > others:
        fewest, most = min(counts), max(counts)
        raise InputError(
            f"{body.text.name}, line {first_lines[fewest]}: the row has {fewest - 1} fields before "
            f"its last separator, and line {first_lines[most]} has {most - 1}, so values may stand "
            "under the wrong names. Give every row the same fields, with NA for missing values."
        )


def _has_single_spaces(body: _Body) -> bool:
    header = next(islice(body.text.lines(), body.lines_above - 1, None))
    return b"  " not in header and b"\t" not in header and not header.startswith(b" ")


def _squeeze_spaces(data: bytes) -> bytes:
    data = data.replace(b"\t", b" ")
    while b"  " in data:
        data = data.replace(b"  ", b" ")
    return data.replace(b"\n ", b"\n").replace(b" \n", b"\n").strip(b" ")


def _read_regular(body: _Body, wanted: Sequence[int]) -> list[Column] | None:
    """Return the same rows as `body.rows`, or None where that takes a closer look."""
    fields = mode([len(row) for _, row in islice(body.rows(), _ROWS_INSPECTED)] or [0])
    if fields < body.width or (fields > body.width and body.separator == " "):
        return None
    chunks: list[list[Column]] = [[] for _ in wanted]
    for block in body.blocks():
        if (columns := _read_block(block, body, fields)) is None:
            return None
        for gathered, index in zip(chunks, wanted, strict=True):
            gathered += columns[index].chunks
    return [pa.chunked_array(gathered, pa.string()) for gathered in chunks]


def _read_block(block: bytes, body: _Body, fields: int) -> list[Column] | None:
    has_quotes = b'"' in block
    if body.separator == " " and b"\t" in block:
        return None
    if has_quotes and body.separator != " " and re.search(rb'[\t;,|] +"', block):
        return None
    with suppress(pa.ArrowInvalid):
        columns = _parse(block, body.separator, fields, has_quotes)
        overflows = any(pc.any(pc.not_equal(extra, "")).as_py() for extra in columns[body.width :])
        spans_lines = has_quotes and any(contains(column, "\n").any() for column in columns)
        if not (overflows or spans_lines or contains(columns[0], "#").any()):
            return without_blank_rows(columns[: body.width])
    return None


def _parse(block: bytes, separator: str, fields: int, has_quotes: bool) -> list[Column]:
    names = [str(index) for index in range(fields)]
    table = pyarrow.csv.read_csv(
        pa.py_buffer(block),
        pyarrow.csv.ReadOptions(column_names=names, block_size=max(1 << 22, fields << 12)),
        pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=has_quotes),
        pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()), check_utf8=False
        ),
    )
    return list(table.columns)


def without_blank_rows(columns: list[Column]) -> list[Column]:
    blank = pa.scalar(True)
    for column in columns:
        text = column.cast(pa.string()).fill_null("")
        blank = pc.and_(blank, pc.equal(pc.utf8_trim_whitespace(text), ""))
        if not pc.any(blank).as_py():
            return columns
    return [column.filter(pc.invert(blank)) for column in columns]
