"""All cohorts of a meta-analysis, and their matched rows in any stretch of the genome."""

import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import numpy as np
from dask.system import CPU_COUNT

from gdcdist._concurrency import in_order
from gdcdist._engine.blocks import progress_bar
from gdcdist._engine.runners import running
from gdcdist._errors import InputError, preview, suggest, warn, warn_of_validity
from gdcdist._genotypes.view import View
from gdcdist._meta.cohort import Cohort
from gdcdist._meta.matching import CONTIG_STEP
from gdcdist._meta.pieces import ROWS_PER_MARK, Staging, StoredPiece
from gdcdist._scan.settings import as_tuple
from gdcdist._storage.failures import redact
from gdcdist._storage.location import StorageOptions
from gdcdist._tables.contigs import HUMAN_AUTOSOMES, Contigs
from gdcdist._typing import Array, Floats

_ROWS_PER_COHORT, _MOST_ROWS = 50_000, 2**19


@dataclass(frozen=True, eq=False)
class Consortium:
    """It goes to each worker once."""

    cohorts: Sequence[Cohort]
    # For each trait of the results, each cohort's name for it, or None.
    traits: Mapping[str, Sequence[str | None]]
    contigs: Sequence[str]
    # For each cohort, the number of each of its contigs; and each piece's ranges of places.
    contig_numbers: Sequence[Mapping[str, int]]
    ranges: Sequence[Sequence[Array]]
    # The first place of each block, and one beyond the last.
    edges: Array
    staging: Staging
    # See `matching.match`.
    least_gaps: Floats | None = None

    @classmethod
    def open(
        cls,
        given: Any,
        traits: Any,
        staging: Any,
        options: StorageOptions,
        progress: bool,
        recorded: Any = None,
    ) -> "Consortium":
        """``recorded`` has the cohorts of a provenance, whose traits are then taken."""
        named, staged = _named(given), Staging(staging and os.fspath(staging), options)
        # Decompressing and parsing take one core for each table.
        # Readers change the warning filters for a while, which threads can leave undone.
        n_threads = dask.config.get("num_workers", None) or CPU_COUNT
        with warnings.catch_warnings(), ThreadPoolExecutor(n_threads) as pool:
            opened = pool.map(lambda name: Cohort.open(name, named[name], staged, options), named)
            cohorts = list(_shown(opened, len(named), "cohorts", progress))
        chosen = _recorded_traits(cohorts, recorded) if recorded else _traits(cohorts, traits)
        stored = [(c, at) for c in cohorts for at, marks in enumerate(c.marks) if marks is None]
        pieces = [cohort.pieces[at] for cohort, at in stored]
        for (cohort, at), marks in zip(
            stored, on_workers(_marks_of, pieces, len(pieces)), strict=True
        ):
            cohort.marks[at] = marks
        for at, cohort in enumerate(cohorts):
            cohort.sort_if_scattered([n for names in chosen.values() if (n := names[at])], staged)
        contigs, numbers = _contigs(cohorts)
        places = [
            [
                [own[name] * CONTIG_STEP + p.astype(np.int64) for name, p in (m or {}).items()]
                for m in cohort.marks
            ]
            for cohort, own in zip(cohorts, numbers, strict=True)
        ]
        ranges = [[np.array([p[[0, -1]] for p in piece]) for piece in own] for own in places]
        edges = _edges(cohorts, places, len(chosen))
        for cohort in (c for c in cohorts if c.is_of_genes != cohorts[0].is_of_genes):
            raise InputError(
                f"Only one of the cohorts {cohorts[0].name!r} and {cohort.name!r} tested genes."
            )
        if cohorts[0].is_of_genes:  # They are matched by name, anywhere on their contig.
            edges = np.arange(len(contigs) + 1) * CONTIG_STEP - CONTIG_STEP // 2
        return cls(cohorts, chosen, contigs, numbers, ranges, edges, staged)

    @property
    def names(self) -> list[str]:
        return [cohort.name for cohort in self.cohorts]

    @property
    def is_of_genes(self) -> bool:
        return self.cohorts[0].is_of_genes

    @property
    def views(self) -> list[View]:
        """By these, the writer of a store knows its inputs."""
        pieces = (p for cohort in self.cohorts for p in cohort.pieces if isinstance(p, StoredPiece))
        return list(
            {id(v): v for p in pieces for v in (*p.sites.values(), *p.outputs.values())}.values()
        )

    def trait_type(self, trait: str) -> str:
        pairs = zip(self.cohorts, self.traits[trait], strict=True)
        return next(cohort.trait_types[name] for cohort, name in pairs if name)

    def places(self, cohort: int, contigs: Sequence[str], codes: Array, positions: Array) -> Array:
        numbers = np.array([self.contig_numbers[cohort].get(name, 0) for name in contigs])
        return np.asarray(numbers[codes] * CONTIG_STEP + positions)

    def tables(self, cohort: int, start: int, stop: int, *, with_ids: bool) -> Iterator[Any]:
        """Yield a cohort's rows in a range of places."""

        def choose(*where: Any) -> Array:
            places = self.places(cohort, *where)
            return np.asarray((places >= start) & (places < stop))

        traits = [name for names in self.traits.values() if (name := names[cohort])]
        for piece, ranges in zip(self.cohorts[cohort].pieces, self.ranges[cohort], strict=True):
            if ((ranges[:, 0] < stop) & (ranges[:, 1] >= start)).any():
                yield from piece.read(choose, traits, with_ids=with_ids)


