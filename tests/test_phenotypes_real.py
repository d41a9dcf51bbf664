"""A real phenotype file, with NA, -9, absent samples and a text covariate, against plink2."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gdcdist
from tests.real_data import run_program


def test_eur_subset_equals_plink2(eur_folder, tmp_path):
    prefix, table = eur_folder / "EUR_subset", eur_folder / "EUR_subset.pheno.covars"
    covariates = ["QCOV1", "QCOV2", "CAT_COV"]
    # plink2 refuses NA and -9 among categories, so it gets the complete rows only.
    rows = [line.split() for line in table.read_text().splitlines()]
    complete = [" ".join(row) for row in rows if not {"NA", "-9"} & set(row[2:])]
    (tmp_path / "complete.txt").write_text("\n".join(complete) + "\n")
    run_program(
        "plink2",
        *("--bfile", prefix, "--pheno", tmp_path / "complete.txt", "--pheno-name", "PHENO"),
        *("--covar", tmp_path / "complete.txt", "--covar-name", *covariates),
        *("--glm", "hide-covar", "omit-ref", "--memory", 700, "--out", tmp_path / "peer"),
    )
    peer = pd.read_csv(tmp_path / "peer.PHENO.glm.linear", sep="\t")

    gdcdist.convert(prefix, tmp_path / "eur.vcz")
    with pytest.warns(gdcdist.GdcWarning, match="-9 is read as missing"):
        ds = gdcdist.add_phenotypes(gdcdist.load_dataset(tmp_path / "eur.vcz"), table)
    result = gdcdist.gwas_gdc(ds, traits="PHENO", covariates=covariates, b=4, missing="drop")
    names = ["variant_gdc_n", "variant_gdc_p_value", "variant_gdc_beta"]
    result = result[names].isel(traits=0).compute()

    assert len(peer) == 54_051
    assert ds.variant_allele.values[:, 1].tolist() == peer.A1.tolist()
    assert_array_equal(result.variant_gdc_n, peer.OBS_CT)
    # plink2 prints six significant digits.
    assert_allclose(result.variant_gdc_p_value, peer.P, rtol=5.01e-6)
    assert_allclose(result.variant_gdc_beta, peer.BETA, rtol=5.01e-6)
