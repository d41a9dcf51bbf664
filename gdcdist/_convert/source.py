"""What a reader of any genotype format gives to the writer."""

import importlib
import warnings
from collections import Counter
from collections.abc import Generator, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from gdcdist._errors import GdcWarning, InputError
from gdcdist._typing import Array

CALLS, DOSAGES, PROBABILITIES = "call_genotype", "call_DS", "call_GP"
MISSING, HAPLOID_PAD = -1, -2
MOST_ALLELES = 128  # Calls are int8.

# Every variant is as wide as the widest, and probabilities grow with the square of this.
MOST_DOSAGE_ALLELES = 4

TOO_WIDE_FOR_DOSAGES = (
    f"have more than {MOST_DOSAGE_ALLELES} alleles, and their dosages and probabilities are stored "
    "as missing. To test those, split the variants first, for instance with `bcftools norm -m-`"
)
POLYPLOID = "have calls that are neither haploid nor diploid, which are stored as missing"


class Variant(NamedTuple):
    """One site. `calls` are on (samples, values); an absent array is missing throughout."""

    contig: str
    position: int
    id: str
    alleles: list[str]
    calls: dict[str, Array]


class Samples(NamedTuple):
    ids: list[str]
    families: list[str] | None = None


@dataclass
class Findings:
    """What a reader learns on its way through a file."""

    # How many variants each remark applies to.
    remarks: Counter[str] = field(default_factory=Counter)
    # Arrays that turned out not to represent the file.
    withdrawn: set[str] = field(default_factory=set)


@dataclass
class Source:
    path: Path
    samples: Samples
    # The arrays that variants may have. One that none has is left out of the store.
    arrays: list[str]
    variants: Generator[Variant, None, None]
    variant_count: int | None = None
    findings: Findings = field(default_factory=Findings)
    # The most alleles of a variant with dosages or probabilities.
    dosage_alleles: int = 2


def widest(allele_counts: Iterable[int]) -> int:
    """Return the most alleles that dosages need room for."""
    return max({2, *(count for count in allele_counts if count <= MOST_DOSAGE_ALLELES)})


def import_reader(package: str, format_name: str) -> Any:
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise InputError(
            f"Reading {format_name} needs the package {package}, which cannot be imported "
            f"({error}). Install it with `pip install {package.partition('.')[0]}`."
        ) from None


def damaged(path: Path, detail: object) -> InputError:
    return InputError(
        f"Cannot read {path}: {str(detail).strip().rstrip('.')}. Copy or export the file again."
    )


def read_samples(path: Path, suffix: str) -> Samples:
    """Read the IDs of a .fam, .psam or .sample file, whatever its name."""
    from gdcdist._phenotypes.table import read_table
    from gdcdist._phenotypes.values import to_text

    table = read_table(path, suffix=suffix)
    ids = to_text(table.column(table.id_name)).to_pylist()
    if table.family_name is None:
        return Samples(ids)
    return Samples(ids, to_text(table.column(table.family_name)).to_pylist())


def with_unique_ids(samples: Samples, path: Path) -> Samples:
    """Put the family before each ID if the individual IDs alone repeat."""
    ids, families = samples
    if not ids:
        raise InputError(f"{path} has no samples.")
    if len(set(ids)) == len(ids):
        return samples
    if families is not None:
        ids = [f"{family}_{id_}" for family, id_ in zip(families, ids, strict=True)]
    repeated, count = Counter(ids).most_common(1)[0]
    if count > 1:
        raise InputError(f"The sample ID {repeated!r} of {path} is a duplicate. Make IDs unique.")
    warnings.warn(
        f"Individual IDs of {path} repeat across families, so the store's IDs are FID_IID, such "
        f"as {ids[0]!r}. Phenotype tables need both columns.",
        GdcWarning,
        stacklevel=4,
    )
    return Samples(ids, families)
