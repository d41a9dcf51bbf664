"""The Manhattan plot."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from gdcdist._results.formatting import site_columns
from gdcdist._results.layout import Layout
from gdcdist._results.loci import WINDOW, find_loci
from gdcdist._typing import Array
from gdcdist.plots import _common
from gdcdist.plots._genome import PLACE_VARIABLES, Genome

_NAVY, _PALE_BLUE = "#27496D", "#8FB8D9"
_LABEL_POINTS = 8
_LONGEST_LABEL = 28


def load(results: xr.Dataset, layout: Layout) -> xr.Dataset:
    """Compute what every point needs. Names stay lazy: only a few of them will be read."""
    kept = layout.keep(results, ["neg_log10_p"])
    wanted = (layout.prefix + "neg_log10_p", "contig_id", *PLACE_VARIABLES[layout.rows])
    computed = kept[[name for name in wanted if name in kept.variables]].compute()
    return kept.assign({name: computed.variables[name] for name in computed.data_vars})


def draw(
    axes: Sequence[Axes], loaded: xr.Dataset, layout: Layout, cutoffs: Sequence[float], labels: int
) -> None:
    """Draw a panel for each b. ``cutoffs`` are -log10 of the thresholds, strictest first."""
    genome = Genome(loaded, layout.rows)
    strengths = _common.finite(layout.matrix(loaded, "neg_log10_p"))
    scale = _common.PScale(_common.highest(strengths, max(cutoffs, default=1.0) + 0.5))
    strictest, mildest = (cutoffs[0], cutoffs[-1]) if cutoffs else (np.inf, 5.0)
    across = genome.share(genome.x)
    for ax, strength, (trait, b) in zip(axes, strengths.T, layout.cells, strict=True):
        kept = _common.thin(across, scale.share(strength), strength >= mildest)
        _draw_points(ax, genome, strength, kept, strictest)
        for cutoff in cutoffs:
            colour, dashes = (
                (_common.VERMILION, "--") if cutoff == strictest else (_common.GREY, ":")
            )
            ax.axhline(cutoff, color=colour, linestyle=dashes, linewidth=0.9, zorder=1)
        scale.apply(ax, "y", _common.NEG_LOG10_P, headroom=1.14)
        genome.label_axis(ax, _size(ax)[0])
        _common.finish(ax, _common.title_of(trait, b))
        if ax is not axes[-1] and ax.get_shared_x_axes().joined(ax, axes[-1]):
            ax.set_xlabel("")
        hits = kept[strength[kept] >= strictest]
        loci = find_loci(genome.contig[hits], genome.position[hits], strength[hits], WINDOW)
        leads = hits[loci.lead]
        leads = leads[np.argsort(-strength[leads], kind="stable")][: 20 * labels]
        leads = _peaks(leads, across * _size(ax)[0])[:labels] if leads.size else leads
        if leads.size:
            names = _names(loaded, layout, leads)
            heights = scale.share(strength[leads]) / 1.14
            _label(ax, names, genome.x[leads], strength[leads], across[leads], heights)


def _size(ax: Axes) -> tuple[float, float]:
    box, dpi = ax.get_window_extent(), ax.figure.dpi
    return box.width * 72 / dpi, box.height * 72 / dpi


def _draw_points(ax: Axes, genome: Genome, strength: Array, kept: Array, cutoff: float) -> None:
    x, y = genome.x[kept], strength[kept]
    kind = np.select([y >= cutoff, genome.is_unplaced[kept], genome.is_odd[kept]], [3, 2, 1], 0)
    for code, colour in enumerate((_NAVY, _PALE_BLUE, _common.GREY, _common.VERMILION)):
        _common.dots(ax, x[kind == code], y[kind == code], colour, 4.5 if code == 3 else 2.8)


def _peaks(leads: Array, points: Array) -> Array:
    """Drop the leads that stand under a stronger one, where a label could not tell them apart."""
    chosen: list[int] = []
    for lead in leads:
        if (abs(points[chosen] - points[lead]) > 6).all():
            chosen.append(lead)
    return np.array(chosen)


def _names(loaded: xr.Dataset, layout: Layout, leads: Array) -> list[str]:
    sites = site_columns(loaded.isel({layout.rows: leads}).compute(), layout.rows)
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
