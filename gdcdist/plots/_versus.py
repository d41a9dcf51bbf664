"""GDC p-values against those of the additive test."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from gdcdist import pvalues
from gdcdist._results.layout import Layout, choose
from gdcdist._typing import Array
from gdcdist.plots import _common

_ADDITIVE_B = 4.0


def draw(ax: Axes, results: xr.Dataset, layout: Layout, b: float, cutoff: float) -> None:
    x, y = map(_common.finite, _strengths(results, layout, b, cutoff))
    scale = _common.PScale(max(_common.highest(x, cutoff + 0.5), _common.highest(y, 0)))
    kept = _common.thin(scale.share(x), scale.share(y), np.fmax(x, y) >= cutoff)
    x, y = x[kept], y[kept]
    kind = (y >= cutoff) + 2 * (x >= cutoff)
    _common.dots(ax, x[kind == 0], y[kind == 0], _common.GREY, 2.8)
    for code, name, colour in (
        (1, "GDC only", _common.VERMILION),
        (3, "Both", _common.INK),
        (2, "Additive only", _common.SKY),
    ):
        _common.dots(ax, x[kind == code], y[kind == code], colour, 5, label=name)
    diagonal = [0, scale.largest * 2]
    ax.plot(diagonal, diagonal, color=_common.INK, linewidth=0.8, zorder=1)
    for line in (ax.axhline, ax.axvline):
        line(cutoff, color=_common.GREY, linestyle="--", linewidth=0.9, zorder=1)
    scale.apply(ax, "x", f"Additive test, {_common.NEG_LOG10_P}")
    scale.apply(ax, "y", f"GDC test, {_common.NEG_LOG10_P}")
    ax.set_box_aspect(1)
    ax.legend(title="Significant", loc="lower right", frameon=False, fontsize="small")
    _common.finish(ax, _common.title_of(layout.traits[0], b))


def _strengths(results: xr.Dataset, layout: Layout, b: float, cutoff: float) -> tuple[Array, Array]:
    """Return -log10 p of the additive and of the GDC test."""
    if _ADDITIVE_B in layout.b:
        loaded = layout.keep(results, ["neg_log10_p"], sites=False).compute()
        both = layout.matrix(loaded, "neg_log10_p")
        return both[:, layout.b.index(_ADDITIVE_B)], both[:, layout.b.index(b)]
    results, layout = choose(results, None, b if len(layout.b) > 1 else None)
    names = ["neg_log10_p", "beta", "standard_error", "n"]
    loaded = layout.keep(results, names, sites=False).compute()
    gdc, beta, error, n = (layout.matrix(loaded, name)[:, 0] for name in names)
    with np.errstate(divide="ignore", invalid="ignore"):
        t = abs(beta / error)
        # Thinned first, on rough coordinates, to spare millions of p-values.
        kept = _common.thin(
            t / 8, np.sqrt(gdc / 15), (t * t > 3 * cutoff) | (gdc >= cutoff) | (t > 8)
        )
        # With one eigenvalue, of 1, the statistic is n times the share of variance explained.
        statistic = n[kept] / (1 + (n[kept] - 2) / t[kept] ** 2)
    return np.asarray(pvalues.neg_log10_p(statistic, [1.0], n[kept])), gdc[kept]
