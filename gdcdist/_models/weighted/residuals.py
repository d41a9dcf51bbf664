"""The shape of a quantity's residuals, in a form that a cohort can share.

It is a histogram of the standardised residuals r, with bins at the whole numbers of 10 asinh(r). So
a bin is a tenth of a standard deviation wide at the centre, and a tenth of r far out. As text it is
like ``-12:3|-11:8``, with each bin's number and count.

Manual: docs/meta-analysis.md, "The saddle point".
"""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from gdcdist._models.weighted.cumulants import tabulated
from gdcdist._typing import Floats

_BINS_PER_UNIT = 10
# Bins round an outlier, whose score must still be possible. So there is a tiny chance far beyond.
_BEYOND, _CHANCE_BEYOND = 3.0, 1e-20


def histogram_text(residuals: Floats) -> str:
    bins = np.rint(_BINS_PER_UNIT * np.arcsinh(residuals / residuals.std())).astype(int)
    return _text(zip(*np.unique(bins, return_counts=True), strict=True))


def added(texts: Iterable[str]) -> str:
    return _text(sorted(sum(map(_counts, texts), Counter()).items()))


def cumulant_tables(texts: Sequence[str]) -> Floats:
    """Return the tables of K one below the other, each for the mean 0 and the variance 1."""
    shapes = []
    for counts in map(_counts, texts):
        points = np.sinh(np.array(list(counts)) / _BINS_PER_UNIT)
        chances = np.array(list(counts.values())) / counts.total()
        points -= chances @ points
        points /= np.sqrt(chances @ points**2)
        ends = _BEYOND * np.array([points.min(), points.max()])
        shapes.append((np.r_[points, ends], np.r_[chances, [_CHANCE_BEYOND / counts.total()] * 2]))
    largest = max((abs(points).max() for points, _ in shapes), default=1)
    return np.vstack([tabulated(*shape, largest) for shape in shapes] or [np.zeros((0, 0))])


def _text(counts: Iterable[tuple[int, int]]) -> str:
    return "|".join(f"{number}:{count}" for number, count in counts)


def _counts(text: str) -> Counter[int]:
    pairs = (pair.split(":") for pair in text.split("|"))
    return Counter({int(number): int(count) for number, count in pairs})
