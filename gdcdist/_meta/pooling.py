"""What a task of the meta-analysis does with a block."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gdcdist._genotypes.view import View
from gdcdist._meta.block import Block
from gdcdist._meta.cohort import CASE_COUNTS
from gdcdist._meta.consortium import Consortium
from gdcdist._models.meta import CohortScores, heterogeneity_p_value, pooled_scores
from gdcdist._models.meta.cells import Errors, with_saddle_point
from gdcdist._models.model import Tests
from gdcdist._models.scores import Scores
from gdcdist._models.weighted import residuals
from gdcdist._results.outputs import GENE_COUNTS
from gdcdist._status import Status
from gdcdist._typing import Array, Arrays


@dataclass(frozen=True, eq=False)
class PoolingJob:
    consortium: Consortium
    tests: Tests
    errors: Sequence[Errors]

    @classmethod
    def of(cls, consortium: Consortium, tests: Tests) -> "PoolingJob":
        errors = []
        for trait in consortium.traits:
            shapes = {at: text for at, text in shapes_of(consortium, trait).items() if text}
            numbers = np.full(len(consortium.cohorts), -1)
            numbers[list(shapes)] = np.arange(len(shapes))
            tables = residuals.cumulant_tables(list(shapes.values()))
            errors.append(Errors(consortium.trait_type(trait), tables, numbers))
        return cls(consortium, tests, errors)

    @property
    def views(self) -> list[View]:
        return self.consortium.views

    def pooled(self, cohorts: CohortScores, trait: int, status: Array) -> Scores:
        return with_saddle_point(
            pooled_scores(cohorts, trait, status), cohorts, self.errors[trait], self.tests
        )

    def block(self, number: int) -> Mapping[str, Any]:
        """Return the scores for a scan's stages, the sites, and the outputs that no stage gives."""
        block = Block(self.consortium, *self.consortium.edges[number : number + 2], with_ids=True)
        scores, outputs = [], []
        optional = block.numbers(["n_cohorts", "info", "hwe_p_value"])
        for trait, errors in enumerate(self.errors):
            used = block.used(trait)
            cohorts = block.scores(used, errors.trait_type)
            scores.append(self.pooled(cohorts, trait, _status(block, trait)))
            outputs.append(
                self._outputs(cohorts, scores[-1], errors.trait_type, *optional[:, used])
            )
            if self.consortium.is_of_genes:
                counts = np.nan_to_num(block.numbers(GENE_COUNTS)[:, used])
                outputs[-1] |= zip(
                    GENE_COUNTS, cohorts.summed(counts, block.n_variants), strict=True
                )
        stacked = {name: np.column_stack([own[name] for own in outputs]) for name in outputs[0]}
        return {"scores": scores, **block.sites, **stacked}

    def _outputs(
        self,
        cohorts: CohortScores,
        pooled: Scores,
        trait_type: str,
        nested: Array,
        info: Array,
        hwe: Array,
    ) -> Arrays:
        length, n = len(pooled.rows), cohorts.genotypes.sum(axis=0) * ~np.isnan(info)
        each = np.array([np.fmax(nested, 1), n, n * np.nan_to_num(info), ~np.isnan(hwe)])
        n_cohorts, n_imputed, summed_info, n_checked = cohorts.summed(each, length)
        # Pooled counts would fail wherever the cohorts' frequencies differ.
        smallest = np.full(length, np.nan)
        np.fmin.at(smallest, cohorts.variant, hwe)
        signs = np.full((length, len(self.consortium.cohorts)), ord("?"), np.uint32)
        signs[cohorts.variant, cohorts.cohort] = np.where(cohorts.z[0] < 0, ord("-"), ord("+"))
        found = {name: np.full(length, np.nan) for names in CASE_COUNTS.values() for name in names}
        found |= zip(
            CASE_COUNTS.get(trait_type, ()), cohorts.summed(cohorts.cases, length), strict=True
        )
        return found | {
            "n_cohorts": n_cohorts,
            "direction": signs.view(f"U{signs.shape[1]}")[:, 0].astype(object),
            "heterogeneity_p_value": heterogeneity_p_value(cohorts, pooled),
            "hwe_p_value": np.minimum(smallest * n_checked, 1),
            "info": summed_info / np.where(n_imputed > 0, n_imputed, np.nan),
        }


def shapes_of(consortium: Consortium, trait: str) -> dict[int, str]:
    """Those of the cohorts that scanned a quantity with the saddle point."""
    pairs = enumerate(zip(consortium.cohorts, consortium.traits[trait], strict=True))
    return {at: cohort.shapes[name] for at, (cohort, name) in pairs if name in cohort.shapes}


def _status(block: Block, trait: int) -> Array:
    """Why each variant's first cohort did not test it."""
    status, codes = (
        np.full(block.n_variants, Status.ALL_MISSING.value),
        block.numbers(["status"])[0],
    )
    rows = np.flatnonzero((block.rows.trait == trait) & ~block.rows.is_tested & (codes > 0))[::-1]
    status[block.matches.variant[rows]] = codes[rows]
    return status
