"""Lists of samples, variants and intervals, as other programs write them."""

import gzip
import logging
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from gdcdist import GdcWarning, InputError, convert, load_dataset, select
from gdcdist._genotypes.selection import find_variant
from gdcdist._scan.genes import read_bed
from gdcdist._storage.location import Location
from tests.real_data import run_program

SITES = [
    ("rs1", 0, 100000, "A", "C", ""),
    ("rs2;rs3", 0, 200, "A", "C", ""),
    ("rs2", 0, 300, "A", "C", "G"),
    (".", 0, 500, "A", "G", ""),
    (".", 0, 500, "A", "T", ""),
    ("1:300", 1, 700, "A", "C", ""),
]
NUMERIC = ["1", "2", "31", "32", "100000"]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def dataset(samples=NUMERIC):
    names, contigs, places, *alleles = map(np.array, zip(*SITES, strict=True))
    return xr.Dataset(
        {
            "sample_id": ("samples", samples),
            "contig_id": ("contigs", ["chr1", "chrX"]),
            "variant_id": ("variants", names),
            "variant_contig": ("variants", contigs),
            "variant_position": ("variants", places),
            "variant_allele": (("variants", "alleles"), np.stack(alleles, axis=1)),
            "number": ("variants", np.arange(len(SITES))),
        }
    )


def saved(content, name="list.txt"):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return Path(name)


def samples(ds=None, **lists):
    return select(dataset() if ds is None else ds, **lists).sample_id.values.tolist()


def variants(**lists):
    return select(dataset(), **lists).number.values.tolist()


@pytest.mark.parametrize(
    "content",
    [
        "31\n32",
        "#IID\n31\n32\n",
        "#IID\tSEX\n31\t2\n32\t1\n",
        "ID SEX\n31 2\n32 1\n",
        "person age\n31 52\n32 61\n",
        "#FID\tIID\n1\t31\n2\t32\n",
        "f 31\nf\t32\n",
        "f,31\nf,32\n",
        "f 31 0 0 1 -9\nf 32 0 0 2 -9\n",
        "ID_1 ID_2 missing\n0 0 0\nf 31 0\nf 32 0\n",
        '"x"\n"1" "31"\n"2" "32"\n',
        '"","x"\n"1",31\n"2",32\n',
        '"IID"\n"1" 31\n"2" 32\n',
        '"V1" "V2"\n"1" "f" 31\n"2" "f" 32\n',
        "x\n31\n32\n",
        ",0\n0,31\n1,32\n",
        "# sample list\nf 31\n# 1\nf 32\n",
        "# failed in batch 2\n31\n\n#1\n32\n",
        "Samples that failed\nf 31\nf 32\n",
        "31;;\r\n32;;\r\n",
        "#IID\n31\n32\n".encode("utf-16"),
        gzip.compress(b"31\n32\n"),
    ],
)
def test_sample_lists(content):
    assert samples(keep=saved(content)) == ["31", "32"]
    assert samples(remove=saved(content)) == ["1", "2", "100000"]


@pytest.mark.parametrize("header", [True, False])
def test_lists_in_workbooks_and_parquet(header):
    frame = pd.DataFrame({"IID" if header else "who": [31, 32]})
    frame.to_excel("list.xlsx", index=False, header=header)
    frame.to_parquet("list.parquet")
    assert samples(keep="list.xlsx") == samples(keep="list.parquet") == ["31", "32"]


@pytest.mark.parametrize("ids", [["ID1", "ID2"], ["x", "y"], ["Sample 1", "Sample 2"], ["#4", "5"]])
def test_ids_that_resemble_something_else(ids):
    assert samples(dataset([*ids, "z"]), keep=saved("\n".join(ids))) == ids


def test_an_id_with_an_exponent():
    assert samples(keep=saved("1e+05\n31\n")) == ["31", "100000"]


@pytest.mark.parametrize("content", ["", "\n", "#IID\n", "#FID\tIID\n", '"x"\n', "# none\n"])
def test_empty_lists(content):
    path = saved(content)
    assert samples(remove=path) == NUMERIC
    assert len(variants(exclude=path)) == len(SITES)
    for option in ("keep", "variants"):
        with pytest.raises(InputError, match=r"list\.txt lists no IDs"):
            select(dataset(), **{option: path})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("31 2\n32 2\n", "no header"),
        ("person sex\n31 2\n32 1\n", "no column of IDs"),
        ("31\nf 32\nf 1\n", "line [12]"),
        ("31\n32\nf 1\n", "line 3"),
        ("#FID IID\nf 31\n32\n", "line 3"),
        ("1,2,31,32\n", "no header"),
    ],
)
def test_doubtful_sample_lists_are_refused(content, message):
    with pytest.raises(InputError, match=message):
        samples(remove=saved(content))


def test_families():
    joined = dataset(["1_1", "2_1", "2_5"]).assign(sample_family_id=("samples", ["1", "2", "2"]))
    assert samples(joined, remove=saved("2 1\n")) == ["1_1", "2_5"]
    with pytest.raises(InputError, match="ambiguous"):
        samples(joined, remove=saved("1\n"))
    ds = dataset(["a", "b", "c"]).assign(sample_family_id=("samples", ["f", "f", "g"]))
    with pytest.warns(GdcWarning, match="another family"):
        assert samples(ds, remove=saved("f a\nf c\n")) == ["b", "c"]


