"""The tests that a result holds, as the registry of outputs declares them."""

import math
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import xarray as xr

from gdcdist._results.outputs import NEG_LOG10_P, OUTPUTS
from gdcdist._text import as_text

GDC, ADDITIVE, DOMINANCE = "gdc", "additive", "dominance"


class ScanTest(NamedTuple):
    """One p-value for each row and trait."""

    # What test= takes: "gdc", "combined", a model's label.
    name: str
    # NaN if the test has none.
    b: float
    # What its outputs' names start with, such as "model_".
    family: str
    # Where it lies along the dimensions of those outputs.
    place: dict[str, int]
    ranks_first: bool
    # Whether it is GDC at b = 4 beside the omnibus, where readers look for the additive test.
    is_called_additive: bool = False

    @property
    def label(self) -> str:
        if math.isnan(self.b):
            return self.name
        if self.is_called_additive:
            return ADDITIVE
        return f"b = {self.b:g}" if self.name == GDC else f"{self.name}, b = {self.b:g}"


def find_tests(
    results: xr.Dataset, prefix: str, b: tuple[float, ...], *, on_request: bool = False
) -> Iterator[ScanTest]:
    """Yield the tests in the order of reports."""
    has_omnibus = f"{prefix}omnibus_{NEG_LOG10_P}" in results.variables and any(
        0 < v < 4 for v in b
    )
    for output in sorted(OUTPUTS.values(), key=lambda output: not output.ranks_first):
        if not output.name.endswith(NEG_LOG10_P) or prefix + output.name not in results.variables:
            continue
        if output.on_request != on_request:
            continue
        family = output.name.removesuffix(NEG_LOG10_P)
        further = [dim for dim in output.dims if dim != "b"]
        labels = {dim: as_text(np.atleast_1d(results[dim].values)) for dim in further}
        sizes = [len(b if dim == "b" else labels[dim]) for dim in output.dims]
        for index in product(*map(range, sizes)):
            place = dict(zip(output.dims, index, strict=True))
            name = " ".join(labels[dim][place[dim]] for dim in further) or family[:-1] or GDC
            test_b = b[place["b"]] if "b" in place else math.nan
            is_additive = has_omnibus and test_b == 4
            if not (is_additive and output.ranks_first):  # There the omnibus only repeats GDC.
                yield ScanTest(name, test_b, family, place, output.ranks_first, is_additive)
