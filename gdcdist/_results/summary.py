"""What a scan found, gathered block by block in bounded memory and put in a few lines."""

import math
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gdcdist._results.formatting import p_text, site_columns
from gdcdist._results.inflation import inflation_at
from gdcdist._results.layout import GENOME_WIDE, Layout, provenance
from gdcdist._status import Status
from gdcdist._typing import Array

_MOST_ROWS = 20
_HISTOGRAM_CELLS = 2**21
_LONGEST_NAME = 32


class _Hit(NamedTuple):
    neg_log10_p: float
    site: dict[str, Any]
    beta: float


class ScanSummary:
    """Call ``add`` with each computed block of a result, then ``text``."""

    def __init__(self) -> None:
        self._length = 0

    def add(self, block: xr.Dataset) -> None:
        if self._length == 0:
            self._start(block)
        layout = self._layout
        strength = layout.matrix(block, "neg_log10_p")
        if len(strength) == 0:
            return
        self._length += len(strength)
        self._significant += (strength >= -math.log10(GENOME_WIDE)).sum(axis=0)
        row, cell = np.nonzero(~np.isnan(strength))
        bins = self._histogram.shape[1]
        # x / (1 + x) spreads the bins over every median that can occur.
        place = np.clip(bins - bins / (1 + strength[row, cell]), 0, bins - 1).astype(np.intp)
        np.add.at(self._histogram.reshape(-1), cell * bins + place, 1)
        self._reasons += np.bincount(layout.matrix(block, "status").ravel(), minlength=len(Status))
        if layout.has(block, "n"):
            np.maximum(self._most_samples, layout.matrix(block, "n").max(0), out=self._most_samples)
        self._keep_best(block, np.where(np.isnan(strength), -np.inf, strength))

    def text(self) -> str:
        if self._length == 0:
            return "Nothing was tested."
        best = [hits[0].neg_log10_p if hits else -math.inf for hits in self._hits]
        shown = list(range(len(best)))
        if len(shown) > _MOST_ROWS:
            shown = sorted(shown, key=lambda cell: -best[cell])[:_MOST_ROWS]
        return "\n".join([*self._overview(shown), *self._top_hits(shown)])

    def _start(self, block: xr.Dataset) -> None:
        self._layout = Layout.of(block)
        cells = len(self._layout.cells)
        self._is_screened = self._layout.has(block, "bound")
        self._samples = provenance(block).get("samples", {})
        self._most_samples: Array = np.zeros(cells, np.int64)
        self._significant: Array = np.zeros(cells, np.int64)
        self._reasons: Array = np.zeros(len(Status), np.int64)
        bins = min(max(_HISTOGRAM_CELLS // cells, 512), 2**16)
        self._histogram: Array = np.zeros((cells, bins), np.int64)
        self._hits_each = 5 if cells == 1 else 3 if cells <= 4 else 1
        self._hits: list[list[_Hit]] = [[] for _ in range(cells)]
        self._to_beat = np.full(cells, -np.inf)

    def _keep_best(self, block: xr.Dataset, strength: Array) -> None:
        layout, most = self._layout, self._hits_each
        cells = np.flatnonzero(strength.max(axis=0) > self._to_beat)
        if cells.size == 0:
            return
        rows = np.argsort(-strength[:, cells], axis=0, kind="stable")[:most]
        columns = site_columns(block.isel({layout.rows: rows.T.ravel()}), layout.rows)
        sites = zip(*(column.to_pylist() for column in columns.values()), strict=True)
        beta = layout.matrix(block, "beta") if layout.has(block, "beta") else strength * np.nan
        for row, cell, site in zip(rows.T.ravel(), cells.repeat(len(rows)), sites, strict=True):
            if strength[row, cell] > self._to_beat[cell]:
                hits = self._hits[cell]
                named = dict(zip(columns, site, strict=True))
                hits.append(_Hit(float(strength[row, cell]), named, float(beta[row, cell])))
                hits[:] = sorted(hits, key=lambda hit: -hit.neg_log10_p)[:most]
                if len(hits) == most:
                    self._to_beat[cell] = hits[-1].neg_log10_p

    def _overview(self, shown: list[int]) -> list[str]:
        cells, tested = self._layout.cells, self._histogram.sum(axis=1)
        factors = np.array(
            [math.nan if self._is_screened else _inflation(counts) for counts in self._histogram]
        )
        noun = "Variants" if self._layout.rows == "variants" else "Sets"
        table = [["trait", "b", "samples", "tested", "skipped", "inflation", "p<5e-8"]]
        for cell in shown:
            trait, b = cells[cell]
            samples = self._samples.get(trait, self._most_samples[cell])
            counts = [f"{n:,}" for n in (samples, tested[cell], self._length - tested[cell])]
            factor = _number(factors[cell], ".3f")
            table.append([_name(trait), f"{b:g}", *counts, factor, f"{self._significant[cell]:,}"])
        lines = [f"{noun}: {self._length:,}", *_aligned(table, left={0})]
        if len(shown) < len(cells):
            lines.append(
                f"These are the {len(shown)} of {len(cells):,} pairs of trait and b with the "
                f"smallest p-values; {np.count_nonzero(self._significant):,} in all reach 5e-8."
            )
            if not np.isnan(factors).all():
                low, middle, high = np.nanpercentile(factors, [0, 50, 100], method="nearest")
                lines.append(f"Inflation runs from {low:.3f} to {high:.3f}, median {middle:.3f}.")
        if self._is_screened:
            lines.append("Inflation is unknown, because screening leaves most p-values as bounds.")
        if skipped := [status for status in Status if status and self._reasons[status]]:
            reasons = (f"{self._reasons[s]:,} {s.name.lower().replace('_', ' ')}" for s in skipped)
            scope = ", over all traits and b" if len(cells) > 1 else ""
            lines.append(f"Skipped{scope}: {', '.join(reasons)}.")
        return lines

    def _top_hits(self, shown: list[int]) -> list[str]:
        cells, is_set = self._layout.cells, self._layout.rows != "variants"
        keys = (
            ["name", "contig", "start", "stop"]
            if is_set
            else ["id", "contig", "position", "ref", "alt"]
        )
        table = [["trait", "b", *keys, "p_value", *([] if is_set else ["beta"])]]
        for cell in shown:
            trait, b = cells[cell]
            for hit in self._hits[cell]:
                site = [_name("." if hit.site[key] is None else hit.site[key]) for key in keys]
                beta = [] if is_set else [_number(hit.beta, ".3g")]
                table.append([_name(trait), f"{b:g}", *site, p_text(hit.neg_log10_p, 2), *beta])
        return ["", "Top hits:", *_aligned(table, left={0, 2})] if len(table) > 1 else []


def _inflation(counts: Array) -> float:
    """Interpolate the median, taking the values of a bin to be evenly spread over it."""
    below = np.cumsum(counts)
    if below[-1] == 0:
        return math.nan
    ranks = np.array([(below[-1] - 1) // 2, below[-1] // 2])
    bins = np.searchsorted(below, ranks, side="right")
    share = (bins + 1 - (below[bins] - ranks - 0.5) / counts[bins]) / len(counts)
    return inflation_at(float(np.mean(share / (1 - share))))


def _number(value: float, style: str) -> str:
    return "NA" if math.isnan(value) else format(value, style)


def _name(value: object) -> str:
    """Keep a user's text on one line and free of terminal control codes."""
    text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))
    half = _LONGEST_NAME // 2
    return text if len(text) <= _LONGEST_NAME else f"{text[: half - 3]}...{text[-half:]}"


def _aligned(table: list[list[str]], left: set[int]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return [
        "".join(
            "  " + (cell.ljust(width) if at in left else cell.rjust(width))
            for at, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in table
    ]
