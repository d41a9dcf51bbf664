"""Least squares: the model of the paper, whose p-values are exact under Gaussian errors."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from gdcdist._errors import InputError, preview, warn
from gdcdist._models.design import Design, usable_samples
from gdcdist._models.linear import stages
from gdcdist._models.linear.null_fit import NullFit, fit_null
from gdcdist._models.linear.projection import project
from gdcdist._models.linear.variant_sets import set_tests
from gdcdist._models.model import Fit, Model, Stage, Tests, VariantSet
from gdcdist._models.scores import Scores
from gdcdist._sums.sums import PanelChunk, Sums, among
from gdcdist._typing import Array, Arrays

_STRONG_SKEW = 1.0


@dataclass(frozen=True)
class LinearModel(Model):
    drop_missing: bool

    def fit(self, design: Design) -> Fit:
        return LinearFit(fit_null(design, drop_missing=self.drop_missing))

    def warn_of_misfit(self, design: Design) -> None:
        values = np.where(usable_samples(design), design.traits, np.nan).T
        present = ~np.isnan(values)
        counts = present.sum(axis=1)
        low, high = np.fmin.reduce(values, axis=1)[:, None], np.fmax.reduce(values, axis=1)[:, None]
        is_binary = ~((values > low) & (values < high)).any(axis=1)
        scaled = np.where(present, values - low, 0) / (high - low)
        scaled -= present * (scaled.sum(axis=1) / counts)[:, None]
        squares = scaled * scaled
        skew = np.einsum("ij,ij->i", squares, scaled) * np.sqrt(counts) / squares.sum(axis=1) ** 1.5
        # The second term is six standard errors, which keeps small Gaussian samples quiet.
        is_skewed = ~is_binary & (abs(skew) > np.maximum(_STRONG_SKEW, 6 * np.sqrt(6 / counts)))
        is_coded = ~is_binary & ((values == 0) | (values == 1) | (values == 2) | ~present).all(
            axis=1
        )
        if is_coded.any():
            warn(
                f"The trait {preview(np.array(design.trait_names)[is_coded])} holds only 0, 1 and "
                "2, and is tested as a quantity. If that is PLINK's case/control coding, 0 means "
                "missing: write NA for it."
            )
        advice = {
            "has only two values": (is_binary, "use a logistic model, as in regenie or SAIGE"),
            "is strongly skewed": (is_skewed, "use inverse_normal=True (--inverse-normal)"),
        }
        for problem, (flagged, remedy) in advice.items():
            if flagged.any():
                warn(
                    f"The trait {preview(np.array(design.trait_names)[flagged])} {problem}. The "
                    "test assumes Gaussian errors, so p-values of rare variants can be far too "
                    "small. Leave those out with min_allele_count (--min-allele-count), or "
                    f"{remedy}."
                )


@dataclass(frozen=True, eq=False)
class LinearFit(Fit):
    null: NullFit

    @property
    def sample_counts(self) -> Array:
        counts = np.zeros(self.null.n_traits, int)
        for group in self.null.groups:
            counts[group.traits] = group.n_samples
        return counts

    @property
    def redundant(self) -> Mapping[str, Sequence[str]]:
        return self.null.redundant

    def columns(self, samples: slice | Array, contigs: Iterable[int]) -> list[PanelChunk]:
        """Columns are the basis, then the residuals for each of the contigs' predictions."""
        chunks, predictions = [], np.unique(self.null.predictions_of(list(contigs)))
        for panel in self.null.panels:
            positions, rows = among(panel.samples, samples)
            n_covariates = panel.n_basis if self.null.drop_missing else None
            chunks.append(PanelChunk(positions, panel.cut(rows, predictions), n_covariates))
        return chunks

    def scores(self, sums: Sums, contigs: Array) -> Iterable[Scores]:
        return project(sums, self.null, contigs)

    def stages(self, tests: Tests) -> dict[str, Stage]:
        p_values = partial(stages.p_values, method=tests.method, **tests.method_options)
        found = {
            "statistics": Stage(partial(stages.statistics, bs=tests.bs)),
            "p_values": Stage(p_values, ("statistics",)),
            "effects": Stage(stages.effects),
        }
        if tests.method == "screen":
            found["bounds"] = Stage(dict, ("p_values",))
        if tests.combine:
            found["combined"] = Stage(
                partial(stages.combined_test, bs=tests.bs), ("scores", "p_values")
            )
        if tests.classical:
            found["classical"] = Stage(partial(stages.classical_models, models=tests.classical))
        return found

    def check_sets(self, contigs_of_sets: Iterable[Array]) -> None:
        for number, contigs in enumerate(contigs_of_sets):
            if len(contigs) > 1 and self.null.predicted_contigs is not None:
                raise InputError(
                    f"Window {number} spans contigs, so no one prediction leaves it out."
                )

    def set_tests(self, variant_set: VariantSet, sums: Sums, bs: Sequence[float]) -> Arrays:
        return set_tests(variant_set, sums, self.null, bs) | {"n": self.sample_counts}
