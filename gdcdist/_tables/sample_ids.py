"""The one rule for matching the samples of a table, list or file to those of a dataset."""

import logging
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gdcdist._errors import InputError, preview, warn
from gdcdist._tables.cells import tidy_text
from gdcdist._tables.numbers import whole_number
from gdcdist._typing import Array, Column

if TYPE_CHECKING:
    from xarray import Dataset

logger = logging.getLogger("gdcdist")
# Under this key, the encoding of sample_id has the IDs that `select` removed. It is never stored.
REMOVED = "gdc_removed"
_WITH_EXPONENT = r"^\d(\.\d+)?[eE]\+\d+$"


class SampleIds(NamedTuple):
    individuals: Column
    families: Column | None = None
    # Whether each ID is known to be FID_IID, as regenie's are.
    are_joined: bool = False

    @classmethod
    def of(cls, ds: "Dataset") -> "SampleIds":
        if "sample_id" not in getattr(ds, "variables", ()):
            raise InputError(
                "The first argument must be a dataset with the variable 'sample_id', such as "
                "load_dataset returns."
            )
        names = [name for name in ("sample_id", "sample_family_id") if name in ds.variables]
        return cls(*(tidy_text(ds[name].values) for name in names))

    def take(self, rows: Array) -> "SampleIds":
        return SampleIds(self.individuals.take(rows), self.families and self.families.take(rows))


class Match(NamedTuple):
    # For each sample, the first of the given IDs that names it, or -1.
    rows: Array
    # Both sides, in the spelling that matched.
    sample_keys: Column
    given_keys: Column


def unique_ids(ds: "Dataset") -> SampleIds:
    """Return the IDs of a dataset that something is to be joined to."""
    ids = SampleIds.of(ds)
    if repeat := first_repeat(ids.individuals):
        raise InputError(
            f"The dataset has the sample ID {ids.individuals[repeat[0]].as_py()!r} more than once, "
            "so nothing can be joined to it. Make sample_id unique, for instance as FID_IID."
        )
    return ids


def first_repeat(ids: Column) -> tuple[int, int] | None:
    """Return the first two positions of an ID that repeats. Nulls do not count."""
    first = positions(ids, ids)
    repeats = np.flatnonzero((first >= 0) & (first != np.arange(len(ids))))
    return (int(first[repeats[0]]), int(repeats[0])) if len(repeats) else None


def positions(ids: Column, among: Column) -> Array:
    """Return where each ID is among the others, and -1 if it is absent."""
    return np.asarray(pc.index_in(ids, among, skip_nulls=True).fill_null(-1))


def with_family(family: Column | str, individual: Column) -> Column:
    return pc.binary_join_element_wise(family, individual, "_")


def spellings(samples: SampleIds, given: SampleIds) -> Iterator[tuple[Column, Column]]:
    """Yield the ways in which two sides may spell the same samples, the likelier first."""
    ours, theirs = samples.individuals, given.individuals
    if samples.families is not None and given.families is not None and first_repeat(theirs):
        yield with_family(samples.families, ours), with_family(given.families, theirs)
    if given.families is not None:
        # Line by line, since a merged cohort can have both kinds of ID.
        joined = with_family(given.families, theirs)
        yield ours, pc.if_else(pc.is_in(joined, ours), joined, theirs)
        return
    yield ours, theirs
    if not given.are_joined and (positions(ours, theirs) >= 0).any():
        return  # IDs that match as they stand leave no room for guesses.
    if samples.families is not None:
        yield with_family(samples.families, ours), theirs
    # Without families, PLINK writes the individual's ID twice, or 0 for the family.
    for our_family, their_family in ((ours, theirs), ("0", "0")):
        if given.are_joined:
            yield with_family(our_family, ours), theirs
        else:
            yield ours, with_family(their_family, theirs)


def match_samples(samples: SampleIds, given: SampleIds, source: str) -> Match:
    """Match in the one spelling that finds the most samples, and never in doubt."""
    given = _without_other_families(samples, _without_exponents(samples, given), source)
    best = _best_spelling(samples, given)
    if given.are_joined:
        if samples.families is None or (best.rows < 0).all():
            return best._replace(rows=_with_any_family(samples, given, best.rows, source))
    elif given.families is None and best.given_keys is not given.individuals:
        _check_individuals_are_unique(samples, given, best.rows, source)
    return best


