"""Corners of the VCF and PLINK specifications, and messages that name the cause."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from click.testing import CliRunner

import gdcdist
from gdcdist import GdcWarning, InputError
from gdcdist._cli import main
from gdcdist._scan import components, gwas
from tests.cohorts import assert_same, cohort, scan, shorten
from tests.test_docs import write_bed

PSAM, PVAR = "#IID SEX\na 1\nb 2\nc 1\n", "1 r1 0 10 A C\n1 r2 0 20 A G\n"
COUNTS = [[0, 1, 2], [1, 0, 1]]
NAN = np.nan


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.filterwarnings("ignore:.*neither haploid nor diploid")
@pytest.mark.parametrize(
    ("line", "calls", "dosages"),
    [
        ("GT:DS 0/1:1 0/1/1:2", [[0, 1], [-1, -1]], [1, NAN]),
        ("GT:HDS 0|1:0,1 0|1|1:0,1,1", [[0, 1], [-1, -1]], [1, NAN]),
        ("GT:DS:GP 0/1:1:0,1,0 0/1/1:2:0,0,1,0", [[0, 1], [-1, -1]], [1, NAN]),
        ("GT:HDS 1:1 1|.:1,.", [[1, -2], [1, -1]], [2, NAN]),
        ("HDS .,1 1,.", None, [NAN, NAN]),
        ("GT:DS |0|1:1 /1/1:2", [[0, 1], [1, 1]], [1, 2]),
    ],
)
def test_corners_of_a_vcf(line, calls, dosages):
    header = ["##fileformat=VCFv4.4", "##contig=<ID=1>"]
    for key, kind in {"GT": "String", "DS": "Float", "HDS": "Float", "GP": "Float"}.items():
        number = 1 if key == "GT" else "."
        header += [f'##FORMAT=<ID={key},Number={number},Type={kind},Description="">']
    rows = ["#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT a b", f"1 5 . A C . . . {line}", ""]
    Path("g.vcf").write_text("\n".join(header + rows).replace(" ", "\t"))
    gdcdist.convert("g.vcf", "g.vcz", progress=False)
    ds = gdcdist.load_dataset("g.vcz")
    np.testing.assert_array_equal(ds.call_DS[0], dosages)
    assert calls is None or ds.call_genotype.values[0].tolist() == calls
    if "call_GP" in ds:
        np.testing.assert_array_equal(ds.call_GP[0].values @ [0, 1, 2], dosages)


def pgen(psam=PSAM, pvar=PVAR, encoding="utf-8"):
    Path("g.pgen").write_bytes(b"l\x1b\x01" + bytes([0b001011, 0b101110]))
    Path("g.psam").write_text(psam)
    Path("g.pvar").write_text(pvar, encoding)
    return gdcdist.load_dataset("g.pgen")


@pytest.mark.parametrize(
    "files",
    [
        {"pvar": PVAR.replace("\n", " x\n")},
        {"pvar": '"1" "r1" 0 10 "A" "C"\n"1" "r2" 0 20 "A" "G"\n'},
        {"pvar": '1 "r1" 0 10 "A" "C"\n1 "r2" 0 20 "A" "G"\n'},
        {"encoding": "utf-16"},
        {"psam": PSAM.replace("b 2", "b 2 x")},
        {"psam": "#IID ID2\na x\nb y\nc z\n"},
    ],
    ids=str,
)
def test_text_that_plink_reads_or_another_program_saved(files):
    ds = pgen(**files)
    assert ds.call_genotype.values.sum(axis=2).tolist() == COUNTS
    assert ds.sample_id.values.tolist() == list("abc")
    assert ds.variant_id.values.tolist() == ["r1", "r2"]
    assert ds.variant_allele.values.tolist() == [["C", "A"], ["G", "A"]]


def test_what_plink_leaves_out_or_tells_apart():
    with pytest.warns(GdcWarning, match="1 variants .* negative position"):
        ds = pgen(pvar=PVAR.replace("10", "-10"))
    assert ds.call_genotype.values.sum(axis=2).tolist() == COUNTS[1:]
    with pytest.warns(GdcWarning, match="IID_SID"):
        assert pgen("#IID SID\na 1\na 2\nc 1\n").sample_id.values.tolist() == ["a_1", "a_2", "c_1"]
    with pytest.raises(InputError, match="line 2"):
        pgen(pvar=PVAR.replace("r2", "r 2"))
    with pytest.raises(InputError, match="list 2 variants and 5 samples, but") as caught:
        pgen(PSAM + "d 1\ne 1\n")
    assert "\\n" not in str(caught.value)


@pytest.fixture
def ds():
    ds = gdcdist.simulate_cohort(40, 200, maf=0.3, n_contigs=2, effects={3: (1, 0.5)}).compute()
    ds["case"] = ds.trait > 1
    write_bed(ds, "g")
    table = pd.DataFrame({"IID": ds.sample_id, "y": ds.trait, "age": np.arange(200), "sex": "F"})
    table.to_csv("t.tsv", sep="\t", index=False)
    return ds


def invoke(options):
    command = f"scan g.bed --pheno t.tsv --traits y --out r.tsv {options}"
    return CliRunner().invoke(main, command.split()).output


def test_removed_samples_are_not_said_to_lack_genotypes(ds):
    Path("keep.txt").write_text("\n".join(ds.sample_id.values[:120]))
    with Path("t.tsv").open("a") as table:
        table.write("other\t1\t1\tF\n")
    assert "and 1 of its samples have no genotypes" in invoke("--keep keep.txt")


def test_a_list_with_spaces(ds):
    assert "--covariates age,sex." in invoke("--covariates age sex")


def test_a_conditioning_variant_outside_the_region(ds):
    assert "Conditioned on: var3" in invoke("--region 2 --condition var3")
    expected = scan(ds, "trait", condition="var3").isel(variants=slice(20, None))
    assert_same(shorten(gdcdist.load_results("r.tsv")), expected, ["p_value"], rtol=1e-6)
    shuffled = gdcdist.select(ds, variants="var3").isel(samples=slice(None, None, -1))
    assert_same(scan(gdcdist.select(ds, regions="2"), "trait", condition=shuffled), expected)


def test_a_disease_is_exported_with_its_counts_or_a_warning(ds):
    gdcdist.write_results(gdcdist.gwas_gdc(ds, traits="case", trait_type="binary"), "r.tsv")
    fields = {"genotyping_technology": "array", "sample_ancestry_category": "European"}

    def exported(**more):
        options = {"genome_assembly": "GRCh38", "metadata": fields | more, "overwrite": True}
        gdcdist.write_gwas_ssf(gdcdist.load_results("r.tsv"), "ssf.tsv", **options)
        return yaml.safe_load(Path("ssf.tsv-meta.yaml").read_text())["samples"][0]

    cases = int(ds.case.sum())
    assert exported().items() >= {"case_count": cases, "control_count": 200 - cases}.items()
    with pytest.warns(GdcWarning, match="requires case_count"):
        assert exported(samples=[{"sample_size": 100}] * 2)["case_control_study"]


def test_blocks_get_lower_as_traits_get_more(monkeypatch):
    ds = cohort(missing=0.1).chunk(variants=7)
    expected = scan(ds, ["y", "z"], covariates=())
    monkeypatch.setattr(gwas, "_MOST_TESTS_PER_BLOCK", 10)
    assert gdcdist.gwas_gdc(ds, traits=["y", "z"]).variant_gdc_n.chunks[0] == (3, 2, 2, 3, 2)
    assert_same(scan(ds, ["y", "z"], covariates=()), expected)


def test_too_many_components_are_refused_at_once(monkeypatch):
    monkeypatch.setattr(components, "memory_limit", lambda: 4 * 10**9)
    with pytest.raises(InputError, match="5,000 components of 30,000 samples would take"):
        gdcdist.add_principal_components(gdcdist.simulate_cohort(6000, 30_000), 5000)
