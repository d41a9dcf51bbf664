"""Names and numbers as text, a column at a time."""

import math
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from gdcdist._results import formulas
from gdcdist._results.layout import SITES
from gdcdist._text import text_column
from gdcdist._typing import Array

SMALLEST_P = 1e-308
DIGITS = 10
TEXT_COLUMNS = ("contig", "id", "name", "ref", "alt", "trait")
_SPECIAL = '[\t\n\r"]'


def site_columns(block: xr.Dataset, rows: str) -> dict[str, pa.Array]:
    """Return the columns that name each row. Absent text is "." and absent numbers are null."""
    length = block.sizes[rows]
    columns = {}
    for column, name in SITES[rows].items():
        if name not in block.variables:
            is_text = column in TEXT_COLUMNS
            columns[column] = pa.repeat(".", length) if is_text else pa.nulls(length, pa.int64())
            continue
        values = block.variables[name].values
        if column == "contig" and "contig_id" in block.variables:
            names = text_column(block.variables["contig_id"].values[values])
            columns[column] = pc.if_else(values < 0, ".", names) if (values < 0).any() else names
        elif column == "ref":
            columns[column] = text_column(values[:, 0])
        elif column == "alt":
            columns[column] = _joined(values[:, 1:])
        else:
            is_text = column in TEXT_COLUMNS
            columns[column] = text_column(values) if is_text else pa.array(values, pa.int64())
    return columns


def _joined(alleles: Array) -> pa.Array:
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


def p_column(p_value: Array, neg_log10_p: Array) -> pa.Array:
    """Write p-values, taking those that a float cannot hold from their logarithms."""
    column = pa.array(p_value, from_pandas=True)
    tiny = p_value < SMALLEST_P
    if not tiny.any():
        return column
    texts = pa.array([p_text(value) for value in neg_log10_p[tiny].tolist()])
    return pc.replace_with_mask(_number_cells(column), pa.array(tiny), texts)


def marked_as_text(columns: dict[str, pa.Array]) -> dict[str, pa.Array]:
    """Mark the text that a spreadsheet would run, and see to the quotes that tell of a mark."""
    done = dict(columns)
    lacks_sign = np.zeros(len(columns["b"]), bool)
    for name, column in columns.items():
        if pa.types.is_string(column.type) and _holds_any(column, formulas.FIRST_CHARACTERS):
            column = formulas.marked(column)
            is_marked = pc.match_substring_regex(column, formulas.MARKED)
            is_special = pc.match_substring_regex(column, _SPECIAL)
            done[name] = _in_quotes(column, pc.or_(is_marked, is_special)).cast(pa.binary())
            lacks_sign |= np.asarray(pc.and_(is_marked, is_special).fill_null(False))
    if lacks_sign.any():
        b = _number_cells(columns["b"]).fill_null("NA")
        done["b"] = _in_quotes(b, pa.array(lacks_sign)).cast(pa.binary())
    return done


def tsv_header(names: list[str]) -> bytes:
    return ("\t".join(_quoted(formulas.marked(pa.array(names))).to_pylist()) + "\n").encode()


def tsv_lines(columns: list[pa.Array], missing: str) -> Any:
    """Return the rows as one buffer. Binary columns are written as they are.

    Arrow's own writer would quote all text or refuse tabs.
    """
    from gdcdist._results.lines import join_lines  # Reading a table needs no numba.

    return join_lines([_quoted(c) if pa.types.is_string(c.type) else c for c in columns], missing)


def _number_cells(column: pa.Array) -> pa.Array:
    cells = bytes(tsv_lines([column], "")).decode().split("\n")[:-1]
    return pa.array([cell or None for cell in cells], pa.string())


def _quoted(column: pa.Array) -> pa.Array:
    if not _holds_any(column, b'\t\n\r"'):
        return column
    return _in_quotes(column, pc.match_substring_regex(column, _SPECIAL))


def _in_quotes(column: pa.Array, where: pa.Array) -> pa.Array:
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(column, '"', '""'), '"', "")
    return pc.if_else(where, quoted, column)


def _holds_any(column: pa.Array, characters: bytes) -> bool:
    return any(map(bytes(characters_of(column)).__contains__, characters))


def characters_of(column: pa.Array) -> Any:
    """Return a text column's values end to end, which is how Arrow holds them."""
    _, offsets, data = column.buffers()
    if data is None or len(column) == 0:
        return b""
    bounds = np.frombuffer(offsets, np.int32)
    return memoryview(data)[bounds[column.offset] : bounds[column.offset + len(column)]]
