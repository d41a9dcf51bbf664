"""Fit a mixed model once, for many scans."""

from collections.abc import Hashable, Sequence
from typing import Any

import xarray as xr

from gdcdist._choices import SOLVERS, check_choice
from gdcdist._errors import recording_validity
from gdcdist._genotypes.variable import find_genotypes
from gdcdist._scan.gwas import check_options
from gdcdist._scan.mixed_fit import MixedModelFit
from gdcdist._scan.mixed_fitting import fit_design
from gdcdist._scan.scan_design import scan_design
from gdcdist._scan.settings import check_seed
from gdcdist._storage.checkpoint import Checkpoint
from gdcdist._storage.location import PathLike, StorageOptions


def fit_mixed_model(
    ds: xr.Dataset,
    *,
    traits: Hashable | Sequence[Hashable],
    covariates: Hashable | Sequence[Hashable] = (),
    trait_type: str = "quantitative",
    events: Hashable | Sequence[Hashable] = (),
    markers: Any = None,
    dominance: bool = True,
    condition: str | Sequence[str] | xr.Dataset = (),
    dosage: Hashable | None = None,
    inverse_normal: bool = False,
    unequal_variance: bool = False,
    solver: str = "auto",
    seed: int = 0,
    progress: bool = True,
    checkpoint: PathLike | Checkpoint | None = None,
    storage_options: StorageOptions = None,
) -> MixedModelFit:
    """Fit a mixed model for related or structured samples, to give to `gwas_gdc`.

    It has an additive and a dominance relationship matrix, and each sample's heterozygosity as a
    covariate. Each contig is tested without its own markers. The work is done at the call, on the
    active ``distributed.Client`` if there is one.

    Parameters
    ----------
    ds
        A dataset with the traits, and with markers across the genome, such as those of an array.
    traits, covariates, trait_type, events, condition, inverse_normal
        As in `gwas_gdc`, which must be given the same.
    unequal_variance
        Let a quantity's residual variance follow the covariates. Scans take this from the fit.
    dosage
        The variable from which the variants of `condition` are read, as in `gwas_gdc`.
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
    checkpoint
        Path or URL of a folder in which to keep each trait's fit. A later call with the same data
        and options, on any machine, takes those from there. The folder then holds individual data.
    storage_options
        Passed to fsspec for `checkpoint`.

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
    given: dict[str, Any] = {"traits": traits, "covariates": covariates, "trait_type": trait_type}
    given |= {"condition": condition, "inverse_normal": inverse_normal, "mixed_model": True}
    settings = check_options(given | {"events": events, "unequal_variance": unequal_variance})
    with recording_validity() as warnings:
        genotypes = find_genotypes(ds, dosage, "call_genotype")
        design = scan_design(ds, genotypes, settings, condition)[0]
        steps = Checkpoint.of(checkpoint, storage_options)
        fit = fit_design(
            ds,
            design,
            settings,
            progress,
            markers,
            bool(dominance),
            solver,
            check_seed(seed),
            steps,
        )
    fit._warnings = warnings
    return fit
