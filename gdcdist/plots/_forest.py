"""Both effects of a variant, cohort by cohort."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from gdcdist._errors import InputError, preview
from gdcdist.plots import _common

_EFFECTS = {
    "Half the difference between the homozygotes": ("genotypic_beta", "genotypic_standard_error"),
    "Heterozygotes above their midpoint": ("dominance", "dominance_standard_error"),
}
_Z = 1.96


def rows_of(compared: Any, variant: str | None, trait: str | None) -> pd.DataFrame:
    if not isinstance(compared, pd.DataFrame) or "p_value_without" not in compared:
        raise InputError("forest draws the table that compare_cohorts returns.")
    places = compared["contig"].astype(str) + ":" + compared["position"].astype(str)
    rows = (
        compared if variant is None else compared[(compared["id"] == variant) | (places == variant)]
    )
    rows = rows if trait is None else rows[rows["trait"] == trait]
    if len(rows.drop_duplicates(["trait", "contig", "position", "ref", "alt"])) != 1:
        known = preview(dict.fromkeys(compared["id"]), 10)
        raise InputError(f"Choose one variant of the table, and one trait. It has {known}.")
    return rows


def two_axes(ax: Any, n_rows: int) -> list[Axes]:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(1, 2, figsize=(11, 1.2 + 0.3 * n_rows), layout="constrained")[1]
    if np.size(ax) != 2:
        raise InputError("ax must be two matplotlib Axes, one for each effect.")
    return list(ax)


def draw(axes: Sequence[Axes], rows: pd.DataFrame) -> None:
    """The last row is that of all cohorts."""
    y, site = -np.arange(len(rows)), rows.iloc[0]
    for ax, (label, columns) in zip(axes, _EFFECTS.items(), strict=True):
        effects, errors = rows[list(columns)].to_numpy(float).T
        ax.axvline(0, color=_common.GREY, linewidth=0.8)
        for part, marker, colour in (
            (slice(-1), "s", _common.BLUE),
            (slice(-1, None), "D", _common.VERMILION),
        ):
            ax.errorbar(
                effects[part], y[part], None, _Z * errors[part], marker, color=colour, markersize=5
            )
        for at in y[np.isnan(effects)]:
            ax.text(
                0.5,
                at,
                "lacks a genotype",
                transform=ax.get_yaxis_transform(),
                ha="center",
                va="center",
                color=_common.GREY,
                size="small",
                backgroundcolor="white",
            )
        ax.set(xlabel=label, ylim=(y[-1] - 0.6, 0.6), yticks=[])
        _common.finish(ax, "")
    counts = rows[["n_hom_ref", "n_het", "n_hom_alt"]].to_numpy(float)
    labels = [
        f"{name}  ({' / '.join(f'{n:,.0f}' for n in own)})"
        for name, own in zip(rows["cohort"], counts, strict=True)
    ]
    axes[0].set_yticks(y, labels, parse_math=False)
    texts = [
        f"p = {p:.2g}" if np.isnan(without) else f"p = {p:.2g};  without it {without:.2g}"
        for p, without in rows[["p_value", "p_value_without"]].to_numpy(float)
    ]
    axes[1].set_yticks(y, texts)
    axes[1].tick_params(axis="y", left=False, labelleft=False, labelright=True)
    name = site["id"] if site["id"] != "." else f"{site['contig']}:{site['position']}"
    _common.finish(axes[0], f"{name} ({site['ref'][:10]} to {site['alt'][:10]}),  {site['trait']}")
