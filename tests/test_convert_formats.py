"""Each format gives the calls that were put into it."""

import gzip

import numpy as np
import pandas as pd
import pgenlib
import pytest
import xarray as xr
import zarr
from bgen import BgenWriter
from numpy.testing import assert_allclose, assert_array_equal

import gdcdist
from gdcdist import GdcWarning, InputError, convert
from tests.cohorts import beside_dosages
from tests.real_data import run_program

HEADER = """##fileformat=VCFv4.2
##contig=<ID=1>
##contig=<ID=2>
##contig=<ID=X>
##FORMAT=<ID=GT,Number=1,Type=String,Description="Call">
##FORMAT=<ID=DS,Number=A,Type=Float,Description="Dosage">
##FORMAT=<ID=GP,Number=G,Type=Float,Description="Probabilities">
"""
NAN = np.nan
IDS = ["NA", "0010", *(f"s{index}" for index in range(43))]
ALLELES = [["A", "G"], ["CTT", "C"], ["T", "TAGA"]] * 7
COUNTS = np.random.default_rng(3).choice([-1, 0, 1, 2], (21, 45), p=[0.05, 0.3, 0.3, 0.35])


def write_vcf(path, records, ids=("a", "b", "c")):
    """Records are "CHROM POS ID REF ALT FORMAT" and then the samples."""
    lines = [["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *ids]]
    lines += [[*r.split()[:5], ".", ".", ".", *r.split()[5:]] for r in records]
    path.write_text(HEADER + "".join("\t".join(line) + "\n" for line in lines))
    return path


def converted(source, folder, **options):
    convert(source, folder / "store.vcz", overwrite=True, **options)
    group = zarr.open_group(folder / "store.vcz", mode="r")
    return {name: array[:] for name, array in group.arrays()}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("formats")
    texts = np.array(["0/0", "0/1", "1/1", "./."])[COUNTS]
    records = [
        f"{1 + (i >= 10)} {100 + i} rs{i} {ref} {alt} GT {' '.join(texts[i])}"
        for i, (ref, alt) in enumerate(ALLELES)
    ]
    vcf = write_vcf(folder / "plain.vcf", records, IDS)
    (folder / "gzip.vcf.gz").write_bytes(gzip.compress(vcf.read_bytes()))
    for name, kind in (("bgzip.vcf.gz", "z"), ("indexed.vcf.gz", "z"), ("plain.bcf", "b")):
        run_program("bcftools", "view", vcf, f"-O{kind}", "-o", folder / name)
    run_program("bcftools", "index", folder / "indexed.vcf.gz")
    for name, *action in (
        ("one.v1", "--make-bed"),
        ("two", "--make-pgen"),
        ("packed", "--make-pgen", "vzs"),
        ("first", "--export", "bgen-1.2", "ref-first"),
        ("last", "--export", "bgen-1.3", "bits=8"),
        ("old", "--export", "bgen-1.1", "ref-first"),
    ):
        run_program("plink2", "--vcf", vcf, *action, "--memory", 700, "--out", folder / name)
    return folder


SOURCES = ["plain.vcf", "gzip.vcf.gz", "bgzip.vcf.gz", "indexed.vcf.gz", "plain.bcf", "one.v1"]
SOURCES += ["one.v1.fam", "two", "packed.pvar.zst", "first.bgen", "last.bgen", "old.bgen"]


def options_for(name):
    return {"ref_allele": "last"} if name == "last.bgen" else {}


@pytest.mark.parametrize("name", SOURCES)
def test_same_calls_and_alleles(files, tmp_path, name):
    before = sorted(files.iterdir())
    chunks = {"variants_chunk_size": 8, "samples_chunk_size": 20}
    store = converted(files / name, tmp_path, **chunks, **options_for(name))
    expected = np.array([[0, 0], [0, 1], [1, 1], [-1, -1]], np.int8)[COUNTS]
    assert_array_equal(store["call_genotype"], expected, strict=True)
    assert_array_equal(store["call_genotype_mask"], expected < 0)
    assert store["variant_allele"].tolist() == ALLELES
    assert store["sample_id"].tolist() == IDS
    assert store["contig_id"][store["variant_contig"]].tolist() == ["1"] * 10 + ["2"] * 11
    assert store["variant_position"].tolist() == list(range(100, 121))
    assert store["variant_id"].tolist() == [f"rs{i}" for i in range(21)]
    assert ("call_DS" in store) == ("call_GP" in store) == name.endswith(".bgen")
    assert sorted(files.iterdir()) == before


@beside_dosages
def test_same_p_values(files, tmp_path):
    trait = np.random.default_rng(5).normal(size=len(IDS))
    table = pd.DataFrame({"IID": IDS, "y": trait})
    results = []
    for name, dosage in [
        *((name, None) for name in ("plain.bcf", "one.v1", "two", "last.bgen")),
        ("first.bgen", "call_DS"),
        ("last.bgen", "call_GP"),
    ]:
        store = tmp_path / f"{len(results)}.vcz"
        convert(files / name, store, samples_chunk_size=20, **options_for(name))
        ds = gdcdist.add_phenotypes(gdcdist.load_dataset(store), table)
        result = gdcdist.gwas_gdc(ds, traits="y", dosage=dosage)
        results.append(result[["variant_gdc_p_value", "variant_gdc_beta"]].to_dataarray().values)
    assert np.isfinite(results).all()
    for result in results[1:]:
        assert_allclose(result, results[0], rtol=1e-9)


@beside_dosages
def test_multiallelic_dosages_give_the_p_values_of_calls(tmp_path):
    rng = np.random.default_rng(6)
    records = []
    for alts in ("C", "C,T", "C,T,G"):
        codes = np.arange(1, alts.count(",") + 2)
        calls = rng.integers(0, len(codes) + 1, (len(IDS), 2))
        cells = [f"{a}/{b}:{','.join(map(str, 1 * (codes == a) + (codes == b)))}" for a, b in calls]
        records.append(f"1 {len(alts)} . A {alts} GT:DS ./.:. {' '.join(cells[1:])}")
    convert(write_vcf(tmp_path / "x.vcf", records, IDS), tmp_path / "x.vcz")
    ds = gdcdist.load_dataset(tmp_path / "x.vcz").assign(y=("samples", rng.normal(size=len(IDS))))
    calls, dosages = (
        gdcdist.gwas_gdc(ds, traits="y", dosage=name).variant_gdc_p_value.values
        for name in (None, "call_DS")
    )
    assert_allclose(dosages, calls, rtol=1e-9, equal_nan=False)


def test_layout_is_that_of_bio2zarr(files, tmp_path):
    from bio2zarr import plink

    plink.convert(files / "one.v1", tmp_path / "theirs.vcz", worker_processes=0)
    ours = converted(files / "one.v1", tmp_path)
    theirs = zarr.open_group(tmp_path / "theirs.vcz", mode="r")
    for name in ("call_genotype", "call_genotype_mask", "variant_allele", "variant_position"):
        assert ours[name].tolist() == theirs[name][:].tolist()
    ds = xr.open_zarr(tmp_path / "store.vcz")
    assert ds.call_genotype.dims == tuple(theirs["call_genotype"].attrs["_ARRAY_DIMENSIONS"])
    assert ds.call_genotype.dtype == np.int8


@pytest.mark.sgkit
def test_sgkit_reads_the_store(files, tmp_path):
    import sgkit

    convert(files / "plain.vcf", tmp_path / "store.vcz")
    ds = sgkit.variant_stats(sgkit.load_dataset(tmp_path / "store.vcz"))
    assert_array_equal(ds.variant_n_het, (COUNTS == 1).sum(axis=1))


def test_real_mice(mouse_prefix, tmp_path):
    store = converted(mouse_prefix, tmp_path)
    fam, bim = (np.loadtxt(mouse_prefix.with_suffix(s), str) for s in (".fam", ".bim"))
    assert store["sample_id"].tolist() == fam[:, 1].tolist()
    assert store["variant_allele"].tolist() == bim[:, [5, 4]].tolist()
    assert (store["variant_position"] == -9).sum() == 1926
    packed = np.fromfile(mouse_prefix.with_suffix(".bed"), np.uint8)[3:].reshape(len(bim), -1)
    expected = np.array([2, -2, 1, 0], np.int8)[(packed >> 4) & 3]
    assert_array_equal(store["call_genotype"][:, 2::4].sum(axis=2), expected)


def write_plink(prefix, fam, bim="1 rs1 0 5 A G\n"):
    prefix.with_suffix(".fam").write_text(fam)
    prefix.with_suffix(".bim").write_text(bim)
    prefix.with_suffix(".bed").write_bytes(b"\x6c\x1b\x01" + b"\x0e" * len(bim.split("\n")[:-1]))
    return prefix


def test_untidy_plink_text(tmp_path):
    fam = "f\tNA 0  0 1 -9 7\r\n\r\n g 007\t0\t0\t2\tNA\t8\r\n"
    bim = "1\tNA  0 1e+05\tACGT  A\r\nchrX . 0.5 -9 0 T\r\n"
    store = converted(write_plink(tmp_path / "x", fam, bim), tmp_path)
    assert store["sample_id"].tolist() == ["NA", "007"]
    assert store["variant_id"].tolist() == ["NA", "."]
    assert store["variant_position"].tolist() == [100000, -9]
    assert store["variant_allele"].tolist() == [["A", "ACGT"], ["T", "0"]]


def test_individuals_that_repeat_across_families(tmp_path):
    prefix = write_plink(tmp_path / "x", "f 1 0 0 1 1.5\ng 1 0 0 1 2.5\n")
    with pytest.warns(GdcWarning, match="FID_IID"):
        convert(prefix, tmp_path / "x.vcz")
    ds = gdcdist.add_phenotypes(xr.open_zarr(tmp_path / "x.vcz"), tmp_path / "x.fam")
    assert ds.sample_id.values.tolist() == ["f_1", "g_1"]
    assert_array_equal(ds.phenotype_1, [1.5, 2.5])
    with pytest.raises(InputError, match=r"'f_1'.*duplicate"):
        converted(write_plink(prefix, "f 1 0 0 1 1\nf 1 0 0 1 2\n"), tmp_path)


def test_unusual_calls(tmp_path):
    records = ["1 1 . A . GT 0/0 0|0 .", "1 2 . A C GT 1|0 ./1 1", "1 3 . A C GT 1 0 ."]
    records += ["1 4 . A C GT 0/0/1 0/1 1", "9 5 . A C,G,T GT 1/2 0/3 3/3"]
    with pytest.warns(GdcWarning, match="1 variants.*neither haploid nor diploid"):
        store = converted(write_vcf(tmp_path / "x.vcf", records), tmp_path, variants_chunk_size=2)
    assert store["call_genotype"].reshape(5, 6).tolist() == [
        [0, 0, 0, 0, -1, -2],
        [1, 0, -1, 1, 1, -2],
        [1, -2, 0, -2, -1, -2],
        [-1, -1, 0, 1, 1, -2],
        [1, 2, 0, 3, 3, 3],
    ]
    assert ["".join(row) for row in store["variant_allele"]] == ["A", "AC", "AC", "AC", "ACGT"]
    assert store["variant_id_mask"].all()


def test_vcf_dosages_and_probabilities(tmp_path):
    records = [
        "1 1 . A C GT:DS:GP 0/1:0.75:0.25,0.75,0 ./.:.:. 1/1:2:0,0,1",
        "1 2 . A C GT 0/1 0/0 0/0",
        "X 3 . A C GT:DS:GP 1:0.75:0.25,0.75 0/1:1:0,1,0 ./.:.:0,0,0",
        "X 4 . A C DS:GP 0.25:0.75,0.25 1:0,1 0:1,0",
        "X 5 . A C,T,G,AA GT:DS 1/2:1,1,0,0 0/0:. 0/0:.",
    ]
    with pytest.warns(GdcWarning, match="1 variants.*more than 4 alleles"):
        store = converted(write_vcf(tmp_path / "x.vcf", records), tmp_path)
    absent = [NAN] * 3
    assert_array_equal(
        store["call_DS"], [[0.75, NAN, 2], [1, 0, 0], [1.5, 1, NAN], [0.5, 2, 0], absent]
    )
    assert_array_equal(store["call_GP"][0], [[0.25, 0.75, 0], absent, [0, 0, 1]])
    assert_array_equal(store["call_GP"][2], [[0.25, 0, 0.75], [0, 1, 0], absent])
    assert store["call_genotype"][4, 0].tolist() == [1, 2]


def test_multiallelic_dosages_in_vcf(tmp_path):
    records = ["1 1 . A C DS:GP 1:0,1,0 .:. 0:1,0,0"]
    records += ["1 2 . A C,T DS:GP 1,0.5:0,0.5,0,0,0.5,0 .:. 0.25,0.75:0,0.25,0.75"]
    store = converted(write_vcf(tmp_path / "x.vcf", records), tmp_path)
    assert_array_equal(store["call_DS"][0], [[1, NAN], [NAN, NAN], [0, NAN]])
    assert_array_equal(store["call_DS"][1], [[1, 0.5], [NAN, NAN], [0.5, 1.5]])
    assert_array_equal(store["call_GP"][:, 2], [[1, 0, 0, *[NAN] * 3], [0, 0, 0.25, 0, 0, 0.75]])


def test_multiallelic_calls_among_pgen_dosages(tmp_path):
    with pgenlib.PgenWriter(
        bytes(tmp_path / "x.pgen"), 3, variant_ct=2, allele_ct_limit=3, dosage_present=True
    ) as writer:
        writer.append_dosages(np.array([0.5, -9, 2]))
        writer.append_alleles(np.array([1, 2, -9, -9, 2, 2], np.int32), allele_ct=3)
    (tmp_path / "x.psam").write_text("#IID\na\nb\nc\n")
    (tmp_path / "x.pvar").write_text("#CHROM POS ID REF ALT\n1 1 v A C\n1 2 w A C,T\n")
    dosages = converted(tmp_path / "x", tmp_path)["call_DS"]
    assert_array_equal(dosages[0], [[0.5, NAN], [NAN, NAN], [2, NAN]])
    assert_array_equal(dosages[1], [[1, 1], [NAN, NAN], [0, 2]])


def test_vcf_without_calls(tmp_path):
    store = converted(write_vcf(tmp_path / "x.vcf", ["1 1 . A C DS 0.5 . 2"]), tmp_path)
    assert [name for name in store if name.startswith("call")] == ["call_DS"]
    assert_array_equal(store["call_DS"], [[0.5, NAN, 2]])


def test_haploid_dosages_that_already_reach_two(tmp_path):
    vcf = write_vcf(tmp_path / "x.vcf", ["X 1 . A C GT:DS 1:2 0:0.5 0/1:1"])
    assert_array_equal(converted(vcf, tmp_path)["call_DS"], [[2, 0.5, 1]])
    records = [f"X {at} . A C GT:DS 0:0.25 0:0 0/1:1" for at in range(1, 501)]
    vcf = write_vcf(tmp_path / "y.vcf", [*records, "X 501 . A C GT:DS 1:2 0:0.5 0/1:1"])
    with pytest.warns(GdcWarning, match="1 variants .* haploid dosages above 1"):
        assert_array_equal(converted(vcf, tmp_path)["call_DS"][-1], [2, 0.5, 1])


def test_pgen_dosages_and_male_x(tmp_path):
    records = ["1 1 . A C GT:DS 0/0:0 0/1:1 1/1:2", "1 2 . A C GT:DS ./.:0.5 ./.:. 1/1:2"]
    records += ["X 5000000 . A C GT:DS 1:0.75 0/1:1 0:0"]
    vcf = write_vcf(tmp_path / "x.vcf", records)
    (tmp_path / "sex.psam").write_text("#IID SEX\na 1\nb 2\nc 1\n")
    load = ["plink2", "--vcf", vcf, "dosage=DS", "--psam", tmp_path / "sex.psam", "--memory", 700]
    run_program(*load, "--make-pgen", "--out", tmp_path / "x")
    run_program(*load, "--export", "bgen-1.2", "ref-first", "--out", tmp_path / "x")
    for source in (vcf, tmp_path / "x.pgen", tmp_path / "x.bgen"):
        dosages = converted(source, tmp_path)["call_DS"]
        assert_allclose(dosages, [[0, 1, 2], [0.5, NAN, 2], [1.5, 1, 0]], atol=2**-14)


def test_male_x_calls_of_plink(tmp_path):
    vcf = write_vcf(tmp_path / "x.vcf", ["X 5000000 . A C GT 1 0/1 0"])
    (tmp_path / "sex.psam").write_text("#IID SEX\na 1\nb 2\nc 1\n")
    load = ["plink2", "--vcf", vcf, "--psam", tmp_path / "sex.psam", "--memory", 700]
    run_program(*load, "--make-bed", "--out", tmp_path / "x")
    assert converted(tmp_path / "x", tmp_path)["call_genotype"].sum(axis=2).tolist() == [[2, 1, 0]]


def test_multiallelic_pgen(tmp_path):
    vcf = write_vcf(tmp_path / "x.vcf", ["1 1 . A C,GG GT 1/2 ./. 2/2", "1 2 . A . GT 0/0 0/0 ./."])
    run_program("plink2", "--vcf", vcf, "--make-pgen", "--memory", 700, "--out", tmp_path / "x")
    (tmp_path / "x.psam").write_text("#IID\na\nb\nc\n")
    store = converted(tmp_path / "x.psam", tmp_path)
    assert store["call_genotype"][0].tolist() == [[1, 2], [-1, -1], [2, 2]]
    assert store["variant_allele"].tolist() == [["A", "C", "GG"], ["A", "", ""]]


def write_bgen(path, variants, samples=("a", "b")):
    with BgenWriter(path, 2, samples=list(samples)) as writer:
        for index, (alleles, values, options) in enumerate(variants, 1):
            values = np.array(values, float)
            writer.add_variant("v", "", "1", index, list(alleles), values, bit_depth=16, **options)
    return path


def test_bgen_probabilities(tmp_path):
    mixed = {"ploidy": np.array([1, 2], np.uint8)}
    variants = [
        ("AC", [[0.2, 0.7, 0.1], [NAN] * 3], {}),
        ("AC", [[0.8, 0.2, 0.4, 0.6], [1, 0, 0, 1]], {"phased": True}),
        ("AC", [[0.3, 0.7, NAN], [0, 1, 0]], mixed),
        ("AC", [[0.3, 0.7, NAN, NAN], [0, 1, 0, 1]], {"phased": True, **mixed}),
    ]
    path = write_bgen(tmp_path / "x.bgen", variants)
    expected = np.array(
        [
            [[0.2, 0.7, 0.1], [NAN] * 3],
            [[0.32, 0.56, 0.12], [0, 1, 0]],
            [[0.3, 0, 0.7], [0, 1, 0]],
            [[0.3, 0, 0.7], [0, 0, 1]],
        ]
    )
    store = converted(path, tmp_path)
    assert "call_genotype" not in store
    assert_allclose(store["call_GP"], expected, atol=2**-14)
    assert_allclose(store["call_DS"], expected @ [0, 1, 2], atol=2**-14)
    swapped = converted(path, tmp_path, ref_allele="last")
    assert_allclose(swapped["call_GP"], expected[..., ::-1], atol=2**-14)


@pytest.mark.parametrize("ref_allele", ["first", "last"])
def test_multiallelic_bgen(tmp_path, ref_allele):
    path = write_bgen(tmp_path / "x.bgen", [("ACG", np.eye(6)[[3, 2]], {})])
    store = converted(path, tmp_path, ref_allele=ref_allele)
    letters = store["variant_allele"][0].astype(object)[store["call_genotype"][0]]
    assert [sorted(call) for call in letters] == [["A", "G"], ["C", "C"]]
    alts = store["variant_allele"][0, 1:].tolist()
    assert store["call_DS"][0].tolist() == [[call.count(a) for a in alts] for call in ("AG", "CC")]


def test_bgen_sample_files(tmp_path):
    variants = [("AC", np.eye(3)[:2], {})]
    anonymous = write_bgen(tmp_path / "anonymous.bgen", variants, samples=())
    named = write_bgen(tmp_path / "named.bgen", variants)
    listing = tmp_path / "people.txt"
    with pytest.raises(InputError, match=r"no sample IDs.*--sample-file"):
        converted(anonymous, tmp_path)
    listing.write_text("ID_1 ID_2 missing\n0 0 0\nf b 0\nf a 0\n")
    assert converted(anonymous, tmp_path, sample_file=listing)["sample_id"].tolist() == ["b", "a"]
    with pytest.raises(InputError, match="another order"):
        converted(named, tmp_path, sample_file=listing)
    listing.write_text("ID\n0\nx\ny\n")
    with pytest.warns(GdcWarning, match="'x' for 'a'"):
        assert converted(named, tmp_path, sample_file=listing)["sample_id"].tolist() == ["x", "y"]
    listing.write_text("ID_1 ID_2\n0 0\nf a\n")
    with pytest.raises(InputError, match="lists 1 samples"):
        converted(named, tmp_path, sample_file=listing)


@pytest.mark.parametrize(
    ("name", "cut"),
    [
        ("plain.vcf", 30),
        ("plain.vcf", 2),
        ("gzip.vcf.gz", 30),
        ("gzip.vcf.gz", 4),
        ("bgzip.vcf.gz", 28),
        ("plain.bcf", 60),
        ("one.v1.bed", 12),
        ("two.pgen", 12),
        ("first.bgen", 30),
    ],
)
def test_truncated_files(files, tmp_path, name, cut):
    for path in files.glob(name.partition(".")[0] + ".*"):
        (tmp_path / path.name).write_bytes(path.read_bytes()[: -cut if path.name == name else None])
    before = sorted(tmp_path.iterdir())
    with pytest.raises(InputError, match=f"{name}.*again"):
        convert(tmp_path / name, tmp_path / "store.vcz", variants_chunk_size=4)
    assert sorted(tmp_path.iterdir()) == before


@pytest.mark.parametrize(
    ("records", "message"),
    [
        ([], "no variants"),
        (["1 7 . A C GT 0/2 0/0 0/0"], "1:7: a call has allele 2"),
        (["1 7 . A C DS 1,1 0 0"], "1:7: DS has 2 values"),
        (["1 7 . A C GQ 1 2 3"], "no genotypes"),
    ],
)
def test_faulty_vcf(tmp_path, records, message):
    with pytest.raises(InputError, match=message):
        converted(write_vcf(tmp_path / "x.vcf", records), tmp_path)


@pytest.mark.parametrize("odd", ["0/1", "1", "10/0"])
def test_simple_lines_give_the_calls_that_htslib_reads(tmp_path, odd):
    rng = np.random.default_rng(0)
    calls = [a + mark + b for a in ".012" for mark in "/|" for b in ".012"]
    ids = [f"s{i}" for i in range(700)]
    records = [f"1 {i + 1} . A C,G GT {' '.join(rng.choice(calls, 700))}" for i in range(60)]
    alts = ",".join("C" * n for n in range(1, 11))
    vcf = write_vcf(tmp_path / "x.vcf", [*records, f"1 99 . A {alts} GT {f'{odd} ' * 700}"], ids)
    for name, kind in (("x.vcf.gz", "z"), ("x.bcf", "b")):
        run_program("bcftools", "view", vcf, f"-O{kind}", "-o", tmp_path / name)
    packed = tmp_path / "x.vcf.gz"
    found = [converted(tmp_path / n, tmp_path)["call_genotype"] for n in ("x.bcf", vcf, packed)]
    assert_array_equal(found[1], found[0])
    assert_array_equal(found[2], found[0])


@pytest.mark.parametrize("place", [-29, -33, -60])
def test_a_damaged_block_of_a_vcf_is_refused(files, tmp_path, place):
    data = bytearray((files / "bgzip.vcf.gz").read_bytes())
    data[place] ^= 0x10
    (tmp_path / "x.vcf.gz").write_bytes(data)
    with pytest.raises(InputError, match="Cannot read"):
        convert(tmp_path / "x.vcf.gz", tmp_path / "store.vcz")
