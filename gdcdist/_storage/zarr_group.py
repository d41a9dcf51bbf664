"""Find a Zarr store, and read the metadata of its group and arrays."""

import json
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from gdcdist._errors import InputError, StorageError
from gdcdist._storage.failures import DeniedError
from gdcdist._storage.location import Location, StorageOptions
from gdcdist._storage.zarr_format import DIMENSIONS, ArrayFormat, library_is_version_2

_TOP = (".zgroup", ".zattrs", ".zmetadata", "zarr.json")
# What is looked for in a store that has neither a listing nor consolidated metadata.
_USUAL_ARRAYS = (
    *("call_genotype", "call_genotype_mask", "call_DS", "call_GP", "call_HDS", "call_dosage"),
    *("call_genotype_probability", "contig_id", "filter_id", "sample_id", "variant_allele"),
    *("variant_contig", "variant_filter", "variant_id", "variant_position"),
)


def as_list(store: Any) -> list[Any]:
    """Mappers and zarr's groups can be iterated over, and are one store all the same."""
    is_one = isinstance(store, str | os.PathLike | Mapping) or hasattr(store, "store")
    return list(store) if isinstance(store, Iterable) and not is_one else [store]


def store_location(store: Any, options: StorageOptions) -> Location:
    """A .zip file may hold the store itself, or one folder that is the store."""
    url = os.fspath(store) if isinstance(store, str | os.PathLike) else ""
    if "::" in url or not url.lower().endswith(".zip") or os.path.isdir(url):
        return Location(store, options)
    protocol, is_remote, _ = url.partition("://")
    options = {protocol: dict(options)} if is_remote and options else options
    archive = Location(f"zip://::{url}", options)
    names = [name for name in archive.children() if name != "__MACOSX"]
    return Location(f"zip://{names[0]}::{url}", options) if len(names) == 1 else archive


def read_group(location: Location) -> tuple[dict[str, Any], dict[str, ArrayFormat]]:
    """Return a group's attributes, and those of its arrays that have named dimensions."""
    top = _documents(location, _TOP)
    if not top:
        there = "is not a Zarr store" if location.info() else "does not exist"
        raise InputError(
            f"{location.name} {there}. Name a PLINK or BGEN file with its suffix; "
            "`gdcdist convert` makes a store of a VCF."
        )
    if "zarr.json" in top:
        attrs, arrays = (
            top["zarr.json"].get("attributes", {}),
            _version_3(location, top["zarr.json"]),
        )
    else:
        attrs, arrays = top.get(".zattrs", {}), _version_2(location, top.get(".zmetadata", {}))
    if not arrays:
        raise InputError(
            f"{location.name} has no arrays with named dimensions, or they cannot be listed and "
            "its metadata is not consolidated."
        )
    return attrs, arrays


def _version_2(location: Location, consolidated: Mapping[str, Any]) -> dict[str, ArrayFormat]:
    documents = consolidated.get("metadata", {})
    # Consolidated metadata saves requests, but can be out of date. On disk, reading is free.
    if location.is_local or not documents:
        keys = [f"{name}/{kind}" for name in _names(location) for kind in (".zarray", ".zattrs")]
        listed, documents = documents, _documents(location, keys)
        if lost := [key for key in keys if key in listed and key not in documents]:
            raise StorageError(f"{location.name} has lost {lost[0]}. Copy or write it again.")
    arrays = {}
    for key, document in documents.items():
        name, _, kind = key.partition("/")
        attrs = dict(documents.get(f"{name}/.zattrs", {}))
        if kind == ".zarray" and DIMENSIONS in attrs:
            dims = tuple(attrs.pop(DIMENSIONS))
            arrays[name] = ArrayFormat(document, attrs, dims)
    return arrays


def _version_3(location: Location, group: Mapping[str, Any]) -> dict[str, ArrayFormat]:
    if library_is_version_2():
        raise InputError(
            f"{location.name} is in Zarr format 3, which the installed zarr 2 "
            "cannot read. Use an environment with zarr 3 (sgkit 0.10 does not allow it), or "
            "write the store in format 2."
        )
    documents = (group.get("consolidated_metadata") or {}).get("metadata")
    if location.is_local or not documents:
        found = _documents(location, [f"{name}/zarr.json" for name in _names(location)])
        documents = {key.partition("/")[0]: document for key, document in found.items()}
    arrays = {}
    for name, document in documents.items():
        attrs = dict(document.get("attributes", {}))
        dims = attrs.pop(DIMENSIONS, document.get("dimension_names") or ())
        if (
            document["node_type"] == "array"
            and len(dims) == len(document["shape"])
            and "/" not in name
        ):
            arrays[name] = ArrayFormat(document, attrs, tuple(dims))
    return arrays


def _names(location: Location) -> Sequence[str]:
    try:
        names = [n for n in location.children() if not n.startswith(".") and n != "zarr.json"]
    except DeniedError:
        names = []
    if "wip" in names:
        raise InputError(f"{location.name} is an unfinished conversion. Convert it again.")
    return names or _USUAL_ARRAYS


def _documents(location: Location, keys: Sequence[str]) -> dict[str, Any]:
    """Read those that exist. A refusal stands for "absent", unless nothing at all is readable."""

    def read(key: str) -> bytes | DeniedError | None:
        try:
            return location.read(key)
        except DeniedError as error:
            return error

    found = dict(zip(keys, location.overlapped(read, keys), strict=True))
    refusals = [data for data in found.values() if isinstance(data, DeniedError)]
    documents = {}
    for key, data in found.items():
        if isinstance(data, bytes):
            try:
                documents[key] = json.loads(data)
            except ValueError as error:
                raise StorageError(f"{location.name}/{key} is damaged: {error}") from None
    if refusals and (location.is_local or not documents):
        raise refusals[0]
    return documents
