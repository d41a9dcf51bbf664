"""Write results to a store, a table or a DataFrame."""

from collections.abc import Iterator

import pandas as pd
import pyarrow as pa
import xarray as xr

from gdcdist._results import tables
from gdcdist._results.store import open_results
from gdcdist._results.store_writer import StoreWriter, check_replaceable
from gdcdist._results.streaming import iter_blocks
from gdcdist._results.summary import ScanSummary
from gdcdist._storage import lease
from gdcdist._storage.location import Location, PathLike, StorageOptions
from gdcdist._storage.ownership import check_overwrite


def write_results(
    results: xr.Dataset,
    path: PathLike,
    *,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
    progress: bool = True,
    summary: ScanSummary | None = None,
) -> None:
    """Compute a scan block by block and write it, in bounded memory.

    The work runs on the active ``distributed.Client``, or else on threads. Writing to a store
    can be resumed: call this again with the same scan, and only the unfinished pieces are
    computed. Workers write a store themselves if they can reach it.

    Parameters
    ----------
    results
        What `gwas_gdc`, `gwas_gdc_sets` or `load_results` returned. Keep ``merge=True``, so that
        the variants' positions, IDs and alleles are written too.
    path
        Path or fsspec URL that ends in ``.zarr``, ``.tsv``, ``.tsv.gz`` or ``.parquet``.
    overwrite
        Replace earlier results. A folder that holds anything else is never replaced.
    storage_options
        Passed to fsspec.
    progress
        Show a progress bar.
    summary
        An empty `ScanSummary` to fill as the results are written, so that they are computed once.

    Raises
    ------
    InputError
        If the path holds a table, or a store of another scan, and `overwrite` is not set.
    StorageError
        If a chunk of genotypes is damaged, or storage keeps failing.

    Examples
    --------
    >>> import tempfile
    >>> import pandas as pd
    >>> import gdcdist
    >>> results = gdcdist.gwas_gdc(gdcdist.simulate_cohort(20, 50), traits="trait", b=[3, 4])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     gdcdist.write_results(results, f"{folder}/scan.tsv", progress=False)
    ...     len(pd.read_csv(f"{folder}/scan.tsv", sep="\\t"))
    40
    """
    location = Location(path, storage_options)
    check_destination(location, overwrite)

    def summarized(blocks: Iterator[xr.Dataset]) -> Iterator[xr.Dataset]:
        for block in blocks:
            if summary is not None:
                summary.add(block)
            yield block
        check_overwrite(location, overwrite=overwrite)  # Another scan may have finished first.

    if not _is_store(location):
        tables.write_table(summarized(iter_blocks(results, progress=progress)), location)
        return
    StoreWriter(results, location).write(overwrite=overwrite, progress=progress)
    if summary is not None:  # From the store, which also has the pieces of an earlier run.
        for block in iter_blocks(open_results([location])):
            summary.add(block)


def check_destination(location: Location, overwrite: bool) -> None:
    """Let a mistake in where results are to go show before the work starts."""
    if _is_store(location):
        check_replaceable(location)
        lease.wait_until_free(location)
        return
    check_overwrite(location, overwrite=overwrite)
    # A store is begun before any work is done, but a table is uploaded only at the end.
    location.probe()


def _is_store(location: Location) -> bool:
    return tables.table_suffix(location, (".zarr", *tables.TABLE_SUFFIXES)) == ".zarr"


def to_dataframe(results: xr.Dataset) -> pd.DataFrame:
    """Compute a scan once, and return it as a DataFrame with the rows and columns of a table.

    xarray's method ``to_dataframe`` runs a lazy scan again for each variable.

    Parameters
    ----------
    results
        What `gwas_gdc`, `gwas_gdc_sets` or `load_results` returned.

    Returns
    -------
    pandas.DataFrame
        One row per variant (or set), trait and b. As in a Parquet table, a p-value below 1e-308
        is given as that, and ``neg_log10_p`` stays accurate.

    Examples
    --------
    >>> import gdcdist
    >>> results = gdcdist.gwas_gdc(gdcdist.simulate_cohort(2, 50), traits="trait", b=[3, 4])
    >>> gdcdist.to_dataframe(results)[["id", "trait", "b", "n"]]
         id  trait    b   n
    0  var0  trait  3.0  50
    1  var0  trait  4.0  50
    2  var1  trait  3.0  50
    3  var1  trait  4.0  50
    """
    batches = map(tables.without_zero_p_values, tables.table_rows(iter_blocks(results)))
    return pa.Table.from_batches(list(batches)).to_pandas()
