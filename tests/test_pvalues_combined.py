import numpy as np
import pytest
from scipy import stats

from gdcdist import pvalues
from gdcdist.pvalues._combined import combined_neg_log10_p
from tests import reference_pvalues as reference

COMMON = [[0.42, 0.168], [0.168, 0.2436]]
RARE = [[0.0198, 0.019404], [0.019404, 0.019408]]


def combined(covariance, bs, smallest, n, q=0):
    return combined_neg_log10_p([covariance], bs, [smallest], [n], [q])[0]


@pytest.mark.parametrize(
    ("covariance", "bs", "smallest", "n"),
    [
        (COMMON, [1, 2, 3, 4], 0.05, 500),
        (COMMON, [4, 0, 2, 2], 7.3, 5000),
        (COMMON, [2.9, 3], 5e4, 2_000_000),
        (COMMON, [1, 3], 2.0, 7),
        (COMMON, [1, 3], 20.0, 7),
        (RARE, [0.5, 3], 1.3, 30_000),
        ([[0.5, 0], [0, 0.25]], [4 / 3, 4], 12.0, 300),
    ],
)
def test_equals_the_reference(covariance, bs, smallest, n):
    expected = reference.combined_neg_log10_p(covariance, bs, smallest, n, 2)
    assert combined(covariance, bs, smallest, n, 2) == pytest.approx(expected, abs=1e-7, rel=0)


def test_lies_between_the_smallest_p_and_bonferroni_and_grows_with_the_set():
    rng = np.random.default_rng(0)
    size = 5000
    factors = rng.normal(size=(size, 2, 2)) * 10 ** rng.uniform(-6, 0, (size, 1, 2))
    covariance = factors @ factors.transpose(0, 2, 1)
    smallest, n = 10 ** rng.uniform(-6, 5, size), np.floor(4 * 10 ** rng.uniform(0, 6, size))
    few, many = (
        combined_neg_log10_p(covariance, bs, smallest, n, 0) for bs in ([1, 4], [0, 1, 2, 4])
    )
    assert np.all((few <= smallest) & (few >= smallest - np.log10(2) - 1e-10))
    assert np.all((many <= few + 1e-7) & (many >= smallest - np.log10(4) - 1e-10) & (many >= 0))


def test_null_p_values_are_uniform():
    rng = np.random.default_rng(1)
    n, runs, bs = 70, 40_000, np.array([0.0, 1.0, 3.0, 4.0])
    x = rng.binomial(2, 0.35, n)
    basis = np.linalg.qr(np.column_stack([np.ones(n), rng.normal(size=n) + x]))[0]
    features, y = np.column_stack([x, x == 1]), rng.normal(size=(n, runs))
    features, y = (values - basis @ (basis.T @ values) for values in (features, y))
    covariance, weights = features.T @ features / n, np.column_stack([bs, 4 - bs]) / 2
    k = weights @ (features.T @ y) ** 2 / (y**2).sum(axis=0)
    eigenvalues = [np.linalg.eigvalsh(covariance * np.sqrt(np.outer(w, w))) for w in weights]
    smallest = pvalues.neg_log10_p(k.T, eigenvalues, n, 1).max(axis=1)
    found = combined_neg_log10_p(np.broadcast_to(covariance, (runs, 2, 2)), bs, smallest, n, 1)
    assert stats.kstest(10**-found, "uniform").pvalue > 0.01
    assert stats.kstest(10**-smallest, "uniform").pvalue < 1e-100


@pytest.mark.parametrize(
    ("covariance", "bs"),
    [
        ([[0.2, 0.2], [0.2, 0.2]], [0, 2, 4]),
        ([[0.9, 0], [0, 0]], [0, 2, 4]),
        ([[0, 0], [0, 0.2]], [0, 2, 4]),
        (COMMON, [3]),
    ],
)
def test_a_single_distinct_test_costs_nothing(covariance, bs):
    assert combined(covariance, bs, 6.5, 400) == 6.5


def test_special_values():
    assert combined(COMMON, [1, 4], 0, 400) == 0
    assert combined(COMMON, [1, 4], np.inf, 400) == np.inf
    assert np.isnan(combined(COMMON, [1, 4], np.nan, 400))
    assert np.isnan(combined([[0.4, np.nan], [np.nan, 0.2]], [1, 4], 3, 400))
    assert np.isnan(combined([[0.9, 0], [0, 0]], [0], 3, 400))
