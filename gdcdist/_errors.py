"""What gdcdist raises and warns."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """An argument, file or dataset cannot be used; the message says why and what to do."""


class StorageError(OSError):
    """A file or object could not be read or written, or its content is damaged."""


class GdcWarning(UserWarning):
    """The work goes on, but there is something about the data that the user should know."""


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
