"""From a table of results, edited or not, back to the layout of a scan's result."""

import json
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from gdcdist._choices import TRAIT_TYPES
from gdcdist._errors import InputError
from gdcdist._results import released_guesses
from gdcdist._results.formatting import TEXT_COLUMNS
from gdcdist._results.layout import PREFIXES, PROVENANCE, SCANS, SITES
from gdcdist._results.outputs import (
    COUNT,
    KIND_COLUMNS,
    NEG_LOG10_P,
    OUTPUTS,
    RESIDUALS_COLUMN,
    WARNINGS_COLUMN,
)
from gdcdist._results.residuals import shapes_of_table
from gdcdist._results.table_columns import KEYS, P_VALUE, further_dim, output_of, twin_of
from gdcdist._results.table_file import read_columns, with_numbers
from gdcdist._results.table_rows import Grid, arrange
from gdcdist._results.validity import warnings_of_table, with_warnings
from gdcdist._storage.location import Location
from gdcdist._tables.cells import codes_of
from gdcdist._typing import Array


def read_result_table(location: Location, outputs: Iterable[str] | None = None) -> xr.Dataset:
    """With ``outputs``, only those and the tests' p-values are read."""
    wanted = None if outputs is None else {*outputs, *released_guesses.TRAIT_TYPE_OUTPUTS}

    def is_wanted(column: str) -> bool:
        output, _ = output_of(column) or ("", "")
        return wanted is None or column in KEYS or output in wanted or bool(twin_of(column))

    try:
        table = read_columns(location, is_wanted)
    except (pa.ArrowException, UnicodeError, OSError) as error:
        if isinstance(error, MemoryError):
            raise
        reason = str(error).splitlines()[0][:200]
        raise InputError(f"Cannot read {location.name} as a table of results: {reason}") from None
    if {P_VALUE, NEG_LOG10_P}.isdisjoint(table.column_names):
        raise InputError(f"{location.name} has no column {P_VALUE} or {NEG_LOG10_P}.")
    if len(table) == 0:
        raise InputError(f"{location.name} has no rows.")
    scan_column, trait_type_column = KIND_COLUMNS
    scan = _stated(table, scan_column, SCANS.values())
    scan = scan or released_guesses.scan_of_table(table.column_names)
    rows = next(dim for dim, kind in SCANS.items() if kind == scan)
    table = with_numbers(table, location.name)
    site_columns = [column for column in SITES[rows] if column in table.column_names]
    grid = arrange(table, site_columns, location.name)
    sites = table.select(site_columns)
    if grid.rows is not None or len(grid.first_rows) < len(table):
        sites = sites.take(grid.first_rows) if site_columns else sites
    results = xr.Dataset(
        _sites(sites, rows), {"traits": grid.traits} | ({"b": grid.b} if len(grid.b) > 1 else {})
    )
    results = _with_outputs(results, table, rows, grid)
    if trait_type := _stated(table, trait_type_column, TRAIT_TYPES):
        results[PREFIXES[rows] + NEG_LOG10_P].attrs["trait_type"] = trait_type
    if recorded := (table.schema.metadata or {}).get(PROVENANCE.encode()):
        results.attrs[PROVENANCE] = recorded.decode()
        return results
    known = {"scans": _types_by_trait(table), "residuals": shapes_of_table(table)}
    record = json.dumps({key: value for key, value in known.items() if value})
    if (record := with_warnings(record, warnings_of_table(table))) != "{}":
        results.attrs[PROVENANCE] = record
    return results


def _types_by_trait(table: pa.Table) -> list[dict[str, Any]]:
    """Return as much of a provenance as a table with several kinds of trait has."""
    keys = ["trait", KIND_COLUMNS[1]]
    if not set(keys) <= set(table.column_names) or len(pc.unique(table[keys[1]])) < 2:
        return []
    pairs = [tuple(row.values()) for row in table.group_by(keys).aggregate([]).to_pylist()]
    if len(dict(pairs)) < len(pairs) or not set(dict(pairs).values()) <= set(TRAIT_TYPES):
        return []
    return [{"settings": {"traits": [t], "trait_type": k}} for t, k in sorted(pairs)]


def _stated(table: pa.Table, column: str, choices: Collection[str]) -> str | None:
    """Tables that were stacked can disagree, and then they state nothing."""
    words = set(pc.unique(table[column]).to_pylist()) if column in table.column_names else set()
    return words.pop() if len(words) == 1 and words <= set(choices) else None


def _sites(table: pa.Table, rows: str) -> dict[str, Any]:
    variables: dict[str, Any] = {}
    for column, values in zip(table.column_names, table.columns, strict=True):
        name = SITES[rows][column]
        if column == "contig":
            codes, contigs = codes_of(values)
            variables |= {"contig_id": ("contigs", contigs), name: (rows, codes)}
        elif column in ("ref", "alt"):
            if name not in variables:
                variables[name] = ((rows, "alleles"), _alleles(table))
        elif values.null_count < len(table):
            variables[name] = (
                rows,
                (values if column in TEXT_COLUMNS else values.fill_null(0)).to_numpy(),
            )
    return variables


def _alleles(table: pa.Table) -> Array:
    ref, alt = (table[name] if name in table.column_names else "." for name in ("ref", "alt"))
    # Few combinations occur, so each is split once.
    codes, levels = codes_of(pc.binary_join_element_wise(ref, alt, ","))
    # R takes a column of nothing but T for logical values.
    split = [["T" if base == "TRUE" else base for base in level.split(",")] for level in levels]
    width = max(map(len, split))
    alleles: Array = np.array([row + [""] * (width - len(row)) for row in split], object)[codes]
    return alleles


def _with_outputs(results: xr.Dataset, table: pa.Table, rows: str, grid: Grid) -> xr.Dataset:
    cubes: dict[str, dict[str, Array]] = {}
    labels: dict[str | None, dict[str, None]] = {}
    for column in table.column_names:
        known = output_of(column)
        if column in (*SITES[rows], "trait", "b", *KIND_COLUMNS, WARNINGS_COLUMN, RESIDUALS_COLUMN):
            continue
        # A column of the user's becomes a variable, if a store can hold one of that name.
        if not known and (column in OUTPUTS or "/" in column):
            continue
        (name, label), values = known or (column, ""), table[column].to_numpy()
        if known:
            labels.setdefault(further_dim(name), {})[label] = None
            is_whole = values.dtype.kind == "i" and OUTPUTS[name].dtype != COUNT
            values = values.astype(OUTPUTS[name].dtype) if is_whole else values
        by_b = "b" in OUTPUTS[name].dims if known else bool(grid.varies_with_b(values).any())
        cubes.setdefault(name, {})[label] = grid.spread(values, by_b=by_b)
    if numbers := labels.get("eigenvalues"):
        labels["eigenvalues"] = dict.fromkeys(map(str, range(1, max(map(int, numbers)) + 1)))
    for name, parts in cubes.items():
        variable = xr.Variable((rows, "traits", "b"), next(iter(parts.values())))
        if "" not in parts:
            dim, blank = further_dim(name), np.full(variable.shape, np.nan)
            stacked = np.stack([parts.get(label, blank) for label in labels[dim]], axis=-1)
            variable = xr.Variable((*variable.dims, dim), stacked)
            if dim != "eigenvalues":
                results = results.assign_coords({dim: list(labels[dim])})
        if variable.sizes["b"] == 1:
            variable = variable.isel(b=0)
            if name in OUTPUTS and "b" in OUTPUTS[name].dims:
                variable.attrs = {"b": float(grid.b[0])}
        results[PREFIXES[rows] + name] = variable
    return results
