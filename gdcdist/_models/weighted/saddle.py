"""The saddle point of a site's score: the tilt t under which its mean is a given value S.

With K the score's cumulant function, t maximises the rate

    I = t'S - K(t).

The tilt has a coordinate for each of one or two features, and a last one that holds the sum of the
residuals at what it is, as in the conditional saddle point of R's boot::saddle. Tilting is
regression with the null fit as an offset, so with Firth's penalty, log(det K'') / 2, the same
search gives the effects. It is Newton's method, with steps no longer than a reach that grows while
they succeed.

Manual: docs/saddle-point.md, "The saddle point".
"""

import math
from typing import NamedTuple

import numpy as np

from gdcdist._jit import kernel
from gdcdist._models.weighted.bins import Sites
from gdcdist._models.weighted.cumulants import BERNOULLI, evaluate
from gdcdist._typing import Floats

# A Gaussian term of this variance keeps a score that is on the edge of its range, to rounding,
# from falling outside.
_RIDGE = 1e-9
_MOST_STEPS = 300
_CONVERGED = 1e-8
_FIRST_REACH = 4.0


class Tilts(NamedTuple):
    # t'S - K(t). Without the penalty it is I, the most that this can be.
    rate: Floats
    first: Floats
    second: Floats
    # The inverse of K'' in those two coordinates, on its diagonal.
    first_variance: Floats
    second_variance: Floats
    # det K'' over the sum of the weights.
    determinant: Floats
    # 0 if the search gave up, so that the rate is too small.
    is_found: Floats


def find_tilts(
    sites: Sites,
    targets: Floats,
    axes: Floats | None = None,
    enough: Floats | float = math.inf,
    *,
    firth: bool = False,
) -> Tilts:
    """Tilt each site to one target along a unit axis, or to two targets in its own coordinates.

    The search ends early once the rate is ``enough``, as when the target is out of reach.
    """
    goals = np.full((len(targets), 5), (1.0, 0.0, 0.0, math.nan, 0.0))
    if axes is None:
        goals[:, 2:4] = targets
    else:
        goals[:, :2], goals[:, 2] = axes, targets
    goals[:, 4] = enough
    return Tilts(*_find_each(sites, goals, firth).T)


@kernel()
def _find_each(sites: Sites, goals: Floats, firth: bool) -> Floats:
    found = np.empty((len(goals), 7))
    for at, (cosine, sine, first, second, enough) in enumerate(goals):
        tilt = _find_tilt(sites, at, (cosine, sine), (first, second), enough, firth)
        for j in range(7):
            found[at, j] = tilt[j]
    return found


