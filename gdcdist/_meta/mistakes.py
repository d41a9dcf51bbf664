"""The usual mistakes of a consortium, each with a message that names the cohort.

Manual: docs/meta-analysis.md, "Mistakes that are caught".
"""

from collections.abc import Iterator
from itertools import combinations, islice

import numpy as np
import pandas as pd

from gdcdist._errors import InputError, warn, warn_of_validity
from gdcdist._meta.consortium import Consortium
from gdcdist._meta.matching import CLEAR, LEAST_DISTANCE
from gdcdist._meta.pieces import places_of
from gdcdist._meta.survey import COUNTED, HIT, Survey
from gdcdist._models.deviates import CHI_SQUARE_MEDIAN
from gdcdist._results.inflation import is_strongly_inflated
from gdcdist._typing import Floats

_FEWEST = 10
_LITTLE_OVERLAP, _WELL_MATCHED, _NAMED_ROWS = 0.1, 0.8, 10**5
_OTHER_FREQUENCY, _MANY_OTHERS = 0.2, 0.05
_OTHER_UNITS, _CONFIRMED = 1.5, 3.0
_SHARED_SAMPLES, _INDEPENDENT_BASES = 0.15, 10**5


def least_gaps(found: Survey) -> Floats:
    """Where frequencies differ, as between ancestries, fewer A/T and C/G variants are clear."""
    sample, gaps = found.sample, np.full(len(found.counts), 2 * LEAST_DISTANCE)
    common = sample[sample["is_snp"] & sample["frequency"].between(0.05, 0.95)].dropna(
        subset="drift"
    )
    for cohort, drift in common.groupby("cohort")["drift"]:
        if len(drift) >= _FEWEST:
            gaps[cohort] = max(gaps[cohort], np.round(CLEAR * np.sqrt((drift**2).mean()), 2))
    return gaps


def check_places(consortium: Consortium, found: Survey) -> None:
    """Compare each cohort with the one that shares most variants with all."""
    if found.sample.empty:
        raise InputError("No cohort has tested any variant.")
    drawn, names = found.sample[found.sample["is_drawn"]], consortium.names
    has = (
        _by_cohort(drawn.drop_duplicates(["variant", "cohort"]), "n", names).notna().to_numpy(float)
    )
    shared = has.T @ has
    usual = int((shared.sum(axis=1) - shared.diagonal()).argmax())
    counts = pd.DataFrame(found.counts, columns=COUNTED)
    for at, name in enumerate(names):
        if not counts.iloc[at, :4].sum() + counts["ambiguous"][at]:
            raise InputError(f"Cohort {name!r} has tested no variant.")
        share = shared[at, usual] / max(min(shared[at, at], shared[usual, usual]), 1)
        if at != usual and shared[at, at] and not consortium.is_of_genes and share < _WELL_MATCHED:
            _refuse_another_build(consortium, at, usual)
            if share < _LITTLE_OVERLAP:
                warn(
                    f"Cohort {name!r} shares only {share:.0%} of its variants with "
                    f"{names[usual]!r}. Are they on the same genome build?"
                )
        if (
            consortium.least_gaps is None
            and (flips := counts.iloc[at, 2:4].sum()) > counts.iloc[at, :4].sum() / 100
        ):
            warn_of_validity(
                f"The strands were said to agree, but cohort {name!r} has {flips:,} variants on "
                "the other strand. Some of its A/T and C/G variants are then pooled the wrong "
                "way round."
            )


def _refuse_another_build(consortium: Consortium, cohort: int, usual: int) -> None:
    def named(number: int, start: int, stop: int) -> Iterator[pd.Series]:
        for table in consortium.tables(number, start, stop, with_ids=True):
            if "id" in table.column_names:
                places = pd.Series(
                    consortium.places(number, *places_of(table)), table["id"].to_numpy()
                )
                yield places[~places.index.isin([".", ""])]

    whole = consortium.edges[[0, -1]]
    if not (first := list(islice(named(cohort, *whole), 2))):
        return
    ours = pd.concat(first)[:_NAMED_ROWS]
    ours = ours[~ours.index.duplicated()]
    parts = [p[p.index.isin(ours.index)] for p in named(usual, *whole)]
    theirs = pd.concat(parts) if parts else ours[:0]
    is_moved = theirs.to_numpy() != ours[theirs.index].to_numpy()
    if len(theirs) >= _FEWEST and is_moved.mean() > 1 - _WELL_MATCHED:
        raise InputError(
            f"Cohort {consortium.names[cohort]!r} seems to be on another genome build than "
            f"{consortium.names[usual]!r}: {is_moved.mean():.0%} of the IDs that were compared "
            f"have another position, such as {theirs.index[is_moved][0]!r}. Lift it over."
        )


