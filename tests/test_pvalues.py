import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from gdcdist import InputError, pvalues
from tests import reference_pvalues as reference

LN10 = np.log(10)


def assert_close(found, expected):
    assert np.all(np.abs(found - expected) <= 1e-9 * np.maximum(1, expected)), (found, expected)


def hard_cases(seed, size):
    """Return k, eigenvalues and n, mixed from the corners of each."""
    rng = np.random.default_rng(seed)

    def uniform(low=0, high=1):
        return rng.uniform(low, high, size)

    def pick(*options):
        return np.choose(rng.integers(len(options), size=size), options)

    n = np.floor(3 + pick(uniform(1, 4), uniform(1, 100), 10 ** uniform(2, 7)))
    ratio = pick(uniform(), 10 ** uniform(-20, 0), 1 - 10 ** uniform(-15, 0), 1.0, 1e-300)
    near_second = ratio * (1 + pick(-1, 1) * 10 ** uniform(-16, 0))
    t = pick(
        10 ** uniform(-20, 0), 1 - 10 ** uniform(-14, 0), near_second, 10 ** uniform(-2, 3) / n
    )
    scale = 10 ** uniform(-3, 3)
    eigenvalues = np.column_stack([scale, scale * ratio])
    return np.where((t > 0) & (t < 1 - 1e-14), t, uniform()) * n * scale, eigenvalues, n


def test_random_corners_equal_the_reference():
    for k, eigenvalues, n in zip(*hard_cases(0, 60), strict=True):
        assert_close(
            pvalues.neg_log10_p(k, eigenvalues, n), reference.neg_log10_p(k, eigenvalues, n)
        )


@pytest.mark.parametrize(
    ("k", "eigenvalues", "n", "q"),
    [
        (2.0, [1.0, 0.3], 3, 0),
        (2.0, [1.0, 0.5], 4, 0),
        (20.0, [1.0, 0.01], 62, 0),
        (20.0, [1.0, 0.01], 63, 0),
        (1e-9, [1.0, 1e-10], 5000, 3),
        (1e6, [0.7, 0.2], 5_000_000, 12),
        (7 - 1e-11, [0.7, 0.7 - 1e-15], 10, 2),
        (700 - 1e-10, [0.7, 0.7 - 1e-15], 1000, 2),
        (3.0, [1.0, 0.5, 0.2], 4, 0),
        (1e-6, [1.0, 0.5, 1e-9], 900, 1),
        (4e5, [0.5, 0.4999, 0.1, 0.01], 2_000_000, 4),
        (7 - 1e-11, [0.7, 0.7 - 1e-15, 0.1], 10, 2),
        (1990.0, [1.0] + [0.99] * 1999, 2002, 0),
        (150.0, [1.0] + [0.1] * 1999, 100_000, 0),
        (400.0, [1.0] + [0.1] * 1999, 100_000, 0),
    ],
)
def test_chosen_corners_equal_the_reference(k, eigenvalues, n, q):
    expected = reference.neg_log10_p(k, eigenvalues, n, q)
    assert_close(pvalues.neg_log10_p(k, eigenvalues, n, q), expected)


@pytest.mark.parametrize("count", [1, 2, 3, 40])
@pytest.mark.parametrize("n", [45, 70, 100_000])
def test_equal_eigenvalues_give_the_f_and_chi_square_tests(count, n):
    k, eigenvalues = np.geomspace(1e-8, min(0.49 * n, 500), 25), [0.5] * count
    beta = stats.beta(count / 2, (n - 3 - count) / 2)
    assert_close(pvalues.neg_log10_p(k, eigenvalues, n, 2), -beta.logsf(2 * k / n) / LN10)
    limit = pvalues.neg_log10_p(k, eigenvalues, n, 2, method="asymptotic")
    assert_close(limit, -stats.chi2.logsf(2 * k, count) / LN10)


def test_a_negligible_third_eigenvalue_changes_nothing():
    k, eigenvalues, n = hard_cases(1, 5000)
    three = np.column_stack([eigenvalues, 1e-80 * eigenvalues[:, 0]])
    assert_close(pvalues.neg_log10_p(k, three, n), pvalues.neg_log10_p(k, eigenvalues, n))


@pytest.mark.parametrize("eigenvalues", [[0.8], [0.8, 0.3], [0.8, 0.3, 0.1]])
def test_order_scale_zeros_and_rounding_noise_change_nothing(eigenvalues):
    expected = reference.neg_log10_p(2.5, eigenvalues, 5)
    for extra in ([0.0] * 9, [1e-18, -1e-17, 2e-19, 1e-18, 3e-18]):
        for scale in (1e-300, 1.0, 5e307):
            listed = scale * np.array(extra + eigenvalues[::-1])
            assert_close(pvalues.neg_log10_p(2.5 * scale, listed, 5), expected)


@pytest.mark.parametrize("method", ["exact", "screen", "appell"])
@pytest.mark.parametrize("eigenvalues", [[0.3], [0.3, 0.1], [0.3, 0.1, 0.05]])
def test_the_ends_of_the_range(method, eigenvalues):
    found = pvalues.neg_log10_p([0, 0.3 * 70, 99, np.inf, np.nan], eigenvalues, 70, method=method)
    np.testing.assert_array_equal(found, [0, np.inf, np.inf, np.inf, np.nan])


