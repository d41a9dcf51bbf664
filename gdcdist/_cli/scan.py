"""The arguments of ``gdcdist scan`` and ``gdcdist fit``."""

from typing import Any

import click

from gdcdist import _choices
from gdcdist._cli import inputs, options
from gdcdist._cli.topics import TopicalCommand


@click.command(cls=TopicalCommand, no_args_is_help=True)
@inputs.data
@inputs.safeguards
@inputs.events
@inputs.sex
@click.option(
    "--out",
    required=True,
    metavar="PATH",
    help="Ends in .zarr (resumable), .tsv, .tsv.gz or .parquet.",
)
@options.names(
    "-b",
    metavar="VALUES",
    default=["3"],
    callback=options.split_numbers,
    help="One or more values in [0, 4]; 4 is the additive test.  [default: 3]",
)
@click.option("--omnibus", is_flag=True, help="Add one p-value from GDC and the genotypic test.")
@click.option(
    "--min-genotype-count",
    type=float,
    help="With fewer samples of a genotype, the omnibus is GDC.  [default: 5]",
)
@click.option("--combine", is_flag=True, help="Add one p-value over all values of b.")
@options.names("--models", help="Add classical tests: recessive, dominant, genotypic, or any h.")
@click.option(
    "--missing",
    type=click.Choice(_choices.MISSING_CALLS),
    help="Both leave a sample without a call out of that variant's test.  [default: mean]",
)
@click.option(
    "--dosage",
    is_flag=False,
    flag_value="",
    metavar="[NAME]",
    help="Use dosages or genotype probabilities instead of hard calls.",
)
@click.option(
    "--method",
    type=click.Choice(_choices.SCAN_METHODS),
    help="The route to the p-value.  [default: exact; saddlepoint for binary and survival]",
)
@click.option("--digits", type=int, help="Precision of --method appell.  [default: 20]")
@click.option(
    "--screen-above",
    type=float,
    help="With --method screen, a larger p is a bound.  [default: 1e-3]",
)
@click.option("--screen-below", type=float, help="And so is a smaller p.  [default: 1e-32]")
@click.option(
    "--mixed-model",
    is_flag=False,
    flag_value="",
    metavar="[FILE]",
    help="Allow for relatives: with a fit from `gdcdist fit`, or else one that is made now.",
)
@inputs.no_dominance
@inputs.checkpoint
@options.files("--loco", "The _pred.list file from step 1 of regenie.")
@options.files("--sets", "Test the variants of each interval jointly.", metavar="BED")
@click.option("--windows", is_flag=True, help="Test the store's sgkit windows as sets.")
@click.option("--weights", metavar="NAME", help="For sets: beta, or a variable of the store.")
@click.option("--max-variants", type=int, help="Larger sets are not tested.  [default: 500]")
@inputs.places("Scan")
@inputs.filters
@click.option("--pass-only", is_flag=True, help="Leave variants untested that failed a FILTER.")
@inputs.reading
@inputs.running
def scan(**arguments: Any) -> None:
    """Test variants for association with quantitative, binary or survival traits.

    GENOTYPES are .bed, .pgen or .bgen files, or Zarr stores; several scan as one. Flags that take
    a FILE or NAMES can be repeated. NAMES can be ranges and patterns, such as PC1-PC10 or 'PC*'.

    \b
    Example:
      gdcdist scan cohort.bed --pheno traits.tsv --traits ggt \\
          --covariates age,sex --pcs 10 --mixed-model --omnibus --mac 20 \\
          --out ggt.zarr
    """
    from gdcdist._cli.run_scan import run_scan

    run_scan(arguments)


@click.command(cls=TopicalCommand, no_args_is_help=True)
@inputs.data
@inputs.safeguards
@inputs.events
@inputs.places("Take markers from")
@click.option("--out", required=True, metavar="FILE", help="For the fit, such as fit.npz.")
@inputs.no_dominance
@inputs.checkpoint
@click.option(
    "--solver",
    type=click.Choice(_choices.SOLVERS),
    default="auto",
    help="[default: exact up to 4,000 samples]",
)
@inputs.reading
@inputs.running
def fit(**arguments: Any) -> None:
    """Fit a mixed model once, for scans of related samples.

    GENOTYPES hold markers across the genome, such as those of an array.

    \b
    Example:
      gdcdist fit array.bed --pheno traits.tsv --traits ggt \\
          --covariates age,sex --out fit.npz
      gdcdist scan chr1.bgen --pheno traits.tsv --traits ggt \\
          --covariates age,sex --mixed-model fit.npz --out chr1.zarr
    """
    from gdcdist._cli.run_scan import run_fit

    run_fit(arguments)
