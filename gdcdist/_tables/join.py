"""Join the columns of a table to a dataset by sample ID."""

import os
import unicodedata
from collections.abc import Callable, Collection, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Literal

import numpy as np
import pyarrow.compute as pc
from pandas import DataFrame
from xarray import Dataset

from gdcdist._choices import MINUS_NINE, check_choice
from gdcdist._errors import InputError, warn
from gdcdist._storage.location import PathLike, StorageOptions
from gdcdist._tables.header import ID_OPTION
from gdcdist._tables.pedigree import PLINK_STATUS, is_called_a_trait, is_status
from gdcdist._tables.sample_ids import (
    REMOVED,
    count_matches,
    first_repeat,
    match_samples,
    no_common_id,
    report_matches,
    unique_ids,
)
from gdcdist._tables.table import Table, read_table
from gdcdist._tables.values import read_values
from gdcdist._typing import Array, Arrays

Names = str | Sequence[str]
MinusNine = Literal["auto", "missing", "value"]
# The scan looks for these by name, so a column must not pose as one even where it is absent.
_GENOTYPE_NAMES = ("call_genotype", "call_genotype_mask", "call_dosage", "call_DS", "call_GP")


def add_phenotypes(
    ds: Dataset,
    source: PathLike | DataFrame,
    *,
    columns: str | Sequence[str] | None = None,
    id_column: str | None = None,
    categorical: str | Sequence[str] = (),
    minus_nine: MinusNine = "auto",
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    sheet: str | None = None,
    storage_options: StorageOptions = None,
) -> Dataset:
    """Add the columns of a table of traits or covariates to a dataset, joined by sample ID.

    Parameters
    ----------
    ds
        A dataset with the variable ``sample_id``.
    source
        A path or URL of delimited text (also compressed, and .fam, .psam or .sample), an .xlsx
        workbook or a Parquet file; or a DataFrame with the IDs in a column or in its index.
        Without a header the columns are FID, IID and ``PHENO1``, ``PHENO2``, ...; ``PC1``, ... in
        an .eigenvec file, and ``COVAR1``, ... in a .cov, .covar or .qcovar file.
    columns
        The columns to add; by default all but the IDs. The others are not interpreted.
    id_column
        The column of sample IDs, if it has none of the usual names, such as ``IID``,
        ``sample_id`` or ``eid``, and is not the only one that holds the dataset's IDs.
    categorical
        Columns whose numbers are codes for categories.
    minus_nine
        Whether -9 is ``"missing"`` or a ``"value"``. With ``"auto"`` it is missing, unless the
        column has other values below -6, which is an error.
    encoding
        The encoding of a text file; by default it is detected.
    decimal
        The decimal mark, needed only where the file leaves it in doubt, as ``1,234`` does.
    sheet
        The sheet of a workbook, needed only if several hold tables of samples.
    storage_options
        Passed to fsspec for a URL.

    Returns
    -------
    xarray.Dataset
        A new dataset with a variable on ``samples`` for each column: float64 with NaN for
        missing values, or for text and categories, ``str`` objects with ``""``.

    Raises
    ------
    InputError
        If the table is faulty or ambiguous, or a column would replace a different variable.

    Examples
    --------
    >>> import pandas as pd, xarray as xr
    >>> ds = xr.Dataset({"sample_id": ("samples", ["a", "b", "c"])})
    >>> table = pd.DataFrame({"IID": ["c", "a"], "height": [181.5, 164.0], "site": ["X", "Y"]})
    >>> ds = add_phenotypes(ds, table)
    >>> ds.height.values.tolist(), ds.site.values.tolist()
    ([164.0, nan, 181.5], ['Y', '', 'X'])
    """
    check_choice("minus_nine= (--minus-nine)", minus_nine, MINUS_NINE)
    table = read_table(
        source,
        ds=ds,
        id_column=id_column,
        encoding=encoding,
        decimal=decimal,
        sheet=sheet,
        storage_options=storage_options,
    )
    wanted = table.names if columns is None else as_names(columns)
    declared = table.resolve(as_names(categorical))
    names = dict(zip(wanted, table.resolve(wanted), strict=True))
    # The use of a column is not known yet, so only its name can show that it is a trait.
    # Others that could be case/control are marked, for the scan to see to.
    traits = [name for name in names.values() if is_called_a_trait(name) and name not in declared]
    values = read_columns(
        table, partial(match_rows, ds, table), names.values(), declared, traits, minus_nine
    )
    ds = assign_columns(ds, {new: values[name] for new, name in names.items()}, table.source)
    for new, name in names.items() if table.suffix in (".fam", ".psam") else ():
        if values[name].dtype != object and is_status(values[name]):
            ds[new].attrs[PLINK_STATUS] = 1
    return ds


