"""Scan with a mixed model that was fitted before."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gdcdist._models.counts import case_counts
from gdcdist._models.design import Design, UntestableTraitError, usable_samples
from gdcdist._models.mixed.solution import Solution, TraitSolution
from gdcdist._models.mixed.solvers import Factor, Relationships, System
from gdcdist._models.model import Fit, Look, Model, Stage, Tests
from gdcdist._models.scores import Scores, centred_gram
from gdcdist._models.shapes import warn_of_shapes
from gdcdist._models.stages import stages_for
from gdcdist._models.weighted import cumulants, projection, second_look
from gdcdist._models.weighted.likelihoods import Logistic
from gdcdist._models.weighted.null_fit import NullTrait, levels_of
from gdcdist._status import Status
from gdcdist._sums.sums import PanelChunk, Sums, among
from gdcdist._typing import Array, Floats

_FEW_CARRIERS = 20
_MOST_EXPLAINED = 0.9


class _Fold(NamedTuple):
    """One trait, without one fold's markers."""

    null: NullTrait
    along: Floats


class _Trait(NamedTuple):
    # The samples that are counted, and where those that have a weight are in the fit.
    counted: Array
    places: Array
    folds: dict[int, _Fold]
    constants: Floats
    dispersions: Floats
    ratios: Floats


@dataclass(frozen=True, eq=False)
class MixedModel(Model):
    solution: Solution
    # What was fitted, with the scan's traits and in the order of the scan's samples.
    design: Design
    # For each of the scan's traits its solution, and for each of its samples the fit's, or -1.
    traits: Sequence[int]
    places: Array
    # For each of the scan's contigs, with -1 for one without variants. The last is for no contig.
    fold_of_contig: Array
    is_binary: bool
    tests: Tests

    def fit(self, design: Design) -> Fit:
        """Nothing is fitted anew, so X and Y are tested only if sex changes nothing."""
        own = [self.design.trait_names.index(name) for name in design.trait_names]
        usable, fitted = usable_samples(design), usable_samples(self.design)
        added = design.covariates[:, self.design.covariates.shape[1] :]
        for column, trait in enumerate(own):
            samples = usable[:, column]
            is_same = np.array_equal(samples, fitted[:, trait])
            if not (is_same and spans(self.design.covariates[samples], added[samples])):
                raise UntestableTraitError("", column, Status.OUTSIDE_MIXED_MODEL)
        folds = np.unique(self.fold_of_contig[self.fold_of_contig >= 0]).tolist()
        covariates = self.solution.covariates[self.places]
        further = {fold: self.solution.further[fold, self.places] for fold in folds}
        solutions = [self.solution.traits[self.traits[trait]] for trait in own]
        traits = [
            self._trait(solution, number, covariates, further, design, usable)
            for number, solution in enumerate(solutions)
        ]
        return MixedFit(traits, self.fold_of_contig, self.solution.relationships, self.tests)

    def _trait(
        self,
        own: TraitSolution,
        number: int,
        covariates: Floats,
        further: dict[int, Floats],
        design: Design,
        usable: Array,
    ) -> _Trait:
        samples = np.flatnonzero(np.isin(self.places, own.samples))
        order = np.searchsorted(own.samples, self.places[samples])
        counted = np.flatnonzero(usable[:, number])
        is_case, folds = design.traits[:, number] == 1, {}
        likelihood = Logistic(is_case[samples]) if self.is_binary else None
        for fold in further:
            expected = own.expected[fold, order]
            weights = Logistic.variance(expected) if self.is_binary else np.ones(len(samples))
            null = NullTrait(
                pattern=number,
                cases=counted[is_case[counted]] if self.is_binary else None,
                samples=samples,
                likelihood=likelihood,
                expected=expected,
                levels=levels_of(expected, weights) if self.is_binary else np.zeros(0, np.int16),
                table=cumulants.NO_TABLE,
                total_weight=weights.sum(),
                length=len(counted) / np.sqrt(weights.sum())
                if self.is_binary
                else own.lengths[fold],
                covariates=covariates,
                further=further[fold],
                fill=None,
                transform=own.transforms[fold],
                coefficients=np.zeros(0),
                redundant=(),
            )
            folds[fold] = _Fold(null, own.along[fold])
        ratios = own.variances[1:] / own.variances[0]
        return _Trait(counted, self.places[samples], folds, own.constants, own.dispersions, ratios)


def spans(covariates: Floats, added: Floats) -> bool:
    if added.size == 0:
        return True
    centred, added = covariates - covariates.mean(axis=0), added - added.mean(axis=0)
    centred /= np.maximum(abs(centred).max(axis=0), 1e-300)
    added /= np.maximum(abs(added).max(axis=0), 1e-300)
    return bool(np.allclose(centred @ np.linalg.lstsq(centred, added)[0], added, rtol=0, atol=1e-6))


