"""The tail probability for any number of eigenvalues, by inverting the generating function.

p = P(sum c_j X_j >= drift), with X_j ~ chi2(2 h_j) and the largest c_j equal to 1, is the integral
of M(s) / (2 pi i s) up a contour that crosses the real axis in (0, 1), where
M(s) = exp(-drift s / 2) prod (1 - c_j s)^(-h_j). Through the saddle point nothing cancels, so the
error is relative to p.
"""

import math

import numpy as np

from gdcdist._jit import kernel
from gdcdist._pvalues.fma import fma
from gdcdist._pvalues.pair import LN10
from gdcdist._typing import Array, Floats

TOLERANCE = 1e-10
# The integrand is 1 at the saddle. A contour on which it climbs above this bends the wrong way.
HIGHEST = 30.0


@kernel()
def _saddle(c: Floats, h: Floats, drift: float) -> float:
    """Return 1 - s at the saddle, which unlike s keeps its digits far in the tail."""
    low, high = -200.0, 0.0
    for _ in range(32):
        middle = 0.5 * (low + high)
        rest = math.exp(middle)
        slope = -0.5 * drift - 1.0 / (1.0 - rest)
        for j in range(c.size):
            slope += h[j] * c[j] / (1.0 - c[j] + c[j] * rest)
        if slope > 0.0:
            low = middle
        else:
            high = middle
    return math.exp(low)


@kernel()
def _node(x: float, bend: float, rates: Floats, h: Floats, pull: float) -> tuple[float, float]:
    """Return the integrand and its modulus at the point bend (cosh x - 1) + i sinh x."""
    up, cosh = math.sinh(x), math.cosh(x)
    right = bend * (cosh - 1.0)
    log_size, phase = -pull * right, -pull * up
    for j in range(rates.size):
        real, imaginary = rates[j] * right, rates[j] * up
        log_size -= 0.5 * h[j] * math.log1p(real * (real - 2.0) + imaginary * imaginary)
        phase += h[j] * math.atan2(imaginary, 1.0 - real)
    size = math.exp(log_size)
    return size * (cosh * math.cos(phase) + bend * up * math.sin(phase)), size * cosh


@kernel()
def _along_hyperbola(bend: float, rates: Floats, h: Floats, pull: float) -> float:
    """Halve the trapezoid rule's step until it settles; NaN if this contour does not serve."""
    step, total, count = 0.25, 0.5, 0
    size = 1.0
    # From a negligible point the contour can go straight up, where every factor only shrinks.
    while size > 1e-15:
        count += 1
        value, size = _node(count * step, bend, rates, h, pull)
        if not size < HIGHEST or count > 800:
            return math.nan
        total += value
    for _ in range(7):
        added = 0.0
        for i in range(count):
            added += _node((i + 0.5) * step, bend, rates, h, pull)[0]
        settled = abs(added - total) < 2.0 * TOLERANCE * total
        step, total, count = 0.5 * step, total + added, 2 * count
        if settled:
            return step * total
    return math.nan


@kernel()
def _invert(c: Floats, h: Floats, drift: float) -> float:
    """Return -ln p."""
    rest = _saddle(c, h, drift)
    s = 1.0 - rest
    # The last factor is 1/s itself.
    rates, powers = np.empty(c.size + 1), np.empty(c.size + 1)
    rates[-1], powers[-1] = -1.0 / s, 1.0
    log_height, curvature = -0.5 * drift * s - math.log(s), 1.0 / (s * s)
    for j in range(c.size):
        factor = 1.0 - c[j] + c[j] * rest if c[j] > 0.5 else 1.0 - c[j] * s
        log_height -= h[j] * (math.log(factor) if c[j] > 0.5 else math.log1p(-c[j] * s))
        rates[j], powers[j] = c[j] / factor, h[j]
        curvature += h[j] * rates[j] * rates[j]
    width = 1.0 / math.sqrt(curvature)
    for j in range(rates.size):
        rates[j] *= width
    # Bending right damps the oscillation from many small negative terms, the usual case, and
    # bending left that from many small positive ones.
    for bend in (0.5, -0.5, 0.0):
        area = _along_hyperbola(bend, rates, powers, 0.5 * drift * width)
        if area > 0.0:
            return max(0.0, -log_height - math.log(area * width / math.pi))
    return math.nan


@kernel()
def tail(k: float, eigenvalues: Floats, n: float, dimension: float) -> float:
    """Return -ln p for positive eigenvalues, largest first. Infinite n gives the limit."""
    count, first = eigenvalues.size, eigenvalues[0]
    c, h = np.empty(count + 1), np.empty(count + 1)
    for j in range(count):
        c[j], h[j] = eigenvalues[j] / first, 0.5
    c[count], h[count], drift = 0.0, 0.0, k / first
    if n < math.inf:
        factor = 2.0**600 if first < 1e-100 else 2.0**-600 if first > 1e100 else 1.0
        k, first, drift = k * factor, first * factor, 0.0
        if k >= n * first:
            return math.inf
        gap = fma(n, first, -k)
        for j in range(count):
            c[j] = fma(n, eigenvalues[j] * factor, -k) / gap
        c[count], h[count] = -k / gap, 0.5 * (dimension - count)
    elif drift > 1e20:  # What the integral adds is lost in rounding.
        return 0.5 * drift
    return _invert(c, h, drift) if k > 0.0 else 0.0


@kernel()
def fill(
    k: Floats, spectra: Floats, rank: Array, n: Floats, dimension: Floats, out: Floats
) -> None:
    """Fill `out` with -log10 p."""
    for i in range(k.size):
        out[i] = tail(k[i], spectra[i, : rank[i]], n[i], dimension[i]) / LN10
