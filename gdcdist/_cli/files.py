"""The one way in which commands load their inputs and check their outputs."""

import os
import posixpath
from collections.abc import Iterable, Mapping
from glob import escape, glob
from pathlib import Path, PurePosixPath
from typing import Any

import click
import numpy as np
import xarray as xr

import gdcdist
from gdcdist._cli.options import options_for
from gdcdist._errors import InputError, quietly
from gdcdist._genotypes.selection import take
from gdcdist._genotypes.variable import DOSAGE_VARIABLES, default_dosage
from gdcdist._results.layout import Layout
from gdcdist._results.store import open_results
from gdcdist._results.write import check_destination
from gdcdist._storage.location import Location
from gdcdist._storage.ownership import check_overwrite

Arguments = Mapping[str, Any]
# The arguments of any command that name files to read: several, or one.
_INPUT_LISTS = "stores results pheno covar loco sets variants exclude keep remove markers array"
_SINGLE_INPUTS = "sample_file mixed_model metadata genes annotations set_list"
_ROW = "variant_row"


def picked(arguments: Arguments, names: str) -> dict[str, Any]:
    """Return those of the named arguments that the command has, to pass on as they are."""
    return {name: arguments[name] for name in names.split() if name in arguments}


def located(arguments: Arguments, path: str) -> Location:
    return Location(path, options_for(arguments, path))


def listed(arguments: Arguments, name: str) -> Any:
    """Return the files of a flag, which the library must not take for IDs; None without any."""
    return [located(arguments, path) for path in arguments.get(name, ())] or None


def output(arguments: Arguments, suffix: str = "") -> Location:
    """Return where --out or a file beside it is, unless writing there would harm an input."""
    out = located(arguments, arguments["out"].rstrip("/") + suffix)
    paths = [path for paths in picked(arguments, _INPUT_LISTS).values() for path in paths]
    paths += (p for p in picked(arguments, _SINGLE_INPUTS).values() if p and isinstance(p, str))
    refuse_to_replace_inputs(out, (located(arguments, path) for path in paths))
    return out


def new_file(arguments: Arguments) -> Location:
    check_overwrite(out := output(arguments), overwrite=arguments["overwrite"])
    return out


def new_results(arguments: Arguments) -> Location:
    check_destination(out := output(arguments), arguments["overwrite"])
    return out


def writing(arguments: Arguments) -> dict[str, Any]:
    """Return the options of the functions that write to --out."""
    options = options_for(arguments, arguments["out"])
    return {"overwrite": arguments["overwrite"], "storage_options": options}


def load_samples(arguments: Arguments, **columns: Any) -> tuple[Any, int]:
    """Join the tables to the genotypes. Also count the samples that lists left out."""
    _refuse_stray_names(arguments)
    ds, n_left_out = load_genotypes(arguments)
    columns = picked(arguments, "pheno covar traits covariates events sex categorical") | columns
    options = picked(arguments, "id_column minus_nine encoding decimal sheet storage_options")
    joined = gdcdist.add_tables(ds, **columns, **options)
    return joined, n_left_out


def load_genotypes(arguments: Arguments) -> tuple[xr.Dataset, int]:
    whole = gdcdist.load_dataset(
        arguments["stores"],
        storage_options=options_for(arguments, arguments["stores"][0]),
        **picked(arguments, "absent_chunks autosomes sample_file ref_allele"),
    )
    ds = gdcdist.select(whole, keep=listed(arguments, "keep"), remove=listed(arguments, "remove"))
    return ds, whole.sizes["samples"] - ds.sizes["samples"]


def collapsing(arguments: Arguments) -> dict[str, Any]:
    """Return the arguments of `collapse_genes` that a study has too."""
    given = arguments["masks"]
    is_file = len(given) == 1 and (
        "=" not in given[0] or "/" in given[0] or os.path.exists(given[0])
    )
    masks = given[0] if is_file else dict(item.partition("=")[::2] for item in given) or None
    return picked(arguments, "annotations set_list max_allele_frequency unphased") | {
        "masks": masks
    }


