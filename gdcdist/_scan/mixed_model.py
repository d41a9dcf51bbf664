"""Fit a mixed model once, for many scans."""

import logging
from collections.abc import Hashable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from gdcdist._choices import SOLVERS, check_choice
from gdcdist._concurrency import single_threaded_blas
from gdcdist._digest import digest
from gdcdist._engine.blocks import counter
from gdcdist._errors import preview, warn
from gdcdist._genotypes.variable import find_genotypes
from gdcdist._models.design import Design, usable_samples
from gdcdist._models.mixed import reml
from gdcdist._models.mixed.markers import FEW_MARKERS, Choice
from gdcdist._models.mixed.solution import TraitSolution, solve
from gdcdist._models.mixed.solvers import Relationships
from gdcdist._models.model import Tests
from gdcdist._models.weighted import WeightedFit, WeightedModel
from gdcdist._models.weighted.null_fit import fit_traits
from gdcdist._scan.gwas import check_options
from gdcdist._scan.markers import ChosenMarkers, hold_markers
from gdcdist._scan.mixed_fit import MixedModelFit
from gdcdist._scan.settings import check_seed
from gdcdist._scan.setup import scan_design, warn_of_redundant_covariates
from gdcdist._tables.sample_ids import SampleIds, unique_ids
from gdcdist._version import __version__

logger = logging.getLogger("gdcdist")

_CHOICE = Choice(min_frequency=0.01, min_call_rate=0.9)
_MOST_EXACT = 4000


def fit_mixed_model(
    ds: xr.Dataset,
    *,
    traits: Hashable | Sequence[Hashable],
    covariates: Hashable | Sequence[Hashable] = (),
    trait_type: str = "quantitative",
    markers: Any = None,
    dominance: bool = True,
    condition: str | Sequence[str] = (),
    inverse_normal: bool = False,
    solver: str = "auto",
    seed: int = 0,
    progress: bool = True,
) -> MixedModelFit:
    """Fit a mixed model for related or structured samples, to give to `gwas_gdc`.

    It has an additive and a dominance relationship matrix, and each sample's heterozygosity as a
    covariate. Each contig is tested without its own markers. The work is done at the call, on the
    active ``distributed.Client`` if there is one.

    Parameters
    ----------
    ds
        A dataset with the traits, and with markers across the genome, such as those of an array.
    traits, covariates, trait_type, condition, inverse_normal
        As in `gwas_gdc`, which must be given the same. Traits are quantitative or binary.
    markers
        Variant IDs, a file of them, or another dataset that has the samples. By default they are
        the autosomal variants with a minor allele frequency from 0.01 and a call rate from 0.9.
    dominance
        False gives the usual model, with the additive matrix alone.
    solver
        ``"exact"`` holds samples x samples matrices. ``"iterative"`` does not, and approximates
        each variant's variance. ``"auto"`` is exact up to 4,000 samples.
    seed
        Of the iterative solver's random vectors, and of the markers that calibrate a disease.
    progress
        Count the steps.

    Returns
    -------
    MixedModelFit
        With ``variance_components`` and ``save``.

    Raises
    ------
    InputError
        For data that cannot be used, and if the fit does not converge.

    Examples
    --------
    >>> import gdcdist
    >>> ds = gdcdist.simulate_cohort(1200, 200, n_contigs=3)
    >>> fit = gdcdist.fit_mixed_model(ds, traits="trait", progress=False)
    >>> fit.variance_components.component.tolist()
    ['additive', 'dominance', 'residual']
    >>> results = gdcdist.gwas_gdc(ds, traits="trait", mixed_model=fit)
    """
    check_choice("solver", solver, SOLVERS)
    given = {"traits": traits, "covariates": covariates, "trait_type": trait_type}
    given |= {"condition": condition, "inverse_normal": inverse_normal, "mixed_model": True}
    settings = check_options(given)
    design = scan_design(ds, find_genotypes(ds, None, "call_genotype"), settings)[0]
    return fit_design(
        ds, design, trait_type, progress, markers, bool(dominance), solver, check_seed(seed)
    )


