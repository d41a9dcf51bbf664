"""From a dataset and a scan's settings to the traits and covariates that a model is fitted to."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from gdcdist._errors import preview, warn
from gdcdist._genotypes.selection import find_variant, take
from gdcdist._genotypes.variable import Genotypes, find_genotypes, read_features
from gdcdist._models.design import CONDITION, Design, usable_samples
from gdcdist._models.model import Fit
from gdcdist._scan.sample_data import (
    check_spans_constant,
    inverse_normal_transform,
    read_design,
    with_predictions,
)
from gdcdist._scan.settings import Settings
from gdcdist._tables.sample_ids import same_samples
from gdcdist._typing import Array


def scan_design(
    ds: xr.Dataset,
    genotypes: Genotypes,
    settings: Settings,
    condition: Any,
    places: Array | None = None,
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
        if isinstance(condition, xr.Dataset):
            theirs = find_genotypes(condition, settings.dosage, settings.call_genotype)
            samples = same_samples(ds, condition, "the variants to condition on")
            every = read_features(condition, theirs, np.arange(condition.sizes["variants"]))
            features = [of_variant[:, samples] for of_variant in every]
        else:
            features = read_features(ds, genotypes, np.unique(find_variant(ds, settings.condition)))
        values, variants = np.concatenate(features).T, "+".join(sorted(settings.condition))
        names = [f"{CONDITION}{variants}:{at + 1}" for at in range(values.shape[1])]
        design = design.with_covariates(values, names)
        left["without a call to condition on"] = usable_samples(design).sum(axis=0)
    if settings.loco is not None:
        design = with_predictions(ds, settings.loco, design)
        left["without a prediction"] = usable_samples(design).sum(axis=0)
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


def conditioning_variants(whole: xr.Dataset, names: Sequence[str]) -> xr.Dataset | tuple[()]:
    """Find them before any selection. They keep the names that the user gave them."""
    if not names:
        return ()
    rows, first = np.unique(find_variant(whole, names), return_index=True)
    found = take(whole, "variants", np.isin(np.arange(whole.sizes["variants"]), rows))
    return found.assign(variant_id=("variants", np.array(names, object)[first]))


def warn_of_redundant_covariates(fit: Fit, n_intended: int = 0) -> None:
    """The features of a variant to condition on are often collinear, and no mistake of the user."""
    names = [
        repr(name) + ("" if len(traits) == len(fit.sample_counts) else f" (for {preview(traits)})")
        for name, traits in fit.redundant.items()
        if not name.startswith(CONDITION)
    ]
    if len(names) > n_intended:
        warn(
            "Dropped covariates that are constant or collinear with earlier ones: "
            f"{', '.join(names)}. The degrees of freedom follow the rank."
        )
