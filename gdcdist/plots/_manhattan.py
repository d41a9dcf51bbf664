"""The Manhattan plot."""

from collections.abc import Sequence
from itertools import cycle

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from gdcdist._results.formatting import site_columns
from gdcdist._results.layout import Layout, neg_log10_threshold, significance_level
from gdcdist._results.loci import WINDOW, find_loci
from gdcdist._results.scan_tests import ScanTest
from gdcdist._typing import Array
from gdcdist.plots import _common
from gdcdist.plots._genome import Genome
from gdcdist.plots._points import Columns, Points, concatenate, take

_NAVY, _PALE_BLUE = "#27496D", "#8FB8D9"
_MARKERS = ((_common.GREEN, "^"), (_common.PURPLE, "s"), (_common.ORANGE, "D"), (_common.INK, "v"))
_LABEL_POINTS = 8
_LONGEST_LABEL = 28
_SUGGESTIVE = 1e-5


class Manhattan:
    """Call ``add`` with each block of one trait's ``variables``, then ``draw``."""

    def __init__(
        self, results: xr.Dataset, layout: Layout, thresholds: Sequence[float] | None
    ) -> None:
        self._results, self._layout = results, layout
        self._given = None if thresholds is None else list(map(neg_log10_threshold, thresholds))
        self._genome, self._kind = Genome(results, layout.rows), layout.threshold_rows(results)
        self.variables = layout.names(results, layout.of_each_test()) + self._genome.variables
        self._points = [Points(self._thin_early) for _ in layout.tests]
        self._tested = np.zeros(len(layout.tests), np.int64)

    def add(self, first: int, block: xr.Dataset) -> None:
        x, shade = self._genome.locate(first, block)
        contig, position = self._genome.places(block)
        shared = {"x": x, "shade": shade, "contig": contig, "position": position}
        shared["row"] = first + np.arange(len(x))
        neg_log10_p = self._layout.neg_log10_p(block)
        self._tested += (~np.isnan(neg_log10_p)).sum(axis=0)
        for points, y in zip(self._points, neg_log10_p.T, strict=True):
            points.add(y=y, **shared)

    def draw(self, axes: Sequence[Axes], panels: Sequence[ScanTest], labels: int) -> None:
        """Give these tests a panel each. The hits of the others are marked on every panel."""
        tests, genome = self._layout.tests, self._genome
        series = [points.columns() for points in self._points]
        cutoffs = [self._cutoffs(count) for count in self._tested.tolist()]
        heights = _common.finite(*(points["y"] for points in series))
        scale = _scale(heights, [cutoff for lines in cutoffs for cutoff in lines])
        for at, y in enumerate(heights):
            points = series[at] | {"y": y}
            series[at] = take(points, self._thin(points, scale, min(cutoffs[at], default=5.0)))
        for ax, panel in zip(axes, panels, strict=True):
            points, lines = series[tests.index(panel)], cutoffs[tests.index(panel)]
            strictest = max(lines, default=np.inf)
            _draw_points(ax, points, strictest)
            for cutoff in sorted(lines, reverse=True):
                colour, dashes = (
                    (_common.VERMILION, "--") if cutoff == strictest else (_common.GREY, ":")
                )
                ax.axhline(cutoff, color=colour, linestyle=dashes, linewidth=0.9, zorder=1)
            other_hits = {
                test.label: take(other, other["y"] >= min(lines, default=5.0))
                for test, other in zip(tests, series, strict=True)
                if test not in panels
            }
            _draw_other_hits(ax, other_hits)
            scale.apply(ax, "y", _common.P_AXIS_LABEL, headroom=1.14)
            genome.label_axis(ax, _size(ax)[0])
            _common.finish(ax, _common.title_of(self._layout.traits[0], panel))
            if ax is not axes[-1] and ax.get_shared_x_axes().joined(ax, axes[-1]):
                ax.set_xlabel("")
            drawn = concatenate([points, *other_hits.values()])
            self._name_leads(ax, take(drawn, drawn["y"] >= strictest), scale, labels)

    def _cutoffs(self, tested: int) -> list[float]:
        if self._given is not None:
            return self._given
        level = float(significance_level(self._kind, tested))
        levels = [level, _SUGGESTIVE] if self._kind == "variants" else [level]
        return list(map(neg_log10_threshold, levels))

    def _thin(self, points: Columns, scale: _common.PScale, mildest: float) -> Array:
        y = points["y"]
        return _common.thin(self._genome.share(points["x"]), scale.share(y), y >= mildest)

    def _thin_early(self, points: Columns) -> Array:
        # The threshold of sets is not known yet, but it is no milder than for a single set.
        cutoffs = self._cutoffs(1)
        (y,) = _common.finite(points["y"])
        return self._thin(points | {"y": y}, _scale([y], cutoffs), min(cutoffs, default=5.0))

    def _name_leads(self, ax: Axes, hits: Columns, scale: _common.PScale, labels: int) -> None:
        x, y, across = hits["x"], hits["y"], self._genome.share(hits["x"])
        leads = find_loci(hits["contig"], hits["position"], y, WINDOW).lead
        leads = leads[np.argsort(-y[leads], kind="stable")][: 20 * labels]
        if leads.size:
            leads = _peaks(leads, across * _size(ax)[0])[:labels]
            names = _names(self._results, self._layout, hits["row"][leads])
            _label(ax, names, x[leads], y[leads], across[leads], scale.share(y[leads]) / 1.14)