def same_samples(ds: "Dataset", other: "Dataset", what: str) -> Array:
    """Return where each of a dataset's samples is in another, which must have them all."""
    ids = unique_ids(ds)
    rows = match_samples(ids, unique_ids(other), what).rows
    if (rows < 0).any():
        raise InputError(
            f"{what.capitalize()} lack {(rows < 0).sum():,} of the samples, such as "
            f"{preview(ids.individuals.filter(rows < 0)[:3])}. Keep those that both datasets have."
        )
    return rows


def count_matches(samples: SampleIds, given: SampleIds) -> int:
    return int((_best_spelling(samples, given).rows >= 0).sum())


def _best_spelling(samples: SampleIds, given: SampleIds) -> Match:
    def ways() -> Iterator[tuple[Column, Column]]:
        yield from spellings(samples, given)
        if (
            given.families is None
            and (best.rows < 0).all()
            and (bare := _without_family(samples)) is not None
        ):
            # A copy, since `match_samples` checks every spelling but the one that was given.
            yield bare, given.individuals[:]

    most = min(len(samples.individuals), len(given.individuals))
    best = Match(np.full(len(samples.individuals), -1), samples.individuals, given.individuals)
    for keys in ways():
        rows = positions(*keys)
        if (rows >= 0).sum() > (best.rows >= 0).sum():
            best = Match(rows, *keys)
        if (best.rows >= 0).sum() >= most:
            break
    return best


def _without_family(samples: SampleIds) -> Column | None:
    """Return the IIDs of a dataset whose IDs are FID_IID, as its families show."""
    if samples.families is None or not pc.all(pc.match_substring(samples.individuals, "_")).as_py():
        return None
    pairs = list(zip(samples.individuals.to_pylist(), samples.families.to_pylist(), strict=True))
    if not all(name.startswith(f"{family}_") for name, family in pairs):
        return None
    return pa.array([name[len(family) + 1 :] for name, family in pairs], pa.string())


def _check_individuals_are_unique(
    samples: SampleIds, given: SampleIds, rows: Array, source: str
) -> None:
    """Refuse an IID that was matched to FID_IID if another family has it too."""
    bare = _without_family(samples)
    if bare is None:
        bare = pc.replace_substring_regex(samples.individuals, "^[^_]*_", "", max_replacements=1)
    claims = positions(bare, given.individuals)
    claims = np.where(rows >= 0, rows, claims)
    shared = np.flatnonzero(np.bincount(claims[claims >= 0]) > 1)
    for row in shared[np.isin(shared, rows)][:1]:
        raise InputError(
            f"The ID {given.individuals[int(row)].as_py()!r} in {source} is ambiguous without its "
            f"family: the genotypes have {preview(samples.individuals.filter(claims == row))}. "
            "Give the columns FID and IID, or write the IDs as the genotypes have them."
        )


def _without_exponents(samples: SampleIds, given: SampleIds) -> SampleIds:
    """Undo R's 1e+05 for 100000, unless the dataset has that very text."""

    def restore(ids: Column, ours: Column | None) -> Column:
        if ids is None or not pc.any(pc.match_substring(ids, "+")).as_py():
            return ids
        odd = ids.filter(pc.match_substring_regex(ids, _WITH_EXPONENT)).unique()
        odd = odd if ours is None else odd.filter(positions(odd, ours) < 0)
        numbers = [whole_number(text) for text in odd.to_pylist()]
        # Where one has been rounded, any may have been.
        if not numbers or None in numbers:
            return ids
        return pc.coalesce(pa.array(map(str, numbers)).take(pc.index_in(ids, odd)), ids)

    return given._replace(
        individuals=restore(given.individuals, samples.individuals),
        families=restore(given.families, samples.families),
    )


def has_real_families(ids: SampleIds) -> bool:
    """Tell families from what is written in their place: 0, or the individual's ID."""
    if ids.families is None:
        return False
    is_blank = pc.is_in(ids.families, pa.array(["0", "", "NA"]))
    return bool(
        pc.any(pc.invert(pc.or_(is_blank, pc.equal(ids.families, ids.individuals)))).as_py()
    )


