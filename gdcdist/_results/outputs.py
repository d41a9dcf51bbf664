"""Every output of a scan, declared once, in the order of a table's columns.

Programs read tables by position, so a new output goes at the end. An output whose name ends in
neg_log10_p is a test, beside its twin that ends in p_value: summaries, plots and lead variants
show it.
"""

from enum import IntEnum
from typing import Any, NamedTuple

from gdcdist._status import Bound, Status

# The type of a genotype count: int32 for hard calls, and float64 for expected counts.
COUNT = "count"
NEG_LOG10_P = "neg_log10_p"
GENOTYPE_COUNTS = ("n_hom_ref", "n_het", "n_hom_alt")
SCORES = ("score_count", "score_het", "variance_count", "variance_het", "covariance")
GENE_COUNTS = ("n_qualifying", "n_homozygous", "n_compound", "n_ambiguous")
# The columns in which a table states its kind of scan and of trait. The prefix keeps them apart
# from columns that users add.
SCAN_COLUMN, TRAIT_TYPE_COLUMN = KIND_COLUMNS = ("gdc_scan", "gdc_trait_type")
WARNINGS_COLUMN, RESIDUALS_COLUMN = "gdc_warnings", "gdc_residuals"
# Shown beside hits, since faults of genotyping look like dominance.
QUALITY = ("hwe_p_value", "info")


class Output(NamedTuple):
    # Without the prefix variant_gdc_ or window_gdc_.
    name: str
    # What computes it. A scan has the output if it has that stage.
    stage: str
    description: str
    # After (rows, traits).
    dims: tuple[str, ...] = ()
    dtype: str = "float64"
    # Whether the scan of sets has it.
    of_sets: bool = False
    flags: type[IntEnum] | None = None
    # For a test: whether reports put it before the others.
    ranks_first: bool = False
    # And whether they show it only if it is asked for by name.
    on_request: bool = False

    @property
    def attrs(self) -> dict[str, Any]:
        """Coded variables are described as the CF conventions ask."""
        if self.flags is None:
            return {"description": self.description}
        return {
            "description": self.description,
            "flag_values": [int(flag) for flag in self.flags],
            "flag_meanings": " ".join(flag.name.lower() for flag in self.flags),
        }


_GENOTYPES = {"hom_ref": "no ALT allele", "het": "one ALT allele", "hom_alt": "no REF allele"}
_B, _MODELS = ("b",), ("models",)
_ALL = (
    Output("statistic", "statistics", "GDC statistic k", _B, of_sets=True),
    Output("p_value", "p_values", "p-value of the GDC test", _B, of_sets=True),
    Output(
        "neg_log10_p",
        "p_values",
        "-log10 of the p-value; finite where that underflows",
        _B,
        of_sets=True,
    ),
    Output(
        "status",
        "statistics",
        "0 if tested, otherwise why the p-value is NaN",
        _B,
        "int8",
        of_sets=True,
        flags=Status,
    ),
    Output("n", "statistics", "samples in the test", dtype="int32", of_sets=True),
    Output("alt_frequency", "counts", "frequency of the ALT alleles among the called samples"),
    Output("n_hom_ref", "counts", "samples with no ALT allele", dtype=COUNT),
    Output("n_het", "counts", "samples with one ALT allele", dtype=COUNT),
    Output("n_hom_alt", "counts", "samples with no REF allele", dtype=COUNT),
    Output("beta", "effects", "additive effect per ALT allele"),
    Output("standard_error", "effects", "standard error of the additive effect"),
    Output(
        "dominance",
        "effects",
        "the heterozygotes' mean minus the midpoint of the homozygotes' means",
    ),
    Output("dominance_standard_error", "effects", "standard error of the dominance deviation"),
    Output("heterozygous_effect", "effects", "h: 0 recessive, 0.5 additive, 1 dominant"),
    Output("genotypic_beta", "effects", "half the difference between the homozygotes' means"),
    Output(
        "eigenvalue",
        "statistics",
        "eigenvalues of the null distribution, largest first",
        ("b", "eigenvalues"),
    ),
    Output("bound", "bounds", "whether the p-value is exact or a bound", _B, "int8", flags=Bound),
    Output("combined_p_value", "combined", "one p-value over all b"),
    Output("combined_neg_log10_p", "combined", "-log10 of the p-value over all b"),
    Output("best_b", "combined", "the b with the smallest p-value; the largest of them in a tie"),
    Output("model_p_value", "classical", "p-value of the classical model's F test", _MODELS),
    Output("model_neg_log10_p", "classical", "-log10 of the classical model's p-value", _MODELS),
    Output(
        "model_beta", "classical", "difference between the homozygotes under the model", _MODELS
    ),
    Output("model_standard_error", "classical", "standard error of that difference", _MODELS),
    Output(
        "hwe_p_value", "hardy_weinberg", "mid-p of the exact test of Hardy-Weinberg equilibrium"
    ),
    Output("info", "imputation", "imputation quality; NaN for hard calls"),
    Output("omnibus_p_value", "omnibus", "one p-value from GDC and the genotypic test", _B),
    Output("omnibus_neg_log10_p", "omnibus", "-log10 of the omnibus p-value", _B, ranks_first=True),
    *(
        Output(f"{noun}_{name}", noun, f"{noun} among the samples with {alleles}", dtype=COUNT)
        for noun in ("cases", "events")
        for name, alleles in _GENOTYPES.items()
    ),
    Output("additive_p_value", "additive", "p-value of the additive effect"),
    Output("dominance_p_value", "effects", "p-value of dominance, whatever the additive effect"),
    Output("score_count", "covariance", "score of the ALT count"),
    Output("score_het", "covariance", "score of the heterozygote indicator"),
    Output("variance_count", "covariance", "variance of the score of the ALT count"),
    Output("variance_het", "covariance", "variance of the score of the heterozygote indicator"),
    Output("covariance", "covariance", "covariance of the two scores"),
    Output("additive_neg_log10_p", "additive", "-log10 of the additive p-value", on_request=True),
    Output("dominance_neg_log10_p", "effects", "-log10 of dominance's p-value", on_request=True),
    Output("n_cohorts", "meta", "cohorts in the test", dtype="int32"),
    Output(
        "direction", "meta", "each cohort's sign of beta, or ? if it is left out", dtype="object"
    ),
    Output("heterogeneity_p_value", "meta", "p-value of a difference between the cohorts' effects"),
    Output("n_qualifying", "genes", "the gene's qualifying alleles", dtype="int32"),
    Output("n_homozygous", "genes", "samples that are homozygous for one of them", dtype="int32"),
    Output("n_compound", "genes", "samples with different ones on the two copies", dtype="int32"),
    Output("n_ambiguous", "genes", "samples with several, of unknown phase", dtype="int32"),
)
OUTPUTS = {output.name: output for output in _ALL}


def column_order() -> list[str]:
    """Return what follows trait and b in a table: the outputs, and some columns that are none."""
    names = list(OUTPUTS)
    # They were the last columns when they were added, so all later outputs follow them.
    at = names.index("events_hom_alt") + 1
    names.insert(names.index("heterogeneity_p_value") + 1, RESIDUALS_COLUMN)
    return [*names[:at], "n_variants", *KIND_COLUMNS, WARNINGS_COLUMN, *names[at:]]
