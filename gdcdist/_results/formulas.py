"""Keep a spreadsheet from running a TSV's text as formulas, and get that text back.

The mark is an apostrophe before the text. Text that looks marked gets one more, so that taking one
off is exact. Version 0.1 marked nothing, and quoted only cells with a tab, quote or line break. So
a row with a mark has a cell in quotes that it does not need, which tells the two apart.
"""

import re

import pyarrow as pa
import pyarrow.compute as pc

FIRST_CHARACTERS = b"=+-@\t\r"
MARKED = r"^'+[=+\-@\t\r]"
_NEEDS_MARK = r"^'*[=+\-@\t\r]"
# Such as the allele "-", and numbers.
_HARMLESS = r"^([+-]+|[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?)$"
_NEEDLESS_QUOTES = re.compile(rb'[\t\n]"[^"\t\n\r]+"[\t\n]')


def marked(column: pa.Array) -> pa.Array:
    needs_mark = pc.and_not(
        *(pc.match_substring_regex(column, p) for p in (_NEEDS_MARK, _HARMLESS))
    )
    return pc.if_else(needs_mark, pc.binary_join_element_wise("'", column, ""), column)


def has_marks(column: pa.ChunkedArray) -> bool:
    suspects = column.filter(pc.starts_with(column, "'"))
    return bool(pc.any(pc.match_substring_regex(suspects, MARKED)).as_py())


def unmarked(column: pa.ChunkedArray) -> pa.ChunkedArray:
    is_marked = pc.match_substring_regex(column, MARKED)
    return pc.if_else(is_marked, pc.utf8_slice_codeunits(column, 1), column)


def predates_marks(data: bytes) -> bool:
    """Whether version 0.1 can have written this TSV, so that its apostrophes are text."""
    header = data[: data.find(b"\n")]
    is_untouched = header.startswith(b"contig\t") and not header.endswith(b"\r")
    return is_untouched and not _NEEDLESS_QUOTES.search(data)
