"""Figures of the simulation study."""

import matplotlib.pyplot as plt
import numpy as np

# Okabe and Ito's colours, with a marker of its own for each test.
STYLES = {
    "b = 1": {"color": "#56B4E9", "marker": "P"},
    "b = 2": {"color": "#0072B2", "marker": "^"},
    "b = 3": {"color": "#D55E00", "marker": "o"},
    "b = 4": {"color": "#000000", "marker": "s"},
    "ANOVA": {"color": "#E69F00", "marker": "D"},
    "MAX3": {"color": "#CC79A7", "marker": "v"},
    "combined": {"color": "#009E73", "marker": "*"},
    "omnibus": {"color": "#009E73", "marker": "*"},
}


def _panels(count, width=3.0, **options):
    size = (width * count + 1.3, 3.2)
    figure, axes = plt.subplots(1, count, figsize=size, layout="constrained", **options)
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _legend(figure, ax):
    handles, labels = ax.get_legend_handles_labels()
    labels = ["b = 4 (additive)" if label == "b = 4" else label for label in labels]
    figure.legend(handles, labels, loc="outside right center", frameon=False)


def type_one_error(rates):
    """One panel per level: each test's rate over the level, by allele frequency."""
    figure, axes = _panels(rates["alpha"].nunique(), width=4.2)
    for ax, (alpha, level) in zip(axes, rates.groupby("alpha", sort=False), strict=True):
        ax.axhline(1, color="0.6", linewidth=0.8)
        for place, (test, own) in enumerate(level.groupby("test", sort=False)):
            errors = [own.rate - own.low, own.high - own.rate]
            x, style = own.maf + 0.012 * (place - 2), STYLES[test] | {"markersize": 4}
            ax.errorbar(x, own.rate / alpha, np.divide(errors, alpha), ls="", label=test, **style)
        ax.set(title=f"level {alpha:g}", xlabel="minor allele frequency", xticks=level.maf.unique())
    axes[0].set_ylabel("type I error / level")
    _legend(figure, axes[0])
    return figure


def power_curves(rates, width=2.4):
    """One panel per sample size and allele frequency: each test's power against h."""
    panels = rates.groupby(["n", "maf"], sort=False)
    figure, axes = _panels(panels.ngroups, width, sharey=True)
    for ax, ((n, maf), panel) in zip(axes, panels, strict=True):
        for test, own in panel[panel.test.isin(STYLES)].groupby("test", sort=False):
            weight = 2.2 if test in ("combined", "omnibus") else 1
            ax.plot(own.h, own.rate, label=test, lw=weight, ms=3.5 * weight, **STYLES[test])
        ax.set(title=f"n = {n:,}, MAF {maf:g}", xlabel="heterozygous effect h")
    axes[0].set(ylabel="power", ylim=(0, None))
    _legend(figure, axes[0])
    return figure
