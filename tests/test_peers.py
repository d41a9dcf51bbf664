"""Agreement with plink2 and sgkit."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import gdcdist
from tests.cohorts import cohort, scan, shorten
from tests.real_data import run_program
from tests.test_cli import run

# plink2 prints six significant digits.
PRINTED = 5.1e-6


def glm(folder, source, *modifiers, trait="y"):
    options = ["--pheno", folder / "traits.tsv", "--pheno-name", trait, "--out", folder / "plink"]
    run_program("plink2", *source, *options, "--glm", "omit-ref", "hide-covar", *modifiers)
    return pd.read_csv(folder / f"plink.{trait}.glm.linear", sep="\t")


def write_vcf(folder, ds, dosages=None):
    fields = [["./." if a < 0 else f"{a}/{b}" for a, b in row] for row in ds.call_genotype.values]
    if dosages is not None:
        fields = [["." if np.isnan(x) else f"{x:.3f}" for x in row] for row in dosages]
    key, kind = ("GT", "1,Type=String") if dosages is None else ("DS", "A,Type=Float")
    lines = [
        "##fileformat=VCFv4.2\n##contig=<ID=1>",
        f'##FORMAT=<ID={key},Number={kind},Description="">',
        "\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *ds.sample_id.values]),
    ]
    for index, row in enumerate(fields):
        lines.append("\t".join([f"1\t{index + 1}\trs{index}\tA\tC\t.\t.\t.", key, *row]))
    (folder / "cohort.vcf").write_text("\n".join(lines) + "\n")
    table = pd.DataFrame({"#IID": ds.sample_id, "y": ds.y, "u": ds.z[:, 0], "v": ds.z[:, 1]})
    table.to_csv(folder / "traits.tsv", sep="\t", index=False, na_rep="NA")
    gdcdist.convert(folder / "cohort.vcf", folder / "cohort.vcz", workers=1)
    converted = gdcdist.load_dataset(folder / "cohort.vcz")
    return gdcdist.add_phenotypes(converted, folder / "traits.tsv")


@pytest.mark.parametrize(("trait", "column"), [("CD8", 5), ("MCH", 10)])
def test_the_mice_equal_plink2_from_the_command_line(mouse_prefix, trait, column, tmp_path):
    fam = pd.read_csv(f"{mouse_prefix}.fam", sep=r"\s+", header=None, dtype=str, na_filter=False)
    table = pd.DataFrame({"FID": fam[0], "IID": fam[1], trait: fam[column]})
    table.to_csv(tmp_path / "traits.tsv", sep="\t", index=False)
    # plink2 leaves out variants at negative positions.
    bim = pd.read_csv(f"{mouse_prefix}.bim", sep=r"\s+", header=None)
    bim[3] = np.arange(1, len(bim) + 1)
    bim.to_csv(tmp_path / "placed.bim", sep="\t", header=False, index=False)
    source = ["--bfile", mouse_prefix, "--bim", tmp_path / "placed.bim"]
    theirs = glm(tmp_path, source, "allow-no-covars", trait=trait)

    run("convert", mouse_prefix, tmp_path / "mice.vcz")
    out = tmp_path / "results.tsv"
    run("scan", tmp_path / "mice.vcz", "--pheno", tmp_path / "traits.tsv", "-b", 4, "--out", out)
    ours = pd.read_csv(out, sep="\t")
    assert len(ours) == 12_226
    assert ours["p_value"].notna().sum() > 10_000
    assert (ours["id"].tolist(), ours["alt"].tolist()) == (
        theirs["ID"].tolist(),
        theirs["A1"].tolist(),
    )
    np.testing.assert_array_equal(ours["n"], theirs["OBS_CT"])
    for name, printed in {"p_value": "P", "beta": "BETA", "standard_error": "SE"}.items():
        np.testing.assert_allclose(ours[name], theirs[printed], rtol=PRINTED, err_msg=name)


def test_dropped_calls_and_classical_models_equal_plink2(tmp_path):
    ds = cohort(1, 200, 400, missing=0.05, frequency=(0.2, 0.8))
    ds.y[::11] = np.nan
    models = ["recessive", "dominant", "genotypic"]
    converted = write_vcf(tmp_path, ds)
    ours = scan(converted, covariates=["u", "v"], b=4, missing="drop", models=models).squeeze()
    source = ["--vcf", tmp_path / "cohort.vcf", "--covar-name", "u,v"]
    additive = glm(tmp_path, source)
    np.testing.assert_allclose(ours.p_value, additive["P"], rtol=PRINTED)
    np.testing.assert_array_equal(ours.n, additive["OBS_CT"])
    for model in models[:2]:
        theirs, own = glm(tmp_path, source, model), ours.sel(models=model)
        np.testing.assert_allclose(own.model_p_value, theirs["P"], rtol=PRINTED)
        np.testing.assert_allclose(own.model_beta, theirs["BETA"], rtol=PRINTED)
    theirs = glm(tmp_path, source, "genotypic").groupby("TEST")
    joint, dominance = theirs.get_group("GENO_2DF"), theirs.get_group("DOMDEV")
    # Debian's plink2 (2.00a3.5) refers its F to n denominator degrees of freedom, where least
    # squares has n - 5 here, so its P is slightly too small. The statistic itself is comparable.
    freedom, p = ours.n.values - 5, ours.model_p_value.sel(models="genotypic").values
    statistic = freedom / 2 * np.expm1(-2 / freedom * np.log(p))
    np.testing.assert_allclose(statistic, joint["T_OR_F_STAT"], rtol=PRINTED)
    candidates = (p, stats.f.sf(statistic, 2, ours.n))
    assert any(np.allclose(one, joint["P"], rtol=PRINTED, atol=0) for one in candidates)
    np.testing.assert_allclose(ours.dominance, dominance["BETA"], rtol=PRINTED)


def test_a_dosage_vcf_equals_plink2_to_its_stored_precision(tmp_path):
    ds, rng = cohort(2, 100, 400), np.random.default_rng(2)
    x = (0.8 * ds.call_genotype.values.sum(axis=2) + rng.uniform(0, 0.4, (100, 400))).round(3)
    x[rng.random(x.shape) < 0.05] = np.nan
    converted = write_vcf(tmp_path, ds, x)
    theirs = glm(tmp_path, ["--vcf", tmp_path / "cohort.vcf", "dosage=DS", "--covar-name", "u,v"])
    options = {"covariates": ["u", "v"], "b": 4, "missing": "drop"}
    np.testing.assert_allclose(scan(converted, **options).p_value[:, 0], theirs["P"], rtol=5e-3)
    # plink2 holds a dosage in steps of 1/16384. Given those, nothing else differs.
    rounded = converted.assign(x=(("variants", "samples"), np.round(x * 16384) / 16384))
    p = scan(rounded, dosage="x", **options).p_value[:, 0]
    np.testing.assert_allclose(p, theirs["P"], rtol=PRINTED)


@pytest.mark.sgkit
@pytest.mark.filterwarnings("ignore:Hard calls are tested")
def test_a_call_written_for_sgkit_gives_its_results_and_saves(tmp_path):
    import sgkit

    ds, rng = sgkit.simulate_genotype_call_dataset(40, 90, seed=1), np.random.default_rng(3)
    ds["call_dosage"] = ds.call_genotype.sum("ploidy").astype(float)
    ds["z"] = (("samples", "covariates"), rng.normal(size=(90, 3)))
    ds["y"] = (("samples", "traits"), rng.normal(size=(90, 2)) + ds.call_dosage.values[:2].T)
    sgkit.save_dataset(ds.chunk(variants=16, samples=50), tmp_path / "cohort.zarr")
    arguments = {"dosage": "call_dosage", "covariates": "z", "traits": ["y"], "add_intercept": True}
    theirs = sgkit.gwas_linear_regression(ds, **arguments)
    for load in (sgkit.load_dataset, gdcdist.load_dataset):
        for dosage in ("call_dosage", None):
            ours = gdcdist.gwas_gdc(
                load(tmp_path / "cohort.zarr"), b=4, **arguments | {"dosage": dosage}
            )
            np.testing.assert_allclose(
                ours.variant_gdc_p_value, theirs.variant_linreg_p_value, rtol=1e-9
            )
            np.testing.assert_allclose(ours.variant_gdc_beta, theirs.variant_linreg_beta, rtol=1e-9)
        sgkit.save_dataset(ours, tmp_path / "results.zarr", mode="w")
        back = sgkit.load_dataset(tmp_path / "results.zarr")
        xr.testing.assert_identical(shorten(back).compute(), shorten(ours).compute())
        assert sgkit.variant_stats(ours).variant_n_called.values.tolist() == [90] * 40


@pytest.mark.sgkit
@pytest.mark.filterwarnings("ignore:Hard calls are tested")
def test_predictions_of_sgkit_regenie_are_used_as_sgkit_uses_them():
    import sgkit

    ds = gdcdist.simulate_cohort(
        60, 200, n_contigs=3, effects={5: (2, 0.5), 45: (2, 0.5)}
    ).compute()
    ds["call_dosage"] = ds.call_genotype.sum("ploidy").astype(float)
    ds["y"] = ((ds.trait - ds.trait.mean()) / ds.trait.std(ddof=1)).expand_dims("traits", axis=1)
    ds["z"] = (("samples", "covariates"), np.random.default_rng(4).normal(size=(200, 1)))
    ds["loco"] = sgkit.regenie(
        ds, dosage="call_dosage", covariates="z", traits="y"
    ).regenie_loco_prediction.compute()
    # sgkit does not take the covariates out of the predictions, so that is done here.
    basis = np.linalg.qr(np.column_stack([np.ones(200), ds.z]))[0]
    cleaned = ds.assign(loco=ds.loco - basis @ (basis.T @ ds.loco.values)).chunk()
    theirs = sgkit.stats.association.regenie_loco_regression(
        cleaned, dosage="call_dosage", covariates="z", traits="y", regenie_loco_prediction="loco"
    )
    ours = scan(ds, b=4, loco="loco")
    np.testing.assert_allclose(ours.p_value, theirs.variant_linreg_p_value, rtol=1e-8)
