"""What gdcdist raises and warns."""

import difflib
import logging
import os
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from traceback import walk_stack
from typing import NotRequired, TypedDict

_PACKAGE = os.path.dirname(__file__) + os.sep
# As repr writes it. An apostrophe follows a letter, and an option's value follows "=".
_QUOTED = re.compile(r"""(?<![\w=])(?:'(?:\\.|[^'\\])*'(?!\w)|"(?:\\.|[^"\\])*")""")


class InputError(ValueError):
    """An argument, file or dataset cannot be used; the message says why and what to do."""


class StorageError(OSError):
    """A file or object could not be read or written, or its content is damaged."""


class GdcWarning(UserWarning):
    """The work goes on, but there is something about the data that the user should know."""


class ValidityWarning(TypedDict):
    """A warning that p-values may be wrong, as results and fits store it."""

    message: str
    # Empty if it concerns all.
    traits: list[str]
    # The option that would mend it, if there is one.
    remedy: NotRequired[str]


_recorded: ContextVar[list[ValidityWarning] | None] = ContextVar("validity", default=None)
_said: ContextVar[list[str] | None] = ContextVar("said", default=None)


def warn(message: str) -> None:
    """Warn at the line that called gdcdist. From a cluster's worker, warn at the client too."""
    if (said := _said.get()) is not None and message not in said:
        said.append(message)
    # The outermost frame, since Dask or contextlib can stand between two of ours.
    frames = enumerate(walk_stack(sys._getframe()), 1)
    outermost = max(
        at for at, (frame, _) in frames if frame.f_code.co_filename.startswith(_PACKAGE)
    )
    # Only a process that has imported distributed can be a worker.
    sender = sys.modules.get("distributed", warnings)
    sender.warn(message, GdcWarning, stacklevel=outermost + 1)


def warn_of_validity(message: str, traits: Iterable[str] = (), remedy: str = "") -> None:
    """Warn that p-values may be wrong: those of these traits, or by default of all.

    The message is published with the results, so it must hold no sample's ID or value.
    """
    warning = ValidityWarning(message=message, traits=list(map(str, traits)))
    if remedy:
        warning["remedy"] = remedy
    if (recorded := _recorded.get()) is not None and warning not in recorded:
        recorded.append(warning)
    warn(message)


@contextmanager
def recording_validity() -> Iterator[list[ValidityWarning]]:
    """Collect this thread's warnings of validity, whatever the warning filters do with them."""
    recorded: list[ValidityWarning] = []
    token = _recorded.set(recorded)
    try:
        yield recorded
    finally:
        _recorded.reset(token)


@contextmanager
def recording_warnings() -> Iterator[list[str]]:
    """Collect this thread's warnings of any kind, with those that a caller has collected."""
    token = _said.set(said := list(_said.get() or ()))
    try:
        yield said
    finally:
        _said.reset(token)


@contextmanager
def quietly(*, logs: bool = False) -> Iterator[None]:
    """For work whose messages the user gets anyway, from the same work elsewhere."""
    logger = logging.getLogger("gdcdist")
    before, logger.disabled = logger.disabled, not logs
    try:
        with warnings.catch_warnings(), recording_warnings():
            warnings.simplefilter("ignore", GdcWarning)
            yield
    finally:
        logger.disabled = before


def without_quoted(message: str, public: Iterable[str]) -> str:
    """A message may quote a participant's ID or value. Keep only the public names in quotes."""
    kept = set(map(repr, public))
    return _QUOTED.sub(lambda quoted: quoted[0] if quoted[0] in kept else "'...'", message)


def concerning(given: Iterable[ValidityWarning], traits: Iterable[str]) -> list[ValidityWarning]:
    names = set(traits)
    return [each for each in given if not each["traits"] or names.intersection(each["traits"])]


def suggest(name: object, known: Iterable[object]) -> str:
    """Return a sentence that offers the known names closest to a misspelt one."""
    names = [str(candidate) for candidate in known]
    by_folded = {candidate.casefold(): candidate for candidate in names}
    close = difflib.get_close_matches(str(name).casefold(), by_folded, n=3, cutoff=0.5)
    if close:
        return f"Did you mean {' or '.join(repr(by_folded[match]) for match in close)}?"
    return f"Available: {preview(names, 10)}."


def preview(items: Iterable[object], most: int = 3) -> str:
    """List the first few items, quoted, and count the others."""
    texts = [repr(str(item)) for item in items]
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return (", ".join(texts[:most]) or "none") + more
