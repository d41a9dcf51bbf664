import subprocess
import sys

import dask
import numpy as np
import pytest
import xarray as xr
from scipy import stats

from gdcdist import InputError, simulate_cohort
from gdcdist._simulate import draws

RICH = {"effects": {3: (1.0, 0.2)}, "n_contigs": 3, "n_covariates": 2, "missing_rate": 0.1}


def counts(ds):
    return ds.call_genotype.values.sum(axis=2)


@pytest.mark.parametrize("maf", [0.3, (0.1, 0.4), np.linspace(0, 1, 23)])
def test_chunks_do_not_change_the_data(maf):
    whole = simulate_cohort(23, 57, maf=maf, **RICH).compute()
    xr.testing.assert_identical(
        whole, simulate_cohort(23, 57, maf=maf, chunks=(5, 13), **RICH).compute()
    )


def test_seeds_give_unrelated_data():
    first, second = (simulate_cohort(50, 2000, maf=0.5, seed=seed) for seed in (0, 1))
    assert stats.pearsonr(counts(first).ravel(), counts(second).ravel()).pvalue > 1e-3
    assert stats.pearsonr(first.trait.values, second.trait.values).pvalue > 1e-3


def test_genotypes_follow_hardy_weinberg_at_the_true_frequencies():
    ds = simulate_cohort(2000, 3000, maf=(0.2, 0.5))
    f, x = ds.variant_true_frequency.values, counts(ds)
    assert stats.kstest(f, stats.uniform(0.2, 0.3).cdf).pvalue > 1e-3
    observed = [(x == k).sum(axis=1) for k in range(3)]
    expected = 3000 * np.array([(1 - f) ** 2, 2 * f * (1 - f), f**2])
    assert stats.kstest(stats.chisquare(observed, expected).pvalue, "uniform").pvalue > 1e-3


@pytest.mark.parametrize("transpose", [False, True])
def test_variants_and_samples_are_uncorrelated(transpose):
    x = counts(simulate_cohort(500, 500, maf=0.5))
    z = np.corrcoef(x.T if transpose else x)[np.triu_indices(500, 1)] * np.sqrt(499)
    assert stats.kstest(z, "norm").pvalue > 1e-3


def test_trait_is_the_stated_model():
    settings = {"maf": np.linspace(0.1, 0.5, 10), "n_covariates": 2, "sigma": 3.0}
    ds = simulate_cohort(10, 20_000, effects={2: (1.5, 0.0), 9: (-2.0, 1.5)}, **settings)
    x, z = counts(ds), ds.covariates.values
    genetic = 1.5 * (x[2] == 2) - 3.0 * (x[9] == 1) - 2.0 * (x[9] == 2)
    null = simulate_cohort(10, 20_000, **settings).trait.values
    np.testing.assert_allclose(ds.trait.values - genetic, null, atol=1e-12)
    columns = np.column_stack([(null - 0.5 * z.sum(axis=1)) / 3.0, z])
    assert all(stats.kstest(column, "norm").pvalue > 1e-3 for column in columns.T)
    np.testing.assert_allclose(np.corrcoef(columns.T), np.eye(3), atol=4 / np.sqrt(20_000))


def test_missing_calls_hide_genotypes_and_change_nothing_else():
    full = simulate_cohort(100, 1000, effects={1: (1, 1)})
    holed = simulate_cohort(100, 1000, effects={1: (1, 1)}, missing_rate=0.2)
    mask = holed.call_genotype_mask.values
    np.testing.assert_array_equal(mask[..., 0], mask[..., 1])
    np.testing.assert_array_equal(holed.call_genotype, np.where(mask, -1, full.call_genotype))
    np.testing.assert_array_equal(holed.trait, full.trait)
    assert stats.binomtest(int(mask[..., 0].sum()), 100_000, 0.2).pvalue > 1e-3
    assert stats.pearsonr(mask[..., 0].ravel(), counts(full).ravel()).pvalue > 1e-3


def test_frequencies_of_zero_and_one_are_exact():
    assert (counts(simulate_cohort(2, 500, maf=[0.0, 1.0])).T == [0, 2]).all()


def test_contigs_and_positions():
    ds = simulate_cohort(7, 2, n_contigs=3, chunks=(2, 2))
    assert ds.contig_id.values.tolist() == ["1", "2", "3"]
    assert ds.variant_contig.values.tolist() == [0, 0, 0, 1, 1, 2, 2]
    assert (ds.variant_position.values / 10_000).tolist() == [1, 2, 3, 1, 2, 1, 2]


def test_a_biobank_stays_symbolic_and_its_trait_reads_causal_rows_only(monkeypatch):
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("computed")):
        ds = simulate_cohort(10_000_000, 500_000, effects={9_999_999: (1, 0)})
    for name in set(ds.data_vars) - {"contig_id"}:
        assert not any(layer.is_materialized() for layer in ds[name].data.dask.layers.values())
    assert ds.variant_id[-1].values == "var9999999"
    assert ds.variant_position[-1].values == 250_000_000
    drawn, draw = set(), draws.calls
    monkeypatch.setattr(draws, "calls", lambda *a: (drawn.update(a[1]), draw(*a))[1])
    ds.trait.compute()
    assert drawn == {9_999_999}


def test_names_are_the_same_in_another_process_and_follow_the_settings():
    def names(**settings):
        ds = simulate_cohort(9, 9, **settings)
        return [ds.call_genotype.data.name, ds.trait.data.name]

    code = (
        f"import gdcdist; ds = gdcdist.simulate_cohort(9, 9, **{RICH});"
        "print(ds.call_genotype.data.name, ds.trait.data.name)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == names(**RICH)
    for change in ({"seed": 1}, {"maf": 0.2}, {"chunks": (3, 3)}):
        assert not set(names(**RICH, **change)) & set(names(**RICH))


def test_round_trip_through_zarr(tmp_path):
    ds = simulate_cohort(23, 57, chunks=(10, 20), **RICH)
    ds.to_zarr(tmp_path / "cohort.zarr", zarr_format=2)
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "cohort.zarr").compute(), ds.compute())


@pytest.mark.sgkit
def test_sgkit_saves_and_counts(tmp_path):
    import sgkit

    ds = simulate_cohort(23, 57, chunks=(10, 20), **RICH)
    sgkit.save_dataset(ds, tmp_path / "cohort.zarr")
    expected = (ds.call_genotype.values == 1).sum(axis=(1, 2))
    for source in (ds, sgkit.load_dataset(tmp_path / "cohort.zarr")):
        alleles = sgkit.count_variant_alleles(source).variant_allele_count
        np.testing.assert_array_equal(alleles[:, 1], expected)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"maf": 1.2}, "between 0 and 1"),
        ({"maf": [0.1, 0.2, 0.3]}, "array of 5 numbers"),
        ({"maf": "rare"}, "maf must be"),
        ({"effects": {5: (1, 0)}}, "between 0 and 4"),
        ({"effects": {1: 0.5}}, r"\(beta, h\)"),
        ({"effects": {1: (np.nan, 0)}}, "finite"),
        ({"n_contigs": 6}, "n_contigs"),
        ({"seed": 1.5}, "integer"),
        ({"sigma": -1}, "at least 0"),
        ({"missing_rate": 2}, "missing_rate"),
        ({"chunks": 10}, "pair"),
    ],
)
def test_mistakes_are_named(settings, message):
    with pytest.raises(InputError, match=message):
        simulate_cohort(5, 5, **settings)
