import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from scipy import stats

import gdcdist
from gdcdist import GdcWarning, InputError
from gdcdist._results.summary import ScanSummary
from tests.made_results import blocks_of, counted, made_results, made_set_results, null_neg_log10_p


def inflation(neg_log10_p):
    return stats.chi2.isf(10 ** -np.nanmedian(neg_log10_p, axis=0), 1) / stats.chi2.median(1)


def summary_of(results, size=400):
    summary = ScanSummary()
    for block in blocks_of(results, size):
        summary.add(block)
    return summary.text()


def test_inflation_recovers_a_scaled_chi_square():
    chi2 = stats.chi2.ppf(np.linspace(0, 1, 1003)[1:-1], 1)[:, None] * [1.0, 1.3, 0.8, 6.0]
    neg_log10_p = np.vstack([-np.log10(stats.chi2.sf(chi2, 1)), np.full((50, 4), np.nan)])
    results = made_results(neg_log10_p, traits=("x", "y"), b=[2, 3])
    factors = gdcdist.genomic_inflation(results.chunk(variants=300))
    assert factors.dims == ("traits", "b")
    np.testing.assert_allclose(factors, [[1.0, 1.3], [0.8, 6.0]], rtol=1e-9)
    assert gdcdist.genomic_inflation(results.sel(traits="y", b=2)) == pytest.approx(0.8)


def test_inflation_is_unknown_without_exact_p_values():
    assert np.isnan(gdcdist.genomic_inflation(made_results([np.nan])).item())
    screened = made_results([1, 2]).assign(variant_gdc_bound=0)
    with pytest.warns(GdcWarning, match="bounds"):
        assert np.isnan(gdcdist.genomic_inflation(screened).item())
    assert "Inflation is unknown" in summary_of(screened)


def test_loci_follow_distance_contig_and_threshold():
    results = made_results(
        [9, 400, 8, 7.3, 10, 11, 12, 13, np.nan],
        contigs=("1", "2"),
        contig=[0, 0, 0, 0, 0, 1, 1, 1, 1],
        position=[300, 200, 100, 350, 401, 401, -9, -9, 5],
    )
    lazy, calls = counted(results)
    leads = gdcdist.lead_variants(lazy, window=100)
    assert sorted(calls) == [4, 5]
    assert leads.id.tolist() == ["rs1", "rs7", "rs6", "rs5", "rs4"]
    assert leads.variant.tolist() == [1, 7, 6, 5, 4]
    assert leads.loc[0, ["n_significant", "locus_start", "locus_end"]].tolist() == [3, 100, 300]
    assert len(gdcdist.lead_variants(results, window=100, threshold=1e-7)) == 4


def test_each_trait_and_b_has_its_own_leads():
    neg_log10_p = np.zeros((3, 2, 2))
    neg_log10_p[0, 0, 1], neg_log10_p[1, 1, 0], neg_log10_p[2, 1, 1] = 8, 9, 10
    results = made_results(neg_log10_p, traits=("x", "y"), b=[2, 3])
    leads = gdcdist.lead_variants(results)
    assert leads[["trait", "b", "variant"]].values.tolist() == [
        ["x", 3, 0],
        ["y", 2, 1],
        ["y", 3, 2],
    ]
    assert gdcdist.lead_variants(results, trait="y", b=3).variant.tolist() == [2]
    nothing = gdcdist.lead_variants(results, trait="x", b=2)
    assert nothing.empty
    assert list(nothing.columns) == list(leads.columns)


def fitted(x, y):
    """Return least-squares fits of each row as a result, and the t statistics of 4 contrasts."""
    results, contrasts = made_results(np.full(len(x), 10), position=np.zeros(len(x), int)), []
    fits = []
    for count, trait in zip(x, y, strict=True):
        design = np.column_stack([np.ones(len(count)), count, count == 1])
        (_, a, d), (residual,), *_ = np.linalg.lstsq(design, trait)
        covariance = np.linalg.inv(design.T @ design)[1:, 1:] * residual / (len(count) - 3)
        line = stats.linregress(count, trait)
        fits.append([len(count), line.slope, line.stderr, a, d, covariance[1, 1] ** 0.5])
        weights = np.array([[0, 1], [1, 1], [-1, 1], [1, 0]])
        contrasts.append(weights @ [a, d] / np.diag(weights @ covariance @ weights.T) ** 0.5)
    names = (
        "n",
        "beta",
        "standard_error",
        "genotypic_beta",
        "dominance",
        "dominance_standard_error",
    )
    for name, values in zip(names, np.transpose(fits), strict=True):
        results[f"variant_gdc_{name}"][:, 0] = values
    return results, np.array(contrasts)