def _scale(heights: Sequence[Array], cutoffs: Sequence[float]) -> _common.PScale:
    lowest = max(cutoffs, default=1.0) + 0.5
    return _common.PScale(max(_common.highest(y, lowest) for y in heights))


def _size(ax: Axes) -> tuple[float, float]:
    box, dpi = ax.get_window_extent(), ax.figure.dpi
    return box.width * 72 / dpi, box.height * 72 / dpi


def _draw_other_hits(ax: Axes, other_hits: dict[str, Columns]) -> None:
    shown = {label: points for label, points in other_hits.items() if len(points["y"])}
    for (label, points), (colour, marker) in zip(shown.items(), cycle(_MARKERS)):
        x, y = points["x"], points["y"]
        ax.plot(x, y, marker, color=colour, markersize=5, markerfacecolor="none", label=label)
    if shown:
        # Beside the title, where it covers no peak.
        _common.legend(
            ax, "lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0, borderpad=0
        )


def _draw_points(ax: Axes, points: Columns, cutoff: float) -> None:
    x, y = points["x"], points["y"]
    kind = np.where(y >= cutoff, 3, points["shade"])
    for code, colour in enumerate((_NAVY, _PALE_BLUE, _common.GREY, _common.VERMILION)):
        _common.dots(ax, x[kind == code], y[kind == code], colour, 4.5 if code == 3 else 2.8)


def _peaks(leads: Array, points: Array) -> Array:
    """Drop the leads that stand under a stronger one, where a label could not tell them apart."""
    chosen: list[int] = []
    for lead in leads:
        if (abs(points[chosen] - points[lead]) > 6).all():
            chosen.append(lead)
    return np.array(chosen)


def _names(results: xr.Dataset, layout: Layout, leads: Array) -> list[str]:
    named = results[layout.site_names(results)].isel({layout.rows: leads}, missing_dims="ignore")
    sites = site_columns(named.assign(row=(layout.rows, leads)).compute(), layout.rows)
    keys = (
        ("id", "contig", "position")
        if layout.rows == "variants"
        else ("name", "contig", "first_position")
    )
    names = []
    for lead, name, contig, position in zip(
        leads, *(sites[key].to_pylist() for key in keys), strict=True
    ):
        if name in ("", "."):
            name = f"{contig}:{position}" if position and position > 0 else f"#{lead}"
        names.append(name if len(name) <= _LONGEST_LABEL else name[: _LONGEST_LABEL - 1] + "…")
    return names


def _label(ax: Axes, names: list[str], x: Array, y: Array, across: Array, up: Array) -> None:
    """Put each name at the nearest spot that covers no other name and no other peak."""
    width, height = _size(ax)
    left, bottom = across * width, up * height
    # Boxes are (left, right, bottom, top) in points. A peak is a column down to the axis.
    taken = [(h - 3, h + 3, 0.0, v + 2) for h, v in zip(left, bottom, strict=True)]
    written: list[Sequence[float]] = []
    for at, name in enumerate(names):
        half = 0.31 * _LABEL_POINTS * len(name) + 1
        for dx, dy in ((dx, dy) for dy in (4, 14, 24, 34) for dx in (0, half + 4, -half - 4)):
            h, v = left[at] + dx, bottom[at] + dy
            box = (h - half, h + half, v, v + _LABEL_POINTS + 1)
            is_inside = box[0] >= 0 and box[1] <= width * 1.02 and box[3] <= height + 6
            stalk = (min(h, left[at]), max(h, left[at]), bottom[at], v)
            if is_inside and not _overlaps(box, taken) and not _overlaps(stalk, written):
                taken += [box, stalk]
                written.append(box)
                leader = {"arrowstyle": "-", "color": _common.GREY, "linewidth": 0.5, "shrinkA": 0}
                ax.annotate(
                    name,
                    (x[at], y[at]),
                    (dx, dy),
                    textcoords="offset points",
                    ha="center",
                    va="bottom",
                    fontsize=_LABEL_POINTS,
                    parse_math=False,
                    arrowprops=leader if (dx, dy) != (0, 4) else None,
                )
                break


def _overlaps(box: Sequence[float], others: Sequence[Sequence[float]]) -> bool:
    left, right, bottom, top = box
    return any(left < o[1] and o[0] < right and bottom < o[3] and o[2] < top for o in others)
