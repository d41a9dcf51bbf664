"""BGEN files, through the package bgen."""

import logging
import warnings
from collections.abc import Generator
from pathlib import Path
from typing import Any

import numpy as np

from gdcdist._convert.formats import require
from gdcdist._convert.source import (
    CALLS,
    DOSAGES,
    HAPLOID_PAD,
    MISSING,
    MOST_DOSAGE_ALLELES,
    POLYPLOID,
    PROBABILITIES,
    TOO_WIDE_FOR_DOSAGES,
    Findings,
    Samples,
    Source,
    Variant,
    damaged,
    import_reader,
    read_samples,
    widest,
)
from gdcdist._errors import GdcWarning, InputError
from gdcdist._typing import Array

logger = logging.getLogger("gdcdist")

_CERTAIN = 1 - 1e-6
_READER_ERRORS = (ValueError, RuntimeError, IndexError, OverflowError, MemoryError)


def open_bgen(path: Path, sample_file: Path | None, ref_allele: str | None) -> Source:
    library = import_reader("bgen", "BGEN")
    try:
        with library.BgenReader(str(path.absolute()), delay_parsing=True) as records:
            alleles = widest(len(record.alleles) for record in records)
        reader = library.BgenReader(str(path.absolute()), delay_parsing=True)
    except _READER_ERRORS as error:
        raise damaged(path, error) from None
    samples = _find_samples(reader, path, sample_file)
    if ref_allele is None:
        logger.info(
            "BGEN does not say which allele is REF; taking the first. For a default export of "
            "PLINK 2, use ref_allele='last' (--ref-allele last)."
        )
    findings = Findings()
    variants = _read_variants(reader, path, ref_allele == "last", findings)
    arrays = [CALLS, DOSAGES, PROBABILITIES]
    return Source(path, samples, arrays, variants, reader.header.nvariants, findings, alleles)


def _find_samples(reader: Any, path: Path, sample_file: Path | None) -> Samples:
    inside = list(reader.samples) if reader.header.has_sample_ids else None
    if sample_file is None and path.with_suffix(".sample").is_file():
        sample_file = path.with_suffix(".sample")
    if sample_file is None:
        if inside is None:
            raise InputError(
                f"{path} holds no sample IDs. Name its .sample file with sample_file= "
                "(--sample-file)."
            )
        return Samples(inside)
    samples = read_samples(require(sample_file), ".sample")
    if len(samples.ids) != reader.header.nsamples:
        raise InputError(
            f"{sample_file} lists {len(samples.ids):,} samples, but {path} has "
            f"{reader.header.nsamples:,}. Name the right file with sample_file= (--sample-file)."
        )
    if inside is not None:
        _compare_ids(inside, samples, f"The sample IDs of {sample_file}", path)
    return samples


def _compare_ids(inside: list[str], samples: Samples, subject: str, path: Path) -> None:
    families = samples.families or samples.ids
    joined = [f"{family}_{id_}" for family, id_ in zip(families, samples.ids, strict=True)]
    spellings = (samples.ids, families, joined)
    if inside in spellings:
        return
    if any(set(inside) == set(spelling) for spelling in spellings):
        raise InputError(
            f"{subject} are those inside {path} in another order. Use the .sample file that was "
            "written with it, or none."
        )
    warnings.warn(
        f"{subject} replace those inside {path} by position: {samples.ids[0]!r} for "
        f"{inside[0]!r}, and so on.",
        GdcWarning,
        stacklevel=6,
    )


def _read_variants(
    reader: Any, path: Path, ref_is_last: bool, findings: Findings
) -> Generator[Variant, None, None]:
    try:
        for record in reader:
            alleles = list(record.alleles)
            if ref_is_last:
                alleles.insert(0, alleles.pop())
            name = record.rsid if record.rsid not in ("", ".") else record.varid or "."
            calls = _decode(record, ref_is_last, findings)
            yield Variant(record.chrom, record.pos, name, alleles, calls)
    except _READER_ERRORS as error:
        raise damaged(path, error) from None
    finally:
        reader.close()
    if CALLS not in findings.withdrawn:
        # Every probability was 0 or 1, so the calls of the widest variants lose nothing.
        del findings.remarks[TOO_WIDE_FOR_DOSAGES]


def _decode(record: Any, ref_is_last: bool, findings: Findings) -> dict[str, Array]:
    allele_count = len(record.alleles)
    found, ploidy = record.probabilities, record.ploidy
    if ploidy.max() > 2:
        findings.remarks[POLYPLOID] += 1
    # The genotypes in BGEN's order, which is also VCF's: 0/0, 0/1, 1/1, 0/2, ...
    pairs = np.column_stack(np.tril_indices(allele_count)[::-1]).astype(np.int16)
    probabilities = _as_diploid(found, ploidy, pairs, record.is_phased)
    if ref_is_last:
        # The last allele becomes the first, and each other one moves up.
        low, high = np.sort((pairs - 1) % allele_count, axis=1).astype(int).T
        probabilities = probabilities[:, high * (high + 1) // 2 + low]
    arrays = {}
    if CALLS not in findings.withdrawn:
        # Thresholding would throw information away unasked, so calls are kept only if exact.
        largest = probabilities.max(axis=1)
        if (largest < _CERTAIN).any():
            findings.withdrawn.add(CALLS)
        else:
            arrays[CALLS] = pairs[probabilities.argmax(axis=1)]
            arrays[CALLS][np.isnan(largest)] = MISSING
            arrays[CALLS][ploidy == 1, 1] = HAPLOID_PAD
    if allele_count > MOST_DOSAGE_ALLELES:
        findings.remarks[TOO_WIDE_FOR_DOSAGES] += 1
    elif allele_count > 1:
        copies = (pairs[:, :, None] == np.arange(1, allele_count)).sum(axis=1, dtype=np.float32)
        arrays[PROBABILITIES] = probabilities
        arrays[DOSAGES] = np.minimum(probabilities @ copies, 2)
    return arrays


def _as_diploid(found: Array, ploidy: Array, pairs: Array, is_phased: bool) -> Array:
    """Return the probability of each pair of alleles; a haploid sample counts as homozygous."""
    low, high = pairs.T
    allele_count = high[-1] + 1
    if not is_phased and (ploidy == 2).all():
        return found
    probabilities = np.full((len(found), len(pairs)), np.nan, np.float32)
    if (haploid := ploidy == 1).any():
        probabilities[haploid] = found[haploid][:, low] * (low == high)
    if (diploid := ploidy == 2).any():
        rows = found[diploid]
        if is_phased:
            first, second = rows[:, :allele_count], rows[:, allele_count:]
            rows = first[:, low] * second[:, high] + first[:, high] * second[:, low] * (low != high)
        probabilities[diploid] = rows[:, : len(pairs)]
    return probabilities