def test_models_agree_with_contrasts_from_least_squares():
    random = np.random.default_rng(2)
    x = random.binomial(2, random.uniform(0.2, 0.8, (500, 1)), (500, 400))
    het, hom = random.normal(0, 0.7, (2, 500, 1))
    results, contrasts = fitted(x, het * (x == 1) + hom * (x == 2) + random.normal(size=x.shape))
    expected = []
    for t in contrasts:
        is_between = t[1] * t[2] < 0 and min(abs(t[1:3])) > 1.96
        if abs(t[0]) < 2.576:
            expected.append("additive" if is_between else "undetermined")
        elif min(t[1:3]) > 2.576 or max(t[1:3]) < -2.576:
            expected.append("overdominant" if t[1] > 0 else "underdominant")
        else:
            expected.append(
                ["additive", "recessive", "dominant", "undetermined"][np.argmin(abs(t))]
            )
    assert len(set(expected)) == 6
    assert gdcdist.lead_variants(results).model.tolist() == expected


def test_planted_models_are_named_from_a_real_scan():
    effects = {0: (1, 0.5), 1: (1, 0), 2: (-1, 1), 3: (0.3, 4), 4: (0.3, -4), 5: (3, 1)}
    ds = gdcdist.simulate_cohort(6, 4000, maf=[0.4] * 5 + [0.004], effects=effects, n_contigs=6)
    leads = gdcdist.lead_variants(gdcdist.gwas_gdc(ds, traits="trait")).sort_values("variant")
    assert " ".join(leads.model) == (
        "additive recessive dominant overdominant underdominant undetermined"
    )


@pytest.mark.parametrize(
    ("results", "options", "message"),
    [
        (made_results([1]), {"threshold": 7.3}, "must be a p-value"),
        (made_results([1]), {"window": -1}, "base pairs"),
        (made_results([1], traits=("height",)), {"trait": "hieght"}, "Did you mean 'height'"),
        (made_results([1])[["variant_id"]], {}, "Run gwas_gdc"),
        (made_results([1]).drop_vars("variant_gdc_beta"), {}, "lack variant_gdc_beta"),
        (made_results([1]).variant_gdc_p_value, {}, "not a DataArray"),
    ],
)
def test_mistakes_are_named(results, options, message):
    with pytest.raises(InputError, match=message):
        gdcdist.lead_variants(results, **options)


def test_summary_of_one_trait():
    neg_log10_p = 1.2 * null_neg_log10_p(2000)
    neg_log10_p[[5, 900, 1999]] = 9, 412 - np.log10(3.1), 20
    neg_log10_p[10:17] = np.nan
    results = made_results(neg_log10_p)
    results.variant_gdc_status[10:12] = 2
    with pytest.warns(GdcWarning, match="Strong inflation"):
        lines, whole = (summary_of(results, size).splitlines() for size in (400, 3000))
    assert lines == whole
    assert lines[0] == "Variants: 2,000"
    assert lines[2].split() == [
        "y",
        "3",
        "1,000",
        "1,993",
        "7",
        f"{inflation(neg_log10_p):.3f}",
        "3",
    ]
    assert lines[3] == "Skipped: 5 monomorphic, 2 all missing."
    best = np.argsort(-np.nan_to_num(neg_log10_p))[:5]
    assert [line.split()[2] for line in lines[-5:]] == [f"rs{index}" for index in best]
    assert "3.1e-412" in lines[-5]


def test_summary_of_a_thousand_traits_stays_short():
    neg_log10_p = null_neg_log10_p(600, 1000)
    neg_log10_p[77, 640] = 30
    traits = [f"t{index}" for index in range(1000)]
    traits[640] = "two\nlines"
    lines = summary_of(made_results(neg_log10_p, traits=traits)).splitlines()
    assert len(lines) < 50
    assert lines[2].split()[0] == r"two\nlines"
    assert float(lines[2].split()[5]) == pytest.approx(inflation(neg_log10_p[:, 640]), abs=0.005)
    assert lines[-20].split()[:3] == [r"two\nlines", "3", "rs77"]


def test_summary_of_sets_and_of_nothing():
    lines = summary_of(made_set_results([1, 9, np.nan]), 2).splitlines()
    assert lines[0] == "Sets: 3"
    assert lines[-2].split() == ["y", "3", "GENE1", "7", "10", "20", "1e-09"]
    assert "Top hits" not in summary_of(made_results([np.nan]))
    assert ScanSummary().text() == "Nothing was tested."


def test_summary_and_tables_import_nothing_heavy():
    code = (
        "import sys, gdcdist._results.summary, gdcdist._results.tables;"
        "print([m for m in ('scipy.stats', 'matplotlib', 'numba') if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_the_summary_of_many_traits_needs_no_square_of_them():
    ds = gdcdist.simulate_cohort(5, 40, maf=0.4).compute()
    ds["y"] = ("samples", "many"), np.random.default_rng(0).normal(size=(40, 1500))
    results = gdcdist.gwas_gdc(ds, traits="y").compute()
    tracemalloc.start()
    try:
        gdcdist.ScanSummary().add(results)
        assert tracemalloc.get_traced_memory()[1] < 10**8
    finally:
        tracemalloc.stop()
