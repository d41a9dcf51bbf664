"""Slow p-values in mpmath, from the definitions. Nothing here comes from the product."""

import itertools
from collections import Counter

import mpmath
import numpy as np
from scipy.optimize import brentq

mp = mpmath.MPContext()
mp.dps = 40
NODES = [(mp.mpf(x), mp.mpf(w)) for x, w in np.transpose(np.polynomial.legendre.leggauss(12))]


def neg_log10_p(k, eigenvalues, n, q=0):
    """-log10 P(sum (l_j - t) X_j - t Y >= 0), with t = k/n and Y ~ chi2(n - q - 1 - m)."""
    values = _positive(eigenvalues)
    t, dimension = mp.mpf(float(k)) / int(n), int(n) - int(q) - 1
    if t == 0:
        return 0.0
    if not values or t >= values[0]:
        return np.inf
    if len(values) <= 2:
        return float(-mp.log10(_pair_p(t, *[*values, 0][:2], dimension - 2)))
    terms = Counter(value - t for value in values)
    terms[-t] += dimension - len(values)
    return float(-mp.log10(_chi_square_sum_p(terms, 0)))


def asymptotic_neg_log10_p(k, eigenvalues):
    """-log10 P(sum l_j X_j >= k)."""
    return float(-mp.log10(_chi_square_sum_p(Counter(_positive(eigenvalues)), mp.mpf(float(k)))))


def combined_neg_log10_p(covariance, bs, smallest, n, q=0):
    """-log10 of the chance that any of the tests `bs` reaches the -log10 p `smallest`."""
    (k11, k12), (_, k22) = [[mp.mpf(float(v)) for v in row] for row in covariance]
    nu = int(n) - int(q) - 3
    l11 = mp.sqrt(k11)
    l21 = k12 / l11 if k11 else mp.zero
    l22 = mp.sqrt(max(0, k22 - l21**2))
    # Each l_b(a) / t_b is a wave: mean + x cos 2a + y sin 2a.
    waves = []
    for b in {mp.mpf(float(b)) for b in bs}:
        m11, m22 = b / 2 * k11 + (4 - b) / 2 * l21**2, (4 - b) / 2 * l22**2
        mean, x, y = (m11 + m22) / 2, (m11 - m22) / 2, (4 - b) / 2 * l21 * l22
        if mean > 0:
            t = _threshold(smallest, mean + mp.hypot(x, y), max(0, mean - mp.hypot(x, y)), nu)
            waves.append((mean / t, x / t, y / t))

    def integrand(a):
        cosine, sine = mp.cos_sin(2 * a)
        return _survival(1, max(mean + x * cosine + y * sine for mean, x, y in waves), nu)

    breaks = {mp.zero, +mp.pi}
    for wave, other in itertools.combinations([*waves, (1, 0, 0)], 2):
        breaks.update(_zeros(*(u - v for u, v in zip(wave, other, strict=True))))
    for _, x, y in waves:
        breaks.update((mp.atan2(y, x) + turn * mp.pi) / 2 % mp.pi for turn in (0, 1))
    return float(-mp.log10(_integrate(integrand, sorted(breaks)) / mp.pi))


def _positive(eigenvalues):
    return sorted((mp.mpf(float(v)) for v in np.ravel(eigenvalues) if v > 0), reverse=True)


def _zeros(mean, x, y):
    size = mp.hypot(x, y)
    if abs(mean) >= size:
        return []
    return [(mp.atan2(y, x) + sign * mp.acos(-mean / size)) / 2 % mp.pi for sign in (1, -1)]


def _survival(t, length, nu):
    return (1 - t / length) ** (mp.mpf(nu) / 2) if length > t else mp.zero


def _pair_p(t, first, second, nu):
    if nu < 0:
        return mp.one
    end = mp.pi / 2 if second >= t else mp.asin(mp.sqrt((first - t) / (first - second)))

    def integrand(a):
        return _survival(t, second + (first - second) * mp.cos(a) ** 2, nu)

    # Lead up to the shoulder, where the sum of both terms comes down to t or to l2.
    shoulder = max(mp.sqrt(max(t, second) / first), 1e-15)
    steps = [end * (1 - mp.mpf(8) ** -j) for j in range(1, 18) if 8.0**-j > shoulder]
    return _integrate(integrand, [mp.zero, *steps, end]) * 2 / mp.pi


def _threshold(target, first, second, nu):
    def t(x):
        return first / (1 + mp.exp(-x))

    def miss(x):
        return float(-mp.log10(_pair_p(t(x), first, second, nu)) - float(target))

    guess = float(mp.log(mp.expm1(2 * mp.ln10 * float(target) / (nu + 1))))
    low, high = guess - 1, guess + 0.2
    while miss(low) > 0:
        low -= 3
    while miss(high) < 0:
        high += 3
    return t(brentq(miss, low, high, xtol=1e-14))


def _integrate(f, breaks):
    """Bisect the worst panel until all agree with their halves. Peaks must lie at breaks."""

    def rule(low, high):
        half = (high - low) / 2
        return half * mp.fsum(w * f(low + half * (1 + x)) for x, w in NODES)

    def panel(low, high, whole):
        middle = (low + high) / 2
        left, right = rule(low, middle), rule(middle, high)
        error = abs(left + right - whole)
        # A peak or a shoulder at an end can hide between the end and the first node.
        inset = (high - low) / 200
        for end, inside in ((low, low + inset), (high, high - inset)):
            outer, inner = abs(f(end)), abs(f(inside))
            if max(outer, inner) > 2 * min(outer, inner):
                error += inset * max(outer, inner)
        return error, low, middle, high, left, right

    panels = [panel(low, high, rule(low, high)) for low, high in itertools.pairwise(breaks)]
    while True:
        total = mp.fsum(left + right for *_, left, right in panels)
        panels.sort()
        if panels[-1][0] <= 1e-13 * abs(total):
            return total
        _, low, middle, high, left, right = panels.pop()
        panels += [panel(low, middle, left), panel(middle, high, right)]


def _chi_square_sum_p(terms, k):
    """P(sum of c * chi2(terms[c]) >= k), by inversion along a ray from the saddle point."""

    def log_f(s):
        return -k * s - mp.log(s) - mp.fsum(d * mp.log(1 - 2 * c * s) for c, d in terms.items()) / 2

    edge = 1 / (2 * max(terms))
    low, high = mp.zero, edge
    for _ in range(60):
        s = (low + high) / 2
        rising = mp.fsum(d * c / (1 - 2 * c * s) for c, d in terms.items()) > k + 1 / s
        low, high = (low, s) if rising else (s, high)
    width = (s**-2 + 2 * mp.fsum(d * (c / (1 - 2 * c * s)) ** 2 for c, d in terms.items())) ** -0.5
    top = log_f(s)
    for degrees in (60, 120, 90):
        ray = width * mp.expjpi(mp.mpf(degrees) / 180)
        breaks, size = [mp.zero, mp.one], 1
        while 1e-16 < size < 1e3:
            breaks.append(2 * breaks[-1])
            size = breaks[-1] * mp.exp(mp.re(log_f(s + ray * breaks[-1]) - top))
        if size < 1:
            area = _integrate(lambda r, ray=ray: ray * mp.exp(log_f(s + ray * r) - top), breaks)
            return mp.exp(top) * mp.im(area) / mp.pi
    raise ArithmeticError("the integrand grows along every ray")
