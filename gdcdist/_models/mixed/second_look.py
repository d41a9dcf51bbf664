"""The saddle point and Firth's effects for related samples.

The saddle point takes the residuals to be independent, with the covariance V'WV, where the score's
is U'PU. So the score is first rescaled from the one to the other, as in SAIGE. Let f(S) be the
saddle point's -log10 p, and rho the factor by which rescaling raises both features' chi-square:

    -log10 p = min( f(rescaled S),  max(rho, 1) (f(S) + 0.1) ).

A Gaussian score's -log10 p is concave in its chi-square, which gives the second term. It takes over
where rescaling carries a score to or past the edge of its range, which would give p = 0.

An effect fitted with the random effects held fixed is about (V'WV)^-1 S, where (U'PU)^-1 S is
wanted, so it is multiplied by (U'PU)^-1 V'WV.

Manual: docs/mixed-model.md, "The saddle point for relatives".
"""

import numpy as np

from gdcdist._models.model import ReadAgain, Tests
from gdcdist._models.weighted import tails
from gdcdist._models.weighted.bins import Sites
from gdcdist._models.weighted.coordinates import Coordinates
from gdcdist._models.weighted.projection import WeightedScores
from gdcdist._models.weighted.second_look import SecondLook
from gdcdist._typing import Array, Floats

# In -log10 p, for the saddle point's error, so that the bound binds only near the edge.
_SLACK = 0.1


class RelatedSecondLook(SecondLook):
    def __init__(self, scores: WeightedScores, tests: Tests) -> None:
        super().__init__(scores, tests)
        has_both = self.coordinates.has_both
        self._rescaled = Coordinates.of(
            scores, scores.information, self.sites, has_both, self._with_factor
        )

    def neg_log10_p(
        self, test: tails.Test, sites: Sites, chosen: Array, *factors: Floats
    ) -> Floats:
        rescaled, unscaled = self._rescaled.take(chosen), self.coordinates.take(chosen)
        rho = np.square(rescaled.scores).sum(axis=1) / np.square(unscaled.scores).sum(axis=1)
        bound = np.maximum(rho, 1) * (tails.neg_log10_p(test, sites, unscaled, *factors) + _SLACK)
        return np.asarray(np.minimum(tails.neg_log10_p(test, sites, rescaled, *factors), bound))

    def correct_effects(
        self, terms: Floats, chosen: Array, estimates: Floats, read: ReadAgain
    ) -> None:
        roots = (terms @ both.roots[chosen] for both in (self._rescaled, self.coordinates))
        related, independent = (root @ root.swapaxes(1, 2) for root in roots)
        inverse = np.linalg.inv(related)
        estimates[:, :-2] = (inverse @ independent @ estimates[:, :-2, None])[..., 0]
        estimates[:, -2] *= np.sqrt(inverse[:, -1, -1] / np.linalg.inv(independent)[:, -1, -1])