@pytest.mark.parametrize("method", ["exact", "asymptotic", "screen", "appell"])
def test_nan_anywhere_gives_nan_and_spares_the_other_checks(method):
    nan = np.nan
    eigenvalues = [[1, 0.5, 0.1], [1, nan, 0.1], [1, 0.5, 0.1], [1, 0.5, 0.1], [0, 0, 0]]
    arguments = [nan, 1, 1, 1, 0], eigenvalues, [0, 50, nan, 50, 50], [3, 0, 0, nan, 0]
    found = pvalues.neg_log10_p(*arguments, method=method)
    np.testing.assert_array_equal(found, [nan, nan, nan, nan, 0])


def test_arguments_broadcast():
    k, n = np.array([1.0, 9.0])[:, None, None], np.array([40, 400, 4000])[:, None]
    eigenvalues = np.array([[0.5, 0, 0], [0.1, 0.6, 0], [0.3, 0.2, 0.9], [0.4, 0.2, 0.1]])
    found = pvalues.neg_log10_p(k, eigenvalues, n, 1)
    assert found.shape == (2, 3, 4)
    for i, j, m in np.ndindex(found.shape):
        assert found[i, j, m] == pvalues.neg_log10_p(k[i, 0, 0], eigenvalues[m], n[j, 0], 1)
    assert pvalues.neg_log10_p([], np.empty((0, 2)), 10).shape == (0,)
    assert isinstance(pvalues.neg_log10_p(1, 0.5, 10), float)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((-1, [1], 10), {}, "statistic cannot be negative"),
        (("high", [1], 10), {}, "statistic must be a number"),
        ((1, [1, -0.1], 10), {}, "eigenvalues cannot be negative"),
        ((1, [np.inf], 10), {}, "eigenvalues must be finite"),
        ((1, [], 10), {}, "at least one"),
        ((1, [1], 10.5), {}, "n_samples must be a whole number"),
        ((1, [1], 10, -1), {}, "n_covariates must be a whole number"),
        ((1, [1], 10, 9), {}, "need at least 11"),
        ((1, [3, 2, 1], 5, 2), {}, "need at least 6"),
        (([1, 2], np.ones((3, 2)), 10), {}, "do not broadcast"),
        ((1, [1], 10), {"method": "apell"}, "Did you mean 'appell'"),
        ((1, [1], 10), {"digits": 0}, "digits"),
        ((1, [1], 10), {"screen_above": 1e-40}, "screen_below < screen_above"),
    ],
)
def test_bad_input_is_named(arguments, options, message):
    with pytest.raises(InputError, match=message):
        pvalues.neg_log10_p(*arguments, **options)


@pytest.mark.parametrize("eigenvalues", [[1.0, 0.3], [1.0, 1e-6], [1.0, 0.3, 0.2]])
def test_asymptotic_is_the_limit_of_exact(eigenvalues):
    for k in (1e-5, 4.0, 3000.0):
        limit = pvalues.neg_log10_p(k, eigenvalues, 100, method="asymptotic")
        assert_close(limit, reference.asymptotic_neg_log10_p(k, eigenvalues))
    limit = pvalues.neg_log10_p(30, eigenvalues, 100, method="asymptotic")
    gaps = np.abs(pvalues.neg_log10_p(30, eigenvalues, [1e4, 1e6, 1e8]) - limit)
    np.testing.assert_allclose(gaps[:-1] / gaps[1:], 100, rtol=0.01)


def test_critical_values_bracket_their_level():
    _, pairs, n = hard_cases(2, 3000)
    alpha = 10 ** -(10 ** np.random.default_rng(2).uniform(-12, 2.4, n.size))
    target = -np.log10(alpha)
    for eigenvalues in (pairs, pairs[:, :1], np.column_stack([pairs, pairs[:, 1] / 3])[:200]):
        used = slice(len(eigenvalues))
        k = pvalues.critical_value(alpha[used], eigenvalues, n[used] + 2, 2)
        slack = 1e-9 * np.maximum(1, target[used])
        for sign in (-1, 1):
            found = pvalues.neg_log10_p(k * (1 + sign * 1e-12), eigenvalues, n[used] + 2, 2)
            assert np.all(sign * (found - target[used]) >= -slack)


def test_critical_value_of_one_eigenvalue_and_at_the_ends():
    expected = 0.4 * 500 * stats.beta.isf(5e-8, 0.5, (500 - 3 - 2) / 2)
    assert pvalues.critical_value(5e-8, [0.4], 500, 3) == pytest.approx(expected, rel=1e-10)
    found = pvalues.critical_value([1, 0, np.nan], [0.5, 0.2, 0.1], 100)
    np.testing.assert_array_equal(found, [0, 50, np.nan])
    with pytest.raises(InputError, match="alpha must be between 0 and 1"):
        pvalues.critical_value(5, [1], 100)


def test_importing_leaves_slow_libraries_alone():
    code = "import sys, gdcdist.pvalues; print({'mpmath', 'scipy.stats'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
