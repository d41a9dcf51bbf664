"""A table of samples, read from any of the sources that researchers have."""

import codecs
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from gdcdist._choices import DECIMAL_MARKS
from gdcdist._errors import InputError, preview, suggest
from gdcdist._storage.location import Location, StorageOptions
from gdcdist._tables import frames, id_columns, pedigree
from gdcdist._tables.cells import Cells, tidy_text
from gdcdist._tables.content import ZIP, Content, Text
from gdcdist._tables.delimited import read_delimited
from gdcdist._tables.header import (
    ID_OPTION,
    LayoutFinder,
    check_id_column,
    clean,
    find_family_column,
    find_id_column,
    find_layout,
    fold,
    id_names,
    name_columns,
)
from gdcdist._tables.numbers import has_decimal_commas
from gdcdist._tables.sample_ids import SampleIds
from gdcdist._typing import Column

if TYPE_CHECKING:
    from xarray import Dataset

_COMPRESSED = re.compile(r"\.(gz|bgz|bz2|xz|zst|zip)$")
_COVARIATE_SUFFIXES = (".cov", ".covar", ".qcovar")
_BOOKKEEPING = {".fam": ("PAT", "MAT"), ".psam": ("PAT", "MAT", "SID"), ".sample": ("missing",)}


@dataclass(eq=False)
class Table:
    """Cells whose ID column is known, and whose other columns are not yet interpreted."""

    source: str
    cells: Cells
    id_name: str
    suffix: str = ""
    decimal: str | None = None
    has_header: bool = True

    @cached_property
    def header(self) -> list[str]:
        """The names of all columns. One without a name is called after its position."""
        return name_columns(self.cells.header)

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
        return has_decimal_commas(self.cells.head(), self.cells.separator)

    def resolve(self, names: Sequence[str]) -> list[str]:
        """Return the names as the header has them, or refuse one that it lacks."""
        for name in names:
            if clean(name) not in self.header:
                raise InputError(
                    f"{self.source} has no column {name!r}. {suggest(name, self.names)}"
                )
        return [clean(name) for name in names]

    def load(self, names: Sequence[str] = ()) -> None:
        """Read the IDs and some columns in one pass over the file."""
        wanted = {self.id_name, self.family_name, *names}
        columns = self.cells.columns([at for at, name in enumerate(self.header) if name in wanted])
        if not len(columns[0]):
            raise InputError(f"There are no rows under the header of {self.source}.")

    def sample_ids(self) -> SampleIds:
        self.load()
        names = [name for name in (self.id_name, self.family_name) if name is not None]
        return SampleIds(*(tidy_text(self.column(name)) for name in names))

    def column(self, name: str) -> Column:
        if self.header.count(name) > 1:
            raise InputError(f"{self.source} has several columns named {name!r}. Rename them.")
        return self.cells.columns([self.header.index(name)])[0]


def read_table(
    source: Any,
    *,
    ds: "Dataset | None" = None,
    id_column: str | Sequence[str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    suffix: str = "",
    prefix: str | None = None,
    taken: Sequence[str] = (),
    storage_options: StorageOptions = None,
) -> Table:
    """Split a file or DataFrame into columns and find its IDs. `suffix` overrides the file's.

    One `id_column` must be there; a sequence of them is only preferred to the usual names. With
    `ds`, the IDs can be found by their content, and a table needs no header: its columns are
    then called `prefix` and a number, passing over the names that are `taken`.
    """
    _check_options(source, encoding, decimal)
    preferred = [id_column] if isinstance(id_column, str) else list(id_column or ())
    if isinstance(source, pd.DataFrame):
        name, cells = "the DataFrame", frames.read_frame(source)
    else:
        location = source if isinstance(source, Location) else Location(source, storage_options)
        # PLINK ignores what follows the last column. In a table of traits it could shift values.
        ignores_extra = suffix == ".psam"
        name, suffix = location.name, suffix or suffix_of(location.name)
        preferred += ["IID"] if suffix == ".psam" else []
        is_strict = suffix in _BOOKKEEPING
        finder = partial(find_layout, groups=id_names(preferred), is_strict=is_strict)
        found = read_cells(location, finder, suffix, encoding, sheet, ignores_extra=ignores_extra)
        if found is None and suffix == ".sample":
            raise InputError(
                f"{name} is no .sample file. If it lists one ID a line, put two lines before them: "
                "ID, and 0."
            )
        if found is None:
            raise InputError(
                f"{name} holds no table: it needs a column of sample IDs and a column of values, "
                "separated by tabs, spaces, commas or semicolons."
            )
        cells = found
    has_header = any(cells.header)
    if not has_header and ds is not None:
        prefix = prefix or ("COVAR" if suffix in _COVARIATE_SUFFIXES else "PHENO")
        prefix = "PC" if suffix == ".eigenvec" else prefix
        cells.header = id_columns.name_by_position(cells, SampleIds.of(ds), prefix, taken, name)
    header = name_columns(cells.header)
    if isinstance(id_column, str):
        check_id_column(id_column, header, name)
    is_fixed = cells.id_column is not None and not set(preferred) & set(header)
    id_name = header[cells.id_column or 0] if is_fixed else find_id_column(header, preferred, name)
    if id_name is None and cells.index is not None:
        id_name = header[cells.index]
    if id_name is None and ds is not None:
        id_name = id_columns.find_by_content(cells, SampleIds.of(ds), name)
    if id_name is None:
        index = ", or give the index a name" if isinstance(source, pd.DataFrame) else ""
        raise InputError(
            f"Found no column of sample IDs (IID, sample_id, eid, ID) in {name}, whose columns "
            f"are {preview(header, 8)}. Name its column of IDs with {ID_OPTION}{index}."
        )
    return Table(name, cells, id_name, suffix, decimal, has_header)


def suffix_of(name: str) -> str:
    return os.path.splitext(_COMPRESSED.sub("", name.lower()))[1]


def read_cells(
    location: Location,
    finder: LayoutFinder,
    suffix: str = "",
    encoding: str | None = None,
    sheet: str | None = None,
    single_spaces: bool = False,
    ignores_extra: bool = False,
) -> Cells | None:
    """Split a table or list of any format into columns. None means that it holds neither."""
    content = Content(location)
    if content.start.startswith(b"PAR1") and not re.match(rb"PAR1[\t:]", content.start):
        return frames.read_parquet(content)
    if content.start.startswith(ZIP):
        return frames.read_workbook(content, finder, sheet)
    text = Text(content, encoding)
    is_plink = suffix in (".fam", ".psam")
    if is_plink and not pedigree.has_header(text):
        return pedigree.apply_plink_codes(pedigree.read_fam(text))
    cells = read_delimited(text, finder, single_spaces, ignores_extra)
    if cells is not None and is_plink:
        return pedigree.apply_plink_codes(cells)
    if cells is not None and (suffix == ".sample" or fold(cells.header[0]) == "id1"):
        return pedigree.apply_type_row(cells)
    return cells


def _check_options(source: object, encoding: str | None, decimal: str | None) -> None:
    if not isinstance(source, str | os.PathLike | Location | pd.DataFrame):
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
