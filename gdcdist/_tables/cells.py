"""The cells of a table, whatever file they came from."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc

from gdcdist._errors import InputError
from gdcdist._tables.header import Row, clean, used_width
from gdcdist._text import text_column
from gdcdist._typing import Array, Column

NumberedRows = Iterable[tuple[int, Row]]


@dataclass
class Cells:
    """Columns of text or numbers under their names, which can be empty or repeated."""

    header: list[str]
    columns: list[Column]
    # From the index of a row to its place in the user's terms, such as "line 12".
    place: Callable[[int], str]
    separator: str | None = None
    categorical: frozenset[str] = frozenset()


def tidy_text(values: Array | Column) -> Column:
    """Return IDs or labels as text, without the differences that cannot be seen."""
    column = pc.utf8_trim_whitespace(text_column(values))
    if pc.all(pc.string_is_ascii(column), min_count=0).as_py():
        return column
    cells = column.to_pylist()
    return pa.array([cell if cell.isascii() else clean(cell) for cell in cells], pa.string())


def ragged_row(source: str, place: str, row: Row, width: int) -> InputError:
    count = used_width(row) if len(row) > width else len(row)
    start = " ".join(row[:3])[:60]
    return InputError(
        f"{source}, {place}: the row that starts with {start!r} has {count} fields where "
        f"{width} are expected. Name every column, write NA for missing values, and put values "
        "that contain the separator in double quotes."
    )


def gather_rows(header: Row, rows: NumberedRows, source: str, unit: str) -> Cells:
    """Turn rows into columns, a batch at a time so that few Python strings are alive at once."""
    width = used_width(header)
    numbers: list[int] = []
    chunks: list[list[Column]] = [[] for _ in range(width)]
    rows = iter(rows)
    while batch := list(islice(rows, 10_000)):
        for number, row in batch:
            if not used_width(row) <= width <= len(row):
                raise ragged_row(source, f"{unit} {number}", row, width)
            numbers.append(number)
        transposed = zip(*(row for _, row in batch), strict=False)
        for column, values in zip(chunks, transposed, strict=False):
            column.append(pa.array(values, pa.string()))
    columns = [pa.chunked_array(column, pa.string()) for column in chunks]
    return Cells(list(header[:width]), columns, lambda index: f"{unit} {numbers[index]}")
