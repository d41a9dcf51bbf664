"""Go back to the genotypes of the sites whose large-sample tests have p below 0.05.

Whether a p-value or an effect is refined depends on its own test alone, so it is the same whatever
else the scan asks for.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gdcdist._models import stages
from gdcdist._models.effects import fit_models, mix_of
from gdcdist._models.model import Glimpse, Look, Tests
from gdcdist._models.scores import Scores, site_weights
from gdcdist._models.weighted import cells, tails
from gdcdist._models.weighted.cells import Site, describe_cells
from gdcdist._models.weighted.null_fit import NullTrait
from gdcdist._models.weighted.saddle import find_tilt
from gdcdist._sums.sums import among
from gdcdist._typing import Array, Floats

_SECOND_LOOK = -math.log10(0.05)
# The covariates are fitted anew for a hit (p below 1e-4) that explains this share of the variance.
# With less, they would move the effect by well under a hundredth of it.
_HIT_SQUARE, _REFITTED_SHARE = 15.1, 0.002
# Pairs of a site and a trait whose cells are held at once.
_MOST_PAIRS = 1000
# Features are made for a few sites at a time, so that they are used while still in cache.
_BATCH_VALUES = 2**16
_HELD_VALUES = 2**22


class _Effect(NamedTuple):
    # Rows that make the model's terms of the two features.
    mixes: Floats
    # The keys of each term's estimate, and of the last one's standard error.
    keys: Sequence[Hashable]


_ADDITIVE = _Effect(np.eye(2)[:1], ("beta", "standard_error"))
_JOINT = _Effect(np.eye(2), ("genotypic_beta", "dominance", "dominance_standard_error"))


def look_again(
    block: list[Scores], nulls: Sequence[NullTrait], tests: Tests, look: Look
) -> list[Scores]:
    refined: list[Scores] = []
    batch: list[_Candidates] = []
    for number, (scores, null) in enumerate(zip(block, nulls, strict=True), 1):
        batch.append(_Candidates(scores, null, tests))
        if number == len(block) or sum(len(own.rows) for own in batch) >= _MOST_PAIRS:
            rows = np.unique(np.concatenate([own.rows for own in batch]))
            for glimpse in look(rows) if len(rows) else ():
                for own in batch:
                    own.see(rows[glimpse.rows], glimpse)
                del glimpse
            refined += (own.refined(look) for own in batch)
            batch = []
    return refined


class _Candidates:
    """The sites of one trait that get a second look."""

    def __init__(self, scores: Scores, null: NullTrait, tests: Tests) -> None:
        self._scores, self._null = scores, null
        models = [*tests.classical, *[None] * (tests.min_genotype_count is not None)]
        wanted = _small_p_values(scores, tests.bs, [*models, 0.5, None])
        has_both = fit_models(scores, [None])["model_terms"][:, 0, 0] == 2
        tested = [*(("b", b) for b in tests.bs), *(("model", h) for h in models)]
        p_values = {key: wanted[key] for key in tested if tests.method == "saddlepoint"}
        effects = [
            (_ADDITIVE, wanted["model", 0.5]),
            (_JOINT, wanted["model", None] & has_both),
            *(
                (_Effect(mix_of(h)[None], [("beta", h), ("standard_error", h)]), wanted["model", h])
                for h in tests.classical
                if h is not None
            ),
        ] * (null.likelihood is not None)
        masks = [*p_values.values(), *(mask for _, mask in effects)]
        self._places = places = np.flatnonzero(np.any(masks, axis=0))
        self._p_values = {key: np.flatnonzero(mask[places]) for key, mask in p_values.items()}
        self._effects = [(effect, np.flatnonzero(mask[places])) for effect, mask in effects]
        self.rows, self._has_both = scores.rows[places], has_both[places]

        assert scores.on_basis is not None
        self._frame = self._related = _Frame.of(scores, scores.gram, places, self._has_both)
        if scores.plain_gram is not None:
            self._frame = _Frame.of(scores, scores.plain_gram, places, self._has_both)
        self._means = scores.totals[places] / scores.n_called[places, None]
        slopes = (self._frame.whitening @ scores.on_basis[places]).swapaxes(1, 2)
        self._slopes = [cells.in_fours(own, np.float64) for own in slopes]
        self._cells = [cells.NO_CELLS] * len(places)

    def see(self, rows: Array, glimpse: Glimpse) -> None:
        _, sites, places = np.intersect1d(self.rows, rows, assume_unique=True, return_indices=True)
        null = self._null
        positions, which = among(null.samples, glimpse.samples)
        if not (len(sites) and len(positions)):
            return
        basis = cells.in_fours(null.basis(which).T, np.float32)
        own = (null.levels[which], null.expected[which])
        bits, step = cells.fineness(len(null.samples)), max(_BATCH_VALUES // len(positions), 1)
        for part in (slice(start, start + step) for start in range(0, len(sites), step)):
            features = glimpse.features(places[part], positions)
            for at, site in enumerate(sites[part].tolist()):
                self._cells[site] = cells.add_samples(
                    self._cells[site],
                    features[at],
                    self._means[site],
                    self._frame.whitening[site],
                    self._slopes[site],
                    basis,
                    *own,
                    bits,
                )

    def refined(self, look: Look) -> Scores:
        null, found = self._null, {}

        def put(key: Hashable, chosen: Array, values: Floats) -> None:
            found[key] = np.full(self._scores.status.shape, np.nan)
            found[key][self._places[chosen], 0] = values

        sites = [
            describe_cells(own, null.kind, null.table, null.total_weight) for own in self._cells
        ]
        for key, chosen in self._p_values.items():
            if not len(chosen):
                continue
            strengths = self._strengths(key, sites, chosen, self._frame)
            if self._related is not self._frame:
                # Rescaled for relatives, a score can pass the edge of its range, where p is 0.
                own, plain = (
                    np.square(f.scores[chosen]).sum(axis=1) for f in (self._related, self._frame)
                )
                rescaled = self._strengths(key, sites, chosen, self._related)
                strengths = np.minimum(rescaled, np.maximum(own / plain, 1) * (strengths + 0.1))
            put(key, chosen, strengths)
        for effect, chosen in self._effects:
            estimates = np.reshape(
                [self._estimate(effect, sites[at], at) for at in chosen.tolist()],
                (-1, len(effect.keys) + 1),
            )
            if self._related is self._frame:
                self._refit_hits(effect, chosen, estimates, look)
            else:
                self._allow_for_relatives(effect, chosen, estimates)
            for name, values in zip(effect.keys, estimates.T, strict=False):
                put(name, chosen, values)
        return replace(self._scores, refined=found, on_basis=None)

    def _refit_hits(self, effect: _Effect, chosen: Array, estimates: Floats, look: Look) -> None:
        null = self._null
        hits = np.flatnonzero(
            estimates[:, -1] > max(_HIT_SQUARE, _REFITTED_SHARE * len(null.samples))
        )
        batches = adjusted_features(self._scores, null, self._places[chosen[hits]], look)
        for hit, features in zip(hits, (own for _, batch in batches for own in batch), strict=True):
            slopes, errors = null.fit_terms(effect.mixes @ features, estimates[hit, :-2])
            estimates[hit, :-1] = *slopes, errors[-1]

    def _allow_for_relatives(self, effect: _Effect, chosen: Array, estimates: Floats) -> None:
        """The random effects took as much of the variant's effect as of its variance."""
        own, plain = (effect.mixes @ f.roots[chosen] for f in (self._related, self._frame))
        inverse, plain = np.linalg.inv(own @ own.swapaxes(1, 2)), plain @ plain.swapaxes(1, 2)
        estimates[:, :-2] = (inverse @ plain @ estimates[:, :-2, None])[..., 0]
        estimates[:, -2] *= np.sqrt(inverse[:, -1, -1] / np.linalg.inv(plain)[:, -1, -1])

    def _strengths(
        self, key: tuple[str, float | None], sites: list[Site], chosen: Array, frame: "_Frame"
    ) -> Floats:
        (kind, value), strengths = key, np.empty(len(chosen))
        is_pair = self._has_both[chosen] & (value is None)
        if value is None:
            maps = np.tile(np.eye(2), (len(chosen), 1, 1)) * frame.roots[chosen].any(
                axis=1, keepdims=True
            )
        else:
            mixes = (
                np.diag(np.sqrt(site_weights([value], 2)[0])) if kind == "b" else [mix_of(value)]
            )
            maps = mixes @ frame.roots[chosen]
        if len(pairs := chosen[is_pair]):
            own = [sites[at] for at in pairs]
            strengths[is_pair] = tails.genotypic_strengths(own, frame.scores[pairs])
        if len(others := chosen[~is_pair]):
            own = [sites[at] for at in others]
            strengths[~is_pair] = tails.gdc_strengths(own, frame.scores[others], maps[~is_pair])
        return strengths

    def _estimate(self, effect: _Effect, site: Site, at: int) -> list[float]:
        """Return the effects, the last one's standard error, and the likelihood ratio's chi-square.

        The covariates keep their effects, and enter through the adjusted features.
        """
        score, scale = self._frame.scores[at], math.sqrt(site.total_weight)
        if len(effect.mixes) == 2:
            tilt = find_tilt(site, (1.0, 0.0), (score[0], score[1]), math.inf, True)
            slopes = np.array([tilt.first, tilt.second]) @ self._frame.whitening[at] / scale
            error = math.sqrt(tilt.second_variance) * self._frame.whitening[at, 1, 1] / scale
        else:
            axis = effect.mixes[0] @ self._frame.roots[at]
            axis, scale = axis / math.hypot(*axis), scale * math.hypot(*axis)
            tilt = find_tilt(site, (axis[0], axis[1]), (axis @ score, math.nan), math.inf, True)
            slopes, error = np.array([tilt.first / scale]), math.sqrt(tilt.first_variance) / scale
        return [*slopes, error, 2 * tilt.rate]


