"""Sources made from others, so that the variables of several stores fit together."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gdcdist._digest import digest
from gdcdist._errors import warn
from gdcdist._genotypes.completion import COMPLETED, fill_from_calls
from gdcdist._genotypes.formats.file_source import PHASED
from gdcdist._genotypes.source import Contents, Derived, Source, Tile
from gdcdist._tables.sex import UNKNOWN
from gdcdist._typing import Array

PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")


@dataclass(frozen=True, eq=False)
class Renumbered(Derived):
    """The contigs of a store's variants, as the joined dataset numbers them."""

    numbers: Array

    @classmethod
    def of(cls, source: Source, numbers: Array) -> Source:
        identity = digest(source.identity, numbers)
        return cls.like(source, dtype=numbers.dtype, identity=identity, numbers=numbers)

    def read(self, indices: Sequence[Array]) -> Array:
        stored = self.source.read(indices)
        return np.where(stored < 0, stored, self.numbers[stored]).astype(self.dtype)


@dataclass(frozen=True, eq=False)
class Counted(Derived):
    """Hard calls as dosages or probabilities."""

    @classmethod
    def of(cls, calls: Source, name: str, n_alleles: int) -> Source:
        last, width = "alt_alleles", n_alleles - 1
        if name == "call_GP":
            last, width = "genotypes", n_alleles * (n_alleles + 1) // 2
        ndim = 2 if width == 1 else 3
        return cls.like(
            calls,
            name=name,
            dims=(*calls.dims[:2], last)[:ndim],
            shape=(*calls.shape[:2], width)[:ndim],
            chunks=(*calls.chunks[:2], width)[:ndim],
            dtype=np.dtype(np.float32),
            attrs={COMPLETED: 1},
            identity=digest(calls.identity, name),
        )

    def read(self, indices: Sequence[Array]) -> Array:
        calls = self.source.read_genotypes(*indices[:2])
        values = np.full((*calls.shape[:2], math.prod(self.shape[2:])), np.nan, np.float32)
        fill_from_calls(values, calls, are_probabilities=self.name == "call_GP")
        return values[..., indices[2] if len(indices) > 2 else 0]


@dataclass(frozen=True, eq=False)
class Unphased(Derived):
    """The phase of a store that has none, beside others that have it."""

    @classmethod
    def of(cls, calls: Source) -> Source:
        grid = {name: getattr(calls, name)[:2] for name in ("dims", "shape", "chunks")}
        identity = digest(calls.identity, PHASED)
        return cls.like(
            calls, name=PHASED, **grid, dtype=np.dtype(bool), attrs={}, identity=identity
        )

    def read(self, indices: Sequence[Array]) -> Array:
        return np.zeros(list(map(len, indices)), bool)


@dataclass(frozen=True, eq=False)
class Unpacked(Derived):
    """Values decoded before they are joined, since each store packs them in its own way."""

    @classmethod
    def of(cls, source: Source) -> Source:
        if source.attrs.keys().isdisjoint(PACKING):
            return source
        dtype = cls._unpack(source, np.zeros((1,) * len(source.dims), source.dtype)).dtype
        attrs = {key: value for key, value in source.attrs.items() if key not in PACKING}
        identity = digest(source.identity, repr([source.attrs.get(key) for key in PACKING]))
        return cls.like(source, dtype=dtype, attrs=attrs, identity=identity)

    @staticmethod
    def _unpack(source: Source, values: Array) -> Array:
        import xarray as xr

        ds = xr.Dataset({"packed": (source.dims, values, source.attrs)})
        return xr.decode_cf(ds, decode_times=False, decode_timedelta=False)["packed"].values

    def read(self, indices: Sequence[Array]) -> Array:
        return self._unpack(self.source, self.source.read(indices))


@dataclass(frozen=True, eq=False)
class EitherSex(Derived):
    """Sex from a later store where the earlier ones do not know it; often only X's does."""

    other: Source

    @classmethod
    def of(cls, source: Source, other: Source) -> Source:
        return cls.like(source, identity=digest(source.identity, other.identity), other=other)

    @property
    def parts(self) -> Sequence[Source]:
        return [*self.source.parts, *self.other.parts]

    def read(self, indices: Sequence[Array]) -> Array:
        first, second = self.source.read(indices), self.other.read(indices)
        if ((first != second) & (first != UNKNOWN) & (second != UNKNOWN)).any():
            warn("The stores differ in the sex of some samples. The first that gives it is used.")
        return np.where(first != UNKNOWN, first, second)


@dataclass(frozen=True, eq=False)
class Filters(Derived):
    """A store's filters among those of all stores. It may have none."""

    numbers: Array

    @classmethod
    def of(cls, width: int, store: Contents, numbers: Array) -> Source:
        source = store.sources.get("variant_filter") or store.sources["variant_contig"]
        layout = {"dims": ("variants", "filters"), "dtype": np.dtype(bool), "attrs": {}}
        layout |= {"shape": (source.shape[0], width), "chunks": (source.chunks[0], width)}
        identity = digest(source.identity, numbers, str(width))
        return cls.like(source, name="variant_filter", **layout, identity=identity, numbers=numbers)

    def read(self, indices: Sequence[Array]) -> Array:
        values = np.zeros((len(indices[0]), self.shape[1]), bool)
        if len(self.numbers):
            values[:, self.numbers] = self.source.read([indices[0], np.arange(len(self.numbers))])
        return values[:, indices[1]]


@dataclass(frozen=True, eq=False)
class Widened(Derived):
    """Dosages with a last axis of length one."""

    @classmethod
    def of(cls, source: Source, dims: tuple[str, ...]) -> Source:
        if len(source.dims) == len(dims):
            return source
        return cls.like(source, dims=dims, shape=(*source.shape, 1), chunks=(*source.chunks, 1))

    def read(self, indices: Sequence[Array]) -> Array:
        return self.source.read(indices[:2])[..., None][..., indices[2]]

    def tiles(self, rows: Array, samples: Array, *, packed: bool) -> Iterator[Tile]:
        return self.source.tiles(rows, samples, packed=packed)


@dataclass(frozen=True, eq=False)
class OfSamples(Derived):
    """Some of a source's samples, in any order."""

    columns: Array

    @classmethod
    def of(cls, source: Source, columns: Array) -> Source:
        sizes = dict(zip(source.dims, source.shape, strict=True))
        if "samples" not in sizes or np.array_equal(columns, np.arange(sizes["samples"])):
            return source
        shape = tuple((sizes | {"samples": len(columns)}).values())
        identity = digest(source.identity, columns)
        return cls.like(source, shape=shape, identity=identity, columns=columns)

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
