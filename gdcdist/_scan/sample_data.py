"""Read traits, covariates and predictions from a dataset, and check them.

Manual: docs/extensions.md, "Normal scores".
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from gdcdist._errors import InputError, preview, suggest, warn_of_validity
from gdcdist._genotypes.selection import read_variable
from gdcdist._genotypes.view import load_values
from gdcdist._models.basis import spans
from gdcdist._models.design import Design, usable_samples
from gdcdist._scan.outcomes import check_times, read_status
from gdcdist._tables import pedigree
from gdcdist._text import as_text
from gdcdist._typing import Array, Floats

Variables = Sequence[Hashable]
_MAX_LEVELS = 1000


def read_design(
    ds: xr.Dataset,
    traits: Variables,
    covariates: Variables,
    trait_type: str = "quantitative",
    events: Variables = (),
) -> Design:
    trait_names, trait_values = _read_columns(ds, traits, "trait", is_status=trait_type == "binary")
    if not trait_names:
        raise InputError("Name at least one trait.")
    repeated = [name for name, count in Counter(trait_names).items() if count > 1]
    if repeated:
        raise InputError(f"The trait {preview(repeated)} is listed more than once.")
    covariate_names, covariate_values = _read_columns(ds, covariates, "covariate")
    design = Design(trait_values, trait_names, covariate_values, covariate_names)
    if trait_type != "survival":
        return design
    return with_events(design, _read_columns(ds, events, "event", is_status=True)[1])


def with_events(design: Design, events: Floats) -> Design:
    if events.shape != design.traits.shape:
        raise InputError(
            "events (--events) pairs with the traits, column by column, but names "
            f"{events.shape[1]} for {len(design.trait_names)}."
        )
    check_times(design.traits, list(design.trait_names))
    times = np.where(np.isnan(events), np.nan, design.traits)
    return replace(design, traits=times, events=events == 1)


def _read_columns(
    ds: xr.Dataset, names: Variables, role: str, *, is_status: bool = False
) -> tuple[list[str], Floats]:
    labels, blocks = [], [np.empty((0, ds.sizes["samples"]))]
    for name in names:
        if name not in ds.variables:
            known = [other for other in ds.variables if ds[other].dims[:1] == ("samples",)]
            raise InputError(f"The dataset has no {role} {name!r}. {suggest(name, known)}")
        # Indexing a dataset takes as long as it has variables, which can be thousands.
        is_plain = ds.variables[name].ndim == 1
        variable = xr.DataArray(ds.variables[name], name=name) if is_plain else ds[name]
        if variable.dims[:1] != ("samples",) or variable.ndim > 2:
            raise InputError(
                f"The {role} {name!r} must have one or two dimensions, samples first; it has "
                f"{variable.dims}."
            )
        values = load_values(variable.data).reshape(len(variable), -1)
        column_names = _labels(variable)
        if is_status:
            columns = zip(values.T, column_names, strict=True)
            values = np.column_stack([read_status(*column, role) for column in columns])
        elif (
            role == "trait"
            and pedigree.PLINK_STATUS in variable.attrs
            and pedigree.is_status(values)
        ):
            pedigree.warn_of_unknown_status(f"The trait {name!r}")
            values = np.where(values == 0, np.nan, values)
        if values.dtype.kind in "biuf" or _holds_numbers(values):
            labels += column_names
            blocks.append(np.where(pd.isna(values), np.nan, values).astype(float).T)
            check_finite(blocks[-1].T, column_names, role)
        elif role == "trait" or values.dtype.kind not in "OSUT":
            advice = " For a disease, give trait_type='binary' (--trait-type)."
            raise InputError(
                f"The {role} {name!r} is not numeric: it holds {preview(pd.unique(values[:, 0]))}."
                + (advice if values.dtype.kind in "OSUT" else "")
            )
        else:
            for label, column in zip(column_names, values.T, strict=True):
                levels, indicators = _indicators(label, column)
                labels += levels
                blocks.append(indicators)
    return labels, np.concatenate(blocks).T


def _labels(variable: xr.DataArray) -> list[str]:
    if variable.ndim == 1:
        return [str(variable.name)]
    dim = variable.dims[1]
    if dim in variable.coords and variable[dim].dtype.kind in "OSUT":
        return list(as_text(variable[dim].values))
    return [f"{variable.name}_{column}" for column in range(variable.shape[1])]


def _holds_numbers(values: Array) -> bool:
    kinds = ("floating", "integer", "mixed-integer-float", "boolean")
    return values.dtype == object and pd.api.types.infer_dtype(values.ravel()) in kinds


def check_finite(values: Floats, labels: Sequence[str], role: str) -> None:
    if np.isinf(values).any():
        sample, column = np.argwhere(np.isinf(values))[0]
        raise InputError(
            f"The {role} {labels[column]!r} is infinite for the sample at index {sample}. "
            "Was a logarithm of zero taken? Use NaN for a missing value."
        )


def _indicators(name: str, values: Array) -> tuple[list[str], Floats]:
    """Return an indicator for every level but the first, on (levels, samples)."""
    text = as_text(values)
    text[pd.isna(values.astype(object)) | (text == "")] = None
    codes, levels = pd.factorize(text, sort=True)
    n_present = int((codes >= 0).sum())
    if len(levels) > min(max(0.6 * n_present, 2), _MAX_LEVELS):
        raise InputError(
            f"The covariate {name!r} has {len(levels):,} levels for {n_present:,} samples, such "
            f"as {preview(levels[:3])}. If it is an ID, leave it out; if it is a number, do not "
            f"treat it as categorical; else merge levels, to at most {_MAX_LEVELS:,}."
        )
    # A single level is kept, to be reported as constant.
    kept = np.arange(1, len(levels)) if len(levels) > 1 else np.arange(1)
    indicators = np.where(codes < 0, np.nan, codes == kept[:, None])
    return [f"{name}={levels[level]}" if len(levels) > 1 else name for level in kept], indicators


def check_spans_constant(ds: xr.Dataset, covariates: Variables, design: Design) -> None:
    if any(ds[name].dtype.kind in "OSUT" for name in covariates):
        return
    complete = design.covariates[~np.isnan(design.covariates).any(axis=1)]
    if not spans(complete, np.ones((len(complete), 1)), with_intercept=False):
        raise InputError(
            "add_intercept=False needs covariates that span a constant: the test is not defined "
            "without an intercept."
        )


def inverse_normal_transform(design: Design) -> Design:
    """Replace each trait by Blom's normal scores, over its samples. Ties share their mean rank."""
    return replace(
        design, traits=normal_scores(np.where(usable_samples(design), design.traits, np.nan))
    )


