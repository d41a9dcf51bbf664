"""Several stores as one, such as one for each chromosome."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gdcdist._digest import digest
from gdcdist._errors import InputError, preview, warn
from gdcdist._genotypes.completion import COMPLETED, fill_from_calls
from gdcdist._genotypes.source import Contents, Source, Tile, is_genotypes, read_whole
from gdcdist._tables.cells import tidy_text
from gdcdist._tables.sample_ids import SampleIds, first_repeat, match_samples, no_common_id
from gdcdist._tables.sex import SEX_VARIABLE, UNKNOWN
from gdcdist._text import as_text
from gdcdist._typing import Array, Arrays

_MOST_COUNTED_ALLELES = 4
_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")


def join(stores: Sequence[Contents]) -> tuple[dict[str, list[Source]], Arrays]:
    """Return the parts of each variable, and the names of the joined contigs and filters."""
    if len({store.location.identity for store in stores}) < len(stores):
        raise InputError("The same store is listed twice.")
    if any("call_DS" in store.sources for store in stores):
        stores = list(map(_with_dosages, stores))
    columns = _common_samples(stores)
    contigs, contig_numbers = _unite([_names(store, "contig_id") for store in stores])
    labels = {"contig_id": contigs}
    variables: dict[str, list[Source]] = {}
    for store, own_columns in zip(stores, columns, strict=True):
        for name, source in store.sources.items():
            if source.dims[:1] == ("samples",) and "contigs" not in source.dims:
                part = OfSamples.of(source, own_columns)
                first = variables.setdefault(name, [part])[0]
                if name == SEX_VARIABLE and first is not part:
                    variables[name] = [_EitherSex.of(first, part)]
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
        if len({repr([source.attrs.get(key) for key in _PACKING]) for source in sources}) > 1:
            sources = list(map(_Unpacked.of, sources))
        sources = [_Widened.of(s, dims) for s in map(OfSamples.of, sources, columns)]
        if name == "variant_contig":
            sources = list(map(_Renumbered.of, sources, contig_numbers))
        variables[name] = sources
    if any("variant_filter" in store.sources for store in stores):
        own = [_names(s, "filter_id") if "variant_filter" in s.sources else [] for s in stores]
        labels["filter_id"], numbers = _unite(own)
        width = len(labels["filter_id"])
        variables["variant_filter"] = list(map(partial(_Filters.of, width), stores, numbers))
    return variables, labels


def _with_dosages(store: Contents) -> Contents:
    """Let calls stand in where a chromosome, often X, was not imputed."""
    calls, alleles = map(store.sources.get, ("call_genotype", "variant_allele"))
    if "call_DS" in store.sources or not calls or not alleles or calls.shape[2:] != (2,):
        return store
    if alleles.shape[1] > _MOST_COUNTED_ALLELES:
        return store
    counted = _Counted.of(calls, max(alleles.shape[1] - 1, 1))
    return replace(store, sources={**store.sources, "call_DS": counted})


def _source(store: Contents, name: str) -> Source:
    if name not in store.sources:
        raise InputError(f"{store.location.name} has no {name}, so it cannot be joined to others.")
    return store.sources[name]


def _names(store: Contents, name: str) -> list[str]:
    return list(as_text(read_whole(_source(store, name))))


def _unite(names: Sequence[list[str]]) -> tuple[Array, list[Array]]:
    """Return all the names, and where each list's are among them."""
    numbers = {name: at for at, name in enumerate(dict.fromkeys(n for own in names for n in own))}
    return np.array(list(numbers), object), [
        np.array([numbers[n] for n in own], np.int32) for own in names
    ]


def _common_samples(stores: Sequence[Contents]) -> list[Array]:
    """Return where the samples that all stores have are in each, in the first one's order."""
    ids = [SampleIds(tidy_text(read_whole(_source(store, "sample_id")))) for store in stores]
    first, found = ids[0].individuals, []
    for store, own in zip(stores, ids, strict=True):
        if own.individuals.equals(first):
            found.append(np.arange(len(first)))
            continue
        if first_repeat(first) or first_repeat(own.individuals):
            raise InputError(
                f"Sample IDs repeat, so {store.location.name} cannot be joined by them."
            )
        found.append(match_samples(ids[0], own, store.location.name).rows)
        if (found[-1] < 0).all():
            raise no_common_id(first, own.individuals, store.location.name, "Scan them one by one.")
    is_common = np.min(found, axis=0) >= 0
    if not is_common.any():
        raise InputError("No sample is in every store. Scan them one by one.")
    columns = [rows[is_common] for rows in found]
    for store, own, kept in zip(stores, ids, columns, strict=True):
        if len(kept) < len(own.individuals):
            lost = np.delete(as_text(own.individuals), kept)
            warn(
                f"Only the {len(kept):,} samples that every store has are used. {len(lost):,} of "
                f"{store.location.name} are left out: {preview(lost)}. To use them, scan the "
                "stores one by one."
            )
            break
    return columns


@dataclass(frozen=True, eq=False)
class _Derived(Source):
    source: Source

    @property
    def parts(self) -> Sequence[Source]:
        return self.source.parts


@dataclass(frozen=True, eq=False)
class _Renumbered(_Derived):
    """The contigs of a store's variants, as the joined dataset numbers them."""

    numbers: Array

    @classmethod
    def of(cls, source: Source, numbers: Array) -> Source:
        own = {"dtype": numbers.dtype, "identity": digest(source.identity, numbers)}
        return cls(**source.description() | own, source=source, numbers=numbers)

    def read(self, indices: Sequence[Array]) -> Array:
        own = self.source.read(indices)
        return np.where(own < 0, own, self.numbers[own]).astype(self.dtype)


