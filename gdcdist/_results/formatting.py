"""Names and numbers as text, a column at a time."""

import math
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from gdcdist._results.layout import SITES
from gdcdist._results.outputs import KIND_COLUMNS, RESIDUALS_COLUMN, WARNINGS_COLUMN
from gdcdist._text import text_column
from gdcdist._typing import Array

SMALLEST_P = 1e-308
DIGITS = 10
TEXT_COLUMNS = (
    "contig",
    "id",
    "name",
    "ref",
    "alt",
    "trait",
    "direction",
    *KIND_COLUMNS,
    WARNINGS_COLUMN,
    RESIDUALS_COLUMN,
)


def site_columns(block: xr.Dataset, rows: str, length: int | None = None) -> dict[str, pa.Array]:
    """Return the columns that name each row. Absent text is "." and absent numbers are null."""
    length = block.sizes[rows] if length is None else length
    columns = {}
    for column, name in SITES[rows].items():
        is_text = column in TEXT_COLUMNS
        if name not in block.variables:
            columns[column] = pa.repeat(".", length) if is_text else pa.nulls(length, pa.int64())
            continue
        values = block.variables[name].values
        if column == "contig" and "contig_id" in block.variables:
            names = text_column(block.variables["contig_id"].values[values])
            columns[column] = pc.if_else(values < 0, ".", names) if (values < 0).any() else names
        elif column == "ref":
            columns[column] = text_column(values[:, 0])
        elif column == "alt":
            columns[column] = joined_alleles(values[:, 1:])
        else:
            columns[column] = text_column(values) if is_text else pa.array(values, pa.int64())
    return columns


def joined_alleles(alleles: Array) -> pa.Array:
    if alleles.shape[1] == 0:
        return pa.repeat(".", len(alleles))
    joined, *others = map(text_column, alleles.T)
    for allele in others:
        longer = pc.binary_join_element_wise(joined, allele, ",")
        joined = pc.if_else(pc.equal(allele, ""), joined, longer)
    return joined


def p_text(neg_log10_p: float, digits: int = DIGITS) -> str:
    """Write a p-value from its logarithm, so that it cannot underflow."""
    if neg_log10_p == math.inf:
        return str(SMALLEST_P)
    if neg_log10_p < 300:
        return f"{10**-neg_log10_p:.{digits}g}"
    exponent = math.ceil(neg_log10_p)
    mantissa, carry = f"{10 ** (exponent - neg_log10_p):.{digits - 1}e}".split("e")
    return f"{float(mantissa):.{digits}g}e{int(carry) - exponent}"


def characters_of(column: pa.Array) -> Any:
    """Return a text column's values end to end, which is how Arrow holds them."""
    _, offsets, data = column.buffers()
    if data is None or len(column) == 0:
        return b""
    bounds = np.frombuffer(offsets, np.int32)
    return memoryview(data)[bounds[column.offset] : bounds[column.offset + len(column)]]
