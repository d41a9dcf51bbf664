"""Blosc frames: checking them, and decompressing them without undoing the bit shuffle."""

import struct
import threading
from typing import NamedTuple

import numpy as np
from numcodecs import blosc

from gdcdist._typing import Array

_HEADER = struct.Struct("<BBBBiii")
_FORMAT_VERSION = 2
_BYTE_SHUFFLE, _UNCOMPRESSED, _BIT_SHUFFLE = 1, 2, 4
_scratch = threading.local()


class Header(NamedTuple):
    version: int
    codec_version: int
    flags: int
    item_size: int
    size: int
    block_size: int
    frame_size: int


def read_header(frame: bytes) -> Header:
    """Check a frame's length, which Blosc itself trusts, reading past the end of a short one."""
    if len(frame) < _HEADER.size:
        raise ValueError(f"it has only {len(frame)} bytes")
    header = Header(*_HEADER.unpack_from(frame))
    if header.frame_size != len(frame):
        raise ValueError(f"it has {len(frame):,} bytes, but its header says {header.frame_size:,}")
    return header


def decompress(frame: bytes, out: Array) -> Array:
    size = read_header(frame).size
    if size != out.nbytes:
        raise ValueError(f"it holds {size:,} bytes, but the array's chunks hold {out.nbytes:,}")
    blosc.decompress(frame, out)
    return out


def decompress_shuffled(frame: bytes, size: int) -> tuple[Array, int] | None:
    """Return the bit-shuffled blocks of a frame of bytes and their size, or None if it has none.

    The blocks are valid until this thread's next call.
    """
    header = read_header(frame)
    if (
        header.version != _FORMAT_VERSION
        or header.flags & (_BYTE_SHUFFLE | _UNCOMPRESSED | _BIT_SHUFFLE) != _BIT_SHUFFLE
        or header.item_size != 1
        or header.block_size <= 0
        # Blosc leaves a block unshuffled unless it holds a multiple of eight items.
        or header.block_size % 8
        or header.size % 8
    ):
        return None
    # Fresh memory would cost more in page faults than the decompression does.
    if len(getattr(_scratch, "blocks", ())) != size:
        _scratch.blocks = np.empty(size, np.uint8)
    unflagged = frame[:2] + bytes([header.flags & ~_BIT_SHUFFLE]) + memoryview(frame)[3:]
    return decompress(unflagged, _scratch.blocks), header.block_size
