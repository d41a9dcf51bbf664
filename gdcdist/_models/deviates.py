"""From two-sided p-values to normal deviates and back, without underflow: p = 2 Φ(-|z|).

Manual: docs/outputs.md, "One test for other programs".
"""

import math

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from gdcdist._typing import Floats

# Of one degree of freedom.
CHI_SQUARE_MEDIAN = 0.454936


def normal_deviate(neg_log10_p: Floats | float) -> Floats:
    return np.asarray(abs(ndtri_exp(-neg_log10_p * math.log(10) - math.log(2))))


def neg_log10_p_of(deviate: float) -> float:
    return float(-(log_ndtr(-abs(deviate)) + math.log(2)) / math.log(10))
