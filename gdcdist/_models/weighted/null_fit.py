"""A trait's null model, as a residual, a weight and a cumulant function for each sample."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gdcdist._errors import preview
from gdcdist._models.basis import covariate_basis, standardise
from gdcdist._models.design import (
    Design,
    UntestableTraitError,
    called_means,
    check_left,
    check_size,
    traits_by_samples,
    usable_samples,
)
from gdcdist._models.weighted import cumulants
from gdcdist._models.weighted.likelihoods import Cox, Likelihood, Logistic, maximise
from gdcdist._status import Status
from gdcdist._typing import Array, Floats

FEWEST_CASES = 5
# Samples whose logits, or log hazards, are this close can stand in for each other.
_LEVEL_WIDTH = 0.25
# A sample with less weight tells nothing.
_WEIGHTLESS, _CERTAIN = 1e-6, 1e-13


@dataclass(frozen=True, eq=False)
class NullTrait:
    # The index of its set of samples, and those of them that are cases or had the event.
    pattern: int
    cases: Array | None
    # The samples that have a weight. The arrays below are theirs.
    samples: Array
    # None for least squares, where ``expected`` holds the residuals, with variance one.
    likelihood: Likelihood | None
    expected: Floats
    levels: Array
    table: Floats
    # The sum of the weights, and for least squares the residuals' length in the trait's units.
    total_weight: float
    length: float
    # The shared covariates, what replaces a missing one, and the matrix that makes of them a basis
    # that starts with the intercept and is orthonormal under the weights.
    covariates: Floats
    fill: Floats | None
    transform: Floats
    # Of the linear predictor, on that basis.
    coefficients: Floats
    redundant: Sequence[str]
    # The covariates that leave no doubt about some samples, and how many those are.
    separating: Sequence[str] = ()
    n_separated: int = 0
    # Whether the size of least squares' residuals follows the covariates.
    has_uneven_spread: bool = False
    # Columns that follow the shared covariates, where a mixed model has some for each contig.
    further: Floats | None = None

    @property
    def kind(self) -> int:
        if self.likelihood is None:
            return cumulants.EMPIRICAL
        return cumulants.POISSON if isinstance(self.likelihood, Cox) else cumulants.BERNOULLI

    def basis(self, which: slice | Array) -> Floats:
        is_all = len(self.samples) == len(self.covariates)
        rows = which if is_all else self.samples[which]
        values = self.covariates[rows]
        if self.further is not None:
            values = np.concatenate([values, self.further[rows]], axis=1)
        if self.fill is not None:
            values = np.where(np.isnan(values), self.fill, values)
        return np.asarray(values @ self.transform)

    def weights_and_residuals(self, which: slice | Array) -> tuple[Floats, Floats]:
        expected = self.expected[which]
        if self.likelihood is None:
            return np.ones(len(expected)), expected
        return self.likelihood.variance(expected), self.likelihood.observed[which] - expected

    def fit_terms(self, terms: Floats, start: Floats) -> tuple[Floats, Floats]:
        """Fit rows of terms beside the covariates, by Firth's method. Return effects and errors."""
        assert self.likelihood is not None
        basis = self.basis(slice(None))[:, 0 if self.likelihood.has_intercept else 1 :]
        columns, own = np.asfortranarray(np.c_[basis, terms.T]), slice(basis.shape[1], None)
        found = maximise(self.likelihood, columns, np.r_[self.coefficients, start], firth=True)
        variances = np.linalg.pinv(found.point.information, hermitian=True).diagonal()
        return found.coefficients[own], np.sqrt(variances[own])


class _Basis(NamedTuple):
    # With the intercept first.
    columns: Floats
    # Which of the shared covariates it spans, and the matrix that makes it of those.
    needed: Array
    transform: Floats


def fit_traits(design: Design, trait_type: str) -> tuple[list[Array], list[NullTrait]]:
    """Return the distinct sets of samples, and each trait's fit."""
    usable = usable_samples(design)
    traits: dict[int, NullTrait] = {}
    groups = traits_by_samples(usable)
    shared = _shared_covariates(design)
    patterns = [np.flatnonzero(usable[:, members[0]]) for members in groups]
    for number, (samples, members) in enumerate(zip(patterns, groups, strict=True)):
        check_size(design, members, len(samples), rank=1)
        fitter = _Fitter(design, shared, number, samples)
        traits |= dict(zip(members, fitter.fit(members, trait_type), strict=True))
    return patterns, [traits[trait] for trait in range(len(traits))]


