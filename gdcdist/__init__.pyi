from . import plots as plots
from . import pvalues as pvalues
from . import theory as theory
from ._errors import GdcWarning as GdcWarning
from ._errors import InputError as InputError
from ._errors import StorageError as StorageError
from ._genotypes.convert import convert as convert
from ._genotypes.dataset import load_dataset as load_dataset
from ._genotypes.selection import select as select
from ._genotypes.zarr_store import add_checksums as add_checksums
from ._results.frame import to_dataframe as to_dataframe
from ._results.gwas_ssf import write_gwas_ssf as write_gwas_ssf
from ._results.inflation import genomic_inflation as genomic_inflation
from ._results.leads import lead_variants as lead_variants
from ._results.store import load_results as load_results
from ._results.write import write_results as write_results
from ._scan.gwas import gwas_gdc as gwas_gdc
from ._scan.sets import gwas_gdc_sets as gwas_gdc_sets
from ._scan.single import gdc_test as gdc_test
from ._simulate.cohort import simulate_cohort as simulate_cohort
from ._tables.join import add_phenotypes as add_phenotypes
from ._tables.loco import add_loco_predictions as add_loco_predictions
from .theory._planning import power as power
from .theory._planning import sample_size as sample_size

__version__: str
