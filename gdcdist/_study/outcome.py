"""What a study returns, and how it shows itself."""

import html
import textwrap
from dataclasses import dataclass

import pandas as pd
import xarray as xr

_SHOWN = {"p_value": "p", "additive_p_value": "additive p", "minor_allele_model": "model"}
_MOST_ROWS = 50


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """What `run_study` returns. It displays as its warnings and its loci.

    Attributes
    ----------
    results
        The scan of all traits, as `load_results` opens it.
    loci
        The table of `check_loci`.
    warnings
        Those of the report.
    choices
        A DataFrame of what was chosen for which traits, and why.
    commands
        The equivalent ``gdcdist scan`` commands.
    skipped
        The traits that could not be analysed, each with the reason.
    gene_results, gene_hits
        With annotations: the scan of the collapsed genes, and a DataFrame of its hits.
    """

    results: xr.Dataset
    loci: pd.DataFrame
    warnings: list[str]
    choices: pd.DataFrame
    commands: list[str]
    skipped: dict[str, str]
    gene_results: xr.Dataset | None = None
    gene_hits: pd.DataFrame | None = None

    def __repr__(self) -> str:
        lines = [
            textwrap.fill(f"Warning: {text}", 100, subsequent_indent="  ") for text in self.warnings
        ]
        return "\n".join([*lines, self._loci_text()])

    def _repr_html_(self) -> str:
        items = "".join(f"<li>{html.escape(text)}</li>" for text in self.warnings)
        warnings = f"<b>Warnings</b><ul>{items}</ul>" if items else ""
        table = (
            self._brief().to_html(index=False, float_format="{:.2g}".format)
            if len(self.loci)
            else ""
        )
        genes = f"<pre>{html.escape(self._genes_text())}</pre>" if self._genes_text() else ""
        return f"{warnings}<p>{self._count()}</p>{table}{genes}"

    def _loci_text(self) -> str:
        table = (
            self._brief().to_string(index=False, float_format="{:.2g}".format)
            if len(self.loci)
            else ""
        )
        return "\n".join(filter(None, [self._count(), table, self._genes_text()]))

    def _genes_text(self) -> str:
        if (hits := self.gene_hits) is None:
            return ""
        shown = hits[
            [
                "trait",
                "id",
                "p_value",
                "model",
                "n_homozygous",
                "n_compound",
                "rests_on_one_variant",
            ]
        ]
        table = shown[:_MOST_ROWS].to_string(index=False, float_format="{:.2g}".format)
        return (
            f"Significant genes: {len(hits):,}.\n{table}"
            if len(hits)
            else "No gene is significant."
        )

    def _count(self) -> str:
        counts = ", ".join(
            f"{n:,} {verdict}" for verdict, n in self.loci["verdict"].value_counts().items()
        )
        more = f" The first {_MOST_ROWS} follow." if len(self.loci) > _MOST_ROWS else ""
        return f"Signals: {counts or 'none'}.{more}"

    def _brief(self) -> pd.DataFrame:
        columns = ["trait", "locus", "id", "contig", "position", *_SHOWN, "verdict"]
        if self.loci["nearest_gene"].notna().any():
            columns.append("nearest_gene")
        return self.loci[columns][:_MOST_ROWS].rename(columns=_SHOWN)
