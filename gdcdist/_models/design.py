"""The sample side of a scan, before any model is fitted to it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gdcdist._digest import digest
from gdcdist._typing import Array, Floats


@dataclass(frozen=True)
class Design:
    """What the user gave, with samples first and NaN for missing values."""

    traits: Floats
    trait_names: Sequence[str]
    covariates: Floats
    covariate_names: Sequence[str]
    # Features of the variants to condition on. Missing ones take the mean of each trait's samples.
    conditions: Floats | None = None
    # On (contigs, samples, traits), in standard deviations of the trait's residual.
    predictions: Floats | None = None

    def digest(self) -> str:
        # Transposed, because traits and covariates lie in memory one after another.
        parts = (v if isinstance(v, np.ndarray) else repr(v) for v in vars(self).values())
        return digest(*(v.T if isinstance(v, np.ndarray) and v.ndim == 2 else v for v in parts))


def usable_samples(design: Design) -> Array:
    """Return, on (samples, traits), which samples each trait's tests use."""
    usable = ~np.isnan(design.traits) & ~np.isnan(design.covariates).any(axis=1, keepdims=True)
    if design.predictions is not None:
        # A contig without any prediction is refused earlier, if it has variants.
        absent = np.isnan(design.predictions)
        usable &= ~(absent & ~absent.all(axis=1, keepdims=True)).any(axis=0)
    return np.asarray(usable)