@kernel()
def _find_tilt(
    sites: Sites,
    site: int,
    axis: tuple[float, float],
    target: tuple[float, float],
    enough: float,
    firth: bool,
) -> tuple[float, ...]:
    bins = np.ascontiguousarray(sites.bins[:, sites.spans[site, 0] : sites.spans[site, 1]])
    total_weight, gaussian = sites.total_weight[site], sites.within[site]
    residual_sum, base_tilt, base_rate, base_factor = sites.base[site]
    is_pair, (cosine, sine) = not math.isnan(target[1]), axis
    values, within = np.ones((3, bins.shape[1])), np.zeros((3, 3))
    axes = ((cosine, sine), (-sine, cosine) if is_pair else (0.0, 0.0))
    extent, goal = np.ones(3), np.zeros(3)
    for j in range(2):
        extent[j], goal[j] = 0.0, 0.0 if math.isnan(target[j]) else target[j]
        for i in range(values.shape[1]):
            values[j, i] = axes[j][0] * bins[2, i] + axes[j][1] * bins[3, i]
            extent[j] = max(extent[j], abs(values[j, i]))
        for k in range(2):
            for at in range(4):
                within[j, k] += axes[j][at // 2] * gaussian[at // 2, at % 2] * axes[k][at % 2]
    within[0, 0] += _RIDGE
    within[1, 1] += _RIDGE if is_pair else 1.0
    within[2, 2] += _RIDGE * total_weight

    tilt, trial, step, gradient = np.zeros((4, 3))
    goal[2], tilt[2] = residual_sum, base_tilt
    inverse, curvature = np.empty((2, 3, 3))
    height, reach, size, is_found = -math.inf, _FIRST_REACH, 1.0, False
    decrement = determinant = first_variance = second_variance = 0.0
    for _ in range(_MOST_STEPS):
        for j in range(3):
            trial[j] = tilt[j] + size * step[j]
        found, trial_determinant = _rate_at(
            sites.kind,
            sites.table,
            bins,
            values,
            within,
            goal,
            trial,
            firth,
            gradient,
            inverse,
            curvature,
        )
        least = height + size * decrement / 4 - 1e-10 * (1 + abs(height))
        if not (found >= least and trial_determinant > 0):
            size, reach = size / 2, reach / 2
            continue
        height, determinant = found, trial_determinant / total_weight
        first_variance, second_variance = inverse[0, 0], inverse[1, 1]
        decrement = length = 0.0
        for j in range(3):
            tilt[j], step[j] = trial[j], 0.0
            for k in range(3):
                step[j] += curvature[j, k] * gradient[k]
            decrement += step[j] * gradient[j]
            length += abs(step[j]) * extent[j]
        is_found = decrement < _CONVERGED
        if is_found or height - base_rate > enough:
            break
        reach = min(reach, length)
        size, reach = reach / length, max(2 * reach, _FIRST_REACH)
    rate = height - math.log(determinant * total_weight) / 2 if firth else height
    rate, determinant = rate - base_rate, determinant / base_factor
    return rate, tilt[0], tilt[1], first_variance, second_variance, determinant, 1.0 * is_found


@kernel()
def _rate_at(
    kind: int,
    table: Floats,
    bins: Floats,
    values: Floats,
    within: Floats,
    goal: Floats,
    tilt: Floats,
    firth: bool,
    gradient: Floats,
    inverse: Floats,
    curvature: Floats,
) -> tuple[float, float]:
    """Return the height and det K''. Fill in the gradient, and the inverses of K'' and of the
    curvature that steps are to follow."""
    height, second, (weights, skews) = 0.0, within.copy(), np.empty((2, values.shape[1]))
    for j in range(3):
        pull = within[j, 0] * tilt[0] + within[j, 1] * tilt[1] + within[j, 2] * tilt[2]
        gradient[j] = goal[j] - pull
        height += tilt[j] * (goal[j] - pull / 2)
    for i in range(values.shape[1]):
        count, t = bins[0, i], tilt[0] * values[0, i] + tilt[1] * values[1, i] + tilt[2]
        value, slope, variance, skews[i] = evaluate(kind, bins[1, i], table, t)
        height, weights[i] = height - count * value, count * variance
        _add(values, i, -count * slope, weights[i], gradient, second)
    determinant = _invert(second, inverse)
    for i in range(values.shape[1] if firth else 0):
        leverage = 0.0
        for j in range(3):
            for k in range(3):
                leverage += weights[i] * values[j, i] * inverse[j, k] * values[k, i]
        weight = weights[i] / bins[0, i] if kind == BERNOULLI else 0.0
        _add(values, i, leverage * skews[i] / 2, leverage * weight, gradient, second)
    _invert(second, curvature)
    return height + (math.log(determinant) / 2 if firth else 0.0), determinant


@kernel(inline="always")
def _add(
    values: Floats, i: int, slope: float, weight: float, vector: Floats, matrix: Floats
) -> None:
    for j in range(3):
        vector[j] += slope * values[j, i]
        for k in range(j + 1):
            matrix[j, k] += weight * values[j, i] * values[k, i]


@kernel()
def _invert(matrix: Floats, out: Floats) -> float:
    """From the lower triangle, as L D L', which is stable. Returns the determinant, or NaN."""
    first = matrix[0, 0]
    a, b = matrix[1, 0] / first, matrix[2, 0] / first
    second = matrix[1, 1] - a * matrix[1, 0]
    c = (matrix[2, 1] - b * matrix[1, 0]) / second
    third = matrix[2, 2] - b * matrix[2, 0] - c * c * second
    middle, last = (-a, 1.0, 0.0), (a * c - b, -c, 1.0)
    for j in range(3):
        for k in range(3):
            out[j, k] = middle[j] * middle[k] / second + last[j] * last[k] / third
    out[0, 0] += 1 / first
    return float(first * second * third) if min(first, second, third) > 0 else math.nan