def test_lists_select_what_plink2_selects():
    header = "\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *NUMERIC])
    rows = [
        f"1\t{i + 1}\t{site[0]}\tA\tC\t.\t.\t.\tGT" + "\t0/1" * 5 for i, site in enumerate(SITES)
    ]
    meta = '##fileformat=VCFv4.2\n##FORMAT=<ID=GT,Number=1,Type=String,Description="">'
    saved("\n".join([meta, header, *rows, ""]), "g.vcf")
    remove, exclude = saved("#IID\tSEX\n31\t2\n32\t1\n", "r.psam"), saved("rs2;rs3\n")
    lists = ("--remove", remove, "--exclude", exclude)
    run_program("plink2", "--vcf", "g.vcf", *lists, "--make-pgen", "--memory", 700, "--out", "peer")
    convert("g.vcf", "g.vcz")
    ours = select(load_dataset("g.vcz"), remove=remove, exclude=exclude)
    peer = pd.read_csv("peer.psam", sep="\t", dtype=str)["#IID"].tolist()
    assert ours.sample_id.values.tolist() == samples(keep="peer.psam") == peer
    again = select(load_dataset("g.vcz"), variants="peer.pvar")
    assert ours.variant_position.values.tolist() == again.variant_position.values.tolist()


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("rs2;rs3\n", [1]),
        ("rs1\nrs2;rs3\n", [0, 1]),
        ("x\nrs2;rs3\n", [1]),
        ("SNP\nrs1\nrs2\n", [0, 2]),
        ('"x"\n"1" "rs1"\n"2" "rs2;rs3"\n', [0, 1]),
        ("CHR,SNP,P\n1,rs1,0.5\n1,rs2,0.1\n", [0, 2]),
        ("1\trs1\t0\t100000\tC\tA\n1\t.\t0\t500\tT\tA\n", [0, 4]),
        ("##fileformat=x\n#CHROM\tPOS\tID\tREF\tALT\n1\t500\t.\tA\tG\n", [3]),
        ("1:500\n23:700\n", [3, 4, 5]),
        ("01:500:a:t\n1:1e+05\n", [0, 4]),
        ("1:300:A:C,G\n", [2]),
        ("1:300:A:G\n", [2]),
        ("1:300\n", [5]),
    ],
)
def test_variant_lists(content, expected):
    assert variants(variants=saved(content)) == expected
    assert variants(exclude=saved(content)) == sorted({*range(len(SITES))} - {*expected})


@pytest.mark.parametrize("content", ["rs1 rs2\n", "rs1,rs2\n", "rs1\n.\n", "rs1\tA\nrs2\tC\n"])
def test_doubtful_variant_lists_are_refused(content):
    with pytest.raises(InputError, match=r"list\.txt"):
        variants(exclude=saved(content))


def test_a_workbook_of_another_shape_is_not_an_empty_list():
    pd.DataFrame([["rs1", "A"], ["rs2", "C"]]).to_excel("list.xlsx", index=False, header=False)
    with pytest.raises(InputError, match="no column of IDs"):
        variants(exclude="list.xlsx")


def test_one_variant_is_named_by_its_alleles():
    assert find_variant(dataset(), ["1:500:A:T", "rs1", "chr1:500:A:G", "1:300"]) == [4, 0, 3, 5]
    for name, count in [("1:500", 2), ("1:500:T:A", 0), ("9:500", 0)]:
        with pytest.raises(InputError, match=f"names {count} variants.*contig:position:ref:alt"):
            find_variant(dataset(), [name])


def test_ids_and_paths(caplog):
    saved("31\n", "1")
    assert samples(keep="1") == ["1"]
    assert samples(keep=Path("1")) == samples(keep=[Location("1")]) == ["31"]
    fsspec.filesystem("memory").pipe_file("/lists/more", b"32\n")
    with caplog.at_level(logging.INFO, "gdcdist"):
        assert samples(remove=[Path("1"), "memory://lists/more", "2"]) == ["1", "100000"]
    assert "memory://lists/more removes 1 of 5 samples" in caplog.text
    assert samples(remove=[]) == NUMERIC
    for absent in ("drop.txt", "qc/drop", ["1", "drop.txt"], Path("nobody")):
        with pytest.raises(InputError, match="does not exist"):
            samples(remove=absent)
    with pytest.warns(GdcWarning, match="not in variant_id"):
        assert variants(variants=["rs1", "1:5_A/T"]) == [0]


@pytest.mark.parametrize(
    "content",
    [
        "1\t1e+05\t1.5e+07\tA,B\n2\t0\t5\tC\n",
        "1  100000  15000000  A,B\n2 0 5 C\n",
        '"chr" "start" "end" "name"\n"1" 1 1e+05 1.5e+07 "A,B"\n"2" 2 0 5 "C"\n',
        ',chrom,start,end,name\n0,1.0,100000.0,15000000.0,"A,B"\n1,2,0.0,5.0,C\n',
    ],
)
def test_intervals(content):
    intervals = read_bed(Location(saved(content)))
    assert intervals.to_numpy().tolist() == [["1", "A,B", 100001, 15000000], ["2", "C", 1, 5]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1\t5\t1.23E+08\n", "not rounded"),
        ("1\t1\t2.000\n", "whole numbers"),
        ("1\t5\t7.5\n", "whole numbers"),
        ("1 1 100 200 A\n2 1 300 400 B\n", "count the rows"),
    ],
)
def test_doubtful_intervals_are_refused(content, message):
    with pytest.raises(InputError, match=message):
        read_bed(Location(saved(content)))
