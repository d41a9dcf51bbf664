"""The quantile-quantile plot."""

import math
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from scipy.special import betaincinv

from gdcdist._results.inflation import inflation_of
from gdcdist._results.layout import Layout
from gdcdist._typing import Array
from gdcdist.plots import _common


def draw(ax: Axes, strengths: Array, layout: Layout, *, is_screened: bool) -> None:
    """Draw a series for each b from -log10 p on (variants, b)."""
    strengths = _common.finite(strengths)
    most_tested = max(int((~np.isnan(strengths)).sum(axis=0).max()), 1)
    reach = math.log10(2 * most_tested)
    scale = _common.PScale(_common.highest(strengths, reach + 1))
    _draw_band(ax, most_tested)
    for strength, b, colour in zip(strengths.T, layout.b, cycle(_common.SERIES)):
        observed = np.sort(strength[~np.isnan(strength)])[::-1]
        expected = _expected(np.arange(1, len(observed) + 1), len(observed))
        kept = _common.thin(expected / reach, scale.share(observed), observed >= 5)
        label = (
            "screened: bounds, λ unknown" if is_screened else f"λ = {inflation_of(observed):.3f}"
        )
        if len(layout.b) > 1:
            label = f"b = {b:g},  {label}"
        _common.dots(ax, expected[kept], observed[kept], colour, 3.5, label=label)
    ax.set(xlim=(0, reach * 1.04), xlabel=f"Expected {_common.NEG_LOG10_P}")
    scale.apply(ax, "y", f"Observed {_common.NEG_LOG10_P}")
    ax.legend(
        loc="upper left", frameon=False, fontsize="small", handletextpad=0.5, handlelength=1.2
    )
    _common.finish(
        ax, _common.title_of(layout.traits[0], layout.b[0] if len(layout.b) == 1 else math.nan)
    )


def _expected(ranks: Array, count: int) -> Array:
    expected: Array = -np.log10((ranks - 0.5) / max(count, 1))
    return expected


def _draw_band(ax: Axes, count: int) -> None:
    # The k-th smallest of n independent uniform p-values is Beta(k, n + 1 - k).
    ranks = np.unique(np.geomspace(1, count, 200).round())
    low, high = (-np.log10(betaincinv(ranks, count + 1 - ranks, q)) for q in (0.975, 0.025))
    expected = _expected(ranks, count)
    ax.fill_between(expected, low, high, color="#DDDDDD", linewidth=0, label="95% band")
    ax.plot([0, expected[0]], [0, expected[0]], color=_common.INK, linewidth=0.8)
