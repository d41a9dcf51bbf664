"""The arguments of ``gdcdist scan``."""

from functools import partial
from typing import Any

import click

from gdcdist import _choices
from gdcdist._cli import options
from gdcdist._cli.other_tools import AnsweringCommand

# Split only once the tables are read, since a name can hold a comma.
_columns = partial(click.option, multiple=True, metavar="NAMES")


@click.command(cls=AnsweringCommand, no_args_is_help=True)
@click.argument("stores", metavar="GENOTYPES...", nargs=-1, required=True)
@options.files("--pheno", "Table of traits, with sample IDs.", required=True)
@options.files("--covar", "Table of covariates, if they are not in --pheno.")
@_columns("--traits", help="Columns to test.  [default: all of --pheno but sex and the covariates]")
@_columns("--covariates", help="Columns to adjust for.  [default: all of --covar]")
@options.trait_type
@_columns("--events", help="For survival: each trait's column of 1 for an event, 0 if censored.")
@click.option("--sex", metavar="NAME", help="The column of sex, for X and Y.  [default: found]")
@options.sample_file
@options.ref_allele
@click.option("--autosomes", type=click.IntRange(1), help="Of the species, if X has a number.")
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
    help="With fewer of a genotype, that is GDC's.  [default: 5]",
)
@click.option("--combine", is_flag=True, help="Add one p-value over all values of b.")
@options.names("--models", help="Add classical tests: recessive, dominant, genotypic, or any h.")
@click.option(
    "--missing",
    type=click.Choice(_choices.MISSING_CALLS),
    help="Impute missing calls, or drop their samples as plink2 does.  [default: mean]",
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
@click.option("--screen-above", type=float, help="M of --method screen.  [default: 1e-3]")
@click.option("--screen-below", type=float, help="m of --method screen.  [default: 1e-32]")
@click.option("--inverse-normal", is_flag=True, help="Replace traits by normal scores of ranks.")
@options.names("--condition", help="Variants to adjust for, by ID or CONTIG:POSITION[:REF:ALT].")
@options.files("--loco", "The _pred.list file from step 1 of regenie.")
@options.files("--sets", "Test the variants of each interval jointly.", metavar="BED")
@click.option("--windows", is_flag=True, help="Test the store's sgkit windows as sets.")
@click.option("--weights", metavar="NAME", help="For sets: beta, or a variable of the store.")
@click.option("--max-variants", type=int, help="Larger sets are not tested.  [default: 500]")
@click.option(
    "--region", "regions", multiple=True, metavar="REGION", help="12 or 12:1000-2000; repeatable."
)
@options.files("--variants", "Scan only these variants.")
@options.files("--exclude", "Leave out these variants.")
@options.files("--keep", "Use only these samples: IID, or FID and IID.")
@options.files("--remove", "Leave out these samples.")
@click.option("--min-allele-count", "--mac", "min_allele_count", type=float, help="Minor allele.")
@click.option(
    "--min-allele-frequency", "--maf", "min_allele_frequency", type=float, help="Likewise."
)
@click.option("--min-call-rate", type=float, help="Share of a trait's samples with a call.")
@click.option("--min-hwe-p", type=float, help="Of the exact test of Hardy-Weinberg equilibrium.")
@click.option("--min-info", type=float, help="Imputation quality, with --dosage.")
@click.option("--pass-only", is_flag=True, help="Leave variants untested that failed a FILTER.")
@_columns("--categorical", help="Covariates whose numbers are codes.")
@click.option("--id-column", multiple=True, metavar="NAME", help="A table's column of sample IDs.")
@click.option(
    "--minus-nine",
    type=click.Choice(_choices.MINUS_NINE),
    default="auto",
    show_default=True,
    help="What -9 means in the tables.",
)
@click.option("--encoding", help="Of the tables.  [default: detected]")
@click.option(
    "--decimal",
    type=click.Choice(_choices.DECIMAL_MARKS),
    help="Decimal mark.  [default: detected]",
)
@click.option("--sheet", metavar="NAME", help="The sheet of a workbook.")
@click.option(
    "--absent-chunks",
    type=click.Choice(_choices.ABSENT_CHUNKS),
    help="An absent chunk is all zero, or was lost.  [default: warn; error if it must be lost]",
)
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
@click.option("--workers", type=click.IntRange(1), help="Run on a local cluster of this size.")
@click.option(
    "--threads", type=click.IntRange(1), help="In all, on this machine.  [default: cores]"
)
@options.storage_options
@options.overwrite
@options.no_progress
def scan(**arguments: Any) -> None:
    """Test variants for association with quantitative, binary or survival traits.

    GENOTYPES are .bed, .pgen or .bgen files, or Zarr stores; several scan as one. Flags that take
    a FILE or NAMES can be repeated. NAMES can be ranges and patterns, such as PC1-PC10 or 'PC*'.

    \b
    Example:
      gdcdist scan cohort.bed --pheno traits.tsv --traits ggt \\
          --covariates age,sex --out results.tsv.gz
    """
    from gdcdist._cli.run_scan import run_scan

    run_scan(arguments)
