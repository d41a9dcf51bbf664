"""From a table that gdcdist wrote back to the layout of a scan's result."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from gdcdist._errors import InputError, preview
from gdcdist._results.formatting import TEXT_COLUMNS
from gdcdist._results.layout import PREFIXES, SITES
from gdcdist._results.outputs import COUNT, OUTPUTS
from gdcdist._results.tables import table_suffix
from gdcdist._storage.location import Location
from gdcdist._typing import Array

_DEPENDS_ON_B = [name for name, output in OUTPUTS.items() if "b" in output.dims]
# The outputs that take several columns, and the dimension that those run over.
_FLATTENED = {name: dim for name, output in OUTPUTS.items() for dim in output.dims if dim != "b"}
_KEYS = (*SITES["variants"], *SITES["windows"], "trait", "b")


def read_result_table(location: Location, outputs: Iterable[str] | None = None) -> xr.Dataset:
    """``outputs`` limits the columns that are read."""
    wanted = None if outputs is None else {*_KEYS, "neg_log10_p", *outputs}
    try:
        table = _load(location, table_suffix(location), wanted)
    except (pa.ArrowException, UnicodeError, OSError) as error:
        reason = str(error).splitlines()[0][:200]
        raise InputError(f"Cannot read {location.name} as a table of results: {reason}") from None
    rows = "windows" if "first_position" in table.column_names else "variants"
    if absent := [
        n for n in (*SITES[rows], "trait", "b", "neg_log10_p") if n not in table.column_names
    ]:
        raise InputError(
            f"{location.name} is not a table that gdcdist wrote: it lacks {preview(absent, 9)}."
        )
    if len(table) == 0:
        raise InputError(f"{location.name} has no rows.")
    traits, b = _axes(table, rows, location.name)
    cells = len(traits) * len(b)
    sites = table.select(list(SITES[rows]))
    results = xr.Dataset(
        _sites(sites.take(np.arange(0, len(table), cells)), rows), {"traits": traits}
    )
    results = _with_outputs(results, table, rows, b)
    if recorded := (table.schema.metadata or {}).get(b"gdc_provenance"):
        results.attrs["gdc_provenance"] = recorded.decode()
    return results


def _load(location: Location, suffix: str, wanted: set[str] | None) -> pa.Table:
    if location.info() is None:
        raise InputError(f"{location.name} does not exist.")
    source = location.path if location.is_local else pa.py_buffer(location.read())

    def needed(names: list[str]) -> list[str]:
        return [name for name in names if wanted is None or name in wanted]

    if suffix == ".parquet":
        import pyarrow.parquet as pq

        with pq.ParquetFile(pa.input_stream(source)) as file:
            return file.read(needed(file.schema_arrow.names))

    from pyarrow import csv

    compression = "gzip" if suffix.endswith(".gz") else None
    parsing = csv.ParseOptions(delimiter="\t", newlines_in_values=True)
    with csv.open_csv(pa.input_stream(source, compression), parse_options=parsing) as start:
        names = needed(start.schema.names)
    # Left to guess the types, Arrow would read the ID 0010 as a number.
    types = {name: pa.string() if name in TEXT_COLUMNS else pa.float64() for name in names}
    types |= {name: pa.type_for_alias(o.dtype) for name, o in OUTPUTS.items() if o.dtype != COUNT}
    types |= {name: pa.int64() for name in _KEYS if name not in (*TEXT_COLUMNS, "b")}
    options = csv.ConvertOptions(column_types=types, include_columns=names)
    return csv.read_csv(pa.input_stream(source, compression), None, parsing, options)


def _codes(column: pa.ChunkedArray) -> tuple[Array, Array]:
    levels = pc.unique(column)
    return pc.index_in(column, levels).to_numpy(), levels.to_numpy(zero_copy_only=False)


def _axes(table: pa.Table, rows: str, name: str) -> tuple[Array, Array]:
    (trait_codes, traits), (b_codes, b) = _codes(table["trait"]), _codes(table["b"])
    cells = len(traits) * len(b)
    first_of_site, cell = np.divmod(np.arange(len(table)), cells)
    sites = table.select(list(SITES[rows]))
    if cells > 1 and not (
        len(table) % cells == 0
        and np.array_equal(trait_codes * len(b) + b_codes, cell)
        and sites.equals(sites.take(first_of_site * cells))
    ):
        raise InputError(
            f"{name} does not have a row for each trait and b of each variant in turn. Use the "
            "table as it was written, or keep the rows of one trait and one b."
        )
    return traits, b


def _sites(table: pa.Table, rows: str) -> dict[str, Any]:
    codes, contigs = _codes(table["contig"])
    variables: dict[str, Any] = {"contig_id": ("contigs", contigs)}
    for column, name in SITES[rows].items():
        if column == "contig":
            variables[name] = (rows, codes)
        elif column == "alt":
            variables[name] = ((rows, "alleles"), _alleles(table["ref"], table["alt"]))
        elif column != "ref" and table[column].null_count < len(table):
            values = table[column] if column in TEXT_COLUMNS else table[column].fill_null(0)
            variables[name] = (rows, values.to_numpy())
    return variables


def _alleles(ref: pa.ChunkedArray, alt: pa.ChunkedArray) -> Array:
    # Few combinations occur, so each is split once.
    codes, levels = _codes(pc.binary_join_element_wise(ref, alt, ","))
    split = [level.split(",") for level in levels]
    width = max(map(len, split))
    alleles: Array = np.array([row + [""] * (width - len(row)) for row in split], object)[codes]
    return alleles


def _with_outputs(results: xr.Dataset, table: pa.Table, rows: str, b: Array) -> xr.Dataset:
    shape = (results.sizes[rows], results.sizes["traits"], len(b))
    columns: dict[str, list[Array]] = {}
    labels: dict[str, dict[str, None]] = {}
    for column in table.column_names:
        if column in _KEYS:
            continue
        name = column
        for output, dim in _FLATTENED.items():
            if column.startswith(f"{output}_"):
                name = output
                labels.setdefault(dim, {})[column.removeprefix(f"{output}_")] = None
        columns.setdefault(name, []).append(table[column].to_numpy().reshape(shape))
    for name, parts in columns.items():
        dims = (rows, "traits", "b", *([_FLATTENED[name]] if name in _FLATTENED else []))
        variable = xr.Variable(dims, np.stack(parts, axis=-1) if name in _FLATTENED else parts[0])
        if name not in _DEPENDS_ON_B or len(b) == 1:
            variable = variable.isel(b=0)
            variable.attrs = {"b": float(b[0])} if name in _DEPENDS_ON_B else {}
        results[PREFIXES[rows] + name] = variable
    if "models" in labels:
        results = results.assign_coords(models=list(labels["models"]))
    return results.assign_coords(b=b) if len(b) > 1 else results
