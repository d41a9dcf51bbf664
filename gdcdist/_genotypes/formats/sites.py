"""The variants and samples of a genotype file, as sources that are held in memory."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gdcdist._errors import InputError, warn
from gdcdist._genotypes.source import Source
from gdcdist._tables.sample_ids import SampleIds, first_repeat, with_family
from gdcdist._typing import Array, Column

_SCHEMA = pa.schema(
    {
        "contig": pa.string(),
        "position": pa.int64(),
        "id": pa.string(),
        "alleles": pa.list_(pa.string()),
    }
)
_BATCH = 10_000


class Site(NamedTuple):
    contig: str
    position: int
    id: str
    alleles: list[str]


def site_table(sites: Iterable[Site]) -> pa.Table:
    """Gather sites in Arrow, where they take a fraction of the memory of Python's strings."""
    remaining, batches = iter(sites), []
    while batch := list(islice(remaining, _BATCH)):
        batches.append(pa.record_batch(list(zip(*batch, strict=True)), schema=_SCHEMA))
    return pa.Table.from_batches(batches, _SCHEMA)


def count_alleles(sites: pa.Table) -> Array:
    return np.asarray(pc.list_value_length(sites["alleles"]))


def site_variables(sites: pa.Table) -> dict[str, Column]:
    contigs = pc.unique(sites["contig"])
    fits_32_bits = pc.max(pc.abs(sites["position"])).as_py() < 2**31
    return {
        "contig_id": contigs,
        "variant_contig": pc.index_in(sites["contig"], contigs),
        "variant_position": sites["position"].cast(pa.int32() if fits_32_bits else pa.int64()),
        "variant_id": sites["id"],
        "variant_id_mask": pc.equal(sites["id"], "."),
        "variant_allele": sites["alleles"],
    }


def read_samples(path: Path, suffix: str) -> SampleIds:
    """Read the IDs of a .fam, .psam or .sample file, whatever its name."""
    from gdcdist._tables.table import read_table

    return read_table(path, suffix=suffix).sample_ids()


def sample_variables(samples: SampleIds, path: Path) -> dict[str, Column]:
    """Put the family before each ID if the individual IDs alone repeat."""
    ids, families = samples.individuals, samples.families
    if not len(ids):
        raise InputError(f"{path} has no samples.")
    if first_repeat(ids):
        ids = ids if families is None else with_family(families, ids)
        if repeat := first_repeat(ids):
            raise InputError(
                f"The sample ID {ids[repeat[0]].as_py()!r} of {path} is a duplicate. "
                "Make IDs unique."
            )
        warn(
            f"Individual IDs of {path} repeat across families, so the store's IDs are FID_IID, "
            f"such as {ids[0].as_py()!r}. Phenotype tables need both columns."
        )
    return {"sample_id": ids} | ({} if families is None else {"sample_family_id": families})


@dataclass(frozen=True, eq=False)
class ColumnSource(Source):
    """An Arrow column. If it holds lists, they are padded with empty text."""

    column: Column

    def read(self, indices: Sequence[Array]) -> Array:
        rows = indices[0]
        # Taking from a column in many pieces would join all of them first.
        first, stop = (rows.min(), rows.max() + 1) if len(rows) else (0, 0)
        chosen = self.column[first:stop].take(rows - first)
        if len(indices) == 1:
            return np.asarray(chosen, self.dtype)
        values = np.full((len(rows), self.shape[1]), "", object)
        lengths = np.asarray(pc.list_value_length(chosen))
        values[np.arange(self.shape[1]) < lengths[:, None]] = np.asarray(pc.list_flatten(chosen))
        return values[:, indices[1]]
