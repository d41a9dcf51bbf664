"""A table of samples, read from any of the sources that researchers have."""

import codecs
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from gdcdist._choices import DECIMAL_MARKS
from gdcdist._errors import InputError, preview, suggest
from gdcdist._storage.location import Location, StorageOptions
from gdcdist._tables import content, frames, pedigree
from gdcdist._tables.cells import Cells, tidy_text
from gdcdist._tables.delimited import read_delimited
from gdcdist._tables.header import ID_OPTION, clean, find_family_column, find_id_column, fold
from gdcdist._tables.numbers import has_decimal_commas
from gdcdist._tables.sample_ids import SampleIds
from gdcdist._typing import Column

_COMPRESSED = re.compile(r"\.(gz|bgz|bz2|xz|zst|zip)$")
_BOOKKEEPING = {".fam": ("PAT", "MAT"), ".psam": ("PAT", "MAT", "SID"), ".sample": ("missing",)}


@dataclass
class Table:
    """Cells whose ID column is known, and whose other columns are not yet interpreted."""

    source: str
    cells: Cells
    id_name: str
    suffix: str = ""
    decimal: str | None = None

    @cached_property
    def header(self) -> list[str]:
        """The names of all columns. One without a name is called after its position."""
        return _name_columns(self.cells.header)

    @cached_property
    def family_name(self) -> str | None:
        return find_family_column(self.header, self.id_name)

    @cached_property
    def names(self) -> list[str]:
        """The columns that hold data: all but IDs, parents and columns without a name."""
        others = {"", self.id_name, self.family_name, *_BOOKKEEPING.get(self.suffix, ())}
        return [name for name in map(clean, self.cells.header) if name not in others]

    @cached_property
    def uses_decimal_commas(self) -> bool:
        return has_decimal_commas(self.cells.columns, self.cells.separator)

    def resolve(self, names: Sequence[str]) -> list[str]:
        """Return the names as the header has them, or refuse one that it lacks."""
        for name in names:
            if clean(name) not in self.header:
                raise InputError(
                    f"{self.source} has no column {name!r}. {suggest(name, self.names)}"
                )
        return [clean(name) for name in names]

    def sample_ids(self) -> SampleIds:
        names = [name for name in (self.id_name, self.family_name) if name is not None]
        return SampleIds(*(tidy_text(self.column(name)) for name in names))

    def column(self, name: str) -> Column:
        if self.header.count(name) > 1:
            raise InputError(f"{self.source} has several columns named {name!r}. Rename them.")
        column = self.cells.columns[self.header.index(name)]
        if self.suffix in (".fam", ".psam") and name in self.names:
            return pedigree.blank_unknown_status(column, f"Column {name!r} of {self.source}")
        return column


def read_table(
    source: Any,
    *,
    id_column: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    suffix: str = "",
    storage_options: StorageOptions = None,
) -> Table:
    """Split a file or DataFrame into columns and find its IDs. `suffix` overrides the file's."""
    _check_options(source, encoding, decimal)
    name, id_name = "the DataFrame", None
    if isinstance(source, pd.DataFrame):
        cells, id_name = frames.read_frame(source, name, id_column)
    else:
        location = Location(source, storage_options)
        name, data = location.name, content.fetch(location)
        if data.startswith(b"PAR1"):
            cells, id_name = frames.read_frame(frames.open_parquet(data, name), name, id_column)
        elif data.startswith(content.ZIP):
            cells = frames.read_workbook(data, name, id_column, sheet)
        else:
            suffix = suffix or os.path.splitext(_COMPRESSED.sub("", name.lower()))[1]
            cells = _read_text(content.to_utf8(data, name, encoding), name, suffix, id_column)
    header = _name_columns(cells.header)
    id_name = id_name or find_id_column(header, id_column, name)
    if id_name is None:
        index = ", or give the index a name" if isinstance(source, pd.DataFrame) else ""
        raise InputError(
            f"Found no column of sample IDs (IID, sample_id, eid, ID) in {name}, whose columns "
            f"are {preview(header, 8)}. The table needs a header; name its column of IDs with "
            f"{ID_OPTION}{index}."
        )
    if not len(cells.columns[0]):
        raise InputError(f"There are no rows under the header of {name}.")
    return Table(name, cells, id_name, suffix, decimal)


def _check_options(source: object, encoding: str | None, decimal: str | None) -> None:
    if not isinstance(source, str | os.PathLike | pd.DataFrame):
        raise InputError(
            f"The table must be a path, a URL or a pandas DataFrame, not {type(source).__name__}."
        )
    if decimal not in (None, *DECIMAL_MARKS):
        raise InputError(f"decimal= (--decimal) must be '.' or ',', not {decimal!r}.")
    try:
        codecs.lookup("utf-8" if encoding is None else encoding)
    except LookupError:
        raise InputError(
            f"encoding= (--encoding) names the unknown encoding {encoding!r}. Usual ones are "
            "'utf-8', 'utf-16' and 'cp1252'."
        ) from None


def _read_text(data: bytes, source: str, suffix: str, id_column: str | None) -> Cells:
    if suffix in (".fam", ".psam"):
        if re.search(rb"(?im)^#?[FI]ID\s", data[:100_000]):
            return pedigree.apply_plink_codes(read_delimited(data, source, id_column))
        return pedigree.apply_plink_codes(pedigree.read_fam(data, source))
    cells = read_delimited(data, source, id_column)
    if suffix == ".sample" or fold(cells.header[0]) == "id1":
        return pedigree.apply_type_row(cells)
    return cells


def _name_columns(header: Sequence[str]) -> list[str]:
    return [clean(name) or f"column_{index}" for index, name in enumerate(header, 1)]
