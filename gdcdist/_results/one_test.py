"""A slim table of one test of one trait, for the programs that take summary statistics."""

import logging
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from gdcdist._engine.blocks import Blocks
from gdcdist._errors import InputError
from gdcdist._models.deviates import normal_deviate
from gdcdist._results.choosing import choose, require_one_b, require_variants
from gdcdist._results.formatting import site_columns
from gdcdist._results.layout import Layout
from gdcdist._results.scan_tests import ADDITIVE, DOMINANCE, ScanTest
from gdcdist._results.tables import table_suffix, write_rows
from gdcdist._results.validity import repeat_warnings
from gdcdist._storage.location import Location, PathLike, StorageOptions
from gdcdist._storage.ownership import check_overwrite

_EFFECTS = {
    ADDITIVE: ("beta", "standard_error"),
    DOMINANCE: ("dominance", "dominance_standard_error"),
}


def write_summary_statistics(
    results: xr.Dataset,
    path: PathLike,
    *,
    test: str = "additive",
    trait: str | None = None,
    b: float | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
    progress: bool = True,
) -> None:
    """Write one test's results, for LD score regression, METAL, polygenic scores and the like.

    The columns are ``SNP A1 A2 beta standard_error p_value neg_log10_p CHR BP EAF N Z_A Z_D``, with
    a row for each tested variant. A1 is the ALT allele. The effect and the p-value belong to the
    one test, so a test without a single effect, such as the omnibus, has none. ``Z_A`` and ``Z_D``
    are the normal deviates of the additive and the dominance p-value, with their effects' signs.

    Parameters
    ----------
    results
        What `gwas_gdc` or `load_results` returned. It is computed once, block by block.
    path
        A path or URL that ends in .tsv, .tsv.gz or .parquet.
    test
        ``"additive"``, ``"dominance"``, ``"omnibus"``, ``"gdc"``, ``"combined"`` or one of the
        scan's ``models``.
    trait, b
        Which to write, where the results hold several.
    overwrite, storage_options, progress
        As in `write_results`.

    Examples
    --------
    >>> import gdcdist, pandas as pd, tempfile
    >>> results = gdcdist.gwas_gdc(gdcdist.simulate_cohort(50, 200), traits="trait", omnibus=True)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     gdcdist.write_summary_statistics(results, f"{folder}/additive.tsv", progress=False)
    ...     pd.read_csv(f"{folder}/additive.tsv", sep="\\t").columns[:6].tolist()
    ['SNP', 'A1', 'A2', 'beta', 'standard_error', 'p_value']
    """
    results, layout = choose(results, trait, b, test, prefer="variants", one_trait=True)
    require_variants(layout, "write_summary_statistics")
    if len(layout.tests) > 1:
        require_one_b(layout)
    chosen, location = layout.tests[0], Location(path, storage_options)
    if layout.is_screened(results, chosen):
        raise InputError(
            "With method='screen' most of GDC's p-values are bounds. Scan with 'exact'."
        )
    table_suffix(location)
    check_overwrite(location, overwrite=overwrite)
    repeat_warnings(results, layout.traits)
    if not _effect_of(chosen):
        logging.getLogger("gdcdist").info(
            f"The test {chosen.label!r} has no single effect, so beta and standard_error are NA."
        )
    write_rows(_rows(results, layout, progress), location)


def _effect_of(test: ScanTest) -> tuple[str, ...]:
    if test.family == "model_":
        return () if test.name == "genotypic" else ("model_beta", "model_standard_error")
    return _EFFECTS.get(ADDITIVE if test.b == 4 else test.name, ())


def _rows(results: xr.Dataset, layout: Layout, progress: bool) -> Iterator[pa.RecordBatch]:
    test = layout.tests[0]
    of_test = [test.family + "p_value", test.family + "neg_log10_p"]
    effect = _effect_of(test)
    wanted = [
        "alt_frequency",
        "n",
        "beta",
        "dominance",
        "additive_neg_log10_p",
        "dominance_neg_log10_p",
    ]
    names = layout.names(
        results, [*of_test, *effect, *(n for n in wanted if layout.has(results, n))]
    )
    blocks = Blocks(results[names + layout.site_names(results)], "variants", names)
    for block in blocks.compute(range(len(blocks.sizes)), progress=progress):
        absent = np.full(block.sizes["variants"], np.nan)
        beta, error, p_value, neg_log10_p, frequency, n, slope, dominance, *logs = (
            layout.of_test(block, name, test)[:, 0] if layout.has(block, name) else absent
            for name in (*(effect or ("", "")), *of_test, *wanted)
        )
        sites = site_columns(block, "variants")
        place = (sites[name].cast(pa.string()) for name in ("contig", "position", "ref", "alt"))
        by_place = pc.binary_join_element_wise(*place, ":", null_handling="replace")
        if effect == _EFFECTS[ADDITIVE]:  # Released results have it at b = 4 alone.
            logs[0] = neg_log10_p
        numbers = {
            "beta": beta,
            "standard_error": error,
            "p_value": p_value,
            "neg_log10_p": neg_log10_p,
        }
        columns = {
            "SNP": pc.if_else(pc.is_in(sites["id"], pa.array([".", ""])), by_place, sites["id"]),
            "A1": sites["alt"],
            "A2": sites["ref"],
            **{name: pa.array(values, from_pandas=True) for name, values in numbers.items()},
            "CHR": sites["contig"],
            "BP": sites["position"],
            "EAF": pa.array(frequency, from_pandas=True),
            "N": pa.array(n, from_pandas=True),
            "Z_A": pa.array(np.sign(slope) * normal_deviate(logs[0]), from_pandas=True),
            "Z_D": pa.array(np.sign(dominance) * normal_deviate(logs[1]), from_pandas=True),
        }
        yield pa.record_batch(columns).filter(pa.array(~np.isnan(neg_log10_p)))
