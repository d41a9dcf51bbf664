"""PLINK and BGEN files scanned as they are, against their converted stores and plink2."""

import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from bgen import BgenReader, BgenWriter
from click.testing import CliRunner

import gdcdist
from gdcdist import InputError, StorageError
from gdcdist._cli import main
from gdcdist._genotypes.formats import file_source
from tests.cohorts import assert_same, cohort, scan, shorten
from tests.real_data import run_program
from tests.test_convert_formats import write_vcf
from tests.test_sets import scan_sets, windowed

FILES = ["x.bed", "x.pgen", "x.bgen", "wide.bgen"]
EXPORTS = {
    "x": ["--make-bed", "--export", "bgen-1.2", "ref-first", "bits=8"],
    "wide": ["--export", "bgen-1.3", "ref-first", "bits=16"],
}


def plink2(*arguments):
    run_program("plink2", *arguments, "--memory", 700, "--threads", 1)


def write_files(ds, folder):
    texts = np.array(["0/0", "0/1", "1/1", "./.", "./."])[ds.call_genotype.values.sum(axis=2)]
    records = [f"1 {row + 1} rs{row} A C GT {' '.join(line)}" for row, line in enumerate(texts)]
    vcf = write_vcf(folder / "x.vcf", records, ds.sample_id.values)
    plink2("--vcf", vcf, "--make-pgen", "--out", folder / "x")
    for name, action in EXPORTS.items():
        plink2("--vcf", vcf, *action, "--out", folder / name)


def small():
    return cohort(2, 23, 147, missing=0.05)


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    write_files(small(), folder)
    return folder


@pytest.fixture
def folder(originals, tmp_path):
    return shutil.copytree(originals, tmp_path / "files")


def opened(path, **options):
    return gdcdist.load_dataset(path, **options).assign(small()[["y", "z"]])


def assert_same_tests(one, other):
    """Dosages have an INFO, and calls have none."""
    assert_same(one.drop_vars("info", errors="ignore"), other.drop_vars("info", errors="ignore"))


@pytest.mark.parametrize("name", FILES)
def test_a_file_has_the_values_of_its_store_and_serves_every_scan(name, folder, monkeypatch):
    monkeypatch.setattr(file_source, "_SCAN_BYTES", 300 if "bgen" not in name else 4000)
    monkeypatch.setattr(file_source, "_STRIP", 68)
    gdcdist.convert(folder / name, folder / "x.vcz", samples_chunk_size=52, variants_chunk_size=9)
    direct, copied = gdcdist.load_dataset(folder / name), gdcdist.load_dataset(folder / "x.vcz")
    lacking = {"call_genotype", "call_genotype_mask"} if "bgen" in name else set()
    assert set(copied) - set(direct) == lacking
    np.testing.assert_array_equal(copied.call_genotype, np.sort(small().call_genotype))
    for key, variable in direct.items():
        np.testing.assert_array_equal(variable, copied[key], err_msg=key)
    direct, ds = opened(folder / name), small()
    for options in ({"condition": "rs4"}, {"missing": "drop"}):
        assert_same_tests(scan(direct, **options), scan(ds, **options))
    part = {"variants": ["rs0", "rs5", "rs6", "rs22"], "remove": ["s3", "s70", "s146"]}
    assert_same_tests(*(scan(gdcdist.select(one, **part)) for one in (direct, ds)))
    assert_same_tests(*(scan_sets(windowed(one, (5, 12), (0, 7))) for one in (direct, ds)))
    masked = direct.assign(
        {
            key: direct[key].chunk(variants=5).map_blocks(lambda block: block)
            for key in {"call_genotype", "call_DS"} & set(direct)
        }
    )
    assert_same_tests(scan(masked), scan(ds))


