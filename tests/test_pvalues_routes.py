"""The paper's bounds, screening and closed form."""

import mpmath
import numpy as np
import pytest
from scipy import stats

from gdcdist import GdcWarning, InputError, pvalues
from gdcdist.pvalues import Bound
from gdcdist.pvalues import _evaluate as evaluate
from tests import reference_pvalues as reference
from tests.test_pvalues import assert_close, hard_cases


def test_the_bounds_hold():
    cases = hard_cases(3, 20_000)
    exact = pvalues.neg_log10_p(*cases)
    at_least, at_most = pvalues.bounds(*cases)
    slack = 1e-11 * np.maximum(1, exact)
    assert np.all((at_least >= 0) & (at_least <= exact + slack) & (exact <= at_most + slack))


def printed_upper(k, first, second, n):
    return 5 * stats.f.sf(k * (n - 2) / ((first + second) * n - 2 * k), 1, n - 2)


@pytest.mark.parametrize(("k", "second", "n"), [(12, 0.3, 200), (9, 0.79, 14), (30, 0.1, 90)])
def test_the_bounds_are_the_printed_ones(k, second, n):
    first, t = 0.8, k / n
    one_degree = stats.f.sf(k * (n - 3) / (first * n - k), 1, n - 3)
    if second > t:
        mixture = 10 ** -reference.asymptotic_neg_log10_p(t * (n - 3), [first - t, second - t])
        two_degrees = stats.f.sf(t * (n - 3) / np.sqrt((first - t) * (second - t)), 2, n - 3)
        lower, upper = max(mixture, one_degree, two_degrees), printed_upper(k, first, second, n)
    else:
        lower, upper = stats.f.sf(k * (n - 2) / (first * n - k), 1, n - 2), one_degree
    found = pvalues.bounds(k, [first, second], n)
    assert_close(found.neg_log10_p_at_most, -np.log10(lower))
    assert_close(found.neg_log10_p_at_least, -np.log10(min(upper, 1)))


def test_the_printed_upper_bound_is_replaced_where_it_fails():
    exact = reference.neg_log10_p(9.99, [1, 1], 10)
    assert printed_upper(9.99, 1, 1, 10) < 0.8 * 10**-exact
    assert_close(pvalues.bounds(9.99, [1, 1], 10).neg_log10_p_at_least, exact)


def test_bounds_refuse_three_eigenvalues():
    with pytest.raises(InputError, match="at most two"):
        pvalues.bounds(1, [3, 2, 1], 100)


@pytest.mark.parametrize("window", [{}, {"screen_above": 0.1, "screen_below": 1e-6}])
def test_screening_follows_the_papers_rule(window):
    cases = np.geomspace(0.01, 900, 300), [0.8, 0.2], 3000, 2
    at_least, at_most = pvalues.bounds(*cases)
    above = at_most <= -np.log10(window.get("screen_above", 1e-3))
    below = at_least >= -np.log10(window.get("screen_below", 1e-32))
    found, bound = pvalues.screen(*cases, **window)
    assert bound.dtype == np.int8
    assert set(bound) == set(Bound)
    np.testing.assert_array_equal(bound, np.select([above, below], [1, 2], 0))
    expected = np.select([above, below], [at_most, at_least], pvalues.neg_log10_p(*cases))
    np.testing.assert_array_equal(found, expected)
    np.testing.assert_array_equal(found, pvalues.neg_log10_p(*cases, method="screen", **window))


@pytest.mark.parametrize("eigenvalues", [[0.8, 0], [0.8, 0.2, 0.1]])
def test_screening_is_exact_unless_there_are_two_eigenvalues(eigenvalues):
    cases = [0.1, 20, 900], eigenvalues, 3000
    found, bound = pvalues.screen(*cases)
    np.testing.assert_array_equal(found, pvalues.neg_log10_p(*cases))
    assert np.all(bound == Bound.EXACT)


@pytest.mark.filterwarnings("error")
def test_appell_equals_the_integral_without_using_its_value(monkeypatch):
    rng = np.random.default_rng(4)
    n = np.floor(10 ** rng.uniform(0.8, 6, 30))
    eigenvalues = np.column_stack([np.ones(30), rng.uniform(0.05, 1, 30)])
    k = np.minimum(10 ** rng.uniform(-3, 2.3, 30), 0.8 * n * eigenvalues[:, 1])
    exact = pvalues.neg_log10_p(k, eigenvalues, n, 2)
    monkeypatch.setattr(evaluate, "exact", lambda cases: exact + 1)
    assert_close(pvalues.neg_log10_p(k, eigenvalues, n, 2, method="appell", digits=30), exact)


@pytest.mark.filterwarnings("error")
def test_appell_equals_the_printed_formula():
    k, n, first, second = 8.0, 60, 0.7, 0.3
    with mpmath.workdps(30):
        t, nu = mpmath.mpf(k) / n, mpmath.mpf(n - 3)
        a1, a2, x = 2 * (first - t), 2 * (second - t), t * nu
        y = x / (x + nu * a2 / 2)
        series = mpmath.appellf1(nu / 2 + 1, 0.5, 1, 2, (1 - a2 / a1) * y, y)
        cdf = (nu * a2 / (2 * x + nu * a2)) ** (nu / 2 + 1) * x / mpmath.sqrt(a1 * a2) * series
        expected = float(-mpmath.log10(1 - cdf))
    found = pvalues.neg_log10_p(k, [first, second], n, method="appell")
    assert found == pytest.approx(expected, rel=1e-15)


@pytest.mark.parametrize(
    ("k", "eigenvalues"),
    [(30, [1, 0]), (30, [1, 1e-6]), (30, [1, 3.000001e-5]), (30, [3, 2, 1]), (1e5, [1, 0.9])],
)
def test_outside_its_domain_appell_warns_and_gives_the_exact_value(k, eigenvalues):
    with pytest.warns(GdcWarning, match="not checked by a second route"):
        found = pvalues.neg_log10_p(k, eigenvalues, 10**6, method="appell")
    assert found == pvalues.neg_log10_p(k, eigenvalues, 10**6)
