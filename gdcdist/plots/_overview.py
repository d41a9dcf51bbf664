"""The figure that the command line writes."""

from collections.abc import Sequence

import xarray as xr
from matplotlib.figure import Figure

from gdcdist._results.layout import Layout
from gdcdist._results.streaming import iter_variables
from gdcdist.plots._common import note_warnings
from gdcdist.plots._manhattan import Manhattan
from gdcdist.plots._qq import Quantiles


def draw_overview(
    results: xr.Dataset,
    layout: Layout,
    thresholds: Sequence[float] | None = None,
    *,
    notes_warnings: bool = True,
) -> Figure:
    manhattan, quantiles = Manhattan(results, layout, thresholds), Quantiles(results, layout)
    for first, block in iter_variables(results, layout.rows, manhattan.variables):
        manhattan.add(first, block)
        quantiles.add(first, block)
    rows = len(layout.tests)
    figure = Figure(figsize=(13, 1.2 + 2.7 * rows), dpi=150, layout="constrained")
    axes = figure.subplots(rows, 2, squeeze=False, sharex="col", width_ratios=(3.2, 1))
    manhattan.draw(list(axes[:, 0]), layout.tests, labels=10)
    for ax, test in zip(axes[:, 1], layout.tests, strict=True):
        quantiles.draw(ax, [test])
        ax.set_title("")
    # The axis is shared, and tests differ in how many variants they could test.
    axes[0, 1].set_xlim(0, quantiles.highest_expected(layout.tests) * 1.04)
    for ax in axes[:-1, 1]:
        ax.set_xlabel("")
    if notes_warnings:
        note_warnings(axes[0, 0], results, layout.traits)
    return figure
