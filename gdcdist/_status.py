"""The codes in results. Their numbers are stored, so they never change."""

from enum import IntEnum


class Status(IntEnum):
    """Why a test has no p-value."""

    TESTED = 0
    MONOMORPHIC = 1
    ALL_MISSING = 2
    EXPLAINED_BY_COVARIATES = 3
    NO_VARIATION_AT_THIS_B = 4
    TOO_FEW_SAMPLES = 5
    CONSTANT_TRAIT = 6
    INVALID_CALLS = 7
    LOW_CALL_RATE = 8
    RARE_ALLELE = 9
    EMPTY_SET = 10
    SET_TOO_LARGE = 11
    HARDY_WEINBERG = 12
    LOW_INFO = 13
    FAILED_FILTER = 14
    MULTIALLELIC = 15
    OUTSIDE_MIXED_MODEL = 16


class Bound(IntEnum):
    """What a screened p-value is."""

    EXACT = 0  #: The p-value itself.
    LOWER = 1  #: The paper's ``p*``: the true p is at least as large.
    UPPER = 2  #: The paper's ``p**``: the true p is at most as large.
