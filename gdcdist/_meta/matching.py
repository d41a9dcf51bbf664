"""Which rows of the cohorts are the same variant, and how each has to be turned.

Manual: docs/meta-analysis.md, "Matching variants".
"""

from collections.abc import Sequence
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from gdcdist._tables.variant_names import trimmed
from gdcdist._typing import Array, Floats

# A place is a contig's number times this, plus a position.
CONTIG_STEP = 2**40
_COMPLEMENT = {"A": "T", "C": "G", "G": "C", "T": "A"}
SNP, PALINDROME, INDEL = range(3)
# Both frequencies of an A/T or C/G variant must be so far from a half.
LEAST_DISTANCE = 0.1
# In standard errors of a frequency, the difference that the other reading would need.
CLEAR = 4.0
# An insertion and the deletion with its alleles reversed have frequencies that agree less well.
_SAME_INDEL = 0.1


class Decision(IntEnum):
    """The first four are used. The lowest bit stands for a swap, and the next for the strand."""

    AS_GIVEN = 0
    SWAPPED = 1
    OTHER_STRAND = 2
    BOTH = 3
    AMBIGUOUS = 4
    REPEATED = 5
    UNTESTED = 6
    OF_ANOTHER_B = 7


class Spelling(NamedTuple):
    # The same for all ways to write the variant; and which way this is, in the bits of `Decision`.
    family: str
    form: int
    kind: int


@lru_cache(2**16)
def spelling_of(alleles: str) -> Spelling:
    """``alleles`` are REF and the ALTs, with commas between them."""
    ref, *alts = trimmed(alleles.upper().split(","))
    if len(alts) != 1:
        return Spelling(",".join([ref, *sorted(alts)]), 0, INDEL)
    forms, kind = [(ref, alts[0]), (alts[0], ref)], INDEL
    if {ref, *alts} <= _COMPLEMENT.keys():
        kind = PALINDROME if _COMPLEMENT[ref] == alts[0] else SNP
    if kind == SNP:
        forms += [(_COMPLEMENT[one], _COMPLEMENT[other]) for one, other in forms]
    return Spelling(",".join(min(forms)), forms.index(min(forms)), kind)


class Candidates(NamedTuple):
    """The rows of all cohorts in a stretch of the genome, cohort after cohort."""

    # Ascending along the genome.
    place: Array
    # Codes of the alleles' text; and of the ID, for a gene or an unknown position.
    alleles: Array
    unplaced_id: Array
    cohort: Array
    trait: Array
    b: Floats
    is_tested: Array
    frequency: Floats
    n: Floats


class Matches(NamedTuple):
    # For each row.
    variant: Array
    decision: Array
    kind: Array
    # For each variant, the row whose spelling it takes: the first that was tested, or the first.
    reference: Array


def match(rows: Candidates, alleles: Sequence[str], least_gaps: Floats | None) -> Matches:
    """``least_gaps`` has one for each cohort, or is None if the strands are known to agree."""
    families, forms, kinds = map(np.array, zip(*map(spelling_of, alleles), strict=True))
    family, form, kind = (v[rows.alleles] for v in (_numbered(families), forms, kinds))
    place = rows.place
    if (is_named := rows.unplaced_id > 0).any():
        # A gene's position is that of its first variant, which differs between cohorts.
        groups = _numbered((split_places(place)[0] << 32) + rows.unplaced_id)
        place = np.where(is_named, place[_first(groups, rows.is_tested)][groups], place)
    variant = _numbered(_numbered(place) * len(alleles) + family)
    if is_named.any():
        variant = _numbered(variant * (rows.unplaced_id.max() + 1) + rows.unplaced_id)
    reference = _first(variant, rows.is_tested)
    is_other = _is_another_indel(rows, variant, reference[variant], form, kind)
    if is_other.any():
        variant = _numbered(2 * variant + is_other)
        reference = _first(variant, rows.is_tested)
    if least_gaps is not None:
        reference = _larger_if_unclear(rows, variant, reference, kind)
    leading = reference[variant]
    decision = (form ^ form[leading]).astype(np.int8)
    if least_gaps is not None:
        at = np.flatnonzero((kind == PALINDROME) & (rows.cohort != rows.cohort[leading]))
        decision[at] = _by_frequency(rows, at, leading[at], decision[at], least_gaps)
    decision[~rows.is_tested] = Decision.UNTESTED
    again, earlier = _repeats(rows, variant, np.flatnonzero(rows.is_tested))
    decision[again] = np.where(
        rows.b[again] == rows.b[earlier], Decision.REPEATED, Decision.OF_ANOTHER_B
    )
    return Matches(variant, decision, kind, reference)


