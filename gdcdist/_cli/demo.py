"""The commands that need no data: demo and compile."""

from pathlib import Path

import click


@click.command()
@click.option(
    "--out",
    "folder",
    type=click.Path(file_okay=False, path_type=Path),
    default="gdcdist-demo",
    show_default=True,
    help="Folder for the cohort, results and figure.",
)
def demo(folder: Path) -> None:
    """Simulate a cohort with planted effects, scan it and plot it."""
    from gdcdist._cli.run_demo import run_demo

    run_demo(folder)


@click.command("compile")
def compile_all() -> None:
    """Compile every kernel now, as when building an image for workers."""
    from gdcdist._cli.run_compile import compile_kernels

    compile_kernels()
    click.echo("The kernels are compiled for this kind of CPU.")
