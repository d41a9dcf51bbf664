"""A study's options, as the flags of ``gdcdist scan``."""

import shlex
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gdcdist._scan.settings import as_tuple

# The attribute of a dataset in which the command line says how it was read.
INPUTS = "gdc_inputs"


def flag_of(option: str, value: Any) -> list[str]:
    """Nothing for what is off."""
    if option == "dominance":
        return [] if value else ["--no-dominance"]
    if value is None or value is False or (np.isscalar(value) and not value and option != "b"):
        return []
    flag = "-b" if option == "b" else "--" + option.replace("_", "-")
    if hasattr(value, "variant_id"):
        value = value["variant_id"].values
    return [flag] if value is True else [flag, ",".join(map(str, as_tuple(value)))]


def scan_command(inputs: Sequence[str], traits: Sequence[str], options: Mapping[str, Any]) -> str:
    flags = [word for option, value in options.items() for word in flag_of(option, value)]
    if not (
        options.get("pcs") or options.get("mixed_model")
    ):  # The scan refuses what it would ignore.
        pairs = zip(["", *inputs], inputs, strict=False)
        inputs = [
            word for pair in pairs for word in pair[1:] if {"--array", "--markers"}.isdisjoint(pair)
        ]
    return shlex.join(
        ["gdcdist", "scan", *inputs, "--traits", ",".join(traits), *flags, "--out", "results.zarr"]
    )
