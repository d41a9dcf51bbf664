"""What a command tells as it runs, and the record of it that is saved beside a scan's results."""

import logging
import re
import shlex
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import click

from gdcdist._errors import GdcWarning, without_quoted
from gdcdist._version import __version__


@contextmanager
def reporting(ctx: click.Context) -> Iterator[None]:
    """Show the library's counts and warnings as plain lines on standard error, and keep them."""
    lines = ctx.meta["messages"] = []

    def tell(line: str) -> None:
        if line not in lines:  # Every block of a scan can have the same to say.
            lines.append(line)
            click.echo(line, err=True)

    class Handler(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            tell(record.getMessage())

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        tell(f"Warning: {message}")

    logger, handler = logging.getLogger("gdcdist"), Handler()
    before = logger.level, logger.propagate
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    # The package bgen gives the root logger a handler, which would say everything again.
    logger.propagate = False
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", GdcWarning)
            warnings.showwarning = show_warning
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(before[0])
        logger.propagate = before[1]


def record(summary: str, names: Iterable[str] | None) -> bytes:
    """This is shared with the results. A message may quote a participant's ID or value, so all
    that is quoted is left out, but for the names of the traits and covariates. Without names,
    nothing is left out.
    """
    from gdcdist._storage.failures import redact

    meta, words = click.get_current_context().meta, ["gdcdist"]
    for word in meta["command"]:
        # Any storage option may be a credential.
        if words[-1] == "--storage-option" or word.startswith("--storage-option="):
            word = re.sub(r"^((?:--storage-option=)?[^=]*)=.*", r"\1=...", word, flags=re.DOTALL)
        words.append(redact(word))
    public = list(names or ())
    messages = [
        line if names is None else without_quoted(line, public) for line in meta["messages"]
    ]
    lines = [f"gdcdist {__version__}", shlex.join(words), "", *messages, "", summary, ""]
    return "\n".join(lines).encode(errors="replace")
