"""One view of results, whether of variants or sets, with one or many traits and tests."""

import json
import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from gdcdist._errors import InputError
from gdcdist._results import released_guesses
from gdcdist._results.outputs import GENE_COUNTS, NEG_LOG10_P
from gdcdist._results.scan_tests import GDC, ScanTest, find_tests
from gdcdist._text import as_text, text_of
from gdcdist._typing import Array

GENOME_WIDE = 5e-8
FAMILY_WISE = 0.05
# A report shows nothing of a smaller group of samples.
FEWEST_SHOWN = 5
PROVENANCE = "gdc_provenance"
# The kinds of scan, by the dimension of their rows.
SCANS = {"variants": "variants", "windows": "sets"}
PREFIXES = {"variants": "variant_gdc_", "windows": "window_gdc_"}
# The dimensions after the rows that have a coordinate.
LABELLED_DIMS = ("traits", "b", "models")
# The table columns that say what was tested, and the variables behind them.
SITES = {
    "variants": {
        "contig": "variant_contig",
        "position": "variant_position",
        "id": "variant_id",
        "ref": "variant_allele",
        "alt": "variant_allele",
    },
    "windows": {
        "contig": "window_contig",
        "name": "window_name",
        "start": "window_start",
        "stop": "window_stop",
        "first_position": "window_position_start",
        "last_position": "window_position_stop",
    },
}
# The variables that say where a row lies.
PLACES = {
    "variants": ("variant_contig", "variant_position"),
    "windows": ("window_contig", "window_position_start"),
}


@dataclass(frozen=True)
class Layout:
    """The axes of a result: its rows (variants or windows), traits, values of b and tests."""

    rows: str
    traits: tuple[str, ...]
    b: tuple[float, ...]
    tests: tuple[ScanTest, ...]

    @classmethod
    def of(cls, results: xr.Dataset) -> "Layout":
        rows = scans_in(results)[0]
        variable = results.variables[PREFIXES[rows] + NEG_LOG10_P]
        if rows not in variable.dims:
            raise InputError(f"The results have no {rows} dimension. Select with a list: [index].")
        # After .sel(b=3) or .sel(traits="x") the coordinate is a scalar.
        b = results.variables["b"].values if "b" in results.coords else variable.attrs.get("b")
        if "traits" in results.coords:
            traits = np.atleast_1d(results.variables["traits"].values).tolist()
        else:
            traits = list(range(variable.sizes.get("traits", 1)))
        values = tuple(np.atleast_1d(np.array(b, dtype=float)).tolist())
        tests = tuple(find_tests(results, PREFIXES[rows], values))
        return cls(rows, tuple(map(text_of, traits)), values, tests)

    @property
    def prefix(self) -> str:
        return PREFIXES[self.rows]

    @property
    def main_test(self) -> str:
        """The name of the test that is meant where none is named: the omnibus, or else GDC."""
        return next((test.name for test in self.tests if test.ranks_first), GDC)

    def has(self, results: xr.Dataset, output: str) -> bool:
        return self.prefix + output in results.variables

    def threshold_rows(self, results: xr.Dataset) -> str:
        """Collapsed genes are variants, but have the threshold of sets."""
        return "windows" if self.has(results, GENE_COUNTS[0]) else self.rows

    def stated_trait_type(self, results: xr.Dataset) -> str | None:
        """A TSV has no provenance, so its reader puts what it states into an attribute."""
        of_table = results.variables[self.prefix + NEG_LOG10_P].attrs.get("trait_type")
        stated: str | None = provenance(results).get("settings", {}).get("trait_type", of_table)
        return stated

    def trait_type(self, results: xr.Dataset) -> str:
        stated = self.stated_trait_type(results)
        return stated or released_guesses.trait_type(lambda output: self.has(results, output))

    def names(self, results: xr.Dataset, outputs: list[str]) -> list[str]:
        """Return the variables of these outputs, which must be there."""
        names = [self.prefix + output for output in dict.fromkeys(outputs)]
        if missing := [name for name in names if name not in results.variables]:
            raise InputError(
                f"The results lack {', '.join(missing)}. Pass all that the scan returned, or a "
                "table with those columns."
            )
        return names

    def of_each_test(self, ending: str = NEG_LOG10_P) -> list[str]:
        """Return the outputs that hold this for the tests."""
        return list(dict.fromkeys(test.family + ending for test in self.tests))

    def is_screened(self, results: xr.Dataset, test: ScanTest) -> bool:
        return self.has(results, test.family + "bound")

    def site_names(self, ds: xr.Dataset) -> list[str]:
        """Return which of the variables that say what was tested a dataset has."""
        wanted = dict.fromkeys([*SITES[self.rows].values(), "contig_id"])
        return [name for name in wanted if name in ds.variables]

    def cube(self, variable: xr.Variable, *further: Any) -> Array:
        """Return a view on (rows, traits, b, *further), repeated along axes that it lacks."""
        axes = (self.rows, "traits", "b", *further)
        values = variable.values.transpose(
            [variable.dims.index(a) for a in axes if a in variable.dims]
        )
        values = values[tuple(slice(None) if a in variable.dims else None for a in axes)]
        shape = (len(values), len(self.traits), len(self.b), *values.shape[3:])
        return np.broadcast_to(values, shape)

    def of_test(self, results: xr.Dataset, output: str, test: ScanTest) -> Array:
        """Return what an output has for one test, on (rows, traits)."""
        variable = results.variables[self.prefix + output].isel(test.place, missing_dims="ignore")
        return self.cube(variable)[:, :, 0]

    def neg_log10_p(self, results: xr.Dataset) -> Array:
        """Return -log10 p with a row per variant and a column per trait and test."""
        values = [self.of_test(results, test.family + NEG_LOG10_P, test) for test in self.tests]
        return np.stack(values, axis=-1).reshape(len(values[0]), len(self.traits) * len(values))


