import numpy as np
import pytest
from scipy import stats

from gdcdist import InputError, pvalues
from gdcdist.theory._planning import power, sample_size


def genotype_frequencies(maf):
    return stats.binom.pmf([0, 1, 2], 2, maf)


def simulate_power(n, maf, h, beta, b, alpha, runs):
    """Draw each study's sufficient statistics: class counts, class sums, residual squares."""
    rng = np.random.default_rng(0)
    counts = rng.multinomial(n, genotype_frequencies(maf), runs)
    sums = rng.normal(counts * beta * np.array([0, h, 1]), np.sqrt(counts))
    sums -= counts * sums.sum(axis=1, keepdims=True) / n
    within = rng.chisquare(n - np.count_nonzero(counts, axis=1))
    squares = within + (sums**2 / np.maximum(counts, 1)).sum(axis=1)
    features = np.array([[0, 0], [1, 1], [2, 0]]) * np.sqrt([b / 2, (4 - b) / 2])
    centred = features - (counts @ features / n)[:, None]
    eigenvalues = np.linalg.eigvalsh(np.einsum("rc,rci,rcj->rij", counts / n, centred, centred))
    k = np.where(eigenvalues[:, 1] > 1e-12, ((sums @ features) ** 2).sum(axis=1) / squares, np.nan)
    return np.mean(pvalues.neg_log10_p(k, eigenvalues, n) > -np.log10(alpha))


def test_the_papers_powers():
    found = power(300, 0.5, 0, 1, [3, 4], 0.05, sigma=5)
    np.testing.assert_allclose(found, [0.239, 0.229], atol=0.002)


@pytest.mark.parametrize(
    "study",
    [
        (3000, 0.25, 1, 0.2, 2, 5e-8),
        (20_000, 0.01, 0, 20, 3, 5e-8),
        (500, 0.002, 0.5, 5, 3, 0.01),
        (800, 0.9, -0.5, 0.3, 1, 1e-3),
        (12, 0.4, 2, 1, 0, 0.05),
        (1_000_000, 0.3, 0.2, 0.02, 3, 5e-8),
    ],
)
def test_power_equals_simulation(study):
    runs = 100_000
    expected = simulate_power(*study, runs)
    assert 0.05 < expected < 0.95
    assert abs(power(*study) - expected) < 4 * np.sqrt(expected * (1 - expected) / runs)


def test_additive_power_equals_the_noncentral_f_summed_over_all_counts():
    n, maf, h, beta, alpha = 260, 0.45, 0.5, 0.9, 1e-6
    counts = np.array([(n - i - j, i, j) for i in range(1, n) for j in range(n - i + 1)])
    spread = counts @ [0, 1, 4] - (counts @ [0, 1, 2]) ** 2 / n
    rejects = stats.ncf.sf(stats.f.isf(alpha, 1, n - 2), 1, n - 2, spread * (beta / 2) ** 2)
    expected = stats.multinomial.pmf(counts, n, genotype_frequencies(maf)) @ rejects
    assert power(n, maf, h, beta, 4, alpha) == pytest.approx(expected, abs=1e-7)


def test_without_an_effect_power_is_the_level():
    found = power(2000, [[0.02], [0.4]], 0.5, 0, [0, 3], 5e-8)
    np.testing.assert_allclose(found, np.full((2, 2), 5e-8), rtol=1e-7)


def test_sample_size_is_the_first_that_reaches_the_power():
    wanted, study = np.array([0.5, 0.9]), (0.2, 0.1, 1.0, 2.5, 1e-4)
    n = sample_size(wanted, *study, sigma=2)
    assert np.all(power(n - 1, *study, sigma=2) < wanted)
    assert np.all(power(n, *study, sigma=2) >= wanted)


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (power, (3, 0.3, 0.5, 1), "n must be a whole number"),
        (power, (100, 0, 0.5, 1), "maf must be strictly between"),
        (power, (100, 0.3, np.nan, 1), "h must be finite"),
        (power, (100, 0.3, 0.5, 1, 5), "b must be"),
        (power, ([100, 200], [0.1, 0.2, 0.3], 0.5, 1), "do not broadcast"),
        (sample_size, (80, 0.3, 0.5, 1), "power must be strictly between"),
        (sample_size, (0.8, 0.5, 0.5, 0.1, 0), "can hardly see"),
    ],
)
def test_bad_input_is_named(function, arguments, message):
    with pytest.raises(InputError, match=message):
        function(*arguments)
