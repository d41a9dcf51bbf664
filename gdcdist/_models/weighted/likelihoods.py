"""The logistic and the Cox likelihood, and their maxima."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from gdcdist._typing import Array, Floats

_MOST_STEPS = 100
# Twice the gain in log-likelihood that a step promises, below which it is the last.
_CONVERGED = 1e-8
# Near a maximum, such a step moves no linear predictor by this much. Towards infinity it does.
_DRIFTING = 0.3
_LONGEST_STEP = 5.0


class Point(NamedTuple):
    log_likelihood: float
    # Each sample's chance of being a case, or its cumulative hazard.
    expected: Floats
    information: Floats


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

    @staticmethod
    @abstractmethod
    def skew(expected: Floats) -> tuple[Floats | float, Floats | float]:
        """Return the third cumulant over the second, and half of how fast that falls."""


@dataclass(frozen=True, eq=False)
class Logistic(Likelihood):
    has_intercept = True

    def at(self, columns: Floats, predictor: Floats) -> Point:
        odds = np.exp(-abs(predictor))
        expected = np.where(predictor > 0, 1, odds) / (1 + odds)
        misses = np.maximum(np.where(self.observed, -predictor, predictor), 0)
        information = columns.T @ (columns * (odds / (1 + odds) ** 2)[:, None])
        return Point(-float((misses + np.log1p(odds)).sum()), expected, information)

    def take(self, samples: Array) -> "Logistic":
        return Logistic(self.observed[samples])

    @staticmethod
    def variance(expected: Floats) -> Floats:
        return expected * (1 - expected)

    @staticmethod
    def skew(expected: Floats) -> tuple[Floats, Floats]:
        return 1 - 2 * expected, expected * (1 - expected)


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
        information = columns.T @ (columns * expected[:, None]) - (means * n_events) @ means.T
        log_likelihood = predictor[self.observed].sum() - n_events @ np.log(totals)
        return Point(float(log_likelihood), expected, information)

    def take(self, samples: Array) -> "Cox":
        return Cox.of(self.observed[samples], self.ranks[samples])

    @staticmethod
    def variance(expected: Floats) -> Floats:
        return expected

    @staticmethod
    def skew(expected: Floats) -> tuple[float, float]:
        return 1.0, 0.0


class Maximum(NamedTuple):
    coefficients: Floats
    point: Point
    # If there is no maximum: the step that was still being taken, and the samples that it moves.
    drift: Floats | None = None
    drifting: Array | None = None


def maximise(likelihood: Likelihood, columns: Floats, start: Floats, *, firth: bool) -> Maximum:
    """Newton's method. Firth's penalty is half the log determinant of the information."""

    def evaluate(coefficients: Floats) -> tuple[float, Point]:
        with np.errstate(all="ignore"):
            point = likelihood.at(columns, columns @ coefficients)
            penalty = np.linalg.slogdet(point.information)[1] / 2 if firth else 0
        is_sound = np.isfinite(point.information).all() and np.isfinite(point.log_likelihood)
        return point.log_likelihood + penalty if is_sound else -np.inf, point

    coefficients, (height, point) = start, evaluate(start)
    for _ in range(_MOST_STEPS):
        gradient, curvature = columns.T @ (likelihood.observed - point.expected), point.information
        if firth:
            gradient, curvature = _with_penalty(likelihood, columns, point, gradient)
        step = np.linalg.lstsq(curvature, gradient, rcond=1e-15)[0].astype(float)
        moves, weights = columns @ step, likelihood.variance(point.expected)
        if not likelihood.has_intercept:
            moves -= weights @ moves / weights.sum()
        if gradient @ step < _CONVERGED and abs(moves).max() < _DRIFTING:
            coefficients = coefficients + step
            return Maximum(coefficients, point if firth else evaluate(coefficients)[1])
        if gradient @ step < _CONVERGED and not firth:
            break
        # Without the penalty, long steps are how a separation is found soon.
        size = min(_LONGEST_STEP / abs(moves).max(), 1) if firth else 1.0
        # The slack is for rounding; and Cox's penalty has not quite the slope that is taken for it.
        while (trial := evaluate(coefficients + size * step))[0] < height - (
            0.05 if firth else 1e-6
        ):
            size /= 2
        coefficients, (height, point) = coefficients + size * step, trial
    return Maximum(coefficients, point, step, abs(moves) >= _DRIFTING)


def _with_penalty(
    likelihood: Likelihood, columns: Floats, point: Point, gradient: Floats
) -> tuple[Floats, Floats]:
    """For Cox, the leverages are those of a Poisson model with the same weights."""
    weights = likelihood.variance(point.expected)
    if not likelihood.has_intercept:
        columns = columns - weights @ columns / weights.sum()
    inverse = np.linalg.pinv(point.information, hermitian=True)
    leverages = weights * np.einsum("ij,ij->i", columns @ inverse, columns)
    skew, bend = likelihood.skew(point.expected)
    curvature = point.information + columns.T @ (columns * (leverages * bend)[:, None])
    return gradient + columns.T @ (leverages * skew) / 2, curvature
