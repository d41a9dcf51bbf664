"""Selections in xarray's way, and datasets that others opened, keep the fast read."""

import numpy as np
import pytest
import xarray as xr

import gdcdist
from gdcdist import GdcWarning
from gdcdist._genotypes import recognition
from gdcdist._genotypes.variable import find_genotypes
from gdcdist._genotypes.view import view_of
from tests.cohorts import assert_same, cohort, messy_calls, save, scan

RNG = np.random.default_rng(0)
SOME_VARIANTS, SOME_SAMPLES, SHUFFLED = (
    RNG.random(23) < 0.7,
    RNG.random(70) < 0.8,
    RNG.permutation(70),
)
SELECTIONS = {
    "nothing": lambda ds: ds,
    "slices": lambda ds: ds.isel(variants=slice(3, 21, 2), samples=slice(5, None)),
    "masks": lambda ds: ds.isel(variants=SOME_VARIANTS, samples=SOME_SAMPLES),
    "in steps": lambda ds: (
        ds.isel(samples=SOME_SAMPLES).sel(variants=SOME_VARIANTS).isel(variants=[1, 2, 9])
    ),
    "by name": lambda ds: ds.set_index(samples="sample_id").sel(
        samples=[f"s{i}" for i in SHUFFLED[:60]]
    ),
    "chunked anew": lambda ds: ds.chunk(variants=7, samples=50).isel(variants=SOME_VARIANTS),
}


def set_one(ds):
    ds.call_genotype[12, 40] = 1
    return ds


EDITS = {
    "one call": set_one,
    "arithmetic": lambda ds: ds.assign(call_genotype=ds.call_genotype.clip(-1, 1)),
    "one haplotype": lambda ds: ds.isel(ploidy=[0, 0]),
    "reversed": lambda ds: ds.isel(variants=slice(None, None, -1)),
    "a sample twice": lambda ds: ds.isel(samples=[0, *range(70)]),
}


def with_sgkit(store):
    import sgkit

    return sgkit.load_dataset(store)


def is_fast(ds):
    return view_of(find_genotypes(ds, None, "call_genotype").data) is not None


@pytest.fixture(
    params=[gdcdist.load_dataset, xr.open_zarr, pytest.param(with_sgkit, marks=pytest.mark.sgkit)]
)
def stored(request, tmp_path):
    return request.param(save(cohort(1, 23, make=messy_calls), tmp_path / "s"))


@pytest.mark.parametrize("name", SELECTIONS)
def test_a_selection_is_read_directly(name, stored):
    chosen = SELECTIONS[name](stored)
    assert is_fast(chosen)
    assert_same(scan(chosen), scan(SELECTIONS[name](cohort(1, 23, make=messy_calls))))


@pytest.mark.parametrize("name", EDITS)
def test_an_edit_is_kept_and_said_to_be_slow(name, stored, monkeypatch):
    edited = EDITS[name](stored)
    assert not is_fast(edited)
    monkeypatch.setattr(recognition, "_WORTH_A_WARNING", 1000)
    with pytest.warns(GdcWarning, match="several times as long.*gdcdist.select") as said:
        results = scan(edited)
    assert len(said) == 1
    assert_same(results, scan(EDITS[name](cohort(1, 23, make=messy_calls))))


def test_what_xarray_selected_or_decoded_before_dask_is_not_passed_over(tmp_path):
    ds = cohort(1, 23)
    lazy = xr.open_dataset(save(ds, tmp_path / "s"), engine="zarr", chunks=None)
    backwards = {"variants": slice(None, None, -1)}
    assert_same(scan(lazy.isel(backwards).chunk(variants=5)), scan(ds.isel(backwards)))
    ds = ds.drop_vars("call_genotype").assign(call_dosage=ds.call_genotype.sum("ploidy") * 1.0)
    packed = save(ds, tmp_path / "p", scale_factor=0.5)
    assert_same(scan(xr.open_zarr(packed)), scan(ds))
