"""Go through a result block by block."""

from collections.abc import Iterator

import xarray as xr

from gdcdist._engine.blocks import Blocks
from gdcdist._results.layout import Layout


def blocks_of(results: xr.Dataset) -> Blocks:
    """Cut a result's own variables, and those that name its rows, into blocks."""
    layout = Layout.of(results)
    outputs = [name for name in results.data_vars if str(name).startswith(layout.prefix)]
    return Blocks(results[[*layout.naming(results), *outputs]], layout.rows, outputs)


def iter_blocks(results: xr.Dataset, *, progress: bool = False) -> Iterator[xr.Dataset]:
    blocks = blocks_of(results)
    return blocks.compute(range(len(blocks.sizes)), progress=progress)
