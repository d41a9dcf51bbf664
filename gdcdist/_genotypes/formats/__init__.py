"""The formats of genotype files, and which one a path names. Nothing heavy is imported here."""

import gzip
import os
import zlib
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from gdcdist._errors import InputError

if TYPE_CHECKING:
    from gdcdist._genotypes.source import Contents


class Format(NamedTuple):
    # The module of this package whose ``open_file`` reads it.
    module: str
    # Of a file set, the file with the genotypes comes first.
    suffixes: tuple[str, ...]
    is_file_set: bool


FORMATS = {
    "PLINK 1": Format("plink1", (".bed", ".bim", ".bim.gz", ".bim.zst", ".fam"), True),
    "PLINK 2": Format("plink2", (".pgen", ".pvar", ".pvar.zst", ".pvar.gz", ".psam"), True),
    "BGEN": Format("bgen", (".bgen", ".sample", ".bgen.bgi"), True),
    "VCF": Format("vcf", (".vcf", ".vcf.gz", ".vcf.bgz"), False),
    "BCF": Format("vcf", (".bcf",), False),
}
_FILE_SETS = {name: own.suffixes for name, own in FORMATS.items() if own.is_file_set}
_SINGLE_FILES = {name: own.suffixes for name, own in FORMATS.items() if not own.is_file_set}


def open_format(format_name: str, path: Path, **options: Any) -> "Contents":
    module = import_module(f"{__name__}.{FORMATS[format_name].module}")
    try:
        contents: Contents = module.open_file(path, **options)
    except PermissionError as error:
        raise InputError(f"No permission to read {error.filename}.") from None
    return contents


def detect_format(path: str | os.PathLike[str]) -> str | None:
    """Return a key of `FORMATS`; or None, as for any folder."""
    if os.path.isdir(path):
        return None
    return next((name for name, _ in _candidates(os.fspath(path))), None)


def locate(source: str | os.PathLike[str]) -> tuple[str, Path]:
    """Return the format and the file that holds the genotypes."""
    path = os.path.expanduser(source)
    found = _candidates(path)
    if len(found) > 1:
        files = " or ".join(str(file) for _, file in found)
        raise InputError(f"{path} could mean {files}. Give the full name of one.")
    if found:
        require(found[0][1])
        return found[0]
    if path.endswith((".bed.gz", ".fam.gz")) or os.path.isfile(f"{path}.bed.gz"):
        raise InputError(f"The PLINK files of {path} are compressed. Unpack them with gunzip.")
    if not os.path.exists(path):
        raise InputError(f"{path} does not exist, and is not the prefix of a .bed or .pgen file.")
    raise InputError(f"{path} is not a VCF, BCF, PLINK (.bed, .pgen) or BGEN file.")


def require(*alternatives: Path) -> Path:
    """Return the first of the files that exists."""
    for path in alternatives:
        if path.is_file():
            return path
    raise InputError(f"The file {alternatives[0]} is needed and does not exist.")


def companion(path: Path, *suffixes: str) -> Path:
    """Return the file of the same set with one of these suffixes, plain or compressed."""
    return require(
        *(path.with_suffix(s + end) for s in suffixes for end in ("", ".zst", ".gz", ".bz2"))
    )


def _candidates(path: str) -> list[tuple[str, Path]]:
    for name, suffixes in _FILE_SETS.items():
        for suffix in suffixes:
            if path.endswith(suffix):
                return [(name, Path(path.removesuffix(suffix) + suffixes[0]))]
    if sniffed := _sniff(path):
        return [(sniffed, Path(path))]
    prefixed = [(name, Path(path + suffixes[0])) for name, suffixes in _FILE_SETS.items()]
    named = [(n, Path(path)) for n, ends in _SINGLE_FILES.items() if path.lower().endswith(ends)]
    found = [(name, file) for name, file in prefixed if os.path.isfile(file)]
    return named if named and (os.path.exists(path) or not found) else found


def _sniff(path: str) -> str | None:
    if not os.path.isfile(path):
        return None
    try:
        with open(path, "rb") as file:
            start = file.read(20)
        if start.startswith(b"\x1f\x8b"):
            with gzip.open(path) as unpacked:
                start = unpacked.read(20)
    except (OSError, EOFError, zlib.error):
        return None
    if start.startswith(b"##fileformat=VCF"):
        return "VCF"
    if start.startswith(b"BCF\x02"):
        return "BCF"
    return "BGEN" if start[16:] == b"bgen" else None
