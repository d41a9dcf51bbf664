"""Fit the mixed model: the variance components, and then each fold's residuals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit

from gdcdist._errors import InputError
from gdcdist._models.mixed import eigenvectors, reml
from gdcdist._models.mixed.calibration import Calibration
from gdcdist._models.mixed.markers import Markers
from gdcdist._models.mixed.solvers import Exact, Iterative, Relationships, Solver, System
from gdcdist._models.weighted.likelihoods import maximise
from gdcdist._models.weighted.null_fit import NullTrait
from gdcdist._typing import Array, Floats

_MOST_STEPS = 100
# The fitted logits have converged when they move by this, as a root mean square.
_SETTLED = 2e-3
_COLLINEAR = 1e-10


class TraitSolution(NamedTuple):
    """Arrays of two or three dimensions have the fold that is left out first."""

    samples: Array
    # Chances of being a case; or P y, with a mean square of one under P's inverse.
    expected: Floats
    # The root of y'Py, in the trait's units.
    lengths: Floats
    # From the covariates and the further columns to a basis that is orthonormal under the weights.
    # A column that adds nothing is zero.
    transforms: Floats
    # P along those eigenvectors. And in all other directions: for the two features, and for
    # carriers that are scattered without regard to families.
    along: Floats
    constants: Floats
    # The two features' true variances, as multiples of those under P. For a quantity they are 1.
    dispersions: Floats
    # Residual, additive and dominance, in the trait's units or in logits; and their covariance.
    variances: Floats
    covariance: Floats
    # The variance among the trait's samples that each of those stands for, as a multiple.
    spreads: Floats


@dataclass(frozen=True, eq=False)
class Solution:
    # On (samples, columns), with the intercept.
    covariates: Floats
    # On (folds, samples, columns): the heterozygosity and the eigenvectors, without that fold.
    further: Floats
    traits: Sequence[TraitSolution]
    # For the exact test.
    relationships: Relationships | None


def solve(
    nulls: Sequence[NullTrait],
    names: Sequence[str],
    markers: Markers,
    relationships: Relationships | None,
    has_dominance: bool,
    seed: int,
    tell: Callable[[str], object],
    tick: Callable[[], object],
) -> Solution:
    """``nulls`` are the fits without random effects, from which the search starts."""
    n = markers.n_samples
    heterozygosity = (
        markers.heterozygosity() if has_dominance else np.zeros((len(markers.shares), n))
    )
    vectors = np.zeros((len(heterozygosity), 0, n))
    if relationships is None:
        tell("eigenvectors")
        vectors = eigenvectors.notable(markers, np.random.default_rng(seed), tick)
    further = np.concatenate([heterozygosity[..., None], vectors.swapaxes(1, 2)], axis=2)
    traits = []
    for null, name in zip(nulls, names, strict=True):
        generator = np.random.default_rng(seed)
        solver: Solver
        if relationships is None:
            probes = generator.choice([-1.0, 1.0], (15 if n >= 10_000 else 47, n))
            solver = Iterative(markers, probes, has_dominance, tick)
        else:
            solver = Exact(relationships, tick)
        trait = _Trait(null, name, further, solver)
        tell(f"{name}: variance components")
        trait.fit_variances(has_dominance)
        tell(f"{name}: contigs")
        traits.append(trait.solution(markers, generator))
    return Solution(nulls[0].covariates, further, traits, relationships)


class _State(NamedTuple):
    """Of one fold. For a quantity the predictor is not needed, and stays zero."""

    left_out: int
    predictor: Floats


class _Trait:
    def __init__(self, null: NullTrait, name: str, further: Floats, solver: Solver) -> None:
        self._null, self._name, self._solver, self._further = null, name, solver, further
        self._n_folds, self._n = further.shape[:2]
        self._covariates = null.basis(slice(None))
        self._is_binary = null.likelihood is not None
        self._ratios = np.zeros(2)
        start = self._covariates @ null.coefficients if self._is_binary else 0 * null.expected
        self._whole = _State(self._n_folds - 1, start)

    def fit_variances(self, has_dominance: bool) -> None:
        """For a binary trait, by penalised quasi-likelihood."""
        self._ratios, last = np.array([0.4, 0.1 * has_dominance]), np.zeros(2)
        size = 1.0
        for _ in range(_MOST_STEPS):
            system, response = self._system(self._whole)
            moments = self._solver.moments(system, response)
            self._step = reml.step(
                system, response, moments, has_dominance, is_binary=self._is_binary
            )
            (self._whole,), movement = self._moved([self._whole], [system], [moments.solved])
            if self._step.length < self._solver.tolerance and movement < 5 * _SETTLED:
                return
            change = self._step.ratios - self._ratios
            # A step that turns back is cut short, which ends a zigzag.
            size = size / 2 if change @ last < -0.5 * last @ last else min(1.5 * size, 1)
            self._ratios, last = self._ratios + size * change, change
        raise self._failure("variance components")

    def solution(self, markers: Markers, generator: np.random.Generator) -> TraitSolution:
        folds, batch = range(self._n_folds), self._solver.batch
        fitted = [own for at in folds[::batch] for own in self._settled(folds[at : at + batch])]
        states, samples = [state for state, _ in fitted], self._null.samples
        mixes = np.array([self._orthonormal(state)[1] for state in states])
        transforms = block_diag(self._null.transform, np.eye(self._further.shape[2])) @ mixes
        if self._is_binary:
            expected, lengths = (
                np.array([_chances(s.predictor) for s in states]),
                np.ones(len(folds)),
            )
        else:
            expected = np.array([solved[samples] for _, solved in fitted])
            lengths = np.sqrt(expected @ self._null.expected / len(samples))
            expected, lengths = expected / lengths[:, None], lengths * self._null.length
        unit = 1 if self._is_binary else self._null.length**2 / len(samples)
        components = unit * self._step.variances, unit**2 * self._step.covariance
        return TraitSolution(
            samples,
            expected,
            lengths,
            transforms,
            *self._calibrated(states, markers, generator),
            *components,
            np.append(1, markers.spreads(samples)),
        )

    def _settled(self, folds: range) -> list[tuple[_State, Floats]]:
        states = [self._whole._replace(left_out=fold) for fold in folds]
        for _ in range(_MOST_STEPS):
            systems, responses = zip(*map(self._system, states), strict=True)
            solved = [own[0] for own in self._solver.solve(systems, [r[None] for r in responses])]
            states, movement = self._moved(states, systems, solved)
            # Newton's next move is about the square of this one.
            if movement**2 < _SETTLED:
                return list(zip(states, solved, strict=True))
        raise self._failure("fitted chances")

    def _moved(
        self, states: list[_State], systems: Sequence[System], solved: Sequence[Floats]
    ) -> tuple[list[_State], float]:
        """Predict the random effects, and fit the covariates beside them."""
        if self._null.likelihood is None:
            return states, 0.0
        pairs = zip(systems, solved, strict=True)
        effects = self._solver.times(systems, [(s.roots * own)[None] for s, own in pairs])
        moved, movement = [], 0.0
        for state, own in zip(states, effects, strict=True):
            fixed, offset = self._fixed(state), own[0, self._null.samples]
            start = fixed.T @ (self._weights(state) * (state.predictor - offset))
            found = maximise(self._null.likelihood, fixed, start, firth=False, offset=offset)
            predictor = offset + fixed @ found.coefficients
            squares = np.average((predictor - state.predictor) ** 2, weights=self._weights(state))
            moved.append(state._replace(predictor=predictor))
            movement = max(movement, float(np.sqrt(squares)))
        return moved, movement

    def _calibrated(
        self, states: list[_State], markers: Markers, generator: np.random.Generator
    ) -> tuple[Floats, Floats, Floats]:
        """Return the solution's ``along``, ``constants`` and ``dispersions``."""
        along, constants = np.zeros((len(states), 0, 0)), np.ones((len(states), 3))
        dispersions, is_exact = np.ones((len(states), 2)), isinstance(self._solver, Exact)
        if is_exact and not self._is_binary:
            return along, constants, dispersions
        systems, n_axes = [self._system(state)[0] for state in states], self._further.shape[2] - 1
        found = Calibration(systems, self._solver, markers, generator, is_binary=self._is_binary)

        def axes_of(fold: int) -> Floats:
            return systems[fold].roots * self._spread(
                self._orthonormal(states[fold])[0].T[-n_axes:]
            )

        if not is_exact:
            along, constants = found.constants(axes_of, n_axes)
        if not (constants > 0).all():
            raise InputError(
                f"The iterative solver fails for the trait {self._name!r}. Use the exact one."
            )
        if (likelihood := self._null.likelihood) is not None:
            misses = [likelihood.observed - _chances(state.predictor) for state in states]
            dispersions = found.dispersions(misses)
        return along, constants, dispersions

    def _weights(self, state: _State) -> Floats:
        chances = _chances(state.predictor)
        return chances * (1 - chances) if self._is_binary else np.ones(len(chances))

    def _orthonormal(self, state: _State, width: int | None = None) -> tuple[Floats, Floats]:
        """Return a basis of the covariates and further columns, and the matrix that makes it."""
        values = np.c_[self._covariates, self._further[state.left_out, self._null.samples, :width]]
        # A trait with few of the samples has room for few eigenvectors.
        values[:, self._covariates.shape[1] + 1 + len(values) // 8 :] = 0
        mixes = _orthonormalising(values.T @ (values * self._weights(state)[:, None]))
        return values @ mixes, mixes

    def _fixed(self, state: _State) -> Floats:
        basis, mixes = self._orthonormal(state, 1)
        return np.asfortranarray(basis[:, mixes.any(axis=0)])

    def _system(self, state: _State) -> tuple[System, Floats]:
        """Also return the response: for a binary trait, the working one."""
        roots, response = np.sqrt(self._weights(state)), self._null.expected
        if self._null.likelihood is not None:
            misses = self._null.likelihood.observed - _chances(state.predictor)
            response = roots * state.predictor + misses / roots
        fixed = self._spread(roots * self._fixed(state).T)
        system = System(self._spread(roots), fixed, self._ratios, state.left_out)
        return system, system.projected(self._spread(response))

    def _spread(self, values: Floats) -> Floats:
        """From the trait's samples to all, on the last axis."""
        spread = np.zeros((*values.shape[:-1], self._n))
        spread[..., self._null.samples] = values
        return spread

    def _failure(self, what: str) -> InputError:
        return InputError(
            f"The mixed model's {what} for the trait {self._name!r} did not converge in "
            f"{_MOST_STEPS} steps. Look for outliers and duplicate samples, or try dominance=False "
            "(--no-dominance)."
        )


def _chances(predictor: Floats) -> Floats:
    return np.asarray(expit(np.clip(predictor, -33, 33)))


def _orthonormalising(gram: Floats) -> Floats:
    """Gram-Schmidt on the Gram matrix. A column that the earlier ones explain becomes zero."""
    mixes = np.zeros_like(gram)
    for column, mix in enumerate(np.eye(len(gram))):
        for _ in range(2):
            mix = mix - mixes @ (mixes.T @ (gram @ mix))
        if (square := mix @ gram @ mix) > _COLLINEAR * gram[column, column]:
            mixes[:, column] = mix / np.sqrt(square)
    return mixes
