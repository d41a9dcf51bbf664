"""Where each variant lies along the horizontal axis of a Manhattan plot."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from gdcdist._results.layout import PLACES
from gdcdist._results.streaming import iter_variables
from gdcdist._tables.contigs import Contigs, without_chr
from gdcdist._text import as_text
from gdcdist._typing import Array


class Genome:
    """Contigs end to end in natural order, followed by the variants of unknown position.

    Making one reads the places alone, so it computes no scan.
    """

    def __init__(self, results: xr.Dataset, rows: str) -> None:
        self._rows, self._length = rows, results.sizes[rows]
        self.variables = [name for name in PLACES[rows] if name in results.variables]
        self._has_positions = PLACES[rows][1] in results.variables and any(
            (block[PLACES[rows][1]].values > 0).any()
            for _, block in iter_variables(results, rows, PLACES[rows][1:])
        )
        if PLACES[rows][0] not in results.variables:
            names = ["0"]
        elif "contig_id" in results.variables:
            names = as_text(results["contig_id"].values).tolist()
        else:
            highest = int(results[PLACES[rows][0]].max()) if self._length else 0
            names = [str(index) for index in range(max(highest, 0) + 1)]
        self._unknown = len(names)
        low, high = np.full(len(names) + 1, np.inf), np.full(len(names) + 1, -np.inf)
        self._unplaced = self._unplaced_seen = 0
        if not self.variables and self._length:
            low[0], high[0] = 1, self._length
        for first, block in iter_variables(results, rows, self.variables) if self.variables else ():
            segment, position = self._segments(first, block)
            np.minimum.at(low, segment, position)
            np.maximum.at(high, segment, position)
            self._unplaced += int(np.count_nonzero(segment == self._unknown))
        self._lay_out(low, high, names)

    def places(self, block: xr.Dataset) -> tuple[Array, Array]:
        """Return the contigs and positions, with 0 for what the results lack."""
        contig, position = (
            block[name].values if name in self.variables else np.zeros(block.sizes[self._rows], int)
            for name in PLACES[self._rows]
        )
        return contig, position

    def locate(self, first: int, block: xr.Dataset) -> tuple[Array, Array]:
        """Return x, and the shade: 0 and 1 in turn, 2 if unplaced. Blocks must come in order."""
        segment, position = self._segments(first, block)
        unplaced = np.flatnonzero(segment == self._unknown)
        position[unplaced] = (self._unplaced_seen + np.arange(len(unplaced))) * self._unplaced_step
        self._unplaced_seen += len(unplaced)
        return position + self._shift[segment], self._shade[segment]

    def _segments(self, first: int, block: xr.Dataset) -> tuple[Array, Array]:
        contig, position = self.places(block)
        if not self._has_positions:
            position = first + np.arange(1, len(contig) + 1)
        is_unplaced = (position < 1) | (contig < 0)
        return np.where(is_unplaced, self._unknown, contig.astype(np.intp)), position.astype(float)

    def _lay_out(self, low: Array, high: Array, names: list[str]) -> None:
        order = sorted(np.flatnonzero(low[:-1] <= high[:-1]).tolist(), key=Contigs(names).sort_key)
        total = max(float((high - low)[order].sum()), 1.0)
        self._unplaced_step = 0.0
        if self._unplaced:
            low[-1], high[-1] = 0, total * np.clip(self._unplaced / self._length, 0.01, 0.1)
            self._unplaced_step = high[-1] / max(self._unplaced - 1, 1)
            order.append(len(names))
        gap = total * min(0.05, 0.12 / max(len(order), 1))
        widths = (high - low)[order]
        # A single contig keeps its own coordinates, so that the axis can show positions.
        starts = np.cumsum(widths + gap) - widths - gap + (low[order[0]] if order else 0)
        self._shift, self._shade = np.zeros(len(low)), np.zeros(len(low), np.int8)
        self._shift[order], self._shade[order] = starts - low[order], np.arange(len(order)) % 2
        self._shade[-1] = 2
        self.limits = (starts[0] - gap / 2, starts[-1] + widths[-1] + gap / 2) if order else (0, 1)
        self._centres, self._widths = starts + widths / 2, widths
        self._names = [without_chr(names[c]) if c < len(names) else "?" for c in order]

    def share(self, x: Array) -> Array:
        """Return the distance from the left edge as a share of the axis."""
        shares: Array = (x - self.limits[0]) / (self.limits[1] - self.limits[0])
        return shares

    def label_axis(self, ax: Axes, width: float) -> None:
        """Name the contigs whose names fit on an axis ``width`` points long."""
        ax.set_xlim(*self.limits)
        if len(self._names) == 1 and self._has_positions and not self._unplaced:
            ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x / 1e6:.9g}"))
            ax.set_xlabel(f"Position on chromosome {self._names[0]} (Mb)", parse_math=False)
            return
        centres = self.share(self._centres) * width
        reach = np.array([2.6 * len(name) + 1 for name in self._names])
        shown: list[int] = []
        for at in np.argsort(-self._widths, kind="stable")[:500]:
            if (abs(centres[shown] - centres[at]) >= reach[shown] + reach[at]).all():
                shown.append(at)
        shown.sort()
        names = [self._names[at] for at in shown]
        ax.set_xticks(self._centres[shown], names, parse_math=False, fontsize=8)
        ax.tick_params(axis="x", length=0)
        label = "Chromosome" if self._has_positions else "Chromosome (in order; positions unknown)"
        ax.set_xlabel(label + (" (? = position unknown)" if self._unplaced else ""))
