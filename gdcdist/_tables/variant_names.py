"""Variants named by their site: contig:position, or contig:position:ref:alt."""

import re
from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd

from gdcdist._tables.contigs import Contigs
from gdcdist._tables.numbers import whole_number
from gdcdist._text import as_text
from gdcdist._typing import Array

# A contig's own name may hold a colon, and so may a symbolic allele.
_FORMS = (
    re.compile(r"(?P<contig>.+):(?P<position>\d[\d.e+]*):(?P<ref>[^:]+):(?P<alt><.+>|[^:]+)"),
    re.compile(r"(?P<contig>.+):(?P<position>\d[\d.e+]*)(?P<ref>)(?P<alt>)"),
)
_LAST_POSITION = 2**62


def match_sites(
    names: dict[int, str], contigs: Contigs, read: Callable[[str], Array]
) -> pd.DataFrame:
    """Pair the keys of names with the indices of their variants. `read` gives a variable."""
    find_contig, sites = cache(contigs.find), []
    for key, name in names.items():
        for match in filter(None, (form.fullmatch(name) for form in _FORMS)):
            number, position = find_contig(match["contig"]), whole_number(match["position"])
            if number is not None and position is not None and position < _LAST_POSITION:
                sites.append((key, number, position, match["ref"].upper(), match["alt"].upper()))
                break
    if not sites:
        return pd.DataFrame({"name": [], "variant": []}, dtype=np.int64)
    named = pd.DataFrame(sites, columns=["name", "contig", "position", "ref", "alt"])
    contig, place = read("variant_contig"), read("variant_position")
    near = np.flatnonzero(np.isin(place, named["position"]) & (contig >= 0))
    ours = {"variant": near, "contig": contigs.first_alike[contig[near]], "position": place[near]}
    pairs = named.merge(pd.DataFrame(ours).astype(np.int64))
    if (pairs["ref"] != "").any():
        alleles = as_text(read("variant_allele")[pairs["variant"].to_numpy()])
        fit = pd.Series(map(_fit, pairs["ref"], pairs["alt"], alleles), pairs.index)
        pairs = pairs[(fit > 0) & (fit == fit.groupby(pairs["name"]).transform("max"))]
    return pairs[["name", "variant"]]


def trimmed(alleles: list[str]) -> list[str]:
    """Splitting a multiallelic site can leave bases that all alleles share at their ends."""
    while all(len(a) > 1 and a[-1] == alleles[0][-1] and a[-1] in "ACGT" for a in alleles):
        alleles = [allele[:-1] for allele in alleles]
    return alleles


def _fit(ref: str, alt: str, alleles: Array) -> int:
    """Return 2 for the very alleles, 1 for some of a multiallelic site's, and 0 for others."""
    if not ref:
        return 2
    named, stored = set(alt.split(",")) - {"."}, {a.upper() for a in alleles[1:]} - {"", "."}
    if ref != alleles[0].upper():
        return 0
    return 2 if named == stored else int(bool(named) and named < stored)
