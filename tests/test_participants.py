"""The right samples are used, and nothing that is meant for sharing names one."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import gdcdist
from gdcdist import InputError
from gdcdist._cli import main
from tests.test_docs import write_bed


@pytest.fixture
def ds(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ds = gdcdist.simulate_cohort(30, 40, maf=0.3, effects={3: (3, 0.5)}).compute()
    return ds.assign(sample_id=("samples", np.arange(40).astype(str).astype(object)))


@pytest.mark.parametrize(
    "form", [lambda mask: mask, np.array, pd.Series, lambda m: m.values.tolist()]
)
def test_a_mask_is_applied_and_not_read_as_ids(form, ds):
    mask = ds.trait > 1
    assert gdcdist.select(ds, remove=form(mask)).identical(ds.sel(samples=~mask))
    assert gdcdist.select(ds, keep=form(mask)).identical(ds.sel(samples=mask))
    with pytest.raises(InputError, match="for each of the 30 variants"):
        gdcdist.select(ds, exclude=form(mask))


def test_two_cohorts_are_not_cut_to_their_shared_samples(ds):
    write_bed(ds.isel(samples=slice(24)), "one")
    write_bed(ds.isel(samples=slice(16, None)), "two")
    with pytest.raises(InputError, match="same variants for different samples"):
        gdcdist.load_dataset(["one.bed", "two.bed"])


def test_a_sex_that_pandas_wrote_as_a_float(ds):
    write_bed(ds, "g")
    Path("g.fam").write_text("".join(f"0 {i} 0 0 {i % 3:.1f} -9\n" for i in range(40)))
    assert gdcdist.load_dataset("g.bed").sample_sex.values[:3].tolist() == [0, 1, 2]


def test_nothing_that_is_shared_holds_an_id_or_a_samples_value(ds):
    ids = [f"PRIVATE{i}" if i % 2 else f"PRIVATE'{i}" for i in range(40)]
    write_bed(ds.assign(sample_id=("samples", ids)), "g")
    table = pd.DataFrame({"IID": ids, "y": ds.trait, "age": np.arange(40) + 0.987654})
    table.loc[0, "IID"], table["sex"] = ids[0].lower(), ["PRIVATE", "F", "M", "F"] * 10
    table["clinic"] = table["copy"] = ["A"] * 20 + ["B"] * 19 + ["PRIVATE clinic"]
    table.to_csv("t.tsv", sep="\t", index=False)
    Path("gone.txt").write_text(f"{ids[1]}\nPRIVATE-withdrawn\n")
    Path("out").mkdir()
    scan = (
        "scan g.bed --pheno t.tsv --traits y --covariates age,clinic,copy --remove gone.txt "
        "--out out/r"
    )
    commands = [f"{scan}{end}" for end in (".zarr", ".tsv", ".tsv.gz", ".parquet")]
    commands += ["leads out/r.zarr --out out/leads.tsv"]
    commands += ["export out/r.zarr --gwas-ssf --genome-assembly GRCh38 --out out/ssf.tsv"]
    commands += [f"{scan}-mixed.zarr --mixed-model --checkpoint kept"]
    done = [CliRunner().invoke(main, command.split()) for command in commands]
    assert [each.exit_code for each in done] == [0] * 7, done[-1].output
    assert "PRIVATE-withdrawn" in done[0].output
    assert "1 of the 2 listed IDs" in Path("out/r.zarr.summary.txt").read_text()
    contents = [path.read_bytes() for path in Path("out").rglob("*") if path.is_file()]
    contents += [gzip.decompress(Path("out/r.tsv.gz").read_bytes())]
    for name in ("out/r.zarr", "out/r.parquet", "out/r-mixed.zarr"):
        results = gdcdist.load_results(name)
        assert "samples" not in results.dims
        contents += [repr(results.compute().to_dict()).encode()]
    assert not [data for data in contents if b"private" in data.lower() or b".987654" in data]
