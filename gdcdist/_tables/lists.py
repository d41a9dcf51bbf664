"""Text files without a header: lists of IDs, and intervals."""

import csv
import io
from collections.abc import Iterator

import pyarrow as pa

from gdcdist._errors import InputError, preview
from gdcdist._storage.location import Location
from gdcdist._tables import content
from gdcdist._tables.cells import tidy_text
from gdcdist._tables.sample_ids import SampleIds

_ID_HEADINGS = ("iid", "id", "eid", "sample_id", "variant_id", "snp", "rsid")
_TITLE_LINES = 5


def numbered_rows(location: Location) -> Iterator[tuple[int, list[str]]]:
    """Yield each line's number and cells, skipping blank lines and comments."""
    text = content.to_utf8(content.fetch(location), location.name).decode()
    for number, line in enumerate(io.StringIO(text, newline=None), start=1):
        line = line.strip()
        if line and not line.startswith("#"):
            separator = next((mark for mark in "\t;," if mark in line), " ")
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            cells = [cell.strip() for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield number, cells


def read_ids(location: Location, *, of_samples: bool) -> SampleIds:
    """Read one ID a line, or the column that a header names.

    Lines of samples may also start with FID and IID, as PLINK's do.
    """
    rows = list(numbered_rows(location))
    header = _take_header(rows)
    if not rows:
        raise InputError(f"{location.name} lists no IDs.")
    width = len(header or rows[0][1])
    if not header:
        header = ["iid"] if not of_samples or width == 1 else ["fid", "iid"]
    column = next(header.index(name) for name in _ID_HEADINGS if name in header)
    for line, cells in rows:
        if len(cells) != width or (header == ["iid"] and width > 1):
            shapes = "one ID, or all FID and IID" if of_samples else "one ID"
            raise InputError(
                f"Line {line} of {location.name} has {preview(cells)}. Each must have {shapes}."
            )
    columns = [column, *([header.index("fid")] if "fid" in header else [])]
    return SampleIds(*(tidy_text(pa.array([cells[at] for _, cells in rows])) for at in columns))


def _take_header(rows: list[tuple[int, list[str]]]) -> list[str]:
    """Remove a header, with any title above it, and return its names."""
    for index, (_, cells) in enumerate(rows[:_TITLE_LINES]):
        names = [cell.lower() for cell in cells]
        if set(names) & set(_ID_HEADINGS):
            del rows[: index + 1]
            return names
    return []
