"""The leave-one-chromosome-out predictions that step 1 of regenie writes.

The list file has a line "name path" for each phenotype. Each file that it names has the header
"FID_IID" followed by the samples, and then a row for each chromosome, numbered from 1.
"""

import io
import os
import re
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gdcdist._errors import GdcWarning, InputError, preview
from gdcdist._io.storage import Location, PathLike, StorageOptions
from gdcdist._phenotypes.cells import Column
from gdcdist._phenotypes.content import fetch, to_utf8
from gdcdist._phenotypes.samples import (
    first_repeat,
    no_common_id,
    positions,
    report_matches,
    sample_ids,
    text_variable,
    with_family,
)
from gdcdist._typing import Array, Floats

if TYPE_CHECKING:
    from xarray import Dataset

_VARIABLE = "regenie_loco_prediction"
# regenie counts all of these as its last chromosome.
_SEX_CHROMOSOMES = ("x", "xy", "y", "par1", "par2")


def add_loco_predictions(
    ds: "Dataset", source: PathLike, *, storage_options: StorageOptions = None
) -> "Dataset":
    """Add the leave-one-chromosome-out predictions from step 1 of regenie to a dataset.

    Parameters
    ----------
    ds
        A dataset with the variables ``sample_id`` and ``contig_id``.
    source
        The path or URL of regenie's ``_pred.list`` file. Each .loco or .loco.gz file is looked
        for where the list says, and then beside the list.
    storage_options
        Passed to fsspec for a URL.

    Returns
    -------
    xarray.Dataset
        A new dataset with ``regenie_loco_prediction`` on ``(contigs, samples, outcomes)`` and the
        phenotypes' names in the coordinate ``outcomes``. Samples are joined by ID and contigs by
        name (``chr1`` is 1, ``X`` is 23); those that a file lacks get NaN.

    Examples
    --------
    >>> import fsspec, xarray as xr
    >>> files = fsspec.filesystem("memory")
    >>> files.pipe_file("fit_pred.list", b"height fit_1.loco\\n")
    >>> files.pipe_file("fit_1.loco", b"FID_IID b_b a_a\\n1 0.5 -0.25\\n")
    >>> ds = xr.Dataset({"sample_id": ("samples", ["a", "b"]), "contig_id": ("contigs", ["chr1"])})
    >>> ds = add_loco_predictions(ds, "memory://fit_pred.list")
    >>> ds.regenie_loco_prediction.sel(outcomes="height").values.tolist()
    [[-0.25, 0.5]]
    """
    samples, contigs = sample_ids(ds), text_variable(ds, "contig_id").to_pylist()
    files = _read_list(os.fspath(source), storage_options)
    predictions = np.full((len(contigs), len(samples), len(files)), np.nan)
    for outcome, location in enumerate(files.values()):
        ids, rows = _read_loco(location)
        columns = _match_samples(ds, samples, ids, location.name)
        for contig, row in _match_contigs(contigs, rows, location.name):
            predictions[contig, :, outcome] = np.where(columns >= 0, row[columns], np.nan)
    if "outcomes" in ds.dims:
        ds = ds.drop_dims("outcomes")
    ds = ds.assign({_VARIABLE: (("contigs", "samples", "outcomes"), predictions)})
    return ds.assign_coords(outcomes=np.array(list(files), dtype=object))


def _read_list(source: str, storage_options: StorageOptions) -> dict[str, Location]:
    listing = Location(source, storage_options)
    text = to_utf8(fetch(listing), listing.name).decode()
    if text.startswith("FID_IID"):
        raise InputError(f"{listing.name} is a .loco file. Give the _pred.list file that names it.")
    files = {}
    for number, line in enumerate(text.splitlines(), 1):
        fields = line.strip().split(maxsplit=1)
        if len(fields) == 1 or (fields and fields[0] in files):
            raise InputError(
                f"{listing.name}, line {number}: expected a phenotype that is not yet listed and "
                "the path of its .loco file."
            )
        if fields:
            files[fields[0]] = _find_file(fields[1], source, listing, storage_options)
    if not files:
        raise InputError(f"{listing.name} is empty. Check that step 1 of regenie finished.")
    return files


def _find_file(path: str, source: str, listing: Location, options: StorageOptions) -> Location:
    folder = re.sub(r"[^/\\]*$", "", source.partition("?")[0] if "://" in source else source)
    beside = folder + re.split(r"[/\\]", path)[-1]
    places = [beside, f"{beside}.gz"]
    if "://" not in path and listing.is_local:
        # A relative path is tried from the list first: another run may be in the working folder.
        places = [path, *places] if os.path.isabs(path) else [folder + path, *places, path]
    for place in places:
        location = Location(place, options)
        if location.info() is not None:
            return location
    raise InputError(
        f"{listing.name} names the file {os.path.basename(beside)}, which is neither where the "
        "list says nor beside the list. Put it beside the list."
    )


