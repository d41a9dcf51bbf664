"""The differences between the three genotypes' means, and the genetic model that they suggest."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from gdcdist._results.layout import provenance
from gdcdist._tables.contigs import Contigs
from gdcdist._typing import Array

EFFECTS = ["alt_frequency", "beta", "standard_error", "heterozygous_effect"]
JOINT_FIT = ["n", "genotypic_beta", "dominance", "dominance_standard_error"]
# Two-sided 1%: the evidence that a simpler model must face before it is given up.
_CLEAR = 2.576
# One-sided 2.5%: the evidence against both full dominance and full recessiveness.
_BETWEEN = 1.96


class Difference(NamedTuple):
    estimate: pd.Series
    standard_error: pd.Series

    @property
    def z(self) -> pd.Series:
        return self.estimate / self.standard_error


def is_by_sex(results: xr.Dataset, names: pd.Series) -> Array:
    """A TSV does not say which contigs were tested by sex, so there their names must tell."""
    record = provenance(results)
    contigs = Contigs.of(results) if "contig_id" in results.variables else Contigs([])
    by_sex = {
        contigs.standard(name)
        for part in record.get("parts", [record])
        for name in part.get("contigs_by_sex", ("X", "Z"))
    }
    return np.array([contigs.standard(name) in by_sex for name in names], bool)


def differences(fit: pd.DataFrame, by_sex: Array) -> tuple[Difference, Difference, Difference]:
    """Return the heterozygotes above the REF and the ALT homozygotes, and half of those apart."""
    slope, dominance = fit["genotypic_beta"], fit["dominance"]
    dominance_error = fit["dominance_standard_error"]
    # The additive estimate is independent of the dominance estimate, and equals
    # slope + overlap * dominance. That gives the covariance of the joint fit.
    overlap = (fit["beta"] - slope) / dominance
    # The additive fit's residual variance includes what dominance explains.
    freedom = fit["n"] - 3
    variance = (
        fit["standard_error"] ** 2 * (freedom + 1) / (freedom + (dominance / dominance_error) ** 2)
    )
    # On X the joint fit is of the diploid sex alone and beta of both, so beta cannot tell. Under
    # Hardy-Weinberg proportions the allele count has the variance 2pq, heterozygosity the slope
    # q - p on it, and what that leaves of heterozygosity the variance (2pq)^2.
    frequency = fit["alt_frequency"]
    overlap = overlap.mask(by_sex, 1 - 2 * frequency)
    variance = variance.mask(by_sex, 2 * frequency * (1 - frequency) * dominance_error**2)
    return (
        Difference(dominance + slope, (variance + ((1 - overlap) * dominance_error) ** 2) ** 0.5),
        Difference(dominance - slope, (variance + ((1 + overlap) * dominance_error) ** 2) ** 0.5),
        Difference(slope, (variance + (overlap * dominance_error) ** 2) ** 0.5),
    )


def best_models(fit: pd.DataFrame, by_sex: Array) -> Array:
    """Compare the steps from each homozygote to the heterozygote with their standard errors."""
    above_ref, above_alt, apart = (difference.z for difference in differences(fit, by_sex))
    z_dominance = fit["dominance"] / fit["dominance_standard_error"]
    misfit = np.minimum(abs(above_ref), abs(above_alt))
    is_between = (above_ref * above_alt < 0) & (misfit > _BETWEEN)
    fits_additive = abs(z_dominance) < _CLEAR
    rules = {
        "additive": is_between & (fits_additive | (misfit >= abs(z_dominance))),
        "overdominant": (above_ref > _CLEAR) & (above_alt > _CLEAR),
        "underdominant": (above_ref < -_CLEAR) & (above_alt < -_CLEAR),
        # Or equal homozygotes fit best, but one of them may yet equal the heterozygotes.
        "undetermined": fits_additive | (abs(apart) < np.minimum(misfit, abs(z_dominance))),
        "recessive": (misfit < abs(z_dominance)) & (abs(above_ref) == misfit),
        "dominant": misfit < abs(z_dominance),
    }
    return np.select(list(rules.values()), list(rules), "undetermined")
