"""Wrap a scan's stages as a dataset, and merge that with the input."""

import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from gdcdist._errors import GdcWarning, preview
from gdcdist._pvalues.bounds import Bound
from gdcdist._scan.graph import extract
from gdcdist._status import Status, flag_attributes

# Each output's dimensions after traits, and its description.
_OUTPUTS = {
    "statistic": ("b", "GDC statistic k"),
    "p_value": ("b", "p-value of the GDC test"),
    "neg_log10_p": ("b", "-log10 of the p-value; finite where that underflows"),
    "bound": ("b", "whether the p-value is exact or a bound"),
    "status": ("b", "0 if tested, otherwise why the p-value is NaN"),
    "eigenvalue": ("b eigenvalues", "eigenvalues of the null distribution, largest first"),
    "n": ("", "samples in the test"),
    "alt_frequency": ("", "frequency of the ALT alleles among the called samples"),
    "n_hom_ref": ("", "samples with no ALT allele"),
    "n_het": ("", "samples with one ALT allele"),
    "n_hom_alt": ("", "samples with no REF allele"),
    "beta": ("", "additive effect per ALT allele"),
    "standard_error": ("", "standard error of the additive effect"),
    "genotypic_beta": ("", "half the difference between the homozygotes' means"),
    "dominance": ("", "the heterozygotes' mean minus the midpoint of the homozygotes' means"),
    "dominance_standard_error": ("", "standard error of the dominance deviation"),
    "heterozygous_effect": ("", "h: 0 recessive, 0.5 additive, 1 dominant"),
    "combined_p_value": ("", "one p-value over all b"),
    "combined_neg_log10_p": ("", "-log10 of the p-value over all b"),
    "best_b": ("", "the b with the smallest p-value; the largest of them in a tie"),
    "model_p_value": ("models", "p-value of the classical model's F test"),
    "model_neg_log10_p": ("models", "-log10 of the classical model's p-value"),
    "model_beta": ("models", "difference between the homozygotes under the model"),
    "model_standard_error": ("models", "standard error of that difference"),
}
_LABELLED = ("traits", "b", "models")
_FLAGS = {"status": flag_attributes(Status), "bound": flag_attributes(Bound)}


@dataclass
class Outputs:
    """Collects lazy variables on (rows, traits, ...)."""

    rows: str
    chunks: tuple[int, ...]
    traits: list[str]
    b: Any
    # The labels, or else the size, of further dimensions.
    further: Mapping[str, Any] = field(default_factory=dict)
    variables: dict[Hashable, xr.Variable] = field(default_factory=dict)

    @property
    def prefix(self) -> str:
        return f"{self.rows.removesuffix('s')}_gdc_"

    def add(self, stage: da.Array, names: str, dtype: Any = np.float64) -> None:
        axes = {"traits": self.traits, "b": self.b, **self.further}
        for name in names.split():
            own, description = _OUTPUTS[name]
            dims = ["traits", *own.split()]
            attrs = {"description": description, **_FLAGS.get(name, {})}
            if "b" in dims and np.ndim(self.b) == 0:
                dims.remove("b")
                attrs["b"] = float(self.b)
            shape = tuple(len(axes[dim]) for dim in dims)
            data = extract(stage, name, dtype, self.chunks, shape)
            self.variables[self.prefix + name] = xr.Variable((self.rows, *dims), data, attrs)

    def to_dataset(self, provenance: str) -> xr.Dataset:
        coords = {"traits": np.array(self.traits, object)}
        if np.ndim(self.b):
            coords["b"] = np.array(self.b, float)
        if self.further.get("models"):
            coords["models"] = np.array(self.further["models"], object)
        return xr.Dataset(self.variables, coords, {"gdc_provenance": provenance})


def merge_with_input(ds: xr.Dataset, results: xr.Dataset, prefix: str) -> xr.Dataset:
    """Merge as sgkit does: the results take precedence, with a warning."""
    # All of an earlier scan goes, or some of it would pass for this one's.
    replaced = [name for name in ds.data_vars if str(name).startswith(prefix)]
    replaced += [name for name in results.data_vars if name in ds and name not in replaced]
    if replaced:
        warnings.warn(
            f"The results replace these variables of the input: {preview(replaced)}.",
            GdcWarning,
            stacklevel=3,
        )
    ds = ds.drop_vars(replaced)
    in_use = {dim for variable in ds.data_vars.values() for dim in variable.dims}
    ds = ds.drop_vars([dim for dim in _LABELLED if dim in ds.coords and dim not in in_use])
    renames = {
        dim: f"input_{dim}"
        for dim in results.dims
        if dim in ds.data_vars or (dim in in_use and _differs(ds, results, dim))
    }
    if renames:
        warnings.warn(
            f"The results use {preview(renames)} as dimensions, so the input's are now called "
            f"{preview(renames.values())}. merge=False avoids this.",
            GdcWarning,
            stacklevel=3,
        )
    merged = results.merge(ds.rename(renames), compat="override", join="override")
    return merged.assign_attrs(ds.attrs | results.attrs)


def _differs(ds: xr.Dataset, results: xr.Dataset, dim: Hashable) -> bool:
    if dim in ds.coords and dim in results.coords:
        return bool(ds[dim].values.tolist() != results[dim].values.tolist())
    return ds.sizes[dim] != results.sizes[dim]
