"""The result store: its format, and opening it.

Format 1 is a Zarr group in format 2, whatever version of zarr is installed. The arrays'
metadata is written last. Until then any Zarr reader sees an empty group, whose attributes say
that the scan is unfinished.
"""

import json
from collections.abc import Iterable, Sequence
from typing import Any

import xarray as xr

from gdcdist._errors import InputError
from gdcdist._genotypes.dataset import to_dataset
from gdcdist._genotypes.zarr_store import open_zarr
from gdcdist._results.joining import join_results
from gdcdist._results.table_reader import read_result_table
from gdcdist._results.tables import TABLE_SUFFIXES
from gdcdist._storage.location import Location, PathLike, StorageOptions
from gdcdist._storage.zarr_group import as_list, store_location

FORMAT_VERSION = 1
COMPLETE = "complete"
UNFINISHED = "unfinished: run the same scan again to resume it"


def load_results(
    path: PathLike | Sequence[PathLike], *, storage_options: StorageOptions = None
) -> xr.Dataset:
    """Open what `write_results` or ``gdcdist scan`` wrote.

    Parameters
    ----------
    path
        Path or fsspec URL of a result store, which is opened lazily, or of a table, which is
        read into memory. The table may have been sorted, filtered, annotated or saved again by
        another program; results that it lacks are NaN. A list of results of one analysis, such as
        one per chromosome, is joined along the variants.
    storage_options
        Passed to fsspec.

    Returns
    -------
    xarray.Dataset
        The results, with each variant's contig, position, ID and alleles. For a store,
        ``attrs["gdc_provenance"]`` holds the version, settings and sample counts as JSON.

    Raises
    ------
    InputError
        If the scan that wrote the store has not finished, or if the results in a list overlap or
        differ in their traits, tests or settings.

    Examples
    --------
    >>> import tempfile
    >>> import gdcdist
    >>> results = gdcdist.gwas_gdc(gdcdist.simulate_cohort(20, 50), traits="trait")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     gdcdist.write_results(results, f"{folder}/scan.zarr", progress=False)
    ...     gdcdist.load_results(f"{folder}/scan.zarr").variant_gdc_p_value.values.shape
    (20, 1)
    """
    return open_results([locate(where, storage_options) for where in as_list(path)])


def open_results(locations: Sequence[Location], outputs: Iterable[str] | None = None) -> xr.Dataset:
    """With ``outputs``, only those and the tests' p-values are read from tables."""
    if not locations:
        raise InputError("The list of results is empty.")
    parts = [
        (place.name, read_result_table(place, outputs) if is_table(place) else _open_store(place))
        for place in locations
    ]
    return parts[0][1] if len(parts) == 1 else join_results(parts)


def locate(path: Any, options: StorageOptions) -> Location:
    """A .zip file may also hold a table."""
    is_table = str(path).lower().endswith(".zip") and not str(path).lower().endswith(".zarr.zip")
    return Location(path, options) if is_table else store_location(path, options)


def is_table(location: Location) -> bool:
    if location.name.lower().endswith((*TABLE_SUFFIXES, ".zarr")):
        return not location.name.lower().endswith(".zarr")
    # A web server can call a folder a file.
    return (location.info() or {}).get("type") == "file" and read_attrs(location) is None


def _open_store(location: Location) -> xr.Dataset:
    attrs = read_attrs(location)
    if attrs is None:
        there = "is not a result store of gdcdist" if location.info() else "does not exist"
        raise InputError(f"{location.name} {there}.")
    if attrs["gdc_format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{location.name} has result format {attrs['gdc_format_version']}, and this gdcdist "
            f"reads up to {FORMAT_VERSION}. Upgrade it."
        )
    if attrs["gdc_state"] != COMPLETE:
        raise InputError(f"{location.name} is {UNFINISHED}.")
    # Every chunk of a result is written, so an absent one was lost.
    return to_dataset(open_zarr(location, "error"))


def read_attrs(location: Location) -> dict[str, Any] | None:
    """Return the attributes of a result store, or None if there is none."""
    try:
        attrs = json.loads(location.read(".zattrs") or "{}")
    except ValueError:
        return None
    return dict(attrs) if "gdc_format_version" in attrs else None
