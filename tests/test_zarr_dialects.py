"""Stores open as they do in xarray, however they are named, packed and encoded."""

import shutil
import warnings

import fsspec
import numpy as np
import pytest
import xarray as xr
import zarr

import gdcdist
from gdcdist import StorageError
from gdcdist._storage.location import Location
from tests.cohorts import assert_same, cohort, messy_calls, save, scan

FORMATS = [2] if zarr.__version__ < "3" else [2, 3]


@pytest.mark.parametrize("zarr_format", FORMATS)
def test_variables_are_decoded_as_xarray_decodes_them(zarr_format, tmp_path):
    values = np.array([0, 1, np.nan, 2])
    encodings = {
        "age": {"_FillValue": -9999.0},
        "smoking": {"dtype": "int16", "_FillValue": -9999},
        "call_dosage": {"dtype": "uint8", "scale_factor": 0.5, "_FillValue": 255},
        "call_DS": {"dtype": "int8", "_FillValue": -1},
    }
    ds = xr.Dataset(dict.fromkeys(encodings, ("samples", values)))
    ds["unmasked"] = ("samples", [0, 0.5, 1, 0])
    encodings["unmasked"] = {"dtype": "uint8", "scale_factor": 0.5}
    with warnings.catch_warnings(action="ignore"):  # that the last has no value for NaN
        ds.to_zarr(tmp_path / "s", zarr_format=zarr_format, consolidated=False, encoding=encodings)
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "s", consolidated=False).compute(), ds)
    xr.testing.assert_equal(gdcdist.load_dataset(tmp_path / "s").compute(), ds)


def test_a_store_may_be_named_in_any_of_the_usual_ways(tmp_path):
    ds = cohort(1, make=messy_calls)
    store = save(ds, tmp_path / "c.vcz")
    flat = shutil.make_archive(str(tmp_path / "flat.vcz"), "zip", store)
    nested = shutil.make_archive(str(store), "zip", tmp_path, "c.vcz")
    content = {str(p.relative_to(store)): p.read_bytes() for p in store.rglob("*") if p.is_file()}
    sources = [
        flat,
        nested,
        fsspec.get_mapper(str(store)),
        content,
        zarr.open_group(store, mode="r"),
    ]
    sources.append(zarr.storage.ZipStore(flat, mode="r"))
    if zarr.__version__ < "3":
        sources += [
            zarr.DirectoryStore(store),
            zarr.storage.FSStore(str(store)),
            zarr.KVStore(content),
        ]
    else:
        local = zarr.storage.LocalStore(store)
        sources += [
            local,
            zarr.storage.FsspecStore.from_url(f"file://{store}"),
            zarr.storage.WrapperStore(local),
        ]
    for source in sources:
        assert_same(scan(gdcdist.load_dataset(source)), scan(ds))


@pytest.mark.current
@pytest.mark.parametrize("index_location", ["start", "end"])
def test_a_sharded_store_is_read_by_inner_chunk(index_location, tmp_path, monkeypatch):
    ds = cohort(2, 32, 256, missing=0.02)
    ds.call_genotype[8:16, :64] = 0  # left out of its shard
    ds.drop_vars("call_genotype").to_zarr(tmp_path / "s", zarr_format=3, consolidated=False)
    zarr.create_array(
        tmp_path / "s/call_genotype",
        data=ds.call_genotype.values,
        chunks=(8, 64, 2),
        shards={"shape": (32, 128, 2), "index_location": index_location},
        compressors=zarr.codecs.BloscCodec(shuffle="bitshuffle"),
        dimension_names=ds.call_genotype.dims,
    )
    stored = gdcdist.load_dataset(tmp_path / "s", absent_chunks="error")
    assert_same(scan(stored), scan(ds))
    sizes, read = [], Location.read

    def counted(self, key="", *span):
        data = read(self, key, *span)
        sizes.extend([len(data)] if key.startswith("call_genotype/c") else [])
        return data

    monkeypatch.setattr(Location, "read", counted)
    assert_same(scan(gdcdist.select(stored, variants="rs20")), scan(ds.isel(variants=[20])))
    shards = list((tmp_path / "s/call_genotype/c").glob("*/*/*"))
    assert 0 < sum(sizes) < sum(shard.stat().st_size for shard in shards) / 2
    shards[0].write_bytes(shards[0].read_bytes()[:-5])
    with pytest.raises(StorageError, match="corrupt or truncated"):
        scan(stored)


