"""The values that options can take. The command line shows them, so nothing heavy is imported."""

from collections.abc import Sequence

from gdcdist._errors import InputError, preview

METHODS = ("exact", "asymptotic", "screen", "appell")
SCAN_METHODS = (*METHODS, "saddlepoint")
UNPHASED = ("cis", "trans")
TRAIT_TYPES = ("quantitative", "binary", "survival")
SOLVERS = ("auto", "exact", "iterative")
MISSING_CALLS = ("mean", "drop")
ABSENT_CHUNKS = ("warn", "error", "ignore")
MINUS_NINE = ("auto", "missing", "value")
DECIMAL_MARKS = (".", ",")
REF_ALLELES = ("first", "last")


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {preview(choices, len(choices))}, not {value!r}.")
