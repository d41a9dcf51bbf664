"""Turn the arguments of ``gdcdist leads``, ``report`` and ``export`` into calls of the library."""

from typing import Any

import click
import yaml
from click.core import ParameterSource

import gdcdist
from gdcdist._cli import files
from gdcdist._cli.files import Arguments, picked
from gdcdist._cli.options import options_for
from gdcdist._errors import InputError
from gdcdist._results.choosing import choose
from gdcdist._results.gwas_ssf import METADATA_SUFFIX
from gdcdist._results.layout import provenance
from gdcdist._results.leads import LEAD_OUTPUTS
from gdcdist._results.tables import frame_rows, table_suffix, tsv_chunks, write_rows
from gdcdist._results.validity import repeat_warnings
from gdcdist._storage.location import Location
from gdcdist._tables.content import read_text

_FIELD_FLAGS = ("genome_assembly", "genotyping_technology", "sample_ancestry_category")


def run_leads(arguments: Arguments) -> None:
    out = files.new_file(arguments) if arguments["out"] else None
    if out:
        table_suffix(out)
    if arguments["stores"]:
        if arguments["test"]:
            raise click.UsageError("Loci are checked by the scan's main test, so leave out --test.")
        leads = _checked_loci(files.load_results(arguments), arguments)
    else:
        _refuse_without_genotypes(arguments, "genes")
        results = files.load_results(arguments, LEAD_OUTPUTS)
        leads = gdcdist.lead_variants(results, **picked(arguments, "threshold window trait b test"))
    rows = frame_rows(leads)
    if out is None:
        click.echo(b"".join(tsv_chunks(rows)), nl=False)
        return
    write_rows(rows, out)
    click.echo(f"Lead variants: {len(leads):,} in {out.name}")


def run_report(arguments: Arguments) -> None:
    from gdcdist._loci.annotation import read_genes
    from gdcdist._loci.table import leads_by_distance

    out, results = files.new_file(arguments), files.load_results(arguments)
    results = choose(results, arguments["trait"], arguments["b"], prefer="variants")[0]
    genes = read_genes(arguments["genes"], arguments["storage_options"])
    if arguments["stores"]:
        loci = _checked_loci(results, {**arguments, "genes": genes})
    else:
        _refuse_without_genotypes(arguments)
        loci = leads_by_distance(results, arguments["threshold"], arguments["window"])
    gdcdist.write_report(
        results, arguments["out"], loci=loci, genes=genes, **files.writing(arguments)
    )
    click.echo(f"Report: {out.name}")


def _refuse_without_genotypes(arguments: Arguments, *more: str) -> None:
    for name in (
        "pheno",
        "covar",
        "covariates",
        "events",
        "keep",
        "remove",
        "mixed_model",
        "checkpoint",
        *more,
    ):
        if arguments[name]:
            raise click.UsageError(f"--{name.replace('_', '-')} needs --genotypes.")


def _checked_loci(results: Any, arguments: Arguments) -> Any:
    """The results name the columns that are to be read."""
    from gdcdist._loci.scan_model import DERIVED_COVARIATES

    if not arguments["pheno"]:
        raise click.UsageError("--genotypes needs --pheno, and the scan's other tables and lists.")
    record, traits = provenance(results), choose(results, None, None, prefer="variants")[1].traits
    records = record.get("scans", record.get("parts", [record])[:1])
    scans = [scan.get("settings", {}) for scan in records]
    columns = {
        name: arguments[name]
        or [n for scan in scans for n in scan.get(name, ()) if n not in DERIVED_COVARIATES]
        for name in ("covariates", "events")
    }
    columns["categorical"] = arguments["categorical"] or [
        n for r in records for n in r.get("categorical", ()) if n in columns["covariates"]
    ]
    sex = next((scan["sex"] for scan in scans if scan.get("sex")), None)
    joined, _ = files.load_samples(arguments, traits=list(traits), sex=sex, **columns)
    given = picked(arguments, "threshold window trait b genes storage_options")
    is_named = (
        click.get_current_context().get_parameter_source("covariates") != ParameterSource.DEFAULT
    )
    if is_named or (arguments["covar"] and "covariates" not in scans[0]):
        given |= {"covariates": joined.covariates, "events": joined.events or None}
    if path := arguments["mixed_model"]:
        given["mixed_model"] = gdcdist.load_mixed_model(
            path, storage_options=options_for(arguments, path)
        )
    first = arguments["results"][0].rstrip("/")
    folders = [
        arguments["checkpoint"],
        f"{first}.private",
        first.removesuffix("results.zarr") + "private",
    ]
    found = (path for path in filter(None, folders) if files.located(arguments, path).children())
    return gdcdist.check_loci(results, joined.ds, checkpoint=next(found, None), **given)


def run_export(arguments: Arguments) -> None:
    out, is_ssf = arguments["out"], arguments["gwas_ssf"]
    for name in (*_FIELD_FLAGS, "metadata"):
        if arguments[name] and not is_ssf:
            raise click.UsageError(f"--gwas-ssf and --{name.replace('_', '-')} go together.")
    for suffix in ("", METADATA_SUFFIX) if is_ssf else ("",):
        files.output(arguments, suffix)
    path = arguments["metadata"]
    fields = _read_fields(files.located(arguments, path)) if path else {}
    fields |= {name: arguments[name] for name in _FIELD_FLAGS if arguments[name]}
    assembly = fields.pop("genome_assembly", None)
    if is_ssf and assembly is None:
        raise click.UsageError(
            "--gwas-ssf and --genome-assembly go together. Add one, such as GRCh38."
        )
    chosen, layout = choose(files.load_results(arguments), arguments["trait"], arguments["b"])
    options = files.writing(arguments) | {"progress": not arguments["no_progress"]}
    if is_ssf:
        options |= {"test": arguments["test"], "genome_assembly": assembly, "metadata": fields}
        gdcdist.write_gwas_ssf(chosen, out, **options)
    elif arguments["test"]:
        gdcdist.write_summary_statistics(chosen, out, test=arguments["test"], **options)
    else:
        repeat_warnings(chosen, layout.traits)
        gdcdist.write_results(chosen, out, **options)
        _explain_columns(chosen)


def _explain_columns(results: Any) -> None:
    if "variant_gdc_omnibus_p_value" in results:
        click.echo(
            "The hits' p-value is in the column omnibus_p_value. p_value is GDC's.", err=True
        )
    if "variant_gdc_additive_p_value" in results:
        click.echo(
            "The p-value of beta is additive_p_value. For other programs, export --test additive.",
            err=True,
        )


def _read_fields(location: Location) -> dict[str, Any]:
    try:
        fields = yaml.safe_load(read_text(location))
    except yaml.YAMLError as error:
        raise InputError(f"{location.name} is not YAML: {' '.join(str(error).split())}") from None
    if not isinstance(fields, dict):
        raise InputError(f"{location.name} must list fields, as in 'sex: combined'.")
    return fields
