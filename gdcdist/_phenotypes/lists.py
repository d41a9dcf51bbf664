"""Text files without a header: lists of IDs, and intervals."""

import csv
import io
from collections.abc import Iterator

from gdcdist._errors import InputError, preview
from gdcdist._io.storage import Location
from gdcdist._phenotypes import content

_ID_HEADINGS = ("iid", "id", "eid", "sample_id", "variant_id", "snp", "rsid")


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


def read_ids(location: Location, known: set[str] | None = None) -> list[str]:
    """Read one ID a line. Given the ``known`` samples, a line may also start with FID and IID."""
    ids: list[str] = []
    width = 0
    for line, cells in numbered_rows(location):
        if not ids and any(cell.lower() in _ID_HEADINGS for cell in cells[:2]):
            continue
        width = width or len(cells)
        if len(cells) != width or (known is None and width > 1):
            shapes = "one ID" if known is None else "one ID, or all FID and IID"
            raise InputError(
                f"Line {line} of {location.name} has {preview(cells)}. Each must have {shapes}."
            )
        if known is None or width == 1:
            ids.append(cells[0])
        else:
            joined = "_".join(cells[:2])
            ids.append(joined if joined in known else cells[1])
    return ids
