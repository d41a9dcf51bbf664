"""Sums from hard calls."""

from collections.abc import Sequence

import numpy as np

from gdcdist._sums.bit_sums import feature_gram, plane_products, plane_sums, restrict
from gdcdist._sums.planes import Calls, PlainCalls, allele_planes, interleaved
from gdcdist._sums.sums import BlockSums, PanelChunk, PanelSums, Sums
from gdcdist._typing import Array, Floats


def call_sums(calls: Calls, panels: Sequence[PanelChunk], max_alleles: Array) -> BlockSums:
    """Sum a chunk of calls. Sites with a value that names no allele are marked invalid."""
    planes, has_other = calls.pack()
    block = BlockSums(np.zeros(len(planes), bool))
    rows, multiallelic = np.arange(len(planes)), np.zeros(0, int)
    if has_other.any():
        others = rows[has_other]
        values = calls.take(others)
        n_alleles = np.maximum(values.max(axis=(1, 2)).astype(int) + 1, 2)
        invalid = (n_alleles > max_alleles[others]) | (values.min(axis=(1, 2)) < -2)
        block.invalid[others[invalid]] = True
        n_alleles[invalid] = 2
        for count in np.unique(n_alleles[n_alleles > 2]):
            sites = n_alleles == count
            wide = allele_planes(values[sites], count)
            block.add(_sum_planes(wide, others[sites], calls.n_samples, panels))
        # Blanking them costs less than copying all the other sites' planes.
        multiallelic = others[n_alleles > 2]
        planes[multiallelic] = 0
    panels = [panel._replace(positions=interleaved(panel.positions)) for panel in panels]
    sums = _sum_planes(planes, rows, calls.n_samples, panels)
    block.add(sums.take(np.delete(rows, multiallelic)) if len(multiallelic) else sums)
    return block


def call_features(calls: Array, n_alleles: int) -> Floats:
    """Return features on (sites, features, samples), NaN where a call is missing."""
    planes = allele_planes(PlainCalls.of(calls).values, n_alleles).view(np.uint8)
    bits = np.unpackbits(planes, axis=-1, count=calls.shape[1], bitorder="little")
    bits[:, 1::2] += bits[:, 1::2] + bits[:, 2::2]
    return np.where(bits[:, :1], np.nan, bits[:, 1:])


def dropped_products(missing: Array, positions: Array, panel: PanelChunk) -> Floats:
    """Return what the missing samples contribute to the Gram matrix of the panel's columns."""
    if panel.n_covariates is None:
        return np.zeros((len(missing), 0, 0))
    missing = np.ascontiguousarray(missing)
    return plane_products(missing, positions, panel.columns, panel.n_covariates)


def _sum_planes(planes: Array, rows: Array, n_samples: int, panels: Sequence[PanelChunk]) -> Sums:
    sums = []
    for panel in panels:
        kept, positions = restrict(planes, panel.positions, n_samples)
        cross = plane_sums(kept, positions, panel.columns)
        cross[:, 0] = panel.totals - cross[:, 0]
        cross[:, 1::2] += cross[:, 1::2] + cross[:, 2::2]
        dropped = dropped_products(kept[:, 0], positions, panel)
        sums.append(PanelSums(feature_gram(kept, len(positions)), cross, dropped))
    return Sums(rows, np.zeros((len(rows), planes.shape[1] - 1)), sums)
