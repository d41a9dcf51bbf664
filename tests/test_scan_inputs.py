"""What a scan does with awkward variants, arguments, traits and covariates."""

import json
import re
import warnings

import numpy as np
import pytest
import xarray as xr

import gdcdist
from gdcdist import GdcWarning, InputError
from tests import reference
from tests.cohorts import assert_matches, assert_same, call_sites, cohort, scan


def reasons(results):
    attrs = results.status.attrs
    meanings = dict(zip(attrs["flag_values"], attrs["flag_meanings"].split(), strict=True))
    np.testing.assert_array_equal(np.isnan(results.p_value), results.status != 0)
    return [meanings[code] for code in results.status.values.ravel()]


@pytest.mark.parametrize("missing", ["mean", "drop"])
def test_untestable_variants_get_a_reason(missing):
    ds = cohort(1, n_variants=8)
    calls = ds.call_genotype.values
    ds.y[:3] = np.nan
    calls[1], calls[2], calls[3] = 1, -1, [0, 1]
    calls[4, :3], calls[4, 3:] = 1, 0
    calls[5] = np.arange(70)[:, None] % 2
    ds.z[:, 1] = 1e6 + np.arange(70) % 2
    calls[6, 9, 0], calls[7, 9, 0] = 2, -3
    assert reasons(scan(ds, missing=missing)) == [
        "tested",
        "monomorphic",
        "all_missing",
        "monomorphic",
        "monomorphic",
        "explained_by_covariates",
        "invalid_calls",
        "invalid_calls",
    ]


def test_reasons_that_depend_on_b_or_on_dropping():
    ds = cohort(2, n_variants=3, frequency=(0.5, 0.5)).drop_vars("z")
    calls = ds.call_genotype.values
    calls[0] = calls[0, :, :1]
    calls[1, :3], calls[1, 3:] = [[0, 0], [0, 1], [1, 1]], -1
    ds.y[:30], calls[2, 30:] = 1.0, -1
    assert reasons(scan(ds, b=[0, 3], missing="drop")) == [
        *("no_variation_at_this_b", "tested"),
        *["too_few_samples"] * 2,
        *["constant_trait"] * 2,
    ]


def test_filters_count_among_the_samples_of_the_trait():
    ds = cohort(3, n_variants=4, n_samples=110)
    calls = ds.call_genotype.values
    ds.y[100:] = np.nan
    calls[:3] = 0
    calls[0, :7, 0], calls[1, :6, 0], calls[1, 100:] = 1, 1, 1
    calls[2] = 1 - calls[1]
    calls[3, :11] = -1
    expected = ["tested", "rare_allele", "rare_allele", "tested"]
    assert reasons(scan(ds, min_allele_count=7)) == expected
    assert reasons(scan(ds, min_allele_frequency=0.035)) == expected
    assert reasons(scan(ds, min_call_rate=0.9)) == ["tested"] * 3 + ["low_call_rate"]
    assert reasons(scan(ds, min_call_rate=0.89)) == ["tested"] * 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"b": 4.1}, r"b must lie in \[0, 4\]"),
        ({"b": [3, -1]}, "b must lie"),
        ({"b": np.nan}, "b must lie"),
        ({"b": []}, "b must lie"),
        ({"b": [3, 3]}, "twice"),
        ({"traits": "heigth"}, "no trait 'heigth'. Did you mean 'height'"),
        ({"traits": []}, "at least one trait"),
        ({"traits": ["y", "y"]}, "more than once"),
        ({"traits": "sample_id"}, "not numeric"),
        ({"traits": "variant_position"}, "samples first"),
        ({"traits": "flat"}, "'flat' is constant"),
        ({"traits": "infinite"}, "'infinite' is infinite"),
        ({"traits": "sparse"}, "Too few samples .* 'sparse': 5 .* at least 6"),
        ({"traits": "height"}, "explained by the covariates"),
        ({"covariates": "infinite"}, "covariate 'infinite' is infinite"),
        ({"covariates": "sample_id"}, "70 levels for 70 samples"),
        ({"dosage": "call_dosage"}, "no genotype variable 'call_dosage'"),
        ({"dosage": "call_genotype"}, "Cannot tell what the dimension 'ploidy'"),
        ({"missing": "zero"}, "missing must be one of"),
        ({"method": "davies"}, "method must be one of"),
        ({"models": "codominant"}, "A model is"),
        ({"combine": True}, "several values of b"),
        ({"min_allele_frequency": 5}, "min_allele_frequency"),
        ({"condition": "rs99"}, "'rs99' names 0 variants"),
        ({"add_intercept": False}, "span a constant"),
    ],
)
def test_mistakes_surface_at_the_call(options, message):
    ds = cohort(4)
    index = np.arange(70)
    ds = ds.assign(
        height=2 * ds.z[:, 0] + 170,
        flat=ds.y * 0 + 0.1,
        infinite=ds.y.where(index != 3, -np.inf),
        sparse=ds.y.where(index < 5),
    )
    with pytest.raises(InputError, match=message):
        gdcdist.gwas_gdc(ds, **{"traits": "y", "covariates": "z"} | options)


