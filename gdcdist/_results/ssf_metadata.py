"""The metadata file that goes with a GWAS-SSF table."""

import datetime
from collections.abc import Mapping
from typing import Any

import xarray as xr
import yaml

from gdcdist._errors import InputError, suggest, warn
from gdcdist._results.layout import Layout, provenance
from gdcdist._results.scan_tests import ADDITIVE, GDC
from gdcdist._results.validity import stored_messages
from gdcdist._version import __version__

_SAMPLE_LISTS = ("sample_ancestry_category", "sample_ancestry", "ancestry_method")
_LISTS = ("trait_description", "ontology_mapping", "genotyping_technology", "adjusted_covariates")
_TEXTS = ("gwas_id", "gwas_catalog_api", "author_notes", "imputation_panel", "imputation_software")
_CHOICES = {"sex": ("M", "F", "combined", "NR"), "coordinate_system": ("1-based", "0-based")}
_LIMIT = "minor_allele_freq_lower_limit"
_COUNTS = ("case_count", "control_count")
_FIELDS = (*_SAMPLE_LISTS, *_LISTS, *_TEXTS, *_CHOICES, _LIMIT, "samples")
_ESTIMATES = {
    "quantitative": "from linear regression",
    "binary": "as a log odds ratio from logistic regression",
    "survival": "as a log hazard ratio from Cox regression",
}
_APPROXIMATIONS = {"asymptotic": "large-sample", "saddlepoint": "saddle-point"}


def checked(genome_assembly: Any, metadata: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return the user's fields in the standard's types, before any long work starts."""
    if not isinstance(genome_assembly, str) or not genome_assembly.strip():
        raise InputError(f"genome_assembly must be text such as 'GRCh38', not {genome_assembly!r}.")
    if not isinstance(metadata, Mapping | None):
        raise InputError("metadata must be a dictionary of GWAS-SSF fields.")
    fields = {
        name: _field(name, value) for name, value in (metadata or {}).items() if value is not None
    }
    shared = {name: fields.pop(name) for name in _SAMPLE_LISTS if name in fields}
    groups = fields["samples"] = [shared | group for group in fields.get("samples") or [{}]]
    is_given = {
        "genotyping_technology": fields.get("genotyping_technology"),
        "sample_ancestry_category": all(g.get("sample_ancestry_category") for g in groups),
        # The scan knows the total, but not how it divides.
        "sample_size in each of samples": len(groups) == 1
        or all("sample_size" in group for group in groups),
    }
    _warn_of_absent([name for name, given in is_given.items() if not given])
    fields["genome_assembly"] = str(genome_assembly)
    return fields


def _warn_of_absent(names: list[str]) -> None:
    if names:
        warn(
            f"The GWAS Catalog requires {' and '.join(names)}. Add to metadata (--metadata, or the "
            "flag of that name) before you submit."
        )


def _field(name: str, value: Any) -> Any:
    if name not in _FIELDS:
        raise InputError(f"{name!r} is not a field that metadata can set. {suggest(name, _FIELDS)}")
    if name in _CHOICES and value not in _CHOICES[name]:
        raise InputError(f"{name} must be one of {', '.join(_CHOICES[name])}, not {value!r}.")
    if name == _LIMIT:
        if not isinstance(value, int | float) or not 0 <= value < 0.5:
            raise InputError(f"{name} must be at least 0 and below 0.5, not {value!r}.")
        return float(value)
    if name == "samples":
        try:
            groups = yaml.safe_load(yaml.safe_dump([{**group} for group in value]))
        except (TypeError, yaml.YAMLError):
            raise InputError("samples must be a list of dictionaries of plain values.") from None
        return [
            {
                k: _field(k, v) if k in _SAMPLE_LISTS else v
                for k, v in group.items()
                if v is not None
            }
            for group in groups
        ]
    if name in _LISTS + _SAMPLE_LISTS:
        return [str(item) for item in (value if isinstance(value, list | tuple) else [value])]
    return str(value)


def document(
    results: xr.Dataset,
    layout: Layout,
    fields: dict[str, Any],
    counted: tuple[int, int],
    omissions: str,
) -> bytes:
    """Return the YAML file: what the scan knows, overridden by ``fields``.

    ``counted`` has the samples and the cases of the variant with the most samples.
    """
    trait, b, fields = layout.traits[0], layout.b[0], dict(fields)
    record = provenance(results)
    settings = record.get("settings", {})
    groups = fields.pop("samples")
    if len(groups) == 1 and "sample_size" not in groups[0]:
        size = int(record.get("samples", {}).get(trait, counted[0]))
        groups = [groups[0] | {"sample_size": size}] if size else groups
        _warn_of_absent([] if size else ["sample_size in samples"])
    trait_type = layout.trait_type(results)
    if trait_type == "binary":
        counts = _case_counts(record, trait, *counted) if len(groups) == 1 else {}
        groups = [{"case_control_study": True} | counts | group for group in groups]
        if any(g["case_control_study"] and not g.keys() >= set(_COUNTS) for g in groups):
            _warn_of_absent([f"{name} in each of samples" for name in _COUNTS])
    estimate = (
        "beta and standard_error are the additive estimate per copy of the effect allele, "
        f"{_ESTIMATES[trait_type]}."
    )
    test = f"the generalized distance covariance (GDC) test with b = {b:g}"
    if layout.tests[0].name == ADDITIVE:
        b, test = 4, "the test of beta"
    elif layout.tests[0].name != GDC:
        test = f"an omnibus of the genotypic test and {test}"
    notes = f"p_value is from {test}, which "
    if b == 4:
        notes += f"is the usual test of an additive effect. {estimate}"
    else:
        notes += (
            f"also detects non-additive effects. {estimate} p_value is not the test of "
            "beta / standard_error: do not derive one from the other."
        )
    if approximation := _APPROXIMATIONS.get(settings.get("method")):
        notes += f" p_value is a {approximation} approximation."
    if "cohorts" in record:
        notes += (
            f" Both are from a meta-analysis of the scores of {len(record['cohorts'])} cohorts."
        )
    if settings.get("mixed_model"):
        notes += " Both allow for related samples, by a mixed model without the tested chromosome."
    if settings.get("inverse_normal"):
        notes += " The trait was replaced by the normal scores of its ranks."
    if conditions := settings.get("condition"):
        notes += f" The tests are conditional on {', '.join(conditions)}."
    for message in stored_messages(results, [trait]):
        notes += f" The scan warned: {message}"
    content = {
        "author_notes": " ".join(filter(None, [notes, omissions, fields.pop("author_notes", "")])),
        "date_metadata_last_modified": datetime.date.today(),
        "trait_description": [trait],
        "coordinate_system": "1-based",
        "samples": groups,
        "file_type": "GWAS-SSF v1.1",
        "analysis_software": f"gdcdist {record.get('version', __version__)}",
        "is_harmonised": False,
    }
    if covariates := settings.get("covariates"):
        content["adjusted_covariates"] = list(covariates)
    return str(yaml.safe_dump(content | fields, sort_keys=False, allow_unicode=True)).encode()


def _case_counts(record: Mapping[str, Any], trait: str, n: int, cases: int) -> dict[str, int]:
    """A TSV has no provenance, so its best-called variant must tell."""
    if trait in record.get("cases", {}):
        n, cases = record["samples"][trait], record["cases"][trait]
    return dict(zip(_COUNTS, (cases, n - cases), strict=True)) if cases else {}
