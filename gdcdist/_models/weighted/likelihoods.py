"""The logistic and the Cox likelihood, and their maxima."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from gdcdist._typing import Array, Floats

_MOST_STEPS = 100
# Twice the gain in log-likelihood that a step promises, below which it is the last.
_CONVERGED = 1e-8
# Near a maximum, such a step moves no linear predictor by this much. Towards infinity it does.
_DRIFTING = 0.3
_SHORTEST_STEP = 1e-12


class Point(NamedTuple):
    log_likelihood: float
    # Each sample's chance of being a case, or its cumulative hazard.
    expected: Floats
    information: Floats
    # From the information's inverse to the slope of Firth's penalty, and what that adds to the
    # curvature as far as is cheap to know.
    penalty: Callable[[Floats], tuple[Floats, Floats | float]]


@dataclass(frozen=True, eq=False)
class Likelihood(ABC):
    # Which samples are cases, or had the event.
    observed: Array
    has_intercept: ClassVar[bool]

    @abstractmethod
    def at(self, columns: Floats, predictor: Floats) -> Point: ...

    @abstractmethod
    def take(self, samples: Array) -> "Likelihood": ...

    @staticmethod
    @abstractmethod
    def variance(expected: Floats) -> Floats: ...


@dataclass(frozen=True, eq=False)
class Logistic(Likelihood):
    has_intercept = True

    def at(self, columns: Floats, predictor: Floats) -> Point:
        odds = np.exp(-abs(predictor))
        expected = np.where(predictor > 0, 1, odds) / (1 + odds)
        misses = np.maximum(np.where(self.observed, -predictor, predictor), 0)
        weights = odds / (1 + odds) ** 2

        def penalty(inverse: Floats) -> tuple[Floats, Floats]:
            leverages = weights * _squares(columns, inverse)
            return columns.T @ (leverages * (0.5 - expected)), _gram(columns, leverages * weights)

        log_likelihood = -float((misses + np.log1p(odds)).sum())
        return Point(log_likelihood, expected, _gram(columns, weights), penalty)

    def take(self, samples: Array) -> "Logistic":
        return Logistic(self.observed[samples])

    @staticmethod
    def variance(expected: Floats) -> Floats:
        return expected * (1 - expected)


@dataclass(frozen=True, eq=False)
class Cox(Likelihood):
    """Breslow's partial likelihood. All who share an event's time are at risk of it."""

    # How many of the distinct times of events each sample was followed through.
    ranks: Array
    has_intercept = False

    @classmethod
    def of(cls, events: Array, times: Array) -> "Cox":
        ranks = np.searchsorted(np.unique(times[events]), times, side="right")
        return cls(events, ranks.astype(np.int32))

    def at(self, columns: Floats, predictor: Floats) -> Point:
        def at_risk(values: Floats) -> Floats:
            return np.bincount(self.ranks, values)[:0:-1].cumsum()[::-1]

        predictor = predictor - predictor.max()
        risks, n_events = np.exp(predictor), np.bincount(self.ranks, self.observed)[1:]
        totals = at_risk(risks)
        expected = risks * np.r_[0, np.cumsum(n_events / totals)][self.ranks]
        means = np.array([at_risk(risks * own) for own in columns.T]).reshape(-1, len(totals))
        means /= totals

        def penalty(inverse: Floats) -> tuple[Floats, float]:
            """The information changes by the third moments of those at risk."""
            squares, pulls = _squares(columns, inverse), inverse @ means
            so_far = np.pad(np.cumsum(pulls * (n_events / totals), axis=1), [(0, 0), (1, 0)])
            crossed = np.einsum("ij,ji->i", columns, so_far[:, self.ranks])
            of_means = 2 * (pulls * means).sum(axis=0) - at_risk(risks * squares) / totals
            slope = columns.T @ (expected * squares - 2 * risks * crossed)
            return (slope + means @ (n_events * of_means)) / 2, 0.0

        information = _gram(columns, expected) - (means * n_events) @ means.T
        log_likelihood = predictor[self.observed].sum() - n_events @ np.log(totals)
        return Point(float(log_likelihood), expected, information, penalty)

    def take(self, samples: Array) -> "Cox":
        return Cox.of(self.observed[samples], self.ranks[samples])

    @staticmethod
    def variance(expected: Floats) -> Floats:
        return expected


class Maximum(NamedTuple):
    coefficients: Floats
    point: Point
    # If there is no maximum: the step that was still being taken, and the samples that it moves.
    drift: Floats | None = None
    drifting: Array | None = None


def maximise(
    likelihood: Likelihood,
    columns: Floats,
    start: Floats,
    *,
    firth: bool,
    offset: Floats | float = 0,
) -> Maximum:
    """Newton's method. Firth's penalty is half the log determinant of the information."""

    def evaluate(coefficients: Floats) -> tuple[float, Point]:
        with np.errstate(all="ignore"):
            point = likelihood.at(columns, offset + columns @ coefficients)
            penalty = np.linalg.slogdet(point.information)[1] / 2 if firth else 0
        is_sound = np.isfinite(point.information).all() and np.isfinite(point.log_likelihood)
        return point.log_likelihood + penalty if is_sound else -np.inf, point

    coefficients, (height, point) = start, evaluate(start)
    for _ in range(_MOST_STEPS):
        gradient, curvature = columns.T @ (likelihood.observed - point.expected), point.information
        if firth:
            slope, bend = point.penalty(np.linalg.pinv(curvature, hermitian=True).astype(float))
            gradient, curvature = gradient + slope, curvature + bend
        step = np.linalg.lstsq(curvature, gradient, rcond=1e-15)[0].astype(float)
        promise, moves = gradient @ step, columns @ step
        if not likelihood.has_intercept:
            moves -= np.average(moves, weights=point.expected)
        if promise < _CONVERGED and (firth or abs(moves).max() < _DRIFTING):
            coefficients = coefficients + step
            return Maximum(coefficients, point if firth else evaluate(coefficients)[1])
        size = 1.0
        # Asking for a share of what was promised ends a zigzag. The slack is for rounding.
        least = height - 1e-12 * abs(height)
        while (trial := evaluate(coefficients + size * step))[0] < least + size * promise / 4:
            if (size := size / 2) < _SHORTEST_STEP:
                break
        if promise < _CONVERGED or size < _SHORTEST_STEP:
            break
        coefficients, (height, point) = coefficients + size * step, trial
    return Maximum(coefficients, point, step, abs(moves) >= _DRIFTING)


def _gram(columns: Floats, weights: Floats) -> Floats:
    return columns.T @ (columns * weights[:, None])


def _squares(columns: Floats, form: Floats) -> Floats:
    squares: Floats = np.einsum("ij,ij->i", columns @ form, columns)
    return squares
