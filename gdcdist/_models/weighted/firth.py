"""Log odds ratios and log hazard ratios, by Firth's penalised likelihood.

The penalty, half the log determinant of the information, keeps an estimate finite where a genotype
has no cases. As in regenie's approximate Firth test, the covariates at first keep the effects that
they have under the null, so that the fit is a tilt of the binned samples. Only strong hits are
fitted with the covariates and all.

Manual: docs/saddle-point.md, "Effects".
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from gdcdist._models.effects import JOINT_EFFECTS, model_term
from gdcdist._models.weighted.bins import Sites
from gdcdist._models.weighted.coordinates import Coordinates
from gdcdist._models.weighted.saddle import find_tilts
from gdcdist._models.weighted.tails import Test
from gdcdist._typing import Floats

# The covariates are fitted anew for a hit with this chi-square that explains this share of the
# variance. With less, they would move the effect by well under a hundredth of it.
HIT_CHI_SQUARE, REFITTED_SHARE = 15.1, 0.002


class Effect(NamedTuple):
    # The test whose p-value decides whether it is worth the fit.
    test: Test
    # Rows that make the model's terms of the two features.
    terms: Floats
    # Where `Scores.refined` has each term's estimate, and the last one's standard error.
    keys: Sequence[Hashable]


def effects_of(models: Sequence[float | None]) -> list[Effect]:
    return [
        Effect(("model", 0.5), np.eye(2)[:1], ("beta", "standard_error")),
        Effect(("model", None), np.eye(2), JOINT_EFFECTS),
        *(
            Effect(("model", h), model_term(h)[None], [("beta", h), ("standard_error", h)])
            for h in models
            if h is not None
        ),
    ]


def estimate(terms: Floats, sites: Sites, coordinates: Coordinates) -> Floats:
    """Return rows of the effects, the last one's standard error, and the chi-square of all."""
    scores, scales = coordinates.scores, np.sqrt(sites.total_weight)
    if len(terms) == 2:
        tilts = find_tilts(sites, scores, firth=True)
        slopes = np.einsum("is,sij->js", [tilts.first, tilts.second], coordinates.whitening)
        errors = np.sqrt(tilts.second_variance) * coordinates.whitening[:, 1, 1]
    else:
        axes = terms[0] @ coordinates.roots
        lengths = np.linalg.norm(axes, axis=1)
        axes, scales = axes / lengths[:, None], scales * lengths
        tilts = find_tilts(sites, (axes * scores).sum(axis=1), axes, firth=True)
        slopes, errors = tilts.first[None], np.sqrt(tilts.first_variance)
    return np.column_stack([*(slopes / scales), errors / scales, 2 * tilts.rate])
