"""Writing, resuming and opening result stores."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import gdcdist
from gdcdist import InputError, StorageError
from tests.cohorts import assert_same, cohort, messy_calls, save, scan, shorten, watched


def lazy(ds, **options):
    return gdcdist.gwas_gdc(ds, traits="y", covariates="z", **options)


@pytest.fixture
def interrupted(tmp_path):
    """A scan that a damaged chunk stopped, after that chunk's repair."""
    ds = cohort(1, 60)
    store, out = save(ds, tmp_path / "s"), tmp_path / "r.zarr"
    chunk = store / "call_genotype/9.0.0"
    intact = chunk.read_bytes()
    chunk.write_bytes(intact[:-1])
    with pytest.raises(StorageError):
        gdcdist.write_results(lazy(gdcdist.load_dataset(store)), out)
    chunk.write_bytes(intact)
    return ds, store, out


def test_results_open_in_plain_xarray_with_their_variants_and_provenance(tmp_path):
    ds = cohort(2, 23, make=messy_calls)
    ds["variant_id"] = ds.variant_id.astype("S")
    results = lazy(ds.chunk(variants=(3, 9, 1, 10)), b=[2, 4], models="dominant")
    gdcdist.write_results(results, tmp_path / "r.zarr")
    for opened in (xr.open_zarr(tmp_path / "r.zarr"), gdcdist.load_results(tmp_path / "r.zarr")):
        assert_same(shorten(opened).compute(), shorten(results).compute(), rtol=0)
        assert opened.variant_gdc_status.dtype == np.int8
        assert opened.variant_gdc_p_value.sel(traits="y", b=4).shape == (23,)
        assert opened.variant_id.values[22] == "rs22"
        np.testing.assert_array_equal(opened.variant_allele.values.tolist(), ds.variant_allele)
        assert "call_genotype" not in opened
        provenance = json.loads(opened.attrs["gdc_provenance"])
        assert (provenance["version"], provenance["samples"]) == (gdcdist.__version__, {"y": 70})
        assert provenance["settings"]["b"] == [2, 4]


def test_computed_and_narrowed_results_can_be_written(tmp_path):
    results = lazy(cohort(3), b=[2, 4]).compute().sel(b=2).isel(variants=slice(2, 9))
    gdcdist.write_results(results, tmp_path / "r.zarr")
    opened = gdcdist.load_results(tmp_path / "r.zarr")
    assert opened.coords["b"] == 2
    assert_same(shorten(opened).compute(), shorten(results))


def test_an_unfinished_store_says_so_and_resumes(interrupted):
    ds, store, out = interrupted
    with pytest.raises(InputError, match="unfinished"):
        gdcdist.load_results(out)
    with warnings.catch_warnings(action="ignore"):  # zarr remarks on the chunks that it finds
        plain = xr.open_zarr(out, consolidated=False)
    assert not plain.data_vars
    assert plain.attrs["gdc_state"].startswith("unfinished")
    gdcdist.write_results(lazy(gdcdist.load_dataset(store)), out)
    assert_same(shorten(gdcdist.load_results(out)).compute(), scan(ds))


def test_only_unfinished_blocks_are_computed(tmp_path):
    reads, out = [], tmp_path / "r.zarr"
    ds = watched(cohort(4, 20), ((5, 3, 5, 5, 2), 70), reads)
    gdcdist.write_results(lazy(ds), out)
    assert sorted(reads) == [(block, 0) for block in range(5)]
    reads.clear()
    gdcdist.write_results(lazy(ds), out)
    assert reads == []
    for chunk in [*out.glob("*/2"), *out.glob("*/2.*")]:
        chunk.unlink()
    with pytest.raises(StorageError, match="Absent chunks"):
        gdcdist.load_results(out).compute()
    gdcdist.write_results(lazy(ds), out)
    assert sorted(reads) == [(2, 0), (3, 0)]
    assert_same(shorten(gdcdist.load_results(out)).compute(), scan(ds))


@pytest.mark.parametrize(
    "change",
    [
        lambda ds: lazy(ds, b=2),
        lambda ds: lazy(ds, missing="drop"),
        lambda ds: lazy(ds, min_allele_count=1),
        lambda ds: lazy(ds.assign(y=ds.y + (ds.sample_id == "s5"))),
        lambda ds: lazy(ds.assign(z=ds.z[:, ::-1] ** 2)),
        lambda ds: lazy(ds.assign(call_genotype=1 - ds.call_genotype)),
        lambda ds: lazy(gdcdist.select(ds, remove="s1")),
        lambda ds: lazy(ds).isel(variants=slice(None, None, -1)),
    ],
)
def test_another_scan_does_not_resume_but_may_overwrite(interrupted, change):
    _, store, out = interrupted
    other = change(gdcdist.load_dataset(store))
    with pytest.raises(InputError, match=r"holds a scan of other.*overwrite"):
        gdcdist.write_results(other, out)
    gdcdist.write_results(other, out, overwrite=True)
    assert_same(shorten(gdcdist.load_results(out)).compute(), shorten(other).compute())


def test_genotypes_edited_under_a_finished_block_do_not_resume(interrupted):
    _, store, out = interrupted
    (store / "call_genotype/0.0.0").write_bytes((store / "call_genotype/1.0.0").read_bytes())
    with pytest.raises(InputError, match=r"Row 0 of .*/call_genotype has changed"):
        gdcdist.write_results(lazy(gdcdist.load_dataset(store)), out)


def test_what_is_not_a_result_is_never_replaced(tmp_path):
    ds = cohort(5)
    genotypes = save(ds, tmp_path / "genotypes.zarr")
    with pytest.raises(InputError, match="never replaced"):
        gdcdist.write_results(lazy(ds), genotypes, overwrite=True)
    with pytest.raises(InputError, match="not a result store"):
        gdcdist.load_results(genotypes)
    gdcdist.write_results(lazy(ds), tmp_path / "r.zarr")
    with pytest.raises(InputError, match="are read from"):
        gdcdist.write_results(
            gdcdist.load_results(tmp_path / "r.zarr"), tmp_path / "r.zarr", overwrite=True
        )
    (tmp_path / "r.tsv").write_text("precious")
    with pytest.raises(InputError, match="exists"):
        gdcdist.write_results(lazy(ds), tmp_path / "r.tsv")
    assert (tmp_path / "r.tsv").read_text() == "precious"


def test_a_later_format_is_refused(tmp_path):
    (tmp_path / ".zattrs").write_text('{"gdc_format_version": 2}')
    with pytest.raises(InputError, match=r"format 2.*Upgrade"):
        gdcdist.load_results(tmp_path)


def test_a_store_of_format_1_still_opens():
    """Never write this store again: it stands for those that users have."""
    results = gdcdist.load_results(Path(__file__).parent / "data/results_format_1.zarr").compute()
    assert results.attrs["gdc_format_version"] == 1
    assert json.loads(results.attrs["gdc_provenance"])["samples"] == {"y": 12}
    assert len(results.data_vars) == 21
    assert results.variant_id.values.tolist() == ["rs0", "rs1", "rs2"]
    assert results.variant_allele.values.tolist() == [["A", "C"]] * 3
    assert results.contig_id.values[results.variant_contig].tolist() == ["1"] * 3
    assert results.variant_position.values.tolist() == [100, 200, 300]
    p = results.variant_gdc_p_value.sel(traits="y", b=[3, 4])
    expected = [0.005128950538, 0.006769379702]
    np.testing.assert_allclose(p, [expected, [np.nan] * 2, expected], rtol=1e-9)
    assert results.variant_gdc_status.values[:, 0, 0].tolist() == [0, 1, 0]
