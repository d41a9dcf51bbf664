"""The cells of a table, whatever file they came from."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import islice
from typing import Any

import pyarrow as pa

from gdcdist._errors import InputError
from gdcdist._phenotypes.header import Row, used_width

# A pyarrow array, chunked or not.
Column = Any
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
