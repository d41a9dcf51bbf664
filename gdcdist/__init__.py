"""Genome-wide association scans with the generalized distance covariance (GDC) test."""

import lazy_loader as _lazy_loader

from gdcdist._version import __version__ as __version__

# The public names are listed in __init__.pyi. They load on first use, so that the command line
# starts without NumPy, Dask or numba.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
