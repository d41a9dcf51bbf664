"""The commands that turn one file into another: convert, plot and export."""

import io
from pathlib import PurePath
from typing import Any

import click

import gdcdist
from gdcdist._choices import REF_ALLELES
from gdcdist._cli import options
from gdcdist._errors import InputError

_FIGURE_FORMATS = ("png", "pdf", "svg")
_trait = click.option("--trait", metavar="NAME", help="Needed if the results hold several.")


@click.command(no_args_is_help=True)
@click.argument("source", metavar="INPUT")
@click.argument("store")
@click.option("--sample-file", metavar="FILE", help="For BGEN: the .sample file.")
@click.option("--ref-allele", type=click.Choice(REF_ALLELES), help="For BGEN: which allele is REF.")
@click.option("--variants-chunk-size", type=click.IntRange(1), help="[default: 1000]")
@click.option("--samples-chunk-size", type=click.IntRange(1), help="[default: 10000]")
@click.option("--workers", type=click.IntRange(1), help="Threads to use.")
@options.overwrite
@options.no_progress
def convert(source: str, store: str, no_progress: bool, **settings: Any) -> None:
    """Convert VCF, BCF, PLINK 1, PLINK 2 or BGEN to a Zarr store."""
    gdcdist.convert(source, store, progress=not no_progress, **settings)
    click.echo(f"Store: {store}")


@click.command(no_args_is_help=True)
@click.argument("results")
@click.option("--out", required=True, metavar="PATH", help="Ends in .png, .pdf or .svg.")
@_trait
@click.option("-b", type=float, help="Draw only this b.  [default: all]")
@options.storage_options
@options.overwrite
def plot(
    results: str,
    out: str,
    trait: str | None,
    b: float | None,
    storage_options: dict[str, Any],
    overwrite: bool,
) -> None:
    """Draw Manhattan and QQ plots of a result store or table."""
    from gdcdist._storage.location import Location
    from gdcdist.plots._overview import overview_figure

    location = Location(out, options.options_for(out, storage_options))
    kind = PurePath(location.name).suffix.lower().removeprefix(".")
    if kind not in _FIGURE_FORMATS:
        raise InputError(f"--out must end in .png, .pdf or .svg, not {location.name!r}.")
    if location.info() and not overwrite:
        raise InputError(f"{location.name} exists. Choose another path, or give --overwrite.")
    image = io.BytesIO()
    overview_figure(_load(results, storage_options), trait=trait, b=b).savefig(image, format=kind)
    location.write("", image.getvalue())
    click.echo(f"Figure: {location.name}")


@click.command(no_args_is_help=True)
@click.argument("results")
@click.option("--out", required=True, metavar="PATH", help="Ends in .tsv, .tsv.gz or .parquet.")
@click.option("--gwas-ssf", is_flag=True, help="Write the GWAS Catalog's format and metadata file.")
@click.option("--genome-assembly", metavar="NAME", help="For --gwas-ssf, such as GRCh38.")
@_trait
@click.option("-b", type=float, help="Export only this b.")
@options.storage_options
@options.overwrite
@options.no_progress
def export(
    results: str,
    out: str,
    gwas_ssf: bool,
    genome_assembly: str | None,
    trait: str | None,
    b: float | None,
    storage_options: dict[str, Any],
    overwrite: bool,
    no_progress: bool,
) -> None:
    """Write stored results as a table, or for the GWAS Catalog."""
    from gdcdist._results.layout import choose

    if gwas_ssf != (genome_assembly is not None):
        raise click.UsageError("--gwas-ssf and --genome-assembly go together.")
    chosen, _ = choose(_load(results, storage_options), trait, b)
    writing: dict[str, Any] = {
        "overwrite": overwrite,
        "storage_options": options.options_for(out, storage_options),
        "progress": not no_progress,
    }
    if genome_assembly is None:
        gdcdist.write_results(chosen, out, **writing)
    else:
        gdcdist.write_gwas_ssf(chosen, out, genome_assembly=genome_assembly, **writing)


def _load(results: str, storage_options: dict[str, Any]) -> Any:
    return gdcdist.load_results(
        results, storage_options=options.options_for(results, storage_options)
    )
