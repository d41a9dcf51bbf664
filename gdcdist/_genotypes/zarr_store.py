"""Open a Zarr store as sources, and record its checksums."""

import base64
import json
import logging
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gdcdist._digest import digest
from gdcdist._errors import InputError, warn
from gdcdist._genotypes.source import Contents, Source
from gdcdist._genotypes.zarr_source import ZarrSource
from gdcdist._storage import checksums
from gdcdist._storage.authorship import WRITER, is_written_by_gdcdist
from gdcdist._storage.chunks import Chunks
from gdcdist._storage.file_systems import version_of
from gdcdist._storage.location import Location, PathLike, StorageOptions
from gdcdist._storage.zarr_format import ArrayFormat, open_with_zarr
from gdcdist._storage.zarr_group import read_group, store_location
from gdcdist._typing import Array

logger = logging.getLogger("gdcdist")

# Whole numbers that code something. As floats with NaN they would mean nothing.
_CODES = (
    "call_genotype",
    "variant_contig",
    "variant_position",
    "window_",
    "sample_id",
    "contig_id",
)


def open_zarr(location: Location, absent_chunks: str | None) -> Contents:
    """By default an absent chunk is an error where it must have been lost, and else a warning."""
    attrs, formats = read_group(location)
    has_one_contig = "contig_id" in formats and formats["contig_id"].shape == (1,)

    def open_array(name: str) -> Source:
        form = formats[name]
        described = location.info(f"{name}/{form.metadata_key}") or {}
        sums = location.info(f"{name}/{checksums.FILE}", denied_means_absent=True)
        is_ours = is_written_by_gdcdist(form.document, form.attrs, attrs)
        policy = absent_chunks or ("error" if sums or is_ours else "warn")
        if name == "variant_contig" and has_one_contig:
            policy = "zero"
        versions = version_of(described), version_of(sums or {})
        if sums and not versions[1]:
            versions = "", checksums.checksum(location.read(f"{name}/{checksums.FILE}") or b"")
        identity = digest(location.identity, name, json.dumps(form.document), policy, *versions)
        common = name, form.dims, form.shape, form.chunks, form.dtype, _attrs(name, form), identity
        if not form.is_understood:
            return _ReadByZarr(location, *common)
        return ZarrSource(location, *common, form, policy, bool(sums))

    sources = location.overlapped(open_array, formats)
    return Contents(location, dict(zip(formats, sources, strict=True)), attrs)


def _attrs(name: str, form: ArrayFormat) -> Mapping[str, Any]:
    """Give xarray the value that stands for "missing", where it would be right to mask it."""
    attrs = {key: value for key, value in form.attrs.items() if value is not None and key != WRITER}
    missing = attrs.pop("_FillValue", None)
    if not form.is_version_3 and missing is None:
        # Format 2 has the fill value for both purposes, and 0 is merely zarr's default.
        is_packed = attrs.keys() & {"scale_factor", "add_offset"}
        missing = form.document["fill_value"]
        if (
            missing == 0
            and form.dtype.kind == "f"
            and form.dims[:1] == ("samples",)
            and not is_packed
        ):
            warn(
                f"{name} has the fill value 0, which xarray reads as missing and gdcdist as 0. If "
                f"it means missing, use ds[{name!r}] = ds[{name!r}].where(lambda v: v != 0)."
            )
        missing = missing if isinstance(missing, int | float) and (missing or is_packed) else None
    elif isinstance(missing, str) and form.dtype.kind == "f":
        (missing,) = struct.unpack("<d", base64.b64decode(missing))
    is_number = form.dtype.kind in "iuf" and attrs.get("dtype") != "bool"
    is_code = name.startswith(_CODES) and "probab" not in name
    if missing is not None and is_number and not is_code and not np.isnan(missing):
        attrs["_FillValue"] = form.dtype.type(missing)
    return attrs


@dataclass(frozen=True, eq=False)
class _ReadByZarr(Source):
    """An array with an extension that only zarr knows. Its absent chunks go unnoticed."""

    def read(self, indices: Sequence[Array]) -> Array:
        return np.asarray(
            open_with_zarr(self.location, self.name).oindex[tuple(indices)], self.dtype
        )


def add_checksums(
    store: PathLike, *, overwrite: bool = False, storage_options: StorageOptions = None
) -> None:
    """Record a checksum for each chunk of a Zarr store, so that scans notice later damage.

    `convert` does this by itself. Run it on a store that another tool wrote, while that is known to
    be whole: chunks that are absent now count as left out by the writer from then on. It reads the
    whole store, and adds one small file to each array, which other programs ignore.

    Parameters
    ----------
    store
        Path or fsspec URL of the store.
    overwrite
        Replace checksums that are there, as after an edit. Without it, those arrays are skipped.
    storage_options
        Passed to fsspec.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import gdcdist
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = gdcdist.simulate_cohort(20, 50).to_zarr(folder, zarr_format=2)
    ...     gdcdist.add_checksums(folder)
    ...     _ = pathlib.Path(folder, "call_genotype/0.0.0").write_bytes(b"other")
    ...     gdcdist.load_dataset(folder).call_genotype.compute()
    Traceback (most recent call last):
    gdcdist._errors.StorageError: ... does not have the checksum that was recorded...
    """
    location = store_location(store, storage_options)
    if location.is_archive:
        raise InputError(f"{location.name} is an archive. Add checksums before you pack it.")
    n_chunks = n_absent = n_skipped = 0
    for name, form in read_group(location)[1].items():
        if not form.is_understood or (location.info(f"{name}/{checksums.FILE}") and not overwrite):
            n_skipped += 1
            continue
        sums = checksums.take_checksums(chunks := Chunks(location, name, form))
        checksums.write_checksums(chunks, sums)
        n_chunks += len(sums)
        n_absent += list(sums.values()).count(None)
    logger.info(
        f"Recorded {n_chunks:,} chunks of {location.name}, {n_absent:,} of them as left out. "
        f"{n_skipped:,} arrays were skipped."
    )
