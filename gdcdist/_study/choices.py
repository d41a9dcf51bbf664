"""The safeguards that a study chooses, each with its reason.

Manual: docs/study.md, "What it chooses".
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from gdcdist._errors import InputError, quietly
from gdcdist._genotypes.selection import read_variable
from gdcdist._genotypes.variable import default_dosage
from gdcdist._genotypes.view import load_values
from gdcdist._models.basis import spans
from gdcdist._models.shapes import REMEDIES
from gdcdist._results.layout import provenance
from gdcdist._scan.component_checks import PRODUCTS, PROJECTION
from gdcdist._scan.components import add_principal_components
from gdcdist._scan.gwas import gwas_gdc
from gdcdist._scan.outcomes import is_status
from gdcdist._scan.sample_data import read_design
from gdcdist._scan.sex_chromosomes import IS_MALE, NOT_AUTOSOMES, with_sex_covariate
from gdcdist._tables.contigs import Contigs
from gdcdist._typing import Array

# Options of the study itself. All others are those of `gwas_gdc`.
OF_STUDY = ("pcs", "pc_products", "mixed_model", "dominance", "sex_covariate")
_COMPONENTS, _SAMPLES_PER_COMPONENT = 10, 50
# With fewer markers, relationships are mostly noise, and components take up single loci.
_FEWEST_MARKERS = 200
_KNOWN_SEX = 0.95
GIVEN = "It was asked for."
_WHY = {
    "saddlepoint": "The residuals are skewed or have heavy tails, which would give false hits.",
    "unequal_variance": "The trait's spread depends on the covariates.",
    "products": "The trait follows the components' squares or products, as does heterozygosity.",
}


@dataclass
class Plan:
    """The options for some traits. The user's come first, and are never changed."""

    options: dict[str, Any]
    reasons: dict[str, str] = field(default_factory=dict)

    def choose(self, option: str, value: Any, reason: str) -> None:
        if option not in self.options:
            self.options[option], self.reasons[option] = value, reason

    def copy(self) -> "Plan":
        return Plan(dict(self.options), dict(self.reasons))

    @property
    def of_scan(self) -> dict[str, Any]:
        return {name: value for name, value in self.options.items() if name not in OF_STUDY}


