"""What a task of the single-variant scan does, with one chunk or one row of stored chunks."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from gdcdist._io import blosc
from gdcdist._io.stored_array import ChunkPart, StoredArray, as_slice, split_by_chunk
from gdcdist._io.view import View
from gdcdist._scan.encodings import Dosages, HardCalls, Sites
from gdcdist._scratch import scratch
from gdcdist._stats.null_model import NullModel
from gdcdist._stats.projection import Projection, project
from gdcdist._stats.statistic import Filters
from gdcdist._sums.planes import ShuffledCalls
from gdcdist._sums.sums import BlockSums
from gdcdist._typing import Array


@dataclass(frozen=True, eq=False)
class VariantJob:
    """The sample side of a scan. It is one key of the graph, so each worker gets it once."""

    encoding: HardCalls | Dosages
    model: NullModel
    filters: Filters

    def sum_chunk(self, chunk: Array, sites: Sites, first_sample: int) -> BlockSums:
        stop = first_sample + chunk.shape[1]
        panels = self.model.chunk(first_sample, stop, np.unique(sites.offsets))
        return self.encoding.sums(chunk, panels, sites)

    def finish(self, chunks: list[BlockSums], sites: Sites) -> list[Projection]:
        block = BlockSums.combine(chunks)
        return [
            self.filters.apply(projection, block.invalid)
            for sums in block.whole_sites()
            for projection in project(sums, self.model, sites.offsets)
        ]

    def sum_stored(self, view: View, sites: Sites, rows: Array) -> BlockSums:
        """Sum over all samples, holding one stored chunk at a time."""
        offsets = np.unique(sites.offsets)
        return BlockSums.stack(
            BlockSums.combine(
                self._sum_row(view, array, part, sites.take(where).take(part.target), offsets)
            )
            for array, own_rows, where in view.segments(rows)
            for part in split_by_chunk(own_rows, array.format.chunks[0])
        )

    def _sum_row(
        self, view: View, array: StoredArray, rows: ChunkPart, sites: Sites, offsets: Array
    ) -> Iterator[BlockSums]:
        form = array.format
        columns = np.arange(view.shape[1]) if view.columns is None else view.columns
        parts = split_by_chunk(columns, form.chunks[1])
        indices = [(rows.chunk, part.chunk, 0)[: view.ndim] for part in parts]
        decoded = array.decoded(indices, partial(self._decode, array))
        for part, stored in zip(parts, decoded, strict=True):
            width = int(part.within[-1]) + 1
            chunk: Array | ShuffledCalls
            if isinstance(stored, tuple):
                chunk = ShuffledCalls(*stored, form.chunks[1], rows.within, width)
            elif stored is None:
                shape = (len(sites), width, math.prod(form.shape[2:]))
                chunk = np.full(shape, form.fill_value, form.dtype)
            else:
                chunk = np.atleast_3d(stored)[as_slice(rows.within), :width]
            panels = self.model.chunk(part.target.start, part.target.stop, offsets)
            panels = [panel._replace(positions=part.within[panel.positions]) for panel in panels]
            yield self.encoding.sums(chunk, panels, sites)

    def _decode(self, array: StoredArray, data: bytes) -> Array | tuple[Array, int]:
        form = array.format
        if not form.is_plain_blosc:
            return form.decode(data)
        is_calls = isinstance(self.encoding, HardCalls) and form.dtype == np.int8
        if is_calls and form.chunks[2] == 2:
            shuffled = blosc.decompress_shuffled(data, math.prod(form.chunks))
            if shuffled is not None:
                return shuffled
        return blosc.decompress(data, scratch("chunk", form.chunks, form.dtype))


def can_stream(view: View, encoding: HardCalls | Dosages) -> bool:
    """Whether each stored chunk holds all of a call's values, in the view's own layout."""
    formats = [array.format for array in view.arrays]
    if isinstance(encoding, Dosages) and any(f.shape[2:] != view.shape[2:] for f in formats):
        return False
    return all(form.chunks[2:] == form.shape[2:] for form in formats)
