"""Export in the GWAS Catalog's summary statistics format, GWAS-SSF 1.1."""

import hashlib
import logging
import os
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from gdcdist._choices import check_choice
from gdcdist._errors import InputError, preview, warn
from gdcdist._results import formatting, ssf_metadata, tsv_cells
from gdcdist._results.choosing import choose, require_one_b, require_variants
from gdcdist._results.layout import Layout
from gdcdist._results.scan_tests import ADDITIVE, GDC
from gdcdist._results.streaming import iter_blocks
from gdcdist._results.tables import (
    BATCH_ROWS,
    open_tsv,
    staged_file,
    table_suffix,
)
from gdcdist._results.validity import repeat_warnings
from gdcdist._storage.location import Location, PathLike, StorageOptions
from gdcdist._storage.ownership import check_overwrite
from gdcdist._tables.contigs import PSEUDOAUTOSOMAL, Contigs
from gdcdist._tables.numbers import matches

METADATA_SUFFIX = "-meta.yaml"
_OUTPUTS = ["beta", "standard_error", "alt_frequency"]
_CASES = ("cases_hom_ref", "cases_het", "cases_hom_alt")
_OF_TEST = ("p_value", "neg_log10_p")
_HEADER = [
    *("chromosome", "base_pair_location", "effect_allele", "other_allele", "beta"),
    *("standard_error", "effect_allele_frequency", "p_value", "rsid", "n"),
]
_CHROMOSOMES = {str(number): number for number in range(1, 25)}
_CHROMOSOMES |= dict.fromkeys(("X", *PSEUDOAUTOSOMAL), 23) | {"Y": 24, "MT": 25}
_UNTESTED = "not tested"


def write_gwas_ssf(
    results: xr.Dataset,
    path: PathLike,
    *,
    trait: str | None = None,
    b: float | None = None,
    test: str | None = None,
    genome_assembly: str,
    metadata: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
    progress: bool = True,
) -> None:
    """Write one trait's results in the GWAS Catalog's format, GWAS-SSF 1.1.

    ``beta`` and ``standard_error`` are those of the additive fit (log odds or log hazard ratios for
    binary and survival traits), while ``p_value`` is the GDC
    test's, so except at b = 4 one cannot be worked out from the others. The metadata file says
    so. Variants that the format cannot hold are left out, and counted in a warning and in the
    metadata.

    Parameters
    ----------
    results
        What ``gwas_gdc`` or ``load_results`` returned. It is computed once, block by block.
    path
        A path or URL that ends in .tsv or .tsv.gz. The metadata go to ``<path>-meta.yaml``.
    trait, b
        Which to write, where the results hold several.
    test
        Whose p-values to write: ``"gdc"``, ``"additive"``, or ``"omnibus"``, the default if the
        scan has it.
    genome_assembly
        The assembly of the positions, such as "GRCh38".
    metadata
        More of the standard's fields. The Catalog requires ``genotyping_technology`` and
        ``sample_ancestry_category``. With ``minor_allele_freq_lower_limit``, rarer frequencies
        are rounded to that limit. The groups of ``samples`` get what they lack from the other
        fields, and a single group gets the scan's ``sample_size``.
    overwrite
        Replace the two files if they exist.
    storage_options
        Passed to fsspec.
    progress
        Show a progress bar.

    Examples
    --------
    >>> import gdcdist, pathlib, tempfile
    >>> results = gdcdist.gwas_gdc(gdcdist.simulate_cohort(50, 200), traits="trait")
    >>> study = {
    ...     "genotyping_technology": "Whole genome sequencing",
    ...     "sample_ancestry_category": "European",
    ... }
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = f"{folder}/trait.tsv.gz"
    ...     gdcdist.write_gwas_ssf(results, path, genome_assembly="GRCh38", metadata=study)
    ...     sorted(file.name for file in pathlib.Path(folder).iterdir())
    ['trait.tsv.gz', 'trait.tsv.gz-meta.yaml']
    """
    results, layout = choose(results, trait, b, prefer="variants", one_trait=True)
    check_choice("test", test or GDC, (GDC, "omnibus", ADDITIVE))
    results, layout = choose(results, None, None, test or layout.main_test)
    _check_results(results, layout)
    location = Location(path, storage_options)
    suffix = table_suffix(location, (".tsv", ".tsv.gz"))
    sidecar = Location(os.fspath(path) + METADATA_SUFFIX, storage_options)
    for target in (location, sidecar):
        check_overwrite(target, overwrite=overwrite)
    of_test = [layout.tests[0].family + name for name in _OF_TEST]
    optional = [name for name in ("n", *_CASES) if layout.has(results, name)]
    needed = layout.names(results, [*_OUTPUTS, *of_test, "neg_log10_p", *optional])
    kept = results[needed + layout.site_names(results)]  # So that nothing else is computed.
    fields = ssf_metadata.checked(genome_assembly, metadata)
    repeat_warnings(results, layout.traits)

    export = _Export(layout, Contigs.of(results), fields.get("minor_allele_freq_lower_limit", 0.0))
    with staged_file(location) as scratch:
        with open_tsv(scratch, suffix) as file:
            file.write(tsv_cells.tsv_header(_HEADER))
            for block in iter_blocks(kept, progress=progress):
                for start in range(0, block.sizes["variants"], BATCH_ROWS):
                    file.write(export.lines(block.isel(variants=slice(start, start + BATCH_ROWS))))
        if export.written == 0:
            raise InputError(f"No variant can be written as GWAS-SSF. {export.omissions()}")
        with scratch.open("rb") as written:
            digest = hashlib.file_digest(written, lambda: hashlib.md5(usedforsecurity=False))
        facts = {
            "data_file_name": location.name.rsplit("/", 1)[-1],
            "data_file_md5sum": digest.hexdigest(),
            "is_sorted": export.is_sorted,
        }
        document = ssf_metadata.document(
            results, layout, fields | facts, export.fullest, export.omissions()
        )
    sidecar.write("", document)
    export.report(location)
    if (chosen := layout.tests[0]).name != ADDITIVE and chosen.b != 4:
        logging.getLogger("gdcdist").info(
            f"In this file p_value is that of {chosen.name} at b = {chosen.b:g}, and not of "
            "beta over standard_error. For programs that assume so, give "
            "test='additive' (--test additive)."
        )


