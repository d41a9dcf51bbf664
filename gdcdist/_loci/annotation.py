"""Genes from a GTF, GFF3 or BED file, and the nearest to a variant."""

import re
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from gdcdist._errors import InputError, preview, warn
from gdcdist._scan.genes import read_bed
from gdcdist._storage.location import Location, StorageOptions
from gdcdist._tables.content import Content, Text
from gdcdist._tables.contigs import Contigs

_FEATURE = rb"^([^\t\n#]+)\t[^\t\n]*\t(%s)\t(\d+)\t(\d+)\t[^\t\n]*\t[-+.?]\t[^\t\n]*\t(.*)"
# UCSC's GTF files have no lines for genes.
_KINDS = (rb"\w*gene", rb"transcript|mRNA|exon")
_NAMES = ("gene_name", "Name", "gene", "gene_id", "ID")
_ATTRIBUTE = re.compile(r'(\w+)[ =]("[^"]*"|[^;]*)')


def read_genes(given: Any, options: StorageOptions = None) -> pd.DataFrame:
    """Return each gene's contig, name, and first and last position. Those may be given already."""
    if isinstance(given, pd.DataFrame | None):
        return pd.DataFrame(columns=["contig", "name", "first", "last"]) if given is None else given
    location = (
        given
        if isinstance(given, Location)
        else Location(given, options if "://" in str(given) else None)
    )
    text = Text(Content(location))
    start = next(text.blocks(), b"")
    if not re.search(_FEATURE % rb"[^\t\n]+", start, re.MULTILINE):
        return read_bed(location)
    for kinds in _KINDS:
        pattern = re.compile(_FEATURE % kinds, re.MULTILINE)
        if rows := [_gene(*found) for block in text.blocks() for found in pattern.findall(block)]:
            break
    else:
        raise InputError(f"{location.name} has no genes, transcripts or exons.")
    genes = pd.DataFrame(rows, columns=["contig", "name", "id", "first", "last", "is_coding"])
    genes = genes[genes["is_coding"]] if genes["is_coding"].any() else genes
    spans = genes.groupby(["contig", "name", "id"], sort=False).agg({"first": "min", "last": "max"})
    return spans.reset_index().drop(columns="id")


def _gene(contig: bytes, _: bytes, first: bytes, last: bytes, notes: bytes) -> tuple[Any, ...]:
    attributes = {key: text.strip('"') for key, text in _ATTRIBUTE.findall(notes.decode())}
    name = unquote(next(filter(None, map(attributes.get, _NAMES)), "."))
    is_coding = any(
        attributes.get(key) == "protein_coding" for key in ("gene_type", "gene_biotype", "biotype")
    )
    return contig.decode(), name, attributes.get("gene_id", name), int(first), int(last), is_coding


class Genes:
    """By the contig numbers of some results."""

    def __init__(self, table: pd.DataFrame, contigs: Contigs) -> None:
        numbers = table["contig"].map(
            {name: contigs.find(name) for name in table["contig"].unique()}
        )
        if len(table) and numbers.isna().all():
            warn(
                f"The genes are on contigs such as {preview(table['contig'].unique())}, and the "
                f"variants on {preview(contigs.names)}, so no gene is named."
            )
        self._empty, self._by_contig = table[:0], dict(iter(table.groupby(numbers)))

    def within(self, contig: int, start: float, end: float) -> list[list[Any]]:
        """Return the name, and first and last position, of each."""
        genes = self._by_contig.get(contig, self._empty)
        is_inside = (genes["last"] >= start) & (genes["first"] <= end)
        return list(genes.loc[is_inside, ["name", "first", "last"]].to_numpy().tolist())

    def nearest(self, contig: int, position: int) -> tuple[str | None, float]:
        """Return its name and its distance, which is 0 from inside it."""
        genes = self._by_contig.get(contig, self._empty)
        if not len(genes) or position < 1:
            return None, np.nan
        distances = np.maximum(genes["first"] - position, position - genes["last"]).clip(0)
        return genes["name"][distances.idxmin()], float(distances.min())
