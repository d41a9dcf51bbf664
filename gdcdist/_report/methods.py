"""The methods paragraph of a report, from what the results record of their scan."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from gdcdist._loci.verdict import DOMINANCE_LEVEL, KEPT_LEVEL
from gdcdist._models.design import CONDITION, without_levels
from gdcdist._report.traits import TraitReport
from gdcdist._scan.component_checks import PRODUCTS, PROJECTION
from gdcdist._scan.sex_chromosomes import IS_MALE

_SOURCES = {
    "gdc": (
        "D. Edelmann, F. Castro-Prado and J. J. Goeman (2025). A generalized distance covariance "
        "framework for genome-wide association studies. arXiv:2501.02403."
    ),
    "mixed": (
        "H. Chen and M. Conomos. GMMAT: generalized linear mixed model association tests. R "
        "package, help page of glmmkin."
    ),
    "saddle": (
        "R. Dey and S. Lee. SPAtest: score test and meta-analysis based on saddlepoint "
        "approximation. R package, version 3.1.2."
    ),
    "survival": (
        "R. Dey and W. Zhou. GATE: genetic analysis of time-to-event phenotypes. Software and "
        "its README."
    ),
    "hwe": (
        "J. Graffelman and V. Moreno (2013). The mid p-value in exact tests for Hardy-Weinberg "
        "equilibrium. Statistical Applications in Genetics and Molecular Biology 12, 433-448."
    ),
}
_REGRESSIONS = {"quantitative": "linear", "binary": "logistic", "survival": "Cox"}
_FILTERS = {
    "min_allele_count": "a minor allele count",
    "min_allele_frequency": "a minor allele frequency",
    "min_call_rate": "a call rate",
    "min_info": "an imputation quality",
    "min_hwe_p": "a Hardy-Weinberg mid-p",
}
Cite = Callable[[str], str]


class Methods(NamedTuple):
    # The traits, and what was done with them.
    paragraphs: list[tuple[list[str], str]]
    references: list[str]


def methods_of(traits: Sequence[TraitReport]) -> Methods:
    cited: dict[str, int] = {}
    paragraphs: dict[str, list[str]] = {}

    def cite(source: str) -> str:
        return f"[{cited.setdefault(source, len(cited) + 1)}]"

    for trait in traits:
        paragraphs.setdefault(" ".join(_sentences(trait, cite)), []).append(trait.name)
    return Methods(
        [(names, text) for text, names in paragraphs.items()], [_SOURCES[s] for s in cited]
    )


def _sentences(trait: TraitReport, cite: Cite) -> Iterator[str]:
    record, settings = trait.record, trait.record.get("settings", {})
    test = "the generalized distance covariance test" + (
        "" if math.isnan(trait.test.b) else f" with b = {trait.test.b:g}"
    )
    if trait.test.ranks_first:
        test = f"an omnibus of the genotypic test and {test}"
    program = f"gdcdist {record.get('version', '')}".strip()
    yield f"Association was tested in {program} with {test} {cite('gdc')}."
    if "cohorts" in record:
        count = sum(trait.name in cohort["traits"] for cohort in record["cohorts"])
        yield (
            f"The scores of the allele count and of the heterozygote indicator of {count} cohorts "
            "were pooled, with fixed effects. The cohorts were taken to share no samples."
        )
        if settings.get("method") == "saddlepoint":
            yield (
                f"Small p-values came from a saddle point of the genotype counts {cite('saddle')}."
            )
    elif "covariates" not in settings:
        yield "The results were read from a table that does not record their other settings."
    else:
        yield from _model(record, trait.name, trait.trait_type, cite)
        yield from _filters(settings, cite)
    if not trait.are_loci_checked:
        yield "Loci were formed by distance, and were not checked."
        return
    checks = ["given the best additive neighbours", "without the most influential sample"]
    if trait.trait_type == "quantitative":
        checks += ["on normal scores", "with a variance for each genotype"]
    level = f" at p < {trait.threshold:g}" if trait.knows_threshold else ""
    yield (
        f"Independent signals{level} were found by stepwise conditioning. One "
        f"was called non-additive if its dominance had p < {DOMINANCE_LEVEL}, and kept p < "
        f"{KEPT_LEVEL} {_joined(checks)}. It was called suspect if missing calls, Hardy-Weinberg "
        "proportions, imputation quality or linked variants spoke against the assay, or if it "
        "rested on one sample or on unequal spread."
    )


def _model(record: Mapping[str, Any], trait: str, trait_type: str, cite: Cite) -> Iterator[str]:
    settings, mixed, notes = (
        record["settings"],
        record.get("mixed_model"),
        record.get("components", {}),
    )
    names = (
        re.sub(r"(_pca_pro[a-z]+)_\d+$", r"\1", name) for name in (mixed or settings)["covariates"]
    )
    words = {
        PROJECTION: f"{len(notes.get('eigenvalues', ())) or 'the'} principal components",
        PRODUCTS: f"the squares and products of the first {notes.get('n_products') or 'few'}",
        IS_MALE: "sex",
    }
    dropped = {n for n, of in record.get("dropped_covariates", {}).items() if trait in of}
    covariates = [
        words.get(name, name)
        for name in without_levels(names)
        if name not in dropped and not name.startswith(CONDITION)
    ]
    adjusted = f"adjusted for {_joined(covariates)}" if covariates else "without covariates"
    source = f" {cite('survival')}" if trait_type == "survival" else ""
    yield f"The null model was a {_REGRESSIONS[trait_type]} regression{source}, {adjusted}."
    if mixed:
        parts = (
            "additive and dominance relationships, and each sample's heterozygosity,"
            if mixed["dominance"]
            else "additive relationships"
        )
        kept = " where enough others remained" if mixed.get("kept_contigs") else ""
        yield (
            f"A mixed model {cite('mixed')} allowed for {parts} from {mixed['markers']:,} "
            f"markers, leaving out those of the tested chromosome{kept}."
        )
    if settings.get("inverse_normal"):
        yield "The trait was replaced by the normal scores of its ranks."
    if settings.get("unequal_variance"):
        yield "Samples were weighted by a residual variance that followed the covariates."
    if settings.get("loco"):
        yield "Polygenic predictions without the tested chromosome were subtracted."
    if variants := settings.get("condition"):
        yield f"Tests were conditional on {_joined(variants)}."
    if contigs := record.get("contigs_by_sex"):
        yield f"Any tests on {_joined(contigs)} took sex into account."
    if settings.get("genotypes") not in (None, settings.get("call_genotype", "call_genotype")):
        yield "Imputed genotypes were tested, and not hard calls."
    if settings.get("method") == "saddlepoint":
        yield f"Small p-values came from a saddle-point approximation {cite('saddle')}."


def _filters(settings: Mapping[str, Any], cite: Cite) -> Iterator[str]:
    needed = [
        f"{words} of at least {settings[name]:g}"
        + (f" {cite('hwe')}" if name == "min_hwe_p" else "")
        for name, words in _FILTERS.items()
        if settings.get(name)
    ]
    if settings.get("pass_only"):
        needed.append("no failed filter")
    if needed:
        yield f"Variants needed {_joined(needed)}."


def _joined(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