def split_places(places: Array) -> tuple[Array, Array]:
    """Return the contigs and the positions, which can be negative."""
    contigs = (places + CONTIG_STEP // 2) // CONTIG_STEP
    return contigs, places - contigs * CONTIG_STEP


def _numbered(values: Array) -> Array:
    return np.asarray(pd.factorize(values, sort=True)[0])


def _first(groups: Array, is_preferred: Array) -> Array:
    length = len(groups)
    first = np.full(groups.max(initial=-1) + 1, 2 * length)
    np.minimum.at(first, groups, np.arange(length) + length * ~is_preferred)
    return first % max(length, 1)


def _repeats(rows: Candidates, variant: Array, among: Array) -> tuple[Array, Array]:
    """Return the rows that repeat a variant in their cohort and trait, and the rows repeated."""
    keys = (rows.cohort[among] * (rows.trait.max() + 1) + rows.trait[among]) << 32 | variant[among]
    order = np.argsort(keys, kind="stable")
    is_first = np.diff(keys[order], prepend=-1) != 0
    again = np.flatnonzero(~is_first)
    firsts = np.flatnonzero(is_first)
    return among[order[again]], among[order[firsts[np.searchsorted(firsts, again) - 1]]]


def _is_another_indel(
    rows: Candidates, variant: Array, leading: Array, form: Array, kind: Array
) -> Array:
    """A/AT and AT/A can be one variant with its alleles swapped, or an insertion and a deletion.

    They are two if a cohort has both, or if their frequencies say so.
    """
    is_reversed = (kind == INDEL) & (form != form[leading])
    if not is_reversed.any():
        return np.asarray(is_reversed)
    again, earlier = _repeats(rows, variant, np.flatnonzero(kind == INDEL))
    has_both = np.isin(variant, variant[again[form[again] != form[earlier]]])
    ours, theirs = rows.frequency, rows.frequency[leading]
    disagrees = abs(1 - ours - theirs) > np.maximum(abs(ours - theirs), _SAME_INDEL)
    return np.asarray(is_reversed & (has_both | disagrees))


def _larger_if_unclear(rows: Candidates, variant: Array, reference: Array, kind: Array) -> Array:
    """A small cohort whose strand cannot be told must not put the large ones out."""
    is_unclear = (kind[reference] == PALINDROME) & (
        abs(rows.frequency[reference] - 0.5) < LEAST_DISTANCE
    )
    at = np.flatnonzero(is_unclear[variant] & rows.is_tested)
    at = at[rows.n[at] > 2 * rows.n[reference[variant[at]]]]
    at, reference = at[np.argsort(rows.n[at], kind="stable")], reference.copy()
    reference[variant[at]] = at
    return reference


def _by_frequency(
    rows: Candidates, at: Array, leading: Array, as_written: Array, least_gaps: Floats
) -> Array:
    ours, theirs = rows.frequency[at] - 0.5, rows.frequency[leading] - 0.5
    with np.errstate(divide="ignore"):
        noise = np.sqrt((1 / rows.n[at] + 1 / rows.n[leading]) / 8)
    least = np.maximum(least_gaps[rows.cohort[at]], least_gaps[rows.cohort[leading]])
    is_clear = np.minimum(abs(ours), abs(theirs)) >= LEAST_DISTANCE
    is_clear &= abs(ours) + abs(theirs) >= np.maximum(least, CLEAR * noise)
    is_swapped = ours * theirs < 0
    # Written the other way round but not swapped, it is on the other strand; and conversely.
    return np.where(is_clear, is_swapped + 2 * (is_swapped != as_written), Decision.AMBIGUOUS)
