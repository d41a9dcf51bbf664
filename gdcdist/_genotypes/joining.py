"""Several stores as one, such as one for each chromosome."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from gdcdist._errors import InputError, preview, warn
from gdcdist._genotypes.derived import (
    PACKING,
    Counted,
    EitherSex,
    Filters,
    OfSamples,
    Renumbered,
    Unpacked,
    Unphased,
    Widened,
)
from gdcdist._genotypes.formats.file_source import CALLS, PHASED
from gdcdist._genotypes.formats.genotype_file import MOST_DOSAGE_ALLELES
from gdcdist._genotypes.source import Contents, Source, is_genotypes, read_whole
from gdcdist._tables.cells import tidy_text
from gdcdist._tables.contigs import Contigs
from gdcdist._tables.sample_ids import SampleIds, first_repeat, match_samples, no_common_id
from gdcdist._tables.sex import SEX_VARIABLE
from gdcdist._text import as_text
from gdcdist._typing import Array, Arrays


def join(stores: Sequence[Contents]) -> tuple[dict[str, list[Source]], Arrays]:
    """Return the parts of each variable, and the names of the joined contigs and filters."""
    if len({store.location.identity for store in stores}) < len(stores):
        raise InputError("The same store is listed twice.")
    imputed = {"call_DS", "call_GP"} & {name for store in stores for name in store.sources}
    stores = [_with_dosages(store, sorted(imputed)) for store in stores]
    if any(PHASED in s.sources for s in stores) and all(CALLS in s.sources for s in stores):
        stores = [
            replace(s, sources={PHASED: Unphased.of(s.sources[CALLS]), **s.sources}) for s in stores
        ]
    columns = _common_samples(stores)
    contigs, contig_numbers = _unite([_names(store, "contig_id") for store in stores])
    labels = {"contig_id": contigs}
    variables: dict[str, list[Source]] = {}
    for store, kept in zip(stores, columns, strict=True):
        for name, source in store.sources.items():
            if source.dims[:1] == ("samples",) and "contigs" not in source.dims:
                part = OfSamples.of(source, kept)
                first = variables.setdefault(name, [part])[0]
                if name == SEX_VARIABLE and first is not part:
                    variables[name] = [EitherSex.of(first, part)]
    for name in dict.fromkeys(name for store in stores for name in store.sources):
        sources = [store.sources[name] for store in stores if name in store.sources]
        dims = max((source.dims for source in sources), key=len)
        if dims[:1] != ("variants",) or "filters" in dims:
            continue
        # The last axis of dosages is absent where all sites have two alleles.
        compared = 2 if is_genotypes(name) else None
        if [source.dims[:compared] for source in sources] != [dims[:compared]] * len(stores):
            if is_genotypes(name):
                lacking = [store.location.name for store in stores if name not in store.sources]
                warn(f"{name} is left out, since not every store has it: {preview(lacking)}.")
            continue
        if len({repr([source.attrs.get(key) for key in PACKING]) for source in sources}) > 1:
            sources = list(map(Unpacked.of, sources))
        sources = [Widened.of(s, dims) for s in map(OfSamples.of, sources, columns)]
        if name == "variant_contig":
            sources = list(map(Renumbered.of, sources, contig_numbers))
        variables[name] = sources
    if any("variant_filter" in store.sources for store in stores):
        filters = [_names(s, "filter_id") if "variant_filter" in s.sources else [] for s in stores]
        labels["filter_id"], numbers = _unite(filters)
        width = len(labels["filter_id"])
        variables["variant_filter"] = list(map(partial(Filters.of, width), stores, numbers))
    return variables, labels


def _with_dosages(store: Contents, names: list[str]) -> Contents:
    """Let calls stand in where a chromosome, often X, was not imputed."""
    calls, alleles = map(store.sources.get, ("call_genotype", "variant_allele"))
    if "call_DS" in store.sources or not calls or not alleles or calls.shape[2:] != (2,):
        return store
    if alleles.shape[1] > MOST_DOSAGE_ALLELES:
        return store
    counted = {name: Counted.of(calls, name, max(alleles.shape[1], 2)) for name in names}
    return replace(store, sources={**counted, **store.sources})


def _source(store: Contents, name: str) -> Source:
    if name not in store.sources:
        raise InputError(f"{store.location.name} has no {name}, so it cannot be joined to others.")
    return store.sources[name]


def _names(store: Contents, name: str) -> list[str]:
    return list(as_text(read_whole(_source(store, name))))


def _unite(names: Sequence[list[str]]) -> tuple[Array, list[Array]]:
    """Return all the names, and where each list's are among them."""
    united = list(dict.fromkeys(name for listed in names for name in listed))
    numbers = {name: at for at, name in enumerate(united)}
    places = [np.array([numbers[name] for name in listed], np.int32) for listed in names]
    return np.array(united, object), places


def _refuse_cohorts(stores: Sequence[Contents]) -> None:
    """Stores with other samples and mostly the same variants were meant to be pooled."""
    seen: dict[str, list[tuple[Contents, Array]]] = {}
    for store in stores:
        if not {"variant_contig", "variant_position"} <= store.sources.keys():
            continue
        contigs, places = (
            read_whole(store.sources[f"variant_{n}"]) for n in ("contig", "position")
        )
        names, repeats = Contigs(_names(store, "contig_id")).standard_names, Counter[str]()
        for contig in np.unique(contigs):
            ours, earlier = places[contigs == contig], seen.setdefault(names[contig], [])
            for other, theirs in earlier:
                repeats[other.location.name] += int(np.isin(ours, theirs).sum())
            earlier.append((store, ours))
        for name, count in repeats.items():
            if 2 * count > len(places):
                raise InputError(
                    f"{name} and {store.location.name} hold the same variants for different "
                    "samples. Several stores are joined along the variants, so these would be "
                    "tested twice, in the shared samples alone. To pool cohorts, merge their "
                    "files first; or scan them one by one."
                )


def _common_samples(stores: Sequence[Contents]) -> list[Array]:
    """Return where the samples that all stores have are in each, in the first one's order."""
    ids = [SampleIds(tidy_text(read_whole(_source(store, "sample_id")))) for store in stores]
    first, found = ids[0].individuals, []
    for store, samples in zip(stores, ids, strict=True):
        if samples.individuals.equals(first):
            found.append(np.arange(len(first)))
            continue
        if first_repeat(first) or first_repeat(samples.individuals):
            raise InputError(
                f"Sample IDs repeat, so {store.location.name} cannot be joined by them."
            )
        found.append(match_samples(ids[0], samples, store.location.name).rows)
        if (found[-1] < 0).all():
            raise no_common_id(
                first, samples.individuals, store.location.name, "Scan them one by one."
            )
    is_common = np.min(found, axis=0) >= 0
    if not is_common.any():
        raise InputError("No sample is in every store. Scan them one by one.")
    columns = [rows[is_common] for rows in found]
    if any(len(samples.individuals) > is_common.sum() for samples in ids):
        _refuse_cohorts(stores)
    for store, samples, kept in zip(stores, ids, columns, strict=True):
        if len(kept) < len(samples.individuals):
            lost = np.delete(as_text(samples.individuals), kept)
            warn(
                f"Only the {len(kept):,} samples that every store has are used. {len(lost):,} of "
                f"{store.location.name} are left out: {preview(lost)}. To use them, scan the "
                "stores one by one."
            )
            break
    return columns
