"""The level of gene tests for a rare disease in families.

``python -m tests.simulated_genes`` prints the figures of docs/genes.md.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import gdcdist
from tests import families
from tests.cohorts import dataset

SIZE, VARIANTS_PER_GENE = 4, 4


def inherited_genes(rng, n_genes, n_families):
    """Each sibling gets one of each parent's copies, which are hit with a chance of 0.2% to 10%."""
    parts, shape = [], (VARIANTS_PER_GENE, n_families, 2, 2)
    for chance in np.exp(rng.uniform(np.log(0.002), np.log(0.1), n_genes)):
        parents = rng.random(shape, np.float32) < chance / VARIANTS_PER_GENE
        chosen = rng.integers(2, size=(1, n_families, SIZE, 2), dtype=bool)
        calls = np.where(chosen, parents[:, :, None, :, 0], parents[:, :, None, :, 1])
        parts.append(calls.reshape(VARIANTS_PER_GENE, -1, 2).astype(np.int8))
    calls = np.concatenate(parts)
    ds = dataset(
        calls, call_genotype_phased=(("variants", "samples"), np.ones(calls.shape[:2], bool))
    )
    listed = pd.DataFrame(
        {"variant": ds.variant_id, "gene": np.arange(len(calls)) // VARIANTS_PER_GENE}
    )
    return gdcdist.collapse_genes(ds, listed, max_allele_frequency=0.05).compute()


def p_values(n_families, n_genes, n_traits, n_rounds, seed=0):
    """Each round hands the genes to other families, which makes new genes without an effect."""
    rng, n = np.random.default_rng(seed), SIZE * n_families
    counts = families.siblings(rng, 3000, n_families, SIZE)
    markers = dataset(np.stack([counts > 0, counts > 1], axis=2).astype(np.int8))
    markers = markers.drop_vars("contig_id").assign(
        contig_id=("contigs", ["2", "3"]), variant_contig=("variants", np.arange(3000) // 1500)
    )
    polygenic = families.codes(counts)[0].T @ rng.standard_normal((3000, n_traits))
    liability = polygenic / polygenic.std(axis=0) + rng.standard_normal((n, n_traits))
    diseases = ("samples", "diseases"), 1.0 * (liability > np.quantile(liability, 0.99, axis=0))
    model = {"traits": "y", "trait_type": "binary"}
    fit = gdcdist.fit_mixed_model(markers.assign(y=diseases), **model, progress=False)
    genes, found = inherited_genes(rng, n_genes, n_families).assign(y=diseases), []
    for _ in range(n_rounds):
        order = (SIZE * rng.permutation(n_families)[:, None] + np.arange(SIZE)).ravel()
        genes.call_genotype.values[:] = (
            genes.call_genotype.values.view(np.int16).take(order, 1).view(np.int8)
        )
        results = gdcdist.gwas_gdc(genes, **model, mixed_model=fit, omnibus=True, merge=False)
        found.append(
            gdcdist.to_dataframe(results)[["p_value", "omnibus_p_value", "additive_p_value"]]
        )
    return pd.concat(found).dropna()


if __name__ == "__main__":
    warnings.simplefilter("ignore", gdcdist.GdcWarning)
    p = p_values(2500, 2000, 5, int(sys.argv[1]) if sys.argv[1:] else 80)
    print(f"{len(p):,} tests")
    for level in (1e-2, 1e-3, 1e-4):
        print(level, ((p < level).mean() / level).round(2).to_dict())
