"""What a scan found, gathered block by block in bounded memory and put in a few lines."""

import math
import textwrap
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gdcdist._errors import warn
from gdcdist._results.formatting import p_text, site_columns
from gdcdist._results.histogram import Histogram
from gdcdist._results.inflation import FEWEST_TESTED, inflation_at, is_strongly_inflated
from gdcdist._results.layout import SCANS, Layout, provenance, significance_level
from gdcdist._results.outputs import GENE_COUNTS, GENOTYPE_COUNTS, QUALITY
from gdcdist._results.scan_tests import GDC
from gdcdist._results.summary_text import (
    UNLESS_POLYGENIC,
    advice_on_inflation,
    aligned,
    describe_analysis,
    listed,
    number,
    short_name,
)
from gdcdist._results.validity import stored_messages
from gdcdist._status import Status
from gdcdist._typing import Array

_MOST_ROWS = 20
_WIDEST_LINE = 120
_SITES_SHOWN = {
    "variants": ("id", "contig", "position", "ref", "alt"),
    "windows": ("name", "contig", "first_position", "last_position"),
}
_COUNTS = "genotypes"


class _Hit(NamedTuple):
    neg_log10_p: float
    site: dict[str, Any]
    values: dict[str, float]


class ScanSummary:
    """What a scan found, in the few lines that ``gdcdist scan`` prints.

    They describe the analysis, and give for each trait and test the number of variants tested, the
    genomic inflation and the top hits. Memory does not grow with the variants.

    Parameters
    ----------
    results
        What `gwas_gdc`, `gwas_gdc_sets` or `load_results` returned. It is computed once, block by
        block. Leave it out to have `write_results` fill the summary as it writes.
    left_out
        Samples that were removed before the scan saw them, as a count for each cause.

    Examples
    --------
    >>> import gdcdist
    >>> results = gdcdist.gwas_gdc(gdcdist.simulate_cohort(40, 200), traits="trait")
    >>> print(gdcdist.ScanSummary(results, left_out={"with low call rates": 7}).text())
    Covariates: none
    Samples left out: 7 with low call rates
    Variants: 40
      trait  b  samples  tested  skipped  inflation  p<5e-8
      trait  3      200      40        0      ...
    """

    def __init__(
        self, results: xr.Dataset | None = None, *, left_out: Mapping[str, int] | None = None
    ) -> None:
        self._left_out = dict(left_out or {})
        self._length = 0
        self._has_warned = False
        if results is not None:
            from gdcdist._results.streaming import iter_blocks  # It brings in numba.

            for block in iter_blocks(results):
                self.add(block)

    def add(self, block: xr.Dataset) -> None:
        """Count further variants or sets of the same scan, whose results are in memory."""
        if self._length == 0:
            self._start(block)
        layout = self._layout
        neg_log10_p = layout.neg_log10_p(block)
        if len(neg_log10_p) == 0:
            return
        self._length += len(neg_log10_p)
        self._histogram.add(neg_log10_p)
        self._count_significant(neg_log10_p)
        status = layout.cube(block.variables[layout.prefix + "status"])
        self._reasons += np.bincount(status.ravel(), minlength=len(self._reasons))
        if layout.has(block, "n"):
            most = layout.of_test(block, "n", layout.tests[0]).max(axis=0)
            np.maximum(self._most_samples, most, out=self._most_samples)
        self._keep_best(block, np.where(np.isnan(neg_log10_p), -np.inf, neg_log10_p))

    def text(self) -> str:
        """Return the summary. The first call also warns of strong inflation."""
        if self._length == 0:
            return "Nothing was tested."
        best = [hits[0].neg_log10_p if hits else -math.inf for hits in self._hits]
        shown = list(range(len(best)))
        if len(shown) > _MOST_ROWS:
            shown = sorted(shown, key=lambda at: -best[at])[:_MOST_ROWS]
        shown.sort(key=lambda at: not self._series[at][1].ranks_first)
        analysis = describe_analysis(self._record, self._left_out)
        return "\n".join(
            [*analysis, *self._overview(shown), *self._top_hits(shown), *self._warnings()]
        )

    def _start(self, block: xr.Dataset) -> None:
        layout = self._layout = Layout.of(block)
        # A series is one test of one trait, as in the columns of `Layout.neg_log10_p`.
        self._series = [(trait, test) for trait in layout.traits for test in layout.tests]
        count = len(self._series)
        self._is_screened = [layout.is_screened(block, test) for _, test in self._series]
        self._has_only_b = all(test.name == GDC for test in layout.tests)
        self._record, self._kind = provenance(block), layout.threshold_rows(block)
        self._messages = stored_messages(block, layout.traits)
        self._trait_type = layout.trait_type(block)
        self._most_samples: Array = np.zeros(len(layout.traits), np.int64)
        self._tested: Array = np.zeros(count, np.int64)
        self._significant: Array = np.zeros(count, np.int64)
        self._candidates: tuple[Array, Array] = np.zeros(0, np.intp), np.zeros(0)
        self._reasons: Array = np.zeros(max(Status) + 1, np.int64)
        self._histogram = Histogram(count)
        self._hits_each = 5 if count == 1 else 3 if count <= 4 else 1
        self._hits: list[list[_Hit]] = [[] for _ in range(count)]
        self._to_beat = np.full(count, -np.inf)

    def _count_significant(self, neg_log10_p: Array) -> None:
        self._tested += (~np.isnan(neg_log10_p)).sum(axis=0)
        cutoffs = -np.log10(significance_level(self._kind, self._tested))
        row, at = np.nonzero(neg_log10_p >= cutoffs)
        if self._kind == "variants":
            self._significant += np.bincount(at, minlength=len(cutoffs))
            return
        # The threshold of sets tightens as more are tested, so a set can drop out again.
        values = np.r_[self._candidates[1], neg_log10_p[row, at]]
        at = np.r_[self._candidates[0], at]
        passes = values >= cutoffs[at]
        self._candidates = at[passes], values[passes]
        self._significant = np.bincount(at[passes], minlength=len(cutoffs))

    def _keep_best(self, block: xr.Dataset, neg_log10_p: Array) -> None:
        layout, most = self._layout, self._hits_each
        series = np.flatnonzero(neg_log10_p.max(axis=0) > self._to_beat)
        if series.size == 0:
            return
        rows = np.argsort(-neg_log10_p[:, series], axis=0, kind="stable")[:most]
        columns = site_columns(
            block[[*layout.site_names(block)]].isel(
                {layout.rows: rows.T.ravel()}, missing_dims="ignore"
            ),
            layout.rows,
            rows.size,
        )
        sites = zip(*(column.to_pylist() for column in columns.values()), strict=True)
        outputs = {
            name: layout.of_test(block, name, layout.tests[0])
            for name in ("beta", *GENOTYPE_COUNTS, *QUALITY, *GENE_COUNTS)
            if layout.has(block, name)
        }
        for row, at, site in zip(rows.T.ravel(), series.repeat(len(rows)), sites, strict=True):
            if neg_log10_p[row, at] > self._to_beat[at]:
                hits, trait = self._hits[at], at // len(layout.tests)
                named = dict(zip(columns, site, strict=True))
                values = {name: float(output[row, trait]) for name, output in outputs.items()}
                hits.append(_Hit(float(neg_log10_p[row, at]), named, values))
                hits[:] = sorted(hits, key=lambda hit: -hit.neg_log10_p)[:most]
                if len(hits) == most:
                    self._to_beat[at] = hits[-1].neg_log10_p

    def _names(self, at: int) -> dict[str, str]:
        trait, test = self._series[at]
        which = {"b": f"{test.b:g}"} if self._has_only_b else {"test": test.label.replace(" ", "")}
        return {"trait": short_name(trait)} | which

    def _overview(self, shown: list[int]) -> list[str]:
        layout, series, tested = self._layout, self._series, self._tested
        is_handful = (tested < FEWEST_TESTED) & (self._kind != "variants")
        factors = np.array(
            [
                math.nan
                if is_screened or is_handful[at]
                else inflation_at(self._histogram.median(at))
                for at, is_screened in enumerate(self._is_screened)
            ]
        )
        levels = np.unique(significance_level(self._kind, tested))
        level = f"{levels[0]:.2g}".replace("e-0", "e-") if len(levels) == 1 else "0.05/tested"
        table = []
        for at in shown:
            most = self._most_samples[at // len(layout.tests)]
            numbers = {
                "samples": f"{self._record.get('samples', {}).get(series[at][0], most):,}",
                "tested": f"{tested[at]:,}",
                "skipped": f"{self._length - tested[at]:,}",
                "inflation": number(factors[at], ".3f"),
                f"p<{level}": f"{self._significant[at]:,}",
            }
            table.append(self._names(at) | numbers)
        lines = [f"{SCANS[layout.rows].capitalize()}: {self._length:,}", *aligned(table)]
        if len(shown) < len(series):
            lines.append(
                f"These are the {len(shown)} of {len(series):,} pairs of trait and "
                f"{'b' if self._has_only_b else 'test'} with the smallest p-values; "
                f"{np.count_nonzero(self._significant):,} in all reach {level}."
            )
            if not np.isnan(factors).all():
                low, middle, high = np.nanpercentile(factors, [0, 50, 100], method="nearest")
                lines.append(f"Inflation runs from {low:.3f} to {high:.3f}, median {middle:.3f}.")
        if any(self._is_screened):
            lines.append("Inflation is unknown, because screening leaves most p-values as bounds.")
        if skipped := [status for status in Status if status and self._reasons[status]]:
            reasons = (f"{self._reasons[s]:,} {s.name.lower().replace('_', ' ')}" for s in skipped)
            scope = ", over all traits and b" if len(layout.traits) * len(layout.b) > 1 else ""
            lines.append(f"Skipped{scope}: {', '.join(reasons)}.")
        return lines + self._strong_inflation(factors)

    def _strong_inflation(self, factors: Array) -> list[str]:
        inflated = np.flatnonzero(is_strongly_inflated(factors, self._tested))
        if inflated.size == 0:
            return []
        inflated = inflated[np.argsort(-factors[inflated], kind="stable")]
        traits = dict.fromkeys(self._series[at][0] for at in inflated)
        line = (
            f"Strong inflation for {listed(traits, 3)}: up to {factors[inflated[0]]:.2f} "
            f"({self._series[inflated[0]][1].label})."
        )
        if not self._has_warned:
            self._has_warned = True
            advice = advice_on_inflation(self._record, self._trait_type, self._layout.rows)
            warn(f"{line} {UNLESS_POLYGENIC} {advice}".rstrip())
        return [line]

    def _warnings(self) -> list[str]:
        style: dict[str, Any] = {"subsequent_indent": "    ", "break_on_hyphens": False}
        lines = [textwrap.fill(f"  {text}", _WIDEST_LINE, **style) for text in self._messages]
        if len(lines) > _MOST_ROWS:
            lines[_MOST_ROWS:] = [f"  And {len(lines) - _MOST_ROWS:,} more."]
        return ["", "The scan warned:", *lines] if lines else []

    def _top_hits(self, shown: list[int]) -> list[str]:
        table = [self._names(at) | self._hit_columns(hit) for at in shown for hit in self._hits[at]]
        if not table:
            return []
        empty = {key for key in QUALITY if all(row.get(key) == "NA" for row in table)}
        for left_out in (empty, {*empty, _COUNTS}):
            lines = aligned([{k: v for k, v in row.items() if k not in left_out} for row in table])
            if len(lines[0]) <= _WIDEST_LINE:
                break
        return ["", "Top hits:", *lines]

    def _hit_columns(self, hit: _Hit) -> dict[str, str]:
        row = {
            key: short_name("." if hit.site[key] is None else hit.site[key])
            for key in _SITES_SHOWN[self._layout.rows]
        }
        if row.get("first_position") == ".":  # Windows of so many variants have no positions.
            del row["first_position"], row["last_position"]
            row |= {f"{end}_index": str(hit.site[end]) for end in ("start", "stop")}
        row["p_value"] = p_text(hit.neg_log10_p, 2)
        if GENE_COUNTS[0] in hit.values:
            counts = {name: f"{hit.values[name]:.0f}" for name in GENE_COUNTS if name in hit.values}
            return {key: row[key] for key in ("id", "contig", "p_value")} | counts
        if "beta" in hit.values:
            row["beta"] = number(hit.values["beta"], ".3g")
        if hit.values.keys() >= set(GENOTYPE_COUNTS):
            row[_COUNTS] = "/".join(number(hit.values[name], ".0f") for name in GENOTYPE_COUNTS)
        return row | {key: number(hit.values[key], ".2g") for key in QUALITY if key in hit.values}