def _read_loco(location: Location) -> tuple[Column, dict[str, Floats]]:
    lines = io.BytesIO(to_utf8(fetch(location), location.name))
    header = lines.readline().decode().split()
    if header[:1] != ["FID_IID"] or len(header) < 2:
        raise InputError(f"{location.name} is not a .loco file, which starts with FID_IID.")
    rows = {}
    for number, line in enumerate(lines, 2):
        if not (fields := line.decode().split()):
            continue
        where, chromosome = f"{location.name}, line {number}", _chromosome(fields[0])
        if len(fields) != len(header):
            raise InputError(
                f"{where}: {len(fields) - 1:,} predictions for {len(header) - 1:,} samples. The "
                "file is truncated or damaged; copy it again."
            )
        if chromosome in rows:
            raise InputError(f"{where}: a second row for chromosome {fields[0]}. Keep one.")
        cells = pa.array(fields[1:])
        try:
            numbers = pc.if_else(pc.equal(cells, "NA"), None, cells).cast(pa.float64())
        except pa.ArrowInvalid as error:
            raise InputError(f"{where}: a prediction is not a number or NA ({error}).") from None
        rows[chromosome] = numbers.to_numpy(zero_copy_only=False)
    return pa.array(header[1:]), rows


def _match_samples(ds: "Dataset", samples: Column, ids: Column, source: str) -> Array:
    if repeat := first_repeat(ids):
        raise InputError(f"The sample {ids[repeat[0]].as_py()!r} is a duplicate in {source}.")
    spellings = [samples, with_family(samples, samples), with_family("0", samples)]
    if "sample_family_id" in ds:
        spellings.insert(0, with_family(text_variable(ds, "sample_family_id"), samples))
    found = [positions(spelling, ids) for spelling in spellings]
    columns = max(found, key=lambda candidate: int((candidate >= 0).sum()))
    if (columns >= 0).sum() < min(len(samples), len(ids)) and (
        "sample_family_id" not in ds or (columns < 0).all()
    ):
        columns = _match_individuals(samples, ids, columns, source)
    if (columns < 0).all():
        raise no_common_id(samples, ids, source, "Run step 1 on the same samples.")
    report_matches(samples, ids, columns, source)
    return columns


def _match_individuals(samples: Column, ids: Column, columns: Array, source: str) -> Array:
    """Match the IDs that are left by their IID, where the dataset does not know the families."""
    columns, taken = columns.copy(), set(columns.tolist())
    left = {name: index for index, name in enumerate(samples.to_pylist()) if columns[index] < 0}
    for column, name in enumerate(ids.to_pylist()):
        half = name[: len(name) // 2]
        if column in taken or (name == f"{half}_{half}" and half not in left):
            continue
        # Either half can hold underscores, so each one may be the joint.
        endings = (name[joint.end() :] for joint in re.finditer("_", name))
        matches = [left[ending] for ending in endings if ending in left]
        if len(matches) > 1 or (matches and columns[matches[0]] >= 0):
            raise InputError(
                f"{name!r} in {source} cannot be told apart from another sample without its "
                "family. Give the dataset the variable sample_family_id, or IDs like FID_IID."
            )
        if matches:
            columns[matches[0]] = column
    return columns


def _match_contigs(
    contigs: list[str], rows: dict[str, Floats], source: str
) -> Iterator[tuple[int, Floats]]:
    # The last chromosome is 23 unless --nauto was given. A file cut short must not move it.
    last = str(max([23, *(int(name) for name in rows if name.isdecimal())]))
    names = [_chromosome(contig) for contig in contigs]
    names = [last if name in _SEX_CHROMOSOMES and name not in rows else name for name in names]
    absent = [contig for contig, name in zip(contigs, names, strict=True) if name not in rows]
    if len(absent) == len(contigs):
        raise InputError(
            f"{source} has rows for the chromosomes {preview(rows)}, and none for the dataset's "
            f"contigs {preview(contigs)}. Rename them in contig_id."
        )
    if absent:
        warnings.warn(
            f"{source} has no predictions for the contigs {preview(absent)}.",
            GdcWarning,
            stacklevel=3,
        )
    return ((index, rows[name]) for index, name in enumerate(names) if name in rows)


def _chromosome(name: str) -> str:
    name = name.lower().removeprefix("chr")
    return str(int(name)) if name.isdecimal() else name
