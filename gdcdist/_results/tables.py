"""Results as tables with one row per variant (or set), trait and b."""

import gzip
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import xarray as xr

from gdcdist._concurrency import in_order
from gdcdist._errors import InputError, StorageError
from gdcdist._results import formatting, tsv_cells
from gdcdist._results.layout import PROVENANCE, SCANS, SITES, Layout, provenance, with_absent_chunks
from gdcdist._results.outputs import (
    KIND_COLUMNS,
    RESIDUALS_COLUMN,
    SCAN_COLUMN,
    TRAIT_TYPE_COLUMN,
    WARNINGS_COLUMN,
    column_order,
)
from gdcdist._results.residuals import REPEATED_EVERY, shape_cells
from gdcdist._results.table_columns import P_VALUE, twin_of
from gdcdist._results.validity import table_cells
from gdcdist._storage.absences import Absences, note, recording
from gdcdist._storage.location import Location
from gdcdist._text import as_text, text_column
from gdcdist._typing import Array

TABLE_SUFFIXES = (".tsv", ".tsv.gz", ".parquet")
BATCH_ROWS = 65_536


def table_suffix(location: Location, allowed: tuple[str, ...] = TABLE_SUFFIXES) -> str:
    for suffix in allowed:
        if location.name.lower().endswith(suffix):
            return suffix
    raise InputError(
        f"Cannot tell the format of {location.name}. End it in {' or '.join(allowed)}."
    )


def write_table(blocks: Iterable[xr.Dataset], location: Location) -> None:
    """Stream computed blocks of a result into a table, which appears only when complete."""
    write_rows(table_rows(blocks), location)