def _without_other_families(samples: SampleIds, given: SampleIds, source: str) -> SampleIds:
    """Blank the IDs of namesakes: the same IID in another family."""
    if not (has_real_families(samples) and has_real_families(given)):
        return given
    ours, theirs = (with_family(ids.families, ids.individuals) for ids in (samples, given))
    agrees = positions(theirs, ours) >= 0
    differs = (positions(given.individuals, samples.individuals) >= 0) & ~agrees
    # A table of several cohorts can hold both the sample and its namesake.
    lost = differs & (positions(given.individuals, given.individuals.filter(agrees)) < 0)
    if lost.any():
        name = given.individuals[int(lost.argmax())].as_py()
        outcome = "They are not matched" if agrees.any() else "As none agrees, IID alone is matched"
        warn(
            f"{lost.sum():,} samples in {source} have another family ID than in the genotypes, "
            f"such as {name!r}. {outcome}. Correct the column FID, or leave it out."
        )
    if not agrees.any():
        return given
    return given._replace(individuals=pc.if_else(differs, None, given.individuals))


def _with_any_family(samples: SampleIds, given: SampleIds, rows: Array, source: str) -> Array:
    """Match the joined IDs that are left by their IID, where the families are not known."""
    rows, taken = rows.copy(), set(rows.tolist())
    left = {name: at for at, name in enumerate(samples.individuals.to_pylist()) if rows[at] < 0}
    for row, name in enumerate(given.individuals.to_pylist()):
        half = name[: len(name) // 2]
        if row in taken or (name == f"{half}_{half}" and half not in left):
            continue
        # Either half can hold underscores, so each one may be the joint.
        endings = (name[joint.end() :] for joint in re.finditer("_", name))
        matches = [left[ending] for ending in endings if ending in left]
        if len(matches) > 1 or (matches and rows[matches[0]] >= 0):
            raise InputError(
                f"{name!r} in {source} cannot be told apart from another sample without its "
                "family. Give the dataset the variable sample_family_id, or IDs like FID_IID."
            )
        if matches:
            rows[matches[0]] = row
    return rows


def no_common_id(samples: Column, ids: Column, source: str, advice: str) -> InputError:
    if cause := near_miss(samples, ids):
        advice = f"They differ only in {cause}; write them as the genotypes have them."
    elif (positions(pc.replace_substring_regex(samples, "^.*_", ""), ids) >= 0).any():
        advice = "If those of the genotypes are FID_IID, give the table a matching FID column."
    return InputError(
        f"No sample ID is common to {source} ({preview(ids.drop_null().to_pylist())}) and the "
        f"genotypes ({preview(samples.to_pylist())}). {advice}"
    )


def report_matches(
    samples: Column, ids: Column, rows: Array, source: str, n_removed: int = 0
) -> None:
    """Log the counts, and warn where the IDs that failed to match look like a mistake."""
    matched, n_rows = int((rows >= 0).sum()), len(ids) - n_removed
    counts = (
        f"{matched:,} samples matched in {source}; {len(samples) - matched:,} genotyped samples "
        f"are not in it, and {n_rows - matched:,} of its samples have no genotypes and are "
        "dropped."
    )
    logger.info(counts)
    if matched == min(len(samples), n_rows):
        return
    unused = np.ones(len(ids), dtype=bool)
    unused[rows[rows >= 0]] = False
    if cause := near_miss(samples.filter(rows < 0), ids.filter(unused)):
        warn(f"{counts} Some IDs differ only in {cause}.")
    elif 2 * matched < min(len(samples), n_rows):
        warn(f"Only {counts} Check the IDs.")


def near_miss(samples: Column, ids: Column) -> str | None:
    """Name the way in which IDs that failed to match seem to have been altered."""

    def without_zeros(text: Column) -> Column:
        return pc.replace_substring_regex(text, r"(^|\D)0+(\d)", r"\1\2")

    ids = ids.filter(positions(ids, samples) < 0)
    simplifications = {
        "leading zeros": without_zeros,
        "upper and lower case": pc.utf8_lower,
        "case and leading zeros": lambda text: without_zeros(pc.utf8_lower(text)),
        "a decimal point": lambda text: pc.replace_substring_regex(text, r"\.0+$", ""),
    }
    for cause, simplify in simplifications.items():
        found = positions(simplify(samples), simplify(ids))
        if (found >= 0).any():
            index = int((found >= 0).argmax())
            return f"{cause} ({ids[int(found[index])].as_py()!r} for {samples[index].as_py()!r})"
    for side in (ids, samples):
        if len(odd := side.filter(pc.match_substring_regex(side, _WITH_EXPONENT))):
            return f"being written as numbers with an exponent ({odd[0].as_py()!r})"
    return None
