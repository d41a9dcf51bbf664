"""One pass from a genotype file to a store.

The calling thread reads and other threads compress. No process is started, so conversion works
in a notebook and in a script without a main guard.
"""

import logging
import os
import warnings
from collections import deque
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from itertools import count, islice
from pathlib import Path

import numpy as np
from tqdm import tqdm

from gdcdist._convert.arrays import ChunkedArray, write_metadata
from gdcdist._convert.bgen import open_bgen
from gdcdist._convert.plink1 import open_plink1
from gdcdist._convert.plink2 import open_plink2
from gdcdist._convert.source import MOST_ALLELES, Source, Variant, with_unique_ids
from gdcdist._convert.staging import staged_folder
from gdcdist._convert.vcf import open_vcf
from gdcdist._convert.writers import CallWriter, SiteWriter, call_sizes
from gdcdist._errors import GdcWarning, InputError
from gdcdist._version import __version__

logger = logging.getLogger("gdcdist")

_ATTRIBUTES = {"vcf_zarr_version": "0.4", "source": f"gdcdist-{__version__}"}
_OPENERS = {"VCF": open_vcf, "BCF": open_vcf, "PLINK 1": open_plink1, "PLINK 2": open_plink2}
_TOO_MANY_ALLELES = f"have more than {MOST_ALLELES} alleles, and their calls are stored as missing"


def open_source(
    format_name: str, path: Path, sample_file: str | os.PathLike[str] | None, ref_allele: str | None
) -> Source:
    try:
        if format_name == "BGEN":
            samples = None if sample_file is None else Path(sample_file).expanduser()
            source = open_bgen(path, samples, ref_allele)
        else:
            source = _OPENERS[format_name](path)
    except PermissionError as error:
        raise InputError(f"No permission to read {error.filename}.") from None
    source.samples = with_unique_ids(source.samples, path)
    return source


def write_store(
    source: Source,
    target: Path,
    *,
    overwrite: bool,
    chunks: tuple[int, int],
    workers: int,
    progress: bool,
) -> None:
    sizes = call_sizes(source)
    with staged_folder(target, source.path, overwrite) as store, ExitStack() as stack:
        stack.enter_context(closing(source.variants))
        sites = SiteWriter(store)
        writers = [
            stack.enter_context(closing(CallWriter(store, name, sizes, chunks)))
            for name in source.arrays
        ]
        bar = tqdm(
            total=source.variant_count, desc="Convert", unit=" variants", disable=not progress
        )
        with bar:
            _write_variants(source, sites, writers, chunks[0], workers, bar)
        kept = _remove_unused(source, sites, writers)
        sites.widen_alleles()
        sizes.update(variants=sites.count, alleles=sites.allele_count, contigs=len(sites.contigs))
        arrays = [*sites.arrays, *_write_names(store, source, sites, chunks[1])]
        arrays += [array for writer in kept for array in writer.arrays]
        write_metadata(store, arrays, sizes, _ATTRIBUTES)
    for remark, variants in source.findings.remarks.items():
        warnings.warn(f"{variants:,} variants of {source.path} {remark}.", GdcWarning, stacklevel=3)
    names = ", ".join(writer.array.name for writer in kept)
    shape = f"{sites.count:,} variants x {sizes['samples']:,} samples"
    logger.info(f"Wrote {shape} ({names}) to {target}.")


def _write_variants(
    source: Source,
    sites: SiteWriter,
    writers: list[CallWriter],
    height: int,
    workers: int,
    bar: tqdm,
) -> None:
    pending: deque[Future[None]] = deque()
    with ThreadPoolExecutor(workers) as pool:
        for row in count():
            variants = []
            for variant in islice(source.variants, height):
                _collect(variant, source, writers)
                variants.append(variant)
                bar.update()
            if not variants:
                break
            if row == 0:
                height = len(variants)  # A small file gets chunks no larger than itself.
            sites.write(variants, height)
            for writer in writers:
                for column, chunk in enumerate(writer.take_chunks(height)):
                    # Waiting here keeps the reader from filling memory ahead of the threads.
                    if len(pending) >= workers:
                        pending.popleft().result()
                    pending.append(pool.submit(writer.write, (row, column), chunk))
        for future in pending:
            future.result()


def _collect(variant: Variant, source: Source, writers: Iterable[CallWriter]) -> None:
    """Move a variant's calls into the writers."""
    if abs(variant.position) >= 2**31:
        raise InputError(
            f"{source.path}: the position {variant.contig}:{variant.position} does not fit the 32 "
            "bits of a store. Split the contig."
        )
    if len(variant.alleles) > MOST_ALLELES:
        source.findings.remarks[_TOO_MANY_ALLELES] += 1
        variant.calls.clear()
    for writer in writers:
        writer.append(variant.calls.get(writer.array.name))
    variant.calls.clear()


def _remove_unused(
    source: Source, sites: SiteWriter, writers: list[CallWriter]
) -> list[CallWriter]:
    kept = [w for w in writers if w.has_data and w.array.name not in source.findings.withdrawn]
    if not sites.count:
        raise InputError(f"{source.path} has no variants.")
    if not kept:
        raise InputError(
            f"{source.path} has no genotypes: hard calls (GT), dosages (DS) or probabilities (GP)."
        )
    for array in (array for writer in writers if writer not in kept for array in writer.arrays):
        array.remove()
    return kept


def _write_names(store: Path, source: Source, sites: SiteWriter, width: int) -> list[ChunkedArray]:
    arrays = []
    for name, dimension, values in (
        ("contig_id", "contigs", list(sites.contigs)),
        ("sample_id", "samples", source.samples.ids),
        ("sample_family_id", "samples", source.samples.families),
    ):
        if values is not None:
            arrays.append(ChunkedArray(store, name, [dimension], "O"))
            size = min(width, len(values)) if dimension == "samples" else len(values)
            padded = np.array(values + [""] * (-len(values) % size), object)
            for index, chunk in enumerate(padded.reshape(-1, size)):
                arrays[-1].write((index,), chunk)
    return arrays
