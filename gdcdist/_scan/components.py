"""Principal components of the genotypes."""

import logging
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from gdcdist._concurrency import single_threaded_blas
from gdcdist._engine.blocks import counter
from gdcdist._errors import InputError, warn
from gdcdist._models.mixed import eigenvectors
from gdcdist._models.mixed.markers import EQUILIBRIUM, Choice
from gdcdist._scan.markers import hold_markers
from gdcdist._scan.settings import check_seed

logger = logging.getLogger("gdcdist")

PROJECTION = "sample_pca_projection"
_CHOICE = Choice(min_frequency=0.05, min_call_rate=0.9, max_r_squared=0.2)
_MOST_STEPS = 24


def add_principal_components(
    ds: xr.Dataset, n: int = 10, *, markers: Any = None, seed: int = 0, progress: bool = True
) -> xr.Dataset:
    """Compute principal components of the genotypes, as covariates for population structure.

    The markers are held at two bits a call, by the workers of the active ``distributed.Client`` or
    else in this process. A missing call takes the mean, and dosages are rounded.

    Parameters
    ----------
    ds
        A dataset in sgkit's data model.
    n
        How many components.
    markers
        Variant IDs, a file of them, or another dataset that has the samples. By default they are
        autosomal variants with a minor allele frequency from 0.05 and a call rate from 0.9, thinned
        to r² below 0.2.
    seed
        Of the search's random start.
    progress
        Count the passes through the markers.

    Returns
    -------
    xarray.Dataset
        With ``sample_pca_projection`` on ``(samples, components)``: the eigenvectors of the
        relationship matrix, each times the root of its eigenvalue. Those eigenvalues are
        ``sample_pca_explained_variance``.

    Examples
    --------
    >>> import gdcdist
    >>> ds = gdcdist.simulate_cohort(500, 200, n_contigs=4)
    >>> ds = gdcdist.add_principal_components(ds, 3, progress=False)
    >>> ds.sample_pca_projection.shape
    (200, 3)
    >>> results = gdcdist.gwas_gdc(ds, traits="trait", covariates="sample_pca_projection")
    """
    n_samples = ds.sizes["samples"]
    if not isinstance(n, Integral) or not 1 <= n < n_samples:
        raise InputError(
            f"n (--pcs) must be a whole number from 1 to {n_samples - 1:,}, not {n!r}."
        )
    generator = np.random.default_rng(check_seed(seed))
    chosen = hold_markers(ds, markers, np.arange(n_samples), _CHOICE).markers
    if len(chosen.index) <= n:
        raise InputError(f"{n} components need more markers than {len(chosen.index)}.")
    if len(chosen.fold_of_contig) == 1:
        warn(
            "All markers are on one contig, so the components may follow its haplotypes, and take "
            "up its effects. Compute them from markers across the genome."
        )
    with counter("Components", progress) as bar, single_threaded_blas():
        found = eigenvectors.leading(
            chosen, EQUILIBRIUM, int(n), _MOST_STEPS, generator, bar.update
        )
    if not found.is_found.all():
        logger.info(
            f"From number {found.is_found.argmin() + 1} on, components explain nearly the same, so "
            "each is a mixture of its neighbours. They may hold no structure."
        )
    largest = np.take_along_axis(found.vectors, abs(found.vectors).argmax(axis=1)[:, None], axis=1)
    values = np.maximum(found.values, 0)
    projection = (found.vectors * np.sign(largest)).T * np.sqrt(values)
    variables = {
        PROJECTION: (("samples", "components"), projection),
        "sample_pca_explained_variance": ("components", values),
    }
    return ds.drop_dims("components", errors="ignore").assign(variables)
