"""A fit for each kind of contig: X has sex as a covariate, and Y has the males alone."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from gdcdist._errors import InputError
from gdcdist._models.design import Design, UntestableTraitError, usable_samples
from gdcdist._models.model import Fit, Look, Model, Stage, Tests, VariantSet
from gdcdist._models.scores import Scores
from gdcdist._status import Status
from gdcdist._sums.sums import PanelChunk, Sums, among
from gdcdist._typing import Array, Arrays, Floats


@dataclass(frozen=True, eq=False)
class Stratum:
    # None if no trait can be tested.
    fit: Fit | None
    # For each trait: 0 if the fit has it, or else why not.
    status: Array
    # For each trait, which of `diploid_samples` are its own. Where ploidy does not differ by sex,
    # what `Scores.diploid` is to hold: None, 0 or NaN.
    diploid: Array | float | None
    diploid_samples: Sequence[Array] = ()

    @classmethod
    def fitted(cls, model: Model, design: Design, is_diploid: Array | float) -> "Stratum":
        """Fit the traits that can be: one that only women have is no reason to stop at Y."""
        status, fit = np.zeros(len(design.trait_names), np.int8), None
        while fit is None and not status.all():
            kept = np.flatnonzero(status == 0)
            try:
                fit = model.fit(design.of_traits(kept))
            except UntestableTraitError as error:
                status[kept[error.traits]] = error.status
        if not isinstance(is_diploid, np.ndarray):
            return cls(fit, status, is_diploid)
        patterns, own = np.unique(
            usable_samples(design).T & is_diploid, axis=0, return_inverse=True
        )
        return cls(fit, status, own.ravel(), [np.flatnonzero(pattern) for pattern in patterns])

    def columns(self, samples: slice | Array, contigs: Iterable[int]) -> list[PanelChunk]:
        """The panels for counting diploid samples come first, and have no columns."""
        positions = [among(own, samples)[0] for own in self.diploid_samples]
        panels = [PanelChunk.for_counting(own) for own in positions]
        return panels + (self.fit.columns(samples, contigs) if self.fit else [])

    def scores(self, sums: Sums, contigs: Array) -> Iterator[Scores]:
        fitted = np.flatnonzero(self.status == 0)
        own = replace(sums, panels=sums.panels[len(self.diploid_samples) :])
        for scores in self.fit.scores(own, contigs) if self.fit else ():
            traits = fitted[scores.traits]
            yield replace(
                scores, traits=traits, diploid=self._diploid(sums, scores.rows, traits[0])
            )
        if self.status.any():
            untested = np.flatnonzero(self.status)
            yield Scores.untested(sums.rows, untested, sums.n_features, self.status[untested])

    def _diploid(self, sums: Sums, rows: Array, trait: int) -> Floats | None:
        if not isinstance(self.diploid, np.ndarray):
            return None if self.diploid is None else np.full((len(rows), 3), self.diploid)
        return sums.totals(self.diploid[trait])[np.searchsorted(sums.rows, rows), :3]


@dataclass(frozen=True, eq=False)
class StratifiedFit(Fit):
    # The fit without regard to sex, which vouches for the traits.
    plain: Fit
    strata: Sequence[Stratum]
    stratum_of_contig: Array

    @property
    def looks_again(self) -> bool:
        return self.plain.looks_again

    @property
    def sample_counts(self) -> Array:
        return self.plain.sample_counts

    @property
    def redundant(self) -> Mapping[str, Sequence[str]]:
        return self.plain.redundant

    def columns(self, samples: slice | Array, contigs: Iterable[int]) -> list[PanelChunk]:
        contigs = list(contigs)
        return [
            p for _, stratum in self._present(contigs) for p in stratum.columns(samples, contigs)
        ]

    def scores(self, sums: Sums, contigs: Array) -> Iterator[Scores]:
        first = 0
        for number, stratum in self._present(contigs):
            stop = first + len(stratum.columns(slice(0, 0), np.unique(contigs)))
            own = replace(sums, panels=sums.panels[first:stop])
            own = own.take(self.stratum_of_contig[contigs[sums.rows]] == number)
            yield from stratum.scores(own, contigs) if len(own.rows) else ()
            first = stop

    def look_again(self, block: list[Scores], contigs: Array, look: Look) -> list[Scores]:
        def stratum_of(scores: Scores) -> int:
            number = int(self.stratum_of_contig[contigs[scores.rows[0]]])
            return -1 if self.strata[number].status[scores.traits[0]] else number

        refined: list[Scores] = []
        for number, parts in groupby(sorted(block, key=stratum_of), stratum_of):
            fit, fitted = self.strata[number].fit, np.flatnonzero(self.strata[number].status == 0)
            if number < 0 or fit is None:
                refined += parts
                continue
            own = [replace(part, traits=np.searchsorted(fitted, part.traits)) for part in parts]
            seen = fit.look_again(own, contigs, look)
            refined += (replace(part, traits=fitted[part.traits]) for part in seen)
        return refined

    def warn_of_misfit(self, design: Design, tests: Tests) -> None:
        self.plain.warn_of_misfit(design, tests)

    def stages(self, tests: Tests) -> dict[str, Stage]:
        return self.plain.stages(tests)

    def check_sets(self, contigs_of_sets: Iterable[Array]) -> None:
        contigs_of_sets = list(contigs_of_sets)
        self.plain.check_sets(contigs_of_sets)
        for number, contigs in enumerate(contigs_of_sets):
            if len({id(self.strata[at].fit) for at in self.stratum_of_contig[contigs]}) > 1:
                raise InputError(
                    f"Window {number} spans contigs that are adjusted differently for sex."
                )

    def set_tests(self, variant_set: VariantSet, sums: Sums, bs: Sequence[float]) -> Arrays:
        stratum = self.strata[self.stratum_of_contig[variant_set.contig]]
        status = np.repeat(stratum.status[:, None], len(bs), axis=1)
        results = {"status": status, "n": np.zeros(len(status), int)}
        if stratum.fit is not None:
            own = replace(sums, panels=sums.panels[len(stratum.diploid_samples) :])
            for name, values in stratum.fit.set_tests(variant_set, own, bs).items():
                results.setdefault(name, np.full(status.shape, np.nan))[
                    stratum.status == Status.TESTED
                ] = values
        return results

    def _present(self, contigs: Array | list[int]) -> list[tuple[int, Stratum]]:
        return [(at, self.strata[at]) for at in np.unique(self.stratum_of_contig[contigs])]
