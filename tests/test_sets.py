"""Tests of sets of variants."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gdcdist
from gdcdist import GdcWarning, InputError
from tests import reference
from tests.cohorts import (
    assert_matches,
    assert_same,
    assert_uniform,
    call_sites,
    cohort,
    messy_calls,
    null_cohort,
    save,
    scan,
    shorten,
    watched,
)
from tests.test_extensions import with_predictions


def windowed(ds, *windows):
    starts, stops = np.transpose(windows)
    return ds.assign(window_start=("windows", starts), window_stop=("windows", stops))


def scan_sets(ds, traits="y", **options):
    return shorten(gdcdist.gwas_gdc_sets(ds, traits=traits, covariates="z", **options).compute())


@pytest.mark.parametrize("weights", [None, "w", "beta"])
def test_sets_equal_the_reference(weights, tmp_path):
    windows = [(0, 4), (2, 7), (1, 3)]
    ds = windowed(cohort(1, 8, missing=0.1, frequency=(0.05, 0.2)), *windows)
    ds.call_genotype[3], ds.call_genotype[5] = -1, 1 - abs(ds.call_genotype[5])
    ds = ds.assign(w=("variants", np.arange(8) / 4), t=ds.y.where(np.arange(70) > 5))
    stored = gdcdist.load_dataset(save(ds, tmp_path / "s", variants=3))
    results = scan_sets(stored, ["y", "t"], weights=weights)
    assert_same(scan_sets(ds.chunk(variants=2, samples=50), ["y", "t"], weights=weights), results)
    counts = np.array([reference.allele_counts(calls)[6:, 1] for calls in ds.call_genotype.values])
    frequency = np.nansum(counts, axis=1) / np.maximum(2 * np.isfinite(counts).sum(axis=1), 1)
    beta = stats.beta.pdf(np.minimum(frequency, 1 - frequency), 1, 25)
    given = {None: np.ones(8), "w": ds.w.values, "beta": beta}[weights]
    for window, (start, stop) in enumerate(windows):
        expected = reference.gdc(
            call_sites(ds)[start:stop], ds.t.values, ds.z.values, weights=given[start:stop]
        )
        assert_matches(results.isel(windows=window, traits=1), expected)


def test_sets_with_multiallelic_sites_or_dosages_equal_the_reference():
    ds = windowed(cohort(2, 4, make=messy_calls), (0, 4))
    expected = reference.gdc(call_sites(ds), ds.y.values, ds.z.values, b=2)
    assert_matches(scan_sets(ds, b=2).isel(windows=0, traits=0), expected)
    x = np.random.default_rng(0).uniform(0, 2, (4, 70))
    x[1, :9] = np.nan
    results = scan_sets(ds.assign(x=(("variants", "samples"), x)), dosage="x")
    expected = reference.gdc([reference.dosage_site(row) for row in x], ds.y.values, ds.z.values)
    assert_matches(results.isel(windows=0, traits=0), expected)


def test_a_set_with_more_features_than_samples_equals_the_reference():
    ds = windowed(cohort(3, 20, 14), (0, 20))
    expected = reference.gdc(call_sites(ds), ds.y.values, ds.z.values)
    assert_matches(scan_sets(ds).isel(windows=0, traits=0), expected)


@pytest.mark.parametrize("options", [{}, {"loco": "loco"}, {"condition": "rs2"}])
def test_a_set_of_one_equals_the_single_test(options):
    ds = with_predictions(cohort(4, 1100, 2100 if options else 50, messy_calls))
    ds.call_genotype[5] = 0
    chosen = np.arange(0, 1100, 150 if options else 1) + 2 * bool(options)
    sets = scan_sets(windowed(ds, *((v, v + 1) for v in chosen)), b=[2, 4], **options)
    singles = scan(ds, b=[2, 4], **options).isel(variants=chosen)
    assert_same(sets, singles, ["statistic", "neg_log10_p", "status", "n"])


@pytest.mark.filterwarnings("ignore:The trait .y_2395. is strongly skewed")  # one of 5,000
def test_null_p_values_are_uniform():
    results = scan_sets(windowed(null_cohort(5), (0, 6)), weights="beta", b=3)
    assert_uniform(results.p_value.values[0])


def test_sets_are_lazy_and_large_or_empty_ones_are_flagged_unread():
    reads = []
    ds = windowed(watched(cohort(6, 20), (5, 70), reads), (0, 3), (4, 4), (5, 20), (2, 5))
    results = gdcdist.gwas_gdc_sets(ds, traits="y", max_variants=10)
    assert reads == []
    assert results.window_gdc_status.values.ravel().tolist() == [0, 10, 11, 0]
    assert reads == [(0, 0)]
    assert results.window_gdc_n_variants.values.tolist() == [3, 0, 15, 3]


def test_genes_keep_their_names_into_tables(tmp_path):
    ds = cohort(7)
    bed = tmp_path / "genes.bed"
    bed.write_text(
        "track name=x\nchr1\t100\t400\t0010\nchr9\t1\t2\tB\n1\t399\t701\tNA\n1\t0\t99\tD\n"
    )
    with pytest.warns(GdcWarning, match="'chr9'.*left out"):
        results = gdcdist.gwas_gdc_sets(ds, traits="y", covariates="z", genes=bed)
    assert_same(shorten(results), scan_sets(windowed(ds, (1, 4), (3, 7), (0, 0))))
    gdcdist.write_results(results, tmp_path / "sets.zarr")
    gdcdist.write_results(gdcdist.load_results(tmp_path / "sets.zarr"), tmp_path / "sets.tsv")
    table = pd.read_csv(tmp_path / "sets.tsv", sep="\t", dtype={"name": str}, keep_default_na=False)
    assert table["name"].tolist() == ["0010", "NA", "D"]
    assert table[["first_position", "last_position"]].values[0].tolist() == [101, 400]
    assert float(table["p_value"][0]) == pytest.approx(results.window_gdc_p_value.values[0, 0])


def test_mistakes_surface_at_the_call(tmp_path):
    ds = cohort(8)
    with pytest.raises(InputError, match="no windows"):
        scan_sets(ds)
    with pytest.raises(InputError, match="Window 1 runs from 5 to 13"):
        scan_sets(windowed(ds, (0, 5), (5, 13)))
    with pytest.raises(InputError, match="not negative"):
        scan_sets(windowed(ds, (0, 5)).assign(w=-ds.variant_position), weights="w")
    with pytest.raises(InputError, match="spans contigs"):
        scan_sets(windowed(with_predictions(ds), (0, 5)), loco="loco")
    (tmp_path / "genes.bed").write_text("1\t10\t20\tA\n1\t1.5\t2e3\tB\n")
    with pytest.raises(InputError, match="Line 2 of"):
        scan_sets(ds, genes=tmp_path / "genes.bed")


@pytest.mark.sgkit
def test_windows_of_sgkit_are_sets():
    import sgkit

    ds = sgkit.window_by_position(cohort(9).chunk(variants=5), size=400, step=300)
    start, stop = ds.window_start.values[1], ds.window_stop.values[1]
    expected = reference.gdc(call_sites(ds)[start:stop], ds.y.values, ds.z.values)
    assert_matches(scan_sets(ds).isel(windows=1, traits=0), expected)
