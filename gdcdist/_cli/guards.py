"""Checks that commands make before they write anything."""

import os
import posixpath
from collections.abc import Iterable
from pathlib import Path, PurePosixPath

from gdcdist._errors import InputError
from gdcdist._storage.location import Location


def refuse_to_replace_inputs(output: Location, inputs: Iterable[Location]) -> None:
    """Refuse an output that is an input, lies in one or holds one, however the paths are spelt."""
    for source in inputs:
        is_inside, holds = _is_within(output, source), _is_within(source, output)
        if is_inside or holds:
            relation = "is" if is_inside and holds else "lies inside" if is_inside else "holds"
            raise InputError(
                f"The output {output.name} {relation} the input {source.name}. Inputs are never "
                "replaced, even with --overwrite. Choose another path."
            )


def _is_within(inner: Location, outer: Location) -> bool:
    if _is_on_disk(inner) != _is_on_disk(outer):
        return False
    if not _is_on_disk(inner):
        own, other = (PurePosixPath(posixpath.normpath(place.path)) for place in (inner, outer))
        return own.is_relative_to(other)
    # A link inside a store is part of it, wherever it leads. So is what a link leads into.
    path = Path(inner.path or "/")
    spellings = [path.parent.resolve() / path.name, Path(os.path.realpath(path))]
    if ".." not in path.parts:
        spellings.append(path)
    folders = {folder for own in spellings for folder in (own, *own.parents)}
    return any(_is_same_file(folder, outer.path) for folder in folders)


def _is_on_disk(location: Location) -> bool:
    innermost = location.name.rpartition("::")[2]
    return location.is_local or "://" not in innermost or innermost.startswith("file://")


def _is_same_file(one: Path, other: str) -> bool:
    """Hard links, and disks that ignore case, show only in the files' identities."""
    try:
        return one.samefile(os.path.realpath(other))
    except OSError:
        return False
