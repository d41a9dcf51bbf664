"""Learn from some dozens of random markers what a scan cannot work out for each variant."""

from collections.abc import Callable, Sequence

import numpy as np

from gdcdist._models.mixed.eigenvectors import fold_batches
from gdcdist._models.mixed.markers import ADDITIVE, DOMINANCE, Markers
from gdcdist._models.mixed.solvers import Solver, System
from gdcdist._typing import Floats

_MARKERS = 48
# With no more folds than this, P differs enough between them that each has its own constants.
_FEW_FOLDS = 6
# Solved after each marker's two features: carriers that are scattered without regard to families,
# and random signs that are not weighted.
_SCATTERED, _SIGNS = 2, 3


class Calibration:
    """Each marker is solved with its own fold left out, as a tested variant would be."""

    def __init__(
        self,
        systems: Sequence[System],
        solver: Solver,
        markers: Markers,
        generator: np.random.Generator,
        *,
        is_binary: bool,
    ) -> None:
        groups = np.arange(len(systems)) * (len(systems) - 1 <= _FEW_FOLDS)
        of_marker = groups[markers.fold_of_marker]
        members = [np.flatnonzero(of_marker == group) for group in np.unique(of_marker)]
        chosen = np.concatenate([generator.permutation(own)[:_MARKERS] for own in members])
        features, folds = markers.features(chosen), markers.fold_of_marker[chosen]
        features = np.concatenate([features, generator.permuted(features[:1], axis=2)])
        self._systems, self._solver, self._vectors = systems, solver, []
        for fold, system in enumerate(systems):
            own = system.roots * features[:, folds == fold]
            signs = generator.choice([-1.0, 1.0], (int(is_binary), *own.shape[1:]))
            self._vectors.append(system.projected(np.concatenate([own, signs])))
        rows = [own.reshape(-1, markers.n_samples) for own in self._vectors]
        # The error of x'Px is the square of the search's, but that of |Px|^2 is not.
        solved = solver.solve(systems, rows, 1e-3 if is_binary else 0.02)
        self._solved = [own.reshape(v.shape) for own, v in zip(solved, self._vectors, strict=True)]
        # The last fold has no markers of its own, and takes all.
        is_last = np.arange(len(groups)) == len(groups) - 1
        self._pools = (groups[:, None] == groups) | is_last[:, None]
        # x'x and x'Px.
        self._plain = self._pooled(self._vectors, self._vectors)
        self._once = self._pooled(self._vectors, self._solved)

    def constants(self, axes_of: Callable[[int], Floats], n_axes: int) -> tuple[Floats, Floats]:
        """Return P along each fold's axes, and constants that make the rest right on average."""
        along, parts = np.zeros((len(self._systems), n_axes, n_axes)), []
        for batch in fold_batches(len(self._systems), n_axes):
            systems, axes = [self._systems[fold] for fold in batch], list(map(axes_of, batch))
            weighted = [system.roots * own for system, own in zip(systems, axes, strict=True)]
            for at, product in enumerate(self._solver.times(systems, weighted)):
                inner = product @ weighted[at].T
                along[batch[at]] = np.linalg.inv(np.eye(n_axes) + (inner + inner.T) / 2)
                parts.append(self._vectors[batch[at]] @ axes[at].T)
        left, squares = self._once, self._plain
        if parts:
            left = left - self._pooled(
                [own @ p for own, p in zip(parts, along, strict=True)], parts
            )
            squares = squares - self._pooled(parts, parts)
        # If the axes hold all of the markers, P is 1 in the rest. If no marker has all three
        # genotypes, the second constant follows the first.
        little = 1e-3 * np.square(self._systems[-1].roots).sum()
        constants = (left + little) / (squares + little)
        constants[DOMINANCE] = (left[DOMINANCE] + little * constants[ADDITIVE]) / (
            squares[DOMINANCE] + little
        )
        return along, constants[:_SIGNS].T

    def dispersions(self, residuals: Sequence[Floats]) -> Floats:
        """Return the variance of a disease's two scores over x'Px, on (folds, features).

        The working model adds the random effects' variance to each sample's binomial variance,
        which a value of 0 or 1 cannot exceed. So the scores' true covariance is P (a + b K) P, and
        the ratio is linear in the unshrunken share |Px|^2 / x'Px. Two points fix that line: REML
        makes the ratio 1 along K, and for scattered carriers the variance is r'r.
        """
        plain, once, twice = self._plain, self._once, self._pooled(self._solved, self._solved)
        weights = [(s.roots**2 * (1 - (s.fixed**2).sum(axis=0))).sum() for s in self._systems]
        observed = np.array([own @ own for own in residuals]) / weights
        least = np.minimum(observed * plain[_SCATTERED] / once[_SCATTERED], 1)
        # K P is I - P.
        along_k = (once - twice)[_SIGNS] / np.maximum((plain - once)[_SIGNS], 1e-300)
        shares = np.where(once > 1e-9 * once[_SCATTERED], twice / np.maximum(once, 1e-300), 0)
        span = shares[_SCATTERED] - along_k
        reach = np.clip((shares[:_SCATTERED] - along_k) / np.maximum(span, 1e-9), 0, 1)
        # Without random effects there is nothing to correct.
        return np.asarray(1 - (1 - least) * reach * self._systems[-1].ratios.any()).T

    def _pooled(self, one: Sequence[Floats], other: Sequence[Floats]) -> Floats:
        """Add up inner products over the markers that serve each fold, on (kinds, folds)."""
        sums = [np.einsum("kmi,kmi->k", *pair) for pair in zip(one, other, strict=True)]
        return np.asarray(self._pools @ np.array(sums)).T
