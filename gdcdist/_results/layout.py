"""One view of results, whether of variants or sets, with one or many traits and values of b."""

import json
import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from gdcdist._errors import InputError, suggest
from gdcdist._text import text_of
from gdcdist._typing import Array

GENOME_WIDE = 5e-8
PREFIXES = {"variants": "variant_gdc_", "windows": "window_gdc_"}
# The table columns that say what was tested, and the variables behind them.
SITES = {
    "variants": {
        "contig": "variant_contig",
        "position": "variant_position",
        "id": "variant_id",
        "ref": "variant_allele",
        "alt": "variant_allele",
    },
    "windows": {
        "contig": "window_contig",
        "name": "window_name",
        "start": "window_start",
        "stop": "window_stop",
        "first_position": "window_position_start",
        "last_position": "window_position_stop",
    },
}


@dataclass(frozen=True)
class Layout:
    """The axes of a result: its rows (variants or windows), traits and values of b."""

    rows: str
    traits: tuple[str, ...]
    b: tuple[float, ...]

    @classmethod
    def of(cls, results: xr.Dataset) -> "Layout":
        if not isinstance(results, xr.Dataset):
            raise InputError(
                "Expected the Dataset that gwas_gdc or load_results returns, "
                f"not a {type(results).__name__}."
            )
        is_sets = "variant_gdc_neg_log10_p" not in results and "window_gdc_neg_log10_p" in results
        rows = "windows" if is_sets else "variants"
        strength = results.variables.get(PREFIXES[rows] + "neg_log10_p")
        if strength is None:
            raise InputError(
                "The dataset has no variant_gdc_neg_log10_p. Run gwas_gdc on it first, and pass "
                "all that the scan returned."
            )
        if rows not in strength.dims:
            raise InputError(f"The results have no {rows} dimension. Select with a list: [index].")
        # After .sel(b=3) or .sel(traits="x") the coordinate is a scalar.
        b = results.variables["b"].values if "b" in results.coords else strength.attrs.get("b")
        if "traits" in results.coords:
            traits = np.atleast_1d(results.variables["traits"].values).tolist()
        else:
            traits = list(range(strength.sizes.get("traits", 1)))
        return cls(
            rows,
            tuple(map(text_of, traits)),
            tuple(np.atleast_1d(np.array(b, dtype=float)).tolist()),
        )

    @property
    def prefix(self) -> str:
        return PREFIXES[self.rows]

    @property
    def cells(self) -> list[tuple[str, float]]:
        """Every trait and b, in the order of the columns of ``matrix``."""
        return [(trait, b) for trait in self.traits for b in self.b]

    def has(self, results: xr.Dataset, output: str) -> bool:
        return self.prefix + output in results.variables

    def keep(self, results: xr.Dataset, outputs: list[str], *, sites: bool = True) -> xr.Dataset:
        """Drop what is not needed, so that it is not computed."""
        names = [self.prefix + output for output in outputs]
        if missing := [name for name in names if name not in results.variables]:
            raise InputError(
                f"The results lack {', '.join(missing)}. Pass all that the scan returned."
            )
        return results[names + (self.naming(results) if sites else [])]

    def naming(self, ds: xr.Dataset) -> list[str]:
        """Return which of the variables that say what was tested a dataset has."""
        wanted = dict.fromkeys([*SITES[self.rows].values(), "contig_id"])
        return [name for name in wanted if name in ds.variables]

    def cube(self, variable: xr.Variable, *further: Any) -> Array:
        """Return a view on (rows, traits, b, *further), repeated along axes that it lacks."""
        axes = (self.rows, "traits", "b", *further)
        values = variable.values.transpose(
            [variable.dims.index(a) for a in axes if a in variable.dims]
        )
        values = values[tuple(slice(None) if a in variable.dims else None for a in axes)]
        shape = (len(values), len(self.traits), len(self.b), *values.shape[3:])
        return np.broadcast_to(values, shape)

    def matrix(self, results: xr.Dataset, output: str) -> Array:
        """Return one output with a row per variant and a column per trait and b."""
        values = self.cube(results.variables[self.prefix + output])
        return values.reshape(len(values), len(self.traits) * len(self.b))


def choose(results: xr.Dataset, trait: str | None, b: float | None) -> tuple[xr.Dataset, Layout]:
    """Narrow results to a trait and a b; None keeps them all."""
    layout = Layout.of(results)
    chosen = {}
    if trait is not None:
        if trait not in layout.traits:
            raise InputError(
                f"The results have no trait {trait!r}. {suggest(trait, layout.traits)}"
            )
        chosen["traits"] = layout.traits.index(trait)
    if b is not None:
        matches = [isinstance(b, Real) and math.isclose(b, value) for value in layout.b]
        if not any(matches):
            raise InputError(f"b must be one of the scan's values ({_listed(layout)}), not {b!r}.")
        chosen["b"] = matches.index(True)
    slices = {dim: slice(at, at + 1) for dim, at in chosen.items()}
    results = results.isel(slices, missing_dims="ignore")
    return results, Layout.of(results)


def require_one_trait(layout: Layout) -> None:
    if len(layout.traits) > 1:
        raise InputError(
            f"The results hold {len(layout.traits):,} traits. Choose one with trait= (--trait). "
            + suggest("", layout.traits)
        )


def require_one_b(layout: Layout) -> None:
    if len(layout.b) > 1:
        raise InputError(f"The results hold b = {_listed(layout)}. Choose one with b= (-b).")


def require_variants(layout: Layout, function: str) -> None:
    if layout.rows != "variants":
        raise InputError(f"{function} needs the results of single variants, not those of sets.")


def neg_log10_threshold(threshold: Any) -> float:
    if not isinstance(threshold, Real) or not 0 < float(threshold) <= 1:
        raise InputError(f"A threshold must be a p-value, such as 5e-8, not {threshold!r}.")
    return -math.log10(threshold)


def provenance(results: xr.Dataset) -> dict[str, Any]:
    return dict(json.loads(results.attrs.get("gdc_provenance", "{}")))


def _listed(layout: Layout) -> str:
    return ", ".join(f"{value:g}" for value in layout.b)
