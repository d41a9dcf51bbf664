"""From traits to their scans: which share components or a fit, and which cannot be done."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gdcdist._errors import InputError, quietly, suggest, warn, without_quoted
from gdcdist._results.layout import PROVENANCE, provenance
from gdcdist._results.summary_text import listed
from gdcdist._results.validity import with_warnings
from gdcdist._scan.components import samples_in_tests
from gdcdist._scan.gwas import check_options, gwas_gdc
from gdcdist._scan.mixed_model import fit_mixed_model
from gdcdist._scan.sample_data import as_columns
from gdcdist._scan.settings import as_tuple
from gdcdist._scan.sex_chromosomes import with_sex_covariate
from gdcdist._study import choices
from gdcdist._study.choices import Plan
from gdcdist._study.commands import INPUTS, flag_of, scan_command
from gdcdist._tables.sample_ids import REMOVED

_OF_FIT = (
    "trait_type",
    "events",
    "condition",
    "dosage",
    "inverse_normal",
    "unequal_variance",
    "dominance",
)
_UNCORRECTED = "The scan does not allow for relatives, so p-values are too small if there are any."
_OTHER_COMPONENTS = "  # The study's components also describe the samples of other traits."


class Scan(NamedTuple):
    """Of the traits that have the same plan."""

    traits: list[str]
    covariates: list[Hashable]
    plan: Plan
    ds: xr.Dataset
    fit: Any
    results: xr.Dataset


class Planner:
    def __init__(
        self,
        ds: xr.Dataset,
        covariates: Sequence[Hashable],
        given: Mapping[str, Any],
        **shared: Any,
    ) -> None:
        """``shared`` has the options that components and fits have in common."""
        self._covariates, self._shared = list(covariates), shared
        self._plan = choices.for_the_data(ds, shared["markers"], self._covariates, given)
        self._ds = (
            with_sex_covariate(ds, given.get("sex"))
            if self._plan.options.get("sex_covariate")
            else ds
        )
        self.skipped: dict[str, str] = {}
        # The traits whose components also describe other traits' samples.
        self._borrowing: set[str] = set()

    def scans(self, variables: Sequence[Hashable], trait_type: Any, events: Any) -> list[Scan]:
        ds, traits = as_columns(self._ds, variables)
        plans, samples, scans = _plans(self._plan, ds, traits, trait_type, events), {}, []
        covariates = choices.covariates_of(
            Plan({"sex_covariate": self._plan.options.get("sex_covariate")}), self._covariates
        )
        for trait, plan in plans.items():
            with self._skipping(trait), quietly():
                kind, own_events = plan.options["trait_type"], as_tuple(plan.options.get("events"))
                samples[trait] = samples_in_tests(ds, [trait], covariates, kind, own_events)
        for members, union in choices.cohorts(samples):
            of_cohort, options = self._plan.copy(), self._shared | {"samples": union}
            with self._skipping(*members):
                choices.choose_components(of_cohort, ds, **options)
            if members[0] in self.skipped:
                continue
            groups: dict[str, list[str]] = {}
            for trait in members:
                plan = plans[trait]
                plan.choose("pcs", of_cohort.options["pcs"], of_cohort.reasons["pcs"])
                with self._skipping(trait):
                    choices.choose_safeguards(plan, ds, trait, self._covariates, **options)
                    key = {
                        name: repr(value)
                        for name, value in plan.options.items()
                        if name != "events"
                    }
                    groups.setdefault(repr(sorted(key.items())), []).append(trait)
            for group in groups.values():
                with quietly():
                    data = choices.with_planned_components(plans[group[0]], ds, **options)
                scans += self._scans_of(group, plans, data)
                if (
                    of_cohort.options["pcs"]
                    and (union & ~np.any([samples[t] for t in group], axis=0)).any()
                ):
                    self._borrowing.update(group)
        if not scans:
            raise InputError(next(iter(self.skipped.values()), "Name at least one trait."))
        for trait, reason in self.skipped.items():
            warn(f"The trait {trait!r} is left out. {reason}")
        return scans

    def record(self, scans: Sequence[Scan], said: Sequence[str]) -> dict[str, Any]:
        """Return what the results keep of the study. It is shared, so it quotes no sample."""
        chosen: dict[tuple[str, str], list[str]] = {}
        for scan in scans:
            for option, value in scan.plan.options.items():
                words = " ".join(flag_of(option, value)) or f"no --{option.replace('_', '-')}"
                chosen.setdefault((words, scan.plan.reasons[option]), []).extend(scan.traits)
        traits = [trait for scan in scans for trait in scan.traits]
        public = [
            *traits,
            *self.skipped,
            *map(str, self._covariates),
            *self._ds["contig_id"].values.tolist(),
        ]
        of_validity = {
            w["message"] for s in scans for w in provenance(s.results).get("warnings", ())
        }
        unnamed = {
            "words": [
                "GENOTYPES",
                "--pheno",
                "TABLE",
                *flag_of("covariates", self._covariates or None),
            ]
        }
        inputs = self._ds.attrs.get(INPUTS, unnamed)
        removed = self._ds["sample_id"].encoding.get(REMOVED, ()) if "sample_id" in self._ds else ()
        return {
            "choices": [
                {
                    "traits": "all" if len(names) == len(traits) > 1 else listed(names),
                    "choice": words,
                    "reason": without_quoted(reason, public),
                }
                for (words, reason), names in chosen.items()
            ],
            "commands": [
                scan_command(inputs["words"], scan.traits, scan.plan.options)
                + (_OTHER_COMPONENTS if scan.traits[0] in self._borrowing else "")
                for scan in scans
            ],
            "warnings": [without_quoted(text, public) for text in said if text not in of_validity],
            "removed": sum(len(ids.individuals) for ids in removed),
            "excluded": inputs.get("excluded", 0),
        }

    def _scans_of(self, traits: list[str], plans: Mapping[str, Plan], ds: xr.Dataset) -> list[Scan]:
        """Traits are fitted together, unless one of them fails."""
        plan, fit = plans[traits[0]].copy(), None
        if "events" in plan.options:
            plan.options["events"] = [plans[trait].options["events"] for trait in traits]
        named: dict[str, Any] = {
            "traits": traits,
            "covariates": choices.covariates_of(plan, self._covariates),
        }
        try:
            if plan.options["mixed_model"]:
                of_fit = {name: plan.options[name] for name in _OF_FIT if name in plan.options}
                fit = fit_mixed_model(ds, **named, **of_fit, **self._shared)
            results = gwas_gdc(ds, **named, **plan.of_scan, mixed_model=fit, merge=False)
        except InputError as error:
            if len(traits) > 1:
                return [scan for trait in traits for scan in self._scans_of([trait], plans, ds)]
            self.skipped[traits[0]] = str(error)
            return []
        if fit is None and plan.reasons["mixed_model"] != choices.GIVEN:
            warn(message := f"{_UNCORRECTED} {plan.reasons['mixed_model']}")
            results.attrs[PROVENANCE] = with_warnings(
                results.attrs[PROVENANCE],
                [*provenance(results).get("warnings", ()), {"message": message, "traits": []}],
            )
        return [Scan(traits, named["covariates"], plan, ds, fit, results)]

    @contextmanager
    def _skipping(self, *traits: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.skipped |= dict.fromkeys(traits, str(error))


def _plans(
    shared: Plan, ds: xr.Dataset, traits: list[str], trait_type: Any, events: Any
) -> dict[str, Plan]:
    """Give each trait its kind. A wrong name stops the study, since it is soon put right."""
    if not isinstance(events, Mapping):
        if as_tuple(events) and len(as_tuple(events)) != len(traits):
            raise InputError(
                "Say which trait each column of events is of, with a dictionary (--events "
                "time=event)."
            )
        events = dict(zip(traits, as_tuple(events), strict=False))
    kinds = (
        trait_type
        if isinstance(trait_type, Mapping)
        else dict.fromkeys(traits if trait_type else (), trait_type)
    )
    for name in [*traits, *events.values()]:
        if name not in ds.variables:
            raise InputError(
                f"The dataset has no {name!r}. "
                f"{suggest(name, [n for n in ds if ds[n].dims == ('samples',)])}"
            )
    for name in {*kinds, *events} - {*traits}:
        raise InputError(f"{name!r} is not among the traits. {suggest(name, traits)}")
    plans = {trait: shared.copy() for trait in traits}
    for trait, plan in plans.items():
        for option, given in (("trait_type", kinds), ("events", events)):
            if trait in given:
                plan.choose(option, given[trait], choices.GIVEN)
        choices.choose_kind(plan, ds, trait)
        if plan.options["trait_type"] != "quantitative":
            for option in ("inverse_normal", "unequal_variance"):
                plan.options.pop(option, None)
        check_options(plan.of_scan)
    return plans
