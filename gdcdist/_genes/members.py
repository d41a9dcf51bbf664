"""Find the listed variants in a dataset, and put their ALT alleles into genes and masks."""

import logging
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from gdcdist._errors import InputError, preview, warn
from gdcdist._genes.annotations import UNANNOTATED
from gdcdist._genotypes.selection import read_variable, take
from gdcdist._scan.genes import variants_in
from gdcdist._tables.contigs import Contigs
from gdcdist._tables.variant_names import trimmed
from gdcdist._text import as_text, text_column
from gdcdist._typing import Array

logger = logging.getLogger("gdcdist")

EVERY_VARIANT = "all"
_SITE = (
    r"^(?P<contig>.+?)[:_-](?P<position>\d{1,15})[:_-](?P<ref>[A-Za-z]+)[:_/-](?P<alt>[A-Za-z*]+)$"
)
# Of the listed variants, and of the dataset's. A list may well be of a larger cohort or genome.
_HARDLY_ANY_LISTED, _HARDLY_ANY_STORED = 0.05, 0.1


def find_members(
    ds: xr.Dataset, listed: pd.DataFrame, masks: Mapping[str, list[str]] | None
) -> pd.DataFrame:
    """Return a row for each allele in each mask of each gene, along the genome.

    The columns are ``name`` (GENE.MASK), ``row``, ``allele``, ``contig`` and ``position``.
    """
    contigs = Contigs.of(ds)
    contig = np.append(contigs.first_alike, -1)[read_variable(ds, "variant_contig")]
    position = read_variable(ds, "variant_position").astype(np.int64)
    if "variant" in listed:
        # A variant can have several annotations, as in missense;lof.
        if any(re.search("[;,]", label) for label in listed["annotation"].unique()):
            listed = listed.assign(annotation=listed["annotation"].str.split("[;,]")).explode(
                "annotation"
            )
        found = _find_listed(ds, listed, contigs, contig, position)
    else:
        genes, sets = variants_in(ds, listed, "the BED file")
        places = genes["first"].astype(str) + "-" + genes["last"].astype(str)
        places = np.array(contigs.names, object)[genes["contig"]] + ":" + places
        names = (
            genes["name"]
            .where(genes["name"] != ".", places)
            .to_numpy()
            .repeat(list(map(len, sets)))
        )
        found = pd.DataFrame(
            {"gene": names, "row": np.concatenate(sets), "annotation": UNANNOTATED}
        )
        found = found.merge(_alt_alleles(ds, found["row"].to_numpy()))
    labels = set(listed.get("annotation", [UNANNOTATED]))
    masks = masks or {EVERY_VARIANT: list(labels)}
    if unused := {label for own in masks.values() for label in own} - labels:
        warn(
            f"No variant has the annotation {preview(sorted(unused))}. There are "
            f"{preview(sorted(labels), 10)}."
        )
    pairs = [(mask, at, label) for at, (mask, own) in enumerate(masks.items()) for label in own]
    found = found.merge(pd.DataFrame(pairs, columns=["mask", "order", "annotation"]))
    if found.empty:
        raise InputError("No variant of the dataset is in any gene and mask.")
    found = found.assign(contig=contig[found["row"]], position=position[found["row"]])
    by_gene = found.groupby("gene")
    if (is_elsewhere := found["contig"] != by_gene["contig"].transform("first")).any():
        genes = preview(found["gene"][is_elsewhere].unique())
        warn(f"The variants of {genes} are on several contigs. Only those on the first are used.")
    found = found[~is_elsewhere].drop_duplicates(["gene", "mask", "row", "allele"])
    found = found.assign(
        name=found["gene"] + "." + found["mask"],
        position=found.groupby("gene")["position"].transform("min"),
    )
    found = found.sort_values(["contig", "position", "gene", "order", "row", "allele"])
    return found[["name", "row", "allele", "contig", "position"]].reset_index(drop=True)


def _alt_alleles(ds: xr.Dataset, rows: Array) -> pd.DataFrame:
    """Return a row for each ALT allele of these variants."""
    if not len(rows := np.unique(rows)):
        return pd.DataFrame({"row": rows, "allele": rows, "REF": "", "ALT": ""})
    is_chosen = np.isin(np.arange(ds.sizes["variants"]), rows)
    alleles = as_text(
        read_variable(take(ds[["variant_allele"]], "variants", is_chosen), "variant_allele")
    )
    at, number = np.nonzero((alleles[:, 1:] != "") & (alleles[:, 1:] != "."))
    ref, alt = _spelt(alleles[at, 0], alleles[at, number + 1])
    return pd.DataFrame({"row": rows[at], "allele": number + 1, "REF": ref, "ALT": alt})


