"""What both scans do at the call: find the genotypes and fit the null model."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import xarray as xr

from gdcdist._concurrency import single_threaded_blas
from gdcdist._digest import digest
from gdcdist._errors import InputError, recording_validity, warn
from gdcdist._genotypes.variable import (
    Genotypes,
    default_dosage,
    find_genotypes,
    warn_of_dosages_alone,
)
from gdcdist._models.design import Design, usable_samples, without_levels
from gdcdist._models.linear import LinearModel
from gdcdist._models.model import Fit, Model
from gdcdist._results.layout import with_absent_chunks
from gdcdist._results.validity import with_warnings
from gdcdist._scan.component_checks import component_notes, warn_of_components
from gdcdist._scan.scan_design import scan_design, warn_of_redundant_covariates
from gdcdist._scan.settings import Settings
from gdcdist._scan.sex_chromosomes import find_sex_chromosomes, stratify
from gdcdist._storage import absences
from gdcdist._version import __version__

if TYPE_CHECKING:
    from gdcdist._scan.mixed_tie import TiedFit


@dataclass(frozen=True)
class Setup:
    genotypes: Genotypes
    fit: Fit
    trait_names: Sequence[str]
    provenance: str
    # The same for the same sample data and settings, in any process.
    token: str


def choose_model(
    settings: Settings,
    design: Design,
    relatives: "TiedFit | None" = None,
    are_expected: bool = False,
) -> tuple[Model, Design]:
    """Also return the design to fit, to which a saved mixed model may add covariates."""
    is_gaussian = settings.trait_type == "quantitative" and settings.tests.method != "saddlepoint"
    if is_gaussian and relatives is None and not settings.unequal_variance:
        return LinearModel(), design
    # Imported late, since least squares needs none of their kernels.
    from gdcdist._models.weighted import WeightedModel
    from gdcdist._models.weighted.families import FAMILIES

    if relatives is None:
        family = FAMILIES[settings.trait_type]
        return WeightedModel(family, settings.tests, settings.unequal_variance), design
    model = relatives.model(design, settings, are_expected)
    return model, model.design


def set_up(ds: xr.Dataset, settings: Settings, condition: Any, mixed_model: Any = None) -> Setup:
    with recording_validity() as warnings:
        setup = _set_up(ds, settings, condition, mixed_model)
    # They stay out of the token, since they change no number and must not stop a resume.
    return replace(setup, provenance=with_warnings(setup.provenance, warnings))


def _set_up(ds: xr.Dataset, settings: Settings, condition: Any, mixed_model: Any) -> Setup:
    if not isinstance(ds, xr.Dataset):
        raise InputError(f"Expected a Dataset, as load_dataset returns, not {type(ds).__name__}.")
    if settings.mixed_model:
        from gdcdist._scan.mixed_tie import TiedFit
    with absences.recording() as absent:
        is_given = settings.mixed_model and mixed_model is not True
        relatives = TiedFit(mixed_model, ds) if is_given else None
        ds = relatives.ds if relatives else ds
        genotypes = find_genotypes(ds, settings.dosage, settings.call_genotype)
        _warn_of_unused_dosages(ds, genotypes, settings)
        design, left_out = scan_design(
            ds, genotypes, settings, condition, relatives.places if relatives else None
        )
        by_sex = find_sex_chromosomes(ds, genotypes, settings.sex)
        # At b = 4 the omnibus is the additive test.
        if settings.tests.min_genotype_count is not None and min(settings.bs) < 4:
            warn_of_dosages_alone(ds, genotypes)
    absences.note(absent)
    if design.predictions is not None or by_sex or settings.mixed_model:
        genotypes = genotypes.with_columns(ds, "variant_contig")
    if settings.pass_only:
        genotypes = genotypes.without_failed(ds)
    if mixed_model is True:
        relatives = TiedFit.fitted_now(ds, design, settings)
    if relatives and relatives.has_unequal_variance:
        settings = replace(settings, unequal_variance=True)
    model, design = choose_model(
        settings, design, relatives, genotypes.encoding.measure == "probabilities"
    )
    with single_threaded_blas():
        fit = autosomal = model.fit(design)
        fit = stratify(model, design, fit, by_sex) if by_sex else fit
    fit.warn_of_misfit(design, settings.tests, settings.remedies)
    # Without an added intercept, one of the covariates is meant to be redundant with ours.
    warn_of_redundant_covariates(fit, 0 if settings.add_intercept else 1)
    found = {"genotypes": genotypes.name, "traits": design.trait_names}
    record: dict[str, Any] = {
        "version": __version__,
        "settings": settings.record() | found,
        "samples": dict(zip(design.trait_names, fit.sample_counts.tolist(), strict=True)),
        "left_out": left_out,
        "contigs_by_sex": by_sex.names if by_sex and by_sex.sex is not None else [],
    }
    if relatives:
        record["mixed_model"] = relatives.provenance(design.trait_names)
    if components := record.get("mixed_model", {}).get("components") or component_notes(ds, design):
        record["components"] = components
    warn_of_components(ds, design, autosomal, settings, record.get("mixed_model", {}))
    if settings.trait_type != "quantitative":
        is_case = design.traits == 1 if design.events is None else design.events
        cases = is_case & usable_samples(design)
        record["cases"] = dict(zip(design.trait_names, cases.sum(axis=0).tolist(), strict=True))
    described = {
        "categorical": without_levels(name for name in design.covariate_names if "=" in name),
        "dropped_covariates": {name: of for name, of in fit.redundant.items() if "=" not in name},
        "residuals": autosomal.residual_shapes,
    }
    described = {key: value for key, value in described.items() if value}
    provenance = with_absent_chunks(json.dumps(record | described, default=str), absent)
    if relatives:  # The last digits of a fit's variances depend on the machine.
        record["mixed_model"] = record["mixed_model"]["identity"]
    settled = with_absent_chunks(json.dumps(record, default=str), absent)
    token = digest(
        settled, repr(genotypes.encoding), design.digest(), by_sex.digest() if by_sex else ""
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
