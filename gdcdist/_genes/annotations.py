"""Read which variants belong to which genes, and which annotations make a mask.

Manual: docs/genes.md, "Files".
"""

import re
from collections.abc import Iterator, Mapping
from itertools import chain, islice
from typing import Any

import pandas as pd

from gdcdist._errors import InputError, preview
from gdcdist._scan.genes import read_bed
from gdcdist._storage.location import Location
from gdcdist._tables.content import Content, Text
from gdcdist._tables.numbers import whole_number

COLUMNS = ["variant", "gene", "annotation"]
# As regenie calls a variant of a set that has no annotation.
UNANNOTATED = "NULL"
_TELLING_LINES = 20
Line = tuple[int, list[str]]


def read_annotations(
    given: Location | pd.DataFrame | None, set_list: Location | None
) -> pd.DataFrame:
    """Return `COLUMNS`; or of a BED file, what `read_bed` does."""
    if isinstance(given, pd.DataFrame):
        table = given.assign(annotation=given.get("annotation", UNANNOTATED))
        if not set(COLUMNS) <= set(table):
            raise InputError(f"A table of annotations needs the columns {preview(COLUMNS)}.")
        table = table[COLUMNS].astype(str)
    elif given is None and set_list is None:
        raise InputError("Give a file of annotations, or a set list.")
    else:
        table = pd.DataFrame(columns=COLUMNS) if given is None else _read_any(given)
    if set_list is None:
        return table
    if "variant" not in table:
        raise InputError("A set list goes with annotations of variants, and not with intervals.")
    listed = _table(_of_set_list(_lines(set_list), set_list), set_list)[COLUMNS[:2]]
    return listed.merge(table, "left").fillna(UNANNOTATED)


def read_masks(given: Location | Mapping[str, Any] | None) -> dict[str, list[str]] | None:
    if given is None:
        return None
    if isinstance(given, Mapping):
        pairs = [
            (name, labels if isinstance(labels, str) else ",".join(labels))
            for name, labels in given.items()
        ]
    else:
        pairs = [(cells[0], ",".join(cells[1:])) for _, cells in _lines(given)]
    masks = {str(name): list(filter(None, re.split(r"[,;\s]", labels))) for name, labels in pairs}
    if not masks or len(masks) < len(pairs) or not all(masks.values()):
        raise InputError("Each mask needs a name of its own, and annotations: M1 LoF,missense.")
    return masks


def _lines(location: Location) -> Iterator[Line]:
    """Spaces and tabs separate, or in a line without them commas or semicolons."""
    for number, data in enumerate(Text(Content(location)).lines(), 1):
        line = data.decode().replace('"', "").strip()
        cells = line.split()
        cells = (
            list(filter(None, re.split(";" if ";" in line else ",", line)))
            if len(cells) == 1
            else cells
        )
        if cells and not line.startswith(("#", "sep=")):
            yield number, cells


def _read_any(location: Location) -> pd.DataFrame:
    lines = _lines(location)
    first = list(islice(lines, _TELLING_LINES))
    rows, lines = [[*cells, "", "", ""] for _, cells in first], chain(first, lines)
    if any(row[1] == "anno" for row in rows) or (rows and all(row[1] == "var" for row in rows)):
        return _table(_of_group_file(lines, location), location)
    if any(
        None not in map(whole_number, row[1:3]) and "," not in row[3] and _is_interval(row)
        for row in rows
    ):
        return read_bed(location)
    is_set_list = any(whole_number(row[2]) is not None and "," in row[3] for row in rows)
    return _table((_of_set_list if is_set_list else _of_annotations)(lines, location), location)


def _is_interval(row: list[str]) -> bool:
    """A set list also has two numbers there, but a gene's name before them."""
    return (
        bool(re.fullmatch(r"(?i)chr.*|\d+[a-z]?|[XYZW]|MT?|NC_.*", row[0])) or float(row[1]) > 100
    )


def _table(rows: Iterator[tuple[str, str, str]], location: Location) -> pd.DataFrame:
    if not len(table := pd.DataFrame(rows, columns=COLUMNS)):
        raise InputError(f"{location.name} lists no variant.")
    return table


def _of_annotations(lines: Iterator[Line], location: Location) -> Iterator[tuple[str, str, str]]:
    """regenie's: a variant, its gene, perhaps a domain, and its annotation."""
    width = 0
    for number, cells in lines:
        # A name with a space would shift the columns of its line alone.
        if len(cells) != (width := width or len(cells)) or width not in (3, 4):
            raise _bad_line(
                location,
                number,
                cells,
                "a variant, a gene and an annotation, in as many words as the first",
            )
        yield cells[0], cells[1], cells[-1]


def _of_set_list(lines: Iterator[Line], location: Location) -> Iterator[tuple[str, str, str]]:
    for number, cells in lines:
        if len(cells) < 4:
            raise _bad_line(
                location, number, cells, "a gene, its contig and position, and variants"
            )
        yield from (
            (name, cells[0], UNANNOTATED) for name in ",".join(cells[3:]).split(",") if name
        )


def _of_group_file(lines: Iterator[Line], location: Location) -> Iterator[tuple[str, str, str]]:
    """SAIGE's: a gene's line of variants, then one of annotations. Weights play no part."""
    genes: list[tuple[str, list[str], list[str]]] = []
    for number, (gene, *cells) in lines:
        kind, *items = cells or [""]
        if kind == "var":
            genes.append((gene, items, [UNANNOTATED] * len(items)))
        elif kind == "anno" and genes and (genes[-1][0], len(genes[-1][1])) == (gene, len(items)):
            genes[-1][2][:] = items
        elif not kind.startswith("weight"):
            raise _bad_line(
                location, number, [gene, *cells], "a gene's variants, or an annotation for each"
            )
    return ((name, gene, label) for gene, *both in genes for name, label in zip(*both, strict=True))


def _bad_line(location: Location, number: int, cells: list[str], expected: str) -> InputError:
    return InputError(
        f"Line {number:,} of {location.name} should have {expected}: {preview(cells, 5)}."
    )
