"""The figure that the command line writes."""

import xarray as xr
from matplotlib.figure import Figure

from gdcdist._results.layout import GENOME_WIDE, choose, neg_log10_threshold, require_one_trait
from gdcdist.plots import _manhattan, _qq


def overview_figure(
    results: xr.Dataset, *, trait: str | None = None, b: float | None = None
) -> Figure:
    """Draw a Manhattan and a QQ plot for each b of one trait, without touching pyplot's state."""
    results, layout = choose(results, trait, b)
    require_one_trait(layout)
    loaded = _manhattan.load(results, layout)
    rows = len(layout.b)
    figure = Figure(figsize=(13, 1.2 + 2.7 * rows), dpi=150, layout="constrained")
    axes = figure.subplots(rows, 2, squeeze=False, sharex="col", width_ratios=(3.2, 1))
    cutoffs = [neg_log10_threshold(threshold) for threshold in (GENOME_WIDE, 1e-5)]
    _manhattan.draw(list(axes[:, 0]), loaded, layout, cutoffs, labels=10)
    for ax, value in zip(axes[:, 1], layout.b, strict=True):
        part, cell = choose(loaded, None, value if rows > 1 else None)
        _qq.draw(
            ax, cell.matrix(part, "neg_log10_p"), cell, is_screened=layout.has(results, "bound")
        )
        ax.set_title("")
    for ax in axes[:-1, 1]:
        ax.set_xlabel("")
    return figure
