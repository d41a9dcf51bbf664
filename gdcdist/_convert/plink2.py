"""PLINK 2 file sets, through pgenlib."""

import os
from collections.abc import Generator
from pathlib import Path
from typing import Any

import numpy as np

from gdcdist._convert.formats import require
from gdcdist._convert.source import (
    CALLS,
    DOSAGES,
    MISSING,
    MOST_DOSAGE_ALLELES,
    TOO_WIDE_FOR_DOSAGES,
    Findings,
    Source,
    Variant,
    damaged,
    import_reader,
    read_samples,
    widest,
)
from gdcdist._typing import Array

_PGEN_MISSING = -9


def open_plink2(pgen: Path) -> Source:
    pgenlib = import_reader("pgenlib", "PLINK 2")
    pvar = require(*(pgen.with_suffix(suffix) for suffix in (".pvar", ".pvar.zst", ".bim")))
    psam = require(pgen.with_suffix(".psam"), pgen.with_suffix(".fam"))
    samples = read_samples(psam, ".psam")
    try:
        sites = pgenlib.PvarReader(os.fsencode(pvar))
    except RuntimeError as error:
        raise damaged(pvar, error) from None
    try:
        reader = pgenlib.PgenReader(os.fsencode(pgen), raw_sample_ct=len(samples.ids), pvar=sites)
        arrays = [CALLS, DOSAGES] if _has_dosages(reader, sites) else [CALLS]
    except RuntimeError as error:
        raise damaged(pgen, f"with {pvar.name} and {psam.name}, {error}") from None
    if reader.get_variant_ct() != sites.get_variant_ct():
        raise damaged(pgen, f"it does not have as many variants as {pvar.name}")
    findings = Findings()
    variants = _read_variants(pgen, reader, sites, DOSAGES in arrays, findings)
    count = reader.get_variant_ct()
    alleles = widest(map(sites.get_allele_ct, range(count if DOSAGES in arrays else 0)))
    return Source(pgen, samples, arrays, variants, count, findings, alleles)


def _has_dosages(reader: Any, sites: Any) -> bool:
    # pgenlib does not say whether a file has dosages; where it has none, they equal the calls.
    counts = np.empty(reader.get_raw_sample_ct(), np.int8)
    dosages = np.empty(len(counts), np.float32)
    for index in range(min(reader.get_variant_ct(), sites.get_variant_ct())):
        if sites.get_allele_ct(index) == 2:
            reader.read(index, counts)
            reader.read_dosages(index, dosages)
            if (counts != dosages).any():
                return True
    return False


def _read_variants(
    pgen: Path, reader: Any, sites: Any, with_dosages: bool, findings: Findings
) -> Generator[Variant, None, None]:
    codes = np.empty(2 * reader.get_raw_sample_ct(), np.int32)
    dosages = np.empty(reader.get_raw_sample_ct(), np.float32)
    try:
        for index in range(reader.get_variant_ct()):
            variant = _describe(sites, index)
            reader.read_alleles(index, codes)
            variant.calls[CALLS] = np.maximum(codes, MISSING).reshape(-1, 2)
            if with_dosages and len(variant.alleles) > MOST_DOSAGE_ALLELES:
                findings.remarks[TOO_WIDE_FOR_DOSAGES] += 1
            elif with_dosages and len(variant.alleles) > 2:
                variant.calls[DOSAGES] = _count_alts(variant.calls[CALLS], len(variant.alleles))
            elif with_dosages:
                # PLINK 2 keeps haploid dosages on the scale from 0 to 2 already.
                reader.read_dosages(index, dosages)
                dosages[dosages == _PGEN_MISSING] = np.nan
                variant.calls[DOSAGES] = dosages[:, None]
            yield variant
    except RuntimeError as error:
        raise damaged(pgen, error) from None
    finally:
        reader.close()
        sites.close()


def _count_alts(calls: Array, allele_count: int) -> Array:
    """Return hard calls as dosages: the format has no others at multiallelic variants."""
    counts = (calls[:, :, None] == np.arange(1, allele_count)).sum(axis=1)
    return np.where(calls[:, :1] < 0, np.nan, counts)


def _describe(sites: Any, index: int) -> Variant:
    alleles = [sites.get_allele_code(index, i).decode() for i in range(sites.get_allele_ct(index))]
    return Variant(
        sites.get_variant_chrom(index).decode(),
        sites.get_variant_pos(index),
        sites.get_variant_id(index).decode(),
        alleles[:1] if alleles[1:] == ["."] else alleles,
        {},
    )
