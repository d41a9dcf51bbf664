"""Write results to a store or a table."""

from collections.abc import Callable, Iterator

import xarray as xr

from gdcdist._errors import InputError
from gdcdist._results.store import load_results
from gdcdist._results.store_writer import StoreWriter, check_replaceable
from gdcdist._results.streaming import iter_blocks
from gdcdist._results.tables import TABLE_SUFFIXES, table_suffix, write_table
from gdcdist._storage.location import Location, PathLike, StorageOptions


def write_results(
    results: xr.Dataset,
    path: PathLike,
    *,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
    progress: bool = True,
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
    Destination(path, storage_options, overwrite=overwrite).write(results, progress=progress)


class Destination:
    """Where results go. Making one checks it, so that a mistake shows before the work starts."""

    def __init__(self, path: PathLike, storage_options: StorageOptions, *, overwrite: bool) -> None:
        self._path, self._storage_options, self._overwrite = path, storage_options, overwrite
        self.location = Location(path, storage_options)
        self._is_store = table_suffix(self.location, (".zarr", *TABLE_SUFFIXES)) == ".zarr"
        if self._is_store:
            check_replaceable(self.location)
            return
        self._check_table()
        # A store is begun before any work is done, but a table is uploaded only at the end.
        self.location.probe()

    def _check_table(self) -> None:
        info = self.location.info()
        if info and (info["type"] == "directory" or not self._overwrite):
            raise InputError(
                f"{self.location.name} exists. Choose another path, or replace a file with "
                "overwrite=True (--overwrite)."
            )

    def write(
        self,
        results: xr.Dataset,
        *,
        progress: bool,
        observe: Callable[[xr.Dataset], None] | None = None,
    ) -> None:
        """Write the results. ``observe`` is shown every block, also those of an earlier run."""

        def observed(blocks: Iterator[xr.Dataset]) -> Iterator[xr.Dataset]:
            for block in blocks:
                if observe:
                    observe(block)
                yield block
            self._check_table()  # Another scan may have finished first.

        if not self._is_store:
            write_table(observed(iter_blocks(results, progress=progress)), self.location)
            return
        StoreWriter(results, self.location).write(overwrite=self._overwrite, progress=progress)
        if observe:
            for block in iter_blocks(
                load_results(self._path, storage_options=self._storage_options)
            ):
                observe(block)
