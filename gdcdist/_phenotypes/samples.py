"""Which row of a table belongs to which sample of a dataset."""

import logging
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gdcdist._errors import GdcWarning, InputError, preview
from gdcdist._phenotypes.cells import Column
from gdcdist._phenotypes.header import ID_OPTION
from gdcdist._phenotypes.table import Table
from gdcdist._phenotypes.values import to_text
from gdcdist._typing import Array

if TYPE_CHECKING:
    from xarray import Dataset

logger = logging.getLogger("gdcdist")


def text_variable(ds: "Dataset", name: str) -> Column:
    """Return a variable of IDs as text, however the store holds them."""
    if name not in getattr(ds, "variables", ()):
        raise InputError(
            f"The first argument must be a dataset with the variable {name!r}, such as "
            "load_dataset returns."
        )
    return to_text(pa.array(ds[name].values.tolist()))


def sample_ids(ds: "Dataset") -> Column:
    ids = text_variable(ds, "sample_id")
    if repeat := first_repeat(ids):
        raise InputError(
            f"The dataset has the sample ID {ids[repeat[0]].as_py()!r} more than once, so nothing "
            "can be joined to it. Make sample_id unique, for instance as FID_IID."
        )
    return ids


def first_repeat(ids: Column) -> tuple[int, int] | None:
    """Return the first two positions of an ID that repeats. Nulls do not count."""
    first = positions(ids, ids)
    repeats = np.flatnonzero((first >= 0) & (first != np.arange(len(ids))))
    return (int(first[repeats[0]]), int(repeats[0])) if len(repeats) else None


def positions(ids: Column, among: Column) -> Array:
    """Return where each ID is among the others, and -1 if it is absent."""
    return np.asarray(pc.index_in(ids, among, skip_nulls=True).fill_null(-1))


def with_family(family: Column | str, individual: Column) -> Column:
    return pc.binary_join_element_wise(family, individual, "_")


def match_rows(ds: "Dataset", table: Table) -> Array:
    """Return the row of the table for each sample, and -1 for a sample that has none."""
    samples, ids = sample_ids(ds), _table_ids(table)
    rows, keys = np.full(len(samples), -1), ids
    for sample_keys, row_keys in _spellings(ds, samples, table, ids):
        found = positions(sample_keys, row_keys)
        if (found >= 0).sum() > (rows >= 0).sum():
            rows, keys = found, row_keys
        if (rows >= 0).sum() == min(len(samples), len(ids)):
            break
    if (rows < 0).all():
        raise no_common_id(samples, ids, table.source, f"Check the column, {ID_OPTION}.")
    if repeat := first_repeat(keys):
        first, second = map(table.cells.place, repeat)
        raise InputError(
            f"The sample ID {keys[repeat[0]].as_py()!r} is a duplicate in {table.source}: "
            f"{first} and {second}. Keep one row for each sample."
        )
    report_matches(samples, ids, rows, table.source)
    return rows


def _table_ids(table: Table) -> Column:
    ids = to_text(table.column(table.id_name))
    empty = np.asarray(pc.equal(ids, ""))
    if empty.any():
        warnings.warn(
            f"Rows of {table.source} without a sample ID are left out: {empty.sum():,}, the first "
            f"at {table.cells.place(int(empty.argmax()))}.",
            GdcWarning,
            stacklevel=2,
        )
        return pc.if_else(empty, None, ids)
    return ids


def _spellings(
    ds: "Dataset", samples: Column, table: Table, ids: Column
) -> Iterator[tuple[Column, Column]]:
    """Yield the ways in which the dataset and the table may spell the same samples."""
    families = None if table.family_name is None else to_text(table.column(table.family_name))
    if families is not None and "sample_family_id" in ds and first_repeat(ids):
        yield (
            with_family(text_variable(ds, "sample_family_id"), samples),
            with_family(families, ids),
        )
    yield samples, ids
    # Without families, PLINK writes the individual's ID twice, or 0 for the family.
    for family in (ids, "0") if families is None else (families,):
        yield samples, with_family(family, ids)


def no_common_id(samples: Column, ids: Column, source: str, advice: str) -> InputError:
    if cause := _near_miss(samples, ids):
        advice = f"They differ only in {cause}; write them as the genotypes have them."
    elif (positions(pc.replace_substring_regex(samples, "^.*_", ""), ids) >= 0).any():
        advice = "If those of the genotypes are FID_IID, give the table a matching FID column."
    return InputError(
        f"No sample ID is common to {source} ({preview(ids.drop_null().to_pylist())}) and the "
        f"genotypes ({preview(samples.to_pylist())}). {advice}"
    )


def report_matches(samples: Column, ids: Column, rows: Array, source: str) -> None:
    """Log the counts, and warn where the IDs that failed to match look like a mistake."""
    matched = int((rows >= 0).sum())
    counts = (
        f"{matched:,} samples matched in {source}; {len(samples) - matched:,} genotyped samples "
        f"are not in it, and {len(ids) - matched:,} of its samples have no genotypes and are "
        "dropped."
    )
    logger.info(counts)
    if matched == min(len(samples), len(ids)):
        return
    unused = np.ones(len(ids), dtype=bool)
    unused[rows[rows >= 0]] = False
    if cause := _near_miss(samples.filter(rows < 0), ids.filter(unused)):
        warnings.warn(f"{counts} Some IDs differ only in {cause}.", GdcWarning, stacklevel=2)
    elif 2 * matched < min(len(samples), len(ids)):
        warnings.warn(f"Only {counts} Check the IDs.", GdcWarning, stacklevel=2)


def _near_miss(samples: Column, ids: Column) -> str | None:
    def without_zeros(text: Column) -> Column:
        return pc.replace_substring_regex(text, r"(^|\D)0+(\d)", r"\1\2")

    simplifications = {
        "leading zeros": without_zeros,
        "upper and lower case": pc.utf8_lower,
        "case and leading zeros": lambda text: without_zeros(pc.utf8_lower(text)),
        "a decimal point": lambda text: pc.replace_substring_regex(text, r"\.0+$", ""),
    }
    for cause, simplify in simplifications.items():
        found = positions(simplify(samples), simplify(ids))
        if (found >= 0).any():
            index = int((found >= 0).argmax())
            return f"{cause} ({ids[int(found[index])].as_py()!r} for {samples[index].as_py()!r})"
    return None
