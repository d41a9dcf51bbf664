"""Warn where a scan's principal components do not do what they are there for.

A sample with the allele frequency p is heterozygous with the chance 2p(1 - p), and p is linear in
the components. So a trait that follows their squares and products looks like dominance. With V an
orthonormal basis of those under the weights w, after the covariates, and r the residuals,

    S = V'r,    T = min(S'S Σw / Σr², S' (V' diag(r²) V)^-1 S)

is compared with a chi-square. The first term is misled by an outlier and the second by a small
group without cases, so both must be large. A mixed model takes up only some of the products, so its
residuals are tested too.

Manual: docs/relatives.md, "Markers".
"""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from gdcdist._errors import preview, warn_of_validity
from gdcdist._models.basis import orthonormalise, standardise
from gdcdist._models.design import Design, traits_by_samples, usable_samples
from gdcdist._models.model import Fit
from gdcdist._scan.settings import Settings, VariantSettings
from gdcdist._typing import Array, Floats

PROJECTION, PRODUCTS = "sample_pca_projection", "sample_pca_products"
# The attributes of the components' variable, which a fit keeps.
_NOTES = (
    "n_samples",
    "n_markers",
    "n_contigs",
    "n_genome_wide",
    "followed_contigs",
    "n_products",
    "eigenvalues",
    "density",
)
# Ours, or else the columns that PLINK and most biobanks write.
_NAMES = (re.compile(rf"{PROJECTION}_(\d+)"), re.compile(r"PC[_.]?(\d+)(?:_AVG)?", re.IGNORECASE))
# The products of so many leading components are tested, each beyond those before.
_LEADING = (3, 6)
_RELATIVES = " Close relatives do this too, and need mixed_model=True (--mixed-model)."
# For a whole scan, however many traits it has.
_FALSE_ALARMS = 1e-4
# Looser than for covariates, since a Gram matrix holds half of the digits.
_COLLINEAR = 1e-5


def products_of(components: Floats) -> Floats:
    """Return the columns 1·1, 2·1, 2·2, 3·1 and so on, so that those of fewer come first."""
    later, earlier = np.tril_indices(components.shape[1])
    return components[:, later] * components[:, earlier]


def component_notes(ds: xr.Dataset, design: Design) -> dict[str, Any]:
    """Return what `add_principal_components` found out, if its components are covariates."""
    if PROJECTION not in ds or f"{PROJECTION}_0" not in design.covariate_names:
        return {}
    attrs = ds[PROJECTION].attrs
    return {name: np.asarray(attrs[name]).tolist() for name in _NOTES if name in attrs}


def warn_of_components(
    ds: xr.Dataset, design: Design, fit: Fit, settings: Settings, mixed: Mapping[str, Any]
) -> None:
    """The last argument is the record of the mixed model, and empty without one."""
    if not (columns := _component_columns(design)):
        return
    notes = mixed.get("components") or component_notes(ds, design)
    components = design.covariates[:, columns]
    are_ours = design.covariate_names[columns[0]].startswith(PROJECTION)
    how = "" if are_ours else "--pcs, with "
    again = " Then fit the mixed model again." if mixed else ""
    warn_of_single_contigs(notes, len(columns))
    if traits := _poorly_described(design, components, notes.get("n_samples", 0)):
        warn_of_validity(
            f"The principal components are mostly of other samples than those of {preview(traits)}"
            ", so they can miss the structure among these, which gives false hits. Compute them "
            f"among a trait's samples, with samples= of add_principal_components ({how}that trait "
            f"alone in --traits).{again}",
            traits=traits,
        )
    # The allele count is linear in the components.
    if set(settings.bs) == {4} and set(settings.tests.classical) <= {0.5}:
        return
    if needed := dict(_products_needed(design, fit, settings, components)):
        count = max(needed.values())
        takes_mixed_model = isinstance(settings, VariantSettings) and settings.loco is None
        relatives = _RELATIVES if takes_mixed_model else ""
        warn_of_validity(
            f"The trait {preview(needed)} follows the squares or products of the principal "
            "components, as when an admixed group has another mean. So does heterozygosity, which "
            f"gives false hits of dominance. Add those of the first {count} to the covariates, as "
            f"{PRODUCTS} from products={count} of add_principal_components ({how}--pc-products "
            f"{count}).{again or relatives}",
            traits=needed,
            remedy=f"products={count}",
        )