@dataclass(frozen=True, eq=False)
class MixedFit(Fit):
    traits: Sequence[_Trait]
    fold_of_contig: Array
    relationships: Relationships | None
    tests: Tests

    @property
    def looks_again(self) -> bool:
        return self._is_binary or self.relationships is not None

    @property
    def sample_counts(self) -> Array:
        return np.array([len(trait.counted) for trait in self.traits])

    @property
    def redundant(self) -> Mapping[str, Sequence[str]]:
        return {}

    @property
    def _is_binary(self) -> bool:
        return next(iter(self.traits[0].folds.values())).null.likelihood is not None

    def columns(self, samples: slice | Array, contigs: Iterable[int]) -> list[PanelChunk]:
        panels = [PanelChunk.for_counting(among(own.counted, samples)[0]) for own in self.traits]
        for fold in np.unique(self.fold_of_contig[list(contigs)]).tolist():
            for trait in self.traits:
                panels += projection.trait_panels(trait.folds[fold].null, samples)
        return panels

    def scores(self, sums: Sums, contigs: Array) -> Iterator[Scores]:
        folds, panel = self.fold_of_contig[contigs], len(self.traits)
        for fold in np.unique(folds).tolist():
            own = sums.take(folds[sums.rows] == fold)
            pooled = projection.pooled(own)
            for number, trait in enumerate(self.traits):
                null = trait.folds[fold].null
                if len(own.rows):
                    scores = projection.project(pooled, panel, null, number, len(trait.counted))
                    counted = pooled.panels[number].gram
                    scores = _approximated(scores, centred_gram(counted, counted)[0], trait, fold)
                    yield projection.with_status(scores, own, number)
                panel += 1 + self._is_binary

    def look_again(self, block: list[Scores], contigs: Array, look: Look) -> list[Scores]:
        traits = [self.traits[scores.traits[0]] for scores in block]
        folds = [int(self.fold_of_contig[contigs[scores.rows[0]]]) for scores in block]
        if self.relationships is not None:
            block = list(map(partial(_exact, self.relationships, look), block, traits, folds))
        if not self._is_binary:
            return block
        block = list(map(_dispersed, block, traits, folds))
        nulls = [trait.folds[fold].null for trait, fold in zip(traits, folds, strict=True)]
        return second_look.look_again(block, nulls, self.tests, look)

    def stages(self, tests: Tests) -> dict[str, Stage]:
        cases = {"cases": Stage(partial(case_counts, noun="cases"))} if self._is_binary else {}
        return stages_for(tests) | cases

    def warn_of_misfit(self, design: Design, tests: Tests) -> None:
        if self._is_binary:
            return
        residuals = [next(iter(trait.folds.values())).null.expected for trait in self.traits]
        has_omnibus = tests.min_genotype_count is not None
        warn_of_shapes(design, residuals if has_omnibus else None, offers_saddle_point=False)


def _approximated(scores: Scores, raw: Floats, trait: _Trait, fold: int) -> Scores:
    """Take P as it is along the eigenvectors, and as a constant for each feature in the rest."""
    assert scores.on_basis is not None
    null, along = trait.folds[fold]
    first, unit = null.transform.shape[1] - len(along), len(trait.counted) / null.total_weight
    parts, on_basis = scores.on_basis[..., first:], scores.on_basis.copy()
    on_basis[..., first:] = 0
    common, dominance, scattered = trait.constants[fold]
    # A few carriers need not be relatives, as those of a marker are on average.
    additive = common + max(scattered - common, 0) * _rarity(scores)
    gram = _scaled(scores.gram, raw, additive, dominance)
    gram += unit * parts @ along @ parts.swapaxes(1, 2)
    if not scores.has_fixed_variance:
        # The error must not carry a huge effect to a perfect fit.
        explained = (
            scores.score @ np.linalg.pinv(gram, 1e-9, hermitian=True) @ scores.score.swapaxes(1, 2)
        )
        gram *= np.maximum(explained / _MOST_EXPLAINED, 1)
    return replace(
        scores,
        gram=gram,
        plain_gram=scores.gram + unit * parts @ parts.swapaxes(1, 2),
        on_basis=on_basis,
        n_covariates=np.full(len(raw), null.transform[:, 1:first].any(axis=0).sum()),
    )


def _dispersed(scores: Scores, trait: _Trait, fold: int) -> Scores:
    """A few carriers may all be of one family, and then their variance is not overstated."""
    factors = 1 - np.outer(1 - trait.dispersions[fold], 1 - _rarity(scores))
    return replace(scores, gram=_scaled(scores.gram, scores.gram, *factors))


def _rarity(scores: Scores) -> Floats:
    """It is 1 with a few carriers, and falls to 0 with more."""
    minor = np.minimum(scores.totals[:, 0], 2 * scores.n_called - scores.totals[:, 0])
    return np.asarray((_FEW_CARRIERS / np.maximum(minor, _FEW_CARRIERS)) ** 2)


def _scaled(gram: Floats, metric: Floats, additive: Floats, dominance: Floats) -> Floats:
    """Multiply the variances of x and of what, under the metric, x leaves of h."""
    scaling = np.zeros(gram.shape)
    scaling[:, 0, 0], scaling[:, 1, 1] = np.sqrt(additive), np.sqrt(dominance)
    slopes = metric[:, 0, 1] / np.maximum(metric[:, 0, 0], 1e-300)
    scaling[:, 1, 0] = (scaling[:, 0, 0] - scaling[:, 1, 1]) * slopes
    return np.asarray(scaling @ gram @ scaling.swapaxes(1, 2))


def _exact(
    relationships: Relationships, look: Look, scores: Scores, trait: _Trait, fold: int
) -> Scores:
    tested, null = np.flatnonzero(scores.status[:, 0] == 0), trait.folds[fold].null
    if not len(tested):
        return scores
    roots = np.sqrt(null.weights_and_residuals(slice(None))[0])
    fixed = roots * null.basis(slice(None)).T[null.transform.any(axis=0)]
    matrix = relationships.matrix(trait.ratios, fold)[np.ix_(trait.places, trait.places)]
    factor = Factor(matrix, System(roots, fixed, trait.ratios, fold))
    gram = scores.gram.copy()
    for sites, features in second_look.adjusted_features(scores, null, tested, look):
        whitened = factor.whitened((roots * features).reshape(-1, len(roots))).reshape(
            features.shape
        )
        # Features that the covariates explain stay cleared.
        whitened *= gram[sites].diagonal(axis1=1, axis2=2)[..., None] > 0
        gram[sites] = whitened @ whitened.swapaxes(1, 2) * (len(trait.counted) / null.total_weight)
    return replace(scores, gram=gram)
