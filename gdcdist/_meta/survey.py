"""The first pass over the cohorts: how many variants there are, and a sample to check them on."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from gdcdist._digest import digest
from gdcdist._meta.block import Block
from gdcdist._meta.consortium import Consortium, on_workers
from gdcdist._meta.matching import PALINDROME, SNP, Decision
from gdcdist._meta.pieces import ROWS_PER_MARK
from gdcdist._typing import Array

COUNTED = (
    *(d.name.lower() for d in Decision if d != Decision.OF_ANOTHER_B),
    "by_frequency",
    "alone",
)
# The additive z of p = 5e-8.
HIT = 5.45
_MOST_SAMPLED, _MOST_ROWS, _FEWEST_SAMPLED, _HITS_PER_BLOCK = 20_000, 10**6, 1000, 50
_LOCUS = 10**6
_MIXER = np.uint64(0x9E3779B97F4A7C15)


class Survey(NamedTuple):
    # The variants of each block.
    sizes: Array
    # Rows on (cohorts, `COUNTED`); and the most samples and cases on (2, traits, cohorts).
    counts: Array
    most: Array
    # The used rows of a random few variants, and of some hits.
    sample: pd.DataFrame
    token: str


def survey(consortium: Consortium, progress: bool) -> Survey:
    marks = (sum(len(p) for m in c.marks for p in (m or {}).values()) for c in consortium.cohorts)
    wanted = _MOST_ROWS // (len(consortium.cohorts) * len(consortium.traits))
    every = max(max(marks) * ROWS_PER_MARK // np.clip(wanted, _FEWEST_SAMPLED, _MOST_SAMPLED), 1)
    every = 1 if len(consortium.edges) == 2 else int(every)
    found = on_workers(_of_block, (consortium, every), len(consortium.edges) - 1, progress)
    parts: Sequence[Survey] = list(found)
    return Survey(
        np.array([part.sizes for part in parts]),
        np.sum([part.counts for part in parts], axis=0),
        np.max([part.most for part in parts], axis=0),
        pd.concat([part.sample for part in parts if len(part.sample)] or [parts[0].sample]),
        digest(*(part.token for part in parts)),
    )


def _of_block(number: int, shared: tuple[Consortium, int]) -> Survey:
    consortium, every = shared
    block = Block(consortium, *consortium.edges[number : number + 2], with_ids=False)
    n_cohorts = len(consortium.cohorts)
    counts = np.zeros((n_cohorts, len(Decision) + 2), int)
    most = np.zeros((2, len(consortium.traits), n_cohorts))
    if block.is_empty:
        return Survey(np.array(0), counts[:, 1:], most, pd.DataFrame(), "")
    rows, matches, samples = block.rows, block.matches, []
    sums: list[Array] = []
    counts.reshape(-1)[:] = np.bincount(
        rows.cohort * counts.shape[1] + matches.decision, None, counts.size
    )
    leading = matches.reference[matches.variant]
    is_compared = rows.cohort != rows.cohort[leading]
    is_drawn = (rows.place.view(np.uint64) * _MIXER >> np.uint64(32)) % np.uint64(every) == 0
    for at, trait in enumerate(consortium.traits):
        used = block.used(at)
        scores = block.scores(used, consortium.trait_type(trait))
        is_resolved = (matches.kind[used] == PALINDROME) & is_compared[used]
        is_resolved &= consortium.least_gaps is not None
        is_alone = np.bincount(scores.variant)[scores.variant] == 1
        for column, mask in ((-2, is_resolved), (-1, is_alone)):
            counts[:, column] += np.bincount(scores.cohort[mask], minlength=n_cohorts)
        for of_cohorts, values in zip(most[:, at], (scores.genotypes, scores.cases), strict=True):
            np.maximum.at(of_cohorts, scores.cohort, values.sum(axis=0))
        # Sums of the bits are exact, so they are the same on any machine.
        sums += (
            v.view(np.uint64).sum(axis=-1) for v in (scores.z, *scores.roots, scores.genotypes)
        )
        is_hit = np.isin(scores.variant, _hits(scores.variant, rows.place[used], scores.z[0]))
        kept = np.flatnonzero(is_drawn[used] | is_hit)
        chosen, of = scores.take(kept), used[kept]
        n = chosen.genotypes.sum(axis=0)
        frequency = (chosen.genotypes[1] / 2 + chosen.genotypes[2]) / n
        columns = {
            "trait": at,
            "variant": number << 32 | chosen.variant,
            "cohort": chosen.cohort,
            "place": rows.place[of],
            "is_drawn": is_drawn[of],
            "is_hit": is_hit[kept],
            "is_snp": matches.kind[of] == SNP,
            "n": n,
            "frequency": frequency,
            "drift": np.where(is_compared[of], frequency - rows.frequency[leading[of]], np.nan),
            "hets": chosen.genotypes[1],
            "squares": chosen.genotypes[1] + 4 * chosen.genotypes[2] - 4 * n * frequency**2,
            "variance": chosen.roots.first**2,
            "additive": chosen.z[0],
            "dominance": np.where(chosen.roots.second > 0, chosen.z[1], np.nan),
        }
        samples.append(pd.DataFrame(columns))
    counts = np.delete(counts, Decision.OF_ANOTHER_B, axis=1)
    token = digest(rows.place[matches.reference], *sums)
    return Survey(np.array(block.n_variants), counts, most, pd.concat(samples), token)


def _hits(variant: Array, place: Array, z: Array) -> Array:
    """Return the variants with a cohort's largest z in a megabase, where that is significant."""
    strong = np.flatnonzero(abs(z) > HIT)
    strong = strong[np.argsort(-abs(z[strong]), kind="stable")]
    firsts = np.sort(np.unique(place[strong] // _LOCUS, return_index=True)[1])
    return np.asarray(variant[strong[firsts[:_HITS_PER_BLOCK]]])