def levels_of(expected: Floats, weights: Floats) -> Array:
    return np.floor(np.log(expected * expected / weights) / _LEVEL_WIDTH).astype(np.int16)


def _shared_covariates(design: Design) -> Floats:
    """An intercept, and the others about zero and of size one. Traits differ in a small matrix."""
    parts = [design.covariates, *([] if design.conditions is None else [design.conditions])]
    values = np.column_stack([np.zeros(len(design.traits)), *parts])
    values -= called_means(values)
    size = np.fmax.reduce(abs(values), axis=0, initial=0)
    values /= np.where(size > 0, size, 1)
    values[:, 0] = 1
    return np.ascontiguousarray(values)


class _Fitter:
    """Fits the traits that have one set of samples."""

    def __init__(self, design: Design, shared: Floats, pattern: int, samples: Array) -> None:
        self._design, self._shared, self._pattern, self._samples = design, shared, pattern, samples
        self._fill = None if design.conditions is None else called_means(shared[samples])
        self._whole = self._basis(np.arange(len(samples)))

    def fit(self, traits: list[int], trait_type: str) -> Iterator[NullTrait]:
        check_size(self._design, traits, len(self._samples), rank=self._whole.columns.shape[1])
        for trait in traits:
            values = self._design.traits[self._samples, trait]
            if trait_type == "quantitative":
                yield self._least_squares(trait, values)
            elif self._design.events is None:
                yield self._most_likely(trait, Logistic(values == 1))
            else:
                events = self._design.events[self._samples, trait]
                yield self._most_likely(trait, Cox.of(events, values))

    def _basis(self, kept: Array) -> _Basis:
        others, needed = covariate_basis(self._design.adjustments(self._samples)[kept])
        columns = np.asfortranarray(np.c_[np.full(len(kept), len(kept) ** -0.5), others])
        needed = np.r_[True, needed]
        values = self._shared[self._samples[kept]]
        values = values if self._fill is None else np.where(np.isnan(values), self._fill, values)
        transform = np.zeros((len(needed), columns.shape[1]))
        transform[needed] = np.linalg.inv((columns.T @ values)[:, needed])
        return _Basis(columns, needed, transform)

    def _shared_fields(self) -> dict[str, object]:
        names = zip(self._design.covariate_names, self._whole.needed[1:], strict=False)
        return {
            "pattern": self._pattern,
            "covariates": self._shared,
            "fill": self._fill,
            "redundant": [name for name, is_needed in names if not is_needed],
        }

    def _least_squares(self, trait: int, values: Floats) -> NullTrait:
        basis, n = self._whole.columns, len(values)
        residuals, spread = standardise(values[:, None])
        for _ in range(2):
            residuals -= basis @ (basis.T @ residuals)
        left = np.linalg.norm(residuals, axis=0)
        check_left(self._design, [trait], n, spread, left)
        residuals = residuals[:, 0] * (np.sqrt(n) / left)
        return NullTrait(
            **self._shared_fields(),  # type: ignore[arg-type]
            cases=None,
            samples=self._samples,
            likelihood=None,
            expected=residuals,
            levels=np.zeros(n, np.int16),
            table=cumulants.tabulate(residuals),
            total_weight=n,
            length=(spread * left).item(),
            transform=self._whole.transform,
            coefficients=np.zeros(0),
            has_uneven_spread=_is_uneven(abs(residuals), basis),
        )

    def _most_likely(self, trait: int, whole: Likelihood) -> NullTrait:
        """If a covariate separates, the fit is the limit, where some samples weigh nothing."""
        self._check_counts(trait, whole)
        # Whoever left before the first event was never at risk of one.
        kept = np.flatnonzero(
            whole.ranks if isinstance(whole, Cox) else np.ones_like(whole.observed)
        )
        n_separated = 0
        separating: dict[str, None] = {}
        while True:
            basis = self._whole if len(kept) == len(self._samples) else self._basis(kept)
            likelihood, first = whole.take(kept), 0 if whole.has_intercept else 1
            start, share = np.zeros(basis.columns.shape[1]), likelihood.observed.mean()
            if whole.has_intercept:
                start[0] = np.log(share / (1 - share)) * np.sqrt(len(kept))
            found = maximise(likelihood, basis.columns[:, first:], start[first:], firth=False)
            weights = likelihood.variance(found.point.expected)
            if found.drift is None or found.drifting is None:
                # An outlying covariate can make an outcome so certain that rounding loses its odds.
                is_certain = abs(likelihood.observed - found.point.expected) + weights < _CERTAIN
                if not is_certain.any():
                    break
                kept = kept[~is_certain]
                continue
            separating |= dict.fromkeys(
                self._behind(basis.transform[:, first:] @ found.drift, kept)
            )
            is_lost = found.drifting & (weights < _WEIGHTLESS)
            kept, n_separated = kept[~is_lost], n_separated + int(is_lost.sum())
            if not is_lost.any() or min(_counts(whole.take(kept)).values()) < FEWEST_CASES:
                raise self._separated(trait, whole, list(separating))
        expected = np.clip(found.point.expected, 1e-100, 1 - 1e-15 if whole.has_intercept else None)
        weights = likelihood.variance(expected)
        root = np.linalg.cholesky(basis.columns.T @ (basis.columns * weights[:, None])).T
        return NullTrait(
            **self._shared_fields(),  # type: ignore[arg-type]
            cases=self._samples[whole.observed],
            samples=self._samples if len(kept) == len(self._samples) else self._samples[kept],
            likelihood=likelihood,
            expected=expected,
            levels=levels_of(expected, weights),
            table=cumulants.NO_TABLE,
            total_weight=float(weights.sum()),
            length=len(self._samples) / np.sqrt(weights.sum()),
            transform=basis.transform @ np.linalg.inv(root),
            coefficients=(root[:, first:] @ found.coefficients)[first:],
            separating=list(separating),
            n_separated=n_separated,
        )

    def _check_counts(self, trait: int, likelihood: Likelihood) -> None:
        for noun, count in _counts(likelihood).items():
            if count < FEWEST_CASES:
                raise UntestableTraitError(
                    f"Too few {noun} for the trait {self._design.trait_names[trait]!r}: {count} "
                    f"among the {len(self._samples):,} samples that have it and all covariates. At "
                    f"least {FEWEST_CASES} are needed.",
                    trait,
                )

    def _behind(self, direction: Floats, kept: Array) -> list[str]:
        """Name the covariates that make up most of a direction."""
        sizes = abs(direction[1:]) * np.nan_to_num(self._shared[self._samples[kept], 1:]).std(
            axis=0
        )
        names = [*self._design.covariate_names, *["a variant to condition on"] * len(sizes)]
        return [names[at] for at in np.argsort(-sizes) if sizes[at] > 0.2 * sizes.max()]

    def _separated(self, trait: int, likelihood: Likelihood, names: list[str]) -> Exception:
        what = "cases from controls" if likelihood.has_intercept else "early events from the rest"
        return UntestableTraitError(
            f"The covariate {preview(names)} separates {what} of the trait "
            f"{self._design.trait_names[trait]!r}, so nothing is left to test. If it follows from "
            "the trait, as an age at diagnosis does, leave it out. Else look for an outlier in it.",
            trait,
            Status.CONSTANT_TRAIT,
        )


def _is_uneven(sizes: Floats, basis: Floats) -> bool:
    """Whether the sizes' fit varies by a fifth of their mean, and by far more than chance."""
    explained, n_covariates = np.square(basis[:, 1:].T @ sizes).sum(), basis.shape[1] - 1
    by_chance = sizes.var() * (n_covariates + 7 * np.sqrt(n_covariates) + 15)
    return bool(explained > max(by_chance, len(sizes) * (sizes.mean() / 5) ** 2))


def _counts(likelihood: Likelihood) -> dict[str, int]:
    count = int(likelihood.observed.sum())
    if isinstance(likelihood, Cox):
        return {"events": count}
    return {"cases": count, "controls": len(likelihood.observed) - count}
