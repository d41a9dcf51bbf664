"""The command ``gdcdist collapse``."""

from typing import Any

import click

import gdcdist
from gdcdist._cli import inputs, options


@click.command(no_args_is_help=True)
@click.argument("stores", metavar="GENOTYPES...", nargs=-1, required=True)
@inputs.collapsing
@click.option("--out", required=True, metavar="STORE", help="For `gdcdist scan`.")
@click.option(
    "--min-call-rate", type=float, default=0.9, show_default=True, help="Of a qualifying variant."
)
@click.option(
    "--pass-only/--no-pass-only",
    default=True,
    show_default=True,
    help="Keep out variants that failed a FILTER.",
)
@options.names("--leave-one-out", help="Only these GENE.MASK, without and with only each variant.")
@options.files("--keep", "Use only these samples: IID, or FID and IID.")
@options.files("--remove", "Leave out these samples.")
@options.files("--exclude", "Leave out these variants.")
@options.sample_file
@options.ref_allele
@click.option("--autosomes", type=click.IntRange(1), help="Of the species, if X has a number.")
@inputs.running
def collapse(**arguments: Any) -> None:
    """Count the copies of each gene that carry a rare qualifying allele.

    The store has one variant for each gene and mask, which any scan can test.

    \b
    Example:
      gdcdist collapse exomes.pgen --annotations anno.txt --masks masks.txt --out genes.vcz
    """
    from gdcdist._cli import compute, files

    out = files.output(arguments)
    with compute.limited_to(arguments["threads"]), compute.cluster_of(arguments):
        ds = gdcdist.select(
            files.load_genotypes(arguments)[0], exclude=files.listed(arguments, "exclude")
        )
        genes = gdcdist.collapse_genes(
            ds,
            **files.collapsing(arguments),
            **files.picked(
                arguments, "min_call_rate pass_only leave_one_out out overwrite storage_options"
            ),
            progress=not arguments["no_progress"],
        )
        homozygous, compound, ambiguous = (
            int(genes[f"variant_n_{n}"].sum()) for n in ("homozygous", "compound", "ambiguous")
        )
    click.echo(
        f"Over {genes.sizes['variants']:,} genes and masks, samples are homozygous {homozygous:,} "
        f"times and compound heterozygous {compound:,} times. {ambiguous:,} times their phase is "
        f"unknown, and counts as {arguments['unphased']}."
    )
    click.echo(f"Store: {out.name}\nIt holds individual data.")