def table_rows(blocks: Iterable[xr.Dataset]) -> Iterator[pa.RecordBatch]:
    batches = in_batches(_tables_of(blocks), BATCH_ROWS // 2)
    yield next(batches, _table_without_rows())
    yield from batches


def write_rows(batches: Iterable[pa.RecordBatch], location: Location) -> None:
    suffix = table_suffix(location)
    with staged_file(location) as scratch:
        if suffix == ".parquet":
            with recording() as absent:
                _write_parquet(iter(batches), scratch, absent)
            note(absent)
            return
        with open_tsv(scratch, suffix) as file:
            for chunk in tsv_chunks(batches):
                file.write(chunk)


def frame_rows(frame: Any) -> list[pa.RecordBatch]:
    """Make the rows of a small DataFrame, such as one of loci."""
    columns = {
        name: pa.array(values, None if values.dtype.kind in "if" else pa.string(), from_pandas=True)
        for name in frame
        for values in [frame[name].to_numpy()]
    }
    return [pa.record_batch(columns)]


def tsv_chunks(batches: Iterable[pa.RecordBatch]) -> Iterator[Any]:
    def lines(index: int, batch: pa.RecordBatch) -> list[Any]:
        header = [tsv_cells.tsv_header(batch.column_names)] if index == 0 else []
        return [*header, tsv_cells.tsv_lines(_tsv_columns(batch), "NA")]

    # One batch becomes text while the next is gathered.
    with ThreadPoolExecutor(1) as pool:
        futures = (pool.submit(lines, *numbered) for numbered in enumerate(batches))
        yield from chain.from_iterable(in_order(futures, 2))


@contextmanager
def staged_file(location: Location) -> Iterator[Path]:
    """Stage a file, and name the user's path, not the scratch one, if the disk fails."""
    try:
        with location.staged() as scratch:
            scratch.touch()
            yield scratch
    except OSError as error:
        if error.errno is None:
            raise
        raise StorageError(f"Could not write {location.name}: {error.strerror}.") from None


@contextmanager
def open_tsv(path: Path, suffix: str) -> Iterator[Any]:
    # Digits compress little better at higher levels. No name and no time keep files repeatable.
    with (
        path.open("wb") as raw,
        gzip.GzipFile("", "wb", 1, raw, 0) if suffix.endswith(".gz") else nullcontext(raw) as file,
    ):
        yield file


def _table_without_rows() -> pa.RecordBatch:
    return pa.record_batch(
        {name: pa.array([], pa.string()) for name in [*SITES["variants"], "trait", "b"]}
    )


def _tables_of(blocks: Iterable[xr.Dataset]) -> Iterator[pa.RecordBatch]:
    first_row = 0
    for block in blocks:
        yield from _tables(block, first_row)
        first_row += block.sizes[Layout.of(block).rows]


def _tables(block: xr.Dataset, first_row: int) -> Iterator[pa.RecordBatch]:
    layout = Layout.of(block)
    length, per_site = block.sizes[layout.rows], len(layout.traits) * len(layout.b)
    sites = formatting.site_columns(block, layout.rows)
    # Columns with a long text for each trait, which most rows only mark; and how often it is given.
    texts = {
        WARNINGS_COLUMN: (*table_cells(block, layout.traits), 2**62),
        RESIDUALS_COLUMN: (*shape_cells(provenance(block), layout.traits), REPEATED_EVERY),
    }
    outputs = _output_columns(
        block, layout, [n for n, text in texts.items() if set(text[1]) != {"."}]
    )
    traits = pa.array(layout.traits, pa.string())
    metadata = {name: block.attrs[name] for name in (PROVENANCE,) if name in block.attrs}
    step = max(1, BATCH_ROWS // per_site)
    for start in range(0, max(length, 1), step):
        stop = min(start + step, length)
        row, trait_and_b = np.divmod(np.arange(start * per_site, stop * per_site), per_site)
        columns = {
            name: column[start:stop] if per_site == 1 else column.take(row)
            for name, column in sites.items()
        }
        columns["trait"] = traits.take(trait_and_b // len(layout.b))
        columns["b"] = pa.array(np.array(layout.b)[trait_and_b % len(layout.b)], from_pandas=True)
        for name, values in outputs.items():
            if name in texts:
                in_full, marks, every = texts[name]
                cell = trait_and_b // len(layout.b) + len(marks) * ((first_row + row) % every == 0)
                columns[name] = pa.array(marks + in_full).take(cell)
                continue
            if isinstance(values, str):
                columns[name] = pa.repeat(values, len(row))
                continue
            flat = values[start:stop].ravel()
            is_text = flat.dtype.kind in "OSUT"
            columns[name] = text_column(flat) if is_text else pa.array(flat, from_pandas=True)
        yield pa.record_batch(columns, metadata=metadata)


def _output_columns(block: xr.Dataset, layout: Layout, texts: list[str]) -> dict[str, Array | str]:
    """Return values on (rows, traits, b), or the one word that all rows of a column hold."""
    prefixed = (str(name) for name in block.variables if str(name).startswith(layout.prefix))
    names = {name.removeprefix(layout.prefix) for name in prefixed}
    # A guess must not be written as if it were known.
    trait_type: Any = layout.stated_trait_type(block)
    if not trait_type and (scans := provenance(block).get("scans")):
        types = {t: s["settings"]["trait_type"] for s in scans for t in s["settings"]["traits"]}
        trait_type = layout.cube(
            xr.Variable(
                (layout.rows, "traits"),
                np.tile([types[t] for t in layout.traits], (block.sizes[layout.rows], 1)),
            )
        )
    is_stated = trait_type is not None
    kinds = {SCAN_COLUMN: SCANS[layout.rows], TRAIT_TYPE_COLUMN: trait_type} if is_stated else {}
    # Also without a warning, so that the tables of several chromosomes can be stacked.
    kinds |= dict.fromkeys([WARNINGS_COLUMN] * is_stated + texts, "")
    columns: dict[str, Array | str] = {}
    # A store does not keep the order of its variables, and a table's columns must not move.
    for name in dict.fromkeys([*column_order(), *sorted(names)]):
        if name in kinds:
            columns[name] = kinds[name]
        if name not in names:
            continue
        variable = block.variables[layout.prefix + name]
        further = [dim for dim in variable.dims if dim not in (layout.rows, "traits", "b")]
        values = layout.cube(variable, *further)
        labels = [
            as_text(block.variables[dim].values).tolist()
            if dim in block.variables
            else range(1, block.sizes[dim] + 1)
            for dim in further
        ]
        for index in np.ndindex(values.shape[3:]):
            ending = "".join(f"_{known[at]}" for known, at in zip(labels, index, strict=True))
            columns[name + ending] = values[(..., *index)]
    return columns


def in_batches(tables: Iterable[pa.RecordBatch], fewest_rows: int) -> Iterator[pa.RecordBatch]:
    """Join small batches, which would be slow to format and make poor Parquet row groups."""
    pending, rows = [], 0
    for table in tables:
        pending.append(table)
        rows += len(table)
        if rows >= fewest_rows:
            yield _joined(pending)
            pending, rows = [], 0
    if pending:
        yield _joined(pending)


def _joined(batches: list[pa.RecordBatch]) -> pa.RecordBatch:
    columns = zip(*(batch.columns for batch in batches), strict=True)
    return pa.record_batch(list(map(pa.concat_arrays, columns)), schema=batches[0].schema)


def _p_values(batch: pa.RecordBatch) -> Iterator[tuple[int, Array, Array]]:
    """Yield the place, values and logarithms of each p-value column that has a twin."""
    for index, name in enumerate(names := batch.schema.names):
        if P_VALUE in name and (twin := twin_of(name)) in names:
            p_value, neg_log10_p = (batch[n].to_numpy(zero_copy_only=False) for n in (name, twin))
            yield index, p_value, neg_log10_p


def _tsv_columns(batch: pa.RecordBatch) -> list[pa.Array]:
    named = dict(zip(batch.column_names, batch.columns, strict=True))
    columns = list(tsv_cells.marked_as_text(named).values())
    for index, p_value, neg_log10_p in _p_values(batch):
        columns[index] = tsv_cells.p_column(p_value, neg_log10_p)
    return columns


def without_zero_p_values(batch: pa.RecordBatch) -> pa.RecordBatch:
    columns = list(batch.columns)
    for index, p_value, _ in _p_values(batch):
        # A null would drop the strongest hits from every "p < threshold" filter.
        columns[index] = pa.array(np.maximum(p_value, formatting.SMALLEST_P), from_pandas=True)
    return pa.record_batch(columns, schema=batch.schema)


def _write_parquet(batches: Iterator[pa.RecordBatch], path: Path, absent: Absences) -> None:
    """``absent`` fills up while the batches are computed."""
    import pyarrow.parquet as pq

    first = next(batches)
    repeated = ["contig", "ref", "alt", "trait", "b", "status", "n", *KIND_COLUMNS, WARNINGS_COLUMN]
    with pq.ParquetWriter(path, first.schema, compression="zstd", use_dictionary=repeated) as file:
        for batch in chain([first], batches):
            file.write_batch(without_zero_p_values(batch))
        if absent:
            text = (first.schema.metadata or {}).get(b"gdc_provenance", b"{}").decode()
            file.add_key_value_metadata({"gdc_provenance": with_absent_chunks(text, absent)})
