"""Build the Dask graph.

Every layer is blockwise, so a graph's size does not depend on the data's until it is computed.
Between the genotypes and the outputs, a block is one Python object for a run of variants.
"""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Protocol

import dask.array as da
import numpy as np
from dask.core import flatten
from dask.delayed import delayed

from gdcdist._concurrency import single_threaded_blas
from gdcdist._io.view import View, digest, view_of
from gdcdist._scan.encodings import Sites
from gdcdist._scan.tasks import VariantJob, can_stream
from gdcdist._typing import Array

if TYPE_CHECKING:
    # Workers import this module, and have no use for xarray and pandas.
    from gdcdist._scan.genotypes import Genotypes

# Keys with this prefix hold data that all tasks share.
SHARED = "gdc-shared-"


class Job(Protocol):
    def sum_chunk(self, chunk: Array, sites: Sites, first_sample: int) -> Any: ...

    def finish(self, chunks: list[Any], sites: Sites) -> Any: ...


def reduce_over_samples(genotypes: "Genotypes", job: Job, token: str) -> da.Array:
    """Sum each chunk, add the sums along samples, and finish each block of variants."""
    data = genotypes.data
    token = digest(token, data.name, *(array.name for array in genotypes.columns.values()))
    shared, sites = _shared(job, token), _sites(genotypes, token)
    view = view_of(data)
    if isinstance(job, VariantJob) and view is not None and can_stream(view, job.encoding):
        stored = _shared(view, data.name)
        return _blockwise(_reduce_stored, token, "v", shared, None, stored, None, sites, "v")
    if data.ndim == 2:
        data = data[..., None]
    starts = da.from_array(np.cumsum([0, *data.chunks[1][:-1]]), chunks=1)
    sums = _blockwise(_sum_chunk, token, "vsk", shared, None, data, "vsk", sites, "v", starts, "s")
    return _blockwise(_reduce_chunks, token, "v", shared, None, sums, "vsk", sites, "v")


def map_stage(function: Callable[..., Any], *stages: da.Array, **options: Any) -> da.Array:
    """Apply a function to each block of earlier stages."""
    token = digest(*(stage.name for stage in stages), repr(options))
    stage: da.Array = da.map_blocks(
        _Limited(function, options),
        *stages,
        name=f"gdc-{function.__name__}-{token}",
        meta=np.empty(0, object),
    )
    return stage


def extract(
    stage: da.Array, name: str, dtype: Any, chunks: tuple[int, ...], shape: tuple[int, ...]
) -> da.Array:
    """Make an array of one of a stage's results. ``shape`` is that of a row."""
    axes = "vabc"[: len(shape) + 1]
    array: da.Array = da.blockwise(
        _Extract(name, np.dtype(dtype), shape),
        axes,
        stage,
        "v",
        new_axes=dict(zip(axes[1:], shape, strict=True)),
        adjust_chunks={"v": chunks},
        name=f"gdc-{name}-{digest(stage.name, repr(shape))}",
        meta=np.empty((0,) * len(axes), dtype),
    )
    return array


class _Limited:
    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self.function, self.options = function, options

    def __call__(self, *blocks: Any) -> Any:
        with single_threaded_blas():
            return self.function(*blocks, **self.options)


class _Extract:
    def __init__(self, name: str, dtype: np.dtype[Any], shape: tuple[int, ...]) -> None:
        self.name, self.dtype, self.shape = name, dtype, shape

    def __call__(self, arrays: dict[str, Array]) -> Array:
        values = arrays[self.name]
        if self.name == "eigenvalue":
            # Blocks differ in how many they have; the others are zero.
            lacking = max(self.shape[-1] - values.shape[-1], 0)
            values = np.pad(values[..., : self.shape[-1]], [(0, 0)] * 3 + [(0, lacking)])
        return values.reshape(len(values), *self.shape).astype(self.dtype, copy=False)


def _shared(value: object, token: str) -> Any:
    return delayed(value, name=SHARED + token, traverse=False)


def _sites(genotypes: "Genotypes", token: str) -> da.Array:
    chunks = genotypes.data.chunks[0]
    if genotypes.index is None:
        index = da.arange(sum(chunks), chunks=(chunks,))
    else:
        index = da.from_array(genotypes.index, chunks=(chunks,))
    names = ",".join(["index", *genotypes.columns])
    arguments: list[Any] = []
    for array in (index, *genotypes.columns.values()):
        arguments += [array, "va"[: array.ndim]]
    return _blockwise(_gather_sites, token, "v", names, None, *arguments)


def _blockwise(function: Callable[..., Any], token: str, axes: str, *arguments: Any) -> da.Array:
    array: da.Array = da.blockwise(
        function,
        axes,
        *arguments,
        name=f"gdc{function.__name__.replace('_', '-')}-{token}",
        align_arrays=False,
        meta=np.empty((0,) * len(axes), object),
    )
    return array


def _gather_sites(names: str, *columns: Any) -> Sites:
    # Dask wraps a block in a list for each axis that the result does not have.
    blocks: Iterable[Array] = (c[0] if isinstance(c, list) else c for c in columns)
    return Sites(dict(zip(names.split(","), blocks, strict=True)))


def _sum_chunk(job: Job, chunk: Array, sites: Sites, first_sample: Array) -> Any:
    with single_threaded_blas():
        return job.sum_chunk(np.asarray(chunk), sites, int(first_sample[0]))


def _reduce_chunks(job: Job, chunks: list[Any], sites: Sites) -> Any:
    with single_threaded_blas():
        return job.finish(list(flatten(chunks)), sites)


def _reduce_stored(job: VariantJob, view: View, sites: Sites) -> Any:
    with single_threaded_blas():
        return job.finish([job.sum_stored(view, sites, sites.columns["index"])], sites)
