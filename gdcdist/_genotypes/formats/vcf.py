"""VCF and BCF files, through cyvcf2, read from start to end so that no index is needed."""

import os
import re
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import chain, groupby, islice
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gdcdist._errors import InputError
from gdcdist._genotypes import haploid
from gdcdist._genotypes.completion import (
    fill_from_calls,
    fill_from_dosages,
    probabilities_of_haplotypes,
)
from gdcdist._genotypes.formats.file_source import (
    CALLS,
    DOSAGES,
    MISSING,
    PADDING_FLOAT,
    PHASED,
    PROBABILITIES,
    Decoder,
    Remarks,
    Variants,
)
from gdcdist._genotypes.formats.genotype_file import (
    MOST_ALLELES,
    POLYPLOID,
    damaged,
    file_contents,
    fits_dosages,
    import_reader,
)
from gdcdist._genotypes.formats.sites import Samples, count_alleles
from gdcdist._genotypes.formats.vcf_survey import (
    PREFIXED,
    SIMPLE,
    WITH_PHASE,
    Lines,
    check_end,
    survey,
)
from gdcdist._genotypes.formats.vcf_text import SimpleDecoder, open_unpacked
from gdcdist._genotypes.haploid import Doubling, Ploidy
from gdcdist._genotypes.source import Contents
from gdcdist._storage.location import Location
from gdcdist._sums.planes import HAPLOID_PAD
from gdcdist._tables.contigs import Contigs
from gdcdist._tables.sample_ids import SampleIds
from gdcdist._typing import Array, Arrays

_FIELDS = {"DS": [DOSAGES], "HDS": [DOSAGES, PROBABILITIES], "GP": [PROBABILITIES]}
_PADDING_INT = 0x80000001
# At most this many are held while the scale of haploid dosages is judged.
_TELLING_CALLS = 10_000_000
_HAPLOID_ABOVE_ONE = (
    "have haploid dosages above 1, which are left as they are. Those of earlier variants on the "
    "same contig did not, and were doubled. If all run from 0 to 2, write their GT as diploid"
)


def open_file(file: Location) -> Contents:
    path = Path(file.path)
    check_end(path)
    with closing(_open(path)) as reader:
        samples = Samples(SampleIds(pa.array(reader.samples, pa.string())))
        declared = {
            entry["ID"]: entry["Type"]
            for entry in reader.header_iter()
            if entry.type == "FORMAT" and entry["Type"] in ("Float", "Integer")
        }
        sites, has_field, lines = survey(
            path, reader, ["GT", SIMPLE, PREFIXED, WITH_PHASE, *_FIELDS]
        )
    n_alleles = count_alleles(sites)
    arrays = [CALLS] if has_field["GT"].any() else []
    arrays += dict.fromkeys(
        name
        for key, names in _FIELDS.items()
        if (has_field[key] & fits_dosages(n_alleles)).any()
        for name in names
    )
    arrays += [PHASED] * bool(CALLS in arrays and has_field[WITH_PHASE].any())
    contigs = pc.unique(sites["contig"]).to_pylist()
    has_prefixes = bool(has_field[PREFIXED].any())
    decoder: Decoder = _VcfDecoder(
        file, samples.size, arrays, declared, contigs, lines, has_prefixes
    )
    if has_field[SIMPLE].all() and (n_alleles <= MOST_ALLELES).all():
        decoder = SimpleDecoder(file, samples.size, lines.numbers)
    has_dosages = any(has_field[key].any() for key in _FIELDS)
    return file_contents(decoder, samples, sites, arrays, has_dosages=has_dosages)


def _open(path: Path) -> Any:
    cyvcf2 = import_reader("cyvcf2", "VCF and BCF")
    try:
        # An absolute path cannot be mistaken for a URL or for standard input.
        return cyvcf2.VCF(str(path.absolute()))
    except Exception as error:  # cyvcf2 raises the base class.
        raise damaged(path, f"its header is not valid, or repeats a sample ({error})") from None


