"""Write collapsed genes as a store like those of `convert`, on disk or in object storage."""

import json
import logging
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numcodecs import Blosc

from gdcdist._engine.blocks import Blocks
from gdcdist._errors import InputError, warn
from gdcdist._genotypes.dataset import to_dataset
from gdcdist._genotypes.source import CHUNKS
from gdcdist._genotypes.view import load_values
from gdcdist._genotypes.zarr_store import open_zarr
from gdcdist._results.outputs import GENE_COUNTS
from gdcdist._storage import lease
from gdcdist._storage.checksums import checksum, write_checksums
from gdcdist._storage.chunks import Chunks, Index
from gdcdist._storage.location import Location
from gdcdist._storage.zarr_format import ArrayFormat
from gdcdist._storage.zarr_writer import encode_chunk, new_array, write_document, write_metadata
from gdcdist._typing import Array
from gdcdist._version import __version__

FINGERPRINT, _CALLS = "gdc_collapsed", "call_genotype"
NOTHING_QUALIFIES = (
    "No allele qualifies, so no gene can be tested. Check the limits on frequency and call rate, "
    "and which allele is REF."
)
OF_SAMPLES = ("sample_id", "sample_family_id", "sample_sex", "contig_id")


def stored(genes: xr.Dataset, store: Location, overwrite: bool, progress: bool) -> xr.Dataset:
    """Return the same dataset, with its genes read from the store."""
    attrs = json.loads(store.read(".zattrs") or "{}") if not store.is_file() else {}
    names = [name for name in store.children() if not name.startswith(lease.PREFIX)]
    if names and FINGERPRINT not in attrs:
        raise InputError(
            f"{store.name} holds something else, so it is never replaced. Choose another path."
        )
    if attrs.get(FINGERPRINT) == genes.attrs[FINGERPRINT] and ".zmetadata" in names:
        logging.getLogger("gdcdist").info(f"Reusing the collapsed genes in {store}.")
    elif attrs.get(FINGERPRINT) and not overwrite:
        raise InputError(f"{store.name} holds other genes. Give overwrite=True (--overwrite).")
    else:
        with lease.held(store):
            # It is ours from now on, and unfinished until its metadata are there.
            write_document(store, ".zattrs", {FINGERPRINT: ""})
            for name in sorted({*names} - {".zattrs"}):
                store.remove(name)
            _write(genes, store, progress)
    found = to_dataset(open_zarr(store, None)).variables
    if not load_values(found["variant_n_qualifying"].data).any():
        warn(NOTHING_QUALIFIES)
    return genes.drop_vars(f"{_CALLS}_mask").assign(
        {n: v for n, v in found.items() if "variants" in v.dims}
    )


def _write(genes: xr.Dataset, store: Location, progress: bool) -> None:
    calls, counts = genes[_CALLS].data, [f"variant_{name}" for name in GENE_COUNTS]
    height, width = calls.chunks[0][0], min(CHUNKS["samples"], calls.shape[1])
    arrays = {_CALLS: _array_for(genes[_CALLS], (height, width, 2))}
    sums: dict[str, dict[Index, str]] = {}

    def put(name: str, index: Index, data: bytes) -> None:
        store.write(f"{name}/{arrays[name].chunk_key(index)}", data)
        sums.setdefault(name, {})[index] = checksum(data)

    encode = partial(_encoded, arrays[_CALLS])
    encoded = da.blockwise(encode, "v", calls, "vsp", meta=np.empty(0, object))
    blocks, parts = (
        Blocks(genes[counts].assign(encoded=("variants", encoded)), "variants", counts),
        [],
    )
    for number, block in enumerate(blocks.compute(range(len(blocks.sizes)), progress=progress)):
        for column, data in enumerate(block["encoded"].values[0]):
            put(_CALLS, (number, column, 0), data)
        parts.append(block[counts])
    small = genes.assign(xr.concat(parts, "variants").variables)
    for name, variable in small.items():
        if name in OF_SAMPLES or str(name).startswith("variant_"):
            array = arrays[str(name)] = _array_for(variable, variable.shape)
            put(str(name), (0,) * variable.ndim, encode_chunk(array, load_values(variable.data)))
    for name, array in arrays.items():
        write_checksums(Chunks(store, name, array), sums[name])
    attrs = {key: genes.attrs[key] for key in (FINGERPRINT, "autosomes") if key in genes.attrs}
    write_metadata(store, arrays, attrs | {"source": f"gdcdist-{__version__}"})


def _array_for(variable: Any, chunks: tuple[int, ...]) -> ArrayFormat:
    shuffle = Blosc.BITSHUFFLE if variable.dtype.itemsize == 1 else Blosc.SHUFFLE
    return new_array(
        variable.dims, variable.shape, chunks, variable.dtype, level=1, shuffle=shuffle, attrs={}
    )


def _encoded(array: ArrayFormat, nested: list[list[Array]]) -> Array:
    """A block has a value for each gene, of which the first holds its compressed chunks."""
    ((calls,),) = nested
    found, width = np.empty(len(calls), object), array.chunks[1]
    found[0] = [
        encode_chunk(array, calls[:, at : at + width]) for at in range(0, calls.shape[1], width)
    ]
    return found
