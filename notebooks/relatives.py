"""Leave-one-chromosome-out (LOCO) predictions from sgkit, and simulated families to try them on."""

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

import gdcdist


# Dask has threads of its own. BLAS threads beside them can stall the many small solves.
@threadpool_limits.wrap(limits=1, user_api="blas")
def regenie_predictions(ds, trait, covariates=()):
    """Run ``sgkit.regenie`` on the samples that have the trait. Calls must not be missing.

    Returns, on all samples, the trait as regenie saw it (``residual``), the prediction from the
    whole genome, and the LOCO predictions as sgkit gives them.
    """
    import sgkit

    measured = np.flatnonzero(ds[trait].notnull())
    columns = [np.ones(ds.sizes["samples"]), *(ds[name].values for name in covariates)]
    basis = np.linalg.qr(np.column_stack(columns)[measured]).Q

    def standardised(values):
        residual = values - values @ basis @ basis.T
        return residual / residual.std(axis=-1, keepdims=True)

    # The default ridge penalties assume that genotypes, like the trait, have variance 1.
    prepared = xr.Dataset(
        {
            "dosage": (
                ("variants", "samples"),
                standardised(ds["call_genotype"].values.sum(axis=2)[:, measured]),
            ),
            "residual": ("samples", standardised(ds[trait].values[measured])),
            "one": ("samples", np.ones(len(measured))),
            "variant_contig": ds["variant_contig"].compute(),
        }
    )
    fitted = sgkit.regenie(
        prepared,
        dosage="dosage",
        traits="residual",
        covariates="one",
        add_intercept=False,
        sample_block_size=-(-len(measured) // 5),
    )
    fitted = fitted[["residual", "regenie_meta_prediction", "regenie_loco_prediction"]].compute()
    fitted = fitted.squeeze("outcomes").assign_coords(samples=measured)
    return fitted.reindex(samples=range(ds.sizes["samples"])).drop_vars("samples")


def rescaled_loco(fitted):
    """Multiply each chromosome's predictions by the slope of the trait on them.

    sgkit 0.10 fits its weights to standardised predictors but applies them to the raw ones when
    it leaves a chromosome out. The predictions come out several times too small.
    """
    loco = fitted["regenie_loco_prediction"]
    return loco * xr.cov(loco, fitted["residual"], "samples", ddof=0) / loco.var("samples")


def _siblings(rng, variants, family_of_child, contigs):
    families, seed = family_of_child.max() + 1, int(rng.integers(2**62))
    parents = gdcdist.simulate_cohort(variants, 2 * families, n_contigs=contigs, seed=seed)
    calls = parents["call_genotype"].values.reshape(variants, families, 2, 2)[:, family_of_child]
    takes_first = rng.integers(2, size=calls.shape[:3], dtype=bool)
    inherited = np.where(takes_first, calls[..., 0], calls[..., 1])
    ds = parents.drop_dims("samples")
    return ds.assign(call_genotype=(("variants", "samples", "ploidy"), inherited))


def _polygenic_trait(rng, ds, additive, dominance):
    x, p = ds["call_genotype"].values.sum(axis=2), ds["variant_true_frequency"].values[:, None]
    heterozygosity = 2 * p * (1 - p)
    # Under Hardy-Weinberg equilibrium these two codes are uncorrelated, with variance 1.
    breeding = (x - 2 * p) / np.sqrt(heterozygosity)
    deviation = ((x == 1) - heterozygosity - (1 - 2 * p) * (x - 2 * p)) / heterozygosity
    trait = np.sqrt(1 - additive - dominance) * rng.standard_normal(x.shape[1])
    for share, code in (additive, breeding), (dominance, deviation):
        trait += np.sqrt(share / len(x)) * rng.standard_normal(len(x)) @ code
    return xr.DataArray(trait, dims="samples")


def family_inflation(rng, *, families, children, causal, null, contigs, additive, dominance):
    """Genomic inflation at null variants in full sibships, given shares of polygenic variance."""
    # Shuffled, so that each fold of regenie's cross-validation has relatives in the others.
    family_of_child = rng.permutation(np.repeat(np.arange(families), children))
    training, ds = (_siblings(rng, count, family_of_child, contigs) for count in (causal, null))
    ds["trait"] = training["trait"] = _polygenic_trait(rng, training, additive, dominance)
    ds["loco"] = rescaled_loco(regenie_predictions(training, "trait"))
    tables = []
    for name, loco in {"none": None, "LOCO": "loco"}.items():
        results = gdcdist.gwas_gdc(ds, traits="trait", b=[0, 1, 2, 3, 4], loco=loco)
        inflation = gdcdist.genomic_inflation(results).squeeze("traits", drop=True)
        tables.append(inflation.to_dataframe().reset_index().assign(correction=name))
    return pd.concat(tables)
