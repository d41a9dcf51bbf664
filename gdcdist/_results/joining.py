"""Join the results of one analysis that was run in parts, such as one for each chromosome."""

import json
from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gdcdist._errors import InputError, ValidityWarning, preview
from gdcdist._genotypes.view import load_values
from gdcdist._models.design import without_levels
from gdcdist._results.formatting import site_columns
from gdcdist._results.layout import LABELLED_DIMS, PLACES, PROVENANCE, SITES, Layout, provenance
from gdcdist._results.outputs import NEG_LOG10_P
from gdcdist._results.residuals import shapes_in
from gdcdist._results.validity import with_warnings
from gdcdist._tables.contigs import Contigs
from gdcdist._text import as_text
from gdcdist._typing import Array

_UNCORRECTED = ("0.1.0", "0.2.0")
_MIXED_RELEASES = (
    "Only some parts are from gdcdist 0.3.0 or later, which corrected the tests of variants with "
    "missing calls, among others. See the manual on upgrading, and scan the older parts again."
)
# These leave the meaning of a p-value alone, or are compared in the results themselves.
_FREE_SETTINGS = (
    "traits",
    "b",
    "models",
    "genotypes",
    "call_genotype",
    "dosage",
    "pass_only",
    "sex",
)
# What pads a variable that is narrower in one part. All else that a part lacks is missing.
_PADDING = {"eigenvalues": 0.0, "alleles": ""}
_ROWS_PER_CHUNK = 50_000


class _Part(NamedTuple):
    name: str
    results: xr.Dataset
    layout: Layout


def join_results(named: Sequence[tuple[str, xr.Dataset]]) -> xr.Dataset:
    """Put the parts' rows one after another. What is lazy stays so."""
    parts = [_Part(name, results, Layout.of(results)) for name, results in named]
    first = parts[0]
    for other in parts[1:]:
        _check_same_tests(first, other)
    attrs = _joined_provenance(parts)
    contigs, parts = _renumbered([_aligned(part, first) for part in parts])
    _check_disjoint(parts)
    rows = first.layout.rows
    names = (n for p in parts for n, v in p.results.data_vars.items() if rows in v.dims)
    variables = {name: _joined(str(name), parts) for name in dict.fromkeys(names)}
    coords = {name: coord.variable for name, coord in parts[0].results.coords.items()}
    # With a TSV among the parts there is no provenance to state it.
    if trait_type := first.layout.stated_trait_type(first.results):
        variables[first.layout.prefix + NEG_LOG10_P].attrs["trait_type"] = trait_type
    return xr.Dataset(contigs | variables, coords, attrs)


def _refuse(one: _Part, other: _Part, reason: str) -> InputError:
    return InputError(
        f"{one.name} and {other.name} cannot be joined: {reason}. Use them one by one."
    )


def _check_same_tests(one: _Part, other: _Part) -> None:
    if one.layout.rows != other.layout.rows:
        raise _refuse(one, other, "one holds single variants, and the other sets")

    def contents(part: _Part) -> dict[str, set[str]]:
        layout = part.layout
        screened = (test for test in layout.tests if layout.is_screened(part.results, test))
        return {
            "the trait": set(layout.traits),
            "traits of the type": {layout.trait_type(part.results)},
            "the test": {test.label for test in layout.tests},
            "screened p-values for": {test.label for test in screened},
        }

    for (what, ours), theirs in zip(contents(one).items(), contents(other).values(), strict=True):
        if ours != theirs:
            raise _refuse(one, other, f"only one has {what} {preview(sorted(ours ^ theirs))}")


def _joined_provenance(parts: list[_Part]) -> dict[str, str]:
    """Refuse different analyses, and claim only what holds for every part. Keep every warning."""
    records = [provenance(part.results) for part in parts]
    known = [
        (
            part,
            r["settings"] | (_settings_of_fit(r["mixed_model"]) if "mixed_model" in r else {}),
        )
        for part, r in zip(parts, records, strict=True)
        if "settings" in r
    ]
    for (one, ours), (other, theirs) in combinations(known, 2):
        for key in sorted(ours.keys() & theirs.keys() - {*_FREE_SETTINGS}):
            if not key.startswith("min_") and not _is_same(ours[key], theirs[key]):
                raise _refuse(
                    one, other, f"{key} is {ours[key]} in one and {theirs[key]} in the other"
                )
    warnings = [warning for record in records for warning in record.get("warnings", ())]
    if len({record["version"] in _UNCORRECTED for record in records if "version" in record}) > 1:
        warnings.append(ValidityWarning(message=_MIXED_RELEASES, traits=[]))
    if len(known) < len(parts):
        shapes = shapes_in({"parts": records})
        text = with_warnings(json.dumps({"residuals": shapes} if shapes else {}), warnings)
        return {} if text == "{}" else {PROVENANCE: text}
    samples = [record.get("samples", {}) for record in records]
    record = _shared(records) | {
        "settings": _shared([settings for _, settings in known]),
        "samples": {trait: max(counts.get(trait, 0) for counts in samples) for trait in samples[0]},
        "parts": records,
    }
    return {PROVENANCE: with_warnings(json.dumps(record), warnings)}


def _settings_of_fit(fit: dict[str, Any]) -> dict[str, Any]:
    """Earlier releases listed each level of a category."""
    return {"dominance": fit["dominance"], "covariates": without_levels(fit["covariates"])}


def _is_same(one: Any, other: Any) -> bool:
    if isinstance(one, list) and isinstance(other, list):
        return sorted(map(str, one)) == sorted(map(str, other))
    return bool(one == other)