def for_the_data(
    ds: xr.Dataset, markers: Any, covariates: list[Any], given: Mapping[str, Any]
) -> Plan:
    plan = Plan(dict(given), dict.fromkeys(given, GIVEN))
    plan.choose("omnibus", True, "It has power for additive, dominant and recessive effects alike.")
    if (dosage := default_dosage(ds)) is not None:
        plan.choose(
            "dosage", dosage, "Imputed genotypes are more precise than the calls made of them."
        )
    if plan.options.get("dosage") or "call_genotype" not in ds:
        plan.choose("min_info", 0.3, "Poorly imputed variants tell little.")
    count = min(20, max(ds.sizes["samples"] // 10, 1))
    plan.choose("min_allele_count", count, "A few carriers cannot make a sound hit.")
    plan.choose("min_call_rate", 0.9, "An assay that often fails also miscalls.")
    if "variant_filter" in ds:
        plan.choose("pass_only", True, "The file marks variants that failed a filter.")
    autosomal = _contigs_of_variants(markers if isinstance(markers, xr.Dataset) else ds)
    autosomal = autosomal[~np.isin(autosomal, NOT_AUTOSOMES)]
    if len(autosomal) < _FEWEST_MARKERS or (autosomal == autosomal[0]).all():
        reason = (
            f"It takes {_FEWEST_MARKERS} markers on two autosomes. Give an array of the whole "
            "genome."
        )
        plan.choose("pcs", 0, reason)
        plan.choose("mixed_model", False, reason)
    plan.choose("mixed_model", True, "Relatives and fine structure would inflate the tests.")
    if plan.options["mixed_model"] and np.isin(_contigs_of_variants(ds), ("X", "Z")).any():
        with quietly():
            design = read_design(with_sex_covariate(ds, given.get("sex")), [IS_MALE], covariates)
        is_complete, is_male = ~np.isnan(design.covariates).any(axis=1), design.traits
        is_known = is_complete & ~np.isnan(is_male[:, 0])
        is_needed = is_known.sum() < is_complete.sum() or not spans(
            design.covariates[is_known], is_male[is_known]
        )
        if is_known.sum() >= _KNOWN_SEX * max(is_complete.sum(), 1) and is_needed:
            plan.choose(
                "sex_covariate", True, "The mixed model tests X only if it has sex as a covariate."
            )
    return plan


def _contigs_of_variants(ds: xr.Dataset) -> Array:
    return np.asarray(
        np.array([*Contigs.of(ds).standard_names, "MT"], object)[
            read_variable(ds, "variant_contig")
        ]
    )


def choose_kind(plan: Plan, ds: xr.Dataset, trait: str) -> None:
    if "events" in plan.options:
        plan.choose("trait_type", "survival", "It has a column of events.")
    elif is_status(load_values(ds[trait].data)):
        plan.choose("trait_type", "binary", "Its values are those of cases and controls.")
    else:
        plan.choose("trait_type", "quantitative", "Its values are not those of cases and controls.")


def cohorts(samples: Mapping[str, Array]) -> Iterator[tuple[list[str], Array]]:
    """Group the traits that can share components: those that have half of the group's samples."""
    left = sorted(samples, key=lambda trait: -samples[trait].sum())
    while left:
        group, union = left[:1], samples[left[0]]
        for trait in left[1:]:
            if 2 * samples[trait].sum() >= (wider := union | samples[trait]).sum():
                group, union = [*group, trait], wider
        left = [trait for trait in left if trait not in group]
        yield [trait for trait in samples if trait in group], union


def choose_components(plan: Plan, ds: xr.Dataset, samples: Array, **options: Any) -> None:
    count, reason = (
        min(_COMPONENTS, int(samples.sum()) // _SAMPLES_PER_COMPONENT),
        "They allow for ancestry.",
    )
    if "pcs" not in plan.options and count:
        try:
            with quietly(logs=True):
                notes = add_principal_components(ds, count, samples=samples, **options)[
                    PROJECTION
                ].attrs
        except InputError as error:
            count, reason = 0, str(error)
        else:
            if notes["n_markers"] < _FEWEST_MARKERS:
                count, reason = (
                    0,
                    f"Only {notes['n_markers']} markers are unlinked, as in a cross, so "
                    "components would take up real loci.",
                )
            elif notes["n_genome_wide"] < count:
                count, reason = (
                    notes["n_genome_wide"],
                    "Further components follow single contigs, and would take up real loci.",
                )
    plan.choose(
        "pcs",
        count,
        reason if samples.sum() >= _SAMPLES_PER_COMPONENT else "The samples are too few.",
    )
    with_planned_components(plan, ds, samples=samples, **options)


def with_planned_components(plan: Plan, ds: xr.Dataset, **options: Any) -> xr.Dataset:
    if not plan.options["pcs"]:
        if plan.options.get("pc_products"):
            raise InputError("pc_products (--pc-products) needs components, and there are none.")
        return ds
    return add_principal_components(
        ds, plan.options["pcs"], products=plan.options.get("pc_products", 0), **options
    )


def covariates_of(plan: Plan, covariates: list[Any]) -> list[Any]:
    added = {IS_MALE: "sex_covariate", PROJECTION: "pcs", PRODUCTS: "pc_products"}
    return [*covariates, *(name for name, option in added.items() if plan.options.get(option))]


def choose_safeguards(
    plan: Plan, ds: xr.Dataset, trait: str, covariates: list[Any], **options: Any
) -> None:
    """Set up the scan without running it, and take the remedies that its warnings name."""
    given = set(plan.options)
    while True:
        with quietly():
            ds = with_planned_components(plan, ds, **options)
            trial = gwas_gdc(
                ds,
                traits=trait,
                covariates=covariates_of(plan, covariates),
                merge=False,
                **plan.of_scan,
            )
        before = dict(plan.options)
        for warning in provenance(trial).get("warnings", ()):
            remedy, _, count = warning.get("remedy", "").partition("=")
            if remedy == "products" and "pc_products" not in given and plan.options["pcs"]:
                plan.options["pc_products"] = max(
                    min(int(count), plan.options["pcs"]), plan.options.get("pc_products", 0)
                )
                plan.reasons["pc_products"] = _WHY[remedy]
            elif remedy in _WHY.keys() - {"products"}:
                plan.choose(*REMEDIES[remedy][:2], _WHY[remedy])
        if plan.options == before:
            return
