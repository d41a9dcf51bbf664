"""A scan's warnings of validity: kept in its provenance and its tables, and repeated from there.

A TSV has no provenance, and a file beside it would be left behind, so tables have a column. Only
the first variant's rows hold the text. The others hold a mark, which outlasts filtering. The text
is encoded as in a URL, since many programs split rows at spaces or take apostrophes for quotes.
"""

import json
from collections.abc import Iterable, Sequence
from urllib.parse import quote_plus, unquote_plus

import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from gdcdist._errors import ValidityWarning, concerning, warn
from gdcdist._results.layout import provenance
from gdcdist._results.outputs import WARNINGS_COLUMN

_NONE, _MARK = ".", "yes"
_TEXT_LOST = "The p-values may be wrong. The reason was in rows of the table that were removed."


def with_warnings(provenance_json: str, warnings: Iterable[ValidityWarning]) -> str:
    distinct = list({repr(each): each for each in warnings}.values())
    return json.dumps(json.loads(provenance_json) | ({"warnings": distinct} if distinct else {}))


def stored_messages(results: xr.Dataset, traits: Sequence[str]) -> list[str]:
    stored = concerning(provenance(results).get("warnings", ()), traits)
    return list(dict.fromkeys(each["message"] for each in stored))


def repeat_warnings(results: xr.Dataset, traits: Sequence[str]) -> list[str]:
    for message in (messages := stored_messages(results, traits)):
        warn(f"The scan warned: {message}")
    return messages


def table_cells(results: xr.Dataset, traits: Sequence[str]) -> tuple[list[str], list[str]]:
    """Return each trait's cell for the first variant, and for the others."""
    stored = provenance(results).get("warnings", ())
    texts = [
        "|".join(quote_plus(each["message"], safe="():=") for each in concerning(stored, [trait]))
        for trait in traits
    ]
    return [text or _NONE for text in texts], [_MARK if text else _NONE for text in texts]


def without_lost_texts(warnings: Sequence[ValidityWarning]) -> list[ValidityWarning]:
    """For a table that was read in parts, of which only the first has the texts."""
    told = [each["traits"] for each in warnings if each["message"] != _TEXT_LOST]
    return [w for w in warnings if w["message"] != _TEXT_LOST or w["traits"] not in told]


def warnings_of_table(table: pa.Table) -> list[ValidityWarning]:
    if WARNINGS_COLUMN not in table.column_names:
        return []
    keys = [name for name in (WARNINGS_COLUMN, "trait") if name in table.column_names]
    is_plain = pc.is_in(table[WARNINGS_COLUMN], pa.array([_NONE, "", "NA", None]))
    warned = table.select(keys).filter(pc.invert(is_plain))
    texts: dict[str | None, list[str]] = {}
    for row in warned.group_by(keys, use_threads=False).aggregate([]).to_pylist():
        texts.setdefault(row.get("trait"), []).extend(row[WARNINGS_COLUMN].split("|"))
    return [
        ValidityWarning(
            message="".join(filter(str.isprintable, unquote_plus(text))),
            traits=[] if trait is None else [trait],
        )
        for trait, found in texts.items()
        for text in [text for text in found if text != _MARK] or [_TEXT_LOST]
    ]