def scans_in(results: xr.Dataset) -> list[str]:
    """Return the rows of each scan that a dataset holds, the latest first."""
    if not isinstance(results, xr.Dataset):
        raise InputError(
            "Expected the Dataset that gwas_gdc or load_results returns, "
            f"not a {type(results).__name__}."
        )
    scans = [rows for rows, prefix in PREFIXES.items() if prefix + NEG_LOG10_P in results.variables]
    if not scans:
        raise InputError(
            "The dataset has no variant_gdc_neg_log10_p. Run gwas_gdc on it first, and pass "
            "all that the scan returned."
        )
    are_sets_latest = len(scans) > 1 and _scan_of(results.attrs.get(PROVENANCE)) == "sets"
    return scans[::-1] if are_sets_latest else scans


def significance_level(rows: str, tested: Any) -> Array:
    """Return the p-value that is significant among so many tests."""
    if rows == "variants":
        return np.full(np.shape(tested), GENOME_WIDE)
    return np.asarray(FAMILY_WISE / np.maximum(tested, 1))


def neg_log10_threshold(threshold: Any) -> float:
    if not isinstance(threshold, Real) or not 0 < float(threshold) <= 1:
        raise InputError(f"A threshold must be a p-value, such as 5e-8, not {threshold!r}.")
    return -math.log10(threshold)


def provenance(results: xr.Dataset) -> dict[str, Any]:
    """Where traits were scanned in different ways, that of their scan if they share one."""
    record = dict(json.loads(provenance_text(results) or "{}"))
    if "scans" in record and "traits" in results.coords:
        traits = set(as_text(np.atleast_1d(results["traits"].values)))
        for scan in record["scans"]:
            if traits <= set(scan["settings"]["traits"]):
                return {**record, **scan, "warnings": record.get("warnings", [])}
    return record


def with_absent_chunks(text: str, absent: Iterable[tuple[str, str]]) -> str:
    """Add to a provenance the chunks that were read as their fill value, without their paths."""
    record = json.loads(text)
    names = {f"{store.rsplit('/', 1)[-1]}/{key}" for store, key in absent}
    if not names:
        return text
    return json.dumps(
        record | {"absent_chunks": sorted({*names, *record.get("absent_chunks", ())})}
    )


def provenance_text(results: xr.Dataset) -> str | None:
    """The dataset has the provenance of its latest scan. An earlier one carries its own."""
    rows = scans_in(results)[0]
    attrs = results.variables[PREFIXES[rows] + NEG_LOG10_P].attrs
    text: str | None = attrs.get(PROVENANCE, results.attrs.get(PROVENANCE))
    return None if rows == "variants" and _scan_of(text) == "sets" else text


def _scan_of(provenance_json: str | None) -> str:
    record = json.loads(provenance_json or "{}")
    return str(record.get("scan") or released_guesses.scan_of_provenance(record))
