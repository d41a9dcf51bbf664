"""The test of a set of variants, from the sums of all their features against each other.

Variants are missing in different samples, and their means are known only once all chunks are
summed. So a missing call is summed as zero, beside an indicator that lets the mean be put in
afterwards. A variant's rows are its features and then that indicator.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gdcdist._stats.block import Arrays
from gdcdist._stats.null_model import Group, NullModel
from gdcdist._stats.projection import group_sums, project_group
from gdcdist._stats.statistic import gdc_statistics, site_weights
from gdcdist._sums.sums import PanelChunk, PanelSums, Sums
from gdcdist._typing import Array, Floats


def variant_rows(features: Floats) -> Floats:
    """Turn (variants, features, samples), with NaN for missing, into rows to be summed."""
    missing = np.isnan(features[:, :1])
    return np.concatenate([np.where(missing, 0.0, features), missing], axis=1)


def set_sums(rows: Floats, panels: Sequence[PanelChunk]) -> Sums:
    """Sum a set's rows, on (rows, samples), as if they were the features of one site."""
    # Most indicators are zero, and the cost is quadratic in the number of rows.
    used = np.flatnonzero(np.r_[True, rows.any(axis=1)])
    design = np.concatenate([np.ones((1, rows.shape[1])), rows[used[1:] - 1]])
    sums = []
    for panel in panels:
        is_whole = len(panel.positions) == design.shape[1]
        own = design if is_whole else design.take(panel.positions, axis=1)
        gram = np.zeros((1, len(rows) + 1, len(rows) + 1))
        cross = np.zeros((1, len(rows) + 1, panel.columns.shape[1]))
        gram[0][np.ix_(used, used)], cross[0, used] = own @ own.T, own @ panel.columns
        sums.append(PanelSums(gram, cross, np.zeros((1, 0, 0))))
    return Sums(np.zeros(1, int), np.zeros((1, len(rows))), sums)


@dataclass(frozen=True)
class VariantSet:
    n_features: Array
    # One for each variant, or None for the Beta(1, 25) density of its minor allele frequency.
    weights: Floats | None
    offset: int

    def test(self, sums: Sums, model: NullModel, group: Group, bs: Sequence[float]) -> Arrays:
        """Return the statistic, status and eigenvalues, on (1, traits, b, ...)."""
        variant = np.repeat(np.arange(len(self.n_features)), self.n_features)
        # Positions in the sums, where row 0 is the constant.
        features = 1 + np.arange(len(variant)) + variant
        indicators = np.cumsum(self.n_features + 1)[variant]
        totals = group_sums(sums, model, group).gram[0, 0]
        means = totals[features] / np.maximum(totals[0] - totals[indicators], 1)
        kept, source, factor = np.r_[0, features], np.r_[0, indicators], np.r_[0, means]

        def imputed(values: Floats) -> Floats:
            return np.asarray(values[:, kept] + factor[:, None] * values[:, source])

        panels = list(sums.panels)
        for index in (at for at in (group.panel, group.lacking_panel) if at is not None):
            gram, cross, dropped = panels[index]
            gram = imputed(imputed(gram).swapaxes(1, 2))
            panels[index] = PanelSums(gram, imputed(cross), dropped)
        imputed_sums = Sums(sums.rows, sums.origin[:, : len(features)], panels)
        projection = project_group(imputed_sums, model, group, 0, self.offset)
        weights = self._beta_weights(means) if self.weights is None else self.weights
        by_b = np.concatenate([site_weights(bs, count) for count in self.n_features], axis=1)
        return gdc_statistics(projection, by_b * weights[variant] ** 2)

    def _beta_weights(self, means: Floats) -> Floats:
        frequencies = [own[::2] / 2 for own in np.split(means, np.cumsum(self.n_features)[:-1])]
        major = np.array([max(f.max(), 1 - f.sum()) for f in frequencies])
        return 25 * major**24
