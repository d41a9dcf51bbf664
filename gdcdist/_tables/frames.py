"""Tables that come with their cells already apart: DataFrames, Parquet and Excel files."""

import io
import warnings
from collections.abc import Iterator
from itertools import islice
from typing import Any

import pandas as pd
import pyarrow as pa

from gdcdist._errors import InputError, preview, suggest
from gdcdist._tables.cells import Cells, gather_rows
from gdcdist._tables.header import clean, find_header, find_id_column, is_comment, used_width
from gdcdist._text import text_of
from gdcdist._typing import Column

_ROWS_INSPECTED = 100


def read_frame(frame: Any, source: str, id_column: str | None) -> tuple[Cells, str | None]:
    """Return the cells of a DataFrame and its index, and the name of the ID column if known."""
    series = [(clean(name), values) for name, values in frame.items()]
    names = [name for name, _ in series]
    for level, name in enumerate(frame.index.names):
        if name is not None and clean(name) not in names:
            series.append((clean(name), frame.index.get_level_values(level)))
    id_name = find_id_column([name for name, _ in series], id_column, source)
    if id_name is None and frame.index.nlevels == 1:
        if frame.index.name is not None:
            id_name = clean(frame.index.name)
        elif frame.index.dtype.kind not in "iuf":  # Unnamed numbers may only count the rows.
            id_name = "sample_id"
            series.append((id_name, frame.index))
    cells = Cells(
        [name for name, _ in series],
        [_to_arrow(values) for _, values in series],
        lambda index: f"row {index + 1}",
        categorical=frozenset(n for n, v in series if isinstance(v.dtype, pd.CategoricalDtype)),
    )
    return cells, id_name


def _to_arrow(values: Any) -> Column:
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    if values.dtype.kind in "biuf" or isinstance(values.dtype, pd.StringDtype):
        array = pa.array(values, from_pandas=True)
        return array if values.dtype.kind in "biuf" else array.cast(pa.string()).fill_null("")
    pairs = zip(values, pd.isna(values), strict=True)
    return pa.array(["" if absent else text_of(value) for value, absent in pairs], pa.string())


def open_parquet(data: bytes, source: str) -> Any:
    """Return the DataFrame in a Parquet file."""
    try:
        return pd.read_parquet(io.BytesIO(data))
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{source} is a damaged Parquet file ({error}). Copy it again.") from None


def read_workbook(data: bytes, source: str, id_column: str | None, sheet: str | None) -> Cells:
    """Return the cells of the named sheet, or of the only one that has a column of sample IDs."""
    sheets = _open_sheets(data, source)
    if sheet is not None:
        if sheet not in sheets:
            raise InputError(f"{source} has no sheet {sheet!r}. {suggest(sheet, sheets)}")
        sheets = {sheet: sheets[sheet]}
    heads = {name: _pad(list(islice(_rows(s), _ROWS_INSPECTED))) for name, s in sheets.items()}
    headers = {name: h for name, rows in heads.items() if (h := find_header(rows, id_column))}
    names = [name for name, header in headers.items() if header.has_id] or list(headers)[:1]
    if not names:
        raise InputError(f"{source} holds no table with a header and sample IDs.")
    if len(names) > 1:
        raise InputError(
            f"{source} has tables on the sheets {preview(names)}. Choose one with sheet= (--sheet)."
        )
    start = headers[names[0]].row
    header = heads[names[0]][start]
    rows = (
        (number, row + [""] * (len(header) - len(row)))
        for number, row in islice(enumerate(_rows(sheets[names[0]]), 1), start + 1, None)
        if used_width(row) > is_comment(row)
    )
    return gather_rows(header, rows, source, "row")


def _open_sheets(data: bytes, source: str) -> dict[str, Any]:
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which are not read.
            workbook = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except Exception as error:  # Those of zipfile, the XML parser and openpyxl.
        raise InputError(
            f"{source} is neither an .xlsx workbook nor an archive of one file ({error}). "
            "Save the table as .xlsx or as delimited text."
        ) from None
    return {sheet.title: sheet for sheet in workbook.worksheets}


def _rows(sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # Some programs declare too small a range, which would cut rows off.
    for row in sheet.iter_rows(values_only=True):
        yield [text_of(value) for value in row]


def _pad(rows: list[list[str]]) -> list[list[str]]:
    width = max(map(len, rows), default=0)
    return [row + [""] * (width - len(row)) for row in rows]
