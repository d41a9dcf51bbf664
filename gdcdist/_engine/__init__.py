"""The Dask graph of a scan, and running it block by block."""
