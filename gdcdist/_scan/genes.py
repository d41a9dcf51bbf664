"""Sets of variants from the intervals of a BED file."""

import numpy as np
import pandas as pd
import xarray as xr

from gdcdist._errors import InputError, preview, warn
from gdcdist._genotypes.selection import read_variable
from gdcdist._storage.location import Location
from gdcdist._tables.contigs import Contigs
from gdcdist._tables.lists import numbered_rows
from gdcdist._tables.numbers import whole_number
from gdcdist._typing import Array

_TRACK_LINES = ("track", "browser")
_HEADINGS = (*_TRACK_LINES, "chr", "chrom", "chromosome", "contig", "seqnames", "v1")


def read_bed(location: Location) -> pd.DataFrame:
    """Return each interval's contig, name and first and last position, counted from 1."""
    intervals: list[tuple[str, str, int, int]] = []
    for line, cells in _interval_rows(location):
        start, end = _numbers(cells, 1)
        if start is None or end is None:
            raise InputError(
                f"Line {line} of {location.name} is not a BED interval (contig, start, end, name, "
                f"with whole numbers that are not rounded): {preview(cells, 4)}."
            )
        # A column of numbered contigs may have been saved as floats.
        contig = cells[0] if cells[0].isdecimal() else str(whole_number(cells[0]) or cells[0])
        if end < start:
            raise InputError(
                f"The interval on line {line} of {location.name} ends before it starts."
            )
        name = cells[3] if len(cells) > 3 and cells[3] else f"{contig}:{start + 1}-{end}"
        intervals.append((contig, name, start + 1, end))
    if not intervals:
        raise InputError(f"{location.name} holds no intervals.")
    return pd.DataFrame(intervals, columns=["contig", "name", "first", "last"])


def _interval_rows(location: Location) -> list[tuple[int, list[str]]]:
    """Return the rows without headings, and without the row names that R and pandas write."""
    rows = list(numbered_rows(location))
    if not any(cells[0] for _, cells in rows):
        rows = [(line, cells[1:]) for line, cells in rows]
    header: list[str] = []
    while rows and next(filter(None, rows[0][1])).lower() in _HEADINGS:
        header = rows.pop(0)[1]
    firsts = [cells[0] for _, cells in rows]
    shifted = (_numbers(cells, 2) for _, cells in rows)
    if not rows or not all(a is not None and b is not None and a <= b for a, b in shifted):
        return rows
    is_short = len(header) == len(rows[0][1]) - 1 and header[0].lower() not in _TRACK_LINES
    if header[:1] == [""] or (is_short and len(set(firsts)) == len(firsts)):
        return [(line, cells[1:]) for line, cells in rows]
    if not header and len(rows) > 1 and firsts == [str(at + 1) for at in range(len(rows))]:
        raise InputError(
            f"The first column of {location.name} seems to count the rows. Write the file without "
            "row names, or with a header that starts with chrom."
        )
    return rows


def _numbers(cells: list[str], at: int) -> list[int | None]:
    return [whole_number(cell) for cell in [*cells[at : at + 2], "", ""][:2]]


def variants_in(
    ds: xr.Dataset, genes: pd.DataFrame, source: str
) -> tuple[pd.DataFrame, list[Array]]:
    """Return the intervals on the dataset's contigs, with those as numbers, and their variants."""
    contigs = Contigs.of(ds)
    numbers = genes["contig"].map({c: contigs.find(c) for c in genes["contig"].unique()})
    unknown = genes["contig"][numbers.isna()]
    if len(unknown):
        message = (
            f"{len(unknown):,} of the {len(genes):,} intervals in {source} are on contigs "
            f"that the dataset lacks: {preview(unknown.unique())}. It has {preview(contigs.names)}."
        )
        if len(unknown) == len(genes):
            raise InputError(message)
        warn(f"{message} They are left out.")
    genes, numbers = genes[numbers.notna()], numbers.dropna().to_numpy(np.int64)

    # One sortable number for each place; variants need not be in order.
    scale = 2**40
    contig = read_variable(ds, "variant_contig")
    places = np.where(contig < 0, -1, contigs.first_alike[contig]) * scale
    places += read_variable(ds, "variant_position")
    order = np.argsort(places, kind="stable")
    first, last = (genes[end].to_numpy(np.int64) for end in ("first", "last"))
    starts = np.searchsorted(places[order], numbers * scale + first, side="left")
    stops = np.searchsorted(places[order], numbers * scale + last, side="right")
    sets = [np.sort(order[start:stop]) for start, stop in zip(starts, stops, strict=True)]
    return genes.assign(contig=numbers), sets


def gene_sets(ds: xr.Dataset, location: Location) -> tuple[list[Array], dict[str, Array]]:
    """Return the variants in each interval, and the variables that describe the intervals."""
    genes, sets = variants_in(ds, read_bed(location), location.name)
    numbers, first, last = (genes[name].to_numpy(np.int64) for name in ("contig", "first", "last"))
    spans = np.array([(rows[0], rows[-1] + 1) if len(rows) else (0, 0) for rows in sets])
    return sets, {
        "window_contig": numbers,
        "window_name": genes["name"].to_numpy(object),
        "window_start": spans[:, 0],
        "window_stop": spans[:, 1],
        "window_position_start": first,
        "window_position_stop": last,
    }