def _spelt(ref: Array, alt: Array) -> tuple[Array, Array]:
    columns = [pc.utf8_upper(text_column(alleles)) for alleles in (ref, alt)]
    ref, alt = (np.array(column, object) for column in columns)
    for at in np.flatnonzero(np.minimum(*map(pc.binary_length, columns)) > 1):
        ref[at], alt[at] = trimmed([ref[at], alt[at]])
    return ref, alt


def _find_listed(
    ds: xr.Dataset, listed: pd.DataFrame, contigs: Contigs, contig: Array, position: Array
) -> pd.DataFrame:
    """A name is an ID, or a site with its alleles. One without alleles stands for all ALTs."""
    codes, distinct = pd.factorize(listed["variant"])
    names = pa.array(distinct, pa.string())
    parts = [
        pc.struct_field(found, at) for found in [pc.extract_regex(names, _SITE)] for at in range(4)
    ]
    spelt, ref, alt = (np.array(parts[at].fill_null(""), object) for at in (0, 2, 3))
    ref, alt = _spelt(ref, alt)
    numbers = {name: contigs.find(name) for name in set(spelt)}
    named = pd.DataFrame(
        {"contig": [-2 if numbers[name] is None else numbers[name] for name in spelt]}
    )
    named = named.assign(
        code=named.index, position=np.asarray(parts[1].fill_null("-1").cast(pa.int64()))
    )
    near = np.flatnonzero(np.isin(position, named["position"]))
    pairs = named.merge(
        pd.DataFrame({"row": near, "contig": contig[near], "position": position[near]})
    )
    pairs = pairs.assign(by_id=False)
    if "variant_id" in ds:
        by_id = np.asarray(
            pc.index_in(text_column(read_variable(ds, "variant_id")), names).fill_null(-1)
        )
        rows = np.flatnonzero(by_id >= 0)
        pairs = pd.concat([pairs, pd.DataFrame({"code": by_id[rows], "row": rows, "by_id": True})])
    pairs = pairs.merge(_alt_alleles(ds, pairs["row"].to_numpy()))
    theirs = ref[pairs["code"]], alt[pairs["code"]]
    is_same = (pairs["REF"] == theirs[0]) & (pairs["ALT"] == theirs[1])
    is_exchanged = (pairs["REF"] == theirs[1]) & (pairs["ALT"] == theirs[0])
    is_told = (is_same | is_exchanged).groupby(pairs["code"]).transform("any")
    found = pairs[is_same | (pairs["by_id"] & ~is_told)].drop_duplicates(["code", "row", "allele"])
    is_found = np.isin(named["code"], found["code"])
    is_expected = is_found | (spelt == "") | np.isin(named["contig"], np.unique(contig))
    n_exchanged = len(np.setdiff1d(pairs["code"][is_exchanged], found["code"]))
    _report(
        distinct[~is_found & is_expected],
        is_found.sum(),
        (~is_expected).sum(),
        n_exchanged,
        len(contig),
    )
    return listed.assign(code=codes).merge(found[["code", "row", "allele"]])


def _report(absent: Array, n_found: int, n_elsewhere: int, n_exchanged: int, n_stored: int) -> None:
    n_listed = n_found + len(absent)
    message = f"{len(absent):,} of the {n_listed:,} listed variants are not in the data"
    message += f", such as {preview(absent)}." if len(absent) else "."
    if n_exchanged:
        message += f" Of those, {n_exchanged:,} are there with REF and ALT exchanged."
    if n_elsewhere:
        message += f" Another {n_elsewhere:,} are on contigs that the data lack."
    if not n_found or (
        n_found < _HARDLY_ANY_LISTED * n_listed and n_found < _HARDLY_ANY_STORED * n_stored
    ):
        raise InputError(
            f"{message} Name variants by the data's IDs, or as contig:position:ref:alt on its "
            "genome build."
        )
    if len(absent):
        warn(message)
    elif n_elsewhere:
        logger.info(message)
