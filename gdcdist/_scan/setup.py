"""What both scans do at the call: find the genotypes and fit the null model."""

import json
import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from gdcdist._concurrency import single_threaded_blas
from gdcdist._errors import GdcWarning, InputError, preview
from gdcdist._io.selection import find_variant
from gdcdist._io.view import digest
from gdcdist._scan import samples
from gdcdist._scan.genotypes import Genotypes, find_genotypes, read_features
from gdcdist._stats.null_model import Design, NullModel, fit_null_model
from gdcdist._typing import Floats
from gdcdist._version import __version__


@dataclass(frozen=True)
class Setup:
    genotypes: Genotypes
    model: NullModel
    trait_names: Sequence[str]
    settings: dict[str, Any]
    # The same for the same sample data and settings, in any process.
    token: str

    def provenance(self, **settings: Any) -> str:
        counts = dict(zip(self.trait_names, self.model.sample_counts().tolist(), strict=True))
        record = {"version": __version__, "settings": self.settings | settings, "samples": counts}
        return json.dumps(record)


def set_up(
    ds: xr.Dataset,
    *,
    traits: samples.Variables,
    covariates: samples.Variables,
    dosage: Hashable | None,
    call_genotype: Hashable,
    missing: str,
    condition: str | Sequence[str],
    loco: Hashable | None,
    inverse_normal: bool,
    add_intercept: bool = True,
) -> Setup:
    if not isinstance(ds, xr.Dataset):
        raise InputError(f"Expected a Dataset, as load_dataset returns, not {type(ds).__name__}.")
    genotypes = find_genotypes(ds, dosage, call_genotype)
    design = samples.read_design(ds, traits, covariates)
    if not add_intercept:
        samples.check_spans_constant(ds, covariates, design)
    conditions = [str(name) for name in samples.as_list(condition)]
    if conditions:
        features = read_features(ds, genotypes, np.unique(find_variant(ds, conditions)))
        design = _with_conditions(design, np.concatenate(features).T, missing)
    if loco is not None:
        design = replace(design, offsets=samples.read_offsets(ds, loco, design))
        genotypes = genotypes.with_columns(ds, "variant_contig")
    if inverse_normal:
        design = samples.inverse_normal_transform(design)
    with single_threaded_blas():
        model = fit_null_model(design, drop_missing=missing == "drop")
    samples.warn_of_non_normal_traits(design)
    # Without an added intercept, one of the covariates is meant to be redundant with ours.
    if len(model.redundant) > (not add_intercept):
        _warn_of_redundant_covariates(model)
    settings = {
        "genotypes": genotypes.name,
        "traits": list(design.trait_names),
        "covariates": [str(name) for name in samples.as_list(covariates)],
        "missing": missing,
        "condition": conditions,
        "loco": None if loco is None else str(loco),
        "inverse_normal": bool(inverse_normal),
    }
    arrays = (design.traits.T, design.covariates.T, design.conditions, design.offsets)
    described = (__version__, json.dumps(settings), repr(genotypes.encoding))
    token = digest(*described, *(array for array in arrays if array is not None))
    return Setup(genotypes, model, design.trait_names, settings, token)


def _with_conditions(design: Design, features: Floats, missing: str) -> Design:
    if missing == "mean":
        return replace(design, conditions=features)
    uncalled = np.isnan(features).any(axis=1, keepdims=True)
    traits = np.where(uncalled, np.nan, design.traits)
    return replace(design, traits=traits, conditions=np.nan_to_num(features))


def _warn_of_redundant_covariates(model: NullModel) -> None:
    names = [
        name if len(traits) == model.n_traits else f"{name} (for {preview(traits)})"
        for name, traits in model.redundant.items()
    ]
    warnings.warn(
        "Dropped covariates that are constant or collinear with earlier ones: "
        f"{', '.join(names)}. The degrees of freedom follow the rank.",
        GdcWarning,
        stacklevel=4,
    )
