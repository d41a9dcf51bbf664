"""A folder for the finished steps of long work, so that a later run need not repeat them.

A step's file is named by a digest of all that went into it. So it is found again on any machine,
and is never taken for the result of other data or settings.
"""

import logging
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from io import BytesIO
from typing import Any

import numpy as np

from gdcdist._errors import StorageError, warn
from gdcdist._storage.location import Location, StorageOptions
from gdcdist._typing import Arrays

logger = logging.getLogger("gdcdist")

_STEP = re.compile(r"[a-z]+-[0-9a-f]{32}(-\w+)?\.npz")


class Checkpoint:
    def __init__(self, folder: Location | None) -> None:
        """Without a folder, nothing is kept."""
        self.folder = folder
        self._used: set[str] = set()

    @classmethod
    def of(cls, given: Any, storage_options: StorageOptions) -> "Checkpoint":
        if isinstance(given, cls):
            return given
        return cls(
            None
            if given is None
            else Location(given, storage_options if "://" in str(given) else None)
        )

    def recall(self, name: str) -> Arrays | None:
        self._used.add(key := f"{name}.npz")
        if self.folder and (data := self.folder.read(key)):
            # zipfile has a kind of error for each field. A damaged step is done again.
            with suppress(Exception):
                return dict(np.load(BytesIO(data)))
        return None

    def kept(self, name: str, what: str, compute: Callable[[], Arrays]) -> Arrays:
        """Return the arrays of an earlier run, or else compute and keep them."""
        if self.folder is None:
            return compute()
        is_first = f"{name}.npz" not in self._used
        if (arrays := self.recall(name)) is not None:
            if is_first:
                logger.info(f"Reusing {what} from {self.folder}.")
            return arrays
        arrays = compute()
        try:
            with self.folder.staged(f"{name}.npz") as scratch, scratch.open("wb") as file:
                np.savez(file, **arrays)  # type: ignore[arg-type]
        except OSError as error:
            warn(f"The work goes on, but {what} cannot be kept for a later run. {error}")
        return arrays

    def every(self, prefix: str) -> Iterator[Arrays]:
        for key in self.folder.children() if self.folder else ():
            if key.startswith(prefix) and (arrays := self.recall(key.removesuffix(".npz"))):
                yield arrays

    def discard(self, prefix: str) -> None:
        self._remove(lambda name: name.startswith(prefix))

    def discard_unused(self) -> None:
        """Delete what runs with other data or settings have left."""
        self._remove(lambda name: name not in self._used)

    def _remove(self, is_chosen: Callable[[str], bool]) -> None:
        if self.folder is None:
            return
        # Some buckets let users write but not delete.
        with suppress(StorageError):
            for name in self.folder.children():
                if _STEP.fullmatch(name) and is_chosen(name):
                    self.folder.remove(name)