@pytest.mark.current
def test_an_extension_that_only_zarr_knows(tmp_path):
    from zarr.core.chunk_key_encodings import DefaultChunkKeyEncoding
    from zarr.registry import register_chunk_key_encoding

    class Backwards(DefaultChunkKeyEncoding):
        name = "backwards"

        def encode_chunk_key(self, chunk_coords):
            return super().encode_chunk_key(chunk_coords[::-1])

    register_chunk_key_encoding("backwards", Backwards)
    ds = cohort(3)
    ds.drop_vars("call_genotype").to_zarr(tmp_path / "s", zarr_format=3, consolidated=False)
    zarr.create_array(
        tmp_path / "s/call_genotype",
        data=ds.call_genotype.values,
        chunks=(5, 32, 2),
        chunk_key_encoding=Backwards(),
        dimension_names=ds.call_genotype.dims,
    )
    assert_same(scan(gdcdist.load_dataset(tmp_path / "s")), scan(ds))


def test_a_store_is_split_by_trait_in_few_objects(tmp_path):
    def objects(n_variants, n_traits):
        ds = gdcdist.simulate_cohort(n_variants, 8, chunks=(1000, 8))
        ds["y"] = (("samples", "outcomes"), np.random.default_rng(0).normal(size=(8, n_traits)))
        out = tmp_path / f"{n_traits}.zarr"
        gdcdist.write_results(gdcdist.gwas_gdc(ds, traits="y"), out, progress=False)
        return xr.open_zarr(out), sum(path.is_file() for path in out.rglob("*"))

    results, count = objects(128_000, 1)
    # The number of pieces stays within 24 up to 1.5 million variants.
    assert results.variant_gdc_p_value.data.numblocks == (22, 1)
    assert count <= 1000
    assert objects(1000, 100)[0].variant_gdc_p_value.data.chunks == ((1000,), (32, 32, 32, 4))


def test_joined_stores_may_each_pack_their_dosages_in_another_way(tmp_path):
    ds = cohort()
    ds = ds.drop_vars("call_genotype").assign(
        call_dosage=ds.call_genotype.sum("ploidy").clip(0) * 0.9
    )
    packings = [{"dtype": "u1", "scale_factor": s, "_FillValue": 255} for s in (0.01, 0.02)] + [{}]
    for at, packing in enumerate(packings):
        part = ds.isel(variants=slice(4 * at, 4 * at + 4))
        part.to_zarr(
            tmp_path / str(at),
            zarr_format=2,
            write_empty_chunks=True,
            encoding={"call_dosage": packing},
        )
    joined = gdcdist.load_dataset([tmp_path / str(at) for at in range(3)])
    np.testing.assert_allclose(joined.call_dosage, ds.call_dosage, rtol=1e-6)
    assert_same(scan(joined), scan(ds), ["p_value"], rtol=1e-5)


def test_a_fill_value_of_zero_in_a_covariate_draws_a_warning(tmp_path):
    cohort().to_zarr(tmp_path, zarr_format=2, encoding={"z": {"_FillValue": 0}})
    with pytest.warns(gdcdist.GdcWarning, match="z has the fill value 0"):
        gdcdist.load_dataset(tmp_path)


def test_a_store_behind_a_cache(tmp_path):
    store = save(cohort(), tmp_path / "s")
    options = {"filecache": {"cache_storage": str(tmp_path / "cache")}}
    cached = gdcdist.load_dataset(f"filecache::file://{store}", storage_options=options)
    assert_same(scan(cached), scan(cohort()))
