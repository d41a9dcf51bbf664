"""Go through a result block by block."""

from collections.abc import Iterable, Iterator

import numpy as np
import xarray as xr

from gdcdist._engine.blocks import Blocks
from gdcdist._engine.execution import stored_views
from gdcdist._results.choosing import one_scan
from gdcdist._results.layout import Layout
from gdcdist._typing import Array


def blocks_of(results: xr.Dataset) -> Blocks:
    """Cut the latest scan's variables, and those that name its rows, into blocks."""
    results = one_scan(results)
    layout = Layout.of(results)
    outputs = [name for name in results.data_vars if str(name).startswith(layout.prefix)]
    return Blocks(results[[*layout.site_names(results), *outputs]], layout.rows, outputs)


def iter_blocks(results: xr.Dataset, *, progress: bool = False) -> Iterator[xr.Dataset]:
    blocks = blocks_of(results)
    return blocks.compute(range(len(blocks.sizes)), progress=progress)


def iter_variables(
    results: xr.Dataset, rows: str, names: Iterable[str], holding: Array | None = None
) -> Iterator[tuple[int, xr.Dataset]]:
    """Yield the first row of each block, and the block with these variables alone.

    With ``holding``, only the blocks that hold one of those rows are read.
    """
    names = list(dict.fromkeys(names))
    if results.sizes[rows] == 0:
        yield 0, results[names].compute()
        return
    blocks = Blocks(results[names], rows, [name for name in names if rows in results[name].dims])
    indices = list(range(len(blocks.sizes)))
    if holding is not None:
        indices = np.unique(np.searchsorted(blocks.edges, holding, side="right") - 1).tolist()
    yield from zip(blocks.edges[indices].tolist(), blocks.compute(indices), strict=True)


def is_stored(results: xr.Dataset, layout: Layout) -> bool:
    """Whether the outputs come from result stores, so that a second look repeats no scan."""
    outputs = [v for name, v in results.variables.items() if str(name).startswith(layout.prefix)]
    views = stored_views(variable.data for variable in outputs if variable.chunks)
    return bool(views) and all(view.sources[0].name.startswith(layout.prefix) for view in views)


def held_or_stored(results: xr.Dataset) -> xr.Dataset:
    """For work that looks at results many times. A lazy scan is computed."""
    layout = Layout.of(results)
    names = [name for name in results.data_vars if str(name).startswith(layout.prefix)]
    kept = results[[*layout.site_names(results), *names]]
    return kept if is_stored(kept, layout) else kept.compute()


def read_column(results: xr.Dataset, layout: Layout, output: str) -> Array:
    """Return an output of the first trait and test, for all rows."""
    blocks = iter_variables(results, layout.rows, layout.names(results, [output]))
    return np.concatenate(
        [layout.of_test(block, output, layout.tests[0])[:, 0] for _, block in blocks]
    )
