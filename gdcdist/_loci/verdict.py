"""From a signal's checks to a verdict, with its reasons in plain words.

Manual: docs/loci.md, "The verdict".
"""

import math
from collections.abc import Iterator
from typing import Any

from gdcdist._loci.checks import Checks
from gdcdist._results.formatting import p_text

NON_ADDITIVE, ADDITIVE, UNDETERMINED, SUSPECT = (
    "non-additive",
    "additive",
    "undetermined",
    "suspect",
)
# For dominance as it is, and for what it must keep under each check.
DOMINANCE_LEVEL, KEPT_LEVEL = 0.005, 0.02
_DOMINANCE, _KEPT = -math.log10(DOMINANCE_LEVEL), -math.log10(KEPT_LEVEL)
# In -log10 p: a fault of the assay; and what the association must keep without one sample or equal
# spreads.
_FAULT, _ASSOCIATION_KEPT = 4.0, 3.0
_UNEQUAL_SPREAD = 2.0
# Below the first INFO no hit is trusted, and below the second no dominance of dosages alone.
_POOR_INFO, _NEARLY_EXACT = 0.5, 0.95


def judge(
    lead: Any,
    checks: Checks,
    dominance: float,
    model: str,
    neighbours: str,
    has_dosages_alone: bool,
) -> tuple[str, str]:
    """``lead`` is the signal's row of the table, and ``model`` describes its effects."""
    is_blurred = has_dosages_alone and lead.info < _NEARLY_EXACT
    if faults := list(_faults(lead, checks, is_blurred)):
        return SUSPECT, " ".join(faults)
    verdict, reasons = _on_dominance(checks, dominance, model, neighbours, is_blurred)
    if not checks.support.n_telling:
        reasons.append("No linked variant can confirm the hit.")
    return verdict, " ".join(reasons)


def _p(neg_log10_p: float) -> str:
    return f"p = {p_text(neg_log10_p, 2)}"


def _faults(lead: Any, checks: Checks, is_blurred: bool) -> Iterator[str]:
    if checks.missingness > _FAULT:
        yield f"Whether a call is missing goes with the trait ({_p(checks.missingness)})."
    # Dosages alone do not count heterozygotes.
    if checks.hardy_weinberg > _FAULT and not is_blurred:
        amount = "few" if checks.lacks_heterozygotes else "many"
        yield (
            f"There are too {amount} heterozygotes, even allowing for structure "
            f"({_p(checks.hardy_weinberg)}), as when an assay miscalls them."
        )
    if lead.info < _POOR_INFO:
        yield f"The variant is poorly imputed (INFO {lead.info:.2f})."
    if is_blurred and not checks.conditional["additive_neg_log10_p"] > _FAULT:
        yield (
            f"The hit is one of dominance in uncertain dosages (INFO {lead.info:.2f}), which "
            "uneven imputation gives too."
        )
    if 2 * checks.support.n_against > checks.support.n_telling:
        yield (
            f"Linked variants show only {max(checks.support.share, 0):.0%} of the signal that they "
            "would if it were real."
        )
    # A hit of a mild threshold has little to lose.
    least = min(_ASSOCIATION_KEPT, checks.conditional["model_neg_log10_p"] / 2)
    if checks.association_without_one_sample < least:
        yield (
            f"The hit rests on one sample: without it, {_p(checks.association_without_one_sample)}."
        )
    elif checks.spread_ratio > _UNEQUAL_SPREAD and checks.robust_association < least:
        yield (
            "The genotypes differ in the trait's spread, and allowing for that hardly in its mean "
            f"({_p(checks.robust_association)})."
        )


def _on_dominance(
    checks: Checks, dominance: float, model: str, neighbours: str, is_blurred: bool
) -> tuple[str, list[str]]:
    if checks.is_mendelian:
        return NON_ADDITIVE, [
            "All cases, or all controls, are homozygous for one allele. Odds ratios are then "
            "infinite, so the test of dominance tells nothing."
        ]
    if math.isnan(dominance):
        return UNDETERMINED, ["Dominance cannot be tested without all three genotypes."]
    if dominance < _DOMINANCE and model == ADDITIVE:
        return ADDITIVE, [
            "Heterozygotes lie clearly between the homozygotes, without clear dominance "
            f"({_p(dominance)})."
        ]
    if dominance < _DOMINANCE:
        return UNDETERMINED, [
            f"Dominance is not clear ({_p(dominance)}), but a dominant or recessive effect cannot "
            "be ruled out."
        ]
    repeated = {
        f"given the additive effects of {neighbours}": checks.given_neighbours,
        "on normal scores": checks.on_normal_scores,
        "without the most influential sample": checks.without_one_sample,
        "with a variance for each genotype": checks.robust,
    }
    if lost := [f"{how} ({_p(value)})" for how, value in repeated.items() if value < _KEPT]:
        return UNDETERMINED, [f"Dominance ({_p(dominance)}) goes away {', and '.join(lost)}."]
    if is_blurred:
        return UNDETERMINED, [
            f"Dominance ({_p(dominance)}) is that of uncertain dosages, which can fake it."
        ]
    *kept, last = (how for how, value in repeated.items() if not math.isnan(value))
    return NON_ADDITIVE, [
        f"Dominance ({_p(dominance)}) holds {'; '.join(kept)}{'; and ' if kept else ''}{last}."
    ]
