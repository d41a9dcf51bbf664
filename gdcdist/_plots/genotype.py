"""A trait against one variant's genotypes."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np
import pandas as pd
import pyarrow.compute as pc
import xarray as xr
from matplotlib.axes import Axes
from scipy.special import stdtrit

from gdcdist._errors import InputError, suggest
from gdcdist._plots import common
from gdcdist._results.text import site_columns, text_column
from gdcdist._typing import Array, Floats

_MOST_POINTS = 1500


def variant_index(ds: xr.Dataset, variant: int | str) -> int:
    length = ds.sizes.get("variants", 0)
    if isinstance(variant, Integral):
        if not -length <= variant < length:
            raise InputError(f"There is no variant {variant}: the dataset has {length:,}.")
        return int(variant) % length
    if not isinstance(variant, str):
        raise InputError(f"variant must be an index or an ID, not {variant!r}.")
    found = np.flatnonzero(pc.equal(text_column(_variable(ds, "variant_id").values), variant))
    if len(found) != 1:
        raise InputError(f"{len(found)} variants have the ID {variant!r}. Give the index instead.")
    return int(found[0])


def adjusted(
    ds: xr.Dataset, index: int, trait: str, covariates: Sequence[str], dosage: str | None
) -> tuple[Floats, Floats]:
    """Return the ALT counts and the trait of complete samples, less what the covariates add."""
    x = _counts(ds, index, dosage)
    y = _variable(ds, trait)
    if y.dims != ("samples",) or y.dtype.kind not in "biuf":
        raise InputError(f"The trait {trait!r} must be a number for each sample.")
    columns = [_covariate_columns(ds, name) for name in covariates]
    table = np.column_stack([x, y.values, *columns]).astype(np.float64)
    table = table[np.isfinite(table).all(axis=1)]
    if len(table) == 0:
        raise InputError(f"No sample has both a call at this variant and a value of {trait!r}.")
    x, values, z = table[:, 0], table[:, 1], table[:, 2:] - table[:, 2:].mean(axis=0)
    z /= np.where(z.any(axis=0), z.std(axis=0), 1)
    # Fitted along with the genotype, so that the line's slope is the scan's beta.
    fit = np.linalg.lstsq(np.column_stack([x - x.mean(), z]), values - values.mean())[0]
    return x, values - z @ fit[1:]


def _variable(ds: xr.Dataset, name: str) -> xr.DataArray:
    if name not in ds.variables:
        raise InputError(f"The dataset has no variable {name!r}. {suggest(name, ds.variables)}")
    return ds[name]


def _counts(ds: xr.Dataset, index: int, dosage: str | None) -> Array:
    if dosage is not None:
        values = _variable(ds, dosage).isel(variants=index).values.reshape(ds.sizes["samples"], -1)
        return np.where(values[:, 0] >= 0, np.where(values > 0, values, 0).sum(axis=1), np.nan)
    calls = _variable(ds, "call_genotype").isel(variants=index).transpose("samples", ...).values
    ploidy = (calls != -2).sum(axis=1)
    is_called = ((calls >= 0).sum(axis=1) == ploidy) & (ploidy > 0)
    return np.where(is_called, 2 * (calls > 0).sum(axis=1) / np.maximum(ploidy, 1), np.nan)


def _covariate_columns(ds: xr.Dataset, name: str) -> Array:
    variable = _variable(ds, name)
    if "samples" not in variable.dims or "variants" in variable.dims:
        raise InputError(f"The covariate {name!r} must have a value for each sample.")
    values = variable.transpose("samples", ...).values
    if values.dtype.kind in "biuf":
        return values
    levels = text_column(values).to_numpy(zero_copy_only=False)
    return np.where((levels == "")[:, None], np.nan, pd.get_dummies(levels, dtype=float))


def draw(ax: Axes, x: Floats, y: Floats, *, points: bool) -> list[int]:
    """Draw the samples, the mean of each genotype and the line; return the genotype counts."""
    random = np.random.default_rng(0)
    genotype, is_hard = np.rint(x), bool((x == np.rint(x)).all())
    counts, means = [], []
    for code in range(3):
        members = np.flatnonzero(genotype == code)
        counts.append(count := len(members))
        if count == 0:
            continue
        spread = stdtrit(count - 1, 0.975) * y[members].std(ddof=1) if count > 1 else np.nan
        means.append((x[members].mean(), y[members].mean(), spread / np.sqrt(count)))
        if points:
            shown = random.permutation(members)[:_MOST_POINTS]
            jitter = random.uniform(-0.2, 0.2, len(shown)) * is_hard
            alpha = 0.35 if len(x) > 500 else 0.7
            common.dots(ax, x[shown] + jitter, y[shown], common.SKY, 3.2, alpha=alpha, zorder=1)
    if np.ptp(x) > 0:
        slope, intercept = np.polyfit(x, y, 1)
        ends = np.array([-0.3, 2.3])
        label = f"Additive fit, slope {slope:.3g}"
        ax.plot(ends, intercept + slope * ends, "--", color=common.VERMILION, label=label)
    centre, mean, error = np.transpose(means)
    style = {"color": common.INK, "markersize": 5, "capsize": 5, "linewidth": 1.2, "zorder": 3}
    ax.errorbar(centre, mean, error, marker="o", label="Mean and 95% interval", **style)  # type: ignore[arg-type]
    ax.set_xlim(-0.45, 2.45)
    ax.margins(y=0.14)
    ax.legend(loc="best", frameon=False, fontsize="small")
    return counts


def label(ax: Axes, ds: xr.Dataset, index: int, counts: list[int]) -> None:
    sites = site_columns(ds.isel(variants=[index]), "variants")
    site = {name: column[0].as_py() for name, column in sites.items()}
    ref, alt = (
        allele if allele not in ("", ".") and len(allele) <= 6 and "," not in allele else fallback
        for allele, fallback in ((site["ref"], "REF"), (site["alt"], "ALT"))
    )
    genotypes = (f"{ref}/{ref}", f"{ref}/{alt}", f"{alt}/{alt}")
    names = [f"{name}\nn = {count:,}" for name, count in zip(genotypes, counts, strict=True)]
    ax.set_xticks(range(3), names, parse_math=False)
    name = site["id"] if site["id"] not in ("", ".") else f"Variant {index}"
    place = f" ({site['contig']}:{site['position']:,})" if (site["position"] or 0) > 0 else ""
    common.finish(ax, name + place)
