"""The metadata file that goes with a GWAS-SSF table."""

import datetime
from collections.abc import Mapping
from typing import Any

import xarray as xr
import yaml

from gdcdist._errors import InputError, suggest, warn
from gdcdist._results.layout import Layout, provenance
from gdcdist._version import __version__

_SAMPLE_LISTS = ("sample_ancestry_category", "sample_ancestry", "ancestry_method")
_LISTS = ("trait_description", "ontology_mapping", "genotyping_technology", "adjusted_covariates")
_TEXTS = ("gwas_id", "gwas_catalog_api", "author_notes", "imputation_panel", "imputation_software")
_CHOICES = {"sex": ("M", "F", "combined", "NR"), "coordinate_system": ("1-based", "0-based")}
_LIMIT = "minor_allele_freq_lower_limit"
_FIELDS = (*_SAMPLE_LISTS, *_LISTS, *_TEXTS, *_CHOICES, _LIMIT, "samples")


def checked(genome_assembly: Any, metadata: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return the user's fields in the standard's types, before any long work starts."""
    if not isinstance(genome_assembly, str) or not genome_assembly.strip():
        raise InputError(f"genome_assembly must be text such as 'GRCh38', not {genome_assembly!r}.")
    if not isinstance(metadata, Mapping | None):
        raise InputError("metadata must be a dictionary of GWAS-SSF fields.")
    fields = {name: _field(name, value) for name, value in (metadata or {}).items()}
    given = {*fields, *(name for group in fields.get("samples", []) for name in group)}
    required = ("genotyping_technology", "sample_ancestry_category")
    if absent := [name for name in required if name not in given]:
        warn(
            f"The GWAS Catalog requires {' and '.join(absent)}. Add to metadata before you submit."
        )
    fields["genome_assembly"] = str(genome_assembly)
    return fields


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
            return yaml.safe_load(yaml.safe_dump([{**group} for group in value]))
        except (TypeError, yaml.YAMLError):
            raise InputError("samples must be a list of dictionaries of plain values.") from None
    if name in _LISTS + _SAMPLE_LISTS:
        return [str(item) for item in (value if isinstance(value, list | tuple) else [value])]
    return str(value)


def document(
    results: xr.Dataset, layout: Layout, fields: dict[str, Any], sample_size: int, omissions: str
) -> bytes:
    """Return the YAML file: what the scan knows, overridden by ``fields``."""
    (trait, b), fields = layout.cells[0], dict(fields)
    record = provenance(results)
    settings = record.get("settings", {})
    group = {name: fields.pop(name) for name in _SAMPLE_LISTS if name in fields}
    group["sample_size"] = int(record.get("samples", {}).get(trait, sample_size))
    notes = (
        f"p_value is from the generalized distance covariance (GDC) test with b = {b:g}, which "
        "also detects non-additive effects. beta and standard_error are the additive estimate "
        "per copy of the effect allele, from linear regression. p_value is not the test of "
        "beta / standard_error: do not derive one from the other."
    )
    if settings.get("inverse_normal"):
        notes += " The trait was replaced by the normal scores of its ranks."
    if conditions := settings.get("condition"):
        notes += f" The tests are conditional on {', '.join(conditions)}."
    content = {
        "author_notes": " ".join(filter(None, [notes, omissions, fields.pop("author_notes", "")])),
        "date_metadata_last_modified": datetime.date.today(),
        "trait_description": [trait],
        "coordinate_system": "1-based",
        "samples": [group],
        "file_type": "GWAS-SSF v1.1",
        "analysis_software": f"gdcdist {record.get('version', __version__)}",
        "is_harmonised": False,
    }
    if covariates := settings.get("covariates"):
        content["adjusted_covariates"] = list(covariates)
    return str(yaml.safe_dump(content | fields, sort_keys=False, allow_unicode=True)).encode()
