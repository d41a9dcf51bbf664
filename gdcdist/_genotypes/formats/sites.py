"""The variants and samples of a genotype file, as sources that are held in memory."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gdcdist._errors import InputError, warn
from gdcdist._genotypes.source import Source, as_slice
from gdcdist._storage.location import Location
from gdcdist._tables.cells import tidy_text
from gdcdist._tables.sample_ids import SampleIds, first_repeat, with_family
from gdcdist._tables.sex import SEX_VARIABLE, plink_sex
from gdcdist._typing import Array, Column

SCHEMA = pa.schema(
    {
        "contig": pa.string(),
        "position": pa.int64(),
        "id": pa.string(),
        "alleles": pa.list_(pa.string()),
        "filter": pa.string(),
    }
)
_BATCH = 10_000


class Site(NamedTuple):
    contig: str
    position: int
    id: str
    alleles: list[str]
    # As in a VCF.
    filter: str = "."


def site_table(sites: Iterable[Site]) -> pa.Table:
    """Gather sites in Arrow, where they take a fraction of the memory of Python's strings."""
    remaining, batches = iter(sites), []
    while batch := list(islice(remaining, _BATCH)):
        batches.append(pa.record_batch(list(zip(*batch, strict=True)), schema=SCHEMA))
    return pa.Table.from_batches(batches, SCHEMA)


def count_alleles(sites: pa.Table) -> Array:
    return np.asarray(pc.list_value_length(sites["alleles"]))


def site_variables(sites: pa.Table) -> dict[str, Column]:
    contigs = pc.unique(sites["contig"])
    fits_32_bits = pc.max(pc.abs(sites["position"])).as_py() < 2**31
    return _filter_variables(sites["filter"]) | {
        "contig_id": contigs,
        "variant_contig": pc.index_in(sites["contig"], contigs),
        "variant_position": sites["position"].cast(pa.int32() if fits_32_bits else pa.int64()),
        "variant_id": sites["id"],
        "variant_id_mask": pc.equal(sites["id"], "."),
        "variant_allele": sites["alleles"],
    }


def _filter_variables(column: Column) -> dict[str, Column]:
    distinct = pc.unique(column)
    listed = [set(text.split(";")) - {"."} for text in distinct.to_pylist()]
    if not any(listed):
        return {}
    names = ["PASS", *sorted(set().union(*listed) - {"PASS"})]
    flags = pa.array([[name in row for name in names] for row in listed], pa.list_(pa.bool_()))
    return {
        "filter_id": pa.array(names),
        "variant_filter": flags.take(pc.index_in(column, distinct)),
    }


class Samples(NamedTuple):
    ids: SampleIds
    # PLINK's codes: 1 male, 2 female, 0 unknown.
    sex: Array | None = None

    @property
    def size(self) -> int:
        return len(self.ids.individuals)


def read_samples(path: Location, suffix: str) -> Samples:
    """Read a .fam, .psam or .sample file, whatever its name."""
    from gdcdist._tables.table import read_table

    table = read_table(path, suffix=suffix)
    names = [name for name in table.header if name.casefold() == "sex"]
    sex = plink_sex(tidy_text(table.column(names[0]))) if names else None
    ids = table.sample_ids()
    if suffix == ".psam" and "SID" in table.header and first_repeat(_full_names(ids)):
        warn(f"IDs of {path} differ only in SID, so the dataset's IDs are IID_SID.")
        ids = ids._replace(individuals=with_family(ids.individuals, tidy_text(table.column("SID"))))
    return Samples(ids, sex)


def _full_names(ids: SampleIds) -> Column:
    return ids.individuals if ids.families is None else with_family(ids.families, ids.individuals)


def sample_variables(samples: Samples, path: Location) -> dict[str, Column]:
    """Put the family before each ID if the individual IDs alone repeat."""
    ids, families = samples.ids.individuals, samples.ids.families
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
            f"Individual IDs of {path} repeat across families, so the dataset's IDs are FID_IID, "
            f"such as {ids[0].as_py()!r}. Phenotype tables need both columns."
        )
    sex = pa.array(samples.sex) if samples.sex is not None and samples.sex.any() else None
    columns = {"sample_id": ids, "sample_family_id": families, SEX_VARIABLE: sex}
    return {name: column for name, column in columns.items() if column is not None}


@dataclass(frozen=True, eq=False)
class ColumnSource(Source):
    """An Arrow column. If it holds lists, they are padded: text with empty strings."""

    column: Column

    def read(self, indices: Sequence[Array]) -> Array:
        rows = indices[0]
        # Taking from a column in many chunks would join all of them first.
        first, stop = (rows.min(), rows.max() + 1) if len(rows) else (0, 0)
        chosen = self.column[first:stop]
        chosen = chosen if isinstance(as_slice(rows), slice) else chosen.take(rows - first)
        if len(indices) == 1:
            return np.array(chosen, self.dtype)
        values = np.full((len(rows), self.shape[1]), "", object).astype(self.dtype)
        lengths = np.asarray(pc.list_value_length(chosen))
        values[np.arange(self.shape[1]) < lengths[:, None]] = np.asarray(pc.list_flatten(chosen))
        return values[:, indices[1]]
