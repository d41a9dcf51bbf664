"""The command line. Commands import what they need when they run, so that --help is instant."""

import atexit
import gc
from typing import Any

import click

from gdcdist._cli.collapse import collapse
from gdcdist._cli.convert import checksum, convert
from gdcdist._cli.demo import compile_all, demo
from gdcdist._cli.meta import meta
from gdcdist._cli.report import reporting
from gdcdist._cli.results import export, leads, plot, plot_genotype, write_report
from gdcdist._cli.scan import fit, scan
from gdcdist._cli.study import study
from gdcdist._errors import InputError
from gdcdist._version import __version__

_AGAIN = "Run the same command again, without --overwrite, to go on from"
_HOW_TO_GO_ON = {
    "scan": f"{_AGAIN} the components, fits and pieces of a .zarr store that are finished.",
    "meta": f"{_AGAIN} the pieces of a .zarr store that are finished.",
    "study": f"{_AGAIN} the steps that are finished.",
    "fit": "Run the same command again to go on from the components and fits that are finished.",
}


class _Commands(click.Group):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta["command"] = list(args)
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with reporting(ctx):
                return super().invoke(ctx)
        except BrokenPipeError:
            raise
        except (InputError, OSError) as error:
            raise click.ClickException(str(error)) from None
        except MemoryError as error:
            raise click.ClickException(
                f"Out of memory. {error} Use fewer --threads, or fewer traits at once."
            ) from None
        except KeyboardInterrupt:
            advice = _HOW_TO_GO_ON.get(
                str(ctx.invoked_subcommand), "Run the same command to start again."
            )
            click.echo(f"\nInterrupted. {advice}", err=True)
            raise click.exceptions.Exit(1) from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="gdcdist")
def main() -> None:
    """Genome-wide association scans with the generalized distance covariance test."""


for _command in (demo, convert, checksum, compile_all, study, fit, collapse, scan, meta):
    main.add_command(_command)
for _command in (plot, plot_genotype, leads, write_report, export):
    main.add_command(_command)


def run() -> None:
    """Be the whole process."""
    # The libraries make millions of objects as they load, which the collector would go through
    # again and again, and once more at exit.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    main(prog_name="gdcdist")
