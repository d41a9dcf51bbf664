"""From a table's cells to numbers, with both forms of each p-value."""

from contextlib import suppress
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gdcdist._errors import InputError, warn
from gdcdist._results.formatting import TEXT_COLUMNS
from gdcdist._results.outputs import GENOTYPE_COUNTS
from gdcdist._results.table_columns import P_VALUE, is_known, is_whole, twin_of

_MISSING = pa.array(["", ".", "na", "nan", "n/a", "#n/a", "#na", "<na>", "null", "none"])


def with_numbers(table: pa.Table, source: str) -> pa.Table:
    """Convert the columns that hold numbers. A user's own columns may stay text."""
    texts = [name for name in table.column_names if pa.types.is_string(table[name].type)]
    # A p-value has no thousands, so its comma is a decimal mark.
    has_commas = any(
        pc.any(pc.match_substring_regex(table[name], r"^\s*\d*,\d+([eE][-+]?\d+)?\s*$")).as_py()
        for name in texts
        if twin_of(name)
    )
    columns = dict(zip(table.column_names, table.columns, strict=True))
    digits = {}
    for name in (name for name in texts if name not in TEXT_COLUMNS):
        digits[name] = _plain_digits(
            table[name], has_commas, is_whole(name) or name in GENOTYPE_COUNTS
        )
        try:
            columns[name] = digits[name].cast(pa.float64())
        except pa.ArrowInvalid as error:
            if is_known(name):
                cell = str(error).partition("string: ")[2].rpartition(" as a scalar")[0]
                raise InputError(
                    f"{source}: {cell} in the column {name} is not a number."
                ) from None
        # Codes such as 007 are not numbers.
        if not is_known(name) and pc.any(pc.match_substring_regex(table[name], r"^0\d")).as_py():
            columns[name] = table[name]
    for name in table.column_names:
        if name not in TEXT_COLUMNS and is_whole(name):
            try:
                columns[name] = columns[name].cast(pa.int64())
            except pa.ArrowInvalid:
                raise InputError(f"{source}: the column {name} must hold whole numbers.") from None
        elif name == "b":
            _check_range(name, columns[name], 4, source)
        elif twin := twin_of(name):
            _check_range(name, columns[name], 1 if P_VALUE in name else np.inf, source)
            if twin not in columns and P_VALUE in name:
                columns[twin] = _logarithms(columns[name], digits.get(name), name, source)
            elif twin not in columns:
                columns[twin] = pc.power(10.0, pc.negate(columns[name].cast(pa.float64())))
    return pa.table(columns, metadata=table.schema.metadata)


def _plain_digits(column: pa.ChunkedArray, has_commas: bool, whole: bool) -> pa.ChunkedArray:
    """Return cells as Arrow parses them: with a decimal point, no thousands, and nulls."""
    column = pc.utf8_trim_whitespace(column)
    column = pc.if_else(pc.is_in(pc.utf8_lower(column), _MISSING), None, column)
    with suppress(pa.ArrowInvalid):
        if not has_commas:
            column.cast(pa.float64())
            return column
    column = pc.replace_substring(column, "\N{MINUS SIGN}", "-")
    group = f"[{'.' if has_commas else ','} '\u2019\u00a0\u202f]"
    # Beside decimal commas, 1.234 is a thousand only in a column of counts or places.
    fraction = r"(\.\d+)?" if not has_commas else r"(,\d+)?" if whole else r",\d+"
    is_grouped = pc.match_substring_regex(column, rf"^-?[1-9]\d{{0,2}}({group}\d{{3}})+{fraction}$")
    column = pc.if_else(is_grouped, pc.replace_substring_regex(column, group, ""), column)
    return pc.replace_substring(column, ",", ".") if has_commas else column


def _check_range(name: str, column: pa.ChunkedArray, most: float, source: str) -> None:
    low, high = (pc.min_max(column)[end].as_py() or 0 for end in ("min", "max"))
    if low < -1e-9 or high > most + 1e-9:
        odd = low if low < 0 else high
        raise InputError(f"{source}: the column {name} holds {odd:g}, which no test can give.")


def _logarithms(p_values: pa.ChunkedArray, digits: pa.Array, name: str, source: str) -> pa.Array:
    values = p_values.cast(pa.float64()).to_numpy()
    with np.errstate(divide="ignore"):
        strength = 0 - np.log10(values)
    if digits is not None:
        for row in np.flatnonzero(values < 1e-300).tolist():
            strength[row] = -float(Decimal(digits[row].as_py()).log10())
    if zeros := np.isinf(strength).sum():
        warn(
            f"{source} has {zeros:,} values of {name} that were rounded to 0, so their order is "
            f"lost. Keep the column {twin_of(name)}."
        )
    return pa.array(strength, from_pandas=True)
