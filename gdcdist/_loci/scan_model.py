"""The null model of a stored scan, made again from its provenance and its data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from gdcdist._errors import InputError, quietly, warn
from gdcdist._genotypes.selection import read_variable, take
from gdcdist._models.locus.conditional import LocusModel
from gdcdist._models.mixed.scan import MixedFit
from gdcdist._models.model import Tests
from gdcdist._models.strata import StratifiedFit
from gdcdist._models.weighted import WeightedFit
from gdcdist._results.layout import Layout, provenance
from gdcdist._scan.component_checks import PRODUCTS, PROJECTION
from gdcdist._scan.components import samples_in_tests, with_components_of_scan
from gdcdist._scan.gwas import check_options
from gdcdist._scan.mixed_fit import MixedModelFit, from_arrays, load_mixed_model
from gdcdist._scan.sample_data import as_columns, read_design, with_predictions
from gdcdist._scan.scan_design import conditioning_variants
from gdcdist._scan.settings import as_tuple
from gdcdist._scan.setup import set_up
from gdcdist._scan.sex_chromosomes import IS_MALE, with_sex_covariate
from gdcdist._storage.checkpoint import Checkpoint
from gdcdist._typing import Array

_KEPT = ("dosage", "call_genotype", "inverse_normal", "unequal_variance", "sex")
# Those that come from the genotypes, and from no table.
DERIVED_COVARIATES = (PROJECTION, PRODUCTS, IS_MALE)
_UNRECORDED = "A TSV does not record how it was scanned."


class ScanModel:
    """For one trait, whose results these are."""

    def __init__(
        self,
        results: xr.Dataset,
        layout: Layout,
        ds: xr.Dataset,
        given: Mapping[str, Any],
        steps: Checkpoint,
    ) -> None:
        """``given`` has the options that the user gave, which go before the provenance's."""
        # The parts of one analysis have the same model, and may differ in their samples.
        parts, self._trait = (
            provenance(results).get("parts", [provenance(results)]),
            layout.traits[0],
        )
        self._record = parts[0]
        self._counts = {part["samples"][self._trait] for part in parts if "samples" in part}
        stored, trait_type = self._record.get("settings", {}), layout.trait_type(results)
        if "covariates" not in stored and "covariates" not in given:
            raise InputError(
                f"{_UNRECORDED} Give covariates= (--covariates, with '' for none) and any mixed "
                "model; or use a store or a Parquet table."
            )
        if "covariates" not in stored:
            warn(f"{_UNRECORDED} Unless it had just the model given here, the checks do not hold.")
        settings = {**stored, **given}
        if self._trait not in ds:
            ds = as_columns(
                ds, [n for n, v in ds.items() if v.dims[:1] == ("samples",) and v.ndim == 2]
            )[0]
        ds, events = as_columns(ds, as_tuple(settings.get("events")))
        traits = settings.get("traits", [self._trait])
        covariates = list(as_tuple(settings["covariates"]))
        if IS_MALE in covariates and IS_MALE not in ds:
            ds = with_sex_covariate(ds, settings.get("sex"))
        self._mixed_model = given.get("mixed_model")
        if not isinstance(self._mixed_model, MixedModelFit | None):
            self._mixed_model = load_mixed_model(self._mixed_model)
        if stored.get("mixed_model") and self._mixed_model is None:
            self._mixed_model = self._kept_fit(steps)
        if PROJECTION in covariates and PROJECTION not in ds:
            notes = self._record.get("components")
            if self._mixed_model is not None:  # The fit has them.
                covariates = [name for name in covariates if name not in (PROJECTION, PRODUCTS)]
            elif notes:
                others = [name for name in covariates if name not in (PROJECTION, PRODUCTS)]
                samples = samples_in_tests(ds, traits, others, trait_type, events)
                ds = with_components_of_scan(ds, notes, samples, steps)
        self._options = {name: settings[name] for name in _KEPT if name in settings} | {
            "traits": self._trait,
            "covariates": covariates,
            "trait_type": trait_type,
            "events": events[traits.index(self._trait) :][:1] if len(events) > 1 else events,
            "condition": given["condition"]
            if "condition" in given
            else conditioning_variants(ds, stored.get("condition", ())),
            "mixed_model": self._mixed_model,
            # Least squares would keep no null model.
            "method": "saddlepoint",
        }
        self._ds, self._loco, test = ds, settings.get("loco"), layout.tests[0]
        is_saddle = (
            settings.get("method", "exact" if trait_type == "quantitative" else "saddlepoint")
            == "saddlepoint"
        )
        fewest = settings.get("min_genotype_count", 5) if test.ranks_first else None
        method = (
            "saddlepoint"
            if is_saddle
            else "exact"
            if trait_type == "quantitative"
            else "asymptotic"
        )
        self._tests = Tests([test.b], method, classical=[None], min_genotype_count=fewest)

    def at(self, row: int) -> tuple[LocusModel, Array]:
        """Return the model for the contig of a row of the dataset, and its diploid samples."""
        ds, options = (
            take(self._ds, "variants", np.arange(self._ds.sizes["variants"]) == row),
            self._options,
        )
        with quietly():
            if self._loco:  # As a covariate, they get a slope of about 1.
                predictions = with_predictions(
                    ds, self._loco, read_design(ds, [self._trait], ())
                ).predictions
                ds = ds.assign(gdc_prediction=("samples", np.ravel(predictions)))  # type: ignore[arg-type]
                options = options | {"covariates": [*options["covariates"], "gdc_prediction"]}
            fit = set_up(ds, check_options(options), options["condition"], self._mixed_model).fit
        if (count := int(fit.sample_counts[0])) not in (self._counts or {count}):
            raise InputError(
                f"The scan of {self._trait!r} had {max(self._counts):,} samples, and these data "
                f"give {count:,}. Give the same tables, and keep or remove the same samples."
            )
        contig, is_diploid = read_variable(ds, "variant_contig")[0], None
        if isinstance(fit, StratifiedFit):
            stratum = fit.strata[fit.stratum_of_contig[contig]]
            assert stratum.fit is not None
            fit, is_diploid = stratum.fit, stratum.is_diploid
            if isinstance(stratum.diploid, float):
                is_diploid = np.full(ds.sizes["samples"], stratum.diploid != 0)
        assert isinstance(fit, WeightedFit)
        fold = int(fit.folds_of([contig])[0])
        null = fit.traits[0].nulls[fold]
        related = fit.relatedness[0][fold] if isinstance(fit, MixedFit) else None
        is_diploid = (
            np.ones(len(null.samples), bool) if is_diploid is None else is_diploid[null.samples]
        )
        return LocusModel(null, related, self._tests), is_diploid

    def _kept_fit(self, steps: Checkpoint) -> Any:
        name = f"fit-{self._record.get('mixed_model', {}).get('identity')}"
        if (arrays := steps.recall(name)) is None:
            raise InputError(
                "The scan had a mixed model. Give its fit as mixed_model= (--mixed-model FILE), "
                "or the folder that kept it as checkpoint= (--checkpoint)."
            )
        return from_arrays(arrays)
