"""Check a scan's arguments."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from gdcdist._errors import InputError, preview
from gdcdist._typing import Floats

METHODS = ("exact", "asymptotic", "screen", "appell")
MISSING = ("mean", "drop")
_NAMED_MODELS = {"additive": 0.5, "recessive": 0.0, "dominant": 1.0, "genotypic": None}


def check_b(b: float | Sequence[float]) -> Floats:
    try:
        bs = np.atleast_1d(np.asarray(b, float))
    except (TypeError, ValueError):
        raise InputError(f"b must be a number or a list of numbers, not {b!r}.") from None
    if bs.ndim > 1 or bs.size == 0 or not ((bs >= 0) & (bs <= 4)).all():
        raise InputError(f"b must lie in [0, 4], as one number or a list; got {b!r}.")
    if len(set(bs.tolist())) < len(bs):
        raise InputError(f"b lists a value twice: {b!r}.")
    return bs


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {preview(choices, len(choices))}, not {value!r}.")


def check_range(name: str, value: Any, low: float, high: float) -> float:
    if not isinstance(value, Real) or not low <= float(value) <= high:
        raise InputError(f"{name} must be a number in [{low:g}, {high:g}], not {value!r}.")
    return float(value)


def method_options(
    method: str, digits: int, screen_above: float, screen_below: float
) -> dict[str, float]:
    """Return the options that this route to p takes."""
    from gdcdist import pvalues

    check_choice("method", method, METHODS)
    if method == "appell":
        pvalues.neg_log10_p(0, [1], 10, method=method, digits=digits)
        return {"digits": digits}
    if method == "screen":
        pvalues.screen(0, [1], 10, screen_above=screen_above, screen_below=screen_below)
        return {"screen_above": screen_above, "screen_below": screen_below}
    return {}


def parse_models(models: Sequence[Any]) -> dict[str, float | None]:
    """Return each model's label and heterozygous effect, which is None for the genotypic test."""
    parsed = {}
    for model in models:
        if isinstance(model, str) and model in _NAMED_MODELS:
            parsed[model] = _NAMED_MODELS[model]
        elif isinstance(model, Real) and np.isfinite(float(model)):
            parsed[f"h={float(model):.15g}"] = float(model)
        else:
            raise InputError(
                f"A model is {preview(_NAMED_MODELS, 4)} or a heterozygous effect h, not {model!r}."
            )
    return parsed
