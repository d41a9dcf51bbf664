"""What a report says of one trait."""

import json
import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gdcdist._errors import InputError
from gdcdist._loci.annotation import Genes
from gdcdist._loci.sites import Places
from gdcdist._loci.table import REGIONS, main_test_of
from gdcdist._report import figures
from gdcdist._results.formatting import p_text
from gdcdist._results.genetic_model import is_by_sex
from gdcdist._results.inflation import inflation_of, is_strongly_inflated
from gdcdist._results.layout import GENOME_WIDE, Layout, provenance
from gdcdist._results.leads import with_details
from gdcdist._results.loci import WINDOW
from gdcdist._results.streaming import read_column
from gdcdist._results.summary_text import UNLESS_POLYGENIC, advice_on_inflation
from gdcdist._results.validity import stored_messages
from gdcdist._status import Status
from gdcdist._typing import Floats
from gdcdist.plots import _common, _region
from gdcdist.plots._overview import draw_overview


class TraitReport:
    def __init__(self, results: xr.Dataset, name: str, loci: pd.DataFrame, places: Places) -> None:
        number = Layout.of(results).traits.index(name)
        self._results, self._layout = results, layout = main_test_of(results, name)
        self.name, self.record, self._places = name, provenance(results), places
        self.test, self.trait_type = layout.tests[0], layout.trait_type(results)
        self.inflation = measure_inflation(results, layout)
        codes = (
            read_column(results, layout, "status") if layout.has(results, "status") else np.zeros(0)
        )
        counts = np.bincount(np.nan_to_num(codes).astype(int), minlength=len(Status))
        self.n_variants = results.sizes["variants"]
        self.skipped = {
            s.name.lower().replace("_", " "): counts[s] for s in Status if s and counts[s]
        }
        self.are_loci_checked = "verdict" in loci
        found = json.loads(loci.attrs.get(REGIONS, "{}"))
        self.threshold, self._window = (
            found.get("threshold", GENOME_WIDE),
            found.get("window", WINDOW),
        )
        # A table that was saved and read again has lost its attributes.
        self.knows_threshold = "threshold" in found
        self._regions, ours = found.get("signals", {}).get(name, {}), loci[loci["trait"] == name]
        rows = ours["variant"].to_numpy()
        if (rows >= self.n_variants).any() or (places.position[rows] != ours["position"]).any():
            raise InputError("The loci are of other results. Find them in those that are reported.")
        self.signals = [
            row | {"anchor": f"locus-{number + 1}-{at}", "p_text": p_text(row["neg_log10_p"], 2)}
            for at, row in enumerate(ours.to_dict("records"), 1)
        ]
        self.overview = ""

    def draw(self, anchors: Collection[str], genes: Genes) -> None:
        results, layout, places = self._results, self._layout, self._places
        self.overview = figures.embedded(
            draw_overview(results, layout, [self.threshold], notes_warnings=False)
        )
        if not (drawn := [signal for signal in self.signals if signal["anchor"] in anchors]):
            return
        neg_log10_p = _neg_log10_p(results, layout)
        fits = with_details(
            results, layout, pd.DataFrame({"variant": [s["variant"] for s in drawn], "series": 0})
        )
        by_sex = is_by_sex(results, fits["contig"])
        for at, signal in enumerate(drawn):
            lead, region = signal["variant"], self._regions.get(str(signal["variant"]), {})
            limits = region.get("range") or [
                signal["locus_start"] - self._window,
                signal["locus_end"] + self._window,
            ]
            rows = places.around(lead, *limits)
            linkage = (
                pd.Series(region.get("r_squared", []), region.get("rows", []), float)
                .reindex(rows)
                .to_numpy()
            )
            shown = region.get("genes") or genes.within(places.contig[lead], *limits)
            figure, left, right = figures.locus_axes(bool(shown))
            points = places.position[rows], neg_log10_p[rows], linkage
            _region.draw(
                left, signal["contig"], limits, *points, int(np.searchsorted(rows, lead)), shown
            )
            _common.finish(left, "")
            _region.draw_means(right, fits.iloc[[at]], by_sex[[at]], self.trait_type)
            signal["figure"] = figures.embedded(figure)


def gene_overview(results: xr.Dataset, trait: str) -> str:
    return figures.embedded(
        draw_overview(*main_test_of(results, trait), None, notes_warnings=False)
    )


def _neg_log10_p(results: xr.Dataset, layout: Layout) -> Floats:
    return read_column(results, layout, layout.tests[0].family + "neg_log10_p")


def measure_inflation(results: xr.Dataset, layout: Layout) -> tuple[float, int]:
    """Return the genomic inflation of one trait's test, and how many variants were tested."""
    values = _neg_log10_p(results, layout)
    is_screened = layout.is_screened(results, layout.tests[0])
    return math.nan if is_screened else inflation_of(values), int((~np.isnan(values)).sum())


def warnings_of(results: xr.Dataset, inflation: Mapping[str, tuple[float, int]]) -> list[str]:
    """Those of validity come first, then those of inflation, and then a study's others."""
    messages = stored_messages(results, list(inflation))
    factors, tested = map(np.array, zip(*inflation.values(), strict=True))
    for at in np.flatnonzero(is_strongly_inflated(factors, tested)):
        own, layout = main_test_of(results, name := list(inflation)[at])
        advice = advice_on_inflation(provenance(own), layout.trait_type(own), "variants")
        messages.append(
            f"Strong inflation for {name!r}: {factors[at]:.2f}. {UNLESS_POLYGENIC} {advice}".strip()
        )
    return list(
        dict.fromkeys([*messages, *provenance(results).get("study", {}).get("warnings", ())])
    )


def number_text(value: Any, style: str = ".2g") -> str:
    """Empty for what a table lacks."""
    is_number = isinstance(value, int | float | np.number) and not math.isnan(value)
    return format(value, style) if is_number else ""