def warn_of_single_contigs(notes: Mapping[str, Any], n_components: int) -> None:
    if (sound := notes.get("n_genome_wide", n_components)) >= n_components:
        return
    if notes["n_contigs"] == 1:
        warn_of_validity(
            "All markers are on one contig, so the components may follow its haplotypes, and take "
            "up its effects. Compute them from markers across the genome."
        )
        return
    fewer = f", or use only the first {sound} components" if sound else ""
    warn_of_validity(
        "The principal components follow single contigs, such as "
        f"{preview(notes['followed_contigs'])}, and not ancestry alone. They take up the effects "
        "of loci there, whose p-values are then too large. In a cross, leave the components out. "
        f"If a region of long haplotypes is the cause, keep it out of the markers{fewer}."
    )


def _component_columns(design: Design) -> list[int]:
    for pattern in _NAMES:
        matches = enumerate(map(pattern.fullmatch, design.covariate_names))
        if numbered := sorted((int(match[1]), at) for at, match in matches if match):
            return [at for _, at in numbered]
    return []


def _poorly_described(design: Design, components: Floats, n_computed: int) -> list[str]:
    """A minority is described well enough if it spreads along the components as all samples do."""
    known = components[~np.isnan(components).any(axis=1)]
    # Nothing tells how the samples spread that have left the dataset since.
    least = known.var(axis=0) / 2 if len(known) >= n_computed else np.inf
    return [
        name
        for name, is_tested in zip(design.trait_names, usable_samples(design).T, strict=True)
        if is_tested.sum() < max(n_computed, len(known)) / 2
        and (components[is_tested].var(axis=0) < least).any()
    ]


def _products_needed(
    design: Design, fit: Fit, settings: Settings, components: Floats
) -> Iterator[tuple[str, int]]:
    """Yield traits, with ascending numbers of components whose products they follow."""
    from scipy.special import chdtri

    used = np.flatnonzero(usable_samples(design).any(axis=1))
    covariates, leading = design.covariates[used], components[used, : _LEADING[-1]]
    shared = np.c_[np.ones(len(used)), standardise(np.c_[covariates, products_of(leading)])[0]]
    counts = np.unique(np.minimum([0, *_LEADING], leading.shape[1])).tolist()
    ends = [1 + covariates.shape[1] + k * (k + 1) // 2 for k in counts]
    shared[:, 0] /= np.sqrt(len(used))
    level = _FALSE_ALARMS / len(design.trait_names) / len(_LEADING)
    for traits, samples, residuals, weights in _residuals(design, fit, settings):
        columns = shared[np.searchsorted(used, samples)] * np.sqrt(weights)[:, None]
        values, vectors = np.linalg.eigh(columns.T @ columns)
        transform = orthonormalise((vectors * np.sqrt(values.clip(0))).T, _COLLINEAR)[1]
        for trait, pearson in zip(traits, residuals / np.sqrt(weights), strict=True):
            scores = transform.T @ (columns.T @ pearson)
            for count, start, stop in zip(counts[1:], ends, ends[1:], strict=False):
                tested = start + np.flatnonzero(transform[:, start:stop].any(axis=0))
                left = pearson - columns @ (transform[:, :start] @ scores[:start])
                score, limit = scores[tested], chdtri(len(tested), level)
                if len(tested) and score @ score > limit * np.average(left**2, weights=weights):
                    terms = columns @ transform[:, tested] * left[:, None]
                    if score @ np.linalg.pinv(terms.T @ terms) @ score > limit:
                        yield design.trait_names[trait], count


def _residuals(
    design: Design, fit: Any, settings: Settings
) -> Iterator[tuple[list[int], Array, Floats, Floats]]:
    """Yield traits that share samples and weights: those, and residuals on (traits, samples)."""
    if settings.trait_type == "quantitative" and not (
        settings.mixed_model or settings.unequal_variance
    ):
        usable = usable_samples(design)
        for traits in traits_by_samples(usable):
            samples = np.flatnonzero(usable[:, traits[0]])
            # The test itself takes the covariates out.
            yield traits, samples, design.traits.T[traits][:, samples], np.ones(len(samples))
        return
    for trait, null in enumerate(fitted.null for fitted in fit.traits):
        yield [trait], null.samples, null.residuals[None], null.weights