@pytest.mark.parametrize("suffix", ["bed", "pgen", "bgen"])
def test_one_file_for_each_chromosome_from_the_command_line(suffix, folder):
    for number, span in enumerate([("rs0", "rs9"), ("rs10", "rs22")]):
        action = EXPORTS["x"] if suffix != "pgen" else ["--make-pgen"]
        plink2(
            "--pfile",
            folder / "x",
            "--from",
            span[0],
            "--to",
            span[1],
            *action,
            "--out",
            folder / f"c{number}",
        )
    pd.DataFrame({"IID": small().sample_id, "y": small().y}).to_csv(folder / "y.csv", index=False)
    files = [folder / f"c{number}.{suffix}" for number in (0, 1)]
    flags = ["--ref-allele", "first", "--sample-file", folder / "x.sample"] * (suffix == "bgen")
    arguments = ["scan", *files, *flags, "--pheno", folder / "y.csv", "--out", folder / "r.zarr"]
    done = CliRunner().invoke(main, list(map(str, arguments)))
    assert done.exit_code == 0, done.output
    results = shorten(gdcdist.load_results(folder / "r.zarr")).compute()
    assert_same_tests(results, scan(small(), covariates=()))


@pytest.mark.filterwarnings("ignore:Hard calls are tested")
@pytest.mark.parametrize("name", ["m.bed", "m.pgen", "m.bgen"])
def test_real_mice_with_missing_calls_dosages_and_x_equal_plink2(name, mouse_prefix, tmp_path):
    """The mice have no X, dosages or missing calls, so these are put in."""
    mice = gdcdist.load_dataset(mouse_prefix).isel(variants=slice(0, 12_000, 100))
    mice = mice.isel(variants=mice.variant_position.values > 0)
    counts = mice.call_genotype.values.sum(axis=2).clip(0)
    rng, ids = np.random.default_rng(0), [f"m{i}" for i in range(counts.shape[1])]
    is_male, n_autosomal = rng.random(len(ids)) < 0.5, len(counts) - 20
    counts[n_autosomal:, is_male] = 2 * (counts[n_autosomal:, is_male] > 0)
    dosages = abs(counts - (name != "m.bed") * 0.2 * (rng.random(counts.shape) < 0.1))
    records = []
    for row, (count, values) in enumerate(zip(counts, dosages, strict=True)):
        calls = np.array(["0/0", "0/1", "1/1"])[count]
        cells = [f"{call}:{value:g}" for call, value in zip(calls, values, strict=True)]
        cells = np.where(rng.random(len(ids)) < 0.02, "./.:.", cells)
        contig = 1 if row < n_autosomal else "X"
        records.append(f"{contig} {5_000_000 + row} v{row} A C GT:DS {' '.join(cells)}")
    y = 0.3 * counts[5] + is_male + rng.normal(size=len(ids))
    table = pd.DataFrame({"#IID": ids, "SEX": 2 - is_male, "y": y})
    table.to_csv(tmp_path / "in.psam", sep="\t", index=False)
    vcf, out = write_vcf(tmp_path / "m.vcf", records, ids), tmp_path / "m"
    load = ["--vcf", vcf, "dosage=DS", "--psam", tmp_path / "in.psam", "--out", out]
    make = {"m.bed": ["--make-bed"], "m.pgen": ["--make-pgen"], "m.bgen": EXPORTS["x"][1:]}
    plink2(*load, *make[name])
    source = {"m.bed": ["--bfile", out], "m.pgen": ["--pfile", out]}.get(name)
    source = source or ["--bgen", tmp_path / name, "ref-first", "--sample", tmp_path / "m.sample"]
    plink2(*source, "--glm", "allow-no-covars", "hide-covar", "omit-ref", "--out", out)
    theirs = pd.read_csv(next(tmp_path.glob("m.*.glm.linear")), sep="\t")

    gdcdist.convert(tmp_path / name, tmp_path / "m.vcz")
    options = {"b": [3, 4], "missing": "drop", "dosage": None if name == "m.bed" else "call_DS"}
    direct, copied = (
        scan(gdcdist.load_dataset(tmp_path / path).assign(y=("samples", y)), **options)
        for path in (name, "m.vcz")
    )
    assert_same(direct, copied)
    np.testing.assert_array_equal(direct.n[:, 0], theirs["OBS_CT"])
    # plink2 holds dosages in steps of 1/16384, and prints six digits of the trait that it exports.
    np.testing.assert_allclose(
        direct.p_value.sel(b=4)[:, 0], theirs["P"], rtol=2e-3 if "bgen" in name else 1e-4
    )


