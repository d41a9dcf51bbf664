"""The cells of a TSV: quotes, tiny p-values, and marks on text that a spreadsheet would run.

The mark is an apostrophe before the text. Text that looks marked gets one more, so that taking one
off is exact. Version 0.1 marked nothing, and quoted only cells with a tab, quote or line break. So
a row with a mark has a cell in quotes that it does not need, which tells the two apart.
"""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gdcdist._results.formatting import SMALLEST_P, characters_of, p_text
from gdcdist._tables.numbers import matches
from gdcdist._typing import Array

_SPECIAL = '[\t\n\r"]'
_FIRST_CHARACTERS = b"=+-@\t\r"
_MARKED = r"^'+[=+\-@\t\r]"
_NEEDS_MARK = r"^'*[=+\-@\t\r]"
# Such as the allele "-", and numbers.
_HARMLESS = r"^([+-]+|[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?)$"


def _marked(column: pa.Array) -> pa.Array:
    needs_mark = pc.and_not(
        *(pc.match_substring_regex(column, p) for p in (_NEEDS_MARK, _HARMLESS))
    )
    return pc.if_else(needs_mark, pc.binary_join_element_wise("'", column, ""), column)


def has_marks(column: pa.ChunkedArray) -> bool:
    is_text = pa.types.is_string(column.type)
    return is_text and bool(matches(column.filter(pc.starts_with(column, "'")), _MARKED).any())


def unmarked(column: pa.ChunkedArray) -> pa.ChunkedArray:
    is_marked = pc.match_substring_regex(column, _MARKED)
    return pc.if_else(is_marked, pc.utf8_slice_codeunits(column, 1), column)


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
    lacks_sign = np.zeros(len(next(iter(columns.values()))), bool)
    for name, column in columns.items():
        if pa.types.is_string(column.type) and _holds_any(column, _FIRST_CHARACTERS):
            column = _marked(column)
            is_marked = pc.match_substring_regex(column, _MARKED)
            is_special = pc.match_substring_regex(column, _SPECIAL)
            done[name] = _in_quotes(column, pc.or_(is_marked, is_special)).cast(pa.binary())
            lacks_sign |= np.asarray(pc.and_(is_marked, is_special).fill_null(False))
    if lacks_sign.any() and "b" in columns:
        b = _number_cells(columns["b"]).fill_null("NA")
        done["b"] = _in_quotes(b, pa.array(lacks_sign)).cast(pa.binary())
    return done


def tsv_header(names: list[str]) -> bytes:
    return ("\t".join(_quoted(_marked(pa.array(names))).to_pylist()) + "\n").encode()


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
