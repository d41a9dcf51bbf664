"""What convert leaves on disk, also when it fails."""

import json
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import zarr
from numpy.testing import assert_array_equal

from gdcdist import InputError, StorageError, convert
from gdcdist._genotypes.convert import spool
from gdcdist._genotypes.formats import detect_format
from gdcdist._storage.location import Location


def write_plink(prefix, variants, samples, byte=None):
    """Write a file set, and return the code of the first sample in each byte."""
    shape = (variants, samples // 4)
    packed = (
        np.random.default_rng(4).integers(0, 256, shape) if byte is None else np.full(shape, byte)
    )
    prefix.with_suffix(".fam").write_text("".join(f"f s{i} 0 0 1 -9\n" for i in range(samples)))
    prefix.with_suffix(".bim").write_text("".join(f"1 v{i} 0 {i} A C\n" for i in range(variants)))
    prefix.with_suffix(".bed").write_bytes(b"\x6c\x1b\x01" + packed.astype(np.uint8).tobytes())
    return packed & 3


@pytest.fixture
def prefix(tmp_path):
    write_plink(tmp_path / "x", 10, 8)
    return tmp_path / "x"


def snapshot(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_default_chunks_and_codec_with_every_chunk_written(tmp_path):
    write_plink(tmp_path / "x", 1001, 10_004, byte=0xFF)
    convert(tmp_path / "x", tmp_path / "x.vcz")
    folder = tmp_path / "x.vcz" / "call_genotype"
    description = json.loads((folder / ".zarray").read_text())
    assert (description["chunks"], description["dtype"]) == ([1000, 10_000, 2], "|i1")
    assert (
        description["compressor"].items() >= {"id": "blosc", "cname": "zstd", "shuffle": 2}.items()
    )
    assert {path.name for path in folder.glob("[0-9]*")} == {"0.0.0", "0.1.0", "1.0.0", "1.1.0"}


def test_wide_rows_wait_on_disk(tmp_path, monkeypatch):
    write_plink(tmp_path / "x", 1, 4)
    convert(tmp_path / "x", tmp_path / "first.vcz")  # So that imports do not count below.
    codes = write_plink(tmp_path / "x", 1200, 12_000, byte=np.add.outer(range(1200), range(3000)))
    monkeypatch.setattr(spool, "MOST_BUFFERED_BYTES", 1000)
    monkeypatch.setattr("gdcdist._genotypes.formats.file_source.SLAB_BYTES", 80_000)
    tracemalloc.start()
    chunks = {"variants_chunk_size": 1000, "samples_chunk_size": 700}
    convert(tmp_path / "x", tmp_path / "x.vcz", workers=1, **chunks)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1000 * 12_000 * 2 / 2  # Half a row of chunks.
    calls = zarr.open_group(tmp_path / "x.vcz", mode="r")["call_genotype"][:]
    assert_array_equal(calls[:, ::4].sum(axis=2), np.array([2, -2, 1, 0])[codes])


def test_existing_targets(prefix, tmp_path):
    store = tmp_path / "x.vcz"
    store.mkdir()
    convert(prefix, store)
    before = snapshot(tmp_path)
    with pytest.raises(InputError, match="--overwrite"):
        convert(prefix, store)
    for other in (tmp_path, prefix.with_suffix(".bed")):
        with pytest.raises(InputError, match="not a Zarr store"):
            convert(prefix, other, overwrite=True)
    assert snapshot(tmp_path) == before
    write_plink(store / "inside", 3, 4)
    with pytest.raises(InputError, match="would delete"):
        convert(store / "inside", store, overwrite=True)
    write_plink(prefix, 3, 4)
    with pytest.raises(InputError, match="gdcdist did not write there"):
        convert(prefix, store, overwrite=True)
    for path in store.glob("inside.*"):
        path.unlink()
    convert(prefix, store, overwrite=True)
    assert zarr.open_group(store, mode="r")["call_genotype"].shape == (3, 4, 2)
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(28, "No space left"), StorageError)],
)
def test_failure_keeps_the_old_store(prefix, tmp_path, monkeypatch, failure, raised):
    convert(prefix, tmp_path / "x.vcz")
    before, write = snapshot(tmp_path), Location.write

    def fail_late(self, key, data):
        if key == "call_genotype/4.0.0":
            raise failure
        write(self, key, data)

    monkeypatch.setattr(Location, "write", fail_late)
    with pytest.raises(raised):
        convert(prefix, tmp_path / "x.vcz", overwrite=True, variants_chunk_size=2)
    assert snapshot(tmp_path) == before


def test_script_without_a_main_guard_that_is_killed(prefix, tmp_path):
    script = """
import os, sys
import gdcdist
from gdcdist._genotypes import formats
assert formats.detect_format("x") == "PLINK 1" and "numpy" not in sys.modules
gdcdist.convert("x", "whole.vcz", workers=2, progress=True)
from gdcdist._genotypes.convert import copy
copy.write_metadata = lambda *_: os._exit(9)
gdcdist.convert("x", "killed.vcz")
"""
    (tmp_path / "script.py").write_text(script)
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True)
    assert done.returncode == 9, done.stderr
    assert b"10/10" in done.stderr
    assert [path.parent.name for path in tmp_path.glob("*/.zgroup")] == ["whole.vcz"]
    assert not (tmp_path / "killed.vcz").exists()


def test_detect_format(prefix, tmp_path):
    (tmp_path / "unnamed").write_text("##fileformat=VCFv4.2\n")
    (tmp_path / "folder.vcf").mkdir()
    expected = {"x": "PLINK 1", "x.bim": "PLINK 1", "y.pvar.zst": "PLINK 2", "y.bgen": "BGEN"}
    expected |= {"y.vcf.gz": "VCF", "unnamed": "VCF", "y.bcf": "BCF"}
    expected |= {"folder.vcf": None, "y.vcz": None}
    assert {name: detect_format(tmp_path / name) for name in expected} == expected
    assert detect_format("s3://bucket/cohort.vcz") is None


def test_mistakes(prefix, tmp_path, monkeypatch):
    def refused(source, message, **options):
        with pytest.raises(InputError, match=message):
            convert(source, tmp_path / "x.vcz", **options)

    refused(prefix, "--workers", workers=0)
    refused(prefix, "--variants-chunk-size", variants_chunk_size=2.5)
    refused(prefix, "for BGEN", ref_allele="last")
    refused(prefix, "'first' or 'last'", ref_allele="second")
    refused("memory://x.vcf", "local files only")
    refused(tmp_path / "absent", "does not exist")
    refused(tmp_path, "is not a VCF")
    prefix.with_suffix(".bim").write_text("1 v 0 5 A C\n1 v 0 A C\n")
    refused(prefix, r"x\.bim, line 2")
    prefix.with_suffix(".fam").unlink()
    refused(prefix, r"x\.fam is needed")
    prefix.with_suffix(".pgen").touch()
    refused(prefix, r"x\.bed or .*x\.pgen")
    monkeypatch.setitem(sys.modules, "pgenlib", None)
    refused(prefix.with_suffix(".pgen"), "pip install pgenlib")
