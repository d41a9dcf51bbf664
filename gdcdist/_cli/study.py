"""The arguments of ``gdcdist study``."""

from typing import Any

import click

from gdcdist import _choices
from gdcdist._cli import inputs, options
from gdcdist._cli.topics import TopicalCommand


def _switch(flag: str, description: str, name: str = "") -> inputs.Decorator:
    names = [f"--{flag}/--no-{flag}", *filter(None, [name])]
    return click.option(*names, default=None, help=description)


@click.command(cls=TopicalCommand, no_args_is_help=True)
@inputs.data
@click.option("--out", required=True, metavar="FOLDER", help="For the results, loci and report.")
@options.names("--trait-type", metavar="KINDS", help="One for all, or such as asthma=binary.")
@options.names("--events", help="For survival, the columns of time and event: time=event.")
@inputs.sex
@inputs.loci
@inputs.collapsing
@click.option(
    "--pcs", type=click.IntRange(0), metavar="N", help="Adjust for N principal components."
)
@_switch("mixed-model", "Allow for relatives.", "has_mixed_model")
@inputs.no_dominance
@_switch("unequal-variance", "Let a quantity's variance follow the covariates.")
@_switch("sex-covariate", "Adjust for sex, also from a .fam file.")
@_switch("omnibus", "Rank by one p-value from GDC and the genotypic test.")
@click.option("-b", type=float, help="In [0, 4]; 4 is the additive test.  [default: 3]")
@click.option(
    "--method", type=click.Choice(_choices.SCAN_METHODS), help="The route to the p-value."
)
@click.option(
    "--dosage", metavar="NAME", help="The variable of imputed genotypes, or none for calls."
)
@inputs.places("Scan")
@inputs.filters
@_switch("pass-only", "Leave variants untested that failed a FILTER.")
@inputs.reading
@inputs.running
def study(**arguments: Any) -> None:
    """Go from files to checked loci and a report.

    It chooses the filters, components, mixed model and safeguards from the data, and says what it
    chose. A flag overrides that choice. GENOTYPES are .bed, .pgen or .bgen files, or Zarr stores.

    \b
    Example:
      gdcdist study cohort.bed --pheno traits.tsv --traits ggt,asthma \\
          --covariates age,sex --out found/
    """
    from gdcdist._cli.run_study import run_study

    run_study(arguments)