def read_columns(
    table: Table,
    find_rows: Callable[[], Array],
    names: Iterable[str],
    categorical: Collection[str],
    traits: Collection[str],
    minus_nine: str,
) -> Arrays:
    """Return the values that columns have in some rows, of which -1 is a missing one."""

    def read(name: str) -> tuple[Array, int]:
        is_categorical = name in categorical or name in table.cells.categorical
        return read_values(
            table, name, minus_nine, is_categorical=is_categorical, is_trait=name in traits
        )

    names = list(dict.fromkeys(names))
    table.load(names)
    # pyarrow releases the GIL, so the columns are parsed side by side while the IDs are matched.
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
        parsed = pool.map(read, names)
        rows = find_rows()
    absent = np.flatnonzero(rows < 0)
    columns, minus_nines = {}, {}
    for name, (unordered, coded) in zip(names, parsed, strict=True):
        minus_nines[name] = coded
        columns[name] = values = unordered[rows]
        values[absent] = "" if values.dtype == object else np.nan
        if values.dtype == object:
            _report_similar_labels(values, name, table.source)
    if minus_nine == "auto":
        _report_minus_nines(minus_nines, table.source)
    return columns


def assign_columns(ds: Dataset, columns: Arrays, source: str) -> Dataset:
    for name, values in columns.items():
        _check_name_is_free(ds, name, values, source)
    return ds.assign({name: ("samples", values) for name, values in columns.items()})


def match_rows(ds: Dataset, table: Table) -> Array:
    """Return the row of the table for each sample, and -1 for a sample that has none."""
    samples, given = unique_ids(ds), table.sample_ids()
    empty = np.asarray(pc.equal(given.individuals, ""))
    if empty.any():
        warn(
            f"Rows of {table.source} without a sample ID are left out: {empty.sum():,}, the first "
            f"at {table.cells.place(int(empty.argmax()))}."
        )
        given = given._replace(individuals=pc.if_else(empty, None, given.individuals))
    rows, _, keys = match_samples(samples, given, table.source)
    both = samples.individuals, given.individuals
    if (rows < 0).all():
        advice = f"Check the column, {ID_OPTION}."
        if not table.has_header:
            advice = "Without a header, its columns must be FID, IID and the values."
        raise no_common_id(*both, table.source, advice)
    if repeat := first_repeat(keys):
        first, second = map(table.cells.place, repeat)
        raise InputError(
            f"The sample ID {keys[repeat[0]].as_py()!r} is a duplicate in {table.source}: "
            f"{first} and {second}. Keep one row for each sample."
        )
    removed = ds["sample_id"].encoding.get(REMOVED, ())
    n_removed = sum(count_matches(ids, given) for ids in removed)
    report_matches(*both, rows, table.source, min(n_removed, len(empty) - (rows >= 0).sum()))
    return rows


def as_names(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else [str(name) for name in names]


def _check_name_is_free(ds: Dataset, name: str, values: Array, source: str) -> None:
    if name in ds.data_vars and ds[name].dims == ("samples",):
        old = ds[name].values
        both_numeric = values.dtype != object and old.dtype.kind in "biuf"
        if not np.array_equal(old, values, equal_nan=both_numeric):
            raise InputError(
                f"The dataset already has {name!r}, and the column of that name in {source} "
                "differs from it. Rename the column, leave it out of columns= (--traits, "
                f"--covariates), or remove the variable with ds.drop_vars({name!r})."
            )
    elif name in ds.variables or name in ds.dims or name in _GENOTYPE_NAMES:
        raise InputError(
            f"The column {name!r} of {source} has the name of a variable or dimension of the "
            "genotypes. Rename it, or leave it out of columns= (--traits, --covariates)."
        )


def _report_minus_nines(counts: dict[str, int], source: str) -> None:
    found = [f"{count:,} in {name!r}" for name, count in counts.items() if count]
    if found:
        more = f" and in {len(found) - 10:,} more columns" if len(found) > 10 else ""
        warn(
            f"-9 is read as missing in {source}: {', '.join(found[:10])}{more}. To keep it, use "
            "minus_nine='value' (--minus-nine)."
        )


def _report_similar_labels(labels: Array, name: str, source: str) -> None:
    spellings: dict[str, str] = {}
    for label in dict.fromkeys(labels.tolist()):
        folded = "".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".")
        if spellings.setdefault(folded, label) != label:
            warn(
                f"Column {name!r} of {source} has the categories {spellings[folded]!r} and "
                f"{label!r}, which are kept apart. If they are one, spell them alike."
            )
            return
