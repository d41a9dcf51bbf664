"""Why a test has no p-value. The numbers are stored in results, so they never change."""

from enum import IntEnum
from typing import Any


class Status(IntEnum):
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


def flag_attributes(flags: type[IntEnum]) -> dict[str, Any]:
    """Describe a coded variable as the CF conventions ask."""
    return {
        "flag_values": [int(flag) for flag in flags],
        "flag_meanings": " ".join(flag.name.lower() for flag in flags),
    }
