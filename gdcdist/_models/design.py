"""The sample side of a scan, before any model is fitted to it: the traits y and covariates Z.

A trait's tests use the n samples that have it and all covariates. They need n >= q + 4, which
leaves the error one degree of freedom after the intercept and both features (the paper's
Theorem 5.4), and a trait that Z does not explain wholly.

Manual: docs/method.md, "Kinds of genotype".
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gdcdist._digest import digest
from gdcdist._errors import InputError
from gdcdist._models.basis import COLLINEAR
from gdcdist._models.scores import MIN_DEGREES_OF_FREEDOM
from gdcdist._status import Status
from gdcdist._typing import Array, Floats

# The names of covariates that are the features of variants to condition on start with this.
CONDITION = "variant "


class UntestableTraitError(InputError):
    """A model cannot be fitted to these traits of the design."""

    def __init__(
        self, message: str, traits: Any = (), status: Status = Status.TOO_FEW_SAMPLES
    ) -> None:
        super().__init__(message)
        self.traits, self.status = traits, status


@dataclass(frozen=True)
class Design:
    """What the user gave, with samples first and NaN for missing values."""

    traits: Floats
    trait_names: Sequence[str]
    covariates: Floats
    covariate_names: Sequence[str]
    # On (predicted contigs, samples, traits), in standard deviations of the trait's residual.
    predictions: Floats | None = None
    # The ascending numbers of those contigs.
    predicted_contigs: Array | None = None
    # If the traits are times: whether each ended in the event.
    events: Array | None = None

    def with_covariates(self, values: Floats, names: Sequence[str]) -> "Design":
        covariates = np.column_stack([self.covariates, values])
        return replace(self, covariates=covariates, covariate_names=[*self.covariate_names, *names])

    def of_traits(self, traits: Array) -> "Design":
        if np.array_equal(traits, np.arange(len(self.trait_names))):
            return self
        return replace(
            self,
            traits=self.traits[:, traits],
            trait_names=[self.trait_names[trait] for trait in traits],
            predictions=None if self.predictions is None else self.predictions[..., traits],
            events=None if self.events is None else self.events[:, traits],
        )

    def of_samples(self, samples: Array) -> "Design":
        """A sample numbered -1 has no values. This is not for designs with predictions."""
        is_known = samples[:, None] >= 0
        return replace(
            self,
            traits=np.where(is_known, self.traits[samples], np.nan),
            covariates=np.where(is_known, self.covariates[samples], np.nan),
            events=None if self.events is None else self.events[samples],
        )

    def digest(self) -> str:
        # Transposed, because traits and covariates lie in memory one after another.
        parts = (v if isinstance(v, np.ndarray) else repr(v) for v in vars(self).values())
        return digest(*(v.T if isinstance(v, np.ndarray) and v.ndim == 2 else v for v in parts))


def usable_samples(design: Design) -> Array:
    """Return, on (samples, traits), which samples each trait's tests use."""
    usable = ~np.isnan(design.traits) & ~np.isnan(design.covariates).any(axis=1, keepdims=True)
    if design.predictions is not None:
        usable &= ~np.isnan(design.predictions).any(axis=0)
    return np.asarray(usable)


def traits_by_samples(usable: Array) -> list[list[int]]:
    """Group the traits that use the same samples."""
    by_pattern: dict[bytes, list[int]] = {}
    for trait, pattern in enumerate(np.packbits(usable.T, axis=1)):
        by_pattern.setdefault(pattern.tobytes(), []).append(trait)
    return list(by_pattern.values())


def check_size(design: Design, traits: Any, n_samples: int, rank: int) -> None:
    if n_samples < rank + MIN_DEGREES_OF_FREEDOM:
        raise UntestableTraitError(
            f"Too few samples for the trait {design.trait_names[traits[0]]!r}: {n_samples} have it "
            f"and all covariates, and at least {rank + MIN_DEGREES_OF_FREEDOM} are needed.",
            traits,
        )


def check_left(design: Design, traits: Any, n_samples: int, spread: Floats, left: Floats) -> None:
    """Refuse traits without spread, or of which the covariates leave no share."""
    for index in np.flatnonzero(left <= COLLINEAR):
        cause = "is constant" if spread[index] == 0 else "is fully explained by the covariates"
        raise UntestableTraitError(
            f"The trait {design.trait_names[traits[index]]!r} {cause} among its "
            f"{n_samples:,} samples, so nothing is left to test.",
            traits[index],
            Status.CONSTANT_TRAIT,
        )


def without_levels(names: Iterable[str]) -> list[str]:
    """A category's columns are named after its levels, which may be a few samples' values."""
    return list(dict.fromkeys(name.partition("=")[0] for name in names))