def check_trait(consortium: Consortium, found: Survey, number: int) -> dict[str, float]:
    """Return each cohort's genomic inflation, of the additive test."""
    trait, names = list(consortium.traits)[number], consortium.names
    sample = found.sample[found.sample["trait"] == number]
    drawn = sample[sample["is_drawn"]]
    _check_independent(drawn, names, trait)
    _check_frequencies(drawn, names, trait)
    if (trait_type := consortium.trait_type(trait)) == "quantitative":
        _check_units(drawn, names, trait)
    if trait_type == "binary":
        _check_cases(
            pd.Series(found.most[1, number] / np.maximum(found.most[0, number], 1), names), trait
        )
    _check_signs(sample[sample["is_hit"]], names, trait)
    inflation = {}
    for test in ("dominance", "additive"):
        squares = _by_cohort(drawn, test, names).dropna(axis=1, how="all") ** 2
        inflation = (factors := squares.median() / CHI_SQUARE_MEDIAN).round(3).to_dict()
        for name in (
            factors.index[is_strongly_inflated(factors.to_numpy(), squares.count().to_numpy())]
            if len(factors)
            else ()
        ):
            warn_of_validity(
                f"Cohort {name!r} has a genomic inflation of {factors[name]:.2f} in its {test} "
                f"test of {trait!r}. Unless the trait is highly polygenic, its p-values are too "
                "small.",
                [trait],
            )
    return inflation


def _by_cohort(sample: pd.DataFrame, column: str, names: list[str]) -> pd.DataFrame:
    table = sample.pivot(index="variant", columns="cohort", values=column)
    return table.reindex(columns=range(len(names))).set_axis(names, axis=1)