@dataclass(frozen=True, eq=False)
class _VcfDecoder(Decoder):
    """It starts from the top each time, which suits one pass and not a scan."""

    arrays: list[str]
    declared: dict[str, str]
    contigs: list[str]
    lines: Lines
    has_prefixes: bool

    def variants(self, rows: Iterable[int], remarks: Remarks) -> Variants:
        names = Contigs(self.contigs)
        ahead = min(haploid.TELLING_ROWS, max(_TELLING_CALLS // self.n_samples, 1))
        with closing(self._records(rows, remarks)) as records:
            for contig, of_contig in groupby(records, attrgetter("contig")):
                is_haploid_contig = names.standard(contig) in haploid.HAPLOID_CONTIGS
                for record in _from_zero_to_two(of_contig, ahead, is_haploid_contig, remarks):
                    yield record.completed(self.arrays)

    def _records(self, rows: Iterable[int], remarks: Remarks) -> Generator["_Record", None, None]:
        with closing(_open(Path(self.file.path))) as reader:
            # On an undeclared contig, cyvcf2 hands over records that failed to parse, and crashes.
            known = {entry["ID"] for entry in reader.header_iter() if entry.type == "CONTIG"}
            for contig in set(self.contigs) - known:
                with suppress(Exception):  # Then its first record is refused, with the line.
                    reader.add_to_header(f"##contig=<ID={contig}>")
            done, records = 0, self._without_prefixes(reader) if self.has_prefixes else reader
            for row in rows:
                # htslib takes a blank line for a record, which must not be touched.
                for _ in range(done + 1, done := self.lines.records_through(row)):
                    with suppress(Exception):
                        next(records)
                try:
                    variant = self._decode(next(records), remarks)
                except InputError:
                    raise
                except Exception as error:  # cyvcf2 raises the base class.
                    raise damaged(
                        self.file, f"{self.lines.place(row)} is malformed ({error})"
                    ) from None
                yield variant

    def _without_prefixes(self, reader: Any) -> Iterator[Any]:
        """The htslib in cyvcf2 refuses a phase mark before a call's first allele."""
        cyvcf2 = import_reader("cyvcf2", "VCF and BCF")
        parser = cyvcf2.Writer.from_string(os.devnull, reader.raw_header)
        with closing(parser), open_unpacked(Path(self.file.path)) as file:
            for line in islice(file, self.lines.header, None):
                text = re.sub(r"\t[|/]", "\t", line.decode(errors="replace").rstrip())
                yield text and parser.variant_from_string(text)

    def _decode(self, record: Any, remarks: Remarks) -> "_Record":
        present, allele_count = record.FORMAT, 1 + len(record.ALT)
        has_calls, arrays = "GT" in present and allele_count <= MOST_ALLELES, {}
        ploidies = np.zeros(self.n_samples, int)
        if has_calls:
            found = record.genotype.array()  # The last column is the phase.
            arrays[CALLS], ploidies = self._calls(record, found[:, :-1], remarks)
            arrays[PHASED] = found[:, -1:] > 0
        if not fits_dosages(allele_count):
            return _Record(record.CHROM, arrays, {})
        shown = np.zeros(self.n_samples, bool)
        widths = {DOSAGES: allele_count - 1, PROBABILITIES: allele_count * (allele_count + 1) // 2}
        if "GP" in present:
            values = self._floats(record, "GP", widths[PROBABILITIES], ploidies)
            arrays[PROBABILITIES] = values
            shown |= _spread_haploid(values, allele_count)
            values[~(values.sum(axis=1) > 0)] = np.nan  # All zeros is IMPUTE's missing value.
        if "HDS" in present and allele_count == 2:
            values = self._floats(record, "HDS", 2, ploidies)
            shown |= np.isnan(values[:, 1]) & ~np.isnan(values[:, 0])
            arrays[DOSAGES] = haploid.sum_haplotypes(values)[:, None]
            phased = probabilities_of_haplotypes(values)
            given = arrays.get(PROBABILITIES, phased)
            arrays[PROBABILITIES] = np.where(np.isnan(given[:, :1]), phased, given)
        if "DS" not in present:
            return _Record(record.CHROM, arrays, widths)
        called, lone = Ploidy.of(arrays[CALLS]) if has_calls else (shown, shown)
        ploidy = Ploidy(called | shown, lone & ~shown)
        dosages = self._floats(record, "DS", widths[DOSAGES], ploidies)
        return _Record(record.CHROM, arrays, widths, ploidy, dosages)

    def _calls(self, record: Any, found: Array, remarks: Remarks) -> tuple[Array, Array]:
        """Also return how many alleles each call has, missing ones included."""
        if found.max() > len(record.ALT):
            raise self._invalid(record, f"a call has allele {found.max()}, which ALT lacks")
        ploidies = (found != HAPLOID_PAD).sum(axis=1)
        if found.shape[1] == 2:
            return np.asarray(found), ploidies
        calls = np.full((len(found), 2), HAPLOID_PAD, found.dtype)
        calls[:, : found.shape[1]] = found[:, :2]
        if found.shape[1] > 2:
            remarks[POLYPLOID] += 1
            calls[ploidies > 2] = MISSING
        return calls, ploidies

    def _floats(self, record: Any, name: str, width: int, ploidies: Array) -> Array:
        if name not in self.declared:
            raise self._invalid(record, f"no ##FORMAT line declares {name} with Type=Float")
        found = record.format(name, self.declared[name])
        if found.shape[1] > width and (name == "DS" or ploidies.max() <= 2):
            raise self._invalid(record, f"{name} has {found.shape[1]} values, not {width}")
        found = found[:, :width]
        # Missing values are signalling NaNs or the most negative integers; some programs write -1.
        absent = np.isnan(found) if found.dtype.kind == "f" else found < -(2**30)
        absent |= (found == -1) | (ploidies[:, None] > 2)
        if name == "HDS":
            # htslib pads a haploid sample with a NaN of its own. A "." is a lost haplotype.
            is_padding = found.view(np.uint32) == (
                PADDING_FLOAT if found.dtype.kind == "f" else _PADDING_INT
            )
            absent |= (absent & ~is_padding & (ploidies[:, None] != 1)).any(axis=1, keepdims=True)
        values = np.full((len(found), width), np.nan, np.float32)
        np.copyto(values[:, : found.shape[1]], found, where=~absent, casting="unsafe")
        return values

    def _invalid(self, record: Any, reason: str) -> InputError:
        return InputError(f"{self.file}, {record.CHROM}:{record.POS}: {reason}. Correct the file.")


class _Record(NamedTuple):
    contig: str
    arrays: Arrays
    # How many values each genotype has in the arrays that this site can have.
    widths: dict[str, int]
    ploidy: Ploidy | None = None
    # DS as the file has it.
    dosages: Array | None = None

    @property
    def may_be_haploid(self) -> bool:
        return self.dosages is not None and any(chosen.any() for chosen in self.ploidy or ())

    def completed(self, wanted: Iterable[str]) -> Arrays:
        arrays = self.arrays
        if self.dosages is not None:
            given = self.dosages
            arrays[DOSAGES] = np.where(np.isnan(given), arrays.get(DOSAGES, np.nan), given)
        # Probabilities are tested by default, so they must not lack a genotype that has a dosage.
        if PROBABILITIES in wanted and DOSAGES in arrays and arrays[DOSAGES].shape[1] == 1:
            absent = np.full((len(arrays[DOSAGES]), 3), np.nan, np.float32)
            fill_from_dosages(arrays.setdefault(PROBABILITIES, absent), arrays[DOSAGES][:, 0])
        for name in self.widths.keys() & wanted if CALLS in arrays else ():
            absent = np.full((len(arrays[CALLS]), self.widths[name]), np.nan, np.float32)
            values = arrays.setdefault(name, absent)
            fill_from_calls(values, arrays[CALLS], are_probabilities=name == PROBABILITIES)
        return arrays


def _from_zero_to_two(
    records: Iterator[_Record], ahead: int, is_haploid_contig: bool, remarks: Remarks
) -> Iterator[_Record]:
    """Scale a contig's dosages by what its first haploid ones show."""
    for first in records:
        if first.may_be_haploid:
            break
        yield first
    else:
        return
    held = [first, *islice(records, ahead - 1)]
    telling = [(r.dosages, r.ploidy) for r in held if r.dosages is not None and r.ploidy]
    doubling = Doubling.judge(
        np.array([np.fmax.reduce(dosages, 1, keepdims=True) for dosages, _ in telling]),
        Ploidy(*np.array([ploidy for _, ploidy in telling]).swapaxes(0, 1)),
        is_haploid_contig=is_haploid_contig,
    )
    is_wrong = False
    for record in chain(held, records):
        if record.dosages is None or record.ploidy is None or not doubling.called:
            yield record
        elif is_wrong := is_wrong or haploid.exceeds_one(record.dosages, record.ploidy):
            remarks[_HAPLOID_ABOVE_ONE] += 1
            yield record
        else:
            yield record._replace(dosages=haploid.double(record.dosages, record.ploidy, doubling))


def _spread_haploid(values: Array, allele_count: int) -> Array:
    """Move the probabilities of haploid samples to the homozygotes, and return those samples."""
    # A diploid sample whose last values are lost has as few, but they fall short of 1.
    first = values[:, :allele_count]
    is_haploid = np.isnan(values[:, allele_count]) & (first.sum(axis=1) > 0.98)
    spread = np.zeros((is_haploid.sum(), values.shape[1]), values.dtype)
    spread[:, [allele * (allele + 3) // 2 for allele in range(allele_count)]] = first[is_haploid]
    values[is_haploid] = spread
    return np.asarray(is_haploid)
