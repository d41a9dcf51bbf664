"""From a path or URL to uncompressed bytes, and from text in any encoding to UTF-8."""

import codecs
import importlib
import io
import zipfile
from itertools import islice

import pyarrow as pa

from gdcdist._errors import InputError, warn
from gdcdist._storage.location import Location

_COMPRESSORS = {b"\x1f\x8b": "gzip", b"BZh9": "bz2", b"\xfd7zXZ\x00": "lzma"}
_ZSTANDARD = b"\x28\xb5\x2f\xfd"
ZIP = b"PK\x03\x04"
# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def fetch(location: Location) -> bytes:
    """Return a file's content, decompressed according to its first bytes, not its name."""
    if location.is_local and (location.info() or {}).get("type") == "directory":
        raise InputError(f"{location.name} is a folder; give the path of a file.")
    data = location.read()
    if data is None:
        raise InputError(f"{location.name} does not exist.")
    try:
        return _decompress(data)
    except Exception as error:  # Each compressor has exceptions of its own.
        raise InputError(
            f"Cannot decompress {location.name}: {error}. Copy the file again, or unpack it."
        ) from None


def _decompress(data: bytes) -> bytes:
    for magic, module in _COMPRESSORS.items():
        if data.startswith(magic):
            return bytes(importlib.import_module(module).decompress(data))
    if data.startswith(_ZSTANDARD):
        return bytes(pa.input_stream(pa.py_buffer(data), compression="zstd").read())
    if data.startswith(ZIP):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = [n for n in archive.namelist() if not n.startswith("__MACOSX/")]
            if len(members) == 1:
                return archive.read(members[0])
    return data


def to_utf8(data: bytes, name: str, encoding: str | None = None) -> bytes:
    """Return text as UTF-8 with line feeds and no byte-order mark."""
    encoding = _marked_encoding(data) or encoding
    if encoding is not None or not data.isascii():
        encoding = encoding or _detect_encoding(data, name)
        try:
            data = data.decode(encoding).replace("\ufeff", "").encode()
        except UnicodeError as error:
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InputError(
                f"{name}, line {line}: the text is not {encoding}. Name the right encoding with "
                "encoding= (--encoding), or save the file as UTF-8."
            ) from None
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.rstrip(b"\x1a")  # The end-of-file mark of DOS.
    if b"\0" in data:
        raise InputError(
            f"{name} is damaged, or is not a table that can be read. Save it as delimited text, "
            ".xlsx or Parquet."
        )
    return data


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte that goes with each ASCII character.
    even, odd = data[0:400:2], data[1:400:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > 0.7 * len(zeros) and others.count(0) < 0.1 * len(others):
            return encoding
    return None


def _detect_encoding(data: bytes, name: str) -> str:
    if _decodes(data, "utf-8"):
        return "utf-8"
    if b"\0" in data:
        return "latin-1"  # Not text at all, which the caller reports.
    from charset_normalizer import from_bytes

    # Digits tell the detector nothing, so it sees only the words that are not ASCII.
    lines = islice((line for line in io.BytesIO(data) if not line.isascii()), 200)
    cells = b" ".join(lines).translate(bytes.maketrans(b",;", b"  ")).split()
    words = list(dict.fromkeys(word for word in cells if not word.isascii()))
    if 2 * sum(_decodes(word, "utf-8") for word in words) >= len(words):
        return "utf-8"  # With stray bytes, whose line the caller reports.
    matches = from_bytes(b" ".join(words))
    plausible = [encoding for match in matches for encoding in match.could_be_from_charset]
    # A few accented letters fit many code pages, of which the Western one is the most common.
    sparse = sum(byte > 127 for byte in b"".join(words)) <= max(10, len(b"".join(words)) / 2)
    ranked = ["cp1252"] * (sparse or "cp1252" in plausible) + plausible + ["latin-1"]
    encoding = next(e for e in ranked if not e.startswith("utf") and _decodes(data, e))
    warn(
        f"{name} is not UTF-8 and was read as {encoding}, which gives "
        f"{words[0].decode(encoding, 'replace')!r}. If that is wrong, name the encoding with "
        "encoding= (--encoding)."
    )
    return encoding


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True
