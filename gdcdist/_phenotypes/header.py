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
_ANY_ID_NAME = set().union(*_ID_NAMES)
_FAMILY_NAMES = ("fid", "familyid", "id1")
ID_OPTION = "id_column= (--id-column)"


class Header(NamedTuple):
    """A row that may be the header. The better of two compares greater."""

    fit: float
    has_id: bool
    row: int


def clean(name: object) -> str:
    """Return a column name without the differences that cannot be seen."""
    return " ".join(unicodedata.normalize("NFC", str(name)).replace("\u200b", "").split())


def fold(name: str) -> str:
    """Return a name without case or punctuation."""
    return re.sub(r"[\W_]+", "", name.casefold())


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
    wanted = _ANY_ID_NAME if id_column is None else {fold(clean(id_column))}
    widths = [used_width(row) for row in rows]
    body = [i for i, row in enumerate(rows) if widths[i] and not is_comment(row)]

    def fit(index: int) -> float:
        below = [i for i in body if i > index]
        fitting = sum(widths[i] <= widths[index] <= len(rows[i]) for i in below)
        return fitting / len(below) if below else 0.0

    wide = [i for i, width in enumerate(widths) if width > 1]
    named = [i for i in wide if any(c.strip() and fold(c) in wanted for c in rows[i][:200])]
    # The last comment can be the header, as "#IID" is; the others only describe it.
    named = [i for i in named if not is_comment(rows[i]) or i == named[-1]] or named
    if not wide:  # Only a list of samples, as a .psam file can be.
        named = [i for i, row in enumerate(rows) if widths[i] and fold(row[0]) in wanted]
        return Header(0.0, False, named[0]) if named else None
    for candidates, has_id in ((named, True), (wide, False)):
        if candidates:
            row = next((i for i in candidates if fit(i) > 0.5), candidates[0])
            return Header(fit(row), has_id, row)
    return None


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
