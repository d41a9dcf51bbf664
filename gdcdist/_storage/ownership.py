"""Whether a folder holds nothing but a store that gdcdist wrote. Nothing else is ever replaced."""

import json
import re
from collections.abc import Callable

from gdcdist._errors import InputError, preview
from gdcdist._storage.location import Location
from gdcdist._storage.zarr_writer import is_written_here

_BOOKKEEPING = re.compile(r"\.(zattrs|zgroup|zmetadata|zarray|gdc-.*|DS_Store|.*\.partial)")
_CHUNK = re.compile(r"\d+(\.\d+)*")


def refuse_to_replace_others(location: Location, is_own_array: Callable[[str], bool]) -> None:
    strangers = [key for key in location.files() if not _is_own(location, key, is_own_array)]
    if strangers:
        names = dict.fromkeys(
            key if is_own_array(key.partition("/")[0]) else key.partition("/")[0]
            for key in strangers
        )
        raise InputError(
            f"{location.name} holds {preview(names)}, which gdcdist did not write there, so it is "
            "never replaced. Choose another path, or delete it yourself."
        )


def _is_own(location: Location, key: str, is_own_array: Callable[[str], bool]) -> bool:
    *folders, name = key.split("/")
    if not folders:
        return bool(_BOOKKEEPING.fullmatch(name))
    if len(folders) > 1 or not is_own_array(folders[0]):
        return False
    if name == ".zarray":
        try:
            return is_written_here(json.loads(location.read(key) or "{}"))
        except ValueError:
            return False
    return bool(_CHUNK.fullmatch(name) or _BOOKKEEPING.fullmatch(name))