def _of_others(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """Of two cohorts that disagree, only the second is named."""
    is_first_of_two = table.shape[1] <= 2 and name == table.columns[0]
    return table.iloc[:, :0] if is_first_of_two else table.drop(columns=name)


def _check_independent(drawn: pd.DataFrame, names: list[str], trait: str) -> None:
    """Shared samples correlate the scores. Those of dominance hold next to no polygenic signal."""
    hets, dominance, z = (_by_cohort(drawn, c, names) for c in ("hets", "dominance", "additive"))
    correlations = dominance.corr(min_periods=_FEWEST)
    n_stretches = max(min((drawn["place"] // _INDEPENDENT_BASES).nunique(), len(dominance)), 1)
    for one, other in combinations(names, 2):
        both = (z[one].notna() & z[other].notna()).to_numpy()
        # Singletons of a disease have few possible scores.
        is_telling = both & (hets[one] > 2).to_numpy()
        is_copy = np.isclose(z[one], z[other], 1e-6, 0)[is_telling]
        is_alike = (hets[one] == hets[other])[both & (hets[one] > _FEWEST)]
        if (is_telling.any() and is_copy.mean() > 0.9) or (
            len(is_alike) >= _FEWEST and is_alike.mean() > 0.9
        ):
            raise InputError(
                f"The cohorts {one!r} and {other!r} have the same genotype counts, so they are the "
                "same cohort. Give it once."
            )
        count = min(n_stretches, (dominance[one].notna() & dominance[other].notna()).sum())
        if (r := correlations.loc[one, other]) > max(_SHARED_SAMPLES, 5 / np.sqrt(max(count, 1))):
            warn_of_validity(
                f"The cohorts {one!r} and {other!r} seem to share samples or relatives: their "
                f"scores of {trait!r} correlate at {r:.2f}. That is not modelled, so p-values are "
                "too small.",
                [trait],
            )


def _check_frequencies(drawn: pd.DataFrame, names: list[str], trait: str) -> None:
    table, n = (
        _by_cohort(drawn, column, names).dropna(axis=1, how="all") for column in ("frequency", "n")
    )
    least = _OTHER_FREQUENCY + np.sqrt(1 / n.median().min())
    for name in table:
        others = _of_others(table, name)
        # With its own among three or more, the median is not halfway to a wrong cohort's.
        usual = (table if others.shape[1] > 1 else others).median(axis=1)[
            others.notna().any(axis=1)
        ]
        pairs = pd.concat([table[name], usual], axis=1).dropna().to_numpy(float).T
        if (
            pairs.shape[1] < _FEWEST
            or (share := (abs(pairs[0] - pairs[1]) > least).mean()) < _MANY_OTHERS
        ):
            continue
        message = (
            f"In cohort {name!r}, {share:.0%} of the allele frequencies are far from the others'."
        )
        if (abs(1 - pairs[0] - pairs[1]) < _OTHER_FREQUENCY / 2)[
            abs(pairs[0] - pairs[1]) > least
        ].mean() > 0.6:
            warn_of_validity(
                f"{message} They fit the other allele, so its REF and ALT seem exchanged.", [trait]
            )
        else:
            warn(f"{message} That is expected only if its ancestry differs.")


def _check_units(drawn: pd.DataFrame, names: list[str], trait: str) -> None:
    """C11 is the ALT count's sum of squares over s², less what imputation and covariates take."""
    spreads = _by_cohort(
        drawn.assign(s=np.sqrt(drawn["squares"].abs() / drawn["variance"])), "s", names
    )
    table = spreads.quantile([0.25]).dropna(axis=1)
    for name in table:
        others = _of_others(table, name).iloc[0]
        usual = (table.iloc[0] if len(others) > 1 else others).median() if len(others) else np.nan
        if max(ratio := table[name].item() / usual, 1 / ratio) > _OTHER_UNITS:
            warn_of_validity(
                f"In cohort {name!r} the residual spread of {trait!r} is {ratio:.3g} times the "
                "others'. If it is in other units, the effects and weights are wrong: scan again.",
                [trait],
            )


def _check_cases(shares: pd.Series, trait: str) -> None:
    table = shares[shares > 0].to_frame().T
    for name in table:
        others = table.drop(columns=name).iloc[0]
        if (
            len(others)
            and table[name].item() > 2 / 3
            and others.min() < 1 / 3
            and others.median() <= 0.5
        ):
            warn_of_validity(
                f"Cohort {name!r} has {table[name].item():.0%} cases of {trait!r}, where others "
                f"have {others.min():.1%}. Are its cases and controls exchanged?",
                [trait],
            )


def _check_signs(hits: pd.DataFrame, names: list[str], trait: str) -> None:
    z, variances = (
        _by_cohort(hits, c, names).dropna(axis=1, how="all") for c in ("additive", "variance")
    )
    scores = z * np.sqrt(variances)
    opposed: dict[str, tuple[float, int, int, int]] = {}
    for name in z:
        others = scores.drop(columns=name).sum(axis=1) / np.sqrt(
            variances.drop(columns=name).sum(axis=1)
        )
        both = pd.concat([z[name], others], axis=1).abs()
        is_telling = (both.min(axis=1, skipna=False) > _CONFIRMED) & (both.max(axis=1) > HIT)
        if (is_opposite := (z[name] * others < 0)[is_telling]).sum() > 2 / 3 * is_telling.sum():
            # One wrong cohort can turn the others' sum, so the one that most disagree with is
            # named.
            against = (z.mul(z[name], axis=0)[is_telling] < 0).to_numpy().sum()
            opposed[name] = (
                against / is_telling.sum(),
                len(opposed),
                is_opposite.sum(),
                is_telling.sum(),
            )
    if opposed:
        name = max(opposed, key=opposed.__getitem__)
        warn_of_validity(
            f"In cohort {name!r} the effects on {trait!r} are opposite to the others' at "
            f"{opposed[name][2]} of {opposed[name][3]} shared loci. Are its cases and controls "
            "exchanged, or the trait's sign?",
            [trait],
        )