def normal_scores(values: Floats) -> Floats:
    from scipy.special import ndtri

    ranks = pd.DataFrame(values).rank().to_numpy().reshape(values.shape)
    return np.asarray(ndtri((ranks - 3 / 8) / ((~np.isnan(values)).sum(axis=0) + 1 / 4)))


def as_columns(ds: xr.Dataset, names: Variables) -> tuple[xr.Dataset, list[str]]:
    """Make a variable of each column of those that have several. Also return all their names."""
    labels: list[str] = []
    for name in names:
        if name not in ds.variables or ds[name].ndim != 2:
            labels.append(str(name))
            continue
        labels += (own := _labels(ds[name]))
        columns = load_values(ds[name].data).T
        ds = ds.assign({n: ("samples", values) for n, values in zip(own, columns, strict=True)})
    return ds, labels


def with_predictions(ds: xr.Dataset, name: Hashable, design: Design) -> Design:
    """Add the leave-one-chromosome-out predictions of the contigs that have variants."""
    if name not in ds:
        known = [other for other in ds if {"contigs", "samples"} <= set(ds[other].dims)]
        raise InputError(f"The dataset has no predictions {name!r}. {suggest(name, known)}")
    variable = ds[name]
    if not {"contigs", "samples"} <= set(variable.dims) or variable.ndim > 3:
        raise InputError(f"{name} must be on (contigs, samples, outcomes), not {variable.dims}.")
    contigs = np.unique(read_variable(ds, "variant_contig"))
    variable = variable.transpose("contigs", "samples", ...).isel(contigs=contigs)
    predictions = np.asarray(variable, float).reshape(*variable.shape[:2], -1)
    predictions = predictions[..., _outcome_of_trait(variable, list(design.trait_names))]
    for of_contig in predictions:
        check_finite(of_contig, design.trait_names, "prediction of")
    lacking = contigs[np.isnan(predictions).all(axis=1).any(axis=1)]
    if len(lacking):
        names = as_text(ds["contig_id"].values)[lacking] if "contig_id" in ds else lacking
        raise InputError(
            f"{name} has no predictions for the contig {preview(names)}. Scan the others with "
            "select(regions=...) (--region)."
        )
    _warn_of_wrong_scale(name, design, predictions[0])
    return replace(design, predictions=predictions, predicted_contigs=contigs)


def _outcome_of_trait(variable: xr.DataArray, traits: list[str]) -> list[int]:
    labelled = variable.ndim == 3 and variable[variable.dims[2]].dtype.kind in "OSUT"
    if not labelled:
        n_outcomes = variable.shape[2] if variable.ndim == 3 else 1
        if n_outcomes != len(traits):
            raise InputError(
                f"{variable.name} has {n_outcomes} unnamed outcomes for {len(traits)} traits. Give "
                "its last dimension the trait names as a coordinate."
            )
        return list(range(n_outcomes))
    outcomes = as_text(variable[variable.dims[2]].values).tolist()
    for trait in traits:
        if trait not in outcomes:
            raise InputError(
                f"{variable.name} has no predictions for {trait!r}. {suggest(trait, outcomes)}"
            )
    return [outcomes.index(trait) for trait in traits]


def _warn_of_wrong_scale(name: Hashable, design: Design, predictions: Floats) -> None:
    for trait, values, predicted in zip(
        design.trait_names, design.traits.T, predictions.T, strict=True
    ):
        both = ~np.isnan(values + predicted)
        if both.sum() < 2 or np.ptp(values[both]) == 0 or np.ptp(predicted[both]) == 0:
            continue
        spread, correlation = (
            predicted[both].std(),
            np.corrcoef(values[both], predicted[both])[0, 1],
        )
        # On the right scale, a prediction's spread is about its correlation with the trait.
        if spread > 1.5 or correlation - 4 / np.sqrt(both.sum()) > 2 * spread:
            warn_of_validity(
                f"{name} does not seem to be in standard deviations of {trait!r}: its own is "
                f"{spread:.3g}, and its correlation with the trait {correlation:.2f}, where the "
                "two should be alike. Multiply it by the slope of the residualised, standardised "
                "trait on it.",
                traits=[trait],
            )
