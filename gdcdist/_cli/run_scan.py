"""Turn the arguments of ``gdcdist scan`` into calls of the library."""

import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import click
import xarray as xr
from dask.system import CPU_COUNT

import gdcdist
from gdcdist._cli.options import options_for
from gdcdist._engine.execution import THREADS_PER_CORE_IF_REMOTE
from gdcdist._errors import InputError, suggest
from gdcdist._genotypes.formats import detect_format
from gdcdist._genotypes.variable import DOSAGE_VARIABLES, default_dosage
from gdcdist._results.layout import SITES
from gdcdist._results.summary import ScanSummary
from gdcdist._results.write import Destination
from gdcdist._storage.location import Location, redact
from gdcdist._tables.join import Table, join_table, read_table

Arguments = Mapping[str, Any]
_FOR_VARIANTS = (
    *("missing", "method", "digits", "screen_above", "screen_below", "combine", "models"),
    *("min_allele_count", "min_allele_frequency", "min_call_rate"),
)
_FOR_SETS = ("weights", "max_variants")


def run_scan(arguments: Arguments) -> None:
    settings = _settings(arguments)
    for store in arguments["stores"]:
        if kind := detect_format(store):
            raise InputError(
                f"{store} is a {kind} file, not a Zarr store. Convert it once, then scan the "
                f"store: gdcdist convert {shlex.quote(store)} cohort.vcz"
            )
    out = arguments["out"]
    destination = Destination(out, _options(arguments, out), overwrite=arguments["overwrite"])
    ds, traits, covariates = _add_tables(_open(arguments), arguments)
    if loco := arguments["loco"]:
        ds = gdcdist.add_loco_predictions(ds, loco, storage_options=_options(arguments, loco))
        settings["loco"] = "regenie_loco_prediction"
    if arguments["dosage"] is not None:
        settings["dosage"] = arguments["dosage"] or default_dosage(ds)
        if settings["dosage"] is None:
            raise InputError(f"--dosage: the store has none of {', '.join(DOSAGE_VARIABLES)}.")
    summary = ScanSummary()
    with _cluster(arguments):
        scan = gdcdist.gwas_gdc_sets if _tests_sets(arguments) else gdcdist.gwas_gdc
        # Not merged, since a trait may well be called b.
        results = scan(ds, traits=traits, covariates=covariates, merge=False, **settings)
        naming = {*SITES["windows" if _tests_sets(arguments) else "variants"].values(), "contig_id"}
        if arguments["sets"]:
            naming = {"contig_id"}
        results = results.assign({name: ds.variables[name] for name in naming if name in ds})
        destination.write(results, progress=not arguments["no_progress"], observe=summary.add)
    click.echo(summary.text())
    click.echo(f"Results: {destination.location.name}")


def _tests_sets(arguments: Arguments) -> bool:
    return bool(arguments["sets"] or arguments["windows"])


def _options(arguments: Arguments, url: str) -> dict[str, Any] | None:
    return options_for(url, arguments["storage_options"])


def _settings(arguments: Arguments) -> dict[str, Any]:
    """Return the options to pass on, and refuse those that would be ignored."""
    for one, other in [("scheduler", "workers"), ("sets", "windows")]:
        if arguments[one] and arguments[other]:
            raise click.UsageError(f"Give --{one} or --{other}, not both.")
    given = {
        name: arguments[name]
        for name in (*_FOR_VARIANTS, *_FOR_SETS, "condition", "inverse_normal")
        if arguments[name] is not None and arguments[name] is not False and arguments[name] != []
    }
    unused, where = (_FOR_VARIANTS, "with") if _tests_sets(arguments) else (_FOR_SETS, "without")
    for name in sorted(given.keys() & unused):
        raise click.UsageError(f"--{name.replace('_', '-')} has no meaning {where} --sets.")
    if "models" in given:
        given["models"] = [_number_or_name(model) for model in given["models"]]
    if bed := arguments["sets"]:
        given |= {"genes": bed, "storage_options": _options(arguments, bed)}
    return given | {"b": arguments["b"][0] if len(arguments["b"]) == 1 else arguments["b"]}


def _number_or_name(model: str) -> float | str:
    with suppress(ValueError):
        return float(model.removeprefix("h="))
    return model


def _open(arguments: Arguments) -> xr.Dataset:
    stores = arguments["stores"]
    ds = gdcdist.load_dataset(
        stores,
        storage_options=_options(arguments, stores[0]),
        absent_chunks=arguments["absent_chunks"],
    )
    lists: dict[str, Any] = {}
    for name in ("variants", "keep", "remove"):
        if path := arguments[name]:
            lists[name] = [Location(path, _options(arguments, path))]
    return gdcdist.select(ds, regions=arguments["regions"] or None, **lists)


def _add_tables(ds: xr.Dataset, arguments: Arguments) -> tuple[xr.Dataset, list[str], list[str]]:
    """Join the columns that are used; return the dataset, its traits and its covariates."""
    reading = {name: arguments[name] for name in ("id_column", "encoding", "decimal", "sheet")}
    paths = dict.fromkeys(path for path in (arguments["pheno"], arguments["covar"]) if path)
    tables = [read_table(p, storage_options=_options(arguments, p), **reading) for p in paths]
    traits, covariates = arguments["traits"], arguments["covariates"]
    if arguments["covar"] and not covariates:
        covariates = [name for name in tables[-1].names if name not in traits]
    traits = traits or [name for name in tables[0].names if name not in covariates]
    for name in arguments["categorical"]:
        if name not in covariates:
            raise InputError(f"--categorical {name} is no covariate. {suggest(name, covariates)}")
    sources = {name: _table_with(name, tables[::-1]) for name in covariates}
    sources |= {name: _table_with(name, tables) for name in traits}
    # The tables' columns take the place of any that the store has from an earlier analysis.
    stale = [name for name in sources if name in ds and ds[name].dims == ("samples",)]
    ds = ds.drop_vars([name for name in stale if name != "sample_id"])
    for table in tables:
        if columns := [name for name, source in sources.items() if source is table]:
            categorical = [name for name in arguments["categorical"] if name in columns]
            ds = join_table(
                ds,
                table,
                columns=columns,
                categorical=categorical,
                minus_nine=arguments["minus_nine"],
            )
    return ds, traits, covariates


def _table_with(name: str, tables: list[Table]) -> Table:
    for table in tables:
        if name in table.header:
            return table
    known = [column for table in tables for column in table.names]
    files = " or ".join(table.source for table in tables)
    raise InputError(f"There is no column {name!r} in {files}. {suggest(name, known)}")


@contextmanager
def _cluster(arguments: Arguments) -> Iterator[None]:
    if not (arguments["scheduler"] or arguments["workers"]):
        yield
        return
    from distributed import Client, KilledWorker

    from gdcdist._engine.cluster import local_cluster

    if arguments["workers"]:
        is_remote = _options(arguments, arguments["stores"][0]) is not None
        cores = max(CPU_COUNT // arguments["workers"], 1)
        threads = cores * (THREADS_PER_CORE_IF_REMOTE if is_remote else 1)
        client: Any = local_cluster(arguments["workers"], threads)
    else:
        try:
            client = Client(arguments["scheduler"])
        except (OSError, ValueError) as error:
            address = redact(arguments["scheduler"])
            raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        try:
            yield
        except KilledWorker:
            raise click.ClickException(
                "Workers kept dying on one block, probably for lack of memory. Give them more, "
                "or scan fewer traits at once. A scan to .zarr resumes where it stopped."
            ) from None
