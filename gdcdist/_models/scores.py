"""What any model makes of the sums, and from which its tests follow."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gdcdist._status import Status
from gdcdist._typing import Array, Arrays, Floats

# What the covariates leave of a feature is a difference of sums that are good to about 1e-15.
# Below this share of the feature's variance, fewer than six digits of it would be right.
EXPLAINED = 1e-9
# Left by the covariates: two for the features and one for the error.
MIN_DEGREES_OF_FREEDOM = 3
_CONSTANT = 1e-11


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
    # If the model fixes the variance, r is scaled by the length that it is expected to have, the
    # samples have weights of mean one, and ``length`` is on the scale of the linear predictor.
    has_fixed_variance: bool = False
    # Like ``diploid``, among a trait's cases or events.
    cases: Floats | None = None
    # (sites, features, basis): the centred features on an orthonormal basis of the covariates.
    on_basis: Floats | None = None
    # If ``gram`` allows for related samples: what it would be if they were not.
    plain_gram: Floats | None = None
    # On (sites, traits): what a second look found, and NaN where there was none.
    refined: Mapping[Hashable, Floats] = field(default_factory=dict)

    def refine(self, key: Hashable, values: Floats) -> Floats:
        better = self.refined.get(key, np.nan)
        return np.where(np.isnan(better), values, better)

    @classmethod
    def untested(cls, rows: Array, traits: Array, n_features: int, status: Array) -> "Scores":
        """For traits that have no fit, and so no samples."""
        shape = (len(rows), len(traits))
        counts, features = np.zeros(len(rows), int), np.zeros((len(rows), n_features))
        gram, score = np.zeros((*features.shape, n_features)), np.zeros((*shape, n_features))
        by_site = counts, counts, counts * 1.0, counts * 1.0, features, features, gram
        return cls(rows, traits, *by_site, score, np.ones(shape), np.tile(status, (len(rows), 1)))


def centred_gram(raw: Floats, summed: Floats) -> tuple[Floats, Floats]:
    """Return U'U about the called samples' mean, and its diagonal without rounding errors.

    ``summed`` is the Gram matrix from which ``raw`` was got by subtraction, or ``raw`` itself.
    """
    totals, divisor = raw[:, 0, 1:], np.maximum(raw[:, :1, :1], 1)
    # In this order, hard calls stay exact integers until the division.
    gram = (divisor * raw[:, 1:, 1:] - totals[:, :, None] * totals[:, None, :]) / divisor
    variance, squares = (own.diagonal(axis1=1, axis2=2) for own in (gram, summed[:, 1:, 1:]))
    return gram, np.where((variance > _CONSTANT * squares) & (divisor[:, 0] > 1), variance, 0)


def without_explained(scores: Scores) -> Scores:
    """Clear the features that the covariates explain, and say which sites have no test."""
    variance, status = scores.variance, scores.status.copy()
    kept = (variance > 0) & (scores.gram.diagonal(axis1=1, axis2=2) > EXPLAINED * variance)
    freedom = scores.n_samples - scores.n_covariates - 1
    status[~kept.any(axis=1)] = Status.EXPLAINED_BY_COVARIATES
    status[freedom < MIN_DEGREES_OF_FREEDOM] = Status.TOO_FEW_SAMPLES
    status[~variance.any(axis=1)] = Status.MONOMORPHIC
    status[scores.n_called == 0] = Status.ALL_MISSING
    gram = scores.gram * (kept[:, :, None] & kept[:, None, :])
    return replace(scores, gram=gram, score=scores.score * kept[:, None, :], status=status)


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


def two_allele_form(scores: Scores) -> tuple[Scores, Array]:
    """Return one allele's scores, and whether they are all that the site has to tell.

    Of two observed alleles either will do. Of more it is REF, which pools the others.
    """
    spread = scores.variance[:, ::2] + scores.variance[:, 1::2]
    is_whole = np.count_nonzero(spread, axis=1) <= 2
    if spread.shape[1] == 1:
        return scores, is_whole
    pair = 2 * (spread.argmax(axis=1) * is_whole)[:, None] + np.arange(2)
    sites = np.arange(len(pair))[:, None]
    own = replace(
        scores,
        totals=scores.totals[sites, pair],
        variance=scores.variance[sites, pair],
        gram=scores.gram[sites[:, None], pair[:, :, None], pair[:, None, :]],
        score=np.take_along_axis(scores.score, pair[:, None], axis=2),
    )
    return own, is_whole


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
