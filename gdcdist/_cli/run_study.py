"""Turn the arguments of ``gdcdist study`` into a call of the library."""

from typing import Any

import click

import gdcdist
from gdcdist._cli import compute, files
from gdcdist._cli.files import Arguments, picked
from gdcdist._errors import recording_warnings
from gdcdist._scan.scan_design import conditioning_variants
from gdcdist._storage.failures import redact
from gdcdist._study.commands import INPUTS

_CHOICES = (
    "pcs pc_products unequal_variance sex_covariate omnibus b method dosage sex pass_only "
    "min_allele_count min_allele_frequency min_call_rate min_hwe_p min_info"
)
# Those that `gdcdist scan` takes as they are.
_INPUTS = (
    "pheno covar covariates categorical keep remove exclude variants regions markers array "
    "sample_file ref_allele autosomes id_column encoding decimal sheet absent_chunks minus_nine"
)


def run_study(arguments: Arguments) -> None:
    for name in ("results.zarr", "loci.tsv", "report.html", "private"):
        files.output(arguments, f"/{name}")
    kinds, events = _by_trait(arguments, "trait_type"), _by_trait(arguments, "events")
    if isinstance(kinds, list) and len(kinds) > 1:
        raise click.UsageError(
            "Give one --trait-type for all traits, or pairs such as asthma=binary."
        )
    options = {
        name: value for name, value in picked(arguments, _CHOICES).items() if value is not None
    }
    if arguments["has_mixed_model"] is not None:
        options["mixed_model"] = arguments["has_mixed_model"]
    changed = {
        "dominance": (arguments["no_dominance"], False),
        "inverse_normal": (arguments["inverse_normal"], True),
        "dosage": (arguments["dosage"] == "none", None),
    }
    options |= {name: value for name, (is_given, value) in changed.items() if is_given}
    if arguments["annotations"] or arguments["set_list"] or arguments["masks"]:
        options |= files.collapsing(arguments)
    with compute.limited_to(arguments["threads"]), recording_warnings():
        joined, _ = files.load_samples(
            arguments, events=list(events.values() if isinstance(events, dict) else events)
        )
        if arguments["condition"]:
            options["condition"] = conditioning_variants(joined.ds, arguments["condition"])
        ds, passed, markers = files.select_variants(joined.ds, arguments)
        array = files.load_array(arguments)
        if array is None and markers is None and ds.sizes["variants"] < passed.sizes["variants"]:
            array = passed  # Markers come from the whole genome, whatever part of it is scanned.
        inputs = {
            "words": _input_words(arguments),
            "excluded": joined.ds.sizes["variants"] - ds.sizes["variants"],
        }
        with compute.cluster_of(arguments):
            found = gdcdist.run_study(
                ds.assign_attrs({INPUTS: inputs}),
                traits=joined.traits,
                covariates=joined.covariates,
                trait_type=kinds[0] if kinds and isinstance(kinds, list) else dict(kinds),
                events=events,
                array=array,
                markers=markers,
                progress=not arguments["no_progress"],
                **picked(arguments, "out genes threshold window overwrite storage_options"),
                **options,
            )
    out = files.located(arguments, arguments["out"]).name
    click.echo(f"{found._loci_text()}\nReport: {out}/report.html\nLoci: {out}/loci.tsv")
    click.echo(f"{out}/private holds individual data. The rest can be shared.")


def _by_trait(arguments: Arguments, name: str) -> Any:
    """Return a dictionary if the items are pairs, and else the list."""
    items = arguments[name]
    if not any("=" in item for item in items):
        return items
    if not all("=" in item for item in items):
        raise click.UsageError(
            f"In --{name.replace('_', '-')}, name the trait of every item or of none."
        )
    return dict(item.rsplit("=", 1) for item in items)


def _input_words(arguments: Arguments) -> list[str]:
    """Storage options are left out, since any may be a credential."""
    words = list(arguments["stores"])
    for name, given in picked(arguments, _INPUTS).items():
        flag = "--region" if name == "regions" else "--" + name.replace("_", "-")
        values = (
            given if isinstance(given, list | tuple) else [] if given in (None, "auto") else [given]
        )
        words += (word for value in values for word in (flag, str(value)))
    return list(map(redact, words))