def test_higher_ploidy_is_refused():
    with pytest.raises(InputError, match="ploidy 4"):
        scan(cohort().isel(ploidy=[0, 1, 0, 1]))


def test_calls_that_xarray_turned_into_floats_are_restored_or_refused():
    ds = cohort(5, missing=0.1)
    masked = ds.assign(call_genotype=ds.call_genotype.where(ds.call_genotype != 0))
    with pytest.raises(InputError, match="load_dataset"):
        scan(masked)
    masked.call_genotype.encoding["_FillValue"] = 0
    assert_same(scan(masked), scan(ds))


@pytest.mark.filterwarnings("error")
def test_covariates_may_bring_their_own_intercept():
    ds = cohort(6).assign(one=("samples", np.ones(70)))
    assert_same(scan(ds, covariates=["one", "z"], add_intercept=False), scan(ds))


def test_text_covariates_become_indicators_and_nested_ones_are_named():
    ds = cohort(7, n_variants=2)
    batch = np.arange(70) % 4
    ds["batch"] = ("samples", np.array(["a", "b", "c", "d"], object)[batch])
    ds["centre"] = ("samples", np.array([b"north", b"south"])[batch // 2])
    ds["year"] = ("samples", np.full(70, 2003.0))
    ds.batch[0] = ""
    with pytest.warns(GdcWarning, match="collinear with earlier ones: 'batch=d', 'year'"):
        results = scan(ds, covariates=["centre", "batch", "year"])
    indicators = np.eye(4)[batch, 1:]
    indicators[0] = np.nan
    expected = reference.gdc(call_sites(ds)[0], ds.y.values, indicators)
    assert (expected.n, expected.n_covariates) == (69, 3)
    assert_matches(results.isel(variants=0, traits=0), expected)


def test_traits_far_from_gaussian_run_with_a_warning():
    ds = cohort(8, n_samples=500)
    ds = ds.assign(case=ds.y > 1, ggt=np.exp(ds.y))
    with pytest.warns(GdcWarning, match="'case' has only two values.*rare variants.*min_allele_c"):
        assert (scan(ds, "case").status == 0).all()
    with pytest.warns(GdcWarning) as warned:
        assert (scan(ds, "ggt").status == 0).all()
    assert re.search("'ggt' is strongly skewed.*inverse_normal", str(warned[0].message))
    assert re.search("'ggt' has a spread that .*unequal_variance", str(warned[1].message))
    with warnings.catch_warnings(action="error"):
        scan(ds, "y")
        scan(ds, "ggt", inverse_normal=True)


def test_merge_keeps_the_input_and_replaces_an_earlier_scan():
    ds = cohort(9).assign_attrs(study="x")
    first = gdcdist.gwas_gdc(ds, traits=["y", "z"], b=[1, 2], combine=True)
    assert first.traits.values.tolist() == ["y", "z_0", "z_1"]
    xr.testing.assert_equal(first.call_genotype, ds.call_genotype)
    with pytest.warns(GdcWarning, match="replace"):
        second = gdcdist.gwas_gdc(first, traits="y")
    xr.testing.assert_identical(second.compute(), gdcdist.gwas_gdc(ds, traits="y").compute())
    assert second.attrs["study"] == "x"
    assert json.loads(second.attrs["gdc_provenance"])["samples"] == {"y": 70}


def test_input_names_that_the_results_need_are_moved_aside():
    ds = cohort(10).rename(y="b", z_columns="traits")
    with pytest.warns(GdcWarning, match="input_"):
        merged = gdcdist.gwas_gdc(ds, traits="b", b=[3, 4])
    np.testing.assert_array_equal(merged.input_b, ds.b)
    assert merged.z.dims == ("samples", "input_traits")
    assert merged.variant_gdc_p_value.sel(b=4, traits="b").shape == (12,)


def test_a_trait_array_keeps_its_own_labels():
    ds = cohort(11).rename(z_columns="traits").assign_coords(traits=["ast", "alt"])
    with warnings.catch_warnings(action="error"):
        merged = gdcdist.gwas_gdc(ds, traits="z")
    assert merged.variant_gdc_p_value.traits.values.tolist() == ["ast", "alt"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1, 2, 1], [1.0, 2, 3]), "one value or row for each sample"),
        (([0, 1, 3, 1, 0], [1.0, 2, 3, 5, 1]), r"dosage 3, outside \[0, 2\]"),
        ((list("ACGTA"), [1.0, 2, 3, 5, 1]), "x must hold numbers"),
        (([0, 1, 2], [1.0, 2, 4]), "Too few samples"),
    ],
)
def test_one_variant_refuses_bad_arrays(arguments, message):
    with pytest.raises(InputError, match=message):
        gdcdist.gdc_test(*arguments)
