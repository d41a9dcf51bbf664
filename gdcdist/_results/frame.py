"""Results as a pandas DataFrame."""

import pandas as pd
import pyarrow as pa
import xarray as xr

from gdcdist._results.streaming import iter_blocks
from gdcdist._results.tables import table_rows, without_zero_p_values


def to_dataframe(results: xr.Dataset) -> pd.DataFrame:
    """Compute a scan once, and return it as a DataFrame with the rows and columns of a table.

    The Dataset's own ``to_dataframe`` runs a lazy scan again for each variable.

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
    batches = map(without_zero_p_values, table_rows(iter_blocks(results)))
    return pa.Table.from_batches(list(batches)).to_pandas()
