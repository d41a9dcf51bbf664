"""Where each variant lies along the horizontal axis of a Manhattan plot."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from gdcdist._tables.contigs import Contigs, without_chr
from gdcdist._text import as_text
from gdcdist._typing import Array

PLACE_VARIABLES = {
    "variants": ("variant_contig", "variant_position"),
    "windows": ("window_contig", "window_position_start"),
}


class Genome:
    """Contigs end to end in natural order, followed by the variants of unknown position."""

    def __init__(self, results: xr.Dataset, rows: str) -> None:
        length = results.sizes[rows]
        contig, position = (
            results[name].values if name in results.variables else np.zeros(length, np.int32)
            for name in PLACE_VARIABLES[rows]
        )
        self.contig, self.position = contig, position
        if "contig_id" in results.variables and PLACE_VARIABLES[rows][0] in results.variables:
            names = as_text(results["contig_id"].values).tolist()
        else:
            names = [str(index) for index in range(contig.max(initial=0) + 1)]
        self._has_positions = bool((position > 0).any())
        if not self._has_positions:
            position = np.arange(1, length + 1)
        self.is_unplaced = (position < 1) | (contig < 0)
        block = np.where(self.is_unplaced, len(names), contig)
        self._lay_out(block, position.astype(np.float64), names)

    def _lay_out(self, block: Array, position: Array, names: list[str]) -> None:
        low, high = np.full(len(names) + 1, np.inf), np.full(len(names) + 1, -np.inf)
        np.minimum.at(low, block, position)
        np.maximum.at(high, block, position)
        order = sorted(np.flatnonzero(low[:-1] <= high[:-1]).tolist(), key=Contigs(names).sort_key)
        total = max(float((high - low)[order].sum()), 1.0)
        if unplaced := np.count_nonzero(self.is_unplaced):
            low[-1], high[-1] = 0, total * np.clip(unplaced / len(block), 0.01, 0.1)
            position[self.is_unplaced] = np.linspace(0, high[-1], unplaced)
            order.append(len(names))
        gap = total * min(0.05, 0.12 / max(len(order), 1))
        widths = (high - low)[order]
        # A single contig keeps its own coordinates, so that the axis can show positions.
        starts = np.cumsum(widths + gap) - widths - gap + (low[order[0]] if order else 0)
        shift, rank = np.zeros(len(low)), np.zeros(len(low), np.int8)
        shift[order], rank[order] = starts - low[order], np.arange(len(order)) % 2
        self.x: Array = position + shift[block]
        self.is_odd: Array = rank[block].astype(bool)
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
        if len(self._names) == 1 and self._has_positions and not self.is_unplaced.any():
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
        ax.set_xlabel(label + (" (? = position unknown)" if self.is_unplaced.any() else ""))
