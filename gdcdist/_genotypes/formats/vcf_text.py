"""The text of a VCF file, and its simplest lines: one diploid call of single digits a sample.

htslib takes twenty times as long over those.
"""

import gzip
import io
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import deflate
import numpy as np

from gdcdist._genotypes.formats.file_source import (
    CALLS,
    MISSING,
    PHASED,
    Decoder,
    Remarks,
    Variants,
)
from gdcdist._genotypes.formats.genotype_file import damaged
from gdcdist._jit import kernel
from gdcdist._typing import Array

BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
FIXED_COLUMNS = 9
UNPACKING_ERRORS = (EOFError, zlib.error, gzip.BadGzipFile, deflate.DeflateError)
_BGZF_HEADER = 18
_BUFFER_BYTES = 2**20
_ZERO, _DOT, _SLASH, _BAR, _TAB = b"0./|\t"


def is_bgzf(start: bytes) -> bool:
    return start[:4] == BGZF_END[:4] and start[12:14] == b"BC"


@contextmanager
def open_unpacked(path: Path) -> Iterator[IO[bytes]]:
    with path.open("rb", _BUFFER_BYTES) as file:
        is_packed = file.read(2) == BGZF_END[:2]
        file.seek(0)
        yield io.BufferedReader(_Joined(_blocks(file)), _BUFFER_BYTES) if is_packed else file


def _blocks(file: IO[bytes]) -> Iterator[Any]:
    """libdeflate is three times as fast as zlib, but takes whole blocks only."""
    while is_bgzf(header := file.read(_BGZF_HEADER)):
        block = header + file.read(int.from_bytes(header[-2:], "little") + 1 - _BGZF_HEADER)
        size = int.from_bytes(block[-4:], "little")
        yield deflate.gzip_decompress(block, size) if 0 < size <= 2**16 else gzip.decompress(block)
    file.seek(-len(header), io.SEEK_CUR)
    with gzip.GzipFile(fileobj=file) as rest:
        yield from iter(partial(rest.read, _BUFFER_BYTES), b"")


class _Joined(io.RawIOBase):
    def __init__(self, parts: Iterator[Any]) -> None:
        self._parts, self._left = filter(None, parts), memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        left = self._left or memoryview(next(self._parts, b""))
        size = min(len(buffer), len(left))
        buffer[:size], self._left = left[:size], left[size:]
        return size


def simple_calls(fields: bytes, n_samples: int, n_alleles: int) -> Array | None:
    """Return the calls of a line's samples, if that is all they have, and all are simple."""
    if len(fields) != 4 * n_samples or not fields.endswith(b"\n"):
        return None
    calls = np.empty((n_samples, 2), np.int8)
    is_simple = _parse(np.frombuffer(fields, np.uint8), min(n_alleles, 10), calls.reshape(-1))
    return calls if is_simple else None


@kernel()
def _parse(text: Array, n_alleles: int, calls: Array) -> bool:
    is_simple = True
    for i in range(len(calls)):
        digit, is_missing = np.uint8(text[2 * i] - _ZERO), text[2 * i] == _DOT
        is_simple &= is_missing | (digit < n_alleles)
        calls[i] = np.int8(MISSING) if is_missing else np.int8(digit)
    for i in range(len(calls) // 2):
        is_simple &= (text[4 * i + 1] == _SLASH) | (text[4 * i + 1] == _BAR)
    for i in range(len(calls) // 2 - 1):
        is_simple &= text[4 * i + 3] == _TAB
    return is_simple


@dataclass(frozen=True, eq=False)
class SimpleDecoder(Decoder):
    """For a file whose lines are all simple."""

    # Of each variant, counted from 1.
    line_numbers: Array

    def variants(self, rows: Iterable[int], remarks: Remarks) -> Variants:
        with open_unpacked(Path(self.file.path)) as file:
            lines = enumerate(file, 1)
            for row in rows:
                line = next((text for at, text in lines if at == self.line_numbers[row]), b"")
                fields = line.split(b"\t", FIXED_COLUMNS)[-1]
                if (calls := simple_calls(fields, self.n_samples, 10)) is None:
                    raise damaged(self.file, "it changed while it was read")
                yield {CALLS: calls, PHASED: np.frombuffer(fields, np.uint8)[1::4, None] == _BAR}
