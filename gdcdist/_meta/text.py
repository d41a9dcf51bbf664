"""IDs and alleles from a store straight into Arrow. As Python's strings they would hold the GIL.

A chunk in numcodecs' VLenUTF8 has the number of items, then each item's length and bytes. The
numbers have four bytes, the lowest first.
"""

from functools import partial

import numcodecs
import numpy as np
import pyarrow as pa

from gdcdist._genotypes.view import View
from gdcdist._genotypes.zarr_source import ZarrSource
from gdcdist._jit import kernel
from gdcdist._results.formatting import joined_alleles
from gdcdist._storage import blosc
from gdcdist._typing import Array

_COMMA = ord(",")


def read_text(view: View, rows: slice) -> pa.Array:
    """Return each row's items, with commas between them."""
    source, *others = view.sources
    is_whole = not others and view.shape == source.shape and len(view.runs) == 1
    if not (is_whole and isinstance(source, ZarrSource) and source.format.is_text_in_blosc):
        return joined_alleles(view[rows].reshape(rows.stop - rows.start, -1))
    height, *width = source.chunks
    numbers = range(rows.start // height, (rows.stop - 1) // height + 1)
    indices = [(number, 0)[: view.ndim] for number in numbers]
    chunks = source.decoded(indices, partial(_decode, height, width[0] if width else 1))
    text = pa.concat_arrays([pa.repeat("", height) if chunk is None else chunk for chunk in chunks])
    return text.slice(rows.start % height, rows.stop - rows.start)


def _decode(height: int, width: int, data: bytes) -> pa.Array:
    blosc.read_header(data)
    raw = np.frombuffer(numcodecs.Blosc().decode(data), np.uint8)
    offsets, characters = np.zeros(height + 1, np.int32), np.empty(len(raw), np.uint8)
    if _join_items(raw, width, offsets, characters) != len(raw):
        raise ValueError("its text has another length than it states")
    return pa.StringArray.from_buffers(height, pa.py_buffer(offsets), pa.py_buffer(characters))


@kernel()
def _join_items(raw: Array, width: int, offsets: Array, characters: Array) -> int:
    """Return how many bytes were read, or -1 if they are too few."""
    at, end = 4, 0
    for item in range((len(offsets) - 1) * width):
        if at + 4 > len(raw):
            return -1
        length = 0
        for byte in range(4):
            length |= int(raw[at + byte]) << 8 * byte
        at += 4
        if at + length > len(raw):
            return -1
        if length and item % width:
            characters[end], end = _COMMA, end + 1
        for byte in range(length):
            characters[end + byte] = raw[at + byte]
        at, end = at + length, end + length
        offsets[item // width + 1] = end
    return at
