"""Blosc frames: checking them, and decompressing them without undoing the bit shuffle."""

import struct
from typing import NamedTuple

import numpy as np
from numcodecs import blosc

from gdcdist._scratch import scratch
from gdcdist._typing import Array

_HEADER = struct.Struct("<BBBBiii")
_FORMAT_VERSION = 2
_BYTE_SHUFFLE, _UNCOMPRESSED, _BIT_SHUFFLE = 1, 2, 4


class FrameHeader(NamedTuple):
    version: int
    codec_version: int
    flags: int
    item_size: int
    size: int
    block_size: int
    frame_size: int


def read_header(frame: bytes | memoryview) -> FrameHeader:
    """Check a frame's length, which Blosc itself trusts, reading past the end of a short one."""
    if len(frame) < _HEADER.size:
        raise ValueError(f"it has only {len(frame)} bytes")
    header = FrameHeader(*_HEADER.unpack_from(frame))
    if header.frame_size != len(frame):
        raise ValueError(f"it has {len(frame):,} bytes, but its header says {header.frame_size:,}")
    return header


def decompress(frame: bytes | memoryview, out: Array) -> Array:
    size = read_header(frame).size
    if size != out.nbytes:
        raise ValueError(f"it holds {size:,} bytes, but the array's chunks hold {out.nbytes:,}")
    blosc.decompress(frame, out)
    return out


def decompress_shuffled(frame: bytes, size: int) -> tuple[Array, int] | None:
    """Return the bit-shuffled blocks of a frame of bytes and their size, or None if it has none."""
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
    unflagged = scratch("frame", (len(frame),), np.uint8)
    unflagged[:] = np.frombuffer(frame, np.uint8)
    unflagged[2] = header.flags & ~_BIT_SHUFFLE
    return decompress(unflagged.data, scratch("chunk", (size,), np.uint8)), header.block_size
