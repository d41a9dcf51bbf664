"""Turn the arguments of ``gdcdist plot`` and ``gdcdist plot-genotype`` into figures."""

import io
from collections.abc import Iterable
from pathlib import PurePath

import click
import xarray as xr
from matplotlib.figure import Figure

import gdcdist
from gdcdist import plots
from gdcdist._cli.options import options_for
from gdcdist._cli.run_results import Arguments, new_file, read_results
from gdcdist._errors import InputError
from gdcdist._storage.location import Location
from gdcdist.plots._overview import overview_figure
from gdcdist.plots._versus import FIT

_FIGURE_FORMATS = ("png", "pdf", "svg")
_READING = ("id_column", "minus_nine", "encoding", "decimal", "sheet")


def run_plot(arguments: Arguments) -> None:
    out = _figure_file(arguments, arguments["results"])
    chosen = {name: arguments[name] for name in ("trait", "b", "test")}
    threshold = arguments["threshold"]
    if arguments["versus_additive"]:
        figure = _square_figure()
        chosen |= {} if threshold is None else {"threshold": threshold}
        plots.gdc_versus_additive(read_results(arguments, FIT), **chosen, ax=figure.subplots())
    else:
        thresholds = None if threshold is None else [threshold]
        figure = overview_figure(
            read_results(arguments, ["bound"]), **chosen, thresholds=thresholds
        )
    _save(figure, out)


def run_plot_genotype(arguments: Arguments) -> None:
    stores, trait, covariates = arguments["stores"], arguments["trait"], arguments["covariates"]
    pheno, covar = arguments["pheno"], arguments["covar"]
    out = _figure_file(arguments, filter(None, [*stores, pheno, covar, arguments["sample_file"]]))
    ds = gdcdist.load_dataset(
        stores,
        storage_options=options_for(stores[0], arguments["storage_options"]),
        **{name: arguments[name] for name in ("sample_file", "ref_allele")},
    )
    # The tables' columns take the place of any that the store has from an earlier analysis.
    samples = ds[["sample_id"]]
    columns = _columns(samples, arguments, pheno, [trait, *filter(None, [arguments["events"]])], [])
    if covar or covariates:
        found = _columns(samples, arguments, covar or pheno, covariates, arguments["categorical"])
        covariates = [name for name in found if name not in columns]
        columns = found | columns
    figure = _square_figure()
    plots.trait_by_genotype(
        ds.assign(columns),
        arguments["variant"],
        trait=trait,
        covariates=covariates,
        dosage=arguments["dosage"],
        trait_type=arguments["trait_type"] or "quantitative",
        events=arguments["events"],
        points=not arguments["no_points"],
        ax=figure.subplots(),
    )
    _save(figure, out)


def _columns(
    samples: xr.Dataset, arguments: Arguments, path: str, names: list[str], categorical: list[str]
) -> dict[str, xr.Variable]:
    joined = gdcdist.add_phenotypes(
        samples,
        path,
        columns=names or None,
        categorical=categorical,
        storage_options=options_for(path, arguments["storage_options"]),
        **{name: arguments[name] for name in _READING},
    )
    return {str(name): own for name, own in joined.variables.items() if name not in samples}


def _square_figure() -> Figure:
    return Figure(figsize=(5, 4.8), dpi=150, layout="constrained")


def _figure_file(arguments: Arguments, inputs: Iterable[str]) -> Location:
    out = new_file(arguments, inputs)
    if _format_of(out) not in _FIGURE_FORMATS:
        raise InputError(f"--out must end in .png, .pdf or .svg, not {out.name!r}.")
    return out


def _format_of(out: Location) -> str:
    return PurePath(out.name).suffix.lower().removeprefix(".")


def _save(figure: Figure, out: Location) -> None:
    image = io.BytesIO()
    figure.savefig(image, format=_format_of(out))
    out.write("", image.getvalue())
    click.echo(f"Figure: {out.name}")