def on_workers(
    function: Callable[[int, Any], Any], shared: Any, count: int, progress: bool = False
) -> Iterator[Any]:
    """Call a function with each number below the count, on threads or the active cluster."""
    if not count:
        return
    with running(is_remote=False) as runner:
        inputs = [runner.share("meta", shared)]
        futures = (
            runner.submit(runner.task("meta", function, (at,), inputs)) for at in range(count)
        )
        yield from _shown(in_order(futures, partial(runner.window, 0)), count, "blocks", progress)


def _shown(items: Iterable[Any], count: int, unit: str, progress: bool) -> Iterator[Any]:
    with progress_bar(count, 0, unit, progress) as bar:
        for item in items:
            yield item
            bar.update()


def _marks_of(number: int, pieces: Sequence[StoredPiece]) -> Any:
    return pieces[number].marks()


def _named(given: Any) -> dict[str, Any]:
    """Cohorts in a list are named after their files."""
    if not isinstance(given, Mapping | list | tuple) or hasattr(given, "dims") or not given:
        raise InputError("Give the cohorts as a list, or as a dictionary from their names.")
    if isinstance(given, Mapping):
        return {str(name): results for name, results in given.items()}
    paths = [
        redact(os.fspath(p)).rstrip("/") if isinstance(p, str | os.PathLike) else "" for p in given
    ]
    stems = [re.sub(r"(/results)?(\.(zarr|tsv|csv|txt|parquet|gz))+$", "", path) for path in paths]
    for names in ([stem.rpartition("/")[2] for stem in stems], paths):
        if all(names) and len(set(names)) == len(given):
            return dict(zip(names, given, strict=True))
    for path in (path for path in paths if path and paths.count(path) > 1):
        raise InputError(f"The cohort {path!r} is given twice.")
    return {f"cohort{number}": results for number, results in enumerate(given, 1)}