def _refuse_stray_names(arguments: Arguments) -> None:
    """In ``--covariates age sex``, click takes sex for a file of genotypes."""
    words, stores = click.get_current_context().meta["command"], arguments["stores"]
    for flag, value, word in zip(words, words[1:], words[2:], strict=False):
        is_list = flag in (
            "--covariates",
            "--traits",
            "--trait",
            "--events",
            "--categorical",
            "--condition",
            "--models",
            "-b",
        )
        if (
            is_list
            and word in stores[1:]
            and "://" not in word
            and not glob(f"{escape(word)}*.*")
            and not os.path.exists(word)
        ):
            raise InputError(
                f"{word!r} is no file of genotypes. If it belongs to {flag}, write the list with "
                f"commas: {flag} {value.rstrip(',')},{word}."
            )


def select_variants(
    whole: xr.Dataset, arguments: Arguments
) -> tuple[xr.Dataset, xr.Dataset, xr.Dataset | None]:
    """Return the selected variants, all that are not excluded, and the given markers among those.

    Each list is read once, as it may be a pipe, and against all variants, so that an excluded one
    does not pass for unknown.
    """
    whole = whole.assign({_ROW: ("variants", np.arange(whole.sizes["variants"]))})
    passed, markers = gdcdist.select(whole, exclude=listed(arguments, "exclude")), None
    if lists := listed(arguments, "markers"):
        markers = among(gdcdist.select(whole, variants=lists), passed)
    places = {"regions": arguments["regions"] or None, "variants": listed(arguments, "variants")}
    return among(gdcdist.select(whole, **places), passed), passed, markers


def load_array(arguments: Arguments) -> xr.Dataset | None:
    if not (paths := arguments["array"]):
        return None
    if arguments["markers"]:
        raise click.UsageError("Give --array or --markers, not both.")
    options = options_for(arguments, paths[0])
    array = gdcdist.load_dataset(paths, storage_options=options, autosomes=arguments["autosomes"])
    with quietly():  # The lists were reported on for the variants that are scanned.
        return gdcdist.select(array, exclude=listed(arguments, "exclude"))


def among(ds: xr.Dataset, others: xr.Dataset) -> xr.Dataset:
    return take(ds, "variants", np.isin(ds[_ROW], others[_ROW]))


def find_dosage(ds: xr.Dataset) -> str:
    if (name := default_dosage(ds)) is None:
        raise InputError(f"--dosage: the store has none of {', '.join(DOSAGE_VARIABLES)}.")
    return name


def with_sites(results: xr.Dataset, ds: xr.Dataset) -> xr.Dataset:
    """Add the variables that say what was tested, which is all that is needed of merge=True."""
    names = Layout.of(results).site_names(ds)
    return results.assign({name: ds.variables[name] for name in names if name not in results})


def load_results(arguments: Arguments, outputs: Iterable[str] | None = None) -> xr.Dataset:
    """Unlike the public function, this can skip the columns of a table that are not needed."""
    return open_results(listed(arguments, "results"), outputs)


def refuse_to_replace_inputs(output: Location, inputs: Iterable[Location]) -> None:
    """Refuse an output that is an input, lies in one or holds one, however the paths are spelt."""
    for source in inputs:
        is_inside, holds = _is_within(output, source), _is_within(source, output)
        if is_inside or holds:
            relation = "is" if is_inside and holds else "lies inside" if is_inside else "holds"
            raise InputError(
                f"The output {output.name} {relation} the input {source.name}. Inputs are never "
                "replaced, even with --overwrite. Choose another path."
            )


def _is_within(inner: Location, outer: Location) -> bool:
    if _is_on_disk(inner) != _is_on_disk(outer):
        return False
    if not _is_on_disk(inner):
        below, above = (PurePosixPath(posixpath.normpath(place.path)) for place in (inner, outer))
        return below.is_relative_to(above)
    # A link inside a store is part of it, wherever it leads. So is what a link leads into.
    path = Path(inner.path or "/")
    spellings = [path.parent.resolve() / path.name, Path(os.path.realpath(path))]
    if ".." not in path.parts:
        spellings.append(path)
    folders = {folder for spelling in spellings for folder in (spelling, *spelling.parents)}
    return any(_is_same_file(folder, outer.path) for folder in folders)


def _is_on_disk(location: Location) -> bool:
    innermost = location.name.rpartition("::")[2]
    return location.is_local or "://" not in innermost or innermost.startswith("file://")


def _is_same_file(one: Path, other: str) -> bool:
    """Hard links, and disks that ignore case, show only in the files' identities."""
    try:
        return one.samefile(os.path.realpath(other))
    except OSError:
        return False
