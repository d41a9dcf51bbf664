"""What both scans do at the call: find the genotypes and fit the null model."""

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from gdcdist._concurrency import single_threaded_blas
from gdcdist._digest import digest
from gdcdist._engine.blocks import is_watched
from gdcdist._errors import InputError, preview, warn
from gdcdist._genotypes.selection import find_variant
from gdcdist._genotypes.variable import Genotypes, default_dosage, find_genotypes, read_features
from gdcdist._models.design import Design, usable_samples
from gdcdist._models.linear import LinearModel
from gdcdist._models.model import Fit, Model
from gdcdist._results.layout import with_absent_chunks
from gdcdist._scan.sample_data import (
    check_spans_constant,
    inverse_normal_transform,
    read_design,
    with_predictions,
)
from gdcdist._scan.settings import Settings
from gdcdist._scan.sex_chromosomes import find_sex_chromosomes, stratify
from gdcdist._storage import absences
from gdcdist._typing import Array, Floats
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
    if settings.trait_type == "quantitative" and settings.tests.method != "saddlepoint":
        return LinearModel(drop_missing=settings.missing == "drop")
    from gdcdist._models.weighted import WeightedModel

    return WeightedModel(settings.trait_type, settings.tests)


def set_up(ds: xr.Dataset, settings: Settings, mixed_model: Any = None) -> Setup:
    if not isinstance(ds, xr.Dataset):
        raise InputError(f"Expected a Dataset, as load_dataset returns, not {type(ds).__name__}.")
    genotypes = find_genotypes(ds, settings.dosage, settings.call_genotype)
    _warn_of_unused_dosages(ds, genotypes, settings)
    with absences.recording() as absent:
        fitted: Any
        fitted, places = _given_fit(mixed_model, ds) if settings.mixed_model else (None, None)
        design, left_out = scan_design(ds, genotypes, settings, places)
        by_sex = find_sex_chromosomes(ds, genotypes, settings.sex)
    absences.note(absent)
    if design.predictions is not None or by_sex or settings.mixed_model:
        genotypes = genotypes.with_columns(ds, "variant_contig")
    if settings.pass_only:
        genotypes = genotypes.without_failed(ds)
    model = choose_model(settings)
    about: dict[str, Any] = {}
    if settings.mixed_model:
        from gdcdist._scan.mixed_fit import places_in, tie
        from gdcdist._scan.mixed_model import fit_design

        if places is None:
            fitted = fit_design(ds, design, settings.trait_type, is_watched())
            places = places_in(fitted, ds)
        model, about["mixed_model"] = tie(
            fitted, places, ds, design, settings.trait_type, settings.tests
        )
        design = model.design
    with single_threaded_blas():
        fit = model.fit(design)
        fit = stratify(model, design, fit, by_sex) if by_sex else fit
    fit.warn_of_misfit(design, settings.tests)
    # Without an added intercept, one of the covariates is meant to be redundant with ours.
    if len(fit.redundant) > (not settings.add_intercept):
        warn_of_redundant_covariates(fit)
    found = {"genotypes": genotypes.name, "traits": design.trait_names}
    record = {
        "version": __version__,
        "settings": settings.record() | found,
        "samples": dict(zip(design.trait_names, fit.sample_counts.tolist(), strict=True)),
        "left_out": left_out,
        "contigs_by_sex": by_sex.names if by_sex and by_sex.sex is not None else [],
        **about,
    }
    if settings.trait_type != "quantitative":
        cases = (design.traits == 1 if design.events is None else design.events) & usable_samples(
            design
        )
        record["cases"] = dict(zip(design.trait_names, cases.sum(axis=0).tolist(), strict=True))
    provenance = with_absent_chunks(json.dumps(record, default=str), absent)
    token = digest(
        provenance, repr(genotypes.encoding), design.digest(), by_sex.digest() if by_sex else ""
    )
    return Setup(genotypes, fit, design.trait_names, provenance, token)


def _warn_of_unused_dosages(ds: xr.Dataset, genotypes: Genotypes, settings: Settings) -> None:
    if (
        settings.dosage is None
        and genotypes.name == "call_genotype"
        and (name := default_dosage(ds))
    ):
        warn(
            f"Hard calls are tested, though the data also have {name}. Imputed calls are less "
            f"precise, and often missing; to test {name}, give dosage={name!r} (--dosage)."
        )


def _given_fit(given: Any, ds: xr.Dataset) -> tuple[Any, Array | None]:
    """Also return where the samples are in it. Both are None if it is yet to be fitted."""
    from gdcdist._scan.mixed_fit import MixedModelFit, load_mixed_model, places_in

    if isinstance(given, str | os.PathLike):
        given = load_mixed_model(given)
    if not isinstance(given, MixedModelFit | bool):
        raise InputError(f"mixed_model is True, a fit, or the path of a saved one; not {given!r}.")
    return (given, places_in(given, ds)) if isinstance(given, MixedModelFit) else (None, None)


def scan_design(
    ds: xr.Dataset, genotypes: Genotypes, settings: Settings, places: Array | None = None
) -> tuple[Design, dict[str, dict[str, int]]]:
    """Also count, for each trait, the samples that are left out, by their first cause."""
    design = read_design(
        ds, settings.traits, settings.covariates, settings.trait_type, settings.events
    )
    left = {"without the trait": (~np.isnan(design.traits)).sum(axis=0)}
    left["without a covariate"] = usable_samples(design).sum(axis=0)
    if not settings.add_intercept:
        check_spans_constant(ds, settings.covariates, design)
    if settings.condition:
        features = read_features(ds, genotypes, np.unique(find_variant(ds, settings.condition)))
        design = _with_conditions(design, np.concatenate(features).T, settings.missing)
        left["without a call to condition on"] = usable_samples(design).sum(axis=0)
    if settings.loco is not None:
        design = with_predictions(ds, settings.loco, design)
        left["without a prediction"] = usable_samples(design).sum(axis=0)
    if settings.mixed_model:
        design = design.with_conditions_as_covariates(settings.condition)
    if places is not None:
        is_fitted = places[:, None] >= 0
        design = replace(design, traits=np.where(is_fitted, design.traits, np.nan))
        left["not in the mixed model"] = usable_samples(design).sum(axis=0)
    lost = -np.diff(list(left.values()), axis=0, prepend=len(design.traits))
    left_out = {
        trait: {cause: count for cause, count in zip(left, counts, strict=True) if count}
        for trait, counts in zip(design.trait_names, lost.T.tolist(), strict=True)
    }
    return inverse_normal_transform(design) if settings.inverse_normal else design, left_out


def _with_conditions(design: Design, features: Floats, missing: str) -> Design:
    if missing == "mean":
        return replace(design, conditions=features)
    uncalled = np.isnan(features).any(axis=1, keepdims=True)
    traits = np.where(uncalled, np.nan, design.traits)
    return replace(design, traits=traits, conditions=np.nan_to_num(features))


def warn_of_redundant_covariates(fit: Fit) -> None:
    names = [
        name if len(traits) == len(fit.sample_counts) else f"{name} (for {preview(traits)})"
        for name, traits in fit.redundant.items()
    ]
    warn(
        "Dropped covariates that are constant or collinear with earlier ones: "
        f"{', '.join(names)}. The degrees of freedom follow the rank."
    )