@pytest.mark.parametrize("compression", [None, "zlib", "zstd"])
@pytest.mark.parametrize("ref_allele", ["first", "last"])
def test_eight_bit_probabilities_equal_the_librarys(compression, ref_allele, tmp_path):
    path, rng = tmp_path / "x.bgen", np.random.default_rng(0)
    with BgenWriter(
        path, 37, samples=[f"s{i}" for i in range(37)], compression=compression
    ) as writer:
        for row in range(6):
            values = rng.dirichlet([0.3] * 3, 37)
            values[row] = np.nan
            writer.add_variant(
                f"v{row}", ".", "1", row + 1, ["A", "CC"], values, bit_depth=16 if row == 4 else 8
            )
    with BgenReader(str(path)) as reader:
        expected = np.array([record.probabilities for record in reader])
    expected = expected[..., :: 1 if ref_allele == "first" else -1]
    for rows in (slice(0, 4), slice(None)):
        ds = gdcdist.load_dataset(path, ref_allele=ref_allele).isel(variants=rows)
        np.testing.assert_allclose(ds.call_GP, expected[rows], atol=2e-7)
        np.testing.assert_allclose(ds.call_DS, expected[rows] @ [0, 1, 2], atol=4e-7)
    assert ds.variant_id.values.tolist() == [f"v{row}" for row in range(6)]
    assert ds.variant_allele.values[0, 0] == ("A" if ref_allele == "first" else "CC")


def test_an_index_is_used_and_a_stale_one_is_refused(tmp_path):
    def write(name, n_variants):
        with BgenWriter(tmp_path / name, 3, samples=list("abc")) as writer:
            for row in range(n_variants):
                writer.add_variant("v", f"rs{row}", "01", row + 1, ["A", "C"], np.eye(3))
            writer.add_variant("v", "rs", "01", 99, list("ACG"), np.eye(6)[:3])

    write("x.bgen", 5)
    with closing(sqlite3.connect(tmp_path / "x.bgen.bgi")) as index, index:
        index.execute("UPDATE Variant SET rsid = 'from the index' WHERE position = 3")
    ds = gdcdist.load_dataset(tmp_path / "x.bgen")
    assert ds.variant_id.values[2] == "from the index"
    assert ds.variant_allele.values[-1].tolist() == list("ACG")
    np.testing.assert_array_equal(ds.call_DS[:5, :, 0], [[0, 1, 2]] * 5)
    write("y.bgen", 4)
    shutil.copy(tmp_path / "y.bgen.bgi", tmp_path / "x.bgen.bgi")
    with closing(sqlite3.connect(tmp_path / "y.bgen.bgi")) as index, index:
        index.execute("UPDATE Variant SET allele2 = 'T'")
    for name in ("x.bgen", "y.bgen"):
        with pytest.raises(InputError, match="is not the index of"):
            gdcdist.load_dataset(tmp_path / name)