def fit_design(
    ds: xr.Dataset,
    design: Design,
    trait_type: str,
    progress: bool,
    markers: Any = None,
    dominance: bool = True,
    solver: str = "auto",
    seed: int = 0,
) -> MixedModelFit:
    ids, samples = unique_ids(ds), np.flatnonzero(usable_samples(design).any(axis=1))
    ids = SampleIds(ids.individuals.take(samples), ids.families and ids.families.take(samples))
    design = replace(design, traits=design.traits[samples], covariates=design.covariates[samples])
    plain = WeightedFit(
        WeightedModel(trait_type, Tests(())), design.trait_names, *fit_traits(design, trait_type)
    )
    if trait_type == "binary":
        plain.warn_of_misfit(design, plain.model.tests)
    if plain.redundant:
        warn_of_redundant_covariates(plain)
    chosen = hold_markers(ds, markers, samples, _CHOICE)
    has_dominance = dominance and chosen.markers.has_dominance
    _tell_of_markers(chosen, dominance and not has_dominance)
    is_exact = len(samples) <= _MOST_EXACT if solver == "auto" else solver == "exact"
    solver = "exact" if is_exact else "iterative"
    logger.info(f"Fitting the mixed model to {len(samples):,} samples, with the {solver} solver.")
    # Iterations leave the cores to Dask.
    with (
        counter("Mixed model", progress) as bar,
        nullcontext() if is_exact else single_threaded_blas(),
    ):
        relationships = None
        if is_exact:
            relationships = Relationships.of(
                chosen.markers, chosen.markers.held.sum(list), 1 + has_dominance
            )
        arguments = (
            chosen.markers,
            relationships,
            has_dominance,
            seed,
            bar.set_postfix_str,
            bar.update,
        )
        solution = solve(plain.traits, design.trait_names, *arguments)
    record = {
        "version": __version__,
        "trait_type": trait_type,
        "solver": solver,
        "dominance": has_dominance,
        "markers": len(chosen.markers.index),
    }
    identity = digest(repr((record, seed)), design.digest(), chosen.token)
    fit = MixedModelFit(solution, design, ids, chosen.folds, record | {"identity": identity})
    _tell_of_components(fit, solution.traits)
    return fit


def _tell_of_markers(chosen: ChosenMarkers, lacks_dominance: bool) -> None:
    if (count := len(chosen.markers.index)) < FEW_MARKERS:
        warn(f"{count:,} markers tell little of how samples are related, so inflation may remain.")
    if kept := [name for name, fold in chosen.folds.items() if chosen.markers.shares[fold, fold]]:
        warn(
            f"All or most markers are on the contig {preview(kept)}, so it cannot be left out, and "
            "its tests lose power. Fit on markers across the genome, and scan with that fit."
        )
    if lacks_dominance:
        logger.info("No marker has all three genotypes, so the model has no dominance part.")


def _tell_of_components(fit: MixedModelFit, solutions: Sequence[TraitSolution]) -> None:
    tables = fit.variance_components.groupby("trait", sort=False)
    for (trait, rows), own in zip(tables, solutions, strict=True):
        is_binary = rows["share"].isna().all()
        columns = ["variance", "standard_error"] if is_binary else ["share", "share_standard_error"]
        genetic = rows[rows["component"] != "residual"]
        parts = (
            f"{name} {value:.3f} (SE {error:.3f})"
            for name, value, error in genetic[["component", *columns]].values
        )
        what = "variance of the log odds" if is_binary else "share of the variance"
        logger.info(f"{trait}, {what}: {', '.join(parts)}.")
        if own.variances[0] < 1.01 * reml.LEAST_RESIDUAL_SHARE * own.variances.sum():
            warn(
                f"The markers explain all of {trait!r}, so its residual variance is held at a "
                "hundredth. Duplicate samples with the same values do that, as can an outlier or a "
                "very small sample. If the standard errors are as large as the shares, the data "
                "cannot tell the components apart: use dominance=False (--no-dominance), or for "
                "unrelated samples principal components alone."
            )
        if is_binary and own.variances[1:].max() > 0.99 * reml.MOST_LOGIT_VARIANCE:
            warn(
                f"Relatives nearly always agree in {trait!r}, so its genetic variance is held at a "
                "limit, and p-values will be too small. Keep one sample of each line or set of "
                "duplicates."
            )