def _traits(cohorts: Sequence[Cohort], given: Any) -> dict[str, list[str | None]]:
    """Without names, those that several cohorts have; or else the only one of each."""
    every = [name for cohort in cohorts for name in cohort.trait_types]
    if given is None and len(every) == len(cohorts) and len(set(every)) > 1:
        warn_of_validity(
            f"The cohorts' traits {preview(dict.fromkeys(every), 6)} are pooled as one."
        )
        given = {cohorts[0].name: every[0]}
    found: dict[str, list[str | None]] = {}
    if isinstance(given, Mapping):
        for name in given.keys() - {cohort.name for cohort in cohorts}:
            raise InputError(
                f"There is no cohort {name!r}. {suggest(name, (c.name for c in cohorts))}"
            )
        first = as_tuple(next(iter(given.values()), ()))
        lists = [
            as_tuple(given.get(c.name, list(c.trait_types) if len(c.trait_types) == 1 else first))
            for c in cohorts
        ]
        if {len(names) for names in lists} != {len(first)}:
            raise InputError("Name as many traits for each cohort, in the same order.")
        found = dict(zip(first, map(list, zip(*lists, strict=True)), strict=True))
    else:
        shared = [
            name for name in dict.fromkeys(every) if every.count(name) >= min(len(cohorts), 2)
        ]
        if given is None and shared and (alone := sorted({*every} - {*shared})):
            warn(f"The trait {preview(alone)} is in only one cohort, and is left out.")
        for name in as_tuple(given) or shared:
            if name not in every:
                raise InputError(
                    f"No cohort has the trait {name!r}. {suggest(name, dict.fromkeys(every))}"
                )
            found[name] = [name if name in cohort.trait_types else None for cohort in cohorts]
    for at, cohort in enumerate(cohorts):
        own = {names[at] for names in found.values()} - {None}
        if not own or not own <= cohort.trait_types.keys():
            raise InputError(
                f"Cohort {cohort.name!r} has the traits {preview(cohort.trait_types, 10)}, and not "
                f"{preview(own or found) if found else 'those of the others'}. Give each cohort's "
                "name for the trait, with a dictionary as traits= (--traits COHORT=NAME)."
            )
    for trait, names in found.items():
        kinds = {c.name: c.trait_types[n] for c, n in zip(cohorts, names, strict=True) if n}
        usual = max(kinds.values(), key=list(kinds.values()).count)
        for name in (name for name, kind in kinds.items() if kind != usual):
            raise InputError(
                f"Cohort {name!r} scanned {trait!r} as {kinds[name]}, and others as {usual}. All "
                "must give the same --trait-type."
            )
    return found


def _recorded_traits(cohorts: Sequence[Cohort], recorded: Any) -> dict[str, list[str | None]]:
    names = [{trait: of["name"] for trait, of in each["traits"].items()} for each in recorded]
    if len(names) != len(cohorts) or any(
        {*own.values()} - {*c.trait_types} for own, c in zip(names, cohorts, strict=True)
    ):
        raise InputError("Give the cohorts of the meta-analysis, in its order.")
    return {trait: [own.get(trait) for own in names] for each in names for trait in each}


def _contigs(cohorts: Sequence[Cohort]) -> tuple[list[str], list[dict[str, int]]]:
    """Number them along the genome. Each is spelt as the first cohort that has it spells it."""
    names = [
        list(dict.fromkeys(name for marks in c.marks for name in marks or ())) for c in cohorts
    ]
    autosomes = max(Contigs(own).autosomes for own in names)
    standard = [
        dict(
            zip(
                own,
                Contigs(own, autosomes if autosomes > HUMAN_AUTOSOMES else None).standard_names,
                strict=True,
            )
        )
        for own in names
    ]
    spelt = {value: name for own in standard[::-1] for name, value in own.items()}
    contigs = Contigs(list(spelt))
    order = [contigs.names[at] for at in sorted(range(len(spelt)), key=contigs.sort_key)]
    numbers = {name: number for number, name in enumerate(order)}
    return [spelt[name] for name in order], [
        {n: numbers[s] for n, s in own.items()} for own in standard
    ]


def _edges(cohorts: Sequence[Cohort], places: Sequence[Any], n_traits: int) -> Array:
    """Cut the genome into blocks with about equally many rows."""
    marks: list[Array] = []
    rows: list[Array] = []
    for cohort, of_pieces in zip(cohorts, places, strict=True):
        for piece, of_contigs in zip(cohort.pieces, of_pieces, strict=True):
            each = ROWS_PER_MARK * (n_traits if isinstance(piece, StoredPiece) else 1)
            marks += of_contigs
            rows += (np.r_[np.full(len(own) - 1, each), 0] for own in of_contigs)
    every = np.concatenate(marks)
    order = np.argsort(every, kind="stable")
    blocks = np.concatenate(rows)[order].cumsum() // min(
        _ROWS_PER_COHORT * len(cohorts), _MOST_ROWS
    )
    return np.unique([*every[order][np.diff(blocks, prepend=-1) > 0], every.max() + 1])
