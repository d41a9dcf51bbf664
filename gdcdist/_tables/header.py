"""Which row is the header, and which of its columns identify the samples."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from gdcdist._errors import InputError, preview, suggest

Row = Sequence[str]

# Names as `fold` leaves them. A name of an earlier group wins over those of later ones.
_ID_NAMES = (
    {"iid", "id2"},
    {"sampleid", "eid", "feid", "participanteid", "participantid", "subjectid", "individualid"},
    {"id", "id1", "sample"},
)
_FAMILY_NAMES = ("fid", "familyid", "id1")
ID_OPTION = "id_column= (--id-column)"


class Header(NamedTuple):
    """A row that may be the header. The better of two compares greater."""

    has_id: bool
    fits_below: bool
    is_not_prose: bool
    id_preference: int
    row: int


def clean(name: object) -> str:
    """Return a column name without the differences that cannot be seen."""
    return " ".join(unicodedata.normalize("NFC", str(name)).replace("\u200b", "").split())


def fold(name: str) -> str:
    """Return a name without case or punctuation."""
    return "".join(filter(str.isalnum, name.casefold()))


def used_width(row: Row) -> int:
    """Count the cells of a row up to its last one that is not empty."""
    width = len(row)
    while width and not row[width - 1].strip():
        width -= 1
    return width


def is_comment(row: Row) -> bool:
    return bool(row) and row[0].lstrip().startswith("#")


def find_header(rows: Sequence[Row], id_column: str | None) -> Header | None:
    """Find the header among the first rows: it names an ID column and fits the rows below."""
    groups = _ID_NAMES if id_column is None else ({fold(clean(id_column))},)
    widths = [used_width(row) for row in rows]
    body = [i for i, row in enumerate(rows) if widths[i] and not is_comment(row)]

    def judge(index: int) -> Header:
        row = rows[index]
        names = {fold(cell) for cell in row if cell.strip()}
        rank = next((i for i, group in enumerate(groups) if names & group), len(groups))
        fits = [widths[i] <= widths[index] <= len(rows[i]) for i in body if i > index]
        is_prose = re.match(r"\s*#[\s#]", row[0]) is not None  # Unlike "#IID".
        return Header(rank < len(groups), 2 * sum(fits) > len(fits), not is_prose, -rank, index)

    # A single column is a table only where there is nothing wider, as a .psam file can be.
    narrowest = min(2, max(widths, default=0)) or 1
    found = [judge(index) for index, width in enumerate(widths) if width >= narrowest]
    # Of equals, take the last comment but the first row: others describe it, or are data.
    best = max(
        found, key=lambda h: (h[:-1], h.row if is_comment(rows[h.row]) else -h.row), default=None
    )
    return best if best is not None and (best.has_id or narrowest > 1) else None


def find_id_column(names: Sequence[str], id_column: str | None, source: str) -> str | None:
    """Return the name of the column of sample IDs, or None if no name is a usual one."""
    if id_column is not None:
        wanted = clean(id_column)
        found = [n for n in names if n == wanted] or [n for n in names if fold(n) == fold(wanted)]
        if not found:
            raise InputError(
                f"{source} has no column {id_column!r}, which {ID_OPTION} names. "
                f"{suggest(id_column, names)}"
            )
    else:
        groups = ([name for name in names if fold(name) in group] for group in _ID_NAMES)
        found = next(filter(None, groups), [])
    if len(found) > 1:
        raise InputError(
            f"{source} has several columns that could hold the sample IDs: {preview(found)}. "
            f"Choose one with {ID_OPTION}, or rename the others."
        )
    return found[0] if found else None


def find_family_column(names: Sequence[str], id_name: str) -> str | None:
    return next((n for n in names if fold(n) in _FAMILY_NAMES and n != id_name), None)
