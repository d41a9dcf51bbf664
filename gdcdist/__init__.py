"""Genome-wide association scans with the generalized distance covariance (GDC) test."""

from importlib import import_module as _import_module

from gdcdist._errors import GdcWarning as GdcWarning
from gdcdist._errors import InputError as InputError
from gdcdist._errors import StorageError as StorageError
from gdcdist._version import __version__ as __version__

# Names load on first use, so that the command line starts without NumPy, Dask or numba.
_MODULES = ("plots", "pvalues", "theory")
_FUNCTIONS = {
    "add_loco_predictions": "_phenotypes.loco",
    "add_phenotypes": "_phenotypes.join",
    "convert": "_convert",
    "gdc_test": "_single",
    "genomic_inflation": "_results.inflation",
    "gwas_gdc": "_scan.gwas",
    "gwas_gdc_sets": "_scan.sets",
    "lead_variants": "_results.leads",
    "load_dataset": "_io.dataset",
    "load_results": "_results.store",
    "power": "_planning",
    "sample_size": "_planning",
    "select": "_io.selection",
    "simulate_cohort": "_simulate",
    "write_gwas_ssf": "_results.gwas_ssf",
    "write_results": "_results.write",
}


def __getattr__(name: str) -> object:
    if name in _MODULES:
        return _import_module(f"gdcdist.{name}")
    if name in _FUNCTIONS:
        return getattr(_import_module(f"gdcdist.{_FUNCTIONS[name]}"), name)
    raise AttributeError(f"module 'gdcdist' has no attribute {name!r}")
