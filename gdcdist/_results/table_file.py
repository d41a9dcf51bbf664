"""From a file of results to columns of text and numbers, whichever program saved it last.

What gdcdist writes, a TSV or Parquet file, is parsed straight into numbers, since it can have
millions of rows. Any other table goes through the reader of users' tables in `_tables`.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from gdcdist._errors import InputError, warn
from gdcdist._results import released_guesses, tsv_cells
from gdcdist._results.formatting import TEXT_COLUMNS
from gdcdist._results.outputs import GENOTYPE_COUNTS, NEG_LOG10_P, SCAN_COLUMN
from gdcdist._results.table_columns import P_VALUE, is_known, is_whole, tidy_names, twin_of
from gdcdist._results.tables import in_batches
from gdcdist._storage.location import Location
from gdcdist._storage.ranges import RangedFile
from gdcdist._tables.cells import without_zero_decimals
from gdcdist._tables.delimited import without_blank_rows
from gdcdist._tables.header import Layout, Row, body_rows
from gdcdist._tables.numbers import BadCellError, matches, parse_numbers
from gdcdist._tables.table import read_cells
from gdcdist._text import text_column
from gdcdist._typing import Column

IsWanted = Callable[[str], bool]
_HEAD_BYTES = _STREAMED_ROWS = 2**16


def read_columns(location: Location, is_wanted: IsWanted) -> pa.Table:
    """Return the wanted columns. Those of numbers can still be text."""
    if location.info() is None:
        raise InputError(f"{location.name} does not exist.")
    source = location.path if location.is_local else pa.py_buffer(location.read())
    with pa.input_stream(source, None) as stream:
        start = stream.read(4)
    if start == b"PAR1":
        return _read_parquet(source, is_wanted, location.name)

    def opened() -> Any:
        return pa.input_stream(source, "gzip" if start.startswith(b"\x1f\x8b") else None)

    columns = None
    with suppress(pa.ArrowInvalid, UnicodeError):
        columns = _read_as_written(opened, is_wanted, location.name)
    columns = columns or _read_resaved(location, is_wanted)
    if marked := [name for name, column in columns.items() if tsv_cells.has_marks(column)]:
        with opened() as stream:
            if SCAN_COLUMN in columns or not released_guesses.predates_marks(stream.read()):
                columns |= {name: tsv_cells.unmarked(columns[name]) for name in marked}
    return pa.table(columns)


def _read_parquet(source: Any, is_wanted: IsWanted, file_name: str) -> pa.Table:
    import pyarrow.parquet as pq

    with pq.ParquetFile(pa.input_stream(source, None)) as file:
        stored = file.schema_arrow.names
        chosen = _chosen(tidy_names(stored), is_wanted, file_name)
        table = file.read([stored[at] for at in chosen.values()])
    columns = {
        name: column if is_number and name not in TEXT_COLUMNS else text_column(column)
        for name, column in zip(chosen, table.columns, strict=True)
        for is_number in [pa.types.is_integer(column.type) or pa.types.is_floating(column.type)]
    }
    return pa.table(columns, metadata=table.schema.metadata)


def _read_as_written(
    opened: Callable[[], Any], is_wanted: IsWanted, file_name: str
) -> dict[str, Column]:
    """Raise ArrowInvalid unless the file is a TSV like ours."""
    names, options = _options_as_written(opened, is_wanted, file_name)
    with opened() as stream:
        table = pyarrow.csv.read_csv(stream, *options)
    return dict(zip(names, without_blank_rows(table.columns), strict=True))


def _options_as_written(
    opened: Callable[[], Any], is_wanted: IsWanted, file_name: str
) -> tuple[list[str], list[Any]]:
    with opened() as stream:
        line, ended, _ = stream.read(_HEAD_BYTES).partition(b"\n")
    names = tidy_names(line.decode("utf-8-sig").split("\t"))
    if not ended or NEG_LOG10_P not in names or b'"' in line or b"\r" in line[:-1]:
        raise pa.ArrowInvalid

    def type_of(column: str) -> Any:
        # Without its logarithm beside it, a p-value's text can say more than a float holds.
        is_alone = twin_of(column) not in (None, *names)
        if column in TEXT_COLUMNS or not is_known(column) or is_alone:
            return pa.string()
        return pa.int64() if is_whole(column) else pa.float64()

    chosen = _chosen(names, is_wanted, file_name)
    types = {str(at): type_of(column) for column, at in chosen.items()}
    return list(chosen), [
        pyarrow.csv.ReadOptions(column_names=list(map(str, range(len(names)))), skip_rows=1),
        pyarrow.csv.ParseOptions(delimiter="\t", newlines_in_values=True),
        pyarrow.csv.ConvertOptions(column_types=types, include_columns=list(types)),
    ]


def stream_columns(location: Location, is_wanted: IsWanted) -> Iterator[pa.Table]:
    """Go through a table in bounded memory. Raise ArrowInvalid unless gdcdist's form is kept."""
    import pyarrow.parquet as pq

    def opened() -> Any:
        source = location.path if location.is_local else RangedFile(location)
        return pa.input_stream(source, "gzip" if start.startswith(b"\x1f\x8b") else None)

    if (start := location.read("", 0, 4) or b"") == b"PAR1":
        with pq.ParquetFile(location.path if location.is_local else RangedFile(location)) as file:
            for batch in file.iter_batches(
                _STREAMED_ROWS, columns=list(filter(is_wanted, file.schema_arrow.names))
            ):
                if any(
                    (f.name in TEXT_COLUMNS) != pa.types.is_string(f.type) for f in batch.schema
                ):
                    raise pa.ArrowInvalid
                yield pa.table(batch)
        return
    if not start:
        raise pa.ArrowInvalid
    names, options = _options_as_written(opened, is_wanted, location.name)
    with opened() as stream:
        for batch in in_batches(pyarrow.csv.open_csv(stream, *options), _STREAMED_ROWS):
            columns = pa.table(batch).columns
            unmarked = [tsv_cells.unmarked(c) if tsv_cells.has_marks(c) else c for c in columns]
            yield pa.table(without_blank_rows(unmarked), names)


