"""VCF and BCF files, through cyvcf2, read from start to end so that no index is needed."""

import logging
import os
from collections import Counter
from collections.abc import Generator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import numpy as np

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
    widest,
)
from gdcdist._errors import InputError
from gdcdist._typing import Array

logger = logging.getLogger("gdcdist")

_FIELDS = {"DS": DOSAGES, "GP": PROBABILITIES}
_BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
_HAPLOID_ABOVE_ONE = (
    "have haploid dosages that are taken to run from 0 to 2, since some exceed 1. Haploid "
    "dosages before the first of these were taken to run from 0 to 1"
)


def open_vcf(path: Path) -> Source:
    cyvcf2 = import_reader("cyvcf2", "VCF and BCF")
    _check_end(path)
    try:
        # An absolute path cannot be mistaken for a URL or for standard input.
        reader = cyvcf2.VCF(str(path.absolute()))
    except Exception as error:  # cyvcf2 raises the base class.
        raise damaged(path, f"its header is not valid, or repeats a sample ({error})") from None
    declared = {
        entry["ID"]
        for entry in reader.header_iter()
        if entry.type == "FORMAT" and entry["Type"] in ("Float", "Integer")
    }
    decoder = _Decoder(path, declared)
    arrays = [CALLS, *(array for name, array in _FIELDS.items() if name in declared)]
    samples = Samples(list(reader.samples))
    source = Source(path, samples, arrays, decoder.read(reader), findings=decoder.findings)
    if len(arrays) > 1:
        logger.info(f"Counting the variants and alleles of {path}.")
        counts = _count_alleles(cyvcf2, path)
        source.variant_count, source.dosage_alleles = counts.total(), widest(counts)
    return source


def _count_alleles(cyvcf2: Any, path: Path) -> Counter[int]:
    """Count the records by their number of alleles, without parsing any sample."""
    counts: Counter[int] = Counter()
    # The second pass meets the same fault, and reports it with its place.
    with suppress(Exception), closing(cyvcf2.VCF(str(path.absolute()), samples=[])) as reader:
        for record in reader:
            counts[1 + len(record.ALT)] += 1
    return counts


def _check_end(path: Path) -> None:
    """Refuse a BGZF file cut between two blocks, about which htslib only warns."""
    with path.open("rb") as file:
        start = file.read(len(_BGZF_END))
        file.seek(-len(start), os.SEEK_END)
        if start[:4] == _BGZF_END[:4] and start[12:14] == b"BC" and file.read() != _BGZF_END:
            raise damaged(path, "it is truncated, for it lacks the end-of-file block")


class _Decoder:
    def __init__(self, path: Path, declared: set[str]) -> None:
        self.findings = Findings()
        self._path, self._declared = path, declared

    def read(self, reader: Any) -> Generator[Variant, None, None]:
        place = "the first record"
        try:
            for record in reader:
                alleles = [record.REF, *record.ALT]
                calls = self._decode(record, len(alleles))
                yield Variant(record.CHROM, record.POS, record.ID or ".", alleles, calls)
                place = f"the record after {record.CHROM}:{record.POS}"
        except InputError:
            raise
        except Exception as error:  # cyvcf2 raises the base class.
            raise damaged(self._path, f"{place} is malformed or cut short ({error})") from None
        finally:
            reader.close()

    def _decode(self, record: Any, allele_count: int) -> dict[str, Array]:
        present = record.FORMAT
        calls = {CALLS: self._calls(record, allele_count)} if "GT" in present else {}
        fields = [name for name in _FIELDS if name in present]
        if fields and allele_count > MOST_DOSAGE_ALLELES:
            self.findings.remarks[TOO_WIDE_FOR_DOSAGES] += 1
        if not fields or not 2 <= allele_count <= MOST_DOSAGE_ALLELES:
            return calls
        haploid: Array = np.array(False)
        if CALLS in calls:
            haploid = (calls[CALLS][:, 1] == HAPLOID_PAD) & (calls[CALLS][:, 0] >= 0)
        if "GP" in fields:
            values = self._floats(record, "GP", allele_count * (allele_count + 1) // 2)
            haploid = haploid | _spread_haploid(values, allele_count)
            values[~(values.sum(axis=1) > 0)] = np.nan  # All zeros is IMPUTE's missing value.
            calls[PROBABILITIES] = values
        if "DS" in fields:
            calls[DOSAGES] = self._dosages(self._floats(record, "DS", allele_count - 1), haploid)
        return calls

    def _calls(self, record: Any, allele_count: int) -> Array:
        found = record.genotype.array()[:, :-1]  # The last column is the phase.
        if found.max() >= allele_count:
            raise self._invalid(record, f"a call has allele {found.max()}, which ALT lacks")
        if found.shape[1] == 2:
            return np.asarray(found)
        calls = np.full((len(found), 2), HAPLOID_PAD, found.dtype)
        calls[:, : found.shape[1]] = found[:, :2]
        if found.shape[1] > 2:
            self.findings.remarks[POLYPLOID] += 1
            calls[found[:, 2] != HAPLOID_PAD] = MISSING
        return calls

    def _floats(self, record: Any, name: str, width: int) -> Array:
        if name not in self._declared:
            raise self._invalid(record, f"no ##FORMAT line declares {name} with Type=Float")
        found = record.format(name)
        if found.shape[1] > width:
            if name == "GP" and "GT" in record.FORMAT and record.ploidy > 2:
                return np.full((len(found), width), np.nan, np.float32)
            raise self._invalid(record, f"{name} has {found.shape[1]} values, not {width}")
        # Missing values are signalling NaNs, or the most negative integers.
        absent = np.isnan(found) if found.dtype.kind == "f" else found < -(2**30)
        values = np.full((len(found), width), np.nan, np.float32)
        np.copyto(values[:, : found.shape[1]], found, where=~absent, casting="unsafe")
        return values

    def _dosages(self, dosages: Array, haploid: Array) -> Array:
        if not haploid.any():
            return dosages
        remarks = self.findings.remarks
        if remarks[_HAPLOID_ABOVE_ONE] or (dosages[haploid] > 1.01).any():
            remarks[_HAPLOID_ABOVE_ONE] += 1
            return dosages
        return np.where(haploid[:, None], 2 * dosages, dosages)

    def _invalid(self, record: Any, reason: str) -> InputError:
        return InputError(f"{self._path}, {record.CHROM}:{record.POS}: {reason}. Correct the file.")


def _spread_haploid(values: Array, allele_count: int) -> Array:
    """Move the probabilities of haploid samples to the homozygotes, and return those samples."""
    # A diploid sample whose last values are lost has as few, but they fall short of 1.
    first = values[:, :allele_count]
    haploid = np.isnan(values[:, allele_count]) & (first.sum(axis=1) > 0.98)
    spread = np.zeros((haploid.sum(), values.shape[1]), values.dtype)
    spread[:, [allele * (allele + 3) // 2 for allele in range(allele_count)]] = first[haploid]
    values[haploid] = spread
    return np.asarray(haploid)