def _shared(records: list[dict[str, Any]]) -> dict[str, Any]:
    items = records[0].items()
    return {key: value for key, value in items if all(_is_same(value, r.get(key)) for r in records)}


def _aligned(part: _Part, first: _Part) -> _Part:
    """Give a part the first one's order of traits, b and models, and its dimensions."""
    results = part.results
    for dim in LABELLED_DIMS:
        if dim in results.dims and results.sizes[dim] > 1 and dim in results.coords:
            labels, wanted = (as_text(ds[dim].values).tolist() for ds in (results, first.results))
            if labels != wanted:
                results = results.isel({dim: [labels.index(label) for label in wanted]})
        elif dim in results.dims and dim not in first.results.dims:
            results = results.isel({dim: 0})
    return part._replace(results=results)


def _renumbered(parts: list[_Part]) -> tuple[dict[Any, xr.Variable], list[_Part]]:
    """Number the contigs alike in all parts, however each spells them."""
    name = PLACES[parts[0].layout.rows][0]
    lacking = [part for part in parts if not {name, "contig_id"} <= {*part.results.variables}]
    if lacking:
        raise InputError(f"{lacking[0].name} names no contigs, so it cannot be joined to others.")
    spellings = [as_text(part.results["contig_id"].values) for part in parts]
    contigs = Contigs(np.concatenate(spellings))
    firsts, numbers = np.unique(contigs.first_alike, return_inverse=True)
    renumbered = []
    for part, new_codes in zip(
        parts, np.split(numbers, np.cumsum(list(map(len, spellings)))), strict=False
    ):
        # A contig of -1 is unknown, and stays so.
        lookup, codes = np.append(new_codes, -1).astype(np.int32), part.results.variables[name]
        data = codes.data.map_blocks(lookup.take, dtype=np.int32) if codes.chunks else lookup[codes]
        renumbered.append(part._replace(results=part.results.assign({name: (codes.dims, data)})))
    return {
        "contig_id": xr.Variable("contigs", np.array(contigs.names, object)[firsts])
    }, renumbered


def _check_disjoint(parts: list[_Part]) -> None:
    """A variant in two parts would count twice. Parts with different contigs are soon done."""
    rows = parts[0].layout.rows
    contig, position = PLACES[rows]
    used = [set(np.unique(load_values(part.results[contig].data)).tolist()) for part in parts]
    for (one, ours), (other, theirs) in combinations(zip(parts, used, strict=True), 2):
        if ours.isdisjoint(theirs):
            continue
        pair = one.results, other.results
        # The indices of a set's variants count within its own scan.
        names = [n for n in SITES[rows].values() if all(n in ds for ds in pair)]
        if position in names:
            names = [name for name in names if name not in ("window_start", "window_stop")]
        places = [_places(ds, contig, position if position in names else None) for ds in pair]
        common, sites = np.intersect1d(places[0], places[1]), []
        for ds, its_places in zip(pair, places, strict=True):
            near = ds[list({*names})].isel({rows: np.isin(its_places, common)}).compute()
            columns = [column.to_pylist() for column in site_columns(near, rows).values()]
            sites.append(set(zip(*columns, strict=True)))
        if twice := sites[0] & sites[1]:
            raise _refuse(one, other, f"both have results for {len(twice):,} of the same {rows}")


def _places(results: xr.Dataset, contig: str, position: str | None) -> Array:
    places: Array = load_values(results[contig].data).astype(np.int64) << 40
    return places + load_values(results[position].data) if position else places


def _joined(name: str, parts: list[_Part]) -> xr.Variable:
    layout = parts[0].layout
    found = [part.results.variables.get(name) for part in parts]
    present = [variable for variable in found if variable is not None]
    sizes: dict[Any, int] = {}
    for variable in present:
        sizes |= {dim: max(size, sizes.get(dim, 0)) for dim, size in variable.sizes.items()}
    is_text = any(variable.dtype.kind in "OSUT" for variable in present)
    is_output = name.startswith(layout.prefix)
    missing = ("" if is_output else ".") if is_text else np.nan if is_output else 0
    is_lazy = any(variable.chunks for variable in present)

    def concatenated(arrays: list[xr.DataArray], dim: Any) -> xr.DataArray:
        # Dask cannot choose chunks for text by itself.
        chunks = dict.fromkeys(sizes, -1) | {layout.rows: _ROWS_PER_CHUNK}
        return xr.concat([p.chunk(chunks) if is_lazy and not p.chunks else p for p in arrays], dim)

    arrays = []
    for part, given in zip(parts, found, strict=True):
        array = xr.DataArray(missing if given is None else given.to_base_variable())
        array = array.astype(object) if is_text else array
        wanted = sizes | {layout.rows: part.results.sizes[layout.rows]}
        absent = {dim: size for dim, size in wanted.items() if dim not in array.dims}
        array = array.expand_dims(absent).transpose(*wanted)
        for dim, size in wanted.items():
            if (short := size - array.sizes[dim]) > 0:
                blank = xr.DataArray(np.array(_PADDING.get(dim, missing), array.dtype))
                array = concatenated([array, blank.expand_dims({**array.sizes, dim: short})], dim)
        arrays.append(array)
    joined = concatenated(arrays, layout.rows)
    attrs = {key: value for key, value in present[0].attrs.items() if key != PROVENANCE}
    return xr.Variable(joined.dims, joined.data, attrs)