@dataclass(frozen=True, eq=False)
class _Counted(_Derived):
    """Hard calls as dosages."""

    @classmethod
    def of(cls, calls: Source, n_alts: int) -> Source:
        ndim = 2 if n_alts == 1 else 3
        own = {"name": "call_DS", "dtype": np.dtype(np.float32), "attrs": {COMPLETED: 1}}
        grid = {
            "dims": (*calls.dims[:2], "alt_alleles")[:ndim],
            "shape": (*calls.shape[:2], n_alts)[:ndim],
            "chunks": (*calls.chunks[:2], n_alts)[:ndim],
            "identity": digest(calls.identity, "dosages"),
        }
        return cls(**calls.description() | own | grid, source=calls)

    def read(self, indices: Sequence[Array]) -> Array:
        calls = self.source.read([*indices[:2], np.arange(2)])
        values = np.full((*calls.shape[:2], math.prod(self.shape[2:])), np.nan, self.dtype)
        fill_from_calls(values, calls, are_probabilities=False)
        return values[..., indices[2] if len(indices) > 2 else 0]


@dataclass(frozen=True, eq=False)
class _Unpacked(_Derived):
    """Values decoded before they are joined, since each store packs them in its own way."""

    @classmethod
    def of(cls, source: Source) -> Source:
        if source.attrs.keys().isdisjoint(_PACKING):
            return source
        own = {
            "dtype": cls._unpack(source, np.zeros((1,) * len(source.dims), source.dtype)).dtype,
            "attrs": {key: value for key, value in source.attrs.items() if key not in _PACKING},
            "identity": digest(source.identity, repr([source.attrs.get(key) for key in _PACKING])),
        }
        return cls(**source.description() | own, source=source)

    @staticmethod
    def _unpack(source: Source, values: Array) -> Array:
        import xarray as xr

        ds = xr.Dataset({"packed": (source.dims, values, source.attrs)})
        return xr.decode_cf(ds, decode_times=False, decode_timedelta=False)["packed"].values

    def read(self, indices: Sequence[Array]) -> Array:
        return self._unpack(self.source, self.source.read(indices))


@dataclass(frozen=True, eq=False)
class _EitherSex(_Derived):
    """Sex from a later store where the earlier ones do not know it; often only X's does."""

    other: Source

    @classmethod
    def of(cls, source: Source, other: Source) -> Source:
        own = {"identity": digest(source.identity, other.identity)}
        return cls(**source.description() | own, source=source, other=other)

    @property
    def parts(self) -> Sequence[Source]:
        return [*self.source.parts, *self.other.parts]

    def read(self, indices: Sequence[Array]) -> Array:
        first, second = self.source.read(indices), self.other.read(indices)
        if ((first != second) & (first != UNKNOWN) & (second != UNKNOWN)).any():
            warn("The stores differ in the sex of some samples. The first that gives it is used.")
        return np.where(first != UNKNOWN, first, second)


@dataclass(frozen=True, eq=False)
class _Filters(_Derived):
    """A store's filters among those of all stores. It may have none."""

    numbers: Array

    @classmethod
    def of(cls, width: int, store: Contents, numbers: Array) -> Source:
        source = store.sources.get("variant_filter") or _source(store, "variant_contig")
        own = {"name": "variant_filter", "dims": ("variants", "filters"), "dtype": np.dtype(bool)}
        grid = {"shape": (source.shape[0], width), "chunks": (source.chunks[0], width), "attrs": {}}
        identity = {"identity": digest(source.identity, numbers, str(width))}
        return cls(**source.description() | own | grid | identity, source=source, numbers=numbers)

    def read(self, indices: Sequence[Array]) -> Array:
        values = np.zeros((len(indices[0]), self.shape[1]), bool)
        if len(self.numbers):
            values[:, self.numbers] = self.source.read([indices[0], np.arange(len(self.numbers))])
        return values[:, indices[1]]


@dataclass(frozen=True, eq=False)
class _Widened(_Derived):
    """Dosages with a last axis of length one."""

    @classmethod
    def of(cls, source: Source, dims: tuple[str, ...]) -> Source:
        if len(source.dims) == len(dims):
            return source
        own = {"dims": dims, "shape": (*source.shape, 1), "chunks": (*source.chunks, 1)}
        return cls(**source.description() | own, source=source)

    def read(self, indices: Sequence[Array]) -> Array:
        return self.source.read(indices[:2])[..., None][..., indices[2]]

    def tiles(self, rows: Array, samples: Array, *, packed: bool) -> Iterator[Tile]:
        return self.source.tiles(rows, samples, packed=packed)


@dataclass(frozen=True, eq=False)
class OfSamples(_Derived):
    """Some of a source's samples, in any order."""

    columns: Array

    @classmethod
    def of(cls, source: Source, columns: Array) -> Source:
        sizes = dict(zip(source.dims, source.shape, strict=True))
        if "samples" not in sizes or np.array_equal(columns, np.arange(sizes["samples"])):
            return source
        shape = tuple((sizes | {"samples": len(columns)}).values())
        own = {"shape": shape, "identity": digest(source.identity, columns)}
        return cls(**source.description() | own, source=source, columns=columns)

    def read(self, indices: Sequence[Array]) -> Array:
        axis = self.dims.index("samples")
        ascending, places = np.unique(self.columns[indices[axis]], return_inverse=True)
        return self.source.read([*indices[:axis], ascending, *indices[axis + 1 :]]).take(
            places, axis
        )

    def tiles(self, rows: Array, samples: Array, *, packed: bool) -> Iterator[Tile]:
        order = np.argsort(self.columns[samples])
        tiles = self.source.tiles(rows, self.columns[samples][order], packed=packed)
        return map(lambda tile: tile._replace(samples=order[tile.samples]), tiles)  # noqa: C417
