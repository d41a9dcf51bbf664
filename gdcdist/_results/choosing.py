"""Narrow results to a scan, a trait, a b and a test."""

import math
from dataclasses import replace
from numbers import Real

import xarray as xr

from gdcdist._errors import InputError, preview, suggest, warn
from gdcdist._results.layout import PREFIXES, PROVENANCE, SCANS, Layout, provenance_text, scans_in
from gdcdist._results.outputs import NEG_LOG10_P
from gdcdist._results.scan_tests import ADDITIVE, DOMINANCE, GDC, find_tests

# What a later scan puts before the name of a dimension that it needs for itself.
DISPLACED = "input_"


def one_scan(results: xr.Dataset, prefer: str | None = None) -> xr.Dataset:
    """Keep the latest scan, or that of the rows preferred, under its own provenance."""
    scans = scans_in(results)
    rows = prefer if prefer in scans else scans[0]
    for other in set(scans) - {rows}:
        names = [name for name in results.data_vars if str(name).startswith(PREFIXES[other])]
        results = results.drop_vars(names)
        if prefer is None:
            warn(
                f"The dataset holds two scans. The latest, of {SCANS[rows]}, is used, and that of "
                f"{SCANS[other]} is left out. For that one, pass the dataset from before the "
                f"latest scan, or drop the {PREFIXES[rows]} variables."
            )
    outputs = [v for name, v in results.variables.items() if str(name).startswith(PREFIXES[rows])]
    dims = {str(dim) for variable in outputs for dim in variable.dims}
    if back := {dim: dim.removeprefix(DISPLACED) for dim in dims if dim.startswith(DISPLACED)}:
        results = results.drop_dims(back.values(), errors="ignore").rename(back)
    # The other scan's b would pass for this one's.
    if "b" in results.dims and "b" not in results[PREFIXES[rows] + NEG_LOG10_P].dims:
        results = results.drop_dims("b")
    results, text = results.copy(), provenance_text(results)
    results.attrs.pop(PROVENANCE, None)
    return results if text is None else results.assign_attrs({PROVENANCE: text})


def choose(
    results: xr.Dataset,
    trait: str | None,
    b: float | None,
    test: str | None = None,
    *,
    prefer: str | None = None,
    one_trait: bool = False,
) -> tuple[xr.Dataset, Layout]:
    """None keeps all, unless `one_trait` is set. A b without a test stands for the main test."""
    results = one_scan(results, prefer)
    layout = Layout.of(results)
    chosen = {}
    if trait is not None:
        if trait not in layout.traits:
            raise InputError(
                f"The results have no trait {trait!r}. {suggest(trait, layout.traits)}"
            )
        chosen["traits"] = layout.traits.index(trait)
    elif one_trait and len(layout.traits) > 1:
        raise InputError(
            f"The results hold {len(layout.traits):,} traits. Choose one with trait= (--trait). "
            + suggest("", layout.traits)
        )
    if b is not None:
        matches = [isinstance(b, Real) and math.isclose(b, value) for value in layout.b]
        if not any(matches):
            remedy = (
                " For the additive test, give test='additive' (--test additive)."
                if b == 4 and layout.has(results, "additive_p_value")
                else ""
            )
            raise InputError(
                f"b must be one of the scan's values ({_listed(layout)}), not {b!r}.{remedy}"
            )
        chosen["b"] = matches.index(True)
    slices = {dim: slice(at, at + 1) for dim, at in chosen.items()}
    results = results.isel(slices, missing_dims="ignore")
    layout = Layout.of(results)
    if test is None and b is None:
        return results, layout
    tests = tuple(each for each in layout.tests if each.name == (test or layout.main_test))
    further = tuple(find_tests(results, layout.prefix, layout.b, on_request=True))
    tests = tests or tuple(each for each in further if each.name == test)
    if not tests and test == ADDITIVE:
        tests = tuple(each for each in layout.tests if (each.name, each.b) == (GDC, 4))
    if not tests:
        names = dict.fromkeys(each.name for each in (*layout.tests, *further))
        again = (
            " Scan again to get it."
            if test in (ADDITIVE, DOMINANCE) and layout.rows == "variants"
            else ""
        )
        raise InputError(
            f"The results have no test {test!r}. They have {preview(names, 20)}.{again}"
        )
    if b is not None and "b" not in tests[0].place:
        raise InputError(f"The test {test!r} has no b. Give one or the other.")
    return results, replace(layout, tests=tests)


def require_one_b(layout: Layout) -> None:
    if len(layout.b) > 1:
        raise InputError(f"The results hold b = {_listed(layout)}. Choose one with b= (-b).")


def require_variants(layout: Layout, function: str) -> None:
    if layout.rows != "variants":
        raise InputError(f"{function} needs the results of single variants, not those of sets.")


def _listed(layout: Layout) -> str:
    return ", ".join(f"{value:g}" for value in layout.b)
