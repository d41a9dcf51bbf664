"""A test's p-values against those of the additive test."""

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from gdcdist import pvalues
from gdcdist._results.choosing import choose, require_one_b, require_variants
from gdcdist._results.layout import Layout, neg_log10_threshold, provenance, significance_level
from gdcdist._results.scan_tests import GDC, ScanTest
from gdcdist._results.streaming import iter_variables
from gdcdist._typing import Array
from gdcdist.plots import _common
from gdcdist.plots._points import Columns, Points, take

ADDITIVE_B = 4.0
FIT = ["beta", "standard_error", "n"]


def compared_test(results: xr.Dataset, b: float | None, name: str | None) -> ScanTest:
    """Return the test that was asked for, or else the first. b = 4 counts only if it is alone."""
    layout = Layout.of(results)
    if ADDITIVE_B not in layout.b:
        require_variants(layout, "Without b = 4, gdc_versus_additive")
    chosen = choose(results, None, b, name)[1]
    first = chosen.tests[0]
    tests = [test for test in layout.tests if test.name == first.name]
    if b is not None:
        return next(test for test in tests if test.b == first.b)
    others = [test for test in tests if test.b != ADDITIVE_B]
    if len(others) > 1:
        require_one_b(layout)
    return (others or tests)[0]


def draw(
    ax: Axes, results: xr.Dataset, layout: Layout, test: ScanTest, threshold: float | None
) -> None:
    def cutoff_among(tested: int) -> float:
        usual = float(significance_level(layout.threshold_rows(results), tested))
        return neg_log10_threshold(usual if threshold is None else threshold)

    gather = _from_b_4 if ADDITIVE_B in layout.b else _from_fit
    points, tested = gather(results, layout, test, cutoff_among(1))
    cutoff = cutoff_among(tested)
    x, y, scale, kept = _arranged(points, cutoff)
    x, y = x[kept], y[kept]
    name = "GDC" if test.name == GDC else test.name.capitalize().replace("H=", "h=")
    kind = np.where(y >= cutoff, 1, 0) + np.where(x >= cutoff, 2, 0)
    _common.dots(ax, x[kind == 0], y[kind == 0], _common.GREY, 2.8)
    for code, label, colour in (
        (1, f"{name} only", _common.VERMILION),
        (3, "Both", _common.INK),
        (2, "Additive only", _common.SKY),
    ):
        _common.dots(ax, x[kind == code], y[kind == code], colour, 5, label=label)
    diagonal = [0, scale.largest * 2]
    ax.plot(diagonal, diagonal, color=_common.INK, linewidth=0.8, zorder=1)
    for line in (ax.axhline, ax.axvline):
        line(cutoff, color=_common.GREY, linestyle="--", linewidth=0.9, zorder=1)
    method = provenance(results).get("settings", {}).get("method")
    is_wald = ADDITIVE_B not in layout.b and (
        method == "saddlepoint" or layout.trait_type(results) != "quantitative"
    )
    scale.apply(ax, "x", f"Additive{' Wald' if is_wald else ''} test, {_common.P_AXIS_LABEL}")
    scale.apply(ax, "y", f"{name} test, {_common.P_AXIS_LABEL}")
    ax.set_box_aspect(1)
    # Only the main test never falls far below the diagonal.
    corner = "lower right" if test.name == layout.main_test else "best"
    _common.legend(ax, corner, title="Significant")
    _common.finish(ax, _common.title_of(layout.traits[0], test))


def _arranged(points: Columns, cutoff: float) -> tuple[Array, Array, _common.PScale, Array]:
    """Return the coordinates, their scale, and the points worth drawing."""
    (x,), (y,) = _common.finite(points["x"]), _common.finite(points["y"])
    scale = _common.PScale(max(_common.highest(x, cutoff + 0.5), _common.highest(y, 0)))
    return x, y, scale, _common.thin(scale.share(x), scale.share(y), np.fmax(x, y) >= cutoff)


def _from_b_4(
    results: xr.Dataset, layout: Layout, test: ScanTest, cutoff: float
) -> tuple[Columns, int]:
    """Return -log10 p of the additive test as x and of the other as y, and how many were tested."""
    additive = next(each for each in layout.tests if (each.name, each.b) == (GDC, ADDITIVE_B))
    layout = replace(layout, tests=(additive, test))
    points, tested = Points(lambda so_far: _arranged(so_far, cutoff)[3]), 0
    names = layout.names(results, layout.of_each_test())
    for _, block in iter_variables(results, layout.rows, names):
        x, y = layout.neg_log10_p(block).T
        points.add(x=x, y=y)
        tested += int(np.count_nonzero(~np.isnan(y)))
    return points.columns(), tested


def _from_fit(
    results: xr.Dataset, layout: Layout, test: ScanTest, cutoff: float
) -> tuple[Columns, int]:
    layout = replace(layout, tests=(test,))
    points = Points(partial(_thin_roughly, cutoff))
    names = layout.names(results, layout.of_each_test() + FIT)
    for _, block in iter_variables(results, layout.rows, names):
        beta, error, n = (layout.of_test(block, name, test)[:, 0] for name in FIT)
        with np.errstate(divide="ignore", invalid="ignore"):
            points.add(t=abs(beta / error), n=n, y=layout.neg_log10_p(block)[:, 0])
    # Thinned first, on rough coordinates, to spare millions of p-values.
    gathered = points.columns()
    t, n, y = take(gathered, _thin_roughly(cutoff, gathered)).values()
    with np.errstate(divide="ignore", invalid="ignore"):
        # With one eigenvalue, of 1, the statistic is n times the share of variance explained.
        statistic = n / (1 + (n - 2) / t**2)
    return {"x": np.asarray(pvalues.neg_log10_p(statistic, [1.0], n)), "y": y}, len(y)


def _thin_roughly(cutoff: float, points: Columns) -> Array:
    t, y = points["t"], points["y"]
    with np.errstate(invalid="ignore"):
        return _common.thin(t / 8, np.sqrt(y / 15), (t * t > 3 * cutoff) | (y >= cutoff) | (t > 8))