def _read_resaved(location: Location, is_wanted: IsWanted) -> dict[str, Column]:
    if (cells := read_cells(location, _find_layout, single_spaces=True)) is None:
        raise InputError(
            f"{location.name} is not a table of results: no header names a column {P_VALUE} or "
            f"{NEG_LOG10_P}."
        )
    chosen = _chosen(cells.header, is_wanted, location.name)
    texts = (pc.utf8_trim(column, " ") for column in cells.columns(list(chosen.values())))
    return {
        name: without_zero_decimals(text) if name == "contig" else text
        for name, text in zip(chosen, texts, strict=True)
    }


def _find_layout(rows: Sequence[Row]) -> Layout | None:
    """The header names a p-value. A title can do so too, but it names fewer of our columns."""
    found = []
    for at, names in enumerate(map(tidy_names, rows)):
        if P_VALUE in names or NEG_LOG10_P in names:
            below = [rows[index] for index in body_rows(rows) if index > at]
            # R writes no heading above its row names. Other programs end rows in a separator.
            if {len(row) for row in below} == {len(names) + 1} and any(r[-1] for r in below):
                names = ["", *names]
            fits = all(len(row) == len(names) for row in below)
            found.append(Layout((sum(map(is_known, names)), fits, -at), names, at + 1))
    return max(found, default=None)


def _chosen(names: list[str], is_wanted: IsWanted, source: str) -> dict[str, int]:
    """Return where each wanted column is. Those without a name number the rows."""
    chosen: dict[str, int] = {}
    for at, name in enumerate(names):
        if name in chosen and is_known(name):
            raise InputError(f"{source} has two columns called {name!r}. Rename or remove one.")
        if name and not name.startswith(("Unnamed: ", "__index_level_")) and is_wanted(name):
            chosen.setdefault(name, at)
    return chosen


def with_numbers(table: pa.Table, source: str) -> pa.Table:
    """Convert the columns that hold numbers, and give each p-value both of its forms."""
    columns = dict(zip(table.column_names, table.columns, strict=True))
    texts = {name: column for name, column in columns.items() if pa.types.is_string(column.type)}
    # A p-value has no thousands, so its comma is a decimal mark.
    has_commas = any(
        matches(text, r"^\s*\d*,\d+([eE][-+]?\d+)?\s*$").any()
        for name, text in texts.items()
        if twin_of(name)
    )
    for name in (name for name in table.column_names if name not in TEXT_COLUMNS):
        if name in texts:
            columns[name] = _numbers(name, texts[name], has_commas, source)
        if is_whole(name):
            try:
                columns[name] = columns[name].cast(pa.int64())
            except pa.ArrowInvalid:
                raise InputError(f"{source}: the column {name} must hold whole numbers.") from None
        elif name == "b":
            _check_range(name, columns[name], 4, source)
        elif twin := twin_of(name):
            _check_range(name, columns[name], 1 if P_VALUE in name else np.inf, source)
            if twin not in columns and P_VALUE in name:
                columns[twin] = _logarithms(columns[name], texts.get(name), name, source)
            elif twin not in columns:
                columns[twin] = pc.power(10.0, pc.negate(columns[name].cast(pa.float64())))
    return pa.table(columns, metadata=table.schema.metadata)


def _numbers(name: str, text: Column, has_commas: bool, source: str) -> Column:
    """A column that the user added stays text unless it holds numbers; 007 is a code."""
    if not is_known(name) and matches(text, r"^0\d").any():
        return text
    # Beside decimal commas, 1.234 is a thousand only in a column of counts or places.
    mark: str | None = "."
    if has_commas and (is_whole(name) or name in GENOTYPE_COUNTS):
        mark = ","
    elif has_commas and matches(text, ",").any():
        mark = None
    try:
        numbers = parse_numbers(text, mark, lambda: has_commas, allow_words=False)
    except BadCellError as error:
        if not is_known(name):
            return text
        cell = text[error.row].as_py()
        raise InputError(f"{source}: {cell!r} in the column {name} is not a number.") from None
    return pa.array(numbers, from_pandas=True)


def _check_range(name: str, column: Column, most: float, source: str) -> None:
    low, high = (pc.min_max(column)[end].as_py() or 0 for end in ("min", "max"))
    if low < -1e-9 or high > most + 1e-9:
        odd = low if low < 0 else high
        raise InputError(f"{source}: the column {name} holds {odd:g}, which no test can give.")


def _logarithms(p_values: Column, text: Column | None, name: str, source: str) -> Column:
    values = np.asarray(p_values.cast(pa.float64()))
    with np.errstate(divide="ignore"):
        neg_log10_p = 0 - np.log10(values)
    if text is not None:  # It can hold a p-value that a float cannot.
        for row in np.flatnonzero(values < 1e-300).tolist():
            digits = text[row].as_py().replace(",", ".").replace("\N{MINUS SIGN}", "-")
            neg_log10_p[row] = -float(Decimal(digits).log10())
    if zeros := np.isinf(neg_log10_p).sum():
        warn(
            f"{source} has {zeros:,} values of {name} that were rounded to 0, so their order is "
            f"lost. Keep the column {twin_of(name)}."
        )
    return pa.array(neg_log10_p, from_pandas=True)
