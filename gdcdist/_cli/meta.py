"""The arguments of ``gdcdist meta``."""

from typing import Any

import click

from gdcdist._cli import inputs, options


@click.command(no_args_is_help=True)
@click.argument("cohorts", metavar="COHORTS...", nargs=-1, required=True)
@click.option(
    "--out", required=True, metavar="PATH", help="Ends in .zarr, .tsv, .tsv.gz or .parquet."
)
@options.names(
    "--traits",
    "--trait",
    "traits",
    help="Those to pool, or pairs such as north=GGT.  [default: all shared]",
)
@click.option(
    "-b",
    multiple=True,
    default=["3"],
    callback=options.split_numbers,
    metavar="NUMBERS",
    help="In [0, 4]; 4 is the additive test.  [default: 3]",
)
@options.names("--models", help="Also test these: recessive, dominant, genotypic, or a number h.")
@click.option(
    "--min-genotype-count",
    type=float,
    default=5,
    help="Of each genotype, for the omnibus.  [default: 5]",
)
@click.option("--same-strand", is_flag=True, help="Trust the strands of A/T and C/G variants.")
@click.option(
    "--by-cohort", metavar="PATH", help="A table of the leads in each cohort, and without each."
)
@click.option("--forest", metavar="PATH", help="A .pdf of the leads' forest plots.")
@click.option(
    "--staging",
    metavar="FOLDER",
    help="For copies of large tables, where a cluster's workers reach.",
)
@inputs.running
def meta(**arguments: Any) -> None:
    """Pool the scans of independent cohorts.

    COHORTS are stores or tables, each with an optional NAME= before it. Files with the same NAME,
    such as one per chromosome, are one cohort; NAME='chr*.zarr' finds them.

    \b
    Example:
      gdcdist meta north=a.zarr south=b.tsv.gz --out both.zarr
    """
    from gdcdist._cli.run_meta import run_meta

    run_meta(arguments)
