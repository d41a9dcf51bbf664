"""The wording of a summary: what was analysed, and tables that line up."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

_LONGEST_NAME = 32
_MOST_LISTED = 12
UNLESS_POLYGENIC = (
    "Unless the trait is highly polygenic or only a known locus was scanned, the p-values are too "
    "small."
)
_AFTER_MIXED_MODEL = (
    "The mixed model allows for relatives and structure, but a tested chromosome keeps its own "
    "polygenic effects, which weigh most where linkage disequilibrium reaches far."
)


def describe_analysis(record: Mapping[str, Any], left_out_before: Mapping[str, int]) -> list[str]:
    """Say what the provenance tells of covariates, conditioning, filters and lost samples."""
    settings, lines = record.get("settings", {}), []
    if cohorts := record.get("cohorts"):
        lines += ["Cohorts, and what became of their rows:", *aligned(cohort_rows(cohorts))]
    if cases := record.get("cases"):
        is_survival = settings.get("trait_type") == "survival"
        noun, ratio = ("Events", "hazard") if is_survival else ("Cases", "odds")
        each = [f"{count:,} of {trait}" for trait, count in cases.items()]
        lines.append(f"{noun}: {listed(each, 5)}. beta is a log {ratio} ratio.")
    if "covariates" in settings:
        covariates = record.get("mixed_model", settings)["covariates"]
        # A fit names each column of the components, and a scan their variable.
        names = dict.fromkeys(re.sub(r"(_pca_pro[a-z]+)_\d+$", r"\1", name) for name in covariates)
        lines.append(f"Covariates: {listed(names) or 'none'}")
    if mixed := record.get("mixed_model"):
        parts = "additive and dominance" if mixed["dominance"] else "additive"
        lines.append(f"Mixed model: {parts}, {mixed['markers']:,} markers, {mixed['solver']}")
    if settings.get("condition"):
        lines.append(f"Conditioned on: {listed(settings['condition'])}")
    filters = [
        f"{key} {value:g}"
        for key, value in settings.items()
        if key.startswith("min_") and value and key != "min_genotype_count"
    ]
    if settings.get("pass_only"):
        filters.append("pass_only")
    if filters:
        lines.append(f"Filters: {', '.join(filters)}")
    causes = [f"{count:,} {cause}" for cause, count in left_out_before.items() if count]
    by_trait = record.get("left_out", {})
    traits = dict.fromkeys([*record.get("samples", {}), *by_trait])
    for cause in dict.fromkeys(cause for of_trait in by_trait.values() for cause in of_trait):
        counts = [by_trait.get(trait, {}).get(cause, 0) for trait in traits]
        low, high = min(counts), max(counts)
        if high:
            causes.append(
                f"{high:,} {cause}" if low == high else f"{low:,} to {high:,} {cause}, by trait"
            )
    if causes:
        lines.append(f"Samples left out: {'; '.join(causes)}")
    return lines


def cohort_rows(cohorts: Iterable[Mapping[str, Any]]) -> list[dict[str, str]]:
    """Of several traits, the rows are summed, and the largest sample and inflation are shown."""
    rows = []
    for cohort in cohorts:
        traits = cohort["traits"].values()
        factors = [trait["inflation"] for trait in traits if trait["inflation"] is not None]
        row = {
            "name": short_name(cohort["name"]),
            "samples": f"{max(trait['samples'] for trait in traits):,}",
            "inflation": number(max(factors, default=math.nan), ".3f"),
        }
        rows.append(row | {decision: f"{count:,}" for decision, count in cohort["rows"].items()})
    return rows


def advice_on_inflation(record: Mapping[str, Any], trait_type: str, rows: str) -> str:
    """Name the remedies that the scan lacked, and that go with the options that it had."""
    if "cohorts" in record:
        return "Look for an inflated cohort, and for cohorts that share samples."
    settings = record.get("settings", {})
    covariates = record.get("mixed_model", settings).get("covariates", ())
    is_mixed = bool(record.get("mixed_model") or settings.get("mixed_model"))
    has_components, has_products = (
        any(name.startswith(f"sample_pca_{kind}") for name in covariates)
        for kind in ("projection", "products")
    )
    takes_models = rows == "variants" and settings.get("loco") is None
    takes_saddle_point = takes_models and not settings.get("combine") and not settings.get("digits")
    is_quantity = trait_type == "quantitative"
    allows_skew = settings.get("method") == "saddlepoint" or settings.get("inverse_normal")
    anew = " with a new fit" if is_mixed else ""
    for_skew = "--method saddlepoint" if takes_saddle_point else f"--inverse-normal{anew}"
    is_open = {
        "for population structure, add principal components (--pcs)": not (
            is_mixed or has_components
        ),
        "for admixture, add the components' squares and products (--pc-products)": (
            has_components and not has_products
        ),
        "for relatives or fine structure, use --mixed-model": takes_models and not is_mixed,
        f"for a spread that follows the covariates, use --unequal-variance{anew}": (
            is_quantity
            and not settings.get("loco")
            and covariates
            and not settings.get("unequal_variance")
        ),
        f"for a skewed trait or outliers, use {for_skew}": is_quantity and not allows_skew,
    }
    sentences = [_AFTER_MIXED_MODEL] if is_mixed else []
    if remedies := "; ".join(remedy for remedy, applies in is_open.items() if applies):
        opening = "What may help" if settings else "What may help, unless the scan had it"
        sentences.append(f"{opening}: {remedies}.")
    return " ".join(sentences)


def listed(items: Iterable[object], most: int = _MOST_LISTED) -> str:
    names = list(items)
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(short_name, names[:most])) + more


def number(value: float, style: str) -> str:
    return "NA" if math.isnan(value) else format(value, style)


def short_name(value: object) -> str:
    """Keep a user's text on one line and free of terminal control codes."""
    text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))
    half = _LONGEST_NAME // 2
    return text if len(text) <= _LONGEST_NAME else f"{text[: half - 3]}...{text[-half:]}"


def aligned(rows: list[dict[str, str]]) -> list[str]:
    """Lay out rows under their keys, with names to the left and numbers to the right."""
    widths = {key: max(len(key), *(len(row[key]) for row in rows)) for key in rows[0]}
    return [
        "".join(
            "  " + (str.ljust if key in ("trait", "test", "id", "name") else str.rjust)(row[key], n)
            for key, n in widths.items()
        )
        for row in [{key: key for key in widths}, *rows]
    ]