@pytest.mark.parametrize("name", FILES)
def test_a_file_cut_anywhere_is_an_error_at_opening(name, folder):
    whole = (folder / name).read_bytes()
    ds = opened(folder / name)
    for size in {0, 2, 11, 25, len(whole) // 3, len(whole) - 30, len(whole) - 1}:
        (folder / name).write_bytes(whole[:size])
        with pytest.raises(InputError, match=name):
            gdcdist.load_dataset(folder / name)
    with pytest.raises((InputError, StorageError), match=name):
        scan(ds)


@pytest.mark.parametrize("name", ["x.bim", "x.pvar", "x.sample"])
def test_a_companion_that_lost_a_line_is_an_error_at_opening(name, folder):
    (folder / name).write_text("".join((folder / name).read_text().splitlines(True)[:-1]))
    with pytest.raises(
        InputError, match=r"belongs to other data|psam files list|lists 146 samples"
    ):
        gdcdist.load_dataset(folder / name)


def test_a_damaged_variant_is_named(folder):
    name = "x.bgen"
    data = bytearray((folder / name).read_bytes())
    data[data.index(b"rs7") + 50] ^= 0x10
    (folder / name).write_bytes(data)
    with pytest.raises(InputError, match=r"variant 8 \(rs7, position 8\) is damaged"):
        scan(opened(folder / name))


@pytest.mark.parametrize("edited", ["x.bed", "x.bim", "x.fam", "x.pgen", "x.bgen", "x.sample"])
def test_a_scan_resumes_unless_one_of_its_files_changed(edited, folder):
    def write(**options):
        results = gdcdist.gwas_gdc(opened(folder / edited, **options), traits="y")
        gdcdist.write_results(results, folder / "r.zarr", progress=False)

    write()
    (folder / "r.zarr/variant_gdc_p_value/0.0").unlink()
    write()
    assert_same_tests(
        shorten(gdcdist.load_results(folder / "r.zarr")).compute(), scan(small(), covariates=())
    )
    if edited == "x.bgen":
        with pytest.raises(InputError, match="holds a scan of other"):
            write(ref_allele="last")
    os.utime(folder / edited, (1e9, 1e9))
    with pytest.raises(InputError, match="holds a scan of other"):
        write()


def test_what_cannot_be_scanned_as_it_is_says_what_to_do(folder):
    with pytest.raises(InputError, match=r"Convert it once.*gdcdist convert"):
        gdcdist.load_dataset(folder / "x.vcf")
    with pytest.raises(InputError, match="are for BGEN"):
        gdcdist.load_dataset(folder / "x.bed", ref_allele="last")
    with pytest.raises(InputError, match="could mean"):
        gdcdist.load_dataset(folder / "x")


def test_only_the_first_run_says_that_it_compiles(tmp_path):
    code = "import numpy as np, gdcdist._sums.bed_calls as b\n"
    code += "b.pack_counts(np.zeros(1, 'u4'), np.zeros(1, 'u1'))"
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "text": True}
    said = [
        subprocess.run(
            [sys.executable, "-c", code], capture_output=True, check=True, **options
        ).stderr
        for _ in range(2)
    ]
    assert [text.count("Compiling") for text in said] == [1, 0]


def test_a_fam_file_that_gained_a_line_draws_a_warning(tmp_path):
    write_files(cohort(2, 60, 61), tmp_path)
    (tmp_path / "x.fam").write_text("0\tnew\t0\t0\t0\t-9\n" + (tmp_path / "x.fam").read_text())
    with pytest.warns(gdcdist.GdcWarning, match="seems to lack the last sample"):
        gdcdist.load_dataset(tmp_path / "x.bed")


def test_a_file_written_anew_is_not_scanned_under_its_old_names(folder):
    ds, data = opened(folder / "x.bed"), (folder / "x.bed").read_bytes()
    (folder / "x.bed").write_bytes(data[:3] + data[40:] + data[3:40])
    with pytest.raises(StorageError, match="has changed since it was opened"):
        scan(ds)


def test_a_store_may_be_called_like_a_file(folder):
    gdcdist.convert(folder / "x.bed", folder / "store.bgen")
    assert_same(scan(opened((folder / "store.bgen").as_uri())), scan(small()))


def test_calls_stand_in_where_one_file_has_no_dosages(folder):
    with pytest.warns(gdcdist.GdcWarning, match="is left out, since not every store has it"):
        joined = opened([folder / "x.bgen", folder / "x.bed"])
    results = scan(joined)
    for rows in (slice(23), slice(23, None)):
        assert_same_tests(results.isel(variants=rows), scan(small()))
