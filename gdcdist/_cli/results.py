"""The commands that read results: plot, leads, report and export."""

from typing import Any

import click

from gdcdist._cli import inputs, options

_results = click.argument("results", metavar="RESULTS...", nargs=-1, required=True)
_figure = click.option("--out", required=True, metavar="PATH", help="Ends in .png, .pdf or .svg.")
_trait = click.option(
    "--trait", "--traits", "trait", metavar="NAME", help="Needed if the results hold several."
)
_test = click.option(
    "--test", metavar="NAME", help="Only gdc, omnibus, combined, additive, dominance, or a model."
)


@click.command(no_args_is_help=True)
@_results
@_figure
@_trait
@click.option("-b", type=float, help="Draw only this b.  [default: all]")
@_test
@click.option("--versus-additive", is_flag=True, help="Draw p-values against the additive test's.")
@click.option(
    "--threshold", type=float, help="What is significant.  [default: 5e-8; for sets 0.05/tested]"
)
@options.storage_options
@options.overwrite
def plot(**arguments: Any) -> None:
    """Draw Manhattan and QQ plots of results.

    RESULTS are stores or tables; several, such as one per chromosome, are read as one.
    """
    from gdcdist._cli.run_plots import draw_results, save_figure

    save_figure(draw_results, arguments)


@click.command("plot-genotype", no_args_is_help=True)
@inputs.tables
@options.trait_type
@click.option("--variant", required=True, metavar="NAME", help="An ID, or CONTIG:POSITION.")
@click.option(
    "--trait", "--traits", "trait", required=True, metavar="NAME", help="The column to draw."
)
@inputs.events
@click.option("--dosage", metavar="NAME", help="Use this variable, such as call_GP.")
@click.option("--no-points", is_flag=True, help="Draw the means without the samples.")
@inputs.reading
@_figure
@options.storage_options
@options.overwrite
def plot_genotype(**arguments: Any) -> None:
    """Draw a trait by the genotypes of one variant."""
    from gdcdist._cli.run_plots import draw_genotype, save_figure

    save_figure(draw_genotype, arguments)


@click.command(no_args_is_help=True)
@_results
@click.option("--out", metavar="PATH", help="Ends in .tsv, .tsv.gz or .parquet.  [default: print]")
@inputs.loci
@click.option("--trait", "--traits", "trait", metavar="NAME", help="Only this trait.")
@click.option("-b", type=float, help="Only this b.")
@_test
@inputs.scanned
@inputs.reading
@options.storage_options
@options.overwrite
def leads(**arguments: Any) -> None:
    """List the strongest variant of each locus. With --genotypes, check them.

    RESULTS are stores or tables; several, such as one per chromosome, are read as one.
    """
    from gdcdist._cli.run_results import run_leads

    run_leads(arguments)


@click.command(no_args_is_help=True)
@_results
@click.option("--out", required=True, metavar="PATH", help="Ends in .tsv, .tsv.gz or .parquet.")
@click.option("--gwas-ssf", is_flag=True, help="Write the GWAS Catalog's format and metadata file.")
@click.option("--genome-assembly", metavar="NAME", help="For --gwas-ssf, such as GRCh38.")
@click.option(
    "--genotyping-technology",
    multiple=True,
    metavar="TEXT",
    help="For --gwas-ssf, such as 'Genome-wide genotyping array'; repeatable.",
)
@click.option(
    "--sample-ancestry-category",
    multiple=True,
    metavar="TEXT",
    help="For --gwas-ssf, such as European; repeatable.",
)
@click.option("--metadata", metavar="FILE", help="For --gwas-ssf: any of its fields, as YAML.")
@_trait
@click.option("-b", type=float, help="Export only this b.")
@click.option(
    "--test",
    metavar="NAME",
    help="Write a slim table of this test, such as additive; or choose --gwas-ssf's.",
)
@options.storage_options
@options.overwrite
@options.no_progress
def export(**arguments: Any) -> None:
    """Write results as a table, or for the GWAS Catalog.

    RESULTS are stores or tables; several, such as one per chromosome, are read as one.
    """
    from gdcdist._cli.run_results import run_export

    run_export(arguments)


@click.command("report", no_args_is_help=True)
@_results
@click.option("--out", required=True, metavar="PATH", help="The HTML file.")
@inputs.loci
@_trait
@click.option("-b", type=float, help="Needed if the results hold several other than 4.")
@inputs.scanned
@inputs.reading
@options.storage_options
@options.overwrite
def write_report(**arguments: Any) -> None:
    """Write a report of results, as one HTML file. With --genotypes, its loci are checked.

    RESULTS are stores or tables; several, such as one per chromosome, are read as one.
    """
    from gdcdist._cli.run_results import run_report

    run_report(arguments)