def adjusted_features(
    scores: Scores, null: NullTrait, sites: Array, look: Look
) -> Iterator[tuple[Array, Floats]]:
    """Yield batches of the sites, with their features less the covariates' part."""
    assert scores.on_basis is not None
    step = max(_HELD_VALUES // len(null.samples), 1)
    for own in (sites[start : start + step] for start in range(0, len(sites), step)):
        adjusted = np.empty((len(own), 2, len(null.samples)))
        for glimpse in look(scores.rows[own]):
            positions, which = among(null.samples, glimpse.samples)
            seen = own[glimpse.rows]
            features = glimpse.features(np.arange(len(seen)), positions)
            centred = features - (scores.totals[seen] / scores.n_called[seen, None])[..., None]
            centred = np.where(np.isnan(features[:, :1]), 0, centred)
            adjusted[glimpse.rows, :, which] = centred - scores.on_basis[seen] @ null.basis(which).T
        yield own, adjusted


def _small_p_values(
    scores: Scores, bs: Sequence[float], models: Sequence[float | None]
) -> dict[tuple[str, float | None], Array]:
    alone = [replace(scores, rows=np.arange(len(scores.rows)), traits=np.zeros(1, int))]
    strengths = np.c_[
        stages.p_values(stages.statistics(alone, bs), "asymptotic")["neg_log10_p"][:, 0],
        stages.classical_models(alone, models, is_limit=True)["model_neg_log10_p"][:, 0],
    ]
    keys = [*(("b", b) for b in bs), *(("model", h) for h in models)]
    return dict(zip(keys, strengths.T > _SECOND_LOOK, strict=True))


class _Frame(NamedTuple):
    """Coordinates in which sites' scores have variance one; zero where nothing varies."""

    # L, where L L' is the features' covariance, and its inverse.
    roots: Floats
    whitening: Floats
    scores: Floats

    @classmethod
    def of(cls, scores: Scores, gram: Floats, places: Array, has_both: Array) -> "_Frame":
        def inverse(values: Floats) -> Floats:
            return np.asarray((values > 0) / np.where(values > 0, values, 1))

        is_kept = scores.gram[places].diagonal(axis1=1, axis2=2) > 0
        covariance = gram[places] / scores.n_samples[places, None, None]
        covariance *= is_kept[:, :, None] & is_kept[:, None, :]
        roots, whitening = np.zeros((2, *covariance.shape))
        first = roots[:, 0, 0] = np.sqrt(covariance[:, 0, 0])
        overlap = roots[:, 1, 0] = covariance[:, 0, 1] * inverse(first)
        left = np.where(has_both | (first == 0), covariance[:, 1, 1] - overlap**2, 0)
        second = roots[:, 1, 1] = np.sqrt(left)
        whitening[:, 0, 0], whitening[:, 1, 1] = inverse(first), inverse(second)
        whitening[:, 1, 0] = -overlap * inverse(first) * inverse(second)
        return cls(roots, whitening, np.einsum("sij,sj->si", whitening, scores.score[places, 0]))
