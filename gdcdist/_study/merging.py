"""The results of scans of the same variants, for different traits, as one dataset."""

import json
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from gdcdist._results.layout import PROVENANCE, provenance


def side_by_side(scans: Sequence[xr.Dataset], study: dict[str, Any]) -> xr.Dataset:
    """An output that some scans lack, such as the counts of cases, is NaN for their traits."""
    records, first = list(map(provenance, scans)), scans[0]
    if len(scans) == 1:
        return first.assign_attrs({PROVENANCE: json.dumps(records[0] | {"study": study})})
    variables = {}
    for name in dict.fromkeys(name for scan in scans for name in scan.data_vars):
        like = next(scan[name] for scan in scans if name in scan)
        parts = [
            scan[name].data
            if name in scan
            else da.full(
                (len(like), scan.sizes["traits"]), np.nan, chunks=(like.chunksizes["variants"], -1)
            )
            for scan in scans
        ]
        variables[name] = xr.Variable(like.dims, da.concatenate(parts, axis=1), like.attrs)
    settings = records[0]["settings"].items()
    record = {
        "version": records[0]["version"],
        "scan": "variants",
        "settings": {k: v for k, v in settings if all(r["settings"][k] == v for r in records)},
        "samples": {trait: n for r in records for trait, n in r["samples"].items()},
        "warnings": [
            warning | {"traits": warning["traits"] or r["settings"]["traits"]}
            for r in records
            for warning in r.pop("warnings", ())
        ],
        "scans": records,
        "study": study,
    }
    coords = {name: coord for name, coord in first.coords.items() if name != "traits"}
    traits = np.concatenate([scan["traits"].values for scan in scans])
    return xr.Dataset(variables, coords | {"traits": traits}, {PROVENANCE: json.dumps(record)})
