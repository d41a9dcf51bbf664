"""PLINK 2 file sets, through pgenlib."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gdcdist._genotypes.formats import companion
from gdcdist._genotypes.formats.genotype_file import (
    CALLS,
    DOSAGES,
    MISSING,
    MOST_ALLELES,
    Decoder,
    Remarks,
    Variants,
    damaged,
    file_contents,
    fits_dosages,
    import_reader,
    report_lost_dosages,
)
from gdcdist._genotypes.formats.sites import count_alleles, read_samples
from gdcdist._genotypes.formats.variant_files import read_variants
from gdcdist._genotypes.source import Contents
from gdcdist._typing import Array

_PGEN_MISSING = -9


def open_file(pgen: Path) -> Contents:
    import_reader("pgenlib", "PLINK 2")
    sites = read_variants(companion(pgen, ".pvar", ".bim"))
    samples = read_samples(companion(pgen, ".psam", ".fam"), ".psam")
    n_alleles = count_alleles(sites)
    # To pgenlib, a variant without an ALT allele still has two.
    decoder = _PgenDecoder(pgen, samples.size, np.maximum(n_alleles, 2))
    if not decoder.has_dosages():
        return file_contents(decoder, samples, sites, [CALLS])
    report_lost_dosages(decoder, n_alleles)
    decoder = _PgenDecoder(pgen, decoder.n_samples, decoder.n_alleles, with_dosages=True)
    return file_contents(decoder, samples, sites, [CALLS, DOSAGES])


@dataclass(frozen=True, eq=False)
class _PgenDecoder(Decoder):
    n_alleles: Array
    with_dosages: bool = False

    def variants(self, rows: Iterable[int], remarks: Remarks) -> Variants:
        codes, dosages = (
            np.empty(2 * self.n_samples, np.int32),
            np.empty(self.n_samples, np.float32),
        )
        with self._reader() as reader:
            for row in rows:
                n_alleles = self.n_alleles[row]
                reader.read_alleles(row, codes)
                calls = np.maximum(codes, MISSING).reshape(-1, 2)
                variant = {CALLS: calls} if n_alleles <= MOST_ALLELES else {}
                if self.with_dosages and n_alleles == 2:
                    # PLINK 2 keeps haploid dosages on the scale from 0 to 2 already.
                    reader.read_dosages(row, dosages)
                    variant[DOSAGES] = np.where(dosages == _PGEN_MISSING, np.nan, dosages)[:, None]
                elif self.with_dosages and fits_dosages(n_alleles):
                    variant[DOSAGES] = _count_alts(calls, n_alleles)
                yield variant

    def has_dosages(self) -> bool:
        # pgenlib does not say whether a file has dosages; where it has none, they equal the calls.
        counts, dosages = np.empty(self.n_samples, np.int8), np.empty(self.n_samples, np.float32)
        with self._reader() as reader:
            for row in np.flatnonzero(self.n_alleles == 2).tolist():
                reader.read(row, counts)
                reader.read_dosages(row, dosages)
                if (counts != dosages).any():
                    return True
        return False

    @contextmanager
    def _reader(self) -> Iterator[Any]:
        starts = np.r_[0, np.cumsum(self.n_alleles)].astype(np.uintp)
        try:
            reader = import_reader("pgenlib", "PLINK 2").PgenReader(
                os.fsencode(self.path),
                raw_sample_ct=self.n_samples,
                variant_ct=len(self.n_alleles),
                allele_idx_offsets=starts if (self.n_alleles > 2).any() else None,
            )
        except RuntimeError as error:
            raise damaged(self.path, f"with its .pvar and .psam files, {error}") from None
        try:
            yield reader
        except RuntimeError as error:
            raise damaged(self.path, error) from None
        finally:
            reader.close()


def _count_alts(calls: Array, allele_count: int) -> Array:
    """Return hard calls as dosages: the format has no others at multiallelic variants."""
    counts = (calls[:, :, None] == np.arange(1, allele_count)).sum(axis=1)
    return np.where(calls[:, :1] < 0, np.nan, counts)
