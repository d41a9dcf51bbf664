"""Saddle-point p-values."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from gdcdist import pvalues
from gdcdist._models.weighted.cells import Site
from gdcdist._models.weighted.saddle import Tilt, find_tilt
from gdcdist._typing import Floats

# A side whose rate is this much above another's adds nothing to it.
_NEGLIGIBLE = 30.0
_LN10 = math.log(10)


def gdc_strengths(sites: Sequence[Site], scores: Floats, maps: Floats) -> Floats:
    """Return -log10 p of the tests whose statistic is the squared length of map @ score.

    Scores are on (sites, 2), with variance one, and maps on (sites, features, 2).
    """
    forms = maps.swapaxes(1, 2) @ maps
    eigenvalues, axes = np.linalg.eigh(forms)
    pulls = np.einsum("sij,sj->si", forms, scores)
    squares, lengths = np.einsum("si,si->s", pulls, scores), np.linalg.norm(pulls, axis=1)
    ratios = np.where(eigenvalues[:, 0] > 1e-14 * eigenvalues[:, 1], eigenvalues[:, 0], 0)
    ratios /= eigenvalues[:, 1]
    cases = (
        axes[..., 1],
        np.sqrt(squares / eigenvalues[:, 1]),
        pulls / lengths[:, None],
        squares / lengths,
    )
    tilts = np.array(list(map(_three_tilts, sites, *(own.tolist() for own in cases))))
    z = _normal_deviates(Tilt(*np.moveaxis(tilts, 2, 0)))
    spectra = np.column_stack([np.ones(len(z)), ratios])[:, None]
    sides = pvalues.neg_log10_p(z[:, 1:] ** 2, spectra, 10, method="asymptotic")
    log_p = np.logaddexp.reduce(-_LN10 * sides, axis=1) - math.log(2)
    # The statistic is as large all over the half-plane beyond the observed score, so p is no less
    # than the chance of that. It decides where the main axis alone can hardly reach the statistic.
    return np.asarray(np.maximum(-np.maximum(log_p, log_ndtr(-z[:, 0])) / _LN10, 0))


def genotypic_strengths(sites: Sequence[Site], scores: Floats) -> Floats:
    pairs = zip(sites, map(tuple, scores.tolist()), strict=True)
    rates = [find_tilt(site, (1.0, 0.0), own, math.inf, False).rate for site, own in pairs]
    return np.maximum(np.array(rates) / _LN10, 0)


def _three_tilts(
    site: Site, axis: list[float], root: float, normal: list[float], distance: float
) -> list[Tilt]:
    """To the half-plane beyond the observed score, and to both ends of the main axis."""
    beyond = find_tilt(site, (normal[0], normal[1]), (distance, math.nan), math.inf, False)
    ends = [(sign * axis[0], sign * axis[1]) for sign in (1, -1)]
    return [beyond] + [
        beyond
        if math.dist(end, normal) < 1e-9 and abs(root - distance) < 1e-9
        else find_tilt(site, end, (root, math.nan), beyond.rate + _NEGLIGIBLE, False)
        for end in ends
    ]


def _normal_deviates(tilts: Tilt) -> Floats:
    """Barndorff-Nielsen's z, raised where needed so that its tail is at most exp(-I)."""
    rate = np.maximum(tilts.rate, 1e-12)
    v, u = np.sqrt(2 * rate), np.maximum(tilts.first, 0) * np.sqrt(tilts.determinant)
    with np.errstate(divide="ignore"):
        z = v + np.log(np.where(tilts.is_found, u, 0) / v) / v
    return np.asarray(np.maximum(np.maximum(z, -ndtri_exp(-rate)), 0))
