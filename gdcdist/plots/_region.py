"""The regional plot of a locus, and the genotypes' means that go beside it in a report."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from gdcdist._results.genetic_model import differences
from gdcdist._results.layout import FEWEST_SHOWN
from gdcdist._results.outputs import GENOTYPE_COUNTS
from gdcdist._typing import Array, Floats
from gdcdist.plots import _common

_LINKAGE = {0.8: _common.VERMILION, 0.6: _common.ORANGE, 0.4: _common.GREEN, 0.2: _common.SKY}
_GENE_ROWS, _MOST_GENES = 3, 60
_UNITS = {"quantitative": "difference", "binary": "log odds ratio", "survival": "log hazard ratio"}


def draw(
    ax: Axes,
    contig: str,
    limits: Sequence[float],
    position: Array,
    neg_log10_p: Floats,
    r_squared: Floats,
    lead: int,
    genes: Sequence[Sequence[Any]],
) -> None:
    """``lead`` is an index into the three arrays. Each gene is a name, a start and an end."""
    (y,), start, end = _common.finite(neg_log10_p), max(limits[0], 0), max(limits[1], limits[0] + 2)
    scale, left = _common.PScale(_common.highest(y, 8.0)), np.ones(len(y), bool)
    for least, colour in _LINKAGE.items():
        if (is_linked := left & (r_squared >= least)).any():
            label = f"r² from {least}"
            _common.dots(
                ax, position[is_linked], y[is_linked], colour, 5, label=label, zorder=3 + least
            )
        left &= ~is_linked
    _common.dots(ax, position[left], y[left], _common.GREY, 3)
    ax.plot(position[lead], y[lead], "D", color=_common.INK, markersize=6, zorder=5)
    scale.apply(ax, "y", _common.P_AXIS_LABEL, headroom=1.2)
    if not left.all():
        _common.legend(ax, "upper center", ncols=4, handletextpad=0, columnspacing=0.6, borderpad=0)
    ax.set_xlim(start, end)
    lowest = _draw_genes(ax, genes, start, end) if len(genes) else ax
    lowest.xaxis.set_major_locator(MaxNLocator(6))
    lowest.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x / 1e6:.9g}"))
    lowest.set_xlabel(f"Position on {contig} (Mb)", parse_math=False)


def _draw_genes(ax: Axes, genes: Sequence[Sequence[Any]], start: float, end: float) -> Axes:
    """Below the axes. Those nearest to the middle come first, and others are left out for room."""
    track = ax.inset_axes(
        (0, -0.3, 1, 0.28), xlim=(start, end), ylim=(_GENE_ROWS - 0.6, -0.8), yticks=[]
    )
    track.spines[["top", "right", "left"]].set_visible(False)
    ax.set_xticks([])
    letter = (end - start) * 5.2 / (ax.bbox.width * 72 / ax.figure.dpi)
    taken: list[list[tuple[float, float]]] = [[] for _ in range(_GENE_ROWS)]
    for name, first, last in sorted(genes, key=lambda g: abs(g[1] + g[2] - start - end))[
        :_MOST_GENES
    ]:
        first, last, half = max(first, start), min(last, end), letter * (len(name[:20]) + 1) / 2
        middle = min(max((first + last) / 2, start + half), end - half)
        low, high = min(first, middle - half), max(last, middle + half)
        for row, spans in enumerate(taken):
            if all(high < a or b < low for a, b in spans):
                spans.append((low, high))
                track.plot([first, last], [row, row], color=_common.BLUE, linewidth=2)
                track.text(
                    middle,
                    row - 0.15,
                    name[:20],
                    ha="center",
                    size=7,
                    style="italic",
                    parse_math=False,
                )
                break
    return track


def draw_means(ax: Axes, fit: pd.DataFrame, by_sex: Array, trait_type: str) -> None:
    """Each genotype against the commonest, from the scan's effects in a table of one row."""
    site, counts = fit.iloc[0], fit[list(GENOTYPE_COUNTS)].to_numpy(float)[0]
    (ref, ref_error), (alt, alt_error), (_, half_error) = (
        np.ravel(d) for d in differences(fit, by_sex)
    )
    means = np.array([0, ref, ref - alt])
    errors = np.array(
        [[0, ref_error, 2 * half_error], [ref_error, 0, alt_error], [2 * half_error, alt_error, 0]]
    )
    if np.isnan(ref):  # Two genotypes.
        means = site["beta"] * np.arange(3)
        errors = site["standard_error"] * abs(np.subtract.outer(range(3), range(3)))
    # The mean of a few samples would come close to their values.
    commonest, shown = counts.argmax(), np.flatnonzero(counts >= FEWEST_SHOWN)
    means = means - means[commonest]
    if len(shown) == 3:
        ax.plot([0, 2], means[::2], "--", color=_common.VERMILION, linewidth=1)
    ax.errorbar(
        shown, means[shown], 1.96 * errors[commonest, shown], fmt="o", color=_common.INK, capsize=4
    )
    alleles = [
        allele if len(allele) <= 3 else name
        for allele, name in ((site["ref"], "REF"), (site["alt"], "ALT"))
    ]
    pairs = ("/".join(alleles[i] for i in pair) for pair in ((0, 0), (0, 1), (1, 1)))
    labels = [f"{pair}\n{count:,.0f}" for pair, count in zip(pairs, counts, strict=True)]
    ax.set_xticks(range(3), labels, parse_math=False)
    ax.set(xlim=(-0.4, 2.4), ylabel=f"Adjusted {_UNITS[trait_type]}")
    ax.yaxis.set_major_locator(MaxNLocator(5))
    _common.finish(ax, "")