def _check_results(results: xr.Dataset, layout: Layout) -> None:
    require_variants(layout, "write_gwas_ssf")
    if layout.tests[0].name != ADDITIVE:
        require_one_b(layout)
    if layout.is_screened(results, layout.tests[0]):
        raise InputError(
            "With method='screen' most p-values are bounds, which GWAS-SSF cannot mark as such. "
            "Scan with method='exact'."
        )
    if np.isnan(layout.b[0]):
        raise InputError("The metadata must name the test, so the table needs its column b.")
    needed = ("contig_id", "variant_contig", "variant_position", "variant_allele")
    if absent := [name for name in needed if name not in results.variables]:
        raise InputError(
            f"GWAS-SSF needs {preview(absent, 4)}. Scan with merge=True, and keep a "
            "table's columns contig, position, ref and alt."
        )


class _Export:
    """Turns blocks into lines, and remembers what the metadata must say of them."""

    def __init__(self, layout: Layout, contigs: Contigs, lowest_frequency: float) -> None:
        self._layout, self._contigs = layout, contigs
        self._lowest_frequency = lowest_frequency
        self._left_out: Counter[str] = Counter()
        self._uncoded: set[str] = set()
        self._last_place = 0
        self.written = 0
        # The samples and the cases of the variant that has the most samples.
        self.fullest = 0, 0
        self.is_sorted = True

    def lines(self, block: xr.Dataset) -> Any:
        sites = formatting.site_columns(block, "variants")
        layout, test = self._layout, self._layout.tests[0]
        outputs = {name: name for name in _OUTPUTS} | {
            name: test.family + name for name in _OF_TEST
        }
        values = {key: layout.of_test(block, name, test)[:, 0] for key, name in outputs.items()}
        absent = np.full(len(sites["id"]), np.nan)
        n, *cases = (
            layout.of_test(block, name, test)[:, 0] if layout.has(block, name) else absent
            for name in ("n", *_CASES)
        )
        chromosome, position = self._chromosomes(sites["contig"]), sites["position"].to_numpy()
        ref, alt = pc.ascii_upper(sites["ref"]), pc.ascii_upper(sites["alt"])
        faults = {
            _UNTESTED: np.isnan(values["neg_log10_p"]),
            "without an additive estimate": ~np.isfinite(values["beta"] + values["standard_error"]),
            "on contigs that the standard has no code for": chromosome == 0,
            "of unknown position": position < 1,
            "with several ALT alleles": matches(alt, ","),
            "with alleles not written in A, C, G and T": ~(
                matches(ref, "^[ACGT]+$") & matches(alt, "^[ACGT]+$")
            ),
        }
        keep = np.ones(len(position), bool)
        for reason, fault in faults.items():
            self._left_out[reason] += int((keep & fault).sum())
            keep &= ~fault
        places = (chromosome[keep] << 40) + position[keep]
        self.is_sorted &= bool((np.diff(places, prepend=self._last_place) >= 0).all())
        self._last_place = places[-1] if places.size else self._last_place
        self.written += places.size
        counts = np.rint(np.nan_to_num([n, sum(cases)])).astype(int)
        self.fullest = max(self.fullest, tuple(counts[:, counts[0].argmax()].tolist()))
        lowest = self._lowest_frequency
        columns = [
            *(pa.array(chromosome), sites["position"], alt, ref),
            *(pa.array(values["beta"]), pa.array(values["standard_error"])),
            pa.array(np.clip(values["alt_frequency"], lowest, 1 - lowest)),
            tsv_cells.p_column(values["p_value"], values["neg_log10_p"]),
            pc.if_else(matches(sites["id"], "^rs[0-9]+$"), sites["id"], None),
            pa.array(n, from_pandas=True),
        ]
        return tsv_cells.tsv_lines([column.filter(keep) for column in columns], "#NA")

    def omissions(self) -> str:
        counts = [f"{count:,} {reason}" for reason, count in self._left_out.items() if count]
        text = f"Variants left out: {'; '.join(counts)}." if counts else ""
        if counts and self._uncoded:
            text += f" Contigs without a code: {preview(sorted(self._uncoded), 5)}."
        return text

    def report(self, location: Location) -> None:
        message = f"Wrote {self.written:,} variants to {location.name}. {self.omissions()}".strip()
        if self._left_out.total() > self._left_out[_UNTESTED]:
            warn(message)
        else:
            logging.getLogger("gdcdist").info(message)

    def _chromosomes(self, contigs: pa.Array) -> Any:
        encoded = contigs.dictionary_encode()
        names = encoded.dictionary.to_pylist()
        codes = [_CHROMOSOMES.get(self._contigs.standard(name), 0) for name in names]
        self._uncoded.update(name for name, code in zip(names, codes, strict=True) if not code)
        return np.array(codes, np.int64)[encoded.indices.to_numpy()]
