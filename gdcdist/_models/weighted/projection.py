"""What to sum for a weighted score test, and the scores that follow."""

from dataclasses import replace

import numpy as np

from gdcdist._models.scores import Scores, centred_gram, without_explained
from gdcdist._models.weighted.null_fit import NullTrait
from gdcdist._status import Status
from gdcdist._sums.sums import PanelChunk, Sums, among
from gdcdist._typing import Array


def trait_panels(null: NullTrait, samples: slice | Array) -> list[PanelChunk]:
    """Return the weighted panel, and the one that counts the cases if there are any."""
    positions, which = among(null.samples, samples)
    weights, residuals = null.weights_and_residuals(which)
    # The intercept's sums are in the Gram matrix, so the residuals take its place.
    columns = null.basis(which)
    columns[:, 0] = residuals / weights
    panels = [PanelChunk(positions, columns, weights=weights)]
    if null.cases is not None:
        panels.append(PanelChunk.for_counting(among(null.cases, samples)[0]))
    return panels


def pooled(sums: Sums) -> Sums:
    """The pooled ALT count is 2 minus the REF count, whose features come first."""
    if sums.n_features == 2:
        return sums
    sign = np.array([1.0, -1.0, 1.0])
    origin = sums.origin[:, :2] * sign[1:] + [2, 0]
    return sums.mapped(np.eye(3, sums.n_features + 1) * sign[:, None], origin)


def project(sums: Sums, panel: int, null: NullTrait, trait: int, n_samples: int) -> Scores:
    """Of pooled sums. The first panels count each set of samples."""
    counted, (raw, cross, _) = sums.panels[null.pattern].gram, sums.panels[panel]
    n_sites, n_called, total = len(raw), counted[:, 0, 0], null.total_weight
    # A missing call takes the plain mean, and so is zero once that is taken off.
    centring = np.tile(np.eye(3)[1:], (n_sites, 1, 1))
    centring[:, :, 0] = -counted[:, 0, 1:] / np.maximum(n_called, 1)[:, None]
    raw, on_basis = centring @ raw, centring @ cross
    score = on_basis[:, None, :, 0] / np.sqrt(total)
    on_basis[..., 0] = raw[..., 0] * null.transform[0, 0]
    gram = raw @ centring.swapaxes(1, 2) - on_basis @ on_basis.swapaxes(1, 2)
    return Scores(
        rows=sums.rows,
        traits=np.array([trait]),
        n_samples=np.full(n_sites, n_samples),
        n_covariates=np.full(n_sites, on_basis.shape[2] - 1),
        n_called=n_called,
        call_rate=n_called / n_samples,
        totals=sums.totals(null.pattern)[:, 1:],
        variance=centred_gram(counted, counted)[1],
        gram=gram * (n_samples / total),
        score=score,
        length=np.full((n_sites, 1), null.length),
        status=np.zeros((n_sites, 1), np.int8),
        has_fixed_variance=null.likelihood is not None,
        cases=None if null.cases is None else sums.totals(panel + 1),
        on_basis=on_basis,
    )


def with_status(scores: Scores, sums: Sums, pattern: int) -> Scores:
    """These tests are worked out for two features, so for one ALT allele."""
    scores = without_explained(scores)
    n_alts = (sums.totals(pattern)[:, 3::2] > 1e-6).sum(axis=1)
    status = np.where(n_alts[:, None] > 1, np.int8(Status.MULTIALLELIC), scores.status)
    return replace(scores, status=status)
