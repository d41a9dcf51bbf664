"""The command line. Commands import what they need when they run, so that --help is instant."""

import atexit
import gc
import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from gdcdist._cli.demo import demo
from gdcdist._cli.files import convert
from gdcdist._cli.results import export, leads, plot, plot_genotype
from gdcdist._cli.scan import scan
from gdcdist._errors import GdcWarning, InputError
from gdcdist._version import __version__


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            with _reporting():
                return super().invoke(ctx)
        except BrokenPipeError:
            raise
        except (InputError, OSError) as error:
            raise click.ClickException(str(error)) from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="gdcdist")
def main() -> None:
    """Genome-wide association scans with the generalized distance covariance test."""


for _command in (demo, convert, scan, plot, plot_genotype, leads, export):
    main.add_command(_command)


def run() -> None:
    """Be the whole process."""
    # The libraries make millions of objects as they load, which the collector would go through
    # again and again, and once more at exit.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    main(prog_name="gdcdist")


@contextmanager
def _reporting() -> Iterator[None]:
    """Show the library's counts and warnings as plain lines on standard error."""
    logger, handler = logging.getLogger("gdcdist"), logging.StreamHandler(sys.stderr)
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", GdcWarning)
            warnings.showwarning = _show_warning
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    click.echo(f"Warning: {message}", err=True)
