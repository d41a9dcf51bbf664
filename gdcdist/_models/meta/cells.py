"""The saddle point of a meta-analysis, from genotype counts, as SPAtest has it for one feature.

Each genotype of each cohort is a cell of like samples, which takes the place of a scan's bins. With
M the covariance of the three genotypes' scores, which follows from C_c, a disease's cell of n_g
samples has the weight

    W_g = M_gg / (1 - n_g / n),

and a quantity's has n_g INFO residuals of its cohort's shape, since expected counts spread the few
real carriers over many samples. The features are centred in the cohort,
and mapped so that the cells have the covariance C_c. The rules for W_g and the risk are ours.

Manual: docs/meta-analysis.md, "The saddle point".
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gdcdist._models.effects import DOMINANCE_P
from gdcdist._models.meta import CohortScores, Roots, divided
from gdcdist._models.model import Tests
from gdcdist._models.scores import Scores
from gdcdist._models.weighted import tails
from gdcdist._models.weighted.bins import Sites
from gdcdist._models.weighted.coordinates import Coordinates
from gdcdist._models.weighted.cumulants import BERNOULLI, TABLES
from gdcdist._models.weighted.second_look import needed_looks
from gdcdist._typing import Array, Floats

# x and h of the three genotypes, and the genotypes' scores in terms of those of x and h.
_FEATURES = np.array([[0.0, 1, 2], [0, 1, 0]])
_INDICATORS = np.array([[-0.5, -0.5], [0, 1], [0.5, -0.5]])
# A cell's risk moves by at most so much to keep its size, so that its skew stays the cohort's.
_MOST_MOVED = 0.025
# With this risk, the cases are a Poisson count.
_POISSON_RISK = 1e-4


class Errors(NamedTuple):
    """How a trait's residuals are distributed."""

    trait_type: str
    # For a quantity: the cohorts' cumulant functions, and each one's number there or -1 if
    # Gaussian.
    tables: Floats
    table_of_cohort: Array

    @property
    def are_gaussian(self) -> bool:
        return self.trait_type == "quantitative" and not len(self.tables)


def with_saddle_point(
    pooled: Scores, cohorts: CohortScores, errors: Errors, tests: Tests
) -> Scores:
    if errors.are_gaussian:
        return pooled
    needed = needed_looks(pooled, tests)
    is_needed = np.any([needed.is_small[test] for test in needed.refined], axis=0)
    if errors.trait_type == "quantitative":
        is_skewed = errors.table_of_cohort[cohorts.cohort] >= 0
        is_needed &= cohorts.summed(is_skewed[None], len(is_needed))[0] > 0
    sites, columns = np.flatnonzero(is_needed), np.flatnonzero(is_needed[cohorts.variant])
    cohorts = cohorts.take(columns[np.argsort(cohorts.variant[columns], kind="stable")])
    cohorts = cohorts._replace(variant=np.searchsorted(sites, cohorts.variant))
    coordinates = Coordinates.of(
        pooled, pooled.information, sites, needed.has_both[sites], np.ones(len(is_needed))
    )
    whitening = coordinates.whitening / np.sqrt(pooled.total_weight[sites, None, None])
    cells, refined = _as_sites(cohorts, errors, whitening), {}
    for test in needed.refined:
        chosen = needed.is_small[test][sites]
        values, ones = np.full(pooled.status.shape, np.nan), np.ones(chosen.sum())
        values[sites[chosen], 0] = tails.neg_log10_p(
            test, cells.take(chosen), coordinates.take(chosen), ones, ones
        )
        refined[DOMINANCE_P if test == tails.DOMINANCE else test] = values
    return replace(pooled, refined=refined)  # type: ignore[arg-type]


def _as_sites(cohorts: CohortScores, errors: Errors, whitening: Floats) -> Sites:
    """``whitening`` gives each site's score the variance one."""
    sizes, n_sites, roots = cohorts.genotypes, len(whitening), cohorts.roots
    is_quantity, weights = errors.trait_type == "quantitative", sizes * cohorts.quality
    if not is_quantity:
        variances = np.square(_INDICATORS @ [roots.first, roots.overlap])
        variances += np.square(_INDICATORS[:, 1:] * roots.second)
        weights = divided(variances, 1 - sizes / sizes.sum(axis=0)) * (sizes > 0)
    centred = _FEATURES[..., None] - divided(_FEATURES @ weights, weights.sum(axis=0))[:, None]
    of_cells = Roots.of((centred[[0, 0, 1]] * centred[[0, 1, 1]] * weights).sum(axis=1))
    features = roots.times(of_cells.whitened(centred))
    if is_quantity:
        parameters = np.tile(errors.table_of_cohort[cohorts.cohort], (3, 1))
        counts = weights = weights * (parameters >= 0)
    else:
        excess = _INDICATORS @ of_cells.times(cohorts.z)
        parameters = _risks(cohorts, weights, excess, errors.trait_type)
        counts = weights / (parameters * (1 - parameters))
    # What the cells do not cover, such as a Gaussian cohort, is a Gaussian term.
    left = roots.covariance - (features[[0, 0, 1]] * features[[0, 1, 1]] * weights).sum(axis=1)
    left = cohorts.summed(left[[0, 1, 1, 2]], n_sites).T.reshape(-1, 2, 2)
    placed = np.einsum("cij,jgc->igc", whitening[cohorts.variant], features)
    is_used = weights > 0
    edges = np.cumsum([0, *cohorts.summed(is_used, n_sites).sum(axis=0)]).astype(int)
    return Sites(
        TABLES if is_quantity else BERNOULLI,
        errors.tables,
        np.array([values.T[is_used.T] for values in (counts, parameters, *placed)], float),
        np.column_stack([edges[:-1], edges[1:]]),
        whitening @ left @ whitening.swapaxes(1, 2),
        cohorts.summed(weights, n_sites).sum(axis=0),
        np.tile([0.0, 0, 0, 1], (n_sites, 1)),
    )


def _risks(cohorts: CohortScores, weights: Floats, excess: Floats, trait_type: str) -> Floats:
    """``excess`` is each cell's cases, less those that are expected."""
    share = cohorts.cases.sum(axis=0) / cohorts.genotypes.sum(axis=0)
    rarer = np.minimum(share, 1 - share)
    # Covariates change a cell's weight by way of its risk, and not of its size.
    of_size = divided(weights, cohorts.genotypes * (1 - rarer))
    risks = np.clip(of_size, rarer - _MOST_MOVED, rarer)
    risks = np.where(share > 0.5, 1 - risks, risks)
    if trait_type == "survival":
        risks = np.full(weights.shape, _POISSON_RISK)
    # A cell has from -W / (1 - risk) to W / risk cases too many, which must include what it has.
    limits = weights / np.maximum(abs(excess), 1e-300)
    risks = np.where(excess > 0, np.minimum(risks, limits), np.maximum(risks, 1 - limits))
    return np.asarray(np.clip(risks, 1e-9, 1 - 1e-9))
