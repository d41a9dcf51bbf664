"""Turn the arguments of ``gdcdist meta`` into calls of the library."""

import io
import os
import re
from glob import glob
from typing import Any

import click

import gdcdist
from gdcdist._cli import compute, files, report
from gdcdist._cli.files import Arguments, picked
from gdcdist._cli.options import number_or_name
from gdcdist._errors import quietly
from gdcdist._results.tables import frame_rows, table_suffix, write_rows
from gdcdist._storage.location import Location

_MOST_PAGES = 200


def run_meta(arguments: Arguments) -> None:
    cohorts, paths = _cohorts(arguments["cohorts"])
    arguments = {**arguments, "stores": paths}
    beside, out = files.output(arguments, ".summary.txt"), files.new_results(arguments)
    table, figures = (
        path and files.new_file({**arguments, "out": path})
        for path in picked(arguments, "by_cohort forest").values()
    )
    if table:
        table_suffix(table)
    if figures and not figures.name.lower().endswith(".pdf"):
        raise click.UsageError("--forest must end in .pdf.")
    bs, summary, progress = arguments["b"], gdcdist.ScanSummary(), not arguments["no_progress"]
    with compute.limited_to(arguments["threads"]), compute.cluster_of(arguments):
        results = gdcdist.meta_analysis(
            cohorts,
            traits=_traits(arguments["traits"]),
            b=bs[0] if len(bs) == 1 else bs,
            models=list(map(number_or_name, arguments["models"])),
            progress=progress,
            **picked(arguments, "min_genotype_count same_strand staging storage_options"),
        )
        gdcdist.write_results(
            results,
            arguments["out"],
            summary=summary,
            progress=progress,
            **files.writing(arguments),
        )
        text = summary.text()
        click.echo(f"{text}\nResults: {out.name}")
        # Nothing here quotes a participant, since the cohorts' results hold none.
        beside.write("", report.record(text, None))
        if table or figures:
            with quietly():
                stored = files.load_results(
                    {**arguments, "results": [arguments["out"]]}
                ).assign_attrs(results.attrs)
                compared = gdcdist.compare_cohorts(
                    stored,
                    cohorts,
                    b=next((b for b in bs if b != 4), 4),
                    **picked(arguments, "storage_options"),
                )
    if table:
        write_rows(frame_rows(compared), table)
        click.echo(f"By cohort: {table.name}")
    if figures:
        _draw(compared, figures)


def _cohorts(words: tuple[str, ...]) -> tuple[Any, list[str]]:
    """Also return all their files."""
    pairs = [
        None if os.path.exists(word) else re.fullmatch(r"([^=/]+)=(.+)", word) for word in words
    ]
    if not any(pairs):
        return list(words), list(words)
    if not all(pairs):
        raise click.UsageError("Give a NAME= to every cohort, or to none.")
    cohorts: dict[str, list[str]] = {}
    for name, path in (pair.groups() for pair in pairs if pair):
        cohorts.setdefault(name, []).extend(
            [path] if os.path.exists(path) else sorted(glob(path)) or [path]
        )
    return cohorts, [path for paths in cohorts.values() for path in paths]


def _traits(items: list[str]) -> Any:
    if not any("=" in item for item in items):
        return items or None
    if not all("=" in item for item in items):
        raise click.UsageError("In --traits, name the cohort of every item or of none.")
    by_cohort: dict[str, list[str]] = {}
    for cohort, _, name in (item.partition("=") for item in items):
        by_cohort.setdefault(cohort, []).append(name)
    return by_cohort


def _draw(compared: Any, out: Location) -> None:
    import matplotlib.pyplot as plt
    from matplotlib.backends.backend_pdf import PdfPages

    leads = [
        rows for _, rows in compared.groupby(["trait", "contig", "position", "id", "ref", "alt"])
    ]
    if not leads:
        click.echo("There is no lead variant to draw.")
        return
    with PdfPages(file := io.BytesIO()) as pages:
        for rows in sorted(leads, key=lambda rows: rows["p_value"].iloc[-1])[:_MOST_PAGES]:
            pages.savefig(figure := gdcdist.plots.forest(rows)[0].figure)
            plt.close(figure)
    out.write("", file.getvalue())
    click.echo(f"Forest plots of the strongest {min(len(leads), _MOST_PAGES)} leads: {out.name}")
