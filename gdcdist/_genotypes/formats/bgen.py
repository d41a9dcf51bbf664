"""BGEN files, through the package bgen."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from gdcdist._errors import InputError, warn
from gdcdist._genotypes.formats import require
from gdcdist._genotypes.formats.genotype_file import (
    CALLS,
    DOSAGES,
    MISSING,
    MOST_ALLELES,
    POLYPLOID,
    PROBABILITIES,
    Decoder,
    Remarks,
    Variants,
    damaged,
    file_contents,
    fits_dosages,
    import_reader,
    report_lost_dosages,
)
from gdcdist._genotypes.formats.sites import Samples, Site, count_alleles, read_samples, site_table
from gdcdist._genotypes.source import Contents
from gdcdist._sums.planes import HAPLOID_PAD
from gdcdist._tables.sample_ids import SampleIds, positions, spellings
from gdcdist._typing import Array, Arrays, Column

logger = logging.getLogger("gdcdist")

_CERTAIN = 1 - 1e-6
_READER_ERRORS = (ValueError, RuntimeError, IndexError, OverflowError, MemoryError)


def open_file(
    path: Path, sample_file: Path | None = None, ref_allele: str | None = None
) -> Contents:
    with _reader(path) as reader:
        samples = _find_samples(reader, path, sample_file)
        sites = site_table(
            _describe(record, ref_allele == "last") for record in _records(reader, path)
        )
    if ref_allele is None:
        logger.info(
            "BGEN does not say which allele is REF; taking the first. For a default export of "
            "PLINK 2, use ref_allele='last' (--ref-allele last)."
        )
    decoder = _BgenDecoder(path, samples.size, ref_allele == "last", with_calls=True)
    n_alleles = count_alleles(sites)
    arrays = [DOSAGES, PROBABILITIES] if fits_dosages(n_alleles).any() else []
    # Thresholding would throw information away unasked, so calls are offered only if all are exact.
    with closing(
        decoder.variants(np.flatnonzero(n_alleles <= MOST_ALLELES), Counter())
    ) as variants:
        if all(CALLS in variant for variant in variants):
            return file_contents(decoder, samples, sites, [CALLS, *arrays])
    report_lost_dosages(decoder, n_alleles)
    return file_contents(replace(decoder, with_calls=False), samples, sites, arrays)


@contextmanager
def _reader(path: Path) -> Iterator[Any]:
    library = import_reader("bgen", "BGEN")
    try:
        with library.BgenReader(str(path.absolute()), delay_parsing=True) as reader:
            yield reader
    except InputError:
        raise
    except _READER_ERRORS as error:
        raise damaged(path, error) from None


def _records(reader: Any, path: Path) -> Iterator[Any]:
    end = size = path.stat().st_size
    for record in reader:
        end = record.next_variant_offset
        yield record
    if end < size:
        raise damaged(path, "it goes on after its last variant. Join BGEN files with cat-bgen")


def _find_samples(reader: Any, path: Path, sample_file: Path | None) -> Samples:
    inside = pa.array(reader.samples, pa.string()) if reader.header.has_sample_ids else None
    if sample_file is None and path.with_suffix(".sample").is_file():
        sample_file = path.with_suffix(".sample")
    if sample_file is None:
        if inside is None:
            raise InputError(
                f"{path} holds no sample IDs. Name its .sample file with sample_file= "
                "(--sample-file)."
            )
        return Samples(SampleIds(inside))
    samples = read_samples(require(sample_file), ".sample")
    if samples.size != reader.header.nsamples:
        raise InputError(
            f"{sample_file} lists {samples.size:,} samples, but {path} has "
            f"{reader.header.nsamples:,}. Name the right file with sample_file= (--sample-file)."
        )
    if inside is not None:
        _compare_ids(inside, samples.ids, f"The sample IDs of {sample_file}", path)
    return samples


def _compare_ids(inside: Column, samples: SampleIds, subject: str, path: Path) -> None:
    pairs = list(spellings(SampleIds(inside), samples))
    if samples.families is not None:
        pairs.append((inside, samples.families))
    if any(ours.equals(theirs) for ours, theirs in pairs):
        return
    if any((positions(ours, theirs) >= 0).all() for ours, theirs in pairs):
        raise InputError(
            f"{subject} are those inside {path} in another order. Use the .sample file that was "
            "written with it, or none."
        )
    warn(
        f"{subject} replace those inside {path} by position: {samples.individuals[0].as_py()!r} "
        f"for {inside[0].as_py()!r}, and so on."
    )


def _describe(record: Any, ref_is_last: bool) -> Site:
    alleles = list(record.alleles)
    if ref_is_last:
        alleles.insert(0, alleles.pop())
    name = record.rsid if record.rsid not in ("", ".") else record.varid or "."
    return Site(record.chrom, record.pos, name, alleles)


@dataclass(frozen=True, eq=False)
class _BgenDecoder(Decoder):
    ref_is_last: bool
    with_calls: bool

    def variants(self, rows: Iterable[int], remarks: Remarks) -> Variants:
        with _reader(self.path) as reader:
            records = enumerate(reader)
            for row in rows:
                record = next(record for at, record in records if at == row)
                is_kept = len(record.alleles) <= MOST_ALLELES
                yield _decode(record, self.ref_is_last, self.with_calls, remarks) if is_kept else {}


def _decode(record: Any, ref_is_last: bool, with_calls: bool, remarks: Remarks) -> Arrays:
    allele_count = len(record.alleles)
    found, ploidy = record.probabilities, record.ploidy
    if record.layout == 1:
        # BGEN 1.1 stores all three probabilities, and what they lack of 1 stands for "no call".
        total = found.sum(axis=1, keepdims=True)
        found = found / np.where(total > 0, total, np.nan)
    if ploidy.max() > 2:
        remarks[POLYPLOID] += 1
    # The genotypes in BGEN's order, which is also VCF's: 0/0, 0/1, 1/1, 0/2, ...
    pairs = np.column_stack(np.tril_indices(allele_count)[::-1]).astype(np.int16)
    probabilities = _as_diploid(found, ploidy, pairs, record.is_phased)
    if ref_is_last:
        # The last allele becomes the first, and each other one moves up.
        low, high = np.sort((pairs - 1) % allele_count, axis=1).astype(int).T
        probabilities = probabilities[:, high * (high + 1) // 2 + low]
    arrays = {}
    if with_calls and not ((largest := probabilities.max(axis=1)) < _CERTAIN).any():
        arrays[CALLS] = pairs[probabilities.argmax(axis=1)]
        arrays[CALLS][np.isnan(largest)] = MISSING
        arrays[CALLS][ploidy == 1, 1] = HAPLOID_PAD
    if fits_dosages(allele_count):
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
