"""What both scans do at the call: find the genotypes and fit the null model."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from gdcdist._concurrency import single_threaded_blas
from gdcdist._digest import digest
from gdcdist._errors import InputError, preview, warn
from gdcdist._genotypes.selection import find_variant
from gdcdist._genotypes.variable import Genotypes, find_genotypes, read_features
from gdcdist._models.design import Design
from gdcdist._models.linear import LinearModel
from gdcdist._models.model import Fit, Model
from gdcdist._scan.sample_data import (
    check_spans_constant,
    inverse_normal_transform,
    read_design,
    read_predictions,
)
from gdcdist._scan.settings import Settings
from gdcdist._typing import Floats
from gdcdist._version import __version__


@dataclass(frozen=True)
class Setup:
    genotypes: Genotypes
    fit: Fit
    trait_names: Sequence[str]
    provenance: str
    # The same for the same sample data and settings, in any process.
    token: str


def choose_model(settings: Settings) -> Model:
    return LinearModel(drop_missing=settings.missing == "drop")


def set_up(ds: xr.Dataset, settings: Settings) -> Setup:
    if not isinstance(ds, xr.Dataset):
        raise InputError(f"Expected a Dataset, as load_dataset returns, not {type(ds).__name__}.")
    genotypes = find_genotypes(ds, settings.dosage, settings.call_genotype)
    design = _design(ds, genotypes, settings)
    if design.predictions is not None:
        genotypes = genotypes.with_columns(ds, "variant_contig")
    model = choose_model(settings)
    with single_threaded_blas():
        fit = model.fit(design)
    model.warn_of_misfit(design)
    # Without an added intercept, one of the covariates is meant to be redundant with ours.
    if len(fit.redundant) > (not settings.add_intercept):
        _warn_of_redundant_covariates(fit)
    found = {"genotypes": genotypes.name, "traits": design.trait_names}
    counts = dict(zip(design.trait_names, fit.sample_counts.tolist(), strict=True))
    record = {"version": __version__, "settings": settings.record() | found, "samples": counts}
    provenance = json.dumps(record, default=str)
    token = digest(provenance, repr(genotypes.encoding), design.digest())
    return Setup(genotypes, fit, design.trait_names, provenance, token)


def _design(ds: xr.Dataset, genotypes: Genotypes, settings: Settings) -> Design:
    design = read_design(ds, settings.traits, settings.covariates)
    if not settings.add_intercept:
        check_spans_constant(ds, settings.covariates, design)
    if settings.condition:
        features = read_features(ds, genotypes, np.unique(find_variant(ds, settings.condition)))
        design = _with_conditions(design, np.concatenate(features).T, settings.missing)
    if settings.loco is not None:
        design = replace(design, predictions=read_predictions(ds, settings.loco, design))
    return inverse_normal_transform(design) if settings.inverse_normal else design


def _with_conditions(design: Design, features: Floats, missing: str) -> Design:
    if missing == "mean":
        return replace(design, conditions=features)
    uncalled = np.isnan(features).any(axis=1, keepdims=True)
    traits = np.where(uncalled, np.nan, design.traits)
    return replace(design, traits=traits, conditions=np.nan_to_num(features))


def _warn_of_redundant_covariates(fit: Fit) -> None:
    names = [
        name if len(traits) == len(fit.sample_counts) else f"{name} (for {preview(traits)})"
        for name, traits in fit.redundant.items()
    ]
    warn(
        "Dropped covariates that are constant or collinear with earlier ones: "
        f"{', '.join(names)}. The degrees of freedom follow the rank."
    )
