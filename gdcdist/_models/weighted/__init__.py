"""Score tests in which each sample has a weight and a distribution of its own.

One construction serves logistic and Cox regression, and least squares without Gaussian errors.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from gdcdist._errors import preview, warn
from gdcdist._models.counts import case_counts
from gdcdist._models.design import Design
from gdcdist._models.model import Fit, Look, Model, Stage, Tests
from gdcdist._models.scores import Scores
from gdcdist._models.stages import stages_for
from gdcdist._models.weighted import projection, second_look
from gdcdist._models.weighted.null_fit import NullTrait, fit_traits
from gdcdist._sums.sums import PanelChunk, Sums, among
from gdcdist._typing import Array

_NOUNS = {"binary": "cases", "survival": "events"}
# Below these, the null fit is too uncertain for a test that takes it as known.
_FEW_CASES, _CASES_PER_COVARIATE, _SAMPLES_PER_COVARIATE = 20, 5, 20


@dataclass(frozen=True)
class WeightedModel(Model):
    trait_type: str
    tests: Tests

    def fit(self, design: Design) -> Fit:
        return WeightedFit(self, design.trait_names, *fit_traits(design, self.trait_type))


@dataclass(frozen=True, eq=False)
class WeightedFit(Fit):
    model: WeightedModel
    trait_names: Sequence[str]
    # The distinct sets of samples.
    patterns: Sequence[Array]
    traits: Sequence[NullTrait]

    @property
    def looks_again(self) -> bool:
        return True

    @property
    def sample_counts(self) -> Array:
        return np.array([len(self.patterns[null.pattern]) for null in self.traits])

    @property
    def redundant(self) -> Mapping[str, Sequence[str]]:
        found: dict[str, list[str]] = {}
        for name, null in zip(self.trait_names, self.traits, strict=True):
            for covariate in null.redundant:
                found.setdefault(covariate, []).append(name)
        return found

    def columns(self, samples: slice | Array, contigs: Iterable[int]) -> list[PanelChunk]:
        counted = [PanelChunk.for_counting(among(own, samples)[0]) for own in self.patterns]
        return counted + [p for null in self.traits for p in projection.trait_panels(null, samples)]

    def scores(self, sums: Sums, contigs: Array) -> Iterator[Scores]:
        pooled, panel = projection.pooled(sums), len(self.patterns)
        for trait, null in enumerate(self.traits):
            scores = projection.project(
                pooled, panel, null, trait, len(self.patterns[null.pattern])
            )
            yield projection.with_status(scores, sums, null.pattern)
            panel += 1 if null.cases is None else 2

    def look_again(self, block: list[Scores], contigs: Array, look: Look) -> list[Scores]:
        nulls = [self.traits[scores.traits[0]] for scores in block]
        return second_look.look_again(block, nulls, self.model.tests, look)

    def stages(self, tests: Tests) -> dict[str, Stage]:
        noun = _NOUNS.get(self.model.trait_type)
        return stages_for(tests) | ({noun: Stage(partial(case_counts, noun=noun))} if noun else {})

    def warn_of_misfit(self, design: Design, tests: Tests) -> None:
        noun, few = _NOUNS.get(self.model.trait_type, "samples"), []
        for name, null in zip(self.trait_names, self.traits, strict=True):
            if null.separating:
                warn(
                    f"The covariate {preview(null.separating)} separates {null.n_separated:,} "
                    f"samples from the others for the trait {name!r}, as does a group without "
                    f"{noun}. They are counted, but tell the tests nothing."
                )
            count, n_covariates = len(null.samples), null.transform.shape[1] - 1
            least = _SAMPLES_PER_COVARIATE * n_covariates
            if null.likelihood is not None:
                n_cases = int(null.likelihood.observed.sum())
                count = min(n_cases, count - n_cases) if noun == "cases" else n_cases
                least = max(_FEW_CASES, _CASES_PER_COVARIATE * n_covariates)
            few += [name] * (count < least)
        pairs = zip(self.trait_names, self.traits, strict=True)
        if uneven := [name for name, null in pairs if null.has_uneven_spread]:
            warn(
                f"The spread of the trait {preview(uneven)} depends on the covariates. The saddle "
                "point takes all errors to be alike, so alleles that are commoner where it is wide "
                "get too small a p. Transform the trait, or use inverse_normal (--inverse-normal)."
            )
        if few:
            noun = noun.replace("cases", "cases or controls")
            warn(
                f"The trait {preview(few)} has few {noun}, or few for each covariate. Its p-values "
                "are rough, and can be too small."
            )
