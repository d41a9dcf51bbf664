"""Turn the arguments of ``gdcdist scan`` and ``gdcdist fit`` into calls of the library."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, suppress
from typing import Any

import click
import xarray as xr

import gdcdist
from gdcdist._cli import compute, report
from gdcdist._cli.guards import refuse_to_replace_inputs
from gdcdist._cli.options import options_for
from gdcdist._cli.run_results import new_file
from gdcdist._cli.tables import add_tables
from gdcdist._errors import InputError, preview
from gdcdist._genotypes.variable import DOSAGE_VARIABLES, default_dosage
from gdcdist._results.layout import SITES
from gdcdist._results.summary import ScanSummary
from gdcdist._results.write import Destination
from gdcdist._scan.components import PROJECTION
from gdcdist._scan.gwas import check_options
from gdcdist._scan.settings import check_trait_type
from gdcdist._storage.location import Location

Arguments = Mapping[str, Any]
_FOR_VARIANTS = (
    *("missing", "method", "digits", "screen_above", "screen_below", "combine", "models"),
    *("min_allele_count", "min_allele_frequency", "min_call_rate", "min_hwe_p", "min_info"),
    *("omnibus", "min_genotype_count", "mixed_model"),
)
_FOR_SETS = ("weights", "max_variants")
_FOR_BOTH = ("condition", "inverse_normal", "pass_only", "trait_type")
_LISTS = ("variants", "exclude", "keep", "remove", "markers")
_INPUTS = ("stores", "pheno", "covar", "loco", "sets", *_LISTS)
_PREDICTIONS = "regenie_loco_prediction"


def run_scan(arguments: Arguments) -> None:
    settings = _settings(arguments)
    out = arguments["out"]
    beside = _location(arguments, f"{out.rstrip('/')}.summary.txt")
    _protect_inputs(arguments, _location(arguments, out), beside)
    destination = Destination(out, _options(arguments, out), overwrite=arguments["overwrite"])
    with compute.limited_to(arguments["threads"]):
        summary = _scan(arguments, settings, destination)
    text = summary.text()
    click.echo(text)
    click.echo(f"Results: {destination.location.name}")
    report.save(beside, text)
    click.echo(f"Summary: {beside.name}")


def run_fit(arguments: Arguments) -> None:
    # What only a scan has.
    arguments = {"sex": None, "events": (), **arguments}
    _protect_inputs(arguments, out := new_file(arguments, ()))
    out.probe()
    with compute.limited_to(arguments["threads"]):
        ds, traits, covariates, *_ = add_tables(_of_chosen_samples(arguments)[1], arguments)
        with _cluster(arguments):
            ds, covariates = _with_components(ds, covariates, arguments)
            fit = _fitted(ds, traits, covariates, arguments)
    fit.save(
        arguments["out"],
        overwrite=arguments["overwrite"],
        storage_options=_options(arguments, arguments["out"]),
    )
    click.echo(fit.variance_components.to_string(index=False, float_format="{:.4g}".format))
    click.echo(f"Fit: {out.name}")


def _protect_inputs(arguments: Arguments, *outputs: Location) -> None:
    paths = [path for name in _INPUTS for path in arguments.get(name, ())]
    paths += filter(None, [arguments["sample_file"], arguments.get("mixed_model")])
    for output in outputs:
        refuse_to_replace_inputs(output, [_location(arguments, path) for path in paths])


def _of_chosen_samples(arguments: Arguments) -> tuple[int, xr.Dataset]:
    """Also return how many samples were left out."""
    whole = gdcdist.load_dataset(
        arguments["stores"],
        storage_options=_options(arguments, arguments["stores"][0]),
        absent_chunks=arguments["absent_chunks"],
        **{name: arguments[name] for name in ("autosomes", "sample_file", "ref_allele")},
    )
    ds = gdcdist.select(whole, keep=_list(arguments, "keep"), remove=_list(arguments, "remove"))
    return whole.sizes["samples"] - ds.sizes["samples"], ds


def _list(arguments: Arguments, name: str) -> Any:
    return [_location(arguments, path) for path in arguments[name]] or None


def _cluster(arguments: Arguments) -> AbstractContextManager[None]:
    if arguments["scheduler"] and arguments["workers"]:
        raise click.UsageError("Give --scheduler or --workers, not both.")
    is_remote = _options(arguments, arguments["stores"][0]) is not None
    where = (arguments[name] for name in ("scheduler", "workers", "threads"))
    return compute.cluster(*where, is_remote=is_remote)


def _with_components(
    ds: xr.Dataset, covariates: list[str], arguments: Arguments
) -> tuple[xr.Dataset, list[str]]:
    if not arguments["pcs"]:
        return ds, covariates
    options = {"markers": _list(arguments, "markers"), "progress": not arguments["no_progress"]}
    ds = gdcdist.add_principal_components(ds, arguments["pcs"], **options)
    return ds, [*covariates, PROJECTION]


def _fitted(ds: xr.Dataset, traits: list[str], covariates: list[str], arguments: Arguments) -> Any:
    return gdcdist.fit_mixed_model(
        ds,
        traits=traits,
        covariates=covariates,
        trait_type=arguments["trait_type"] or "quantitative",
        markers=_list(arguments, "markers"),
        dominance=not arguments["no_dominance"],
        condition=arguments["condition"],
        inverse_normal=arguments["inverse_normal"],
        solver=arguments.get("solver", "auto"),
        progress=not arguments["no_progress"],
    )


def _scan(arguments: Arguments, settings: dict[str, Any], destination: Destination) -> ScanSummary:
    n_left_out, whole = _of_chosen_samples(arguments)
    whole, traits, covariates, sex, events = add_tables(whole, arguments)
    lists = {name: _list(arguments, name) for name in ("variants", "exclude")}
    ds = gdcdist.select(whole, regions=arguments["regions"] or None, **lists)
    if events and not _tests_sets(arguments):
        settings["events"] = events
    if arguments["loco"]:
        ds, settings["loco"] = _with_predictions(ds, arguments), _PREDICTIONS
    if arguments["dosage"] is not None:
        settings["dosage"] = arguments["dosage"] or default_dosage(ds)
        if settings["dosage"] is None:
            raise InputError(f"--dosage: the store has none of {', '.join(DOSAGE_VARIABLES)}.")
    # A column that was not asked for is found by its name, and cannot stop the scan.
    settings["sex"] = sex if arguments["sex"] else None
    if path := arguments["mixed_model"]:
        options = _options(arguments, path)
        settings["mixed_model"] = gdcdist.load_mixed_model(path, storage_options=options)
    summary = ScanSummary({"by --keep or --remove": n_left_out})
    with _cluster(arguments):
        # Markers come from the whole genome, whatever part of it is scanned.
        whole, covariates = _with_components(whole, covariates, arguments)
        ds = ds.assign({name: whole.variables[name] for name in covariates[-1:]})
        if path == "":
            check_options(settings | {"mixed_model": True})
            settings["mixed_model"] = _fitted(whole, traits, covariates, arguments)
        scan = gdcdist.gwas_gdc_sets if _tests_sets(arguments) else gdcdist.gwas_gdc
        # Not merged, since a trait may well be called b.
        results = scan(ds, traits=traits, covariates=covariates, merge=False, **settings)
        naming = {*SITES["windows" if _tests_sets(arguments) else "variants"].values(), "contig_id"}
        if arguments["sets"]:
            naming = {"contig_id"}
        results = results.assign({name: ds.variables[name] for name in naming if name in ds})
        destination.write(results, progress=not arguments["no_progress"], observe=summary.add)
    return summary


def _with_predictions(ds: xr.Dataset, arguments: Arguments) -> xr.Dataset:
    parts = [
        gdcdist.add_loco_predictions(ds, path, storage_options=_options(arguments, path))[
            _PREDICTIONS
        ]
        for path in dict.fromkeys(arguments["loco"])
    ]
    joined = xr.concat(parts, "outcomes") if len(parts) > 1 else parts[0]
    names = joined["outcomes"].to_index()
    if not names.is_unique:
        raise InputError(f"Several --loco files predict {preview(names[names.duplicated()])}.")
    return ds.drop_dims("outcomes", errors="ignore").assign({_PREDICTIONS: joined})


def _tests_sets(arguments: Arguments) -> bool:
    return bool(arguments["sets"] or arguments["windows"])


def _options(arguments: Arguments, url: str) -> dict[str, Any] | None:
    return options_for(url, arguments["storage_options"])


def _location(arguments: Arguments, url: str) -> Location:
    return Location(url, _options(arguments, url))


def _settings(arguments: Arguments) -> dict[str, Any]:
    """Return the options to pass on, and refuse those that would be ignored."""
    if arguments["sets"] and arguments["windows"]:
        raise click.UsageError("Give --sets or --windows, not both.")
    is_fitted_now = arguments["mixed_model"] == ""
    unless = {
        "no_dominance": (is_fitted_now, "--mixed-model, without a file"),
        "markers": (is_fitted_now or arguments["pcs"], "--pcs, or --mixed-model without a file"),
    }
    for name, (has_meaning, needed) in unless.items():
        if arguments[name] and not has_meaning:
            raise click.UsageError(f"--{name.replace('_', '-')} needs {needed}.")
    if arguments["pcs"] and arguments["mixed_model"]:
        raise click.UsageError("Give --pcs to `gdcdist fit`. The scan takes them from the fit.")
    given = {
        name: arguments[name]
        for name in (*_FOR_VARIANTS, *_FOR_SETS, *_FOR_BOTH)
        if arguments[name] is not None and arguments[name] is not False and arguments[name] != []
    }
    unused, where = (_FOR_VARIANTS, "with") if _tests_sets(arguments) else (_FOR_SETS, "without")
    for name in sorted(given.keys() & unused):
        raise click.UsageError(f"--{name.replace('_', '-')} has no meaning {where} --sets.")
    check_trait_type(given.get("trait_type", "quantitative"), arguments["events"])
    if "min_genotype_count" in given and "omnibus" not in given:
        raise click.UsageError("--min-genotype-count has no meaning without --omnibus.")
    if "models" in given:
        given["models"] = [_number_or_name(model) for model in given["models"]]
    if beds := arguments["sets"]:
        options = next(filter(None, (_options(arguments, bed) for bed in beds)), None)
        given |= {"genes": beds, "storage_options": options}
    return given | {"b": arguments["b"][0] if len(arguments["b"]) == 1 else arguments["b"]}


def _number_or_name(model: str) -> float | str:
    with suppress(ValueError):
        return float(model.removeprefix("h="))
    return model
