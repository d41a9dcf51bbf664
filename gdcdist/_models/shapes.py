"""Signs that a trait's errors are not Gaussian and alike, which the paper's Theorem 5.4 assumes.

Of n residuals r, the skewness is sqrt(n) Σr^3 / (Σr^2)^1.5 and the excess kurtosis is
n Σr^4 / (Σr^2)^2 - 3. Under Gaussian errors their standard errors are sqrt(6/n) and sqrt(24/n).
Unequal spread shows in the regression of |r| on the covariates. A warning needs a value that is
both large enough to do harm and far beyond chance.

Manual: docs/method.md, "Assumptions".
"""

from collections.abc import Iterable, Mapping

import numpy as np

from gdcdist._errors import preview, warn_of_validity
from gdcdist._models.design import Design, usable_samples
from gdcdist._models.model import Tests
from gdcdist._typing import Array, Floats

_STRONG_SKEW = 1.0
# The genotypic test can rest on five samples, so much less harms it.
_VISIBLE_SKEW, _VISIBLE_KURTOSIS = 0.25, 0.5
# Variants of a group whose spread is this much wider reach 1e-4 seven times too often.
_WIDER = 1.15
# So few samples can have alleles of their own, however large the cohort.
_SMALL_GROUP = 50
# What a warning may advise: an option, its value, and the words for that.
REMEDIES = {
    "saddlepoint": ("method", "saddlepoint", "method='saddlepoint' (--method saddlepoint)"),
    "inverse_normal": ("inverse_normal", True, "inverse_normal=True (--inverse-normal)"),
    "binary": ("trait_type", "binary", "trait_type='binary' (--trait-type binary)"),
    "unequal_variance": ("unequal_variance", True, "unequal_variance=True (--unequal-variance)"),
    "min_allele_count": ("min_allele_count", 1, "min_allele_count (--min-allele-count)"),
}
_RARE = "The test assumes Gaussian errors, so p-values of rare variants can be far too small"


def warn_of_shapes(
    design: Design, residuals: Iterable[Floats], tests: Tests, remedies: Mapping[str, str]
) -> None:
    values = np.where(usable_samples(design), design.traits, np.nan).T
    present = ~np.isnan(values)
    counts = present.sum(axis=1)
    low, high = np.fmin.reduce(values, axis=1)[:, None], np.fmax.reduce(values, axis=1)[:, None]
    is_binary = ~((values > low) & (values < high)).any(axis=1)
    scaled = np.where(present, values - low, 0) / (high - low)
    scaled -= present * (scaled.sum(axis=1) / counts)[:, None]
    squares = scaled * scaled
    skew = np.einsum("ij,ij->i", squares, scaled) * np.sqrt(counts) / squares.sum(axis=1) ** 1.5
    # The second term is six standard errors, which keeps small Gaussian samples quiet.
    is_skewed = abs(skew) > np.maximum(_STRONG_SKEW, 6 * np.sqrt(6 / counts))
    is_coded = ((values == 0) | (values == 1) | (values == 2) | ~present).all(axis=1)
    is_unfit = np.zeros_like(is_binary)
    if tests.min_genotype_count is not None:
        is_unfit[:] = list(map(_is_visibly_not_gaussian, residuals, counts))
    for_skew = [remedies.get("saddlepoint"), remedies.get("inverse_normal")]
    for_rare, for_cases = [remedies.get("min_allele_count")], [remedies.get("binary")]
    coded = (
        "holds only 0, 1 and 2, and is tested as a quantity. That is wrong if it is PLINK's "
        "case/control coding, where 0 means missing"
    )
    unfit = (
        "is not Gaussian: its residuals are skewed or have heavy tails. The omnibus test then "
        "gives false hits wherever homozygotes are few"
    )
    _warn(design, is_coded & ~is_binary, coded, for_cases)
    _warn(design, is_binary, f"has only two values. {_RARE}", for_cases + for_rare)
    is_skewed &= ~is_unfit & ~is_binary
    _warn(design, is_skewed, f"is strongly skewed. {_RARE}", for_skew + for_rare)
    _warn(design, is_unfit & ~is_binary, unfit, for_skew)


def warn_of_spread(design: Design, is_uneven: Array, remedies: Mapping[str, str]) -> None:
    for trait in np.flatnonzero(is_uneven):
        # The spread of a trait with two values follows its mean, and that has a warning already.
        values = design.traits[:, trait]
        is_uneven[trait] = len(np.unique(values[~np.isnan(values)])) > 2
    problem = (
        "has a spread that depends on the covariates, so alleles that are commoner where it is "
        "wide get too small a p"
    )
    _warn(design, is_uneven, problem, [remedies.get("unequal_variance")])


def _warn(design: Design, is_flagged: Array, problem: str, remedies: list[str | None]) -> None:
    if traits := np.array(design.trait_names)[is_flagged].tolist():
        advice = f" Use {' or '.join(filter(None, remedies))}." if any(remedies) else ""
        first = next((name for name, (*_, words) in REMEDIES.items() if words in remedies), "")
        warn_of_validity(f"The trait {preview(traits)} {problem}.{advice}", traits, first)


def _is_visibly_not_gaussian(residuals: Floats, n: int) -> bool:
    """Zeros may stand for samples that the trait lacks."""
    squares = residuals * residuals
    skew = np.sqrt(n) * (squares @ residuals) / squares.sum() ** 1.5
    kurtosis = n * (squares @ squares) / squares.sum() ** 2 - 3
    is_skewed = abs(skew) > max(_VISIBLE_SKEW, 6 * np.sqrt(6 / n))
    return bool(is_skewed or kurtosis > max(_VISIBLE_KURTOSIS, 8 * np.sqrt(24 / n)))


def is_spread_uneven(residuals: Floats, basis: Floats) -> bool:
    """The basis is orthonormal, and orthogonal to the intercept."""
    sizes, q = abs(residuals), basis.shape[1]
    slopes = basis.T @ sizes
    # A chi-square with q degrees of freedom passes this about once in a million times.
    if not slopes @ slopes > sizes.var() * (q + 7 * np.sqrt(q) + 15):
        return False
    widest = np.quantile(basis @ slopes, 1 - min(0.01, _SMALL_GROUP / len(sizes)))
    return bool(widest > (_WIDER - 1) * sizes.mean())
