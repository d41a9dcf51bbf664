"""Fit the mixed model: the variance components, and then each fold's residuals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit

from gdcdist._errors import InputError
from gdcdist._models.mixed import eigenvectors, reml
from gdcdist._models.mixed.markers import ADDITIVE, Markers
from gdcdist._models.mixed.solvers import Exact, Iterative, Relationships, Solver, System
from gdcdist._models.weighted.likelihoods import maximise
from gdcdist._models.weighted.null_fit import NullTrait
from gdcdist._typing import Array, Floats

_MOST_STEPS = 100
_CALIBRATING_MARKERS = 48
# With no more folds than this, P differs enough between them that each has its own constants.
_FEW_FOLDS = 6
# An eigenvector is treated exactly if it holds this share of a marker's variance.
_NOTABLE = 1e-3
_FEWEST_EIGENVECTORS, _MOST_EIGENVECTORS = 32, 64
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
    heterozygosity = markers.heterozygosity() * has_dominance
    vectors = np.zeros((len(heterozygosity), 0, n))
    if relationships is None:
        tell("eigenvectors")
        vectors = _notable_eigenvectors(markers, np.random.default_rng(seed), tick)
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


def _notable_eigenvectors(
    markers: Markers, generator: np.random.Generator, tick: Callable[[], object]
) -> Floats:
    """On (folds, vectors, samples). Rough ones do: P is worked out along them as they are."""
    for count in (_FEWEST_EIGENVECTORS, _MOST_EIGENVECTORS):
        found = eigenvectors.leading(markers, ADDITIVE, count, 4, generator, tick)
        is_notable = found.values > _NOTABLE * markers.n_samples
        if not is_notable.all():
            break
    whole = found.vectors[is_notable][: markers.n_samples // 4]
    vectors = np.tile(whole, (len(markers.shares), 1, 1))
    # Those of all markers lean towards each contig's own haplotypes, which P without it passes.
    for folds in _batches(len(vectors), len(whole)) * 2:
        rows, left_out = vectors[folds].reshape(-1, markers.n_samples), np.repeat(folds, len(whole))
        product = markers.times(rows, np.eye(4)[ADDITIVE], left_out).reshape(vectors[folds].shape)
        vectors[folds] = np.linalg.qr(product.swapaxes(1, 2))[0].swapaxes(1, 2)
        tick()
    return vectors


def _batches(n_folds: int, rows_each: int) -> list[Array]:
    step = max(_MOST_EIGENVECTORS // max(rows_each, 1), 1)
    return [np.arange(n_folds)[at : at + step] for at in range(0, n_folds * (rows_each > 0), step)]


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
        along, constants = np.zeros((len(folds), 0, 0)), np.ones((len(folds), 3))
        if isinstance(self._solver, Iterative):
            along, constants = self._approximated(states, markers, generator)
        unit = 1 if self._is_binary else self._null.length**2 / len(samples)
        components = unit * self._step.variances, unit**2 * self._step.covariance
        return TraitSolution(
            samples,
            expected,
            lengths,
            transforms,
            along,
            constants,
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

    def _approximated(
        self,
        states: list[_State],
        markers: Markers,
        generator: np.random.Generator,
    ) -> tuple[Floats, Floats]:
        """Return P along the eigenvectors, and constants that make the rest right on average."""
        groups = np.arange(len(states)) * (len(states) - 1 <= _FEW_FOLDS)
        of_marker = groups[markers.fold_of_marker]
        members = [np.flatnonzero(of_marker == group) for group in np.unique(of_marker)]
        chosen = np.concatenate(
            [generator.permutation(own)[:_CALIBRATING_MARKERS] for own in members]
        )
        features, folds = markers.features(chosen), markers.fold_of_marker[chosen]
        features = np.concatenate([features, generator.permuted(features[:1], axis=2)])
        systems = [self._system(state)[0] for state in states]
        vectors = [
            system.projected(system.roots * features[:, folds == fold].reshape(-1, self._n))
            for fold, system in enumerate(systems)
        ]
        # A quadratic form's error is the square of the search's.
        solved = self._solver.solve(systems, vectors, 0.02)
        n_axes, left, squares = self._further.shape[2] - 1, *np.zeros((2, len(states), 3))
        along, parts = np.zeros((len(states), n_axes, n_axes)), [own[:, :0] for own in vectors]
        for batch in _batches(len(states), n_axes):
            chosen_systems = [systems[fold] for fold in batch]
            axes = [
                systems[fold].roots * self._spread(self._orthonormal(states[fold])[0].T[-n_axes:])
                for fold in batch
            ]
            weighted = [
                system.roots * own for system, own in zip(chosen_systems, axes, strict=True)
            ]
            for at, product in enumerate(self._solver.times(chosen_systems, weighted)):
                inner = product @ weighted[at].T
                along[batch[at]] = np.linalg.inv(np.eye(n_axes) + (inner + inner.T) / 2)
                parts[batch[at]] = vectors[batch[at]] @ axes[at].T
        for fold, (own, part) in enumerate(zip(vectors, parts, strict=True)):
            exact = (own * solved[fold]).sum(axis=1) - (part @ along[fold] * part).sum(axis=1)
            left[fold] = exact.reshape(3, -1).sum(axis=1)
            squares[fold] = (
                ((own**2).sum(axis=1) - (part**2).sum(axis=1)).reshape(3, -1).sum(axis=1)
            )
        # The last fold has no markers of its own, and takes all.
        pools = (groups[:, None] == groups) | (np.arange(len(groups)) == len(groups) - 1)[:, None]
        left, squares = (pools @ left).T, (pools @ squares).T
        # If the eigenvectors hold all of the markers, P is 1 in the rest. If no marker has all
        # three genotypes, the second constant follows the first.
        little = 1e-3 * self._weights(self._whole).sum()
        additive, _, scattered = (left + little) / (squares + little)
        constants = np.c_[
            additive, (left[1] + little * additive) / (squares[1] + little), scattered
        ]
        if not (constants > 0).all():
            raise InputError(
                f"The iterative solver fails for the trait {self._name!r}. Use the exact one."
            )
        return along, constants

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
