"""Which genotype format a path names. This module imports nothing heavy."""

import gzip
import os
import zlib
from pathlib import Path

from gdcdist._errors import InputError

_FILE_SETS = {
    "PLINK 1": (".bed", ".bim", ".fam"),
    "PLINK 2": (".pgen", ".pvar", ".pvar.zst", ".psam"),
    "BGEN": (".bgen", ".sample", ".bgen.bgi"),
}
_SINGLE_FILES = {"VCF": (".vcf", ".vcf.gz", ".vcf.bgz"), "BCF": (".bcf",)}


def detect_format(path: str | os.PathLike[str]) -> str | None:
    """Return "VCF", "BCF", "PLINK 1", "PLINK 2" or "BGEN"; or None, as for any folder."""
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
    if path.endswith((".bed.gz", ".bim.gz", ".fam.gz")) or os.path.isfile(f"{path}.bed.gz"):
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
