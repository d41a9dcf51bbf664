"""Where results keep the shape of a skewed quantity's residuals, which a meta-analysis needs.

A TSV has no provenance, so tables have a column. Every thousandth variant holds the text, so that
it outlasts most filtering, and the others hold a mark.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa

from gdcdist._results.outputs import RESIDUALS_COLUMN

REPEATED_EVERY = 1000
_NONE, _MARK, _PREFIX = ".", "yes", "bins:"
_HISTOGRAM = re.compile(rf"{_PREFIX}-?\d{{1,3}}:[1-9]\d*(\|-?\d{{1,3}}:[1-9]\d*)+")


def shapes_in(record: Mapping[str, Any]) -> dict[str, str]:
    """By trait. One is empty if it was in rows of a table that were removed."""
    found: dict[str, str] = {}
    for each in (*record.get("parts", ()), *record.get("scans", ())):
        found |= shapes_in(each)
    return found | dict(record.get("residuals", {}))


def shape_cells(record: Mapping[str, Any], traits: Sequence[str]) -> tuple[list[str], list[str]]:
    """Return each trait's cell in full, and as a mark."""
    shapes = shapes_in(record)
    marks = [_MARK if trait in shapes else _NONE for trait in traits]
    return [
        _PREFIX + shapes[trait] if shapes.get(trait) else mark
        for trait, mark in zip(traits, marks, strict=True)
    ], marks


def shapes_of_table(table: pa.Table) -> dict[str, str]:
    if RESIDUALS_COLUMN not in table.column_names:
        return {}
    keys = [name for name in (RESIDUALS_COLUMN, "trait") if name in table.column_names]
    found: dict[str, str] = {}
    for row in table.select(keys).group_by(keys, use_threads=False).aggregate([]).to_pylist():
        cell, trait = row[RESIDUALS_COLUMN], row.get("trait", "trait")
        if _HISTOGRAM.fullmatch(cell):
            found[trait] = cell.removeprefix(_PREFIX)
        elif cell not in (_NONE, "", "NA"):
            found.setdefault(trait, "")
    return found
