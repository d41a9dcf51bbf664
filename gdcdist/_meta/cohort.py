"""Open one cohort's results: stores, tables or a dataset."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from gdcdist._choices import TRAIT_TYPES
from gdcdist._errors import InputError, ValidityWarning
from gdcdist._genotypes.view import view_of
from gdcdist._meta.pieces import Marks, Piece, Staging, StoredPiece, in_short
from gdcdist._results import store
from gdcdist._results.choosing import choose, require_variants
from gdcdist._results.layout import SITES, Layout, provenance
from gdcdist._results.outputs import (
    GENE_COUNTS,
    GENOTYPE_COUNTS,
    QUALITY,
    RESIDUALS_COLUMN,
    SCORES,
    TRAIT_TYPE_COLUMN,
    WARNINGS_COLUMN,
)
from gdcdist._results.residuals import shapes_in, shapes_of_table
from gdcdist._results.streaming import iter_blocks
from gdcdist._results.table_file import stream_columns
from gdcdist._results.tables import BATCH_ROWS, table_rows
from gdcdist._results.validity import warnings_of_table, without_lost_texts
from gdcdist._storage.location import Location, StorageOptions
from gdcdist._text import as_text

CASE_COUNTS = {
    trait_type: tuple(name.replace("n", noun, 1) for name in GENOTYPE_COUNTS)
    for trait_type, noun in (("binary", "cases"), ("survival", "events"))
}
_OUTPUTS = (
    *SCORES,
    *GENOTYPE_COUNTS,
    *sum(CASE_COUNTS.values(), ()),
    *QUALITY,
    "status",
    "n_cohorts",
    *GENE_COUNTS,
)
_OF_ROWS = (*SITES["variants"], "trait", "b", *_OUTPUTS)
# A task may read so many times its share of a cohort's rows, before sorting them pays.
_MOST_OVERLAP = 4


@dataclass(eq=False)
class Cohort:
    name: str
    is_of_genes: bool = False
    pieces: list[Piece] = field(default_factory=list)
    # Those of each piece. A store's are found later, by tasks.
    marks: list[Marks | None] = field(default_factory=list)
    # By its own names for the traits.
    trait_types: dict[str, str] = field(default_factory=dict)
    shapes: dict[str, str] = field(default_factory=dict)
    warnings: list[ValidityWarning] = field(default_factory=list)

    @classmethod
    def open(cls, name: str, given: Any, staging: Staging, options: StorageOptions) -> "Cohort":
        cohort = cls(name)
        try:
            for part in given if isinstance(given, list | tuple) else [given]:
                if not isinstance(part, xr.Dataset):
                    location = store.locate(part, options if "://" in str(part) else None)
                    if store.is_table(location) and cohort._add_table(location, staging):
                        continue
                    part = store.open_results([location], _OUTPUTS)
                cohort._add_dataset(part, staging)
        except InputError as error:
            raise InputError(f"Cohort {name!r}: {error}") from None
        if not cohort.pieces:
            raise InputError(f"Cohort {name!r} has no results.")
        return cohort

    def sort_if_scattered(self, traits: Sequence[str], staging: Staging) -> None:
        """Rows in no order would have every task read every piece. This holds them all at once."""
        by_contig: dict[str, list[Any]] = {}
        for marks in filter(None, self.marks):
            for contig, positions in marks.items():
                by_contig.setdefault(contig, []).append(positions)
        spanned = count = 0
        for of_pieces in by_contig.values():
            every = np.sort(np.concatenate(of_pieces))
            spanned += sum(np.ptp(np.searchsorted(every, own[[0, -1]])) for own in of_pieces)
            count += len(every)
        if spanned <= _MOST_OVERLAP * len(self.trait_types) * count:
            return
        parts = (piece.read(every_row, traits, with_ids=True) for piece in self.pieces)
        tables = [_with_plain_text(table) for part in parts for table in part]
        table = pa.concat_tables(tables, promote_options="permissive")
        order = pc.sort_indices(table, [("contig", "ascending"), ("position", "ascending")])
        self.pieces, self.marks = [], []
        for start in range(0, len(order), BATCH_ROWS):
            self._keep(in_short(table.take(order[start : start + BATCH_ROWS])), staging)

    def _add_table(self, location: Location, staging: Staging) -> bool:
        """Return False, with nothing added, unless it is as gdcdist writes tables."""
        found, described = Cohort(self.name), (TRAIT_TYPE_COLUMN, WARNINGS_COLUMN, RESIDUALS_COLUMN)
        try:
            for table in stream_columns(location, {*_OF_ROWS, *described}.__contains__):
                keys = ["trait", TRAIT_TYPE_COLUMN]
                if not {*SITES["variants"], *keys} <= {*table.column_names}:
                    return False
                for row in table.group_by(keys, use_threads=False).aggregate([]).to_pylist():
                    found._add_trait(row["trait"], row[TRAIT_TYPE_COLUMN], table.column_names)
                self.is_of_genes = GENE_COUNTS[0] in table.column_names
                found._add_shapes(shapes_of_table(table))
                found.warnings += (w for w in warnings_of_table(table) if w not in found.warnings)
                found._add_rows([table], staging)
        except (pa.ArrowInvalid, UnicodeError):
            return False
        self.pieces, self.marks = self.pieces + found.pieces, self.marks + found.marks
        for trait, trait_type in found.trait_types.items():
            self._add_trait(trait, trait_type, _OUTPUTS)
        self._add_shapes(found.shapes)
        self.warnings += without_lost_texts(found.warnings)
        return bool(found.pieces)

    def _add_dataset(self, results: xr.Dataset, staging: Staging) -> None:
        results, layout = choose(results, None, None, prefer="variants")
        require_variants(layout, "A meta-analysis")
        if not {"variant_position", "variant_allele", "contig_id"} <= {*results.variables}:
            raise InputError(
                "Its results lack the variants' contigs, positions or alleles, by which they are "
                "matched. Keep those columns, or merge=True."
            )
        outputs = [name for name in _OUTPUTS if layout.has(results, name)]
        for trait in layout.traits:
            self._add_trait(trait, layout.trait_type(choose(results, trait, None)[0]), outputs)
        self.is_of_genes = GENE_COUNTS[0] in outputs
        self._add_shapes(shapes_in(provenance(results)))
        self.warnings += provenance(results).get("warnings", ())
        if pieces := _stored_pieces(results, layout, outputs):
            self.pieces, self.marks = self.pieces + pieces, self.marks + [None] * len(pieces)
            return
        kept = results[
            [*layout.names(results, ["neg_log10_p", *outputs]), *layout.site_names(results)]
        ]
        batches = table_rows(iter_blocks(kept.isel(b=[0], missing_dims="ignore")))
        self._add_rows((pa.table(batch) for batch in batches), staging)

    def _add_trait(self, trait: str, trait_type: str, outputs: Iterable[str]) -> None:
        needed = (*SCORES, *GENOTYPE_COUNTS, *CASE_COUNTS.get(trait_type, ()))
        if lacking := [name for name in needed if name not in {*outputs}]:
            raise InputError(
                f"Its results lack {', '.join(lacking)}. Those of gdcdist 0.2.0 or earlier have no "
                "scores, so scan again. Of a newer table, keep all columns."
            )
        if (
            self.trait_types.setdefault(trait, trait_type) != trait_type
            or trait_type not in TRAIT_TYPES
        ):
            raise InputError(f"Its results do not agree on one kind for the trait {trait!r}.")

    def _add_shapes(self, shapes: dict[str, str]) -> None:
        self.shapes |= {trait: self.shapes.get(trait) or text for trait, text in shapes.items()}

    def _add_rows(self, tables: Iterable[pa.Table], staging: Staging) -> None:
        for table in filter(len, tables):
            self._keep(
                in_short(table.select([n for n in table.column_names if n in _OF_ROWS])), staging
            )

    def _keep(self, table: pa.Table, staging: Staging) -> None:
        piece, marks = staging.keep(table)
        self.pieces.append(piece)
        self.marks.append(marks)


def every_row(contigs: Sequence[str], codes: Any, positions: Any) -> Any:
    return np.ones(len(codes), bool)


def _with_plain_text(table: pa.Table) -> pa.Table:
    columns = {name: table[name] for name in table.column_names}
    return pa.table(
        columns | {n: columns[n].cast(pa.string()) for n in ("contig", "trait", "alleles")}
    )


def _stored_pieces(results: xr.Dataset, layout: Layout, outputs: list[str]) -> list[Piece]:
    """None unless the variables are just as a store has them."""
    names = {name: name for name in layout.site_names(results) if name != "contig_id"}
    found: list[Any] = [
        {name: view_of(results[variable].data) for name, variable in own.items()}
        for own in (names, {name: layout.prefix + name for name in outputs})
    ]
    scores = results[layout.prefix + SCORES[0]]
    if None in (*found[0].values(), *found[1].values()) or scores.dims != ("variants", "traits"):
        return []
    contigs, size = [*as_text(results["contig_id"].values), "."], max(scores.chunksizes["variants"])
    return [
        StoredPiece(*found, contigs, layout.traits, rows)  # type: ignore[call-arg]
        for rows in _ranges(len(scores), size * max(BATCH_ROWS // max(size, 1), 1))
    ]


def _ranges(length: int, step: int) -> Iterator[slice]:
    return (slice(start, min(start + step, length)) for start in range(0, length, step))
