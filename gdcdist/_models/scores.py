"""What any model makes of the sums, and from which its tests follow."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gdcdist._typing import Array, Arrays, Floats


@dataclass(frozen=True)
class Scores:
    """Sites against one group of traits. U is the unweighted features, r a trait's residual."""

    rows: Array
    traits: Array
    n_samples: Array
    n_covariates: Array
    n_called: Floats
    call_rate: Floats
    totals: Floats  # (sites, features): sums over the called samples
    variance: Floats  # (sites, features): sums of squares about the mean; 0 if constant
    gram: Floats  # (sites, features, features): U'U without the covariates, which is n K
    score: Floats  # (sites, traits, features): U'r, with r of length one
    length: Floats  # (sites, traits): the length of r in the trait's units
    status: Array  # (sites, traits)
    # On (sites, 3): n_called and the first two totals among the diploid samples. None if all are
    # diploid, and NaN if that is not known.
    diploid: Floats | None = None

    @classmethod
    def untested(cls, rows: Array, traits: Array, n_features: int, status: Array) -> "Scores":
        """For traits that have no fit, and so no samples."""
        shape = (len(rows), len(traits))
        counts, features = np.zeros(len(rows), int), np.zeros((len(rows), n_features))
        gram, score = np.zeros((*features.shape, n_features)), np.zeros((*shape, n_features))
        by_site = counts, counts, counts * 1.0, counts * 1.0, features, features, gram
        return cls(rows, traits, *by_site, score, np.ones(shape), np.tile(status, (len(rows), 1)))


def site_weights(bs: Sequence[float], n_features: int) -> Floats:
    """Return the squared weights of a site's features, on (b, features)."""
    pair = np.array([[b / 2, (4 - b) / 2] for b in bs])
    return pair if n_features == 2 else np.tile(pair / 2, n_features // 2)


def pool_alt_alleles(scores: Scores) -> Scores:
    if scores.gram.shape[1] == 2:
        return scores
    # The pooled ALT count is 2 minus the REF count, whose features come first.
    sign = np.array([-1.0, 1.0])
    totals = scores.totals[:, :2] * sign
    totals[:, 0] += 2 * scores.n_called
    return replace(
        scores,
        totals=totals,
        variance=scores.variance[:, :2],
        gram=scores.gram[:, :2, :2] * np.outer(sign, sign),
        score=scores.score[..., :2] * sign,
    )


def assemble(block: Sequence[Scores], compute: Callable[[Scores], Arrays]) -> Arrays:
    """Lay what is computed from the scores into arrays on (sites, traits, ...), zero-padded."""
    parts = [compute(scores) for scores in block]
    n_sites = max(scores.rows.max() for scores in block) + 1
    n_traits = max(scores.traits.max() for scores in block) + 1
    arrays = {}
    for name, first in parts[0].items():
        further = map(max, zip(*(part[name].shape[2:] for part in parts), strict=True))
        values = arrays[name] = np.zeros((n_sites, n_traits, *further), first.dtype)
        if len(parts) == 1:
            values[:] = first
            continue
        for scores, part in zip(block, parts, strict=True):
            where: Any = (
                scores.rows[:, None],
                scores.traits,
                *map(slice, part[name].shape[2:]),
            )
            values[where] = part[name]
    return arrays
