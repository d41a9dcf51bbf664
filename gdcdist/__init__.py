"""Genome-wide association scans with the generalized distance covariance (GDC) test."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from gdcdist._errors import GdcWarning as GdcWarning
from gdcdist._errors import InputError as InputError
from gdcdist._errors import StorageError as StorageError
from gdcdist._version import __version__ as __version__

if TYPE_CHECKING:
    from gdcdist import plots as plots
    from gdcdist import pvalues as pvalues
    from gdcdist import theory as theory
    from gdcdist._convert import convert as convert
    from gdcdist._io.dataset import load_dataset as load_dataset
    from gdcdist._io.selection import select as select
    from gdcdist._phenotypes.join import add_phenotypes as add_phenotypes
    from gdcdist._phenotypes.loco import add_loco_predictions as add_loco_predictions
    from gdcdist._planning import power as power
    from gdcdist._planning import sample_size as sample_size
    from gdcdist._results.gwas_ssf import write_gwas_ssf as write_gwas_ssf
    from gdcdist._results.inflation import genomic_inflation as genomic_inflation
    from gdcdist._results.leads import lead_variants as lead_variants
    from gdcdist._results.store import load_results as load_results
    from gdcdist._results.write import write_results as write_results
    from gdcdist._scan.gwas import gwas_gdc as gwas_gdc
    from gdcdist._scan.sets import gwas_gdc_sets as gwas_gdc_sets
    from gdcdist._simulate import simulate_cohort as simulate_cohort
    from gdcdist._single import gdc_test as gdc_test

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
__all__ = ["GdcWarning", "InputError", "StorageError", *_MODULES, *_FUNCTIONS]


def __dir__() -> list[str]:
    return sorted(__all__)


def __getattr__(name: str) -> object:
    if name in _MODULES:
        return _import_module(f"gdcdist.{name}")
    if name in _FUNCTIONS:
        return getattr(_import_module(f"gdcdist.{_FUNCTIONS[name]}"), name)
    raise AttributeError(f"module 'gdcdist' has no attribute {name!r}")
