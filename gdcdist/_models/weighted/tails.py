"""Saddle-point p-values.

A score in one direction, with the rate I and the tilt t, is as extreme as the normal deviate of
Barndorff-Nielsen (regenie's overview, "Saddle point approximation"):

    z = v + log(u / v) / v,    v = sqrt(2 I),    u = t sqrt(det K'' / Σw).

GDC finds z at both ends of its main axis, and with X1 and X2 chi-squares of one degree of freedom,

    p = the mean over both ends of P(X1 + X2 l2 / l1 >= z^2).

A classical model is the case l2 = 0. The genotypic test has p = exp(-I), with I the rate in both
features. Those two steps are ours.

Dominance is tested whatever the additive effect. For a quantity, that moves only the first
coordinate. For a disease it also bends the second, so the tail is that of the second given the
first, as in boot::saddle: I and det K'' are those of both features, less or over those of x alone.

Manual: docs/saddle-point.md, "P-values".
"""

import math

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from gdcdist import pvalues
from gdcdist._models.effects import model_term
from gdcdist._models.gdc import feature_weights
from gdcdist._models.weighted.bins import Sites
from gdcdist._models.weighted.coordinates import Coordinates
from gdcdist._models.weighted.cumulants import BERNOULLI, POISSON
from gdcdist._models.weighted.saddle import Tilts, find_tilts
from gdcdist._typing import Floats

# ("b", b) for GDC, and ("model", h) for a classical model, with None for the genotypic test.
Test = tuple[str, float | None]
ADDITIVE, GENOTYPIC, DOMINANCE = ("model", 0.5), ("model", None), ("dominance", None)
# A side whose rate is this much above another's adds nothing to it.
_NEGLIGIBLE = 30.0
_LN10 = math.log(10)


def statistic_maps(test: Test, roots: Floats) -> Floats:
    """Return the matrices M for which the test's statistic is |M score|^2."""
    kind, value = test
    if test == DOMINANCE:
        return np.tile([[0.0, 1.0]], (len(roots), 1, 1))
    if value is None:
        # With two genotypes, the genotypic test is that of the one coordinate that varies.
        return np.where(roots.any(axis=1, keepdims=True), np.eye(2), 0)
    if kind == "b":
        return np.asarray(np.sqrt(feature_weights([value], 2).T) * roots)
    return model_term(value)[None] @ roots


def neg_log10_p(
    test: Test, sites: Sites, coordinates: Coordinates, exposures: Floats, excess: Floats
) -> Floats:
    """Two factors on each site's variance are not in its bins.

    The exposure e acts as if there were e times the samples, which gives the rate e I(S / e). The
    excess is near 1, and divides the rate.
    """
    maps, scores = statistic_maps(test, coordinates.roots), coordinates.scores / exposures[:, None]
    found, is_pair = np.empty(len(scores)), coordinates.has_both & (test == GENOTYPIC)
    factors = exposures / excess
    if test == DOMINANCE and sites.kind in (BERNOULLI, POISSON):
        return conditional_tails(sites, scores, factors)
    found[is_pair] = factors[is_pair] * genotypic_tails(sites.take(is_pair), scores[is_pair])
    if (others := ~is_pair).any():
        cases = (values[others] for values in (scores, maps, factors))
        found[others] = gdc_tails(sites.take(others), *cases)
    return found


def gdc_tails(sites: Sites, scores: Floats, maps: Floats, factors: Floats) -> Floats:
    """Return -log10 p of the tests whose statistic is the squared length of map @ score.

    Scores are on (sites, 2), with variance one, and maps on (sites, features, 2). The
    factors multiply the rates.
    """
    forms = maps.swapaxes(1, 2) @ maps
    eigenvalues, axes = np.linalg.eigh(forms)
    normals = np.einsum("sij,sj->si", forms, scores)
    squares, lengths = np.einsum("si,si->s", normals, scores), np.linalg.norm(normals, axis=1)
    ratios = np.where(eigenvalues[:, 0] > 1e-14 * eigenvalues[:, 1], eigenvalues[:, 0], 0)
    ratios /= eigenvalues[:, 1]
    normals, distances = normals / lengths[:, None], squares / lengths
    beyond, roots = find_tilts(sites, distances, normals), np.sqrt(squares / eigenvalues[:, 1])
    z = np.tile(normal_deviates(beyond, factors)[:, None], 3)
    for column, ends in enumerate((axes[..., 1], -axes[..., 1]), 1):
        at = (np.linalg.norm(ends - normals, axis=1) >= 1e-9) | (abs(roots - distances) >= 1e-9)
        tilts = find_tilts(sites.take(at), roots[at], ends[at], beyond.rate[at] + _NEGLIGIBLE)
        z[at, column] = normal_deviates(tilts, factors[at])
    spectra = np.column_stack([np.ones(len(z)), ratios])[:, None]
    sides = pvalues.neg_log10_p(z[:, 1:] ** 2, spectra, 10, method="asymptotic")
    log_p = np.logaddexp.reduce(-_LN10 * sides, axis=1) - math.log(2)
    # The statistic is as large all over the half-plane beyond the observed score, so p is no less
    # than the chance of that. It decides where the main axis alone can hardly reach the statistic.
    return np.asarray(np.maximum(-np.maximum(log_p, log_ndtr(-z[:, 0])) / _LN10, 0))


def conditional_tails(sites: Sites, scores: Floats, factors: Floats) -> Floats:
    """Return -log10 of twice the tail of the second coordinate, given the first."""
    one, both = find_tilts(sites, scores * [1, math.nan]), find_tilts(sites, scores)
    rate = np.maximum(both.rate - one.rate, 0)
    given = both._replace(
        rate=rate, first=abs(both.second), determinant=both.determinant / one.determinant
    )
    # Near the centre the correction is a ratio of rounding errors, and is not needed.
    z = np.where(rate > 0.1, normal_deviates(given, factors), np.sqrt(2 * rate * factors))
    return np.asarray(np.maximum(-(log_ndtr(-z) + math.log(2)) / _LN10, 0))


def genotypic_tails(sites: Sites, scores: Floats) -> Floats:
    return np.asarray(np.maximum(find_tilts(sites, scores).rate / _LN10, 0))


def normal_deviates(tilts: Tilts, factors: Floats) -> Floats:
    """Barndorff-Nielsen's z, raised where needed so that its tail is at most exp(-I).

    That is also the tail where the search gave up, at the rate that it had reached.
    """
    rate = np.maximum(factors * tilts.rate, 1e-12)
    v, u = np.sqrt(2 * rate), np.maximum(tilts.first, 0) * np.sqrt(factors * tilts.determinant)
    with np.errstate(divide="ignore"):
        z = v + np.log(np.where(tilts.is_found > 0, u, 0) / v) / v
    return np.asarray(np.maximum(np.maximum(z, -ndtri_exp(-rate)), 0))
